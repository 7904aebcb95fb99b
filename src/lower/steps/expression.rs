//! What a fused loop computes for each element: a tree of element-wise primitives over loads.

use std::rc::Rc;

use super::Access;
use crate::graph::{Binary, Tensor, Unary};
use crate::matrix::Element;

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Term {
    /// The bits of an f32, or the value of an integer.
    Number(i64),
    Load(Access),
    /// A load from as many elements further on as the second access says, in i32.
    Lookup(Access, Access),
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
pub(crate) struct Node {
    pub term: Term,
    pub element: Element,
    pub operands: Vec<Expression>,
    /// The nodes of the tree, with a shared one counted each time.
    pub size: usize,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Expression(Rc<Node>);

impl std::ops::Deref for Expression {
    type Target = Node;

    fn deref(&self) -> &Node {
        &self.0
    }
}

impl Expression {
    pub fn new(term: Term, element: Element, operands: Vec<Self>) -> Self {
        let size = 1 + operands.iter().map(|operand| operand.size).sum::<usize>();
        Self(Rc::new(Node { term, element, operands, size }))
    }

    pub fn first_of(tensor: &Tensor) -> Self {
        let first = Tensor::from_bytes(
            crate::graph::Type::new(tensor.element(), &[]),
            &tensor.bytes()[..tensor.element().size()],
        );
        match tensor.element() {
            Element::F32 => Self::float(first.values::<f32>()[0]),
            element => Self::integer(first.integers()[0], element),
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

    pub fn cast(self, element: Element) -> Self {
        if self.element == element { self } else { Self::new(Term::Cast, element, vec![self]) }
    }

    pub fn as_float(&self) -> Option<f32> {
        match self.term {
            Term::Number(bits) if self.element == Element::F32 => Some(f32::from_bits(bits as u32)),
            _ => None,
        }
    }

    /// Its access, if it is nothing but a load.
    pub fn as_load(&self) -> Option<&Access> {
        match &self.term {
            Term::Load(access) => Some(access),
            _ => None,
        }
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

    /// For a value that is the same everywhere: the same with so many axes.
    pub fn uniform(&self, rank: usize) -> Self {
        self.with_accesses(|own| Access { strides: vec![0; rank], ..own.clone() })
    }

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
    pub fn with_leaves(&self, replace: &mut dyn FnMut(&Self) -> Option<Self>) -> Option<Self> {
        if self.operands.is_empty() {
            return replace(self);
        }
        let operands = self.operands.iter().map(|operand| operand.with_leaves(replace)).collect::<Option<_>>()?;
        Some(Self::new(self.term.clone(), self.element, operands))
    }

    /// The tree with `new` wherever it has the subtree `old`.
    pub fn replacing(&self, old: &Self, new: &Self) -> Self {
        if self == old {
            return new.clone();
        }
        let operands = self.operands.iter().map(|operand| operand.replacing(old, new)).collect();
        Self::new(self.term.clone(), self.element, operands)
    }

    pub fn try_with_accesses(&self, replace: &dyn Fn(&Access) -> Option<Access>) -> Option<Self> {
        self.with_leaves(&mut |leaf| {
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

    pub fn with_accesses(&self, replace: impl Fn(&Access) -> Access) -> Self {
        self.try_with_accesses(&|access| Some(replace(access))).expect("no stride changes its sign")
    }

    pub fn reshaped(&self, from: &[usize], to: &[usize]) -> Option<Self> {
        self.try_with_accesses(&|access| access.reshaped(from, to))
    }
}
