//! The loads and stores of a nest.

use super::registers::Held;
use super::{Crowded, Writer};
use crate::emit::model::{SPARE, scalar_load};
use crate::graph::Element;
use crate::loops::{Kind, Place, Value};
use crate::riscv::Inst::*;
use crate::riscv::registers::{V, X, ZERO};
use crate::riscv::{Operand, inst};

impl Writer<'_> {
    fn element(&self, place: Place) -> Element {
        self.nest.cursors[place.cursor].element
    }

    /// The bytes from one lane's element to the next.
    fn lane_stride(&self, place: Place) -> i64 {
        match self.is_single {
            true => self.frame.element_bytes(place.cursor),
            false => self.frame.stride_bytes(place.cursor, self.nest.lanes),
        }
    }

    pub(super) fn load_scalar(&mut self, place: Place, to: Operand) {
        let address = self.frame.address(place);
        self.push(inst!(scalar_load(self.element(place)), to, address));
    }

    pub(super) fn load(&mut self, place: Place, kind: Kind) -> Result<Held, Crowded> {
        // RV32 has no register for a long, so one is always a vector.
        if self.lane_stride(place) == 0 && place.shift.is_none() && kind != Kind::Long {
            let float = if kind == Kind::Float { self.registers.take_float() } else { None };
            let Some(float) = float else { return Ok(Held::InMemory(place)) };
            self.load_scalar(place, float.into());
            return Ok(Held::Float(float));
        }
        let element = self.element(place);
        let factor = kind.bits() / (8 * element.size());
        let vector = self.registers.take_vector()?;
        let loaded = if factor > 1 { self.registers.take_scratch()? } else { vector };
        match place.shift {
            Some(shift) if !self.is_scalar(shift) => self.gather(loaded, place, shift)?,
            _ => {
                let pointer = self.shifted_pointer(place);
                self.access("vl", loaded, place, pointer);
            }
        }
        if factor > 1 {
            self.use_bits(kind.bits());
            let extension = if element.is_signed_integer() { "vsext" } else { "vzext" };
            self.push(inst!(format!("{extension}.vf{factor}"), vector, loaded));
        }
        Ok(Held::Vector(vector))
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
        let (size, stride) = (self.frame.element_bytes(place.cursor), self.lane_stride(place));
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
        let (shifts, offsets) = (self.vector(shift)?, self.registers.take_scratch()?);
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
        let mut bits = self.nest.kind(value).bits();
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

    pub(super) fn fail_if(&mut self, mask: Value) -> Result<(), Crowded> {
        self.push(inst!("vcpop.m", SPARE[0], self.mask(mask)));
        self.frame.fail_unless_zero(SPARE[0]);
        Ok(())
    }
}
