//! The `MatMul` primitive: its shape rule and its evaluation, with batch axes that broadcast.
//!
//! Products of f32 go to the fast kernels. So do those of small integers, in pieces short enough that every sum is exact
//! in f32. Other types take plain loops.

use super::arithmetic::{Number, in_product_type};
use super::{require_same_element, sparse_product};
use crate::error::{Result, bail};
use crate::graph::walk::for_each_row;
use crate::graph::{Tensor, Type, View, broadcast_shapes};
use crate::matrix::{Accumulate, Element, MatrixView, MatrixViewMut, Needed, multiply_tiles};

/// The fewest terms of an integer product that are worth summing in f32. Fewer would not repay the conversion.
const SHORTEST_PIECE: usize = 32;

/// A number type whose matrices can be multiplied.
pub(super) trait Multiply: Number {
    /// Sets `result`, which holds zeros, to `a b`.
    fn multiply(result: MatrixViewMut<'_, Self>, a: MatrixView<'_, Self>, b: MatrixView<'_, Self>) {
        multiply_plainly(result, a, b);
    }
}

impl Multiply for f64 {}

impl Multiply for i64 {}

impl Multiply for f32 {
    fn multiply(result: MatrixViewMut<'_, Self>, a: MatrixView<'_, Self>, b: MatrixView<'_, Self>) {
        multiply_tiles(result, Accumulate::Replace, a, b, Needed::All);
    }
}

impl Multiply for i32 {
    fn multiply(mut result: MatrixViewMut<'_, Self>, a: MatrixView<'_, Self>, b: MatrixView<'_, Self>) {
        let a_floats = as_floats(a);
        let b_floats = as_floats(b);
        let largest_term = largest_magnitude(&a_floats) * largest_magnitude(&b_floats);
        // An f32 holds every integer up to 2^24, so a sum of this many terms is never rounded.
        let exact_terms = ((1 << f32::MANTISSA_DIGITS) / largest_term.max(1)) as usize;
        if exact_terms < SHORTEST_PIECE {
            return multiply_plainly(result, a, b);
        }
        let rows = a.rows();
        let terms = a.cols();
        let columns = b.cols();
        let a = MatrixView::row_major(&a_floats, rows, terms);
        let b = MatrixView::row_major(&b_floats, terms, columns);
        let mut sums = vec![0.0; rows * columns];
        for first in (0..terms).step_by(exact_terms) {
            let piece = first..terms.min(first + exact_terms);
            let piece_sums = MatrixViewMut::row_major(&mut sums, rows, columns);
            f32::multiply(piece_sums, a.slice_columns(piece.clone()), b.slice_rows(piece));
            for (row, sums) in sums.chunks(columns).enumerate() {
                for (total, &sum) in result.row_mut(row).iter_mut().zip(sums) {
                    *total = total.plus(sum as i32);
                }
            }
        }
    }
}

/// The entries as f32, in row-major order.
fn as_floats(matrix: MatrixView<'_, i32>) -> Vec<f32> {
    let mut floats = Vec::with_capacity(matrix.rows() * matrix.cols());
    for row in 0..matrix.rows() {
        match matrix.contiguous_row(row) {
            Some(values) => floats.extend(values.iter().map(|&value| value as f32)),
            None => floats.extend((0..matrix.cols()).map(|column| matrix[(row, column)] as f32)),
        }
    }
    floats
}

fn largest_magnitude(floats: &[f32]) -> u64 {
    // Magnitudes have the order of their bits, and a search among those vectorises.
    let bits = floats.iter().fold(0, |largest, value| value.abs().to_bits().max(largest));
    f32::from_bits(bits) as u64
}

/// Adds `a b` to `result`.
fn multiply_plainly<T: Number>(mut result: MatrixViewMut<'_, T>, a: MatrixView<'_, T>, b: MatrixView<'_, T>) {
    for row in 0..a.rows() {
        let sums = result.row_mut(row);
        for term in 0..a.cols() {
            let factor = a[(row, term)];
            for (column, sum) in sums.iter_mut().enumerate() {
                *sum = sum.plus(factor.times(b[(term, column)]));
            }
        }
    }
}

/// A tensor's shape, seen as a batch of matrices. The rows and columns are those after any transposition.
#[derive(Clone, Copy)]
struct MatrixBatch<'a> {
    batch: &'a [usize],
    rows: usize,
    columns: usize,
    is_transposed: bool,
}

impl<'a> MatrixBatch<'a> {
    /// `None` if the shape has fewer than two axes.
    fn new(shape: &'a [usize], is_transposed: bool) -> Option<Self> {
        let [batch @ .., first, second] = shape else { return None };
        let rows = if is_transposed { *second } else { *first };
        let columns = if is_transposed { *first } else { *second };
        Some(Self { batch, rows, columns, is_transposed })
    }

    /// For each matrix of a result with the batch axes `result_batch`, the index of the matrix here that it takes.
    fn broadcast_indices(self, result_batch: &[usize]) -> Vec<i64> {
        let count: usize = self.batch.iter().product();
        let indices: Vec<i64> = (0..count as i64).collect();
        let indices = Tensor::from_integers(Element::I64, self.batch, &indices);
        View::broadcast(self.batch, result_batch).evaluate(&indices).integers()
    }

    /// One of the matrices among a tensor's `values`.
    fn matrix<T>(self, values: &[T], index: usize) -> MatrixView<'_, T> {
        let size = self.rows * self.columns;
        let values = &values[index * size..][..size];
        if self.is_transposed {
            MatrixView::row_major(values, self.columns, self.rows).transpose()
        } else {
            MatrixView::row_major(values, self.rows, self.columns)
        }
    }
}

/// The type of `a b`. `transposed` tells for each operand whether its last two axes are swapped first.
pub(super) fn result_type(a: &Type, b: &Type, transposed: [bool; 2]) -> Result<Type> {
    require_same_element(a, b)?;
    match (MatrixBatch::new(&a.shape, transposed[0]), MatrixBatch::new(&b.shape, transposed[1])) {
        (Some(left), Some(right)) if left.columns == right.rows && a.element != Element::Bool => {
            let mut shape = broadcast_shapes(&[left.batch, right.batch])?;
            shape.extend([left.rows, right.columns]);
            Ok(Type { element: a.element, shape })
        }
        _ => bail!("{a} and {b} cannot be multiplied"),
    }
}

/// `a b`, whose type `ty` is from [`result_type`].
pub(super) fn evaluate(a: &Tensor, b: &Tensor, transposed: [bool; 2], ty: &Type) -> Tensor {
    if a.count() == 0 {
        return Tensor::zeros(ty.clone());
    }
    if let Some(product) = sparse_product::evaluate([a, b], transposed, ty) {
        return product;
    }
    in_product_type!(ty.element, multiply(a, b, transposed, &ty.shape)).cast(ty.element)
}

fn multiply<T: Multiply>(a: &Tensor, b: &Tensor, transposed: [bool; 2], shape: &[usize]) -> Tensor {
    let a = a.cast(T::ELEMENT);
    let b = b.cast(T::ELEMENT);
    let mut left = MatrixBatch::new(a.shape(), transposed[0]).expect("the shape rule held");
    let right = MatrixBatch::new(b.shape(), transposed[1]).expect("the shape rule held");
    let result_batch = &shape[..shape.len() - 2];
    let left_indices = left.broadcast_indices(result_batch);
    let right_indices = right.broadcast_indices(result_batch);
    // If one right matrix serves all the left ones, those are stacked into one tall matrix.
    if b.count() == right.rows * right.columns && !left.is_transposed {
        left.rows = a.count() / left.columns;
    }

    let size = left.rows * right.columns;
    let mut result = Tensor::zeros(Type::new(T::ELEMENT, shape));
    for_each_row(result.values_mut::<T>(), size, size * left.columns, &|index, result| {
        let a = left.matrix(a.values(), left_indices[index] as usize);
        let b = right.matrix(b.values(), right_indices[index] as usize);
        T::multiply(MatrixViewMut::row_major(result, left.rows, right.columns), a, b);
    });
    result
}
