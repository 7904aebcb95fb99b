//! The functions that a model's users call, in RISC-V assembly. They pass each routine its pointers.
//!
//! All of them end in one function, which makes the calls of every step in a straight line and skips the steps and
//! parts that were not asked for. The others only fill in its arguments.

use super::{ModelCode, Routines, WRONG_CORE};
use crate::emit::comment_safe;
use crate::emit::riscv::Condition::{AtLeast, Below, NotEqual};
use crate::emit::riscv::Inst::*;
use crate::emit::riscv::registers::{A, RA, S, SP, T, X, ZERO};
use crate::emit::riscv::{Address, Function, Label, VectorType};
use crate::lower::steps::{Base, ModelPlan, Pointer, Round};

/// The registers in which a routine finds its pointers. A routine that can fail leaves its status in the first.
pub(in crate::emit) const POINTERS: [X; 12] = [A[0], A[1], A[2], A[3], A[4], A[5], A[6], A[7], S[0], S[1], S[2], S[3]];
/// What else a routine may overwrite, besides the caller-saved float registers and all the vector state.
pub(in crate::emit) const ROUTINE_REGISTERS: [X; 13] =
    [T[0], T[1], T[2], T[3], T[4], T[5], T[6], S[4], S[5], S[6], S[7], S[8], S[9]];
/// Counts the iterations of a round of calls.
const ITERATION: X = S[10];
const ARENA: X = S[11];

// The arguments wait on the stack while steps run.
const INPUTS: Address = Address(0, SP);
const OUTPUTS: Address = Address(8, SP);
/// The steps that run.
const STEPS: SavedRange = SavedRange { first: Address(16, SP), count: Address(24, SP) };
/// The parts of each step that run, in a model for several cores.
const PARTS: SavedRange = SavedRange { first: Address(32, SP), count: Address(40, SP) };
const FRAME_BYTES: i64 = 48;

/// Where a range of numbers is kept on the stack.
struct SavedRange {
    first: Address,
    count: Address,
}

/// Every function that the model's header declares. With `only_vlen`, they fail on a core of another VLEN.
pub(super) fn functions(model: &ModelCode<'_>, only_vlen: Option<usize>) -> Vec<Function> {
    let name = &model.record.name;
    let mut whole = Function::new(format!("spc_{name}_run")).also_entered_at("run");
    whole.extend([Li(A[3], 0), Li(A[4], model.plan.steps.len() as i64), Jump("steps".into())]);
    let mut functions = vec![with_arguments(model), whole];
    let mut calls = Function::new(format!("spc_{name}_steps")).also_entered_at("steps");
    if model.record.cores() > 1 {
        calls.extend([Li(A[5], 0), Li(A[6], model.record.cores() as i64), Jump("parts".into())]);
        let mut one = Function::new(format!("spc_{name}_part"));
        one.extend([Mv(A[5], A[4]), Li(A[6], 1), Addi(A[4], A[3], 1), Jump("parts".into())]);
        functions.extend([calls, one]);
        calls = Function::new(format!("spc_{name}_some_parts")).also_entered_at("parts");
    }
    functions.push(steps(model, only_vlen, calls.saving_all()));
    functions
}

/// `spc_NAME`, which takes each tensor as an argument and calls `spc_NAME_run`.
///
/// It puts the arguments that came in registers below those that came on the stack, which makes one array of them all.
fn with_arguments(model: &ModelCode<'_>) -> Function {
    let inputs = model.record.inputs.len();
    let outputs = model.record.outputs.len();
    let words = |count: usize| format!("{count}*SPC_WORD");
    // The return address lies below them, in as many words as keep the stack aligned.
    let below = 4;
    let frame = below + A.len();
    let mut f = Function::new(format!("spc_{}", model.record.name)).saving_nothing();
    f.push(AddiWords(SP, SP, -(frame as i64)));
    f.note_for_unwinding(format!("def_cfa_offset {}", words(frame)));
    f.push(Save(RA, Address(0, SP)));
    f.note_for_unwinding(format!("offset {RA}, -{}", words(frame)));
    for (index, &argument) in A.iter().enumerate().take(inputs + outputs + 1) {
        f.push(SaveAtWord(argument, below + index, SP));
    }
    for (register, index) in [(A[0], 0), (A[1], inputs), (A[2], inputs + outputs)] {
        f.extend([LiWords(register, below + index), Add(register, register, SP)]);
    }
    f.extend([Restore(A[2], Address(0, A[2])), Call("run".into())]);
    f.push(Restore(RA, Address(0, SP)));
    f.note_for_unwinding(format!("restore {RA}"));
    f.push(AddiWords(SP, SP, frame as i64));
    f.note_for_unwinding("def_cfa_offset 0");
    f
}

/// Fills `f` with the calls of every step. Its arguments are those of `spc_NAME_steps`, and then the first part and the
/// number of parts, if there are several cores.
fn steps(model: &ModelCode<'_>, only_vlen: Option<usize>, mut f: Function) -> Function {
    let has_parts = model.record.cores() > 1;
    f.extend([Addi(SP, SP, -FRAME_BYTES), Mv(ARENA, A[2]), Sub(A[4], A[4], A[3])]);
    f.extend([Save(A[0], INPUTS), Save(A[1], OUTPUTS), Save(A[3], STEPS.first), Save(A[4], STEPS.count)]);
    if has_parts {
        f.extend([Save(A[5], PARTS.first), Save(A[6], PARTS.count)]);
    }
    if let Some(vlen) = only_vlen {
        f.extend([Vsetvli(T[0], ZERO, VectorType::new(8, 1)), Li(T[1], vlen as i64 / 8), Li(A[0], WRONG_CORE)]);
        f.push(Branch(NotEqual, T[0], T[1], "ended".into()));
    }
    for (number, step) in model.plan.steps.iter().enumerate() {
        let past = Label(format!("past_step{number}"));
        f.comment(format!("Step {number}: {}, for {}", step.description, comment_safe(&step.origin)));
        skip_unless_among(STEPS, number, &past, &mut f);
        for rounds in step.rounds.chunk_by(|a, b| a.part == b.part) {
            let part = rounds[0].part;
            let past_part = Label(format!("past_step{number}_part{part}"));
            if has_parts {
                skip_unless_among(PARTS, part, &past_part, &mut f);
            }
            for round in rounds {
                make_calls(model.plan, round, &mut f);
            }
            if has_parts {
                f.label(past_part);
            }
        }
        f.label(past);
    }
    f.push(Li(A[0], 0));
    f.label("ended");
    f.push(Addi(SP, SP, FRAME_BYTES));
    f
}

/// Branches to `past` unless `number` is in the range. One unsigned comparison tests both of its ends.
fn skip_unless_among(range: SavedRange, number: usize, past: &Label, f: &mut Function) {
    f.extend([Restore(T[0], range.first), Restore(T[1], range.count)]);
    f.extend([Li(T[2], number as i64), Sub(T[0], T[2], T[0]), Branch(AtLeast, T[0], T[1], past.clone())]);
}

/// Makes a round's calls, in a loop if it repeats. A call that fails ends the model.
fn make_calls(plan: &ModelPlan, round: &Round, f: &mut Function) {
    let top = f.fresh_label("turn");
    if round.count > 1 {
        f.push(Li(ITERATION, 0));
        f.label(top.clone());
    }
    for call in &round.calls {
        for (&register, &pointer) in POINTERS.iter().zip(&call.pointers) {
            load_pointer(plan, register, pointer, f);
        }
        f.push(Call(Routines::label(call.routine.number)));
        if call.routine.can_fail {
            f.push(Branch(NotEqual, A[0], ZERO, "ended".into()));
        }
    }
    if round.count > 1 {
        f.extend([Addi(ITERATION, ITERATION, 1), Li(T[0], round.count as i64), Branch(Below, ITERATION, T[0], top)]);
    }
}

/// Sets `register` to the address that `pointer` has in the current iteration.
fn load_pointer(plan: &ModelPlan, register: X, pointer: Pointer, f: &mut Function) {
    let (base, offset) = plan.address(pointer);
    let mut from_table = |table: Address, index: usize| {
        f.extend([Restore(register, table), LiWords(T[0], index)]);
        f.extend([Add(register, register, T[0]), Restore(register, Address(0, register))]);
        if offset != 0 {
            f.add_constant(register, register, offset as i64, T[0]);
        }
    };
    match base {
        Base::Input(index) => from_table(INPUTS, index),
        Base::Output(index) => from_table(OUTPUTS, index),
        Base::Constants => f.push(Routines::constant(register, offset)),
        Base::Arena => f.add_constant(register, ARENA, offset as i64, T[0]),
    }
    if pointer.advance != 0 {
        f.extend([Li(T[0], pointer.advance as i64), Mul(T[0], T[0], ITERATION), Add(register, register, T[0])]);
    }
}
