//! What follows from an instruction's row in the table: its line of assembly, its size, and the registers it touches.

use std::fmt;
use std::ops::Range;

use super::opcodes::Inst;
use super::operands::{Address, Condition};
use super::registers::{Register, X, ZERO};

/// The numbers that fit the 12 bits of an `addi`, a load or a store.
pub(crate) const IMMEDIATES: Range<i64> = -2048..2048;
/// The size of a machine instruction that is not compressed.
pub(super) const INSTRUCTION_BYTES: usize = 4;
/// An assembler builds any constant of 64 bits in this many instructions.
const LONGEST_CONSTANT: usize = 8;
/// Mnemonics are padded to this width, which lines up the operands of most.
const MNEMONIC_WIDTH: usize = 9;

/// Loads an unsigned number of 1, 2 or 4 bytes. One of 4 must be below 2^31: RV32 has no `lwu`, so it takes `lw`.
pub(crate) fn load_unsigned(bytes: usize, rd: X, address: Address) -> Inst {
    match bytes {
        1 => Inst::Lbu(rd, address),
        2 => Inst::Lhu(rd, address),
        4 => Inst::Lw(rd, address),
        _ => unreachable!("no array has unsigned numbers of {bytes} bytes"),
    }
}

/// Loads a signed number of 1 or 2 bytes.
pub(crate) fn load_signed(bytes: usize, rd: X, address: Address) -> Inst {
    match bytes {
        1 => Inst::Lb(rd, address),
        2 => Inst::Lh(rd, address),
        _ => unreachable!("no array has signed numbers of {bytes} bytes"),
    }
}

impl Inst {
    /// Puts a vector instruction under the mask in `v0`, if `is_masked`.
    pub fn masked_if(self, is_masked: bool) -> Self {
        if is_masked { Self::Masked(Box::new(self)) } else { self }
    }

    /// The registers whose values it needs. A group of vector registers is named by its first.
    pub fn reads(&self) -> impl Iterator<Item = Register> + use<> {
        self.read_list().into_iter().flatten()
    }

    /// The registers that it changes. A group of vector registers is named by its first.
    pub fn writes(&self) -> impl Iterator<Item = Register> + use<> {
        self.written_list().into_iter().flatten()
    }

    /// The most bytes that it assembles to. Compression can only make it shorter.
    pub fn most_bytes(&self) -> usize {
        let instructions = match self {
            Self::Li(_, value) if IMMEDIATES.contains(value) => 1,
            Self::Li(_, value) if i32::try_from(*value).is_err() => LONGEST_CONSTANT,
            Self::Li(..) | Self::LiWords(..) | Self::Lla(..) | Self::Call(_) | Self::FarJump(..) => 2,
            _ => 1,
        };
        instructions * INSTRUCTION_BYTES
    }
}

impl fmt::Display for Inst {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Ret => f.write_str(&self.mnemonic()),
            // A comparison with zero has a shorter spelling.
            Self::Branch(Condition::Equal | Condition::NotEqual, register, ZERO, target) => {
                write!(f, "{:<MNEMONIC_WIDTH$} {register}, {target}", self.mnemonic() + "z")
            }
            _ => {
                write!(f, "{:<MNEMONIC_WIDTH$} ", self.mnemonic())?;
                self.print_operands(f)
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::Inst::*;
    use super::*;
    use crate::emit::riscv::registers::{A, F, SP, T, V};
    use crate::emit::riscv::{Numbered, VectorType};

    #[test]
    fn instructions_print_as_assembly() {
        let halves = VectorType::new(32, 1).undisturbed().with_bits(16);
        let [sums, x, weights] = [16, 8, 4].map(|number| Numbered(V(number)));
        let lines = [
            (Ret, "ret"),
            (Addi(SP, SP, -16), "addi      sp, sp, -16"),
            (AddiWords(SP, SP, -12), "addi      sp, sp, -12*SPC_WORD"),
            (Restore(A[0], Address(8, SP)), "SPC_RESTORE a0, 8(sp)"),
            (load_unsigned(2, T[0], Address(2, A[1])), "lhu       t0, 2(a1)"),
            (load_signed(1, T[0], Address(0, A[1])), "lb        t0, 0(a1)"),
            (Branch(Condition::NotEqual, A[0], ZERO, "top".into()), "bnez      a0, .Ltop"),
            (Branch(Condition::Below, A[0], ZERO, "top".into()), "bltu      a0, zero, .Ltop"),
            (Vsetvli(ZERO, A[0], halves), "vsetvli   zero, a0, e16, mf2, ta, mu"),
            (Vlse(16, V(4), A[0], A[1]), "vlse16.v  v4, (a0), a1"),
            (Vsext(4, V(8), V(4)), "vsext.vf4 v8, v4"),
            (VmergeVxm(V(4), V(8), A[0]), "vmerge.vxm v4, v8, a0, v0"),
            (VfmaccVf(V(4), F(8), V(8)).masked_if(true), "vfmacc.vf v4, fa0, v8, v0.t"),
            (Vmadot(3, 0x71, sums, x, weights), ".insn     r 0x2b, 3, 0x71, x16, x8, x4"),
        ];
        for (inst, line) in lines {
            assert_eq!(inst.to_string(), line);
        }
    }

    #[test]
    fn a_constant_takes_more_bytes_as_it_grows() {
        let sizes = [-2048, 2047, 2048, 1 << 31].map(|value| Li(A[0], value).most_bytes());
        assert_eq!(sizes, [4, 4, 8, 32]);
    }
}
