//! Where each value of a nest is, and how it gets to where an instruction wants it.
//!
//! Registers are given out as the code is written, and nothing is spilled: a version of a nest that runs out of vector
//! registers is dropped, and one with smaller groups is kept. A *group* here is always a register group: the LMUL
//! neighbouring registers that hold one vector.

use std::collections::HashMap;

use super::{NestWriter, OutOfRegisters};
use crate::emit::model::SPARE;
use crate::emit::riscv::Inst::*;
use crate::emit::riscv::registers::{F, MASK, Register, V};
use crate::lower::loops::{Nest, NestValue, Operation, Place, ValueKind};

/// Holds a float that has no register of its own, until the next instruction.
const SPARE_FLOAT: F = F(0);
/// Constants leave this many float registers to what is loaded.
const LOADED_FLOATS: usize = 4;

/// Where a value is.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Held {
    /// An integer, or the bits of a float. It is put in a register where it is used.
    Constant(i32),
    Vector(V),
    Mask(V),
    /// A float that is the same in every lane.
    Float(F),
    /// A value that is the same in every lane. It is loaded where it is used.
    InMemory(Place),
}

/// The vector and float registers of a nest, and the values in them. The frame gives out the integer registers.
pub(super) struct NestRegisters {
    /// How many registers a vector value takes.
    lmul: usize,
    /// Has a bit set for each vector register that is in use.
    taken: u32,
    /// The float registers whose values have had their last use.
    free_floats: Vec<F>,
    /// The float registers that nothing has been loaded to. Only they can hold a constant through the loops.
    unused_floats: Vec<F>,
    /// The float constants that have registers of their own, by their bits.
    pinned: HashMap<i32, F>,
    /// Where each value is, from its statement to its last use.
    values: Vec<Option<Held>>,
    /// The groups that are taken until the end of the current statement.
    scratch: Vec<V>,
}

impl NestRegisters {
    pub fn new(nest: &Nest, lmul: usize) -> Self {
        let has_masks = nest.statements.iter().any(|statement| statement.kind == ValueKind::Mask);
        Self {
            lmul,
            // A selection needs its mask in `v0`, so a nest with masks keeps that register out of use.
            taken: if has_masks { 1 << MASK.0 } else { 0 },
            free_floats: Vec::new(),
            unused_floats: (1..F::COUNT).rev().map(F).collect(),
            pinned: HashMap::new(),
            values: vec![None; nest.statements.len()],
            scratch: Vec::new(),
        }
    }

    /// The bits of `taken` that stand for the group that starts at `first`.
    fn group_bits(&self, first: V) -> u32 {
        (u32::MAX >> (V::COUNT - self.lmul)) << first.0
    }

    /// Takes a group. Groups are taken from the top and masks from the bottom, so that masks spoil few groups.
    pub fn take_vector(&mut self) -> Result<V, OutOfRegisters> {
        let mut groups = (0..V::COUNT).step_by(self.lmul).rev().map(V);
        let free = groups.find(|&first| self.taken & self.group_bits(first) == 0).ok_or(OutOfRegisters)?;
        self.taken |= self.group_bits(free);
        Ok(free)
    }

    /// Takes a group until the end of the statement.
    pub fn take_scratch(&mut self) -> Result<V, OutOfRegisters> {
        let vector = self.take_vector()?;
        self.scratch.push(vector);
        Ok(vector)
    }

    /// Takes two neighbouring groups that make one of twice the size, until the end of the statement.
    pub fn take_double_scratch(&mut self) -> Result<V, OutOfRegisters> {
        for first in (0..V::COUNT).step_by(2 * self.lmul).map(V) {
            let second = V(first.0 + self.lmul);
            let bits = self.group_bits(first) | self.group_bits(second);
            if self.taken & bits == 0 {
                self.taken |= bits;
                self.scratch.extend([first, second]);
                return Ok(first);
            }
        }
        Err(OutOfRegisters)
    }

    pub fn release_scratch(&mut self) {
        while let Some(vector) = self.scratch.pop() {
            self.taken &= !self.group_bits(vector);
        }
    }

    /// Takes the lowest free register, since a mask needs only one at any LMUL.
    fn take_mask(&mut self) -> Result<V, OutOfRegisters> {
        let lowest_free = self.taken.trailing_ones() as usize;
        if lowest_free == V::COUNT {
            return Err(OutOfRegisters);
        }
        self.taken |= 1 << lowest_free;
        Ok(V(lowest_free))
    }

    pub fn take_float(&mut self) -> Option<F> {
        self.free_floats.pop().or_else(|| self.unused_floats.pop())
    }

    /// Gives a float constant a register for the whole nest, if one can be spared.
    fn pin_float(&mut self, bits: i32) -> Option<F> {
        if self.unused_floats.len() <= LOADED_FLOATS {
            return None;
        }
        let register = self.unused_floats.pop()?;
        self.pinned.insert(bits, register);
        Some(register)
    }

    /// Notes where a value is.
    pub fn hold(&mut self, value: NestValue, held: Held) {
        self.values[value] = Some(held);
    }

    pub fn is_held(&self, value: NestValue) -> bool {
        self.values[value].is_some()
    }

    pub fn held(&self, value: NestValue) -> Held {
        self.values[value].expect("a value is held until its last use")
    }

    /// Frees the register of a value that has had its last use.
    pub fn release(&mut self, value: NestValue) {
        match self.values[value].take() {
            // The statement's result may have taken the register over.
            Some(held) if self.values.contains(&Some(held)) => {}
            Some(Held::Vector(first)) => self.taken &= !self.group_bits(first),
            Some(Held::Mask(mask)) if mask != MASK => self.taken &= !(1 << mask.0),
            Some(Held::Float(register)) => self.free_floats.push(register),
            _ => {}
        }
    }
}

impl NestWriter<'_> {
    /// Whether a value is the same in every lane, and so in no vector register.
    pub(super) fn is_scalar(&self, value: NestValue) -> bool {
        !matches!(self.registers.held(value), Held::Vector(_) | Held::Mask(_))
    }

    /// The group of `value`, if it is a vector that no statement needs after `user`.
    pub(super) fn freed_by(&self, user: NestValue, value: NestValue) -> Option<V> {
        match self.registers.held(value) {
            Held::Vector(vector) if self.last_uses[value] == Some(user) => Some(vector),
            _ => None,
        }
    }

    /// The group for the result of one instruction on these operands: one that they free, or else a new one.
    pub(super) fn destination(&mut self, user: NestValue, operands: &[NestValue]) -> Result<V, OutOfRegisters> {
        match operands.iter().find_map(|&operand| self.freed_by(user, operand)) {
            Some(freed) => Ok(freed),
            None => self.registers.take_vector(),
        }
    }

    /// The register for a new mask. It goes straight to `v0` if the next selection uses it, and is the last to.
    pub(super) fn mask_destination(&mut self, value: NestValue) -> Result<V, OutOfRegisters> {
        let later_statements = self.order.iter().skip_while(|&&earlier| earlier != value).skip(1);
        for &later in later_statements {
            if let Operation::Select(mask, ..) = self.nest.statements[later].operation {
                if mask == value && self.last_uses[value] == Some(later) {
                    return Ok(MASK);
                }
                break;
            }
        }
        self.registers.take_mask()
    }

    /// The register of a value that is a mask.
    pub(super) fn mask(&self, value: NestValue) -> V {
        match self.registers.held(value) {
            Held::Mask(mask) => mask,
            _ => unreachable!("the value is a mask"),
        }
    }

    /// Gives a value as a vector, if need be in a scratch group. It sets the elements' width to the value's.
    pub(super) fn vector(&mut self, value: NestValue) -> Result<V, OutOfRegisters> {
        self.use_bits(self.bits(self.nest.kind(value)));
        if let Held::Vector(vector) = self.registers.held(value) {
            return Ok(vector);
        }
        let scratch = self.registers.take_scratch()?;
        self.copy(scratch, value);
        Ok(scratch)
    }

    /// Gives a value in a group that `user` may change. It is copied unless `user` is the last to need it.
    pub(super) fn writable_copy(&mut self, user: NestValue, value: NestValue) -> Result<V, OutOfRegisters> {
        self.use_bits(self.bits(self.nest.kind(value)));
        if let Some(vector) = self.freed_by(user, value) {
            return Ok(vector);
        }
        let vector = self.registers.take_vector()?;
        self.copy(vector, value);
        Ok(vector)
    }

    /// Puts a value in every lane of a group.
    fn copy(&mut self, to: V, value: NestValue) {
        if self.registers.held(value) == Held::Constant(0) {
            self.push(Vzero(to));
            return;
        }
        let copy = match self.operand(value) {
            Register::Vector(vector) => VmvVv(to, vector),
            Register::Float(float) => VfmvVf(to, float),
            integer => Vsplat(to, integer.integer()),
        };
        self.push(copy);
    }

    /// Gives a value in a register of whichever file suits it. A spare one lasts only until the next instruction.
    pub(super) fn operand(&mut self, value: NestValue) -> Register {
        let is_float = self.nest.kind(value) == ValueKind::Float;
        match self.registers.held(value) {
            Held::Vector(vector) | Held::Mask(vector) => vector.into(),
            Held::Float(float) => float.into(),
            Held::Constant(bits) if is_float => self.float_constant(f32::from_bits(bits as u32)).into(),
            Held::Constant(number) => self.frame.constant(number.into(), SPARE[2]).into(),
            Held::InMemory(place) => {
                let spare = if is_float { SPARE_FLOAT.into() } else { SPARE[2].into() };
                self.load_scalar(place, spare);
                spare
            }
        }
    }

    /// A register that holds `number`: one of its own while any can be spared, and else the spare one.
    pub(super) fn float_constant(&mut self, number: f32) -> F {
        let bits = number.to_bits() as i32;
        if let Some(&register) = self.registers.pinned.get(&bits) {
            return register;
        }
        if let Some(register) = self.registers.pin_float(bits) {
            self.frame.prologue.extend([Li(SPARE[0], bits.into()), FmvWX(register, SPARE[0])]);
            return register;
        }
        let integer = self.frame.constant(bits.into(), SPARE[2]);
        self.push(FmvWX(SPARE_FLOAT, integer));
        SPARE_FLOAT
    }
}
