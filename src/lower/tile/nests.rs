//! From a sweep to the statements of a nest, and the calls of it.

use std::cmp::Reverse;

use super::Tiler;
use super::order::{self, Loop};
use crate::error::{Result, bail};
use crate::graph::{Binary, Reduction, Unary};
use crate::lower::loops::{
    BinaryOp, Builder, Cursor, MOST_CURSORS, MOST_LOOPS, Nest, Operation, Place, Value, ValueKind,
};
use crate::lower::steps::{Access, Buffers, Expression, RoutineCall, Sweep, Term, Total};
use crate::matrix::Element;

struct Lowering<'a> {
    buffers: &'a Buffers,
    builder: Builder,
    /// For each cursor, the access at which it starts.
    starts: Vec<Access>,
    totals: Vec<Value>,
}

/// How many short sums across lanes grow at once, so that each hides the others' waits.
const JAMMED_TOTALS: usize = 4;
const LARGEST_JAMMED_TERM: usize = 5;

impl Tiler<'_> {
    fn axis_to_jam(&self, sweep: &Sweep, loops: &[Loop], lanes: usize) -> Option<usize> {
        let [total] = &sweep.totals[..] else { return None };
        let is_small = total.terms.iter().map(|term| term.size).sum::<usize>() <= LARGEST_JAMMED_TERM;
        let can_jam = self.machine.lanes > 1 && loops[lanes].is_reduced && sweep.stores.is_empty() && is_small;
        let axis = loops.iter().rfind(|own| !own.is_reduced)?.axis?;
        (can_jam && sweep.shape[axis].is_multiple_of(JAMMED_TOTALS)).then_some(axis)
    }

    pub(super) fn sweep(&mut self, sweep: &Sweep) -> Result<()> {
        if sweep.shape.contains(&0) {
            return Ok(());
        }
        let (mut loops, mut lanes) = order::choose(sweep, self.machine);
        if let Some(axis) = self.axis_to_jam(sweep, &loops, lanes) {
            return self.sweeps(&sweep.jammed(axis, JAMMED_TOTALS));
        }
        // The loops that a routine has no registers for are its caller's.
        let mut outer = Vec::new();
        while loops.len() > MOST_LOOPS {
            let Some(index) = (0..loops.len()).find(|&index| index != lanes && !loops[index].is_reduced) else {
                bail!("compiled code reduces at most {} separate axes at once", MOST_LOOPS - 1)
            };
            outer.push(loops.remove(index));
            lanes -= usize::from(index < lanes);
        }
        let (nest, starts) = lower(sweep, &loops, lanes, &self.buffers);
        if nest.cursors.len() > MOST_CURSORS {
            return self.sweep_in_pieces(sweep);
        }
        let routine = self.backend.nest(&nest)?;
        for turn in 0..outer.iter().map(|own| own.turns).product() {
            let mut starts = starts.clone();
            let mut rest = turn;
            for own in outer.iter().rev() {
                for start in &mut starts {
                    start.offset += (rest % own.turns) as isize * own.stride(start);
                }
                rest /= own.turns;
            }
            let pointers = starts.iter().map(|start| self.pointer(start, 0)).collect();
            self.calls.push(RoutineCall { routine, pointers });
            if !outer.is_empty() {
                self.end_turn();
            }
        }
        Ok(())
    }
}

fn pair_of(reduction: Reduction) -> BinaryOp {
    match reduction {
        Reduction::Sum => BinaryOp::Add,
        Reduction::Product => BinaryOp::Mul,
        Reduction::Max => BinaryOp::Max,
        Reduction::Min => BinaryOp::Min,
    }
}

fn lower(sweep: &Sweep, loops: &[Loop], lanes: usize, buffers: &Buffers) -> (Nest, Vec<Access>) {
    let first_reduced = loops.iter().filter(|own| !own.is_reduced).count();
    let reduces_lanes = lanes >= first_reduced;
    let mut lowering = Lowering { buffers, builder: Builder::default(), starts: Vec::new(), totals: Vec::new() };
    let identity = |total: &Total| Expression::first_of(&total.reduction.identity(total.start.element));

    let mut running = Vec::new();
    for total in &sweep.totals {
        let first = lowering.term(total, &if reduces_lanes { identity(total) } else { total.start.clone() });
        running.push(lowering.builder.effect(Operation::Start(first), lowering.builder.kind(first)));
    }

    let nan_total = (!sweep.watched.is_empty()).then(|| {
        let zero = lowering.value(&Expression::float(0.0));
        lowering.builder.effect(Operation::Start(zero), ValueKind::Float)
    });

    let start = lowering.builder.boundary();
    if let Some(total) = nan_total {
        for watched in &sweep.watched {
            let value = lowering.value(watched);
            lowering.builder.effect(Operation::AccumulateNan(total, value), ValueKind::Float);
        }
    }
    for index in 0..sweep.totals.first().map_or(0, |total| total.terms.len()) {
        for (total, &value) in sweep.totals.iter().zip(&running) {
            lowering.accumulate(total, value, &total.terms[index]);
        }
    }
    if sweep.is_running() {
        lowering.read_totals(&sweep.totals, &running);
    }
    lowering.write(&sweep.stores);

    let end = lowering.builder.boundary();
    if let Some(total) = nan_total {
        lowering.builder.fail_if_nan(total);
    }
    if reduces_lanes {
        for (total, value) in sweep.totals.iter().zip(&mut running) {
            let kind = lowering.builder.kind(*value);
            *value = lowering.builder.effect(Operation::Finish(pair_of(total.reduction), *value), kind);
        }
        for (total, value) in sweep.totals.iter().zip(&mut running).filter(|(total, _)| total.start != identity(total))
        {
            let first = lowering.term(total, &total.start);
            *value = lowering.builder.combine(pair_of(total.reduction), *value, first);
        }
    }
    if !sweep.results.is_empty() {
        lowering.read_totals(&sweep.totals, &running);
        lowering.write(&sweep.results);
    }

    let cursor = |start: &Access| Cursor {
        element: buffers[start.buffer].element,
        strides: loops.iter().map(|own| own.stride(start)).collect(),
    };
    let nest = Nest {
        loops: loops.iter().map(|own| own.turns).collect(),
        lanes,
        first_reduced,
        cursors: lowering.starts.iter().map(cursor).collect(),
        statements: lowering.builder.statements,
        body: start..end,
    };
    (nest, lowering.starts)
}

impl Lowering<'_> {
    /// Accesses that move alike share a cursor.
    fn place(&mut self, access: &Access, shift: Option<Value>) -> Place {
        let moves_alike = |start: &Access| start.buffer == access.buffer && start.strides == access.strides;
        let cursor = self.starts.iter().position(moves_alike).unwrap_or_else(|| {
            self.starts.push(access.clone());
            self.starts.len() - 1
        });
        Place { cursor, offset: access.offset - self.starts[cursor].offset, shift }
    }

    /// The level of a quantising expression, as [`Builder::raised_level`] gives it.
    fn raised_level(&mut self, expression: &Expression) -> Option<Value> {
        let operands = |own: &Expression, term: Term| (own.term == term).then(|| own.operands.clone());
        let is_narrow = expression.element.size() <= 2 && expression.element != Element::Bool;
        let capped =
            operands(operands(expression, Term::Cast).filter(|_| is_narrow)?.first()?, Term::Binary(Binary::Min))?;
        let floored = operands(&capped[0], Term::Binary(Binary::Max))?;
        let low = floored[1].as_float()?;
        let high = capped[1].as_float()?;
        let range = expression.element.range();
        let shifted = operands(&floored[0], Term::Binary(Binary::Add));
        let rounded = operands(shifted.as_ref().map_or(&floored[0], |own| &own[0]), Term::Unary(Unary::Round))?;
        let zero = shifted.map_or(Expression::float(0.0), |own| own[1].clone());
        let is_level = |number: f32| number.fract() == 0.0 && (range.0..=range.1).contains(&number.into());
        let is_widened = zero.term == Term::Cast && zero.operands[0].element == expression.element;
        if !is_level(low) || !is_level(high) || !(is_widened || zero.as_float().is_some_and(is_level)) {
            return None;
        }
        let [x, zero] = [&rounded[0], &zero].map(|own| self.value(own));
        Some(self.builder.raised_level(x, zero, [low, high]))
    }

    fn value(&mut self, expression: &Expression) -> Value {
        let is_float_cast = expression.term == Term::Cast && expression.element == Element::F32;
        if let Some(raised) = self.raised_level(if is_float_cast { &expression.operands[0] } else { expression }) {
            return self.builder.level_of(raised, ValueKind::of(expression.element));
        }
        // Taking the larger operand first keeps fewer values waiting. A condition comes last, next to its use.
        let mut order: Vec<usize> = (0..expression.operands.len()).collect();
        let is_condition = |index: usize| expression.term == Term::Select && index == 0;
        order.sort_by_key(|&index| (is_condition(index), Reverse(expression.operands[index].size)));
        let mut values = vec![0; order.len()];
        for index in order {
            values[index] = self.value(&expression.operands[index]);
        }
        let from = expression.operands.first().map_or(expression.element, |operand| operand.element);
        match &expression.term {
            &Term::Number(number) => self.builder.number(number, expression.element),
            Term::Load(access) => {
                let place = self.place(access, None);
                self.builder.load(place, expression.element)
            }
            Term::Lookup(table, shifts) => {
                let shift = self.value(&self.buffers.load(shifts));
                let place = self.place(table, Some(shift));
                self.builder.load(place, expression.element)
            }
            &Term::Total(index) => self.totals[index],
            &Term::Unary(function) => self.builder.unary(function, values[0], from),
            &Term::Binary(function) => self.builder.binary(function, values[0], values[1], from),
            Term::Select => self.builder.select(values[0], values[1], values[2]),
            Term::Cast if from == expression.element => values[0],
            Term::Cast => self.builder.cast(values[0], from, expression.element),
            &Term::Checked(length) => self.builder.checked(values[0], length),
        }
    }

    /// Extremes are sought in the order of signed numbers.
    fn ordered(&mut self, total: &Total, value: Value) -> Value {
        let compares = matches!(total.reduction, Reduction::Max | Reduction::Min);
        self.builder.in_signed_order(value, if compares { total.start.element } else { Element::I64 })
    }

    fn term(&mut self, total: &Total, expression: &Expression) -> Value {
        let value = self.value(expression);
        self.ordered(total, value)
    }

    fn accumulate(&mut self, total: &Total, running: Value, term: &Expression) {
        let operation = match (total.reduction, &term.term) {
            (Reduction::Sum, Term::Binary(Binary::Mul)) => {
                Operation::AccumulateProduct(running, self.value(&term.operands[0]), self.value(&term.operands[1]))
            }
            _ => Operation::Accumulate(pair_of(total.reduction), running, self.term(total, term)),
        };
        self.builder.effect(operation, ValueKind::of(term.element));
    }

    fn read_totals(&mut self, totals: &[Total], running: &[Value]) {
        self.totals.clear();
        for (total, &value) in totals.iter().zip(running) {
            let value = self.ordered(total, value);
            self.totals.push(self.builder.wrapped(value, total.start.element));
        }
    }

    fn write(&mut self, writes: &[(Access, Expression)]) {
        for (to, expression) in writes {
            // A store keeps only the low bits, which are the level already.
            let is_narrow = self.buffers[to.buffer].element == expression.element;
            let raised = is_narrow.then(|| self.raised_level(expression)).flatten();
            let value = match raised {
                Some(raised) => self.builder.reinterpret(raised),
                None => self.value(expression),
            };
            let place = self.place(to, None);
            self.builder.store(place, value);
        }
    }
}
