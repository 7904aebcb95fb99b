//! From a sweep whose loops are ordered to the statements of a nest.
//!
//! A nest has three sections. The head starts the totals, the body runs in the innermost loop, and the tail stores the
//! results once the reduced loops have ended.

use std::cmp::Reverse;

use super::order::LoopOrder;
use crate::graph::{Binary, Reduction, Unary};
use crate::lower::loops::{BinaryOp, Cursor, Nest, NestBuilder, NestValue, Operation, Place, ValueKind};
use crate::lower::steps::{Access, Buffers, Expression, Sweep, Term, Total};
use crate::matrix::Element;

struct SweepLowering<'a> {
    sweep: &'a Sweep,
    buffers: &'a Buffers,
    /// Whether each lane holds a part of every total. Lanes then start at the identity, and are combined at the end.
    reduces_lanes: bool,
    builder: NestBuilder,
    /// For each cursor, the access at which it starts.
    starts: Vec<Access>,
    /// For each total, the value in which it grows.
    accumulators: Vec<NestValue>,
    /// The accumulator that becomes a NaN if a watched value is one.
    nan_accumulator: Option<NestValue>,
    /// For each total, its value as the sweep's expressions see it.
    totals: Vec<NestValue>,
}

/// The nest of a sweep, and for each of its cursors the access at which that starts.
pub(super) fn nest_of(sweep: &Sweep, order: &LoopOrder, buffers: &Buffers) -> (Nest, Vec<Access>) {
    let first_reduced = order.loops.iter().filter(|level| !level.is_reduced).count();
    let mut lowering = SweepLowering {
        sweep,
        buffers,
        reduces_lanes: order.lanes >= first_reduced,
        builder: NestBuilder::default(),
        starts: Vec::new(),
        accumulators: Vec::new(),
        nan_accumulator: None,
        totals: Vec::new(),
    };
    lowering.head();
    let body_start = lowering.builder.boundary();
    lowering.body();
    let body_end = lowering.builder.boundary();
    lowering.tail();

    let cursor = |start: &Access| Cursor {
        element: buffers[start.buffer].element,
        strides: order.loops.iter().map(|level| level.stride(start)).collect(),
    };
    let nest = Nest {
        loops: order.loops.iter().map(|level| level.count).collect(),
        lanes: order.lanes,
        first_reduced,
        cursors: lowering.starts.iter().map(cursor).collect(),
        statements: lowering.builder.statements,
        body: body_start..body_end,
    };
    (nest, lowering.starts)
}

/// The operation that adds a term to a total.
fn combiner(total: &Total) -> BinaryOp {
    match total.reduction {
        Reduction::Sum => BinaryOp::Add,
        Reduction::Product => BinaryOp::Mul,
        Reduction::Max => BinaryOp::Max,
        Reduction::Min => BinaryOp::Min,
    }
}

fn identity(total: &Total) -> Expression {
    Expression::first_of(&total.reduction.identity(total.start.element))
}

impl SweepLowering<'_> {
    fn head(&mut self) {
        for total in &self.sweep.totals {
            let start = if self.reduces_lanes { identity(total) } else { total.start.clone() };
            let first = self.term(total, &start);
            self.accumulators.push(self.builder.effect(Operation::Start(first), self.builder.kind(first)));
        }
        if !self.sweep.watched.is_empty() {
            let zero = self.value(&Expression::float(0.0));
            self.nan_accumulator = Some(self.builder.effect(Operation::Start(zero), ValueKind::Float));
        }
    }

    fn body(&mut self) {
        let sweep = self.sweep;
        if let Some(accumulator) = self.nan_accumulator {
            for watched in &sweep.watched {
                let value = self.value(watched);
                self.builder.effect(Operation::AccumulateNan(accumulator, value), ValueKind::Float);
            }
        }
        // The totals take turns, so that neighbouring statements do not wait for each other.
        let term_count = sweep.totals.first().map_or(0, |total| total.terms.len());
        for term in 0..term_count {
            for (index, total) in sweep.totals.iter().enumerate() {
                self.accumulate(total, self.accumulators[index], &total.terms[term]);
            }
        }
        if sweep.is_running() {
            self.read_totals();
        }
        self.write(&sweep.stores);
    }

    fn tail(&mut self) {
        if let Some(accumulator) = self.nan_accumulator {
            self.builder.fail_if_nan(accumulator);
        }
        if self.reduces_lanes {
            self.combine_lanes();
        }
        if !self.sweep.results.is_empty() {
            self.read_totals();
            self.write(&self.sweep.results);
        }
    }

    /// Combines the lanes of each total, and then adds the start that the head left out.
    fn combine_lanes(&mut self) {
        let totals = &self.sweep.totals;
        for (total, accumulator) in totals.iter().zip(&mut self.accumulators) {
            let kind = self.builder.kind(*accumulator);
            *accumulator = self.builder.effect(Operation::Finish(combiner(total), *accumulator), kind);
        }
        for (index, total) in totals.iter().enumerate() {
            if total.start != identity(total) {
                let start = self.term(total, &total.start);
                self.accumulators[index] = self.builder.combine(combiner(total), self.accumulators[index], start);
            }
        }
    }

    /// Where an access is. Accesses that move alike share a cursor.
    fn place(&mut self, access: &Access, shift: Option<NestValue>) -> Place {
        let moves_alike = |start: &Access| start.buffer == access.buffer && start.strides == access.strides;
        let cursor = self.starts.iter().position(moves_alike).unwrap_or(self.starts.len());
        if cursor == self.starts.len() {
            self.starts.push(access.clone());
        }
        Place { cursor, offset: access.offset - self.starts[cursor].offset, shift }
    }

    /// If an expression quantises, its level plus a large number, as [`NestBuilder::raised_level`] explains.
    fn raised_level(&mut self, expression: &Expression) -> Option<NestValue> {
        let quantising = QuantisingPattern::find(expression)?;
        let x = self.value(quantising.x);
        let zero_point = self.value(&quantising.zero_point);
        Some(self.builder.raised_level(x, zero_point, quantising.bounds))
    }

    fn value(&mut self, expression: &Expression) -> NestValue {
        // A level that is converted back to a float at once never has to be an integer.
        let is_float_cast = expression.term == Term::Cast && expression.element == Element::F32;
        let level = if is_float_cast { &expression.operands[0] } else { expression };
        if let Some(raised) = self.raised_level(level) {
            return self.builder.level_of(raised, ValueKind::of(expression.element));
        }
        let values = self.operand_values(expression);
        let from = expression.operands.first().unwrap_or(expression).element;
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
            &Term::Entry(list) => {
                let start = Access { buffer: list, offset: 0, strides: vec![0; self.sweep.shape.len()] };
                let place = self.place(&start, Some(values[0]));
                self.builder.load(place, expression.element)
            }
            &Term::Total(index) => self.totals[index],
            &Term::Unary(function) => self.builder.unary(function, values[0], from),
            &Term::Binary(function) => self.builder.binary(function, values[0], values[1], from),
            Term::Select => self.builder.select(values[0], values[1], values[2]),
            Term::Cast if from == expression.element => values[0],
            Term::Cast if keeps_register(expression) => values[0],
            Term::Cast => self.builder.cast(values[0], from, expression.element),
            &Term::Checked(length) => self.builder.checked(values[0], length),
        }
    }

    /// Computes the larger operand first, which keeps fewer values waiting. A condition comes last, next to its use.
    fn operand_values(&mut self, expression: &Expression) -> Vec<NestValue> {
        let mut order: Vec<usize> = (0..expression.operands.len()).collect();
        let is_condition = |index: usize| expression.term == Term::Select && index == 0;
        order.sort_by_key(|&index| (is_condition(index), Reverse(expression.operands[index].size)));
        let mut values = vec![0; order.len()];
        for index in order {
            values[index] = self.value(&expression.operands[index]);
        }
        values
    }

    /// Takes a value to or from the form in which a total holds it. Extremes are sought in the order of signed numbers.
    fn convert_for_total(&mut self, total: &Total, value: NestValue) -> NestValue {
        match total.reduction {
            Reduction::Max | Reduction::Min => self.builder.in_signed_order(value, total.start.element),
            Reduction::Sum | Reduction::Product => value,
        }
    }

    /// The value of an expression, in the form in which a total holds it.
    fn term(&mut self, total: &Total, expression: &Expression) -> NestValue {
        let value = self.value(expression);
        self.convert_for_total(total, value)
    }

    fn accumulate(&mut self, total: &Total, accumulator: NestValue, term: &Expression) {
        let operation = match (total.reduction, &term.term) {
            (Reduction::Sum, Term::Binary(Binary::Mul)) => {
                Operation::AccumulateProduct(accumulator, self.value(&term.operands[0]), self.value(&term.operands[1]))
            }
            _ => Operation::Accumulate(combiner(total), accumulator, self.term(total, term)),
        };
        self.builder.effect(operation, ValueKind::of(term.element));
    }

    /// Lets the expressions that follow see the totals as they are now.
    fn read_totals(&mut self) {
        self.totals.clear();
        for (index, total) in self.sweep.totals.iter().enumerate() {
            let value = self.convert_for_total(total, self.accumulators[index]);
            self.totals.push(self.builder.wrapped(value, total.start.element));
        }
    }

    fn write(&mut self, writes: &[(Access, Expression)]) {
        for (to, expression) in writes {
            let keeps_type = self.buffers[to.buffer].element == expression.element;
            let value = if keeps_type && let Some(raised) = self.raised_level(expression) {
                // The store keeps only the low bits, which are the level already.
                self.builder.reinterpret(raised)
            } else {
                self.value(expression)
            };
            let place = self.place(to, None);
            self.builder.store(place, value);
        }
    }
}

/// Whether a cast is between integers that take the same register, and its operand always fits the new type.
fn keeps_register(cast: &Expression) -> bool {
    let x = &cast.operands[0];
    let are_words = [cast, x].iter().all(|value| ValueKind::of(value.element) == ValueKind::Int);
    are_words && cast.range() == x.range()
}

/// An expression of the form `cast(min(max(round(x) + zero_point, low), high))`, to an integer of at most 16 bits.
struct QuantisingPattern<'a> {
    x: &'a Expression,
    zero_point: Expression,
    /// The low and the high bound.
    bounds: [f32; 2],
}

impl<'a> QuantisingPattern<'a> {
    fn find(expression: &'a Expression) -> Option<Self> {
        let element = expression.element;
        if element.size() > size_of::<i16>() || element == Element::Bool {
            return None;
        }
        let [clamped] = operands_of(expression, &Term::Cast)?;
        let [floored, high] = operands_of(clamped, &Term::Binary(Binary::Min))?;
        let [shifted, low] = operands_of(floored, &Term::Binary(Binary::Max))?;
        let (rounded, zero_point) = match operands_of(shifted, &Term::Binary(Binary::Add)) {
            Some([rounded, zero_point]) => (rounded, zero_point.clone()),
            None => (shifted, Expression::float(0.0)),
        };
        let [x] = operands_of(rounded, &Term::Unary(Unary::Round))?;
        let bounds = [low.as_float()?, high.as_float()?];

        let (least, greatest) = element.range();
        let is_level = |number: f32| number.fract() == 0.0 && (least..=greatest).contains(&number.into());
        let is_widened_level = zero_point.term == Term::Cast && zero_point.operands[0].element == element;
        let has_level_zero_point = is_widened_level || zero_point.as_float().is_some_and(is_level);
        (has_level_zero_point && bounds.into_iter().all(is_level)).then_some(Self { x, zero_point, bounds })
    }
}

/// The operands of an expression, if its root is this term.
fn operands_of<'a, const COUNT: usize>(expression: &'a Expression, term: &Term) -> Option<&'a [Expression; COUNT]> {
    if expression.term == *term { expression.operands.as_slice().try_into().ok() } else { None }
}
