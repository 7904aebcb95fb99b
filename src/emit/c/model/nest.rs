//! Prints a nest as C loops, on the types and functions of `lanes.c`.
//!
//! Each statement becomes a variable `vN`, each cursor a pointer `pN`, and each loop's index is `iN`.

use crate::emit::c::arrays::float_literal;
use crate::lower::loops::{BinaryOp, Nest, NestValue, Operation, Place, UnaryOp, ValueKind};
use crate::matrix::Element;

/// The names of types and functions start with this where a value is one number.
const SCALAR: &str = "one";
/// The names of types and functions start with this where a value is a vector.
const VECTOR: &str = "many";
/// A scalar loop with more statements gains too little from unrolling for the flash that it takes.
const LONGEST_UNROLLED: usize = 14;
/// The iterations of a short scalar loop that share one branch.
const UNROLLED: usize = 4;

/// The body of a nest's function, as far as it is printed.
struct NestPrinter<'a> {
    nest: &'a Nest,
    /// [`SCALAR`] or [`VECTOR`].
    unit: &'static str,
    /// For each statement, whether anything depends on it.
    is_needed: Vec<bool>,
    text: String,
    /// The levels of indentation.
    depth: usize,
    /// How many of the loops are open.
    open_loops: usize,
    /// A C expression for how many lanes are in use.
    active_lanes: String,
    /// Whether the innermost loop is unrolled, and what does not change in it is computed before it.
    counts_instructions: bool,
}

/// The parameters and the body of a nest's function.
pub(super) fn text(nest: &Nest) -> String {
    NestPrinter::new(nest, if suits_vectors(nest) { VECTOR } else { SCALAR }).function()
}

/// The same for a core with no vectors, on which every instruction counts.
pub(in crate::emit) fn scalar_text(nest: &Nest) -> String {
    NestPrinter { counts_instructions: true, ..NestPrinter::new(nest, SCALAR) }.function()
}

/// The inner loop of a map with two loops, for a core with no vectors. It has `count` iterations, and the caller
/// declares the pointers and opens the outer loop.
pub(in crate::emit) fn scalar_inner_loop(nest: &Nest, count: &str) -> String {
    let mut printer =
        NestPrinter { depth: 2, open_loops: 1, counts_instructions: true, ..NestPrinter::new(nest, SCALAR) };
    printer.innermost_loop(count);
    printer.text
}

/// What a cursor's pointer is declared with: `const`, unless the nest stores through it.
pub(in crate::emit) fn qualifier(nest: &Nest, cursor: usize) -> &'static str {
    let stores = |operation| matches!(operation, Operation::Store(place, _) if place.cursor == cursor);
    if nest.statements.iter().any(|statement| stores(statement.operation)) { "" } else { "const " }
}

/// Whether the nest can run on vectors. Those have no 64-bit lanes, no gather, and no way to fail in just one lane.
fn suits_vectors(nest: &Nest) -> bool {
    let is_uniform = |value: NestValue| match nest.statements[value].operation {
        Operation::Load(place) => nest.cursors[place.cursor].strides[nest.lanes] == 0,
        _ => false,
    };
    let suits = |value: NestValue| match nest.statements[value].operation {
        Operation::Load(Place { shift: Some(shift), .. }) => is_uniform(shift),
        Operation::FailIf(..) => nest.reduces_lanes() && nest.tail().contains(&value),
        _ => nest.kind(value) != ValueKind::Long,
    };
    nest.loops[nest.lanes] > 1 && (0..nest.statements.len()).all(suits)
}

/// The word for a kind of value in the names of `lanes.c`, as in `many_floats`.
fn plural(kind: ValueKind) -> &'static str {
    match kind {
        ValueKind::Float => "floats",
        ValueKind::Int | ValueKind::Mask => "ints",
        ValueKind::Long => "longs",
    }
}

/// The C variable that holds a value.
fn name(value: NestValue) -> String {
    format!("v{value}")
}

impl<'a> NestPrinter<'a> {
    fn new(nest: &'a Nest, unit: &'static str) -> Self {
        Self {
            nest,
            unit,
            is_needed: nest.needed(),
            text: String::new(),
            depth: 1,
            open_loops: 0,
            active_lanes: "1".to_owned(),
            counts_instructions: false,
        }
    }

    fn function(mut self) -> String {
        let mut parameters = Vec::new();
        for (index, cursor) in self.nest.cursors.iter().enumerate() {
            let qualifier = qualifier(self.nest, index);
            parameters.push(format!("{qualifier}void *start{index}"));
            self.line(&format!("{qualifier}{} *const p{index} = start{index};", cursor.element.dtype()));
            self.line(&format!("(void)p{index};"));
        }
        self.kept_loops();
        if self.nest.can_fail() {
            self.line("return 0;");
        }
        format!("({})\n{{\n{}}}\n", parameters.join(", "), self.text)
    }

    fn line(&mut self, line: &str) {
        self.text += &format!("{}{line}\n", "    ".repeat(self.depth));
    }

    /// Prints `head`, and then what `body` prints between braces.
    fn block(&mut self, head: &str, body: &dyn Fn(&mut Self)) {
        self.line(&format!("{head} {{"));
        self.depth += 1;
        body(self);
        self.depth -= 1;
        self.line("}");
    }

    /// Prints the loops that are not reduced, from the next one inwards, and all that lies inside them.
    fn kept_loops(&mut self) {
        let is_plain_map = self.nest.head().is_empty() && self.nest.tail().is_empty();
        if self.is_at_innermost_loop() && self.open_loops < self.nest.first_reduced && is_plain_map {
            return self.innermost_loop(&self.nest.loops[self.open_loops].to_string());
        }
        if self.open_loops < self.nest.first_reduced {
            return self.next_loop(&Self::kept_loops);
        }
        self.statements(self.nest.head());
        self.reduced_loops();
        self.statements(self.nest.tail());
    }

    /// Prints the reduced loops, from the next one inwards, and the body inside them.
    fn reduced_loops(&mut self) {
        if self.is_at_innermost_loop() {
            self.innermost_loop(&self.nest.loops[self.open_loops].to_string());
        } else if self.open_loops < self.nest.loops.len() {
            self.next_loop(&Self::reduced_loops);
        } else {
            self.statements(self.nest.body.clone());
        }
    }

    fn is_at_innermost_loop(&self) -> bool {
        self.counts_instructions && self.open_loops + 1 == self.nest.loops.len()
    }

    /// Prints the body in a scalar loop of `count` iterations, after the statements that do not change in it. A C
    /// compiler would load those again after each store of a byte, which may change anything for all it knows.
    fn innermost_loop(&mut self, count: &str) {
        let nest = self.nest;
        let level = self.open_loops;
        let mut varies = vec![false; nest.statements.len()];
        for (value, statement) in nest.statements.iter().enumerate() {
            varies[value] = statement.operation.operands().iter().any(|&operand| varies[operand])
                || match statement.operation {
                    Operation::Load(place) => nest.cursors[place.cursor].strides[level] != 0,
                    Operation::Start(_) | Operation::Store(..) | Operation::FailIf(..) => true,
                    _ => false,
                };
        }
        let (inside, before): (Vec<NestValue>, Vec<NestValue>) = nest.body.clone().partition(|&value| varies[value]);
        self.statements(before);
        let is_short = inside.iter().filter(|&&value| self.is_needed[value]).count() <= LONGEST_UNROLLED;
        let body = |printer: &mut Self| printer.statements(inside.iter().copied());
        let index = format!("i{level}");
        self.open_loops += 1;
        self.line("ptrdiff_t done = 0;");
        if is_short && nest.loops[level] >= UNROLLED {
            self.block(
                &format!("KEEP_ROLLED for (; done < ({count} & -{UNROLLED}); done += {UNROLLED})"),
                &|printer| {
                    printer.block(&format!("UNROLL for (int turn = 0; turn < {UNROLLED}; turn++)"), &|printer| {
                        printer.line(&format!("const ptrdiff_t {index} MAY_BE_UNUSED = done + turn;"));
                        body(printer);
                    });
                },
            );
        }
        self.block(&format!("KEEP_ROLLED for (ptrdiff_t {index} = done; {index} < {count}; {index}++)"), &body);
        self.open_loops -= 1;
    }

    /// The expression for an operator and the one before it, if a core may have one instruction for both.
    fn paired(&self, operator: BinaryOp, first: NestValue, b: NestValue) -> Option<String> {
        let Operation::Combine(before, x, y) = self.nest.statements[first].operation else { return None };
        let call = match (before, operator) {
            _ if !self.counts_instructions || self.nest.kind(first) != ValueKind::Int => return None,
            (BinaryOp::MulHigh, BinaryOp::Add) => format!("plus_high_product(v{b}, v{x}, v{y})"),
            (BinaryOp::Max, BinaryOp::Min) => format!("clamped(v{x}, v{y}, v{b})"),
            _ => return None,
        };
        Some(format!("((void)v{first}, {call})"))
    }

    /// Prints the next loop around `body`. The loop along the lanes comes twice: for whole vectors, and for the rest.
    fn next_loop(&mut self, body: &dyn Fn(&mut Self)) {
        let index = format!("i{}", self.open_loops);
        let length = self.nest.loops[self.open_loops];
        let has_vectors = self.open_loops == self.nest.lanes && self.unit == VECTOR;
        self.open_loops += 1;
        if has_vectors {
            let whole = format!("{length} / SPC_LANES * SPC_LANES");
            let rest = format!("{length} % SPC_LANES");
            self.active_lanes = "SPC_LANES".to_owned();
            self.block(&format!("for (ptrdiff_t {index} = 0; {index} < {whole}; {index} += SPC_LANES)"), body);
            self.active_lanes = rest;
            self.block(&format!("for (ptrdiff_t {index} = {whole}; {index} < {length}; {index} += SPC_LANES)"), body);
            self.active_lanes = "1".to_owned();
        } else {
            self.block(&format!("for (ptrdiff_t {index} = 0; {index} < {length}; {index}++)"), body);
        }
        self.open_loops -= 1;
    }

    fn statements(&mut self, values: impl IntoIterator<Item = NestValue>) {
        for value in values {
            if self.is_needed[value] {
                self.statement(value);
            }
        }
    }

    fn statement(&mut self, value: NestValue) {
        let unit = self.unit;
        let kind = self.nest.kind(value);
        let variable = name(value);
        let lanes = format!("{unit}_{}", plural(kind));
        let result = match self.nest.statements[value].operation {
            Operation::Constant(bits) => self.constant(bits, kind),
            Operation::Load(place) if kind == ValueKind::Long => format!("(one_longs)*({})", self.address(place)),
            Operation::Load(place) => format!("{unit}_load_{})", self.access(place)),
            Operation::Map(function, a) => self.map(function, a, kind),
            Operation::Combine(operator, a, b) => self
                .paired(operator, a, b)
                .unwrap_or_else(|| self.combine(operator, self.nest.kind(a), &name(a), &name(b))),
            Operation::MultiplyAdd { operands: [a, b, c], must_fuse: true } => {
                format!("{unit}_fused(v{a}, v{b}, v{c})")
            }
            Operation::MultiplyAdd { operands: [a, b, c], must_fuse: false } => format!("v{a} * v{b} + v{c}"),
            Operation::Select(mask, a, b) => format!("{unit}_choose_{}(v{mask}, v{a}, v{b})", plural(kind)),
            Operation::Start(first) => return self.line(&format!("{lanes} {variable} = v{first};")),
            Operation::Finish(operator, total) => return self.finish(value, operator, total),
            Operation::Store(place, stored) => return self.store(place, stored),
            Operation::Accumulate(operator, total, term) => return self.accumulate(operator, total, &name(term)),
            Operation::AccumulateProduct(total, a, b) => {
                let product = self.combine(BinaryOp::Mul, kind, &name(a), &name(b));
                return self.accumulate(BinaryOp::Add, total, &format!("({product})"));
            }
            Operation::AccumulateNan(total, x) => {
                return self.line(&format!("v{total} = {unit}_or_nan(v{total}, v{x});"));
            }
            Operation::FailIf(mask, failure) => {
                return self.line(&format!("if ({unit}_lane(v{mask}, 0)) return {};", failure as i32));
            }
        };
        self.line(&format!("const {lanes} {variable} = {result};"));
    }

    /// The expression for a constant with these bits. C has no literal for an infinity or a NaN.
    fn constant(&self, bits: i32, kind: ValueKind) -> String {
        let unit = self.unit;
        let number = f32::from_bits(bits as u32);
        match kind {
            ValueKind::Float if number.is_finite() => format!("{unit}_floats_of({})", float_literal(number)),
            ValueKind::Float => format!("{unit}_as_floats({unit}_ints_of({bits}))"),
            _ => format!("{unit}_{}_of({bits})", plural(kind)),
        }
    }

    /// The address of a place in the current iteration of the open loops.
    fn address(&self, place: Place) -> String {
        let mut terms = vec![place.offset.to_string()];
        let strides = &self.nest.cursors[place.cursor].strides;
        for (level, &stride) in strides.iter().enumerate().take(self.open_loops) {
            if stride != 0 {
                terms.push(format!("i{level} * {stride}"));
            }
        }
        if let Some(shift) = place.shift {
            terms.push(format!("{}_lane(v{shift}, 0)", self.unit));
        }
        format!("p{} + ({})", place.cursor, terms.join(" + "))
    }

    /// The end of a load's or a store's name, and its first arguments.
    fn access(&self, place: Place) -> String {
        let cursor = &self.nest.cursors[place.cursor];
        let stride = if self.open_loops > self.nest.lanes { cursor.strides[self.nest.lanes] } else { 0 };
        format!("{}({}, {stride}, {}", cursor.element.dtype(), self.address(place), self.active_lanes)
    }

    fn store(&mut self, place: Place, value: NestValue) {
        let element: Element = self.nest.cursors[place.cursor].element;
        let line = match self.nest.kind(value) {
            ValueKind::Long => format!("*({}) = ({})v{value};", self.address(place), element.dtype()),
            _ => format!("{}_store_{}, v{value});", self.unit, self.access(place)),
        };
        self.line(&line);
    }

    /// The expression for a function of one value. `kind` is the result's.
    fn map(&self, function: UnaryOp, a: NestValue, kind: ValueKind) -> String {
        let unit = self.unit;
        match (function, self.nest.kind(a)) {
            (UnaryOp::Neg, _) => format!("-v{a}"),
            (UnaryOp::Abs, _) => format!("{unit}_as_floats({unit}_as_ints(v{a}) & INT32_MAX)"),
            (UnaryOp::Sqrt, _) => format!("{unit}_square_root(v{a})"),
            (UnaryOp::Reciprocal, _) => format!("1.0f / v{a}"),
            (UnaryOp::Not, _) => format!("~v{a}"),
            (UnaryOp::Convert, ValueKind::Float) => format!("{unit}_to_{}(v{a})", plural(kind)),
            (UnaryOp::Convert, _) => format!("{unit}_convert(v{a}, {unit}_{})", plural(kind)),
            (UnaryOp::Reinterpret, _) => format!("{unit}_as_{}(v{a})", plural(kind)),
        }
    }

    /// The expression for an operator on `a` and `b`, which are of this `kind`.
    ///
    /// Integers are made unsigned where they may overflow, since C defines no wrapping for signed ones.
    fn combine(&self, operator: BinaryOp, kind: ValueKind, a: &str, b: &str) -> String {
        let unit = self.unit;
        let lanes = plural(kind);
        let unsigned =
            |sign: &str| format!("({unit}_{lanes})(({unit}_unsigned_{lanes}){a} {sign} ({unit}_unsigned_{lanes}){b})");
        let wrapping = |sign: &str| if kind == ValueKind::Float { format!("{a} {sign} {b}") } else { unsigned(sign) };
        let compared = |sign: &str| format!("{unit}_is({a} {sign} {b})");
        match operator {
            BinaryOp::Add => wrapping("+"),
            BinaryOp::Sub => wrapping("-"),
            BinaryOp::Mul => wrapping("*"),
            BinaryOp::MulHigh => format!("{unit}_multiply_high({a}, {b})"),
            BinaryOp::Div => format!("{a} / {b}"),
            BinaryOp::DivUnsigned => unsigned("/"),
            BinaryOp::Max if kind == ValueKind::Float => format!("{unit}_max_floats({a}, {b})"),
            BinaryOp::Min if kind == ValueKind::Float => format!("{unit}_min_floats({a}, {b})"),
            // Compilers warn of an integer that is compared with itself.
            BinaryOp::Max | BinaryOp::Min if a == b => a.to_owned(),
            BinaryOp::Equal | BinaryOp::LessOrEqual if a == b && kind != ValueKind::Float => {
                format!("{unit}_ints_of(((void){a}, -1))")
            }
            BinaryOp::NotEqual | BinaryOp::Less if a == b && kind != ValueKind::Float => {
                format!("{unit}_ints_of(((void){a}, 0))")
            }
            BinaryOp::Max if unit == SCALAR => format!("{a} > {b} ? {a} : {b}"),
            BinaryOp::Min if unit == SCALAR => format!("{a} < {b} ? {a} : {b}"),
            BinaryOp::Max => format!("{unit}_choose_{lanes}({}, {a}, {b})", compared(">")),
            BinaryOp::Min => format!("{unit}_choose_{lanes}({}, {a}, {b})", compared("<")),
            BinaryOp::CopySign => format!("{unit}_copy_sign({a}, {b})"),
            BinaryOp::And => format!("{a} & {b}"),
            BinaryOp::Or => format!("{a} | {b}"),
            BinaryOp::Xor => format!("{a} ^ {b}"),
            BinaryOp::ShiftLeft => unsigned("<<"),
            BinaryOp::ShiftRight => format!("{a} >> {b}"),
            BinaryOp::Equal => compared("=="),
            BinaryOp::NotEqual => compared("!="),
            BinaryOp::Less => compared("<"),
            BinaryOp::LessOrEqual => compared("<="),
        }
    }

    /// Adds a term to a total. The idle lanes of a short vector keep their parts of the total.
    fn accumulate(&mut self, operator: BinaryOp, total: NestValue, term: &str) {
        let kind = self.nest.kind(total);
        let mut grown = self.combine(operator, kind, &name(total), term);
        if self.unit == VECTOR && self.nest.reduces_lanes() && self.active_lanes != "SPC_LANES" {
            grown = format!("many_choose_{}(many_first_lanes({}), {grown}, v{total})", plural(kind), self.active_lanes);
        }
        self.line(&format!("v{total} = {grown};"));
    }

    /// Combines the lanes of a total, and leaves the result in the first lane of `value`.
    fn finish(&mut self, value: NestValue, operator: BinaryOp, total: NestValue) {
        let kind = self.nest.kind(total);
        self.line(&format!("{}_{} v{value} = v{total};", self.unit, plural(kind)));
        if self.unit == VECTOR {
            let part = format!("many_{}_of(many_lane(v{total}, lane))", plural(kind));
            self.line("UNROLL for (size_t lane = 1; lane < SPC_LANES; lane++)");
            self.line(&format!("    v{value} = {};", self.combine(operator, kind, &name(value), &part)));
        }
    }
}
