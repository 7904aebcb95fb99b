//! The memory that steps read and write.

use std::ops::{Index, IndexMut};

use super::{Access, BufferId, Expression};
use crate::graph::{Tensor, View, row_major_strides};
use crate::matrix::Element;

/// A run of elements of one type. It has no address until the memory pass gives it one.
#[derive(Clone, Debug)]
pub(crate) struct Buffer {
    pub element: Element,
    pub count: usize,
    pub home: Home,
    /// How many bytes before and after it may be read, and then ignored.
    pub margin: usize,
}

/// Whose memory a buffer is.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Home {
    Input(usize),
    Output(usize),
    Constant(Tensor),
    Arena,
    /// Part of another buffer, from this element on. So the parts of a concatenation are not copied.
    ///
    /// A buffer of u8 may hold parts of any type, and each counts in its own elements.
    Within(BufferId, usize),
}

/// All the buffers of a model, by their [`BufferId`].
#[derive(Clone, Default)]
pub(crate) struct Buffers(pub Vec<Buffer>);

impl Buffer {
    pub fn bytes(&self) -> usize {
        self.count * self.element.size()
    }
}

impl Buffers {
    pub fn add(&mut self, element: Element, count: usize, home: Home) -> BufferId {
        self.0.push(Buffer { element, count, home, margin: 0 });
        self.0.len() - 1
    }

    /// A new tensor in the arena, with its axes in `order`.
    pub fn temporary(&mut self, element: Element, shape: &[usize], order: &[usize]) -> Access {
        Access::ordered(self.add(element, shape.iter().product(), Home::Arena), shape, order)
    }

    /// A new row-major tensor in the arena.
    pub fn row_major(&mut self, element: Element, shape: &[usize]) -> Access {
        Access::whole(self.add(element, shape.iter().product(), Home::Arena), shape)
    }

    /// A new constant buffer that holds exactly this tensor.
    pub fn table(&mut self, tensor: Tensor) -> Access {
        let shape = tensor.shape().to_vec();
        Access::whole(self.add(tensor.element(), tensor.count(), Home::Constant(tensor)), &shape)
    }

    /// A constant in the least memory: no axis along which it repeats, and integers in the narrowest type.
    pub fn constant(&mut self, tensor: &Tensor) -> Expression {
        if tensor.is_uniform() {
            return Expression::first_of(tensor);
        }
        let mut distinct = tensor.clone();
        for axis in 0..tensor.shape().len() {
            if repeats_along(&distinct, axis) {
                distinct = View::whole(distinct.shape()).sliced(axis, 0, 1, 1).evaluate(&distinct);
            }
        }
        let stored = distinct.cast(narrowest(&distinct));
        let table = self.table(stored);
        self.load(&table).cast(tensor.element())
    }

    /// The contents of a buffer, if it is a constant.
    pub fn tensor(&self, buffer: BufferId) -> Option<&Tensor> {
        match &self[buffer].home {
            Home::Constant(tensor) => Some(tensor),
            _ => None,
        }
    }

    /// The buffer that has a home of its own and holds this one, and the element at which this one starts there.
    pub fn root(&self, mut buffer: BufferId) -> (BufferId, usize) {
        let mut start = 0;
        while let Home::Within(outer, offset) = self[buffer].home {
            buffer = outer;
            start += offset;
        }
        (buffer, start)
    }

    /// Whether a buffer lies in the arena on its own, with no other buffer inside it.
    pub fn is_plain(&self, buffer: BufferId) -> bool {
        let is_inside = |other: &Buffer| matches!(other.home, Home::Within(outer, _) if outer == buffer);
        self[buffer].home == Home::Arena && !self.0.iter().any(is_inside)
    }

    pub fn load(&self, access: &Access) -> Expression {
        Expression::load(access.clone(), self[access.buffer].element)
    }
}

/// Whether an axis has several entries, which are all the same.
fn repeats_along(tensor: &Tensor, axis: usize) -> bool {
    let length = tensor.shape()[axis];
    let entry_bytes = row_major_strides(tensor.shape())[axis] as usize * tensor.element().size();
    // A block repeats its first entry if shifting it by one entry changes nothing.
    let repeats = |block: &[u8]| block[entry_bytes..] == block[..block.len() - entry_bytes];
    length > 1 && tensor.bytes().chunks(entry_bytes * length).all(repeats)
}
/// The narrowest type that holds all of a tensor's elements.
fn narrowest(tensor: &Tensor) -> Element {
    if !matches!(tensor.element(), Element::I32 | Element::I64) {
        return tensor.element();
    }
    let numbers = tensor.integers();
    let holds_all = |element: &Element| {
        let (least, greatest) = element.range();
        numbers.iter().all(|number| (least as i64..=greatest as i64).contains(number))
    };
    [Element::I8, Element::U8, Element::I16, Element::I32].into_iter().find(holds_all).unwrap_or(tensor.element())
}

impl Index<BufferId> for Buffers {
    type Output = Buffer;

    fn index(&self, buffer: BufferId) -> &Buffer {
        &self.0[buffer]
    }
}

impl IndexMut<BufferId> for Buffers {
    fn index_mut(&mut self, buffer: BufferId) -> &mut Buffer {
        &mut self.0[buffer]
    }
}
