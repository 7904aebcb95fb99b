//! The inner loops of direct convolution, in the widest vectors that the processor has.

use std::ops::Range;

use pulp::{Simd, WithSimd};

use crate::graph::primitives::window::TapRun;
use crate::matrix::dot_in_vectors;

/// The most f32 lanes that a vector may have. A kernel may read this far past the last position.
pub(super) const MOST_LANES: usize = 16;
/// The most rows of a tile of sums.
pub(super) const MOST_TILE_ROWS: usize = 8;
/// The vectors in a row of a tile. With their operands, 4 such rows fit 16 registers, and 8 rows fit 32.
pub(super) const TILE_WIDTH: usize = 3;

/// One term of a [`WeightedSums`]: where its two operands are.
#[derive(Clone, Copy)]
pub(super) struct Term {
    /// Counted from the start of each row.
    pub factor: usize,
    pub vector: usize,
}

/// Adds up vectors, with other factors for each row:
/// `sums[row][lane] = Σ factors[row_starts[row] + term.factor] * vectors[term.vector + lane]`.
///
/// Both operands are read where they lie, so a layer's weights are never packed.
pub(super) struct WeightedSums<'a> {
    pub factors: &'a [f32],
    pub row_starts: &'a [usize],
    pub vectors: &'a [f32],
    pub terms: &'a [Term],
    /// The lanes that are needed. A few more may be written.
    pub length: usize,
    /// Its rows are [`pitch`] apart.
    pub sums: &'a mut [f32],
    /// Whether the terms are added to what `sums` holds, and do not replace it.
    pub adds: bool,
}

/// The room for a row of `length` sums.
pub(super) fn pitch(length: usize) -> usize {
    length.next_multiple_of(MOST_LANES)
}

impl WithSimd for WeightedSums<'_> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(mut self, simd: S) {
        let rows = self.row_starts.len();
        let vectors = self.length.div_ceil(S::F32_LANES);
        let mut done = 0;
        while done < vectors {
            let first_lane = done * S::F32_LANES;
            // Two tiles of two vectors are faster than one of three and one of one.
            let width = if vectors - done == TILE_WIDTH + 1 { 2 } else { TILE_WIDTH.min(vectors - done) };
            let mut row = 0;
            if const { S::REGISTER_COUNT >= MOST_TILE_ROWS * (TILE_WIDTH + 1) } {
                row = self.tiles::<S, MOST_TILE_ROWS>(simd, row..rows, first_lane, width);
            }
            row = self.tiles::<S, 4>(simd, row..rows, first_lane, width);
            self.tiles::<S, 1>(simd, row..rows, first_lane, width);
            done += width;
        }
    }
}

impl WeightedSums<'_> {
    /// Computes as many whole tiles as `rows` has room for. Returns the first row that is left.
    #[inline(always)]
    fn tiles<S: Simd, const ROWS: usize>(
        &mut self,
        simd: S,
        mut rows: Range<usize>,
        first_lane: usize,
        width: usize,
    ) -> usize {
        while rows.len() >= ROWS {
            match width {
                1 => self.tile::<S, ROWS, 1>(simd, rows.start, first_lane),
                2 => self.tile::<S, ROWS, 2>(simd, rows.start, first_lane),
                _ => self.tile::<S, ROWS, TILE_WIDTH>(simd, rows.start, first_lane),
            }
            rows.start += ROWS;
        }
        rows.start
    }

    /// Computes `ROWS` rows of `WIDTH` vectors, which stay in registers meanwhile.
    #[inline(always)]
    fn tile<S: Simd, const ROWS: usize, const WIDTH: usize>(&mut self, simd: S, first_row: usize, first_lane: usize) {
        let pitch = pitch(self.length);
        let starts = &self.row_starts[first_row..][..ROWS];
        // Rows of one length need only one check of bounds for each term.
        let span = self.factors.len() - starts.iter().fold(0, |last, &start| start.max(last));
        let mut factors: [&[f32]; ROWS] = [&[]; ROWS];
        let mut sums = [[simd.splat_f32s(0.0); WIDTH]; ROWS];
        for row in 0..ROWS {
            factors[row] = &self.factors[starts[row]..][..span];
            if self.adds {
                sums[row] = load::<S, WIDTH>(&self.sums[(first_row + row) * pitch + first_lane..]);
            }
        }
        let vectors = &self.vectors[first_lane..];
        for term in self.terms {
            let operands = load::<S, WIDTH>(&vectors[term.vector..]);
            for row in 0..ROWS {
                let factor = simd.splat_f32s(factors[row][term.factor]);
                for vector in 0..WIDTH {
                    sums[row][vector] = simd.mul_add_e_f32s(factor, operands[vector], sums[row][vector]);
                }
            }
        }
        for (row, sums) in sums.into_iter().enumerate() {
            let place = &mut self.sums[(first_row + row) * pitch + first_lane..][..WIDTH * S::F32_LANES];
            for (place, sum) in S::as_mut_simd_f32s(place).0.iter_mut().zip(sums) {
                *place = sum;
            }
        }
    }
}

/// The first `WIDTH` vectors of `values`.
#[inline(always)]
fn load<S: Simd, const WIDTH: usize>(values: &[f32]) -> [S::f32s; WIDTH] {
    *S::as_simd_f32s(&values[..WIDTH * S::F32_LANES]).0.first_chunk().expect("the values fill the vectors")
}

/// Adds to each of `sums` the dot product of `plane` with `x` from that sum's offset on.
pub(super) struct Correlations<'a> {
    pub plane: &'a [f32],
    pub x: &'a [f32],
    pub offsets: &'a [usize],
    pub sums: &'a mut [f32],
}

impl WithSimd for Correlations<'_> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) {
        for (sum, &offset) in self.sums.iter_mut().zip(self.offsets) {
            *sum += dot_in_vectors(simd, self.plane, &self.x[offset..][..self.plane.len()]);
        }
    }
}

/// How the channels of a tensor correspond to planes.
#[derive(Clone, Copy)]
pub(super) struct PlaneMap<'a> {
    /// Their outputs are in a plane, and their inputs in a channel.
    pub runs: &'a [TapRun],
    /// The stride of a run within the channel.
    pub stride: usize,
    pub channel_size: usize,
    /// The distance from one channel's plane to the next's.
    pub pitch: usize,
}

/// Copies channels into their planes, whose padding stays as it is.
pub(super) struct Stage<'a> {
    pub map: PlaneMap<'a>,
    pub channels: &'a [f32],
    pub planes: &'a mut [f32],
}

impl WithSimd for Stage<'_> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) {
        let PlaneMap { runs, stride, channel_size, pitch } = self.map;
        for (index, channel) in self.channels.chunks(channel_size.max(1)).enumerate() {
            let plane = &mut self.planes[index * pitch..];
            for run in runs {
                if stride == 1 {
                    copy(simd, &mut plane[run.outputs.clone()], &channel[run.first_input..][..run.outputs.len()]);
                } else {
                    run.update(plane, channel, stride, |_, input| input);
                }
            }
        }
    }
}

/// Copies planes into their channels, which hold zeros there.
pub(super) struct Unstage<'a> {
    pub map: PlaneMap<'a>,
    pub planes: &'a [f32],
    pub channels: &'a mut [f32],
}

impl WithSimd for Unstage<'_> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) {
        let PlaneMap { runs, stride, channel_size, pitch } = self.map;
        for (index, channel) in self.channels.chunks_mut(channel_size).enumerate() {
            let plane = &self.planes[index * pitch..];
            for run in runs {
                if stride == 1 {
                    copy(simd, &mut channel[run.first_input..][..run.outputs.len()], &plane[run.outputs.clone()]);
                } else {
                    run.add_back(plane, channel, stride);
                }
            }
        }
    }
}

/// Copies a line of an image. Most are so short that a call of `memcpy` would take longer.
#[inline(always)]
fn copy<S: Simd>(simd: S, to: &mut [f32], from: &[f32]) {
    let lanes = S::F32_LANES;
    if to.len() < lanes {
        return simd.partial_store_f32s(to, simd.partial_load_f32s(from));
    }
    // The last vector overlaps the one before it.
    let last = to.len() - lanes;
    let mut first = 0;
    while first < to.len() {
        let start = first.min(last);
        let [vector] = load::<S, 1>(&from[start..]);
        S::as_mut_simd_f32s(&mut to[start..]).0[0] = vector;
        first += lanes;
    }
}
