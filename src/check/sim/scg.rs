//! SCG's unit, which has four registers and a buffer with four slots for partial sums, each of eight f16.

use half::f16;

use super::instruction::{Register, ScgOp};
use super::memory::Memory;
use super::registers::ScalarRegisters;
use crate::error::{Result, bail};

const REGISTERS: usize = 4;
const SLOTS: usize = 4;
const BLOCK_BYTES: u64 = size_of::<ScgBlock>() as u64;
/// The paper's core issues this many instructions a cycle. The unit is taken to accept one.
const ISSUE_WIDTH: u64 = 8;

/// What a register or a slot holds: the bits of eight f16, or eight columns.
type ScgBlock = [u16; ScgOp::LANES];

/// The state of SCG's unit.
pub(super) struct ScgUnit {
    registers: [ScgBlock; REGISTERS],
    slots: [ScgBlock; SLOTS],
    /// How many times a block has been multiplied by a weight.
    pub terms: u64,
}

impl Default for ScgUnit {
    fn default() -> Self {
        let unset = [f16::NAN.to_bits(); ScgOp::LANES];
        Self { registers: [unset; REGISTERS], slots: [unset; SLOTS], terms: 0 }
    }
}

/// Computes on two f16 by way of f32, which has so many more bits that rounding twice still gives the nearest f16.
fn combine(a: u16, b: u16, operation: fn(f32, f32) -> f32) -> u16 {
    f16::from_f32(operation(f16::from_bits(a).to_f32(), f16::from_bits(b).to_f32())).to_bits()
}

/// The modelled cycles of `all` instructions, of which `custom` are the unit's.
pub(super) fn cycles(all: u64, custom: u64) -> u64 {
    custom + (all - custom).div_ceil(ISSUE_WIDTH)
}

/// The slot whose byte offset is in `register`.
fn slot_in(register: Register, registers: &ScalarRegisters) -> Result<usize> {
    let offset = registers.get(register);
    if offset >= SLOTS as u64 * BLOCK_BYTES || !offset.is_multiple_of(BLOCK_BYTES) {
        bail!("the buffer has no slot at {offset}");
    }
    Ok((offset / BLOCK_BYTES) as usize)
}

/// The address of a block, which is in `register` and must be aligned.
fn address_in(register: Register, registers: &ScalarRegisters) -> Result<u64> {
    let address = registers.get(register);
    if !address.is_multiple_of(BLOCK_BYTES) {
        bail!("a block's address is no multiple of {BLOCK_BYTES}");
    }
    Ok(address)
}

fn load_block(address: u64, memory: &mut Memory<'_>) -> Result<ScgBlock> {
    Ok(bytemuck::pod_read_unaligned(memory.load(address, BLOCK_BYTES as usize)?))
}

impl ScgUnit {
    pub fn execute(&mut self, op: ScgOp, registers: &mut ScalarRegisters, memory: &mut Memory<'_>) -> Result<()> {
        match op {
            ScgOp::LoadRecord { values, columns, address } => {
                let address = address_in(address, registers)?;
                self.registers[values] = load_block(address, memory)?;
                self.registers[columns] = load_block(address.wrapping_add(BLOCK_BYTES), memory)?;
            }
            ScgOp::Extract { rd, source, lane } => registers.set(rd, self.registers[source][lane].into()),
            ScgOp::Load { vd, address } => self.registers[vd] = load_block(address_in(address, registers)?, memory)?,
            ScgOp::Multiply { vd, scalars, vector, lane } => {
                let scalar = self.registers[scalars][lane];
                self.registers[vd] = self.registers[vector].map(|element| combine(scalar, element, |a, b| a * b));
                self.terms += 1;
            }
            ScgOp::Park { source, slot } => self.slots[slot_in(slot, registers)?] = self.registers[source],
            ScgOp::Merge { sum, first, second } => {
                let sum = slot_in(sum, registers)?;
                let first = slot_in(first, registers)?;
                let second = slot_in(second, registers)?;
                if sum == first || sum == second {
                    bail!("a merge overwrites one of its sources, which the paper never does");
                }
                let first = self.slots[first];
                let second = self.slots[second];
                self.slots[sum] = std::array::from_fn(|lane| combine(first[lane], second[lane], |a, b| a + b));
            }
            ScgOp::Store { address, slot } => {
                let address = address_in(address, registers)?;
                let block = &self.slots[slot_in(slot, registers)?];
                memory.store(address, bytemuck::bytes_of(block))?;
            }
        }
        Ok(())
    }
}
