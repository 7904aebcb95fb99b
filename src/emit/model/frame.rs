//! The loops of a nest in RISC-V assembly: their counters, their cursors, and the numbers that stay in registers.

use std::collections::HashMap;

use super::{POINTERS, ROUTINE_REGISTERS};
use crate::emit::riscv::Condition::NotEqual;
use crate::emit::riscv::Inst::*;
use crate::emit::riscv::registers::{A, Register, T, X, ZERO};
use crate::emit::riscv::{Address, Function, IMMEDIATES, Inst, Label};
use crate::lower::loops::{Failure, Nest, Place};
use crate::matrix::Element;

/// No value stays in these from one statement to the next.
pub(in crate::emit) const SPARE: [X; 3] = [T[0], T[1], T[2]];

/// A routine for a nest under construction. It hands out the integer registers, and writes the loops.
pub(in crate::emit) struct NestFrame<'a> {
    nest: &'a Nest,
    pub code: Function,
    /// What runs once, before `code`.
    pub prologue: Vec<Inst>,
    /// The registers that nothing uses.
    free: Vec<X>,
    /// For each loop, the register that counts its iterations down.
    counters: Vec<Option<X>>,
    /// The constants that the prologue loads, each with its register.
    pinned: HashMap<i64, X>,
}

impl<'a> NestFrame<'a> {
    pub fn new(nest: &'a Nest) -> Self {
        let others = ROUTINE_REGISTERS.iter().filter(|register| !SPARE.contains(register));
        let mut free: Vec<X> = POINTERS[nest.cursors.len()..].iter().chain(others).rev().copied().collect();
        let counters = nest.loops.iter().map(|&length| if length > 1 { free.pop() } else { None }).collect();
        Self { nest, code: Function::routine(), prologue: Vec::new(), free, counters, pinned: HashMap::new() }
    }

    /// A register that nothing else uses. There are at least four, until constants take them.
    pub fn take(&mut self) -> Option<X> {
        self.free.pop()
    }

    /// A register that holds `number`: one of its own while any is free, else `spare`.
    pub fn constant(&mut self, number: i64, spare: X) -> X {
        if number == 0 {
            return ZERO;
        }
        if let Some(&register) = self.pinned.get(&number) {
            return register;
        }
        let Some(register) = self.take() else {
            self.code.push(Li(spare, number));
            return spare;
        };
        self.prologue.push(Li(register, number));
        self.pinned.insert(number, register);
        register
    }

    /// `to = from + number`. It may overwrite `SPARE[1]`.
    pub fn add(&mut self, to: X, from: X, number: i64) {
        if !IMMEDIATES.contains(&number) {
            let held = self.constant(number, SPARE[1]);
            self.code.push(Add(to, from, held));
        } else if number != 0 || to != from {
            self.code.push(Addi(to, from, number));
        }
    }

    pub fn element_bytes(&self, cursor: usize) -> i64 {
        self.nest.cursors[cursor].element.size() as i64
    }

    /// The bytes that a cursor moves in one iteration of the loop at `level`.
    pub fn stride_bytes(&self, cursor: usize, level: usize) -> i64 {
        self.nest.cursors[cursor].strides[level] as i64 * self.element_bytes(cursor)
    }

    /// A register that points at a place, without its shift. It is the cursor's own, or `SPARE[0]`.
    pub fn pointer(&mut self, place: Place) -> X {
        if place.offset == 0 {
            return POINTERS[place.cursor];
        }
        self.add(SPARE[0], POINTERS[place.cursor], place.offset as i64 * self.element_bytes(place.cursor));
        SPARE[0]
    }

    /// The address of a place, without its shift, for a scalar load or store. It may overwrite `SPARE[0]`.
    pub fn address(&mut self, place: Place) -> Address {
        let offset = place.offset as i64 * self.element_bytes(place.cursor);
        if IMMEDIATES.contains(&offset) {
            Address(offset, POINTERS[place.cursor])
        } else {
            Address(0, self.pointer(place))
        }
    }

    /// The register that holds how many iterations of a loop are left. A loop of one iteration has none.
    pub fn counter(&self, level: usize) -> Option<X> {
        self.counters[level]
    }

    /// Leaves a loop out, since one pass over its body does all its work.
    pub fn drop_loop(&mut self, level: usize) {
        self.free.extend(self.counters[level].take());
    }

    fn top(level: usize) -> Label {
        Label(format!("loop{level}"))
    }

    /// Starts the loop at `level`.
    pub fn open(&mut self, level: usize) {
        if let Some(counter) = self.counters[level] {
            self.code.push(Li(counter, self.nest.loops[level] as i64));
            self.code.label(Self::top(level));
        }
    }

    /// Ends the loop at `level`, and moves the cursors on.
    ///
    /// Each pass over its body does one iteration, or as many as the register `lanes` holds.
    pub fn close(&mut self, level: usize, lanes: Option<X>) {
        let Some(counter) = self.counters[level] else { return };
        self.code.push(match lanes {
            Some(lanes) => Sub(counter, counter, lanes),
            None => Addi(counter, counter, -1),
        });
        let inner = (level + 1..self.counters.len()).find(|&inner| self.counters[inner].is_some());
        // The stride whose product with `lanes` is in `SPARE[0]`.
        let mut scaled_stride = None;
        for (cursor, &register) in POINTERS.iter().enumerate().take(self.nest.cursors.len()) {
            let stride = self.stride_bytes(cursor, level);
            // The next loop inside has moved the cursor by this much, which must be undone.
            let moved = match inner {
                Some(inner) => self.stride_bytes(cursor, inner) * self.nest.loops[inner] as i64,
                None => 0,
            };
            match lanes {
                Some(lanes) if stride != 0 => {
                    if scaled_stride != Some(stride) {
                        self.scale(SPARE[0], lanes, stride);
                        scaled_stride = Some(stride);
                    }
                    self.code.push(Add(register, register, SPARE[0]));
                    self.add(register, register, -moved);
                }
                _ => self.add(register, register, stride - moved),
            }
        }
        self.code.push(Branch(NotEqual, counter, ZERO, Self::top(level)));
    }

    /// `to = from * factor`. It may overwrite `SPARE[1]`.
    pub fn scale(&mut self, to: X, from: X, factor: i64) {
        if factor > 0 && factor.count_ones() == 1 {
            self.code.push(Slli(to, from, factor.ilog2()));
        } else {
            let held = self.constant(factor, SPARE[1]);
            self.code.push(Mul(to, from, held));
        }
    }

    /// Ends the model with a status, unless the register is 0.
    pub fn fail_unless_zero(&mut self, register: X, failure: Failure) {
        self.code.push(Branch(NotEqual, register, ZERO, Self::exit(failure)));
    }

    /// The label of the code that returns this failure.
    fn exit(failure: Failure) -> Label {
        Label(format!("failed{}", failure as i64))
    }

    /// The whole routine. `before_return` runs on each way out.
    pub fn finish(self, before_return: &[Inst]) -> Function {
        let mut routine = Function::routine();
        routine.extend(self.prologue);
        routine.append(self.code);
        if self.nest.can_fail() {
            routine.push(Li(A[0], 0));
            for failure in Failure::ALL.into_iter().filter(|&failure| self.nest.can_fail_with(failure)) {
                routine.push(Jump("returning".into()));
                routine.label(Self::exit(failure));
                routine.push(Li(A[0], failure as i64));
            }
            routine.label("returning");
        }
        routine.extend(before_return.iter().cloned().chain([Ret]));
        routine
    }
}

/// Loads an element to a scalar register of its kind, and extends it as its type says.
pub(in crate::emit) fn scalar_load(element: Element, to: Register, address: Address) -> Inst {
    let load = match element {
        Element::F32 | Element::F64 => return Flw(to.float(), address),
        Element::Bool | Element::U8 => Lbu,
        Element::I8 => Lb,
        Element::U16 => Lhu,
        Element::I16 => Lh,
        Element::I32 => Lw,
        Element::U32 => Lwu,
        Element::I64 | Element::U64 => Ld,
    };
    load(to.integer(), address)
}
