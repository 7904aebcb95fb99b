//! What a fused loop computes for each element: a tree of element-wise primitives over loads.

use std::ops::RangeInclusive;
use std::rc::Rc;

use super::{Access, BufferId};
use crate::graph::{Binary, Tensor, Type, Unary};
use crate::matrix::Element;

/// What a node of an expression does with its operands.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Term {
    /// The bits of an f32, or the value of an integer.
    Number(i64),
    Load(Access),
    /// A load from a table, the first access, shifted by as many elements as the second access holds in i32.
    Lookup(Access, Access),
    /// The element of a constant list at an i32 index, which [`Expression::range`] has shown to lie inside it.
    Entry(BufferId),
    /// One of the sweep's totals.
    Total(usize),
    Unary(Unary),
    Binary(Binary),
    Select,
    Cast,
    /// An index along an axis of this length, as an i32 from 0. The model fails if it is out of range.
    Checked(usize),
}

#[derive(Debug, PartialEq)]
pub(crate) struct ExpressionNode {
    pub term: Term,
    pub element: Element,
    pub operands: Vec<Expression>,
    /// The nodes of the tree, with a shared one counted each time.
    pub size: usize,
}

/// A tree that is cheap to clone. Its accesses have the axes of the sweep or the layer that holds it.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Expression(Rc<ExpressionNode>);

impl std::ops::Deref for Expression {
    type Target = ExpressionNode;

    fn deref(&self) -> &ExpressionNode {
        &self.0
    }
}

impl Expression {
    pub fn new(term: Term, element: Element, operands: Vec<Self>) -> Self {
        let size = 1 + operands.iter().map(|operand| operand.size).sum::<usize>();
        Self(Rc::new(ExpressionNode { term, element, operands, size }))
    }

    /// A tensor's first element, as a number.
    pub fn first_of(tensor: &Tensor) -> Self {
        let element = tensor.element();
        let first = Tensor::from_bytes(Type::new(element, &[]), &tensor.bytes()[..element.size()]);
        match element {
            Element::F32 => Self::float(first.values::<f32>()[0]),
            _ => Self::integer(first.integers()[0], element),
        }
    }

    pub fn float(number: f32) -> Self {
        Self::new(Term::Number(number.to_bits().into()), Element::F32, Vec::new())
    }

    pub fn integer(number: i64, element: Element) -> Self {
        Self::new(Term::Number(number), element, Vec::new())
    }

    pub fn load(access: Access, element: Element) -> Self {
        Self::new(Term::Load(access), element, Vec::new())
    }

    pub fn total(index: usize, element: Element) -> Self {
        Self::new(Term::Total(index), element, Vec::new())
    }

    pub fn binary(function: Binary, a: Self, b: Self) -> Self {
        let element = if function.is_comparison() { Element::Bool } else { a.element };
        Self::new(Term::Binary(function), element, vec![a, b])
    }

    /// The sum of two i32 expressions. Numbers are added at once, and a second operand of 0 is dropped.
    pub fn plus(self, other: Self) -> Self {
        match (&self.term, &other.term) {
            (&Term::Number(a), &Term::Number(b)) => Self::integer(i64::from((a + b) as i32), Element::I32),
            (_, Term::Number(0)) => self,
            _ => Self::binary(Binary::Add, self, other),
        }
    }

    /// A multiple of an i32 expression. A number is multiplied at once, and a factor of 1 is dropped.
    pub fn times(self, factor: i64) -> Self {
        match self.term {
            Term::Number(number) => Self::integer(i64::from(number.wrapping_mul(factor) as i32), Element::I32),
            _ if factor == 1 => self,
            _ => Self::binary(Binary::Mul, self, Self::integer(factor, Element::I32)),
        }
    }

    pub fn cast(self, element: Element) -> Self {
        if self.element == element { self } else { Self::new(Term::Cast, element, vec![self]) }
    }

    /// The expression's value, if it is nothing but a float.
    pub fn as_float(&self) -> Option<f32> {
        match self.term {
            Term::Number(bits) if self.element == Element::F32 => Some(f32::from_bits(bits as u32)),
            _ => None,
        }
    }

    /// The expression's access, if it is nothing but a load.
    pub fn as_load(&self) -> Option<&Access> {
        match &self.term {
            Term::Load(access) => Some(access),
            _ => None,
        }
    }

    /// Bounds on the value of an integer expression, whatever it loads.
    pub fn range(&self) -> RangeInclusive<i128> {
        let (least, greatest) = self.element.range();
        let whole = least as i128..=greatest as i128;
        // A value that leaves its type wraps, and could then be anything.
        self.unwrapped_range()
            .filter(|range| whole.contains(range.start()) && whole.contains(range.end()))
            .unwrap_or(whole)
    }

    fn unwrapped_range(&self) -> Option<RangeInclusive<i128>> {
        let (function, a, b) = match (&self.term, &self.operands[..]) {
            (&Term::Number(number), _) => return Some(number.into()..=number.into()),
            (Term::Cast, [x]) if !x.element.is_float() => return Some(x.range()),
            (&Term::Binary(function), [a, b]) if !function.is_comparison() => (function, a.range(), b.range()),
            _ => return None,
        };
        // Each of these has its extremes where both operands have theirs.
        let apply: fn(i128, i128) -> i128 = match function {
            Binary::Add => i128::saturating_add,
            Binary::Sub => i128::saturating_sub,
            Binary::Mul => i128::saturating_mul,
            Binary::Min => i128::min,
            Binary::Max => i128::max,
            Binary::ShiftRight if *b.start() >= 0 && *b.end() < i32::BITS.into() => |a, b| a >> b,
            _ => return None,
        };
        let corners = [a.start(), a.end()].map(|&a| [apply(a, *b.start()), apply(a, *b.end())]).concat();
        Some(*corners.iter().min()?..=*corners.iter().max()?)
    }

    /// Every term, once for each time that it occurs.
    pub fn terms(&self) -> Vec<&Term> {
        let mut terms = vec![&self.term];
        for operand in &self.operands {
            terms.extend(operand.terms());
        }
        terms
    }

    pub fn has_lookup(&self) -> bool {
        self.terms().iter().any(|term| matches!(term, Term::Lookup(..)))
    }

    pub fn has_total(&self) -> bool {
        self.terms().iter().any(|term| matches!(term, Term::Total(_)))
    }

    /// Gives `rank` axes to an expression whose value is the same everywhere.
    pub fn uniform(&self, rank: usize) -> Self {
        self.with_accesses(|access| Access { strides: vec![0; rank], ..access.clone() })
    }

    /// Every access, once for each time that it occurs.
    pub fn accesses(&self) -> Vec<&Access> {
        let mut accesses = Vec::new();
        for term in self.terms() {
            match term {
                Term::Load(access) => accesses.push(access),
                Term::Lookup(table, shifts) => accesses.extend([table, shifts]),
                _ => {}
            }
        }
        accesses
    }

    /// The tree with each leaf replaced, or `None` if any cannot be.
    fn try_with_leaves(&self, replace: &mut dyn FnMut(&Self) -> Option<Self>) -> Option<Self> {
        if self.operands.is_empty() {
            return replace(self);
        }
        let operands = self.operands.iter().map(|operand| operand.try_with_leaves(replace)).collect::<Option<_>>()?;
        Some(Self::new(self.term.clone(), self.element, operands))
    }

    /// The tree with each leaf replaced, from left to right.
    pub fn with_leaves(&self, mut replace: impl FnMut(&Self) -> Self) -> Self {
        self.try_with_leaves(&mut |leaf| Some(replace(leaf))).expect("every leaf is replaced")
    }

    /// The tree with `new` wherever it has the subtree `old`.
    pub fn replacing(&self, old: &Self, new: &Self) -> Self {
        if self == old {
            return new.clone();
        }
        let operands = self.operands.iter().map(|operand| operand.replacing(old, new)).collect();
        Self::new(self.term.clone(), self.element, operands)
    }

    /// The tree with each access replaced, or `None` if any cannot be, or if a table would be read backwards.
    pub fn try_with_accesses(&self, replace: &dyn Fn(&Access) -> Option<Access>) -> Option<Self> {
        self.try_with_leaves(&mut |leaf| {
            let term = match &leaf.term {
                Term::Load(access) => Term::Load(replace(access)?),
                Term::Lookup(table, shifts) => {
                    // A vector's offsets from one address have no sign.
                    let table = replace(table).filter(|table| table.strides.iter().all(|&stride| stride >= 0))?;
                    Term::Lookup(table, replace(shifts)?)
                }
                _ => return Some(leaf.clone()),
            };
            Some(Self::new(term, leaf.element, Vec::new()))
        })
    }

    /// The tree with each access replaced, by a function that makes no stride negative.
    pub fn with_accesses(&self, replace: impl Fn(&Access) -> Access) -> Self {
        self.try_with_accesses(&|access| Some(replace(access))).expect("no stride changes its sign")
    }

    /// The same values in another shape, if the strides of every access can say that.
    pub fn reshaped(&self, from: &[usize], to: &[usize]) -> Option<Self> {
        self.try_with_accesses(&|access| access.reshaped(from, to))
    }
}
