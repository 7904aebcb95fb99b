//! The integer and float registers, and what the calling convention says of them.

use half::f16;

use super::arithmetic::CANONICAL_NAN;
use super::instruction::{OffsetAddress, Register};
use crate::error::{Result, bail};

pub(super) const INTEGER_NAMES: [&str; 32] = [
    "zero", "ra", "sp", "gp", "tp", "t0", "t1", "t2", "s0", "s1", "a0", "a1", "a2", "a3", "a4", "a5", "a6", "a7", "s2",
    "s3", "s4", "s5", "s6", "s7", "s8", "s9", "s10", "s11", "t3", "t4", "t5", "t6",
];
pub(super) const FLOAT_NAMES: [&str; 32] = [
    "ft0", "ft1", "ft2", "ft3", "ft4", "ft5", "ft6", "ft7", "fs0", "fs1", "fa0", "fa1", "fa2", "fa3", "fa4", "fa5",
    "fa6", "fa7", "fs2", "fs3", "fs4", "fs5", "fs6", "fs7", "fs8", "fs9", "fs10", "fs11", "ft8", "ft9", "ft10", "ft11",
];

pub(super) const ZERO: Register = 0;
pub(super) const RA: Register = 1;
const SP: Register = 2;
pub(super) const T0: Register = 5;
/// The number of both a0 and fa0.
pub(super) const FIRST_ARGUMENT: Register = 10;

/// What ra holds when the simulator enters a function. No code lies there.
const RETURN_ADDRESS: u64 = 0x1_0000;
/// What a register holds if the kernel may assume nothing of it. It is no address, and as a float it is a NaN.
pub(super) const JUNK: u64 = 0xDEAD_BEEF_DEAD_BE00;

/// The integer and float registers. Numbers are masked to five bits, which spares each access a bounds check.
#[derive(Clone)]
pub(super) struct ScalarRegisters {
    integers: [u64; 32],
    floats: [u64; 32],
}

impl ScalarRegisters {
    /// The registers on entry to a function: all but zero, ra and sp hold junk, and no two in a file the same.
    pub fn on_entry(stack_pointer: u64) -> Self {
        let junk = std::array::from_fn(|number| JUNK + number as u64);
        let mut registers = Self { integers: junk, floats: junk };
        registers.set(RA, RETURN_ADDRESS);
        registers.set(SP, stack_pointer);
        registers
    }

    #[inline(always)]
    pub fn get(&self, register: Register) -> u64 {
        self.integers[usize::from(register & 31)]
    }

    #[inline(always)]
    pub fn set(&mut self, register: Register, value: u64) {
        self.integers[usize::from(register & 31)] = value;
        // Undoing a write to `zero` needs no branch.
        self.integers[usize::from(ZERO)] = 0;
    }

    /// The bits of an f32. A narrow float is valid only if the rest of its register is ones.
    #[inline(always)]
    pub fn single(&self, register: Register) -> u32 {
        let bits = self.floats[usize::from(register & 31)];
        if bits >> 32 == u64::from(u32::MAX) { bits as u32 } else { CANONICAL_NAN }
    }

    #[inline(always)]
    pub fn set_single(&mut self, register: Register, bits: u32) {
        self.floats[usize::from(register & 31)] = u64::MAX << 32 | u64::from(bits);
    }

    /// The f16 in a float register, or a NaN unless the rest of the register is ones.
    #[inline(always)]
    pub fn half(&self, register: Register) -> f16 {
        let bits = self.float_bits(register);
        if bits >> 16 == u64::MAX >> 16 { f16::from_bits(bits as u16) } else { f16::NAN }
    }

    /// All 64 bits of a float register, whatever it holds.
    #[inline(always)]
    pub fn float_bits(&self, register: Register) -> u64 {
        self.floats[usize::from(register & 31)]
    }

    /// Writes a float of `width` bytes, and fills the rest of the register with ones.
    #[inline(always)]
    pub fn set_narrow_float(&mut self, register: Register, bits: u64, width: u8) {
        self.floats[usize::from(register & 31)] = u64::MAX.unbounded_shl(8 * u32::from(width)) | bits;
    }

    #[inline(always)]
    pub fn address(&self, address: OffsetAddress) -> u64 {
        self.get(address.base).wrapping_add_signed(address.offset.into())
    }

    /// Fails if a function returns without restoring the registers that its caller relies on.
    pub fn require_preserved(&self, on_entry: &Self) -> Result<()> {
        require_callee_saved(&INTEGER_NAMES, &self.integers, &on_entry.integers)?;
        require_callee_saved(&FLOAT_NAMES, &self.floats, &on_entry.floats)?;
        if self.get(RA) != RETURN_ADDRESS {
            bail!("it returns with ra changed");
        }
        Ok(())
    }
}

fn require_callee_saved(names: &[&str; 32], now: &[u64; 32], on_entry: &[u64; 32]) -> Result<()> {
    for (number, &name) in names.iter().enumerate() {
        let is_saved = name.starts_with('s') || name.starts_with("fs") || matches!(name, "gp" | "tp");
        if is_saved && now[number] != on_entry[number] {
            bail!("it returns with the callee-saved register {name} changed");
        }
    }
    Ok(())
}
