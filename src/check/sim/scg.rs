//! SCG's unit: four registers and four slots of partial sums, each of eight f16.

use half::f16;

use super::instruction::Register;
use super::memory::Memory;
use super::operands::Operands;
use super::scalar::Registers;
use crate::error::{Result, bail};

const LANES: usize = 8;
const BYTES: u64 = 2 * LANES as u64;
/// The paper's core issues this many instructions a cycle. The unit is taken to accept one.
const ISSUE_WIDTH: u64 = 8;

type Block = [u16; LANES];

/// Operands are in the order of `scg.inc`. Slots and addresses are in integer registers.
#[derive(Clone, Copy, Debug)]
pub(super) enum Op {
    LoadRecord { values: usize, columns: usize, address: Register },
    Extract { rd: Register, source: usize, lane: usize },
    Load { vd: usize, address: Register },
    Multiply { vd: usize, scalars: usize, vector: usize, lane: usize },
    Park { source: usize, slot: Register },
    Merge([Register; 3]),
    Store { address: Register, slot: Register },
}

pub(super) fn parse(mnemonic: &str, o: &mut Operands<'_>) -> Result<Option<Op>> {
    let vector = |o: &mut Operands<'_>| o.one_of(&[("v0", 0), ("v1", 1), ("v2", 2), ("v3", 3)]);
    let lane = |o: &mut Operands<'_>| o.number(0..=LANES as i64 - 1).map(|lane| lane as usize);
    Ok(Some(match mnemonic {
        "scg.ldvalidx" => Op::LoadRecord { values: vector(o)?, columns: vector(o)?, address: o.integer()? },
        "scg.vsmv" => Op::Extract { rd: o.integer()?, source: vector(o)?, lane: lane(o)? },
        "scg.ldprf" => {
            let vd = vector(o)?;
            let address = o.integer()?;
            let _prefetched = o.integer()?;
            Op::Load { vd, address }
        }
        "scg.vsmul" => Op::Multiply { vd: vector(o)?, scalars: vector(o)?, vector: vector(o)?, lane: lane(o)? },
        "scg.stps" => Op::Park { source: vector(o)?, slot: o.integer()? },
        "scg.merge" => Op::Merge([o.integer()?, o.integer()?, o.integer()?]),
        "scg.stres" => Op::Store { address: o.integer()?, slot: o.integer()? },
        _ => return Ok(None),
    }))
}

pub(super) struct Unit {
    registers: [Block; 4],
    slots: [Block; 4],
    pub terms: u64,
}

impl Default for Unit {
    fn default() -> Self {
        let unset = [[f16::NAN.to_bits(); LANES]; 4];
        Self { registers: unset, slots: unset, terms: 0 }
    }
}

/// f32 has so many more bits that rounding its result again gives the nearest f16.
fn combine(a: u16, b: u16, operation: fn(f32, f32) -> f32) -> u16 {
    f16::from_f32(operation(f16::from_bits(a).to_f32(), f16::from_bits(b).to_f32())).to_bits()
}

pub(super) fn cycles(all: u64, custom: u64) -> u64 {
    custom + (all - custom).div_ceil(ISSUE_WIDTH)
}

impl Unit {
    pub fn execute(&mut self, op: Op, registers: &mut Registers, memory: &mut Memory<'_>) -> Result<()> {
        let slot_in = |register: Register| match registers.get(register) {
            offset if offset < 4 * BYTES && offset.is_multiple_of(BYTES) => Ok((offset / BYTES) as usize),
            offset => bail!("the buffer has no slot at {offset}"),
        };
        let address_in = |register: Register| match registers.get(register) {
            address if address.is_multiple_of(BYTES) => Ok(address),
            _ => bail!("a block's address is no multiple of {BYTES}"),
        };
        let mut load = |address: u64| memory.load(address, BYTES as usize).map(bytemuck::pod_read_unaligned::<Block>);
        match op {
            Op::LoadRecord { values, columns, address } => {
                self.registers[values] = load(address_in(address)?)?;
                self.registers[columns] = load(address_in(address)?.wrapping_add(BYTES))?;
            }
            Op::Extract { rd, source, lane } => registers.set(rd, self.registers[source][lane].into()),
            Op::Load { vd, address } => self.registers[vd] = load(address_in(address)?)?,
            Op::Multiply { vd, scalars, vector, lane } => {
                let scalar = self.registers[scalars][lane];
                self.registers[vd] = self.registers[vector].map(|own| combine(scalar, own, |a, b| a * b));
                self.terms += 1;
            }
            Op::Park { source, slot } => self.slots[slot_in(slot)?] = self.registers[source],
            Op::Merge([sum, first, second]) => {
                let sum = slot_in(sum)?;
                let first = slot_in(first)?;
                let second = slot_in(second)?;
                if sum == first || sum == second {
                    bail!("a merge overwrites one of its sources, which the paper never does");
                }
                let first = self.slots[first];
                let second = self.slots[second];
                self.slots[sum] = std::array::from_fn(|lane| combine(first[lane], second[lane], |a, b| a + b));
            }
            Op::Store { address, slot } => {
                memory.store(address_in(address)?, bytemuck::bytes_of(&self.slots[slot_in(slot)?]))?;
            }
        }
        Ok(())
    }
}
