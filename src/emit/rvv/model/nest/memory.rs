//! The loads and stores of a nest, and its early exit.
//!
//! How a load is done depends on the stride between its lanes. With none it is a scalar, with one element a plain load,
//! and with two often half of a load of twice the length. Any other is strided, and one with a vector of shifts
//! gathers.

use super::registers::Held;
use super::{NestWriter, OutOfRegisters};
use crate::emit::model::{SPARE, scalar_load};
use crate::emit::riscv::Inst::*;
use crate::emit::riscv::registers::{Register, V, X, ZERO};
use crate::lower::loops::{Failure, NestValue, Operation, Place, ValueKind};
use crate::matrix::Element;

/// Without a twin, a strided load of elements this wide is as fast as a load of pairs.
const WIDEST_PAIRED_BITS: usize = 32;
/// A load of pairs takes twice the registers, and the largest group has 8.
const MOST_PAIRED_REGISTERS: usize = 4;

#[derive(Clone, Copy)]
enum Direction {
    Load,
    Store,
}

/// A later load of the elements that lie between those of a load with a stride of two.
#[derive(Clone, Copy)]
struct Twin {
    value: NestValue,
    place: Place,
}

impl NestWriter<'_> {
    fn element(&self, place: Place) -> Element {
        self.nest.cursors[place.cursor].element
    }

    fn element_bits(&self, place: Place) -> usize {
        8 * self.element(place).size()
    }

    /// The bytes from one lane's element to the next.
    fn lane_stride(&self, place: Place) -> i64 {
        if self.has_one_lane {
            self.frame.element_bytes(place.cursor)
        } else {
            self.frame.stride_bytes(place.cursor, self.nest.lanes)
        }
    }

    pub(super) fn load_scalar(&mut self, place: Place, to: Register) {
        let address = self.frame.address(place);
        self.push(scalar_load(self.element(place), to, address));
    }

    pub(super) fn load(&mut self, value: NestValue, place: Place) -> Result<Held, OutOfRegisters> {
        // The load may have been done already, as the twin of another.
        if self.registers.is_held(value) {
            return Ok(self.registers.held(value));
        }
        let kind = self.nest.kind(value);
        let is_uniform = self.lane_stride(place) == 0 && place.shift.is_none();
        // RV32 has no register for a long, so one is always a vector.
        if is_uniform && kind != ValueKind::Long {
            return Ok(self.load_uniform(place, kind));
        }
        if let Some(held) = self.load_alternate(value, place)? {
            return Ok(held);
        }
        self.widened(place, kind, |writer, loaded| match place.shift {
            Some(shift) if !writer.is_scalar(shift) => writer.gather(loaded, place, shift),
            _ => {
                let pointer = writer.shifted_pointer(place);
                writer.access(Direction::Load, loaded, place, pointer);
                Ok(())
            }
        })
    }

    /// A value that is the same in every lane goes to a float register if it can, and else stays in memory until used.
    fn load_uniform(&mut self, place: Place, kind: ValueKind) -> Held {
        if kind == ValueKind::Float
            && let Some(float) = self.registers.take_float()
        {
            self.load_scalar(place, float.into());
            return Held::Float(float);
        }
        Held::InMemory(place)
    }

    /// Makes a new vector of a kind. `fill` loads the elements, which may be narrower, to the group that it is given.
    fn widened(
        &mut self,
        place: Place,
        kind: ValueKind,
        fill: impl FnOnce(&mut Self, V) -> Result<(), OutOfRegisters>,
    ) -> Result<Held, OutOfRegisters> {
        let factor = self.bits(kind) / self.element_bits(place);
        let vector = self.registers.take_vector()?;
        if factor > 1 {
            let narrow = self.registers.take_scratch()?;
            fill(self, narrow)?;
            self.use_bits(self.bits(kind));
            let extend = if self.element(place).is_signed_integer() { Vsext } else { Vzext };
            self.push(extend(factor, vector, narrow));
        } else {
            fill(self, vector)?;
        }
        Ok(Held::Vector(vector))
    }

    /// Loads every other element as half of one long load, or gives `None` if that is not possible or not faster.
    ///
    /// The long load beats a strided load if the elements are narrow, or if a later statement wants those in between.
    fn load_alternate(&mut self, value: NestValue, place: Place) -> Result<Option<Held>, OutOfRegisters> {
        let bits = self.element_bits(place);
        let is_alternate =
            self.lane_stride(place) == 2 * self.frame.element_bytes(place.cursor) && place.shift.is_none();
        // A pair of elements is split as one element of twice the width.
        let fits = 2 * bits <= self.core.elen && self.type_with_bits(bits).registers() <= MOST_PAIRED_REGISTERS;
        if !is_alternate || !fits || !self.nest.body.contains(&value) {
            return Ok(None);
        }
        let twin = self.find_twin(value, place);
        let first = match twin {
            Some(twin) if twin.place.offset < place.offset => twin.place,
            None if bits == WIDEST_PAIRED_BITS => return Ok(None),
            _ => place,
        };
        let pairs = self.registers.take_double_scratch()?;
        self.load_pairs(pairs, first, twin);
        let kind = self.nest.kind(value);
        let held = self.half_of_pairs(pairs, first, place, kind)?;
        if let Some(twin) = twin {
            let twin_held = self.half_of_pairs(pairs, first, twin.place, kind)?;
            self.registers.hold(twin.value, twin_held);
        }
        Ok(Some(held))
    }

    /// The first load after `value` in the body that is still to be done, and lies one element from `place`.
    fn find_twin(&self, value: NestValue, place: Place) -> Option<Twin> {
        for later in value + 1..self.nest.body.end {
            let Operation::Load(other) = self.nest.statements[later].operation else { continue };
            let is_neighbour =
                other.cursor == place.cursor && other.shift == place.shift && other.offset.abs_diff(place.offset) == 1;
            if is_neighbour && !self.registers.is_held(later) {
                return Some(Twin { value: later, place: other });
            }
        }
        None
    }

    /// Loads two neighbouring elements for each lane, from `first` on.
    fn load_pairs(&mut self, to: V, first: Place, twin: Option<Twin>) {
        let bits = self.element_bits(first);
        let length = self.length_register();
        self.push(Slli(SPARE[2], length, 1));
        // With no twin to read it, the final element may lie past the end of the tensor.
        if twin.is_none() {
            self.push(Addi(SPARE[2], SPARE[2], -1));
        }
        self.current_type = self.type_with_bits(bits).doubled();
        self.push(Vsetvli(ZERO, SPARE[2], self.current_type));
        let pointer = self.frame.pointer(first);
        self.push(Vle(bits, to, pointer));
        self.current_type = self.type_with_bits(bits);
        let length = self.length_register();
        self.push(Vsetvli(ZERO, length, self.current_type));
    }

    /// A register with the vector length. It may be `SPARE[2]`.
    fn length_register(&mut self) -> X {
        match self.length {
            Some(length) => length,
            None => self.frame.constant(self.lane_count(), SPARE[2]),
        }
    }

    /// Takes the elements at `wanted` out of the pairs that were loaded from `first`, by a narrowing shift.
    fn half_of_pairs(
        &mut self,
        pairs: V,
        first: Place,
        wanted: Place,
        kind: ValueKind,
    ) -> Result<Held, OutOfRegisters> {
        let bits = self.element_bits(wanted);
        let shift = (wanted.offset - first.offset) as i64 * bits as i64;
        self.widened(wanted, kind, |writer, to| {
            writer.use_bits(bits);
            let shift = writer.frame.constant(shift, SPARE[2]);
            writer.push(VnsrlWx(to, pairs, shift));
            Ok(())
        })
    }

    /// A register that points at a place whose shift, if it has one, is a scalar.
    fn shifted_pointer(&mut self, place: Place) -> X {
        let Some(shift) = place.shift else { return self.frame.pointer(place) };
        let elements = self.operand(shift).integer();
        self.push(Slli(SPARE[2], elements, self.element(place).size().ilog2()));
        let pointer = self.frame.pointer(place);
        self.push(Add(SPARE[0], pointer, SPARE[2]));
        SPARE[0]
    }

    /// Loads or stores a vector at `pointer`, with the stride that the place has between lanes.
    fn access(&mut self, direction: Direction, vector: V, place: Place, pointer: X) {
        // The frame computed such a pointer without telling the clock.
        if pointer == SPARE[0] {
            self.clock.issue_scalars(1);
        }
        let bits = self.element_bits(place);
        let stride = self.lane_stride(place);
        let inst = if stride == self.frame.element_bytes(place.cursor) {
            match direction {
                Direction::Load => Vle(bits, vector, pointer),
                Direction::Store => Vse(bits, vector, pointer),
            }
        } else {
            let stride = self.frame.constant(stride, SPARE[1]);
            match direction {
                Direction::Load => Vlse(bits, vector, pointer, stride),
                Direction::Store => Vsse(bits, vector, pointer, stride),
            }
        };
        self.push(inst);
    }

    /// Loads a place whose shift differs from lane to lane. A lane's offset is its shift plus its multiple of the
    /// stride.
    fn gather(&mut self, to: V, place: Place, shift: NestValue) -> Result<(), OutOfRegisters> {
        let size = self.frame.element_bytes(place.cursor);
        let stride = if self.has_one_lane { 0 } else { self.lane_stride(place) };
        // Offsets have no sign, so those of a stride that runs backwards count from the farthest lane.
        let bytes_behind = (-stride).max(0) * (self.lane_count() - 1);
        let shifts = self.vector(shift)?;
        let offsets = self.registers.take_scratch()?;
        self.push(VsllVi(offsets, shifts, size.ilog2()));
        if stride != 0 {
            self.push(Vid(to));
            let stride = self.frame.constant(stride, SPARE[2]);
            self.push(VmaccVx(offsets, stride, to));
        }
        if bytes_behind > 0 {
            let behind = self.frame.constant(bytes_behind, SPARE[2]);
            self.push(VaddVx(offsets, offsets, behind));
        }
        self.use_bits(self.element_bits(place));
        let base = Place { offset: place.offset - (bytes_behind / size) as isize, ..place };
        let pointer = self.frame.pointer(base);
        self.push(Vluxei(to, pointer, offsets));
        Ok(())
    }

    /// Stores a value, after halving its width as often as the elements need.
    pub(super) fn store(&mut self, place: Place, value: NestValue) -> Result<(), OutOfRegisters> {
        let mut vector = self.vector(value)?;
        let mut bits = self.bits(self.nest.kind(value));
        while bits > self.element_bits(place) {
            bits /= 2;
            self.use_bits(bits);
            let narrower = self.registers.take_scratch()?;
            self.push(VnsrlWx(narrower, vector, ZERO));
            vector = narrower;
        }
        let pointer = self.frame.pointer(place);
        self.access(Direction::Store, vector, place, pointer);
        Ok(())
    }

    /// Ends the model with a status, if any lane of the mask is set.
    pub(super) fn fail_if(&mut self, mask: NestValue, failure: Failure) {
        self.push(Vcpop(SPARE[0], self.mask(mask)));
        self.frame.fail_unless_zero(SPARE[0], failure);
    }
}
