//! The loads and stores of a nest.

use super::registers::Held;
use super::{Crowded, Writer};
use crate::emit::model::{SPARE, scalar_load};
use crate::emit::riscv::Inst::*;
use crate::emit::riscv::registers::{V, X, ZERO};
use crate::emit::riscv::{Operand, inst};
use crate::lower::loops::{Failure, Operation, Place, Value, ValueKind};
use crate::matrix::Element;

impl Writer<'_> {
    fn element(&self, place: Place) -> Element {
        self.nest.cursors[place.cursor].element
    }

    /// The bytes from one lane's element to the next.
    fn lane_stride(&self, place: Place) -> i64 {
        if self.is_single {
            self.frame.element_bytes(place.cursor)
        } else {
            self.frame.stride_bytes(place.cursor, self.nest.lanes)
        }
    }

    pub(super) fn load_scalar(&mut self, place: Place, to: Operand) {
        let address = self.frame.address(place);
        self.push(inst!(scalar_load(self.element(place)), to, address));
    }

    pub(super) fn load(&mut self, value: Value, place: Place) -> Result<Held, Crowded> {
        let kind = self.nest.kind(value);
        if self.registers.is_held(value) {
            return Ok(self.registers.held(value));
        }
        // RV32 has no register for a long, so one is always a vector.
        if self.lane_stride(place) == 0 && place.shift.is_none() && kind != ValueKind::Long {
            let float = if kind == ValueKind::Float { self.registers.take_float() } else { None };
            let Some(float) = float else { return Ok(Held::InMemory(place)) };
            self.load_scalar(place, float.into());
            return Ok(Held::Float(float));
        }
        if let Some(held) = self.load_alternate(value, place)? {
            return Ok(held);
        }
        self.widened(place, kind, |writer, loaded| match place.shift {
            Some(shift) if !writer.is_scalar(shift) => writer.gather(loaded, place, shift),
            _ => {
                let pointer = writer.shifted_pointer(place);
                writer.access("vl", loaded, place, pointer);
                Ok(())
            }
        })
    }

    /// A new vector of a kind, from the elements that `fill` puts in the group that it is given.
    fn widened(
        &mut self,
        place: Place,
        kind: ValueKind,
        fill: impl FnOnce(&mut Self, V) -> Result<(), Crowded>,
    ) -> Result<Held, Crowded> {
        let element = self.element(place);
        let factor = self.bits(kind) / (8 * element.size());
        let vector = self.registers.take_vector()?;
        let loaded = if factor > 1 { self.registers.take_scratch()? } else { vector };
        fill(self, loaded)?;
        if factor > 1 {
            self.use_bits(self.bits(kind));
            let extension = if element.is_signed_integer() { "vsext" } else { "vzext" };
            self.push(inst!(format!("{extension}.vf{factor}"), vector, loaded));
        }
        Ok(Held::Vector(vector))
    }

    /// Every other element comes faster from one long load than from a strided one, if the elements are narrow or a
    /// later statement wants those in between.
    fn load_alternate(&mut self, value: Value, place: Place) -> Result<Option<Held>, Crowded> {
        let kind = self.nest.kind(value);
        let bits = 8 * self.element(place).size();
        let narrow = self.wanted_type(bits);
        let is_alternate =
            self.lane_stride(place) == 2 * self.frame.element_bytes(place.cursor) && place.shift.is_none();
        if !is_alternate || bits > 32 || narrow.registers() > 4 || !self.nest.body.contains(&value) {
            return Ok(None);
        }
        let as_twin = |other: Value| match self.nest.statements[other].operation {
            Operation::Load(own) if own == Place { offset: own.offset, ..place } && !self.registers.is_held(other) => {
                (own.offset.abs_diff(place.offset) == 1).then_some((other, own))
            }
            _ => None,
        };
        let twin = (value + 1..self.nest.body.end).find_map(as_twin);
        if twin.is_none() && bits == 32 {
            return Ok(None);
        }
        let first = twin.map(|(_, own)| own).filter(|own| own.offset < place.offset).unwrap_or(place);
        let both = self.registers.take_double_scratch()?;
        self.load_twice_as_many(both, first, twin.is_none());
        let mut half = |own: Place| {
            self.widened(own, kind, |writer, to| {
                writer.use_bits(bits);
                let shift = writer.frame.constant((own.offset - first.offset) as i64 * bits as i64, SPARE[2]);
                writer.push(inst!("vnsrl.wx", to, both, shift));
                Ok(())
            })
        };
        let held = half(place)?;
        if let Some((other, own)) = twin {
            let held = half(own)?;
            self.registers.hold(other, held);
        }
        Ok(Some(held))
    }

    /// `but_last` leaves out the final element, which may lie past the end of the tensor.
    fn load_twice_as_many(&mut self, to: V, place: Place, but_last: bool) {
        let bits = 8 * self.element(place).size();
        let turns = self.nest.loops[self.nest.lanes] as i64;
        let length = |writer: &mut Self| writer.lanes.unwrap_or_else(|| writer.frame.constant(turns, SPARE[2]));
        let lanes = length(self);
        self.push(Slli(SPARE[2], lanes, 1));
        if but_last {
            self.push(Addi(SPARE[2], SPARE[2], -1));
        }
        self.current = self.wanted_type(bits).doubled();
        self.push(Vsetvli(ZERO, SPARE[2], self.current));
        let pointer = self.frame.pointer(place);
        self.push(inst!(format!("vle{bits}.v"), to, format!("({pointer})")));
        self.current = self.wanted_type(bits);
        let lanes = length(self);
        self.push(Vsetvli(ZERO, lanes, self.current));
    }

    fn shifted_pointer(&mut self, place: Place) -> X {
        let Some(shift) = place.shift else { return self.frame.pointer(place) };
        let (_, elements) = self.operand(shift);
        self.push(inst!("slli", SPARE[2], elements, i64::from(self.element(place).size().ilog2())));
        let pointer = self.frame.pointer(place);
        self.push(Add(SPARE[0], pointer, SPARE[2]));
        SPARE[0]
    }

    /// `verb` is the start of the mnemonic: `vl` or `vs`.
    fn access(&mut self, verb: &str, vector: V, place: Place, pointer: X) {
        let size = self.frame.element_bytes(place.cursor);
        let stride = self.lane_stride(place);
        let at = format!("({pointer})");
        self.clock.issue_scalars(usize::from(pointer == SPARE[0]));
        if stride == size {
            self.push(inst!(format!("{verb}e{}.v", 8 * size), vector, at));
        } else {
            let stride = self.frame.constant(stride, SPARE[1]);
            self.push(inst!(format!("{verb}se{}.v", 8 * size), vector, at, stride));
        }
    }

    /// Offsets have no sign, so those of a stride that runs backwards count from the farthest lane.
    fn gather(&mut self, to: V, place: Place, shift: Value) -> Result<(), Crowded> {
        let size = self.frame.element_bytes(place.cursor);
        let stride = if self.is_single { 0 } else { self.lane_stride(place) };
        let behind = (-stride).max(0) * (self.nest.loops[self.nest.lanes] as i64 - 1);
        let shifts = self.vector(shift)?;
        let offsets = self.registers.take_scratch()?;
        self.push(inst!("vsll.vi", offsets, shifts, i64::from(size.ilog2())));
        if stride != 0 {
            self.push(inst!("vid.v", to));
            let stride = self.frame.constant(stride, SPARE[2]);
            self.push(inst!("vmacc.vx", offsets, stride, to));
        }
        if behind > 0 {
            let behind = self.frame.constant(behind, SPARE[2]);
            self.push(inst!("vadd.vx", offsets, offsets, behind));
        }
        self.use_bits(8 * size as usize);
        let pointer = self.frame.pointer(Place { offset: place.offset - (behind / size) as isize, ..place });
        self.push(inst!("vluxei32.v", to, format!("({pointer})"), offsets));
        Ok(())
    }

    pub(super) fn store(&mut self, place: Place, value: Value) -> Result<(), Crowded> {
        let mut vector = self.vector(value)?;
        let mut bits = self.bits(self.nest.kind(value));
        while bits > 8 * self.element(place).size() {
            bits /= 2;
            self.use_bits(bits);
            let narrower = self.registers.take_scratch()?;
            self.push(inst!("vnsrl.wx", narrower, vector, ZERO));
            vector = narrower;
        }
        let pointer = self.frame.pointer(place);
        self.access("vs", vector, place, pointer);
        Ok(())
    }

    pub(super) fn fail_if(&mut self, mask: Value, failure: Failure) -> Result<(), Crowded> {
        self.push(inst!("vcpop.m", SPARE[0], self.mask(mask)));
        self.frame.fail_unless_zero(SPARE[0], failure);
        Ok(())
    }
}
