//! The table of every instruction that spc emits. Printing, saving registers and pricing all read it.
//!
//! Instructions with the same operands form a group:
//!
//! ```text
//! (rd, a, b): (X, X, X) prints "{rd}, {a}, {b}" writes [rd] reads [a, b] {
//!     Add   "add"   Scalar,
//! }
//! ```
//!
//! The first line names the operands and gives their types, their text, and those that are written and read. Each row
//! then has a variant of [`Inst`], its mnemonic and its [`CostClass`], which also says what unit runs it. So this row
//! defines `Inst::Add(X, X, X)`. Code that chooses among the rows of a group passes a variant as a function.

use std::borrow::Cow;
use std::fmt;

use super::cost::CostClass;
use super::operands::{Address, Condition, Label, Numbered, VectorType};
use super::registers::{F, M, MASK, NamesRegister, RA, V, X};
use super::table::{RegisterList, instructions, listed, mnemonic_text, register_list};

instructions! {
    no operands {
        Ret             "ret"             Scalar,
        /// A macro of the target `snitch`, which moves words to or from the scratchpad.
        SnitchMove      "snitch_move"     Custom,
        /// A macro of the targets `ime` and `ime2`, which ends a program that runs at the wrong VLEN.
        StopOnWrongCore "spc_wrong_core"  Custom,
    }

    // Integers.
    (rd, a, b): (X, X, X) prints "{rd}, {a}, {b}" writes [rd] reads [a, b] {
        Add             "add"             Scalar,
        Addw            "addw"            Scalar,
        Sub             "sub"             Scalar,
        Subw            "subw"            Scalar,
        Mul             "mul"             Scalar,
        Mulw            "mulw"            Scalar,
        Div             "div"             Scalar,
        Divu            "divu"            Scalar,
        Remu            "remu"            Scalar,
        And             "and"             Scalar,
        Or              "or"              Scalar,
        Xor             "xor"             Scalar,
        Sll             "sll"             Scalar,
        Sllw            "sllw"            Scalar,
        Sra             "sra"             Scalar,
        Slt             "slt"             Scalar,
        Sltu            "sltu"            Scalar,
    }
    (rd, a, value): (X, X, i64) prints "{rd}, {a}, {value}" writes [rd] reads [a] {
        Addi            "addi"            Scalar,
        Andi            "andi"            Scalar,
        Xori            "xori"            Scalar,
        Sltiu           "sltiu"           Scalar,
    }
    (rd, a, bits): (X, X, u32) prints "{rd}, {a}, {bits}" writes [rd] reads [a] {
        Slli            "slli"            Scalar,
        Srli            "srli"            Scalar,
    }
    (rd, value): (X, i64) prints "{rd}, {value}" writes [rd] reads [] {
        Li              "li"              Scalar,
    }
    (rd, a): (X, X) prints "{rd}, {a}" writes [rd] reads [a] {
        Mv              "mv"              Scalar,
    }
    (rd, label): (X, Label) prints "{rd}, {label}" writes [rd] reads [] {
        /// The address of a label, relative to the program counter.
        Lla             "lla"             Scalar,
    }
    (rd, address): (X, Address) prints "{rd}, {address}" writes [rd] reads [address] {
        Lb              "lb"              Scalar,
        Lbu             "lbu"             Scalar,
        Lh              "lh"              Scalar,
        Lhu             "lhu"             Scalar,
        Lw              "lw"              Scalar,
        Lwu             "lwu"             Scalar,
        Ld              "ld"              Scalar,
        /// Loads a whole register: `lw` on RV32 and `ld` on RV64.
        Restore         "SPC_RESTORE"     Scalar,
    }
    (rs, address): (X, Address) prints "{rs}, {address}" writes [] reads [rs, address] {
        Sb              "sb"              Scalar,
        Sh              "sh"              Scalar,
        Sw              "sw"              Scalar,
        Sd              "sd"              Scalar,
        /// Stores a whole register: `sw` on RV32 and `sd` on RV64.
        Save            "SPC_SAVE"        Scalar,
    }

    // Integers with an immediate that counts whole registers, whose size only the assembler knows.
    (rd, a, words): (X, X, i64) prints "{rd}, {a}, {words}*SPC_WORD" writes [rd] reads [a] {
        AddiWords       "addi"            Scalar,
    }
    (rd, words): (X, usize) prints "{rd}, {words}*SPC_WORD" writes [rd] reads [] {
        LiWords         "li"              Scalar,
    }
    (rs, words, base): (X, usize, X) prints "{rs}, {words}*SPC_WORD({base})" writes [] reads [rs, base] {
        SaveAtWord      "SPC_SAVE"        Scalar,
    }

    // Control.
    (condition, a, b, target): (Condition, X, X, Label) prints "{a}, {b}, {target}" writes [] reads [a, b] {
        Branch          "b{condition}"    Scalar,
    }
    (target): (Label) prints "{target}" writes [] reads [] {
        Jump            "j"               Scalar,
    }
    (target, spare): (Label, X) prints "{target}, {spare}" writes [spare] reads [] {
        /// A jump of any length, which builds its address in a spare register.
        FarJump         "jump"            Scalar,
    }
    (target): (Label) prints "{target}" writes [RA] reads [] {
        Call            "call"            Scalar,
        /// A call in one instruction, which reaches no further than a `j`.
        Jal             "jal"             Scalar,
    }
    (csr, bits): (u32, u32) prints "{csr:#x}, {bits}" writes [] reads [] {
        Csrsi           "csrsi"           Scalar,
        Csrci           "csrci"           Scalar,
    }

    // Scalar floats.
    (fd, address): (F, Address) prints "{fd}, {address}" writes [fd] reads [address] {
        Fld             "fld"             Scalar,
        Flw             "flw"             Scalar,
        Flh             "flh"             Scalar,
    }
    (fs, address): (F, Address) prints "{fs}, {address}" writes [] reads [fs, address] {
        Fsw             "fsw"             Scalar,
    }
    (fd, a): (F, F) prints "{fd}, {a}" writes [fd] reads [a] {
        FsqrtS          "fsqrt.s"         Scalar,
        FcvtSH          "fcvt.s.h"        Scalar,
    }
    (fd, a, b): (F, F, F) prints "{fd}, {a}, {b}" writes [fd] reads [a, b] {
        FaddS           "fadd.s"          Scalar,
        FaddD           "fadd.d"          Scalar,
        FsubS           "fsub.s"          Scalar,
        FmulS           "fmul.s"          Scalar,
        FmulD           "fmul.d"          Scalar,
        FdivS           "fdiv.s"          Scalar,
        FmaxS           "fmax.s"          Scalar,
        FminS           "fmin.s"          Scalar,
        FsgnjS          "fsgnj.s"         Scalar,
        FsgnjnS         "fsgnjn.s"        Scalar,
        FsgnjxS         "fsgnjx.s"        Scalar,
    }
    (fd, a, b, addend): (F, F, F, F) prints "{fd}, {a}, {b}, {addend}" writes [fd] reads [a, b, addend] {
        FmaddS          "fmadd.s"         Scalar,
        FmaddD          "fmadd.d"         Scalar,
    }
    (rd, a, b): (X, F, F) prints "{rd}, {a}, {b}" writes [rd] reads [a, b] {
        FeqS            "feq.s"           Scalar,
        FltS            "flt.s"           Scalar,
        FleS            "fle.s"           Scalar,
    }
    (fd, a): (F, X) prints "{fd}, {a}" writes [fd] reads [a] {
        FmvWX           "fmv.w.x"         Scalar,
        FcvtSW          "fcvt.s.w"        Scalar,
        FcvtSL          "fcvt.s.l"        Scalar,
    }
    (rd, a): (X, F) prints "{rd}, {a}" writes [rd] reads [a] {
        FmvXW           "fmv.x.w"         Scalar,
        FcvtWS          "fcvt.w.s"        Scalar,
        FcvtLS          "fcvt.l.s"        Scalar,
    }

    // The vector length and type.
    (rd, length, vtype): (X, X, VectorType) prints "{rd}, {length}, {vtype}" writes [rd] reads [length] {
        Vsetvli         "vsetvli"         Scalar,
    }
    (length, vtype): (usize, VectorType) prints "zero, {length}, {vtype}" writes [] reads [] {
        Vsetivli        "vsetivli"        Scalar,
    }

    // Vector loads and stores. `bits` is the width of an element.
    (bits, vd, base): (usize, V, X) prints "{vd}, ({base})" writes [vd] reads [base] {
        Vle             "vle{bits}.v"     UnitStride,
    }
    (bits, vs, base): (usize, V, X) prints "{vs}, ({base})" writes [] reads [vs, base] {
        Vse             "vse{bits}.v"     UnitStride,
    }
    (bits, vd, base, stride): (usize, V, X, X) prints "{vd}, ({base}), {stride}" writes [vd] reads [base, stride] {
        Vlse            "vlse{bits}.v"    Scattered,
    }
    (bits, vs, base, stride): (usize, V, X, X) prints "{vs}, ({base}), {stride}" writes [] reads [vs, base, stride] {
        Vsse            "vsse{bits}.v"    Scattered,
    }
    (vd, base, offsets): (V, X, V) prints "{vd}, ({base}), {offsets}" writes [vd] reads [base, offsets] {
        Vluxei          "vluxei32.v"      Scattered,
        Vluxei16        "vluxei16.v"      Scattered,
    }
    (vs, base, offsets): (V, X, V) prints "{vs}, ({base}), {offsets}" writes [] reads [vs, base, offsets] {
        Vsuxei          "vsuxei32.v"      Scattered,
        Vsuxei16        "vsuxei16.v"      Scattered,
    }
    (vd, base): (V, X) prints "{vd}, ({base})" writes [vd] reads [base] {
        Vlm             "vlm.v"           MaskAccess,
    }
    (vs, base): (V, X) prints "{vs}, ({base})" writes [] reads [vs, base] {
        Vsm             "vsm.v"           MaskAccess,
    }

    // Vector arithmetic. Comparisons, whose mnemonics start with `vms` or `vmf`, write a mask.
    (vd, a, b): (V, V, V) prints "{vd}, {a}, {b}" writes [vd] reads [a, b] {
        VaddVv          "vadd.vv"         Integer,
        VsubVv          "vsub.vv"         Integer,
        VmulVv          "vmul.vv"         Integer,
        VmulhVv         "vmulh.vv"        Integer,
        VmaxVv          "vmax.vv"         Integer,
        VminVv          "vmin.vv"         Integer,
        VandVv          "vand.vv"         Integer,
        VorVv           "vor.vv"          Integer,
        VxorVv          "vxor.vv"         Integer,
        VsllVv          "vsll.vv"         Integer,
        VsraVv          "vsra.vv"         Integer,
        VmseqVv         "vmseq.vv"        Integer,
        VmsneVv         "vmsne.vv"        Integer,
        VmsltVv         "vmslt.vv"        Integer,
        VmsleVv         "vmsle.vv"        Integer,
        VfaddVv         "vfadd.vv"        Float,
        VfsubVv         "vfsub.vv"        Float,
        VfmulVv         "vfmul.vv"        Float,
        VfmaxVv         "vfmax.vv"        Float,
        VfminVv         "vfmin.vv"        Float,
        VfsgnjVv        "vfsgnj.vv"       Float,
        VfsgnjnVv       "vfsgnjn.vv"      Float,
        VfsgnjxVv       "vfsgnjx.vv"      Float,
        VmfeqVv         "vmfeq.vv"        SlowFloat,
        VmfneVv         "vmfne.vv"        SlowFloat,
        VmfltVv         "vmflt.vv"        SlowFloat,
        VmfleVv         "vmfle.vv"        SlowFloat,
        VwmulVv         "vwmul.vv"        Integer,
        VwaddWv         "vwadd.wv"        Integer,
        VrgatherVv      "vrgather.vv"     Integer,
        VdivVv          "vdiv.vv"         Division,
        VdivuVv         "vdivu.vv"        Division,
        VfdivVv         "vfdiv.vv"        Division,
    }
    (vd, a, b): (V, V, X) prints "{vd}, {a}, {b}" writes [vd] reads [a, b] {
        VaddVx          "vadd.vx"         Integer,
        VsubVx          "vsub.vx"         Integer,
        VmulVx          "vmul.vx"         Integer,
        VmulhVx         "vmulh.vx"        Integer,
        VmaxVx          "vmax.vx"         Integer,
        VminVx          "vmin.vx"         Integer,
        VandVx          "vand.vx"         Integer,
        VorVx           "vor.vx"          Integer,
        VxorVx          "vxor.vx"         Integer,
        VsllVx          "vsll.vx"         Integer,
        VsraVx          "vsra.vx"         Integer,
        VmseqVx         "vmseq.vx"        Integer,
        VmsneVx         "vmsne.vx"        Integer,
        VmsltVx         "vmslt.vx"        Integer,
        VmsleVx         "vmsle.vx"        Integer,
        VmsltuVx        "vmsltu.vx"       Integer,
        VmsgtVx         "vmsgt.vx"        Integer,
        VmsgtuVx        "vmsgtu.vx"       Integer,
        VrsubVx         "vrsub.vx"        Integer,
        VwmulVx         "vwmul.vx"        Integer,
        VdivVx          "vdiv.vx"         Division,
        VdivuVx         "vdivu.vx"        Division,
        VnsrlWx         "vnsrl.wx"        Narrowing,
    }
    (vd, a, b): (V, V, F) prints "{vd}, {a}, {b}" writes [vd] reads [a, b] {
        VfaddVf         "vfadd.vf"        Float,
        VfsubVf         "vfsub.vf"        Float,
        VfmulVf         "vfmul.vf"        Float,
        VfmaxVf         "vfmax.vf"        Float,
        VfminVf         "vfmin.vf"        Float,
        VfsgnjVf        "vfsgnj.vf"       Float,
        VfrsubVf        "vfrsub.vf"       Float,
        VmfeqVf         "vmfeq.vf"        SlowFloat,
        VmfneVf         "vmfne.vf"        SlowFloat,
        VmfltVf         "vmflt.vf"        SlowFloat,
        VmfleVf         "vmfle.vf"        SlowFloat,
        VmfgtVf         "vmfgt.vf"        SlowFloat,
        VmfgeVf         "vmfge.vf"        SlowFloat,
        VfdivVf         "vfdiv.vf"        Division,
        VfrdivVf        "vfrdiv.vf"       Division,
    }
    (vd, a, bits): (V, V, u32) prints "{vd}, {a}, {bits}" writes [vd] reads [a] {
        VsllVi          "vsll.vi"         Integer,
        VsrlVi          "vsrl.vi"         Integer,
    }
    (vd, a): (V, V) prints "{vd}, {a}" writes [vd] reads [a] {
        Vfrec7          "vfrec7.v"        Float,
        Vfsqrt          "vfsqrt.v"        Division,
    }

    // Vector multiply-adds: `macc` is `vd += a * b`, and `madd` is `vd = vd * a + b`.
    (vd, a, b): (V, V, V) prints "{vd}, {a}, {b}" writes [vd] reads [vd, a, b] {
        VmaccVv         "vmacc.vv"        Integer,
        VwmaccVv        "vwmacc.vv"       Integer,
        VfmaccVv        "vfmacc.vv"       Float,
        VfmaddVv        "vfmadd.vv"       Float,
    }
    (vd, a, b): (V, X, V) prints "{vd}, {a}, {b}" writes [vd] reads [vd, a, b] {
        VmaccVx         "vmacc.vx"        Integer,
        VwmaccVx        "vwmacc.vx"       Integer,
    }
    (vd, a, b): (V, F, V) prints "{vd}, {a}, {b}" writes [vd] reads [vd, a, b] {
        VfmaccVf        "vfmacc.vf"       Float,
        VfmaddVf        "vfmadd.vf"       Float,
    }

    // Vector conversions. `factor` is how many times as wide the result is.
    (factor, vd, a): (usize, V, V) prints "{vd}, {a}" writes [vd] reads [a] {
        Vsext           "vsext.vf{factor}" Extension,
        Vzext           "vzext.vf{factor}" Extension,
    }
    (vd, a): (V, V) prints "{vd}, {a}" writes [vd] reads [a] {
        VfcvtFX         "vfcvt.f.x.v"     SlowFloat,
        VfcvtXF         "vfcvt.x.f.v"     SlowFloat,
        VfncvtFX        "vfncvt.f.x.w"    SlowFloat,
        VfwcvtXF        "vfwcvt.x.f.v"    SlowFloat,
        VfwcvtFF        "vfwcvt.f.f.v"    SlowFloat,
    }

    // Vector moves. A merge takes `chosen` in the lanes that the mask sets, and `other` in the rest.
    (vd): (V) prints "{vd}, 0" writes [vd] reads [] {
        /// Sets every lane to 0.
        Vzero           "vmv.v.i"         Integer,
    }
    (vd): (V) prints "{vd}" writes [vd] reads [] {
        Vid             "vid.v"           Integer,
    }
    (vd, a): (V, V) prints "{vd}, {a}" writes [vd] reads [a] {
        VmvVv           "vmv.v.v"         Integer,
    }
    (vd, a): (V, X) prints "{vd}, {a}" writes [vd] reads [a] {
        /// Sets every lane to an integer.
        Vsplat          "vmv.v.x"         Integer,
        VmvSx           "vmv.s.x"         Integer,
    }
    (vd, a): (V, F) prints "{vd}, {a}" writes [vd] reads [a] {
        VfmvVf          "vfmv.v.f"        SlowFloat,
    }
    (vd, a, lane): (V, V, usize) prints "{vd}, {a}, {lane}" writes [vd] reads [a] {
        VrgatherVi      "vrgather.vi"     Integer,
        VslidedownVi    "vslidedown.vi"   Integer,
    }
    (vd, other, chosen): (V, V, V) prints "{vd}, {other}, {chosen}, v0" writes [vd] reads [other, chosen, MASK] {
        VmergeVvm       "vmerge.vvm"      Integer,
    }
    (vd, other, chosen): (V, V, X) prints "{vd}, {other}, {chosen}, v0" writes [vd] reads [other, chosen, MASK] {
        VmergeVxm       "vmerge.vxm"      Integer,
    }
    (vd, other, chosen): (V, V, F) prints "{vd}, {other}, {chosen}, v0" writes [vd] reads [other, chosen, MASK] {
        VfmergeVfm      "vfmerge.vfm"     SlowFloat,
    }

    // Reductions of all the lanes of `a` and the first of `seed`, into the first lane of `vd`.
    (vd, a, seed): (V, V, V) prints "{vd}, {a}, {seed}" writes [vd] reads [a, seed] {
        VredsumVs       "vredsum.vs"      Reduction,
        VredmaxVs       "vredmax.vs"      Reduction,
        VredminVs       "vredmin.vs"      Reduction,
        VfredusumVs     "vfredusum.vs"    Reduction,
        VfredmaxVs      "vfredmax.vs"     Reduction,
        VfredminVs      "vfredmin.vs"     Reduction,
    }

    // Masks.
    (vd, a, b): (V, V, V) prints "{vd}, {a}, {b}" writes [vd] reads [a, b] {
        Vmand           "vmand.mm"        MaskLogic,
        Vmandn          "vmandn.mm"       MaskLogic,
        Vmnand          "vmnand.mm"       MaskLogic,
        Vmor            "vmor.mm"         MaskLogic,
        Vmnor           "vmnor.mm"        MaskLogic,
        Vmxor           "vmxor.mm"        MaskLogic,
    }
    (rd, mask): (X, V) prints "{rd}, {mask}" writes [rd] reads [mask] {
        Vcpop           "vcpop.m"         Integer,
    }

    // The target `rvv-indexmac`.
    (vd, a, number): (V, V, X) prints "{vd}, {a}, {number}" writes [vd] reads [vd, a, number] {
        /// Adds the first lane of `a`, times the vector register that `number` names.
        VindexmacVx     "vindexmac.vx"    Custom,
    }

    // The targets `ime` and `ime2`.
    (signs, function, sums, x, weights): (usize, usize, Numbered, Numbered, Numbered)
    prints "r 0x2b, {signs}, {function:#x}, {sums}, {x}, {weights}" writes [sums] reads [sums, x, weights] {
        /// SpacemiT's matrix product. Assemblers that do not know it take it as an R-type with the opcode 0x2b.
        Vmadot          ".insn"           Custom,
    }

    // The target `mse`.
    (md, base): (M, X) prints "{md}, {base}" writes [md] reads [base] {
        Ml              "ml"              Custom,
    }
    (md, base, stride): (M, X, X) prints "{md}, {base}, {stride}" writes [md] reads [base, stride] {
        Mls             "mls"             Custom,
    }
    (ms, base, stride): (M, X, X) prints "{ms}, {base}, {stride}" writes [] reads [ms, base, stride] {
        Mss             "mss"             Custom,
    }
    (md): (M) prints "{md}" writes [md] reads [] {
        Mzero           "mzero"           Custom,
    }
    (md, a, b): (M, M, M) prints "{md}, {a}, {b}" writes [md] reads [md, a, b] {
        Mmacf           "mmacf"           Custom,
    }
    (ms): (M) prints "{ms}, 2, 4" writes [] reads [ms] {
        Mmkset          "mmkset"          Custom,
    }
    (bytes): (usize) prints "{bytes}" writes [] reads [] {
        Mmkshift        "mmkshift"        Custom,
    }
    (md, second): (M, M) prints "{md}, {second}" writes [md, second] reads [md, second] {
        Mmksp           "mmksp"           Custom,
    }

    // The target `snitch`.
    (rs, setting): (X, usize) prints "{rs}, {setting}" writes [] reads [rs] {
        /// Writes a setting of a stream.
        Scfgwi          "scfgwi"          Custom,
    }
    (rd, setting): (X, usize) prints "{rd}, {setting}" writes [rd] reads [] {
        /// Reads a setting of a stream.
        Scfgri          "scfgri"          Custom,
    }
    (repeats, length, rotations, rotated): (X, usize, usize, usize)
    prints "{repeats}, {length}, {rotations}, {rotated}" writes [] reads [repeats] {
        /// Repeats the next `length` instructions, and rotates the registers that `rotated` has a bit for.
        FrepO           "frep.o"          Custom,
    }
    (spare): (X) prints "{spare}" writes [spare] reads [] {
        SnitchWait      "snitch_wait"     Custom,
    }

    // The target `scg`.
    (values, columns, base): (V, V, X) prints "{values}, {columns}, {base}" writes [values, columns] reads [base] {
        ScgLdvalidx     "scg.ldvalidx"    Custom,
    }
    (rd, a, lane): (X, V, usize) prints "{rd}, {a}, {lane}" writes [rd] reads [a] {
        ScgVsmv         "scg.vsmv"        Custom,
    }
    (vd, a, b): (V, X, X) prints "{vd}, {a}, {b}" writes [vd] reads [a, b] {
        ScgLdprf        "scg.ldprf"       Custom,
    }
    (vd, a, b, lane): (V, V, V, usize) prints "{vd}, {a}, {b}, {lane}" writes [vd] reads [a, b] {
        ScgVsmul        "scg.vsmul"       Custom,
    }
    (vs, slot): (V, X) prints "{vs}, {slot}" writes [] reads [vs, slot] {
        ScgStps         "scg.stps"        Custom,
    }
    (slot, a, b): (X, X, X) prints "{slot}, {a}, {b}" writes [] reads [slot, a, b] {
        ScgMerge        "scg.merge"       Custom,
    }
    (base, slot): (X, X) prints "{base}, {slot}" writes [] reads [base, slot] {
        ScgStres        "scg.stres"       Custom,
    }
}

#[cfg(test)]
mod tests {
    use super::Inst::*;
    use super::*;
    use crate::emit::riscv::VectorUnit;
    use crate::emit::riscv::registers::{A, Register, SP};

    fn written(inst: &Inst) -> Vec<Register> {
        inst.writes().collect()
    }

    fn read(inst: &Inst) -> Vec<Register> {
        inst.reads().collect()
    }

    #[test]
    fn a_load_writes_its_first_operand_and_a_store_reads_it() {
        assert_eq!(written(&Lw(A[0], Address(4, SP))), [A[0].into()]);
        assert_eq!(read(&Lw(A[0], Address(4, SP))), [SP.into()]);
        assert_eq!(written(&Save(A[0], Address(4, SP))), []);
        assert_eq!(written(&Vse(32, V(8), A[0])), []);
        assert_eq!(read(&Vse(32, V(8), A[0])), [V(8).into(), A[0].into()]);
    }

    #[test]
    fn a_multiply_add_reads_its_sum_and_a_product_does_not() {
        assert_eq!(read(&VfmaccVf(V(4), F(0), V(8))), [V(4).into(), F(0).into(), V(8).into()]);
        assert_eq!(read(&VfmulVf(V(4), V(8), F(0))), [V(8).into(), F(0).into()]);
    }

    #[test]
    fn implicit_registers_are_listed() {
        assert_eq!(written(&Call("routine".into())), [RA.into()]);
        assert!(read(&VmergeVxm(V(4), V(8), A[0])).contains(&MASK.into()));
        let masked = VfmaccVf(V(4), F(0), V(8)).masked_if(true);
        assert_eq!(read(&masked), [V(4).into(), F(0).into(), V(8).into(), MASK.into()]);
        assert_eq!(written(&masked), [V(4).into()]);
    }

    #[test]
    fn each_instruction_runs_on_its_unit() {
        let unit = |inst: Inst| inst.cost_class().unit();
        assert_eq!(unit(Add(A[0], A[0], A[1])), None);
        assert_eq!(unit(Vsetivli(1, VectorType::new(32, 1))), None);
        assert_eq!(unit(Vle(32, V(4), A[0])), Some(VectorUnit::Memory));
        assert_eq!(unit(VaddVv(V(4), V(4), V(8))), Some(VectorUnit::Integer));
        assert_eq!(unit(VfaddVv(V(4), V(4), V(8)).masked_if(true)), Some(VectorUnit::Float));
    }
}
