//! Short programs for the instructions and traps that the end-to-end tests may not reach.

use super::machine::SimulatedCore;
use super::memory::MemoryRegion;
use super::mnemonics::instructions_to_load;
use super::profile::Profile;
use super::program::Assembly;
use crate::error::Result;
use crate::limits::Limits;

const ONES: u32 = u32::MAX;

/// Runs statements at VLEN 128 and T = 4, with `input` at a0. Returns the `N` words at a1.
fn run<const N: usize>(statements: &str, input: &[u32]) -> Result<[u32; N]> {
    let text = format!("main:\n{}\nret\n", statements.replace(';', "\n"));
    let program = Assembly::parse("test.S", &text, Profile::Full, &|_| Ok(Vec::new()), &Limits::default())?;
    let mut core = SimulatedCore::new(&program, 128, Some(4));
    core.memory.map(MemoryRegion::X, bytemuck::cast_slice::<u32, u8>(input));
    core.memory.map(MemoryRegion::Y, vec![0; 4 * N]);
    core.call("main", &[MemoryRegion::X.base(), MemoryRegion::Y.base()], 1000)?;
    Ok(bytemuck::pod_collect_to_vec(core.memory.contents(MemoryRegion::Y)).try_into().unwrap())
}

/// Loads four words of `input` into each of v0, v1 and v2 and the first into ft0 and t0. Returns v1.
fn run_vector(statements: &str, input: [[u32; 4]; 3]) -> Result<[u32; 4]> {
    let whole = "vsetvli t6, zero, e32, m1, ta, ma";
    let before = "flw ft0, 0(a0); lw t0, 0(a0); vle32.v v0, (a0); addi t6, a0, 16; vle32.v v1, (t6)";
    let text = format!("{whole}; {before}; addi t6, a0, 32; vle32.v v2, (t6); {statements}; {whole}; vse32.v v1, (a1)");
    run(&text, input.as_flattened())
}

fn bits<const N: usize>(values: [f32; N]) -> [u32; N] {
    values.map(f32::to_bits)
}

#[test]
fn narrow_loads_extend_and_narrow_stores_cut() {
    let text = "lb t0, 0(a0); sw t0, 0(a1); lh t0, 0(a0); sw t0, 4(a1); lhu t1, 0(a0); sw t1, 8(a1);
        lw t0, 0(a0); srli t0, t0, 32; sb t0, 12(a1); and t0, t0, t1; sh t0, 14(a1)";
    assert_eq!(run(text, &[0x8000_9182]).unwrap(), [0xFFFF_FF82, 0xFFFF_9182, 0x9182, 0x9182_00FF]);
}

#[test]
fn floats_of_16_bits_widen() {
    let text = "flh fa7, 0(a0); fadd.s ft11, fa7, fa7; fsw ft11, 0(a1); fcvt.s.h fa7, fa7;
        lhu t0, 2(a0); slli t0, t0, 16; fmv.w.x ft8, t0; fmul.s ft8, ft8, fa7; fsw ft8, 4(a1)";
    assert_eq!(run(text, &[0x4040_3E00]).unwrap(), [super::arithmetic::CANONICAL_NAN, 4.5_f32.to_bits()]);
}

#[test]
fn a_far_jump_spoils_its_register_and_the_macros_save_one() {
    let text = "addi sp, sp, -16; SPC_SAVE s0, 8(sp); li s0, 0; jump .Lfar, s0; sw sp, 0(a1); .Lfar:;
        beqz s0, .Lend; li t0, 7; sw t0, 4(a1); .Lend:; SPC_RESTORE s0, 8(sp); addi sp, sp, 16";
    assert_eq!(run(text, &[]).unwrap(), [0, 7]);
}

#[test]
fn li_counts_as_the_assembler_expands_it() {
    let values = [0, -2048, 2048, 4096, 0x7FFF_FFFF, 0x8000_0000, 0xFFFF_FFFF, 0x1234_5678_9ABC_DEF0, i64::MAX];
    assert_eq!(values.map(instructions_to_load), [1, 1, 2, 1, 2, 2, 3, 8, 3]);
}

#[test]
fn agnostic_elements_become_ones_and_undisturbed_ones_stay() {
    let input = [[0b0101, 0, 0, 0], [1, 2, 3, 4], [10, 20, 30, 40]];
    let masked = |policy| run_vector(&format!("vsetivli zero, 3, e32, m1, {policy}; vmacc.vx v1, t0, v2, v0.t"), input);
    assert_eq!(masked("ta, ma").unwrap(), [51, ONES, 153, ONES]);
    assert_eq!(masked("ta, mu").unwrap(), [51, 2, 153, ONES]);
    assert_eq!(masked("tu, ma").unwrap(), [51, ONES, 153, 4]);
}

#[test]
fn integer_lanes() {
    let input = [[-2_i32 as u32, 0, 0, 0], [1, 2, 3, 4], [0x807F_FF01, 20, 30, 40]];
    let cases: [(&str, [i32; 4]); 12] = [
        ("vmv.v.i v1, -3", [-3; 4]),
        ("vadd.vx v1, v1, t0", [-1, 0, 1, 2]),
        ("vsub.vx v1, v1, t0", [3, 4, 5, 6]),
        ("vand.vx v1, v1, t0", [0, 2, 2, 4]),
        ("vsll.vi v1, v1, 4", [16, 32, 48, 64]),
        ("vsext.vf4 v1, v2", [1, -1, 127, -128]),
        ("vzext.vf2 v1, v2", [0xFF01, 0x807F, 20, 0]),
        ("vrgather.vi v1, v2, 2", [30; 4]),
        ("vrgather.vi v1, v2, 4", [0; 4]),
        ("vslidedown.vi v1, v1, 1", [2, 3, 4, 0]),
        ("vsetvli zero, zero, e16, mf2, ta, ma; vsext.vf2 v3, v2; vwmacc.vx v1, t0, v3", [-1, 4, -251, 260]),
        ("vle8.v v1, (a0)", [-2, -1, -1, -1]),
    ];
    for (statements, expected) in cases {
        assert_eq!(run_vector(statements, input).unwrap().map(|lane| lane as i32), expected, "{statements}");
    }
}

#[test]
fn float_lanes() {
    let input = [[2.0, 0.0, 0.0, 0.0], [1.0, -3.0, f32::NAN, 4.0], [5.0, 6.0, 7.0, 8.0]].map(bits);
    let cases = [
        ("vfmax.vf v1, v1, ft0", [2.0, 2.0, 2.0, 4.0]),
        ("vfmin.vf v1, v1, ft0", [1.0, -3.0, 2.0, 2.0]),
        ("vfmul.vf v1, v2, ft0", [10.0, 12.0, 14.0, 16.0]),
        ("vfadd.vf v1, v2, ft0", [7.0, 8.0, 9.0, 10.0]),
        ("vfadd.vv v1, v2, v0", [7.0, 6.0, 7.0, 8.0]),
        ("vmv.v.i v1, 0; vfmacc.vv v1, v2, v2", [25.0, 36.0, 49.0, 64.0]),
        ("vmv.v.i v1, 0; li t1, 34; vindexmac.vx v1, v0, t1", [10.0, 12.0, 14.0, 16.0]),
    ];
    for (statements, expected) in cases {
        assert_eq!(run_vector(statements, input).unwrap(), bits(expected), "{statements}");
    }
}

#[test]
fn gathers_strides_and_masks() {
    let input = [[0b0011, 0, 0, 0], [0b0101, 2, 3, 4], [28, 20, 0, 32]];
    let cases = [
        ("vluxei32.v v1, (a0), v2", [4, 2, 3, 28]),
        ("li t1, 4; addi t2, a0, 16; vlse8.v v1, (t2), t1", [0x0403_0205, ONES, ONES, ONES]),
        ("addi t2, a0, 40; vle32.v v1, (t2), v0.t", [0, 32, ONES, ONES]),
        ("vlm.v v1, (a0)", [0xFFFF_FF03, ONES, ONES, ONES]),
        ("vmand.mm v1, v1, v0", [!0b1110, ONES, ONES, ONES]),
        ("vmandn.mm v1, v1, v0", [!0b1011, ONES, ONES, ONES]),
        ("vmnor.mm v1, v1, v0", [!0b0111, ONES, ONES, ONES]),
        ("vmnand.mm v1, v1, v0", [!0b0001, ONES, ONES, ONES]),
    ];
    for (statements, expected) in cases {
        assert_eq!(run_vector(statements, input).unwrap(), expected, "{statements}");
    }
}

#[test]
fn what_a_core_would_refuse_traps() {
    let cases = [
        ("vsetvli t1, zero, e32, m2, ta, ma; vmv.v.i v1, 0", "does not start a group"),
        ("vsetvli zero, zero, e16, m1, ta, ma", "must keep the ratio"),
        ("vsetvli t1, zero, e8, m4, ta, ma; vle32.v v16, (a0)", "cannot hold elements"),
        ("vfmacc.vf v0, ft0, v2, v0.t", "overwrites its mask"),
        ("vsext.vf2 v1, v1", "overlaps a source"),
        ("vrgather.vi v1, v1, 0", "overlaps its source"),
        ("addi t0, t0, 2048", "found `2048`"),
        ("fmv.w.x fs3, zero", "callee-saved register fs3"),
        ("mzero m0; mmkset m0, 2, 4", "two indices are equal"),
    ];
    for (statements, trap) in cases {
        let message = run_vector(statements, [[0; 4]; 3]).unwrap_err().to_string();
        assert!(message.contains(trap), "{statements}: {message}");
    }
}

#[test]
fn mse_spreads_values_as_its_mask_says_and_adds_tiles() {
    let values: [f32; 16] = std::array::from_fn(|index| index as f32 + 1.0);
    let text = "li t0, 0xD8D8D8D8; mmvxmu m3, t0; mmkset m3, 2, 4; ml m0, a0; mmksp m0, m1;
        maddf m2, m0, m0; msubf m2, m2, m0; ms m2, a1";
    assert_eq!(run::<16>(text, &bits(values)).unwrap()[..8], bits([1.0, 0.0, 2.0, 0.0, 0.0, 3.0, 0.0, 4.0]));
}
