//! A routine that repeats some calls of other routines. Those save no register, so its own state is on the stack.

use super::{POINTERS, Routines};
use crate::emit::riscv::Condition::NotEqual;
use crate::emit::riscv::Inst::*;
use crate::emit::riscv::registers::{RA, SP, T, X, ZERO};
use crate::emit::riscv::{Address, Function};
use crate::lower::steps::{Round, Routine};

/// The stack that a register takes, on RV32 and on RV64.
const SLOT_BYTES: usize = 8;
const STACK_ALIGNMENT: usize = 16;
const RETURN_ADDRESS: Address = Address(0, SP);
const ITERATIONS_LEFT: Address = Address(SLOT_BYTES as i64, SP);
/// The slots before those of the bases.
const FIXED_SLOTS: usize = 2;
/// It is not `t0`, which a long branch may overwrite.
const SPARE: X = T[1];

fn slot_of(base: usize) -> Address {
    Address(((FIXED_SLOTS + base) * SLOT_BYTES) as i64, SP)
}

impl Routines {
    /// Adds a routine that takes the bases of a round, and makes all its calls.
    pub fn add_repetition(&mut self, round: &Round) -> Routine {
        let bases = round.bases();
        let frame_bytes = ((FIXED_SLOTS + bases.len()) * SLOT_BYTES).next_multiple_of(STACK_ALIGNMENT) as i64;
        let mut f = Function::routine();
        f.extend([Addi(SP, SP, -frame_bytes), Save(RA, RETURN_ADDRESS)]);
        f.note_for_unwinding(format!("rel_offset {RA}, 0"));
        f.extend((0..bases.len()).map(|base| Save(POINTERS[base], slot_of(base))));
        f.push(Li(SPARE, round.count as i64));
        f.label("turn");
        f.push(Save(SPARE, ITERATIONS_LEFT));
        for call in &round.calls {
            for (&register, pointer) in POINTERS.iter().zip(&call.pointers) {
                let base = bases.iter().position(|base| base.moves_with(pointer)).expect("every pointer has a base");
                f.push(Restore(register, slot_of(base)));
                if pointer.offset != bases[base].offset {
                    f.add_constant(register, register, (pointer.offset - bases[base].offset) as i64, SPARE);
                }
            }
            f.push(Call(Self::label(call.routine.number)));
        }
        for (base, pointer) in bases.iter().enumerate().filter(|(_, pointer)| pointer.advance != 0) {
            f.push(Restore(POINTERS[0], slot_of(base)));
            f.add_constant(POINTERS[0], POINTERS[0], pointer.advance as i64, SPARE);
            f.push(Save(POINTERS[0], slot_of(base)));
        }
        f.extend([Restore(SPARE, ITERATIONS_LEFT), Addi(SPARE, SPARE, -1)]);
        f.extend([Branch(NotEqual, SPARE, ZERO, "turn".into()), Restore(RA, RETURN_ADDRESS)]);
        f.note_for_unwinding(format!("restore {RA}"));
        f.extend([Addi(SP, SP, frame_bytes), Ret]);
        let cycles: f64 = round.calls.iter().map(|call| call.routine.cycles).sum();
        Routine::new(self.add(&f), round.count as f64 * cycles)
    }
}
