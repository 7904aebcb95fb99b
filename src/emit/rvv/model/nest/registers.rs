//! Where each value of a nest is, and how it gets to where an instruction wants it.

use std::collections::HashMap;

use super::{Crowded, Writer};
use crate::emit::model::SPARE;
use crate::emit::riscv::Inst::*;
use crate::emit::riscv::registers::{F, V};
use crate::emit::riscv::{Operand, inst};
use crate::lower::loops::{Nest, Operation, Place, Value, ValueKind};

/// For a float that has no register of its own, until the next instruction.
const SPARE_FLOAT: F = F(0);
/// Constants leave this many float registers to what is loaded.
const LOADED_FLOATS: usize = 4;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Held {
    Constant(i32),
    Vector(V),
    Mask(V),
    Float(F),
    /// It is the same in every lane, and is loaded where it is used.
    InMemory(Place),
}

pub(super) struct Registers {
    /// The registers of a vector value.
    group: usize,
    /// A bit for each vector register.
    taken: u32,
    free_floats: Vec<F>,
    /// Those that nothing has been loaded to. Only they can hold a constant through the loops.
    unused_floats: Vec<F>,
    pinned: HashMap<i32, F>,
    values: Vec<Option<Held>>,
    /// What is taken until the end of the statement.
    scratch: Vec<V>,
}

impl Registers {
    pub fn new(nest: &Nest, group: usize) -> Self {
        let has_masks = nest.statements.iter().any(|statement| statement.kind == ValueKind::Mask);
        Self {
            group,
            taken: u32::from(has_masks),
            free_floats: Vec::new(),
            unused_floats: (1..F::COUNT).rev().map(F).collect(),
            pinned: HashMap::new(),
            values: vec![None; nest.statements.len()],
            scratch: Vec::new(),
        }
    }

    fn bits(&self, first: V) -> u32 {
        (u32::MAX >> (32 - self.group)) << first.0
    }

    /// Vectors are taken from the top and masks from the bottom, so that masks spoil few groups.
    pub fn take_vector(&mut self) -> Result<V, Crowded> {
        let mut groups = (0..32).step_by(self.group).rev().map(V);
        let free = groups.find(|&first| self.taken & self.bits(first) == 0).ok_or(Crowded)?;
        self.taken |= self.bits(free);
        Ok(free)
    }

    pub fn take_scratch(&mut self) -> Result<V, Crowded> {
        let vector = self.take_vector()?;
        self.scratch.push(vector);
        Ok(vector)
    }

    /// Two neighbouring groups that make one of twice the size.
    pub fn take_double_scratch(&mut self) -> Result<V, Crowded> {
        let both = |first: V| self.bits(first) | self.bits(V(first.0 + self.group));
        let free =
            (0..32).step_by(2 * self.group).map(V).find(|&first| self.taken & both(first) == 0).ok_or(Crowded)?;
        self.taken |= both(free);
        self.scratch.extend([free, V(free.0 + self.group)]);
        Ok(free)
    }

    pub fn is_held(&self, value: Value) -> bool {
        self.values[value].is_some()
    }

    pub fn release_scratch(&mut self) {
        while let Some(vector) = self.scratch.pop() {
            self.taken &= !self.bits(vector);
        }
    }

    fn take_mask(&mut self) -> Result<V, Crowded> {
        let free = Some(self.taken.trailing_ones() as usize).filter(|&free| free < 32).ok_or(Crowded)?;
        self.taken |= 1 << free;
        Ok(V(free))
    }

    pub fn take_float(&mut self) -> Option<F> {
        self.free_floats.pop().or_else(|| self.unused_floats.pop())
    }

    pub fn hold(&mut self, value: Value, held: Held) {
        self.values[value] = Some(held);
    }

    pub fn held(&self, value: Value) -> Held {
        self.values[value].expect("a value is held until its last use")
    }

    pub fn release(&mut self, value: Value) {
        match self.values[value].take() {
            // The statement's result may have taken it over.
            Some(held) if self.values.contains(&Some(held)) => {}
            Some(Held::Vector(first)) => self.taken &= !self.bits(first),
            Some(Held::Mask(V(number @ 1..))) => self.taken &= !(1 << number),
            Some(Held::Float(register)) => self.free_floats.push(register),
            _ => {}
        }
    }
}

impl Writer<'_> {
    pub(super) fn is_scalar(&self, value: Value) -> bool {
        !matches!(self.registers.held(value), Held::Vector(_) | Held::Mask(_))
    }

    /// The register of a vector that `user` is the last to need.
    pub(super) fn dying(&self, user: Value, value: Value) -> Option<V> {
        match self.registers.held(value) {
            Held::Vector(vector) if self.last_uses[value] == Some(user) => Some(vector),
            _ => None,
        }
    }

    /// Where the result of one instruction on these operands goes.
    pub(super) fn destination(&mut self, user: Value, operands: &[Value]) -> Result<V, Crowded> {
        operands.iter().find_map(|&operand| self.dying(user, operand)).map_or_else(|| self.registers.take_vector(), Ok)
    }

    /// A mask goes straight to `v0`, if the next selection is the last to need it.
    pub(super) fn mask_destination(&mut self, value: Value) -> Result<V, Crowded> {
        let later = self.order.iter().skip_while(|&&own| own != value).skip(1);
        let is_selection = |&&own: &&Value| matches!(self.nest.statements[own].operation, Operation::Select(..));
        let next = later.copied().find(|own| is_selection(&own));
        let selects =
            |next: Value| matches!(self.nest.statements[next].operation, Operation::Select(mask, ..) if mask == value);
        if next.is_some_and(selects) && self.last_uses[value] == next { Ok(V(0)) } else { self.registers.take_mask() }
    }

    pub(super) fn mask(&self, value: Value) -> V {
        match self.registers.held(value) {
            Held::Mask(mask) => mask,
            _ => unreachable!("the value is a mask"),
        }
    }

    /// A value as a vector, if need be in a scratch group. It sets the elements' width to the value's.
    pub(super) fn vector(&mut self, value: Value) -> Result<V, Crowded> {
        self.use_bits(self.bits(self.nest.kind(value)));
        if let Held::Vector(vector) = self.registers.held(value) {
            return Ok(vector);
        }
        let scratch = self.registers.take_scratch()?;
        self.copy(scratch, value);
        Ok(scratch)
    }

    /// A value in a group that `user` may change.
    pub(super) fn own_copy(&mut self, user: Value, value: Value) -> Result<V, Crowded> {
        self.use_bits(self.bits(self.nest.kind(value)));
        if let Some(vector) = self.dying(user, value) {
            return Ok(vector);
        }
        let vector = self.registers.take_vector()?;
        self.copy(vector, value);
        Ok(vector)
    }

    fn copy(&mut self, to: V, value: Value) {
        let copy = match self.registers.held(value) {
            Held::Constant(0) => inst!("vmv.v.i", to, 0),
            _ => match self.operand(value) {
                ("f", float) => inst!("vfmv.v.f", to, float),
                (form, other) => inst!(format!("vmv.v.{form}"), to, other),
            },
        };
        self.push(copy);
    }

    /// A value wherever it is, and the letter that ends the mnemonics for that kind of register.
    pub(super) fn operand(&mut self, value: Value) -> (&'static str, Operand) {
        match (self.registers.held(value), self.nest.kind(value)) {
            (Held::Vector(vector) | Held::Mask(vector), _) => ("v", vector.into()),
            (Held::Float(float), _) => ("f", float.into()),
            (Held::Constant(bits), ValueKind::Float) => ("f", self.float_constant(f32::from_bits(bits as u32)).into()),
            (Held::Constant(number), _) => ("x", self.frame.constant(number.into(), SPARE[2]).into()),
            (Held::InMemory(place), ValueKind::Float) => {
                self.load_scalar(place, SPARE_FLOAT.into());
                ("f", SPARE_FLOAT.into())
            }
            (Held::InMemory(place), _) => {
                self.load_scalar(place, SPARE[2].into());
                ("x", SPARE[2].into())
            }
        }
    }

    pub(super) fn float_constant(&mut self, number: f32) -> F {
        let bits = number.to_bits() as i32;
        let registers = &mut self.registers;
        if let Some(&register) = registers.pinned.get(&bits) {
            return register;
        }
        if registers.unused_floats.len() > LOADED_FLOATS
            && let Some(register) = registers.unused_floats.pop()
        {
            registers.pinned.insert(bits, register);
            self.frame.prologue.extend([Li(SPARE[0], bits.into()), FmvWX(register, SPARE[0])]);
            return register;
        }
        let held = self.frame.constant(bits.into(), SPARE[2]);
        self.push(inst!("fmv.w.x", SPARE_FLOAT, held));
        SPARE_FLOAT
    }
}
