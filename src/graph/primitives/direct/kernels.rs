//! The two inner loops of direct convolution. Each keeps a tile of sums in vector registers.

use pulp::{Simd, WithSimd};

/// A tile of sums is `ROWS` rows by `WIDTH` vectors. With their operands, twelve fit the sixteen registers of AVX2.
pub(super) const ROWS: usize = 4;
const WIDTH: usize = 3;
/// The most f32 lanes that a vector may have.
const MOST_LANES: usize = 16;
/// A kernel may read this far past the last position.
pub(super) const SLACK: usize = WIDTH * MOST_LANES;

/// For each row and position, the sum over the terms of a weight times x at that term's offset.
pub(super) struct WeightedSums<'a> {
    /// For each term, the weight of each row.
    pub weights: &'a [[f32; ROWS]],
    /// Where each term starts in `x`.
    pub offsets: &'a [usize],
    pub x: &'a [f32],
    /// The positions that are needed. The result may have a few more.
    pub length: usize,
}

impl WithSimd for WeightedSums<'_> {
    type Output = [Vec<f32>; ROWS];

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) -> Self::Output {
        let step = WIDTH * S::F32_LANES;
        let mut result: Self::Output = std::array::from_fn(|_| Vec::with_capacity(self.length + step));
        for first in (0..self.length).step_by(step) {
            let x = &self.x[first..];
            let mut sums = [[simd.splat_f32s(0.0); WIDTH]; ROWS];
            for (weights, &offset) in self.weights.iter().zip(self.offsets) {
                let x: [S::f32s; WIDTH] = bytemuck::pod_read_unaligned(bytemuck::cast_slice(&x[offset..][..step]));
                for row in 0..ROWS {
                    let weight = simd.splat_f32s(weights[row]);
                    for vector in 0..WIDTH {
                        sums[row][vector] = simd.mul_add_e_f32s(weight, x[vector], sums[row][vector]);
                    }
                }
            }
            // Without this copy, the loop below would keep the sums in memory throughout the loop above.
            for (result, sums) in result.iter_mut().zip(std::hint::black_box(sums)) {
                result.extend_from_slice(bytemuck::cast_slice(&sums));
            }
        }
        result
    }
}

/// The staged operands that one image gives to the gradient of the weights.
pub(super) struct StagedImage {
    pub y_gradient: Vec<f32>,
    pub x: Vec<f32>,
}

/// For each row and term, the sum over the images and positions of that row's gradient of y times that term's x.
pub(super) struct Correlations<'a> {
    pub images: &'a [StagedImage],
    /// Where each row starts in an image's gradient of y.
    pub row_starts: [usize; ROWS],
    /// Where each term starts in an image's x.
    pub offsets: &'a [usize],
    /// The positions to sum over.
    pub length: usize,
    /// Up to [`ROWS`] rows, with an entry for each term.
    pub result: &'a mut [f32],
}

impl WithSimd for Correlations<'_> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) {
        let terms = self.offsets.len();
        let vectors = self.length.div_ceil(S::F32_LANES);
        for first in (0..terms).step_by(WIDTH) {
            let mut sums = [[simd.splat_f32s(0.0); WIDTH]; ROWS];
            for StagedImage { y_gradient, x } in self.images {
                let mut rows: [&[S::f32s]; ROWS] = [&[]; ROWS];
                let mut columns: [&[S::f32s]; WIDTH] = [&[]; WIDTH];
                for (row, &start) in rows.iter_mut().zip(&self.row_starts) {
                    *row = &S::as_simd_f32s(&y_gradient[start..]).0[..vectors];
                }
                for (term, column) in columns.iter_mut().enumerate() {
                    // Past the last term the tile repeats it, and those sums are dropped.
                    let offset = self.offsets[(first + term).min(terms - 1)];
                    *column = &S::as_simd_f32s(&x[offset..]).0[..vectors];
                }
                for index in 0..vectors {
                    for row in 0..ROWS {
                        for term in 0..WIDTH {
                            sums[row][term] =
                                simd.mul_add_e_f32s(rows[row][index], columns[term][index], sums[row][term]);
                        }
                    }
                }
            }
            let mut totals = [[0.0; WIDTH]; ROWS];
            for row in 0..ROWS {
                for term in 0..WIDTH {
                    totals[row][term] = simd.reduce_sum_f32s(sums[row][term]);
                }
            }
            for (result, totals) in self.result.chunks_mut(terms).zip(totals) {
                for (result, total) in result[first..].iter_mut().zip(totals) {
                    *result = total;
                }
            }
        }
    }
}
