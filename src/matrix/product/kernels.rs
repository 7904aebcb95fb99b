//! The product for one tile on one thread, by the fastest kernel that suits the shapes and the processor.
//!
//! The general kernels come from crates: `private-gemm-x86` for AVX2 and AVX-512, and `matrixmultiply` elsewhere.
//! Both first copy an operand into panels, which does not pay for a single vector. So that case has loops of its own.

use pulp::{Arch, Simd, WithSimd};

use super::Accumulate;
use crate::matrix::view::{MatrixView, MatrixViewMut};

impl Accumulate {
    /// The factor of the product.
    fn sign(self) -> f32 {
        if self == Self::Subtract { -1.0 } else { 1.0 }
    }
}

/// Sets `result` to `a b`, or adds or subtracts that.
pub(super) fn multiply(
    mut result: MatrixViewMut<'_, f32>,
    accumulate: Accumulate,
    a: MatrixView<'_, f32>,
    b: MatrixView<'_, f32>,
) {
    let is_empty = a.rows() == 0 || a.cols() == 0 || b.cols() == 0;
    if is_empty {
        return multiply_portably(result, accumulate, a, b);
    }
    if let Some(product) = VectorProduct::new(&mut result, accumulate, a, b) {
        return Arch::new().dispatch(product);
    }
    #[cfg(target_arch = "x86_64")]
    if x86::is_supported() {
        return x86::multiply(result, accumulate, a, b);
    }
    multiply_portably(result, accumulate, a, b);
}

/// The kernel for any processor and any shapes, even empty ones.
pub(super) fn multiply_portably(
    mut result: MatrixViewMut<'_, f32>,
    accumulate: Accumulate,
    a: MatrixView<'_, f32>,
    b: MatrixView<'_, f32>,
) {
    assert!(result.rows() == a.rows() && a.cols() == b.rows() && b.cols() == result.cols());
    let factor_of_old = if accumulate == Accumulate::Replace { 0.0 } else { 1.0 };
    let left = a.raw();
    let right = b.raw();
    let output = result.raw();
    // SAFETY: the shapes agree, so the kernel touches only entries of the three views. Those of `result` are distinct
    // from each other, and its borrow keeps them apart from `a` and `b`.
    unsafe {
        matrixmultiply::sgemm(
            a.rows(),
            a.cols(),
            b.cols(),
            accumulate.sign(),
            left.start,
            left.row_stride,
            left.column_stride,
            right.start,
            right.row_stride,
            right.column_stride,
            factor_of_old,
            output.start,
            output.row_stride,
            output.column_stride,
        );
    }
}

#[cfg(target_arch = "x86_64")]
mod x86 {
    use std::ptr::null;

    use private_gemm_x86::{Accum, DType, DstKind, IType, InstrSet, gemm};

    use super::{Accumulate, MatrixView, MatrixViewMut};

    pub fn is_supported() -> bool {
        is_x86_feature_detected!("avx2") && is_x86_feature_detected!("fma")
    }

    /// The kernel for processors with AVX2 or AVX-512, and for operands that are not empty.
    pub fn multiply(
        mut result: MatrixViewMut<'_, f32>,
        accumulate: Accumulate,
        a: MatrixView<'_, f32>,
        b: MatrixView<'_, f32>,
    ) {
        assert!(is_supported());
        assert!(result.rows() == a.rows() && a.cols() == b.rows() && b.cols() == result.cols());
        let instructions = if is_x86_feature_detected!("avx512f") { InstrSet::Avx512 } else { InstrSet::Avx256 };
        let replace_or_add = if accumulate == Accumulate::Replace { Accum::Replace } else { Accum::Add };
        let factor = accumulate.sign();
        let is_conjugated = false;
        let threads = 1;
        let left = a.raw();
        let right = b.raw();
        let output = result.raw();
        // SAFETY: the processor has these instructions. The shapes agree, so the kernel touches only entries of the
        // three views, and the borrow of `result` keeps it apart from `a` and `b`. The null pointers decline what is
        // optional: lists of the result's rows and columns, and a diagonal matrix between the operands.
        unsafe {
            gemm(
                DType::F32,
                IType::U64,
                instructions,
                a.rows(),
                b.cols(),
                a.cols(),
                output.start.cast(),
                output.row_stride,
                output.column_stride,
                null(),
                null(),
                DstKind::Full,
                replace_or_add,
                left.start.cast(),
                left.row_stride,
                left.column_stride,
                is_conjugated,
                null(),
                0,
                right.start.cast(),
                right.row_stride,
                right.column_stride,
                is_conjugated,
                (&raw const factor).cast(),
                threads,
            );
        }
    }
}

/// A row vector times a matrix.
struct VectorProduct<'a> {
    result: &'a mut [f32],
    accumulate: Accumulate,
    vector: &'a [f32],
    matrix: MatrixView<'a, f32>,
}

impl<'a> VectorProduct<'a> {
    /// The product `a b` in this form, if one operand and the result are vectors without gaps.
    fn new(
        result: &'a mut MatrixViewMut<'_, f32>,
        accumulate: Accumulate,
        a: MatrixView<'a, f32>,
        b: MatrixView<'a, f32>,
    ) -> Option<Self> {
        let (vector, matrix) = match (a.rows(), b.cols()) {
            (_, 1) => (b.transpose(), a.transpose()),
            (1, _) => (a, b),
            _ => return None,
        };
        Some(Self { result: result.as_contiguous()?, accumulate, vector: vector.contiguous_row(0)?, matrix })
    }
}

impl WithSimd for VectorProduct<'_> {
    type Output = ();

    /// Walks the matrix in the order in which it is stored.
    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) {
        let Self { result, accumulate, vector, matrix } = self;
        if accumulate == Accumulate::Replace {
            result.fill(0.0);
        }
        let columns = matrix.transpose();
        let goes_by_rows = !columns.has_contiguous_rows() || (matrix.has_contiguous_rows() && matrix.cols() > 1);
        if goes_by_rows {
            for (term, &factor) in vector.iter().enumerate() {
                let row = matrix.contiguous_row(term).expect("a view's rows or columns are contiguous");
                add_multiple(simd, result, accumulate.sign() * factor, row);
            }
        } else {
            for (index, entry) in result.iter_mut().enumerate() {
                let column = columns.contiguous_row(index).expect("the columns are contiguous");
                *entry += accumulate.sign() * dot_in_vectors(simd, vector, column);
            }
        }
    }
}

/// Adds `factor` times `values` to `sums`, which is as long.
#[inline(always)]
fn add_multiple<S: Simd>(simd: S, sums: &mut [f32], factor: f32, values: &[f32]) {
    let factor = simd.splat_f32s(factor);
    let (sums, last_sums) = S::as_mut_simd_f32s(sums);
    let (values, last_values) = S::as_simd_f32s(values);
    for (sum, &value) in sums.iter_mut().zip(values) {
        *sum = simd.mul_add_e_f32s(value, factor, *sum);
    }
    if !last_sums.is_empty() {
        let sum = simd.mul_add_e_f32s(simd.partial_load_f32s(last_values), factor, simd.partial_load_f32s(last_sums));
        simd.partial_store_f32s(last_sums, sum);
    }
}

/// The dot product of two slices of one length.
#[inline(always)]
pub(crate) fn dot_in_vectors<S: Simd>(simd: S, a: &[f32], b: &[f32]) -> f32 {
    /// Successive vectors go to different sums, so that a multiply-add need not wait for the one before.
    const SUMS: usize = 4;
    let (a_vectors, a_tail) = S::as_simd_f32s(a);
    let (b_vectors, b_tail) = S::as_simd_f32s(b);
    let (a_groups, a_rest) = a_vectors.as_chunks::<SUMS>();
    let (b_groups, b_rest) = b_vectors.as_chunks::<SUMS>();
    let mut sums = [simd.splat_f32s(0.0); SUMS];
    for (a, b) in a_groups.iter().zip(b_groups) {
        for index in 0..SUMS {
            sums[index] = simd.mul_add_e_f32s(a[index], b[index], sums[index]);
        }
    }
    for (index, sum) in sums.iter_mut().enumerate() {
        if index < a_rest.len() {
            *sum = simd.mul_add_e_f32s(a_rest[index], b_rest[index], *sum);
        } else if index == a_rest.len() && !a_tail.is_empty() {
            *sum = simd.mul_add_e_f32s(simd.partial_load_f32s(a_tail), simd.partial_load_f32s(b_tail), *sum);
        }
    }
    let first_half = simd.add_f32s(sums[0], sums[1]);
    let second_half = simd.add_f32s(sums[2], sums[3]);
    simd.reduce_sum_f32s(simd.add_f32s(first_half, second_half))
}
