//! Matrix products. Those of f32 go to the fast kernels, and so do those of small integers, in pieces that stay exact.

use super::arithmetic::{Number, in_product_type};
use super::require_same_element;
use crate::error::{Result, bail};
use crate::graph::walk::for_each_row;
use crate::graph::{Tensor, Type, View, broadcast_shapes};
use crate::matrix::{Accumulate, Element, MatrixView, MatrixViewMut, Needed, multiply_tiles};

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
        /// Shorter pieces would not repay their conversion.
        const SHORTEST_PIECE: usize = 32;
        let [a_floats, b_floats] = [a, b].map(as_floats);
        let largest_term = largest_magnitude(&a_floats) * largest_magnitude(&b_floats);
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
            let length = exact_terms.min(terms - first);
            let piece = MatrixViewMut::row_major(&mut sums, rows, columns);
            f32::multiply(piece, a.slice_columns(first..first + length), b.slice_rows(first..first + length));
            for (row, sums) in sums.chunks(columns).enumerate() {
                for (total, &sum) in result.row_mut(row).iter_mut().zip(sums) {
                    *total = total.plus(sum as i32);
                }
            }
        }
    }
}

/// Row by row.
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

/// Magnitudes have the order of their bits, and a search among those vectorises.
fn largest_magnitude(floats: &[f32]) -> u64 {
    let bits = floats.iter().fold(0, |largest, value| value.abs().to_bits().max(largest));
    f32::from_bits(bits) as u64
}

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

/// The batch axes, the rows and the columns of an operand.
fn matrices(shape: &[usize], is_transposed: bool) -> Option<(&[usize], usize, usize)> {
    let [batch @ .., first, second] = shape else { return None };
    Some(if is_transposed { (batch, *second, *first) } else { (batch, *first, *second) })
}

pub(super) fn result_type(a: &Type, b: &Type, transposed: [bool; 2]) -> Result<Type> {
    require_same_element(a, b)?;
    match (matrices(&a.shape, transposed[0]), matrices(&b.shape, transposed[1])) {
        (Some((a_batch, rows, terms)), Some((b_batch, b_terms, columns)))
            if terms == b_terms && a.element != Element::Bool =>
        {
            let mut shape = broadcast_shapes(&[a_batch, b_batch])?;
            shape.extend([rows, columns]);
            Ok(Type { element: a.element, shape })
        }
        _ => bail!("{a} and {b} cannot be multiplied"),
    }
}

pub(super) fn evaluate(a: &Tensor, b: &Tensor, transposed: [bool; 2], ty: &Type) -> Tensor {
    if a.count() == 0 {
        return Tensor::zeros(ty.clone());
    }
    in_product_type!(ty.element, multiply(a, b, transposed, &ty.shape)).cast(ty.element)
}

fn multiply<T: Multiply>(a: &Tensor, b: &Tensor, transposed: [bool; 2], shape: &[usize]) -> Tensor {
    let [a, b] = [a, b].map(|operand| operand.cast(T::ELEMENT));
    let (batch, rows, columns) = matrices(shape, false).expect("the shape rule held");
    let (a_batch, _, terms) = matrices(a.shape(), transposed[0]).expect("the shape rule held");
    let (b_batch, ..) = matrices(b.shape(), transposed[1]).expect("the shape rule held");
    // One right operand serves all the left ones in one tall product.
    let is_tall = b.count() == terms * columns && !transposed[0];
    let rows = if is_tall { a.count() / terms } else { rows };
    let [a_numbers, b_numbers] = [a_batch, b_batch].map(|own| matrix_numbers(own, batch));

    let mut result = Tensor::zeros(Type::new(T::ELEMENT, shape));
    for_each_row(result.values_mut::<T>(), rows * columns, rows * columns * terms, &|index, result| {
        let a = matrix(a.values(), a_numbers[index] as usize, (rows, terms), transposed[0]);
        let b = matrix(b.values(), b_numbers[index] as usize, (terms, columns), transposed[1]);
        T::multiply(MatrixViewMut::row_major(result, rows, columns), a, b);
    });
    result
}

/// For each matrix of the result, which of an operand's it takes.
fn matrix_numbers(own: &[usize], batch: &[usize]) -> Vec<i64> {
    let numbers: Vec<i64> = (0..own.iter().product::<usize>() as i64).collect();
    View::broadcast(own, batch).evaluate(&Tensor::from_integers(Element::I64, own, &numbers)).integers()
}

fn matrix<T>(all: &[T], number: usize, (rows, columns): (usize, usize), is_transposed: bool) -> MatrixView<'_, T> {
    let values = &all[number * rows * columns..][..rows * columns];
    if is_transposed {
        MatrixView::row_major(values, columns, rows).transpose()
    } else {
        MatrixView::row_major(values, rows, columns)
    }
}
