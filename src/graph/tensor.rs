//! Typed tensors in memory, row-major and cheap to clone.
//!
//! A tensor of f32 may be *sparse*: it holds only its non-zeros, as a graph's adjacency matrix must. Products, and the
//! stages that make layers of them, work on that list. Whatever else asks for its elements gets them with the zeros.

use std::fmt;
use std::sync::{Arc, OnceLock};

use bytemuck::Pod;

use crate::matrix::{Dtype, Element, with_rust_type};

/// What is known of a tensor without its elements.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Type {
    pub element: Element,
    pub shape: Vec<usize>,
}

impl Type {
    pub fn new(element: Element, shape: &[usize]) -> Self {
        Self { element, shape: shape.to_vec() }
    }

    /// The number of elements.
    pub fn count(&self) -> usize {
        self.shape.iter().product()
    }

    pub fn bytes(&self) -> usize {
        self.count() * self.element.size()
    }

    /// The bytes that the tensor would take if each empty axis had length 1, or `None` if its strides would overflow.
    pub fn extent(&self) -> Option<usize> {
        let extent = self.shape.iter().try_fold(self.element.size(), |size, &length| size.checked_mul(length.max(1)));
        extent.filter(|&extent| isize::try_from(extent).is_ok())
    }
}

impl fmt::Display for Type {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{:?}", self.element, self.shape)
    }
}

/// The elements of a tensor, with their type. Clones share the elements until one of them changes.
#[derive(Clone)]
pub(crate) struct Tensor {
    pub ty: Type,
    elements: Arc<Elements>,
}

#[derive(Clone)]
struct Elements {
    /// All of them in row-major order, which a sparse tensor gets when they are first asked for. Storing them in words
    /// keeps every element type aligned.
    words: OnceLock<Vec<u64>>,
    nonzeros: Option<Vec<Nonzero>>,
}

/// An element of a sparse tensor.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Nonzero {
    /// Its place in row-major order.
    pub offset: usize,
    pub value: f32,
}

fn zero_words(ty: &Type) -> Vec<u64> {
    vec![0; ty.bytes().div_ceil(size_of::<u64>())]
}

#[allow(clippy::unnecessary_cast, reason = "each cast serves every element type")]
impl Tensor {
    pub fn zeros(ty: Type) -> Self {
        let elements = Arc::new(Elements { words: zero_words(&ty).into(), nonzeros: None });
        Self { ty, elements }
    }

    /// A sparse tensor with these offsets and values, in any order. Of several for one offset, the last counts.
    pub fn sparse(shape: &[usize], values: impl IntoIterator<Item = (usize, f32)>) -> Self {
        let mut nonzeros: Vec<Nonzero> = values.into_iter().map(|(offset, value)| Nonzero { offset, value }).collect();
        nonzeros.sort_by_key(|nonzero| nonzero.offset);
        nonzeros.reverse();
        nonzeros.dedup_by_key(|nonzero| nonzero.offset);
        nonzeros.reverse();
        nonzeros.retain(|nonzero| nonzero.value != 0.0);
        let elements = Arc::new(Elements { words: OnceLock::new(), nonzeros: Some(nonzeros) });
        Self { ty: Type::new(Element::F32, shape), elements }
    }

    /// The non-zeros in rising order, if it is sparse.
    pub fn nonzeros(&self) -> Option<&[Nonzero]> {
        self.elements.nonzeros.as_deref().filter(|_| self.element() == Element::F32)
    }

    fn words(&self) -> &[u64] {
        self.elements.words.get_or_init(|| {
            let mut words = zero_words(&self.ty);
            let floats: &mut [f32] = bytemuck::cast_slice_mut(&mut words);
            for nonzero in self.elements.nonzeros.iter().flatten() {
                floats[nonzero.offset] = nonzero.value;
            }
            words
        })
    }

    /// A tensor whose elements are these bytes, little-endian.
    pub fn from_bytes(ty: Type, bytes: &[u8]) -> Self {
        let mut tensor = Self::zeros(ty);
        tensor.values_mut().copy_from_slice(bytes);
        tensor
    }

    /// Elements as a file stores them, with 16-bit floats widened.
    pub fn from_stored(dtype: Dtype, shape: &[usize], bytes: &[u8]) -> Self {
        let ty = Type::new(Element::of(dtype), shape);
        if ty.element.dtype() == dtype {
            return Self::from_bytes(ty, bytes);
        }
        let mut tensor = Self::zeros(ty);
        for (value, stored) in tensor.values_mut::<f32>().iter_mut().zip(bytes.chunks_exact(dtype.size())) {
            *value = dtype.read(stored) as f32;
        }
        tensor
    }

    pub fn from_f32(shape: &[usize], values: &[f32]) -> Self {
        Self::from_bytes(Type::new(Element::F32, shape), bytemuck::cast_slice(values))
    }

    /// Each number becomes the nearest float, or the integer toward zero, held within the type's range.
    pub fn from_reals(element: Element, shape: &[usize], numbers: &[f64]) -> Self {
        let mut tensor = Self::zeros(Type::new(element, shape));
        with_rust_type!(element, T => for (value, &number) in tensor.values_mut::<T>().iter_mut().zip(numbers) {
            *value = if element == Element::Bool { u8::from(number != 0.0) as T } else { number as T };
        });
        tensor
    }

    /// A narrower integer type keeps each number's low bits.
    pub fn from_integers(element: Element, shape: &[usize], numbers: &[i64]) -> Self {
        let mut tensor = Self::zeros(Type::new(element, shape));
        with_rust_type!(element, T => for (value, &number) in tensor.values_mut::<T>().iter_mut().zip(numbers) {
            *value = if element == Element::Bool { u8::from(number != 0) as T } else { number as T };
        });
        tensor
    }

    pub fn element(&self) -> Element {
        self.ty.element
    }

    pub fn shape(&self) -> &[usize] {
        &self.ty.shape
    }

    pub fn count(&self) -> usize {
        self.ty.count()
    }

    pub fn bytes(&self) -> &[u8] {
        self.values()
    }

    /// The tensor's bytes as `T`s.
    pub fn values<T: Pod>(&self) -> &[T] {
        &bytemuck::cast_slice(self.words())[..self.ty.bytes() / size_of::<T>()]
    }

    /// Whether another tensor has the same elements, so that changing them would take a copy.
    pub fn is_shared(&self) -> bool {
        Arc::strong_count(&self.elements) > 1
    }

    /// Copies the elements first, if another tensor shares them.
    pub fn values_mut<T: Pod>(&mut self) -> &mut [T] {
        let count = self.ty.bytes() / size_of::<T>();
        self.words();
        let elements = Arc::make_mut(&mut self.elements);
        elements.nonzeros = None;
        &mut bytemuck::cast_slice_mut(elements.words.get_mut().expect("they were just asked for"))[..count]
    }

    /// A copy of the elements as f64s.
    pub fn reals(&self) -> Vec<f64> {
        with_rust_type!(self.element(), T => self.values::<T>().iter().map(|&value| value as f64).collect())
    }

    /// A copy of the elements as i64s. A `u64` keeps its bits, and a float loses its fraction.
    pub fn integers(&self) -> Vec<i64> {
        with_rust_type!(self.element(), T => self.values::<T>().iter().map(|&value| value as i64).collect())
    }

    /// The tensor's bytes, read as another type of the same size.
    pub fn retyped(&self, ty: Type) -> Self {
        assert_eq!(ty.bytes(), self.ty.bytes(), "a new type keeps the size");
        Self { ty, elements: Arc::clone(&self.elements) }
    }

    pub fn reshaped(&self, shape: &[usize]) -> Self {
        self.retyped(Type::new(self.element(), shape))
    }

    pub fn has_nan(&self) -> bool {
        match self.element() {
            Element::F32 => self.values::<f32>().iter().any(|number| number.is_nan()),
            Element::F64 => self.values::<f64>().iter().any(|number| number.is_nan()),
            _ => false,
        }
    }

    /// Whether there are elements, and all have the same bits.
    pub fn is_uniform(&self) -> bool {
        let bytes = self.bytes();
        let size = self.element().size();
        !bytes.is_empty() && bytes[size..] == bytes[..bytes.len() - size]
    }
}

impl PartialEq for Tensor {
    fn eq(&self, other: &Self) -> bool {
        self.ty == other.ty && self.words() == other.words()
    }
}

impl fmt::Debug for Tensor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.ty.fmt(f)
    }
}
