//! What an integer layer has besides a float one's calls: its bytes are widened, and its sums are finished.
//!
//! The sums of one tile wait in a small buffer. A sweep then applies the layer's finish to them, while they are still
//! in the cache, and stores what that gives.

use std::ops::Range;

use super::{Tiler, packing};
use crate::error::Result;
use crate::graph::{Binary, Tensor};
use crate::lower::steps::{Access, BufferId, CellLayout, Expression, Finish, Home, LayerStep, Sweep, Term};
use crate::matrix::Element;

/// Some of a layer's results in one image.
#[derive(Clone)]
pub(super) struct OutputTile {
    pub image: usize,
    pub outputs: Range<usize>,
    pub lines: Range<usize>,
    pub columns: Range<usize>,
}

impl OutputTile {
    /// The tile's lengths along the axes of y.
    pub fn shape(&self) -> [usize; 4] {
        [1, self.outputs.len(), self.lines.len(), self.columns.len()]
    }

    /// Moves an access with the axes of y to the tile's first element.
    pub fn corner_of(&self, access: &Access) -> Access {
        let corner = [self.image, self.outputs.start, self.lines.start, self.columns.start];
        let distance: isize = corner.iter().zip(&access.strides).map(|(&index, stride)| index as isize * stride).sum();
        Access { offset: access.offset + distance, ..access.clone() }
    }
}

/// How a tile's sums lie: `[rows / interleaved, lines, width, interleaved]`.
#[derive(Clone, Copy)]
pub(super) struct SumLayout {
    /// The outputs that there is room for.
    pub rows: usize,
    /// How many outputs have their sums side by side at each position.
    pub interleaved: usize,
    /// The positions between the lines of an output.
    pub line_stride: usize,
    /// The positions between outputs.
    pub row_stride: usize,
}

/// Where a tile's sums wait, and what becomes of them.
#[derive(Clone)]
pub(super) struct PendingSums {
    pub buffer: BufferId,
    pub layout: SumLayout,
    finish: Finish,
}

impl LayerStep {
    /// x as a product takes it, unless it is packed. Bytes have their zero point subtracted, after which they need nine
    /// bits.
    pub(super) fn staged_value(&self) -> Expression {
        if !self.is_integer() {
            return self.x.clone();
        }
        let wide = self.x.clone().cast(Element::I32);
        match self.zero_point.term {
            Term::Number(0) => wide,
            _ => Expression::binary(Binary::Sub, wide, self.zero_point.clone()),
        }
    }

    /// The type in which [`Self::staged_value`] is stored.
    pub(super) fn staged_element(&self) -> Element {
        if self.is_integer() { Element::I16 } else { Element::F32 }
    }

    fn integer_bias(&self) -> Vec<i64> {
        self.epilogue.bias.iter().map(|&bias| bias as i64).collect()
    }

    /// The layer's finish, with `sum` in place of each sum. Without a finish, the sums are stored in y.
    fn finish_with(&self, sum: Expression) -> Finish {
        let Finish { to, value } = self.finish_or_sums();
        Finish { to, value: value.replacing(&raw_sum(), &sum) }
    }
}

/// How a finish refers to a sum as the routine left it.
pub(super) fn raw_sum() -> Expression {
    Expression::total(0, Element::I32)
}

impl Tiler<'_> {
    /// Adds the buffer for the sums of a product. If x is packed, the finish first corrects them for the bias and the
    /// zero point.
    pub(super) fn product_sums(
        &mut self,
        layer: &LayerStep,
        layout: SumLayout,
        packing: Option<CellLayout>,
    ) -> PendingSums {
        if packing.is_some() {
            return self.offset_sums(layer, layout, packing::packed_zero_point(layer));
        }
        let buffer = self.buffers.add(Element::I32, layout.rows * layout.row_stride, Home::Arena);
        PendingSums { buffer, layout, finish: layer.finish_with(raw_sum()) }
    }

    /// Adds the buffer for the sums of a product that adds no bias, and in whose x this byte stands for zero.
    pub(super) fn offset_sums(&mut self, layer: &LayerStep, layout: SumLayout, zero_point: Expression) -> PendingSums {
        let buffer = self.buffers.add(Element::I32, layout.rows * layout.row_stride, Home::Arena);
        PendingSums { buffer, layout, finish: layer.finish_with(self.corrected_sum(layer, zero_point)) }
    }

    /// Adds the buffer for the sums of a stencil, which lack the bias.
    pub(super) fn stencil_sums(&mut self, layer: &LayerStep, layout: SumLayout) -> PendingSums {
        let buffer = self.buffers.add(Element::I32, layout.rows * layout.row_stride, Home::Arena);
        let sum = raw_sum().plus(self.by_output(&layer.integer_bias()));
        PendingSums { buffer, layout, finish: layer.finish_with(sum) }
    }

    /// A sum with its bias, and without the zero point that was left in x: Σ w (x - zero) = Σ w x - zero Σ w.
    fn corrected_sum(&mut self, layer: &LayerStep, zero_point: Expression) -> Expression {
        let rows = layer.weights.values::<i32>().chunks(layer.terms());
        let row_sums: Vec<i64> = rows.map(|row| row.iter().copied().map(i64::from).sum()).collect();
        let mut bias = layer.integer_bias();
        let mut sum = raw_sum();
        if let Term::Number(zero_point) = zero_point.term {
            for (bias, row_sum) in bias.iter_mut().zip(&row_sums) {
                *bias -= zero_point * row_sum;
            }
        } else {
            let excess = Expression::binary(Binary::Mul, self.by_output(&row_sums), zero_point);
            sum = Expression::binary(Binary::Sub, sum, excess);
        }
        sum.plus(self.by_output(&bias))
    }

    /// An i32 for each output, over the axes of y.
    fn by_output(&mut self, numbers: &[i64]) -> Expression {
        let tensor = Tensor::from_integers(Element::I32, &[1, numbers.len(), 1, 1], numbers);
        if tensor.is_uniform() {
            return Expression::first_of(&tensor);
        }
        let table = self.buffers.table(tensor);
        self.buffers.load(&table)
    }

    /// Adds the calls that finish a tile's sums: one sweep for the whole sets of interleaved outputs, one for the rest.
    pub(super) fn finish_sums(&mut self, sums: &PendingSums, tile: &OutputTile) -> Result<()> {
        let interleaved = sums.layout.interleaved;
        let whole_sets = tile.outputs.len() / interleaved;
        self.sweep(&sums.sweep(tile, 0..whole_sets, interleaved))?;
        self.sweep(&sums.sweep(tile, whole_sets..whole_sets + 1, tile.outputs.len() % interleaved))
    }
}

impl PendingSums {
    /// The sweep that finishes some sets of interleaved outputs. It takes the first `members` outputs of each set.
    fn sweep(&self, tile: &OutputTile, sets: Range<usize>, members: usize) -> Sweep {
        let SumLayout { interleaved, line_stride, row_stride, .. } = self.layout;
        let shape = [sets.len(), members, tile.lines.len(), tile.columns.len()];
        let in_sweep = |access: &Access| {
            let [_, by_output, by_line, by_column] = access.strides[..] else { unreachable!("y is an image") };
            let offset = tile.corner_of(access).moved(1, sets.start * interleaved).offset;
            let by_set = by_output * interleaved as isize;
            Access::new(access.buffer, offset, &[by_set, by_output, by_line, by_column], &shape)
        };
        let strides =
            [row_stride * interleaved, 1, line_stride * interleaved, interleaved].map(|stride| stride as isize);
        let sums = Access::new(self.buffer, sets.start as isize * strides[0], &strides, &shape);
        let value = self.finish.value.with_accesses(in_sweep);
        let value = value.replacing(&raw_sum(), &Expression::load(sums, Element::I32));
        Sweep::map(&shape, in_sweep(&self.finish.to), value)
    }
}
