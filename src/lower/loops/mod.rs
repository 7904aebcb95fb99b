//! One description of a fused loop, on virtual registers. Each target prints it as its own code.
//!
//! It has only what a machine does in an instruction or two. `exp` and its like are spelled out in [`functions`].

mod builder;
mod functions;
mod power;
mod primitives;

use std::ops::Range;

pub(crate) use builder::NestBuilder;

use crate::matrix::Element;

/// The most pointers that the registers of every target hold.
pub(crate) const MOST_CURSORS: usize = 12;
/// The most loops whose counters the registers of every target hold.
pub(crate) const MOST_LOOPS: usize = 6;

/// Nested loops around a list of statements, each of which defines at most one value.
///
/// ```text
/// for each iteration of the kept loops:
///     head
///     for each iteration of the reduced loops:
///         body
///     tail
/// ```
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Nest {
    /// The iterations of each loop, the outermost first.
    pub loops: Vec<usize>,
    /// The loop whose iterations may be the lanes of a vector.
    pub lanes: usize,
    /// Totals grow in the loops from this one inwards.
    pub first_reduced: usize,
    pub cursors: Vec<Cursor>,
    pub statements: Vec<Statement>,
    /// The statements of the innermost loop. The others come before the reduced loops, and after them.
    pub body: Range<usize>,
}

/// A pointer that the loops move.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Cursor {
    pub element: Element,
    /// For each loop, the elements by which an iteration moves the pointer.
    pub strides: Vec<isize>,
}

/// The result of a statement, by its index.
pub(crate) type NestValue = usize;

/// What a register holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum ValueKind {
    Float,
    /// 32 bits with a sign.
    Int,
    /// 64 bits with a sign.
    Long,
    /// A truth value.
    Mask,
}

/// An operation, and the kind of its result.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Statement {
    pub operation: Operation,
    pub kind: ValueKind,
}

/// An address, in elements from a cursor.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Place {
    pub cursor: usize,
    pub offset: isize,
    /// An `Int` of further elements, which is not negative.
    pub shift: Option<NestValue>,
}

/// What a statement does. An operation that changes a total has that total as its first operand.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Operation {
    /// The bits of a float, or an integer. It is never a mask.
    Constant(i32),
    /// A narrow integer is extended.
    Load(Place),
    /// A narrow integer keeps the low bits.
    Store(Place, NestValue),
    Map(UnaryOp, NestValue),
    Combine(BinaryOp, NestValue, NestValue),
    /// a b + c on floats. Unless it must be fused, the product may be rounded.
    MultiplyAdd {
        operands: [NestValue; 3],
        must_fuse: bool,
    },
    /// A mask, the value where it is set, and the value elsewhere.
    Select(NestValue, NestValue, NestValue),
    /// A new total, which starts at this value.
    Start(NestValue),
    /// Combines a total with a value.
    Accumulate(BinaryOp, NestValue, NestValue),
    /// Adds the product of two values to a total.
    AccumulateProduct(NestValue, NestValue, NestValue),
    /// Makes a float total that started at 0 a NaN, if the other value is one. It never becomes one otherwise.
    AccumulateNan(NestValue, NestValue),
    /// A total with its lanes combined, where the lanes are reduced.
    Finish(BinaryOp, NestValue),
    /// Ends the model with a status, if any lane is set. After a `Finish`, only the first lane counts.
    FailIf(NestValue, Failure),
}

/// What is wrong with a model's inputs. The numbers are the statuses that it returns.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Failure {
    BadIndex = 1,
    NanInput = 3,
}

impl Failure {
    pub const ALL: [Self; 2] = [Self::BadIndex, Self::NanInput];

    /// What a status that is not 0 says, for a message.
    pub fn describe(status: i32) -> String {
        match Self::ALL.into_iter().find(|&failure| failure as i32 == status) {
            Some(Self::BadIndex) => "the inputs hold an index that is out of range".to_owned(),
            Some(Self::NanInput) => "the inputs hold a NaN".to_owned(),
            None => format!("the code returns the status {status}"),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum UnaryOp {
    Neg,
    Abs,
    Sqrt,
    /// Of a positive normal float whose reciprocal is one too. It may be two units off in the last place.
    Reciprocal,
    Not,
    /// To the statement's kind. A float must be whole.
    Convert,
    /// The same 32 bits as the other kind.
    Reinterpret,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum BinaryOp {
    Add,
    Sub,
    Mul,
    /// The top 32 bits of the product of two `Int`s.
    MulHigh,
    /// An integer divisor is neither 0 nor -1.
    Div,
    DivUnsigned,
    Max,
    Min,
    CopySign,
    And,
    Or,
    Xor,
    ShiftLeft,
    /// An arithmetic shift, which keeps the sign.
    ShiftRight,
    Equal,
    NotEqual,
    Less,
    LessOrEqual,
}

impl ValueKind {
    /// An unsigned word takes a `Long`, so that it compares and divides as a signed number.
    pub fn of(element: Element) -> Self {
        match element {
            Element::F32 | Element::F64 => Self::Float,
            Element::Bool => Self::Mask,
            Element::U32 | Element::I64 | Element::U64 => Self::Long,
            _ => Self::Int,
        }
    }

    pub fn bits(self) -> usize {
        if self == Self::Long { 64 } else { 32 }
    }
}

impl BinaryOp {
    pub fn is_comparison(self) -> bool {
        matches!(self, Self::Equal | Self::NotEqual | Self::Less | Self::LessOrEqual)
    }
}

impl Operation {
    pub fn operands(self) -> Vec<NestValue> {
        match self {
            Self::Constant(_) => Vec::new(),
            Self::Load(place) => place.shift.into_iter().collect(),
            Self::Store(_, a) | Self::Map(_, a) | Self::Start(a) | Self::Finish(_, a) | Self::FailIf(a, _) => vec![a],
            Self::Combine(_, a, b) | Self::Accumulate(_, a, b) | Self::AccumulateNan(a, b) => vec![a, b],
            Self::MultiplyAdd { operands, .. } => operands.to_vec(),
            Self::Select(a, b, c) | Self::AccumulateProduct(a, b, c) => vec![a, b, c],
        }
    }
}

impl Nest {
    /// Whether the lanes of a vector hold parts of one total.
    pub fn reduces_lanes(&self) -> bool {
        self.lanes >= self.first_reduced
    }

    /// The statements before the reduced loops.
    pub fn head(&self) -> Range<usize> {
        0..self.body.start
    }

    /// The statements after the reduced loops.
    pub fn tail(&self) -> Range<usize> {
        self.body.end..self.statements.len()
    }

    pub fn kind(&self, value: NestValue) -> ValueKind {
        self.statements[value].kind
    }

    pub fn can_fail(&self) -> bool {
        Failure::ALL.into_iter().any(|failure| self.can_fail_with(failure))
    }

    pub fn can_fail_with(&self, failure: Failure) -> bool {
        self.statements
            .iter()
            .any(|statement| matches!(statement.operation, Operation::FailIf(_, kind) if kind == failure))
    }

    pub fn has_longs(&self) -> bool {
        self.statements.iter().any(|statement| statement.kind == ValueKind::Long)
    }

    pub fn has_floats(&self) -> bool {
        self.statements.iter().any(|statement| statement.kind == ValueKind::Float)
    }

    /// The bits that an `Int` needs. They are fewer than 32 where only the low ones reach memory, and none depends on
    /// a higher one.
    pub fn int_bits(&self) -> usize {
        let is_modular = |statement: &Statement| match statement.operation {
            Operation::Load(place) => place.shift.is_none(),
            Operation::Combine(function, ..) => {
                matches!(function, BinaryOp::Add | BinaryOp::Sub | BinaryOp::Mul | BinaryOp::And)
            }
            operation => matches!(operation, Operation::Constant(_) | Operation::Store(..)),
        };
        let is_narrow =
            self.statements.iter().all(|statement| statement.kind == ValueKind::Int && is_modular(statement));
        match self.cursors.iter().map(|cursor| cursor.element.size()).max() {
            Some(widest) if is_narrow => widest * u8::BITS as usize,
            _ => ValueKind::Int.bits(),
        }
    }

    /// For each statement, whether a store or a failure depends on it.
    pub fn needed(&self) -> Vec<bool> {
        let mut is_needed = vec![false; self.statements.len()];
        for (value, statement) in self.statements.iter().enumerate().rev() {
            is_needed[value] |= match statement.operation {
                Operation::Store(..) | Operation::FailIf(..) => true,
                Operation::Accumulate(_, total, _)
                | Operation::AccumulateProduct(total, ..)
                | Operation::AccumulateNan(total, _) => is_needed[total],
                _ => false,
            };
            if is_needed[value] {
                for operand in statement.operation.operands() {
                    is_needed[operand] = true;
                }
            }
        }
        is_needed
    }

    /// For each value, the last statement in `order` that needs it. A value from the head whose last use is in the body
    /// has `None`, since the next iteration needs it again.
    pub fn last_uses(&self, order: &[NestValue]) -> Vec<Option<NestValue>> {
        let mut last = vec![None; self.statements.len()];
        for &user in order {
            for operand in self.statements[user].operation.operands() {
                let is_needed_by_next_iteration = operand < self.body.start && self.body.contains(&user);
                last[operand] = if is_needed_by_next_iteration { None } else { Some(user) };
            }
        }
        last
    }
}
