//! Checks a nest: it fits every target's registers, values are defined before their uses, and their kinds agree.
//!
//! A nest does not know its buffers. That its cursors stay inside those is checked in the plan.

use super::Flaw;
use crate::lower::loops::{MOST_CURSORS, MOST_LOOPS, Nest, NestValue, Operation, Place, Statement, UnaryOp, ValueKind};
use crate::matrix::Element;

pub(super) fn check(nest: &Nest) -> Result<(), Flaw> {
    let depth = nest.loops.len();
    require!(depth <= MOST_LOOPS && !nest.loops.contains(&0), "it has the loops {:?}", nest.loops);
    require!(nest.lanes < depth && nest.first_reduced <= depth, "it names a loop that it does not have");
    require!(nest.cursors.len() <= MOST_CURSORS, "it has {} cursors", nest.cursors.len());
    require!(nest.cursors.iter().all(|cursor| cursor.strides.len() == depth), "a cursor has no stride for each loop");
    require!(nest.body.start <= nest.body.end && nest.body.end <= nest.statements.len(), "its body is out of range");
    for (index, statement) in nest.statements.iter().enumerate() {
        check_statement(nest, index).map_err(|flaw| format!("v{index} = {:?} {flaw}", statement.operation))?;
    }
    Ok(())
}

fn check_statement(nest: &Nest, index: NestValue) -> Result<(), Flaw> {
    let statement = nest.statements[index];
    for operand in statement.operation.operands() {
        require!(
            operand < index && gives_value(nest.statements[operand].operation),
            "uses v{operand}, which is not defined"
        );
        require!(index < nest.body.end || !nest.body.contains(&operand), "uses v{operand} after its loop has ended");
    }
    let is_total = |value: NestValue| matches!(nest.statements[value].operation, Operation::Start(_));
    match statement.operation {
        Operation::Load(place) | Operation::Store(place, _) => check_place(nest, index, place)?,
        Operation::Start(_) => require!(nest.head().contains(&index), "starts a total outside the head"),
        Operation::Accumulate(_, total, _)
        | Operation::AccumulateProduct(total, ..)
        | Operation::AccumulateNan(total, _) => {
            require!(is_total(total) && nest.body.contains(&index), "must change a total in the body");
        }
        Operation::Finish(_, total) => {
            require!(is_total(total) && nest.tail().contains(&index), "must finish a total in the tail");
        }
        _ => {}
    }
    require!(kinds_agree(nest, statement), "has the wrong kinds for a {:?}", statement.kind);
    Ok(())
}

fn gives_value(operation: Operation) -> bool {
    !matches!(
        operation,
        Operation::Store(..)
            | Operation::Accumulate(..)
            | Operation::AccumulateProduct(..)
            | Operation::AccumulateNan(..)
            | Operation::FailIf(..)
    )
}

/// Checks the place of the load or the store at `index`.
fn check_place(nest: &Nest, index: NestValue, place: Place) -> Result<(), Flaw> {
    let Some(cursor) = nest.cursors.get(place.cursor) else { return Err("has no cursor".to_owned()) };
    let moves_in = |level: usize| nest.loops[level] > 1 && cursor.strides[level] != 0;
    let moves_with_terms = (nest.first_reduced..nest.loops.len()).any(moves_in);
    require!(nest.body.contains(&index) || !moves_with_terms, "is outside a loop that moves its cursor");
    Ok(())
}

fn kinds_agree(nest: &Nest, Statement { operation, kind }: Statement) -> bool {
    use ValueKind::{Float, Int, Mask};
    let all_are = |wanted: ValueKind, values: &[NestValue]| values.iter().all(|&value| nest.kind(value) == wanted);
    let kind_in_memory = |place: Place| match nest.cursors[place.cursor].element {
        Element::Bool => Int,
        element => ValueKind::of(element),
    };
    match operation {
        Operation::Constant(_) => kind != Mask,
        Operation::Load(place) => kind == kind_in_memory(place) && all_are(Int, place.shift.as_slice()),
        Operation::Store(place, value) => nest.kind(value) == kind_in_memory(place) && place.shift.is_none(),
        Operation::Map(function, a) => can_map(function, nest.kind(a), kind),
        Operation::Combine(function, a, b) if function.is_comparison() => kind == Mask && nest.kind(a) == nest.kind(b),
        Operation::Combine(_, a, b) | Operation::Accumulate(_, a, b) => all_are(kind, &[a, b]),
        Operation::MultiplyAdd { operands, .. } => kind == Float && all_are(Float, &operands),
        Operation::Select(mask, a, b) => nest.kind(mask) == Mask && all_are(kind, &[a, b]),
        Operation::Start(a) | Operation::Finish(_, a) => nest.kind(a) == kind,
        Operation::AccumulateProduct(total, a, b) => all_are(kind, &[total, a, b]),
        Operation::AccumulateNan(total, a) => all_are(Float, &[total, a]),
        Operation::FailIf(mask, _) => nest.kind(mask) == Mask,
    }
}

fn can_map(function: UnaryOp, from: ValueKind, to: ValueKind) -> bool {
    use ValueKind::{Float, Int, Mask};
    match function {
        UnaryOp::Neg | UnaryOp::Abs | UnaryOp::Sqrt | UnaryOp::Reciprocal => from == Float && to == Float,
        UnaryOp::Not => from == Mask && to == Mask,
        UnaryOp::Convert => from != to && from != Mask && to != Mask,
        UnaryOp::Reinterpret => matches!((from, to), (Float, Int) | (Int, Float)),
    }
}
