//! Ties a table of scales or zero points to the weights that it serves.
//!
//! A table may have one entry, one for each output, or one for each block of weights. No file stores the size of the
//! blocks beside it, so that is worked out from the two shapes. If two sizes fit, the configuration must say which.

use std::sync::Arc;

use super::decode::DecodedWeights;
use super::layouts::{ScaleBlocks, ScalingScheme, WeightParts};
use super::stated::StatedScheme;
use super::tensors::{NamedTensor, Tensors, store_index};
use crate::io::store::{Conversion, ElementTable, Store, StoredView};
use crate::matrix::Quantisation;

/// Stored weights, and what their axes mean.
pub(super) struct ScaledWeights<'a> {
    pub decoded: &'a DecodedWeights,
    /// How many of the first axes count matrices.
    pub stack_axes: usize,
    pub output_axis: usize,
    pub store: &'a Store,
}

impl ScaledWeights<'_> {
    /// The real weights, or why the tables do not give them.
    pub fn real(
        &self,
        scaling: &ScalingScheme,
        parts: &WeightParts<'_>,
        tensors: &Tensors<'_>,
    ) -> Result<StoredView, String> {
        let view = &self.decoded.view;
        let store = self.store;
        let find = |suffix: Option<&str>| parts.find(suffix?, tensors);
        let is_zero = |tensor: &NamedTensor| {
            tensor.numbers().is_some_and(|view| view.each_value(store).all(|value| value == 0.0))
        };
        if let Some(arrangement) = find(scaling.arrangement).filter(|tensor| !is_zero(tensor)) {
            return Err(format!("`{}` says that it is rearranged for a GPU", arrangement.name));
        }

        let table = find(Some(scaling.scale)).expect("a scaling is only recognised with its scale");
        let is_real = |table: &StoredView| store.tensors[store_index(table)].dtype.is_float();
        let misfit = || format!("`{}` does not fit it as a table of scales", table.name);
        let scales = table.view.as_ref().ok().filter(|table| is_real(table)).ok_or_else(misfit)?;
        let shape = self.spread_shape(scales).filter(|shape| !shape.contains(&0)).ok_or_else(misfit)?;
        let blocks = match &self.possible_blocks(&shape, scaling.blocks, tensors.schemes())[..] {
            [] => return Err(misfit()),
            [blocks] => blocks.clone(),
            [first, second, ..] => {
                return Err(format!(
                    "`{}` could be for blocks of {first:?} or of {second:?}, \
                     and no `quantization_config` in a config.json says which",
                    table.name
                ));
            }
        };
        let parameter = |table: &StoredView| view.parameter(table.values(store), &shape, &blocks, store);
        let mut scale = parameter(scales).ok_or_else(misfit)?;
        for value in &mut scale.values {
            *value /= scaling.divisor;
        }

        let has_levels = !is_real(view);
        let zero_point = match find(scaling.zero_point).filter(|tensor| !is_zero(tensor)) {
            None => ElementTable::constant(self.decoded.offset),
            Some(points) => {
                // Packed weights, which have an offset, have packed zero points too. spc does not read those.
                let is_usable = has_levels && self.decoded.offset == 0.0 && points.shape == table.shape;
                let zero_point = match &points.view {
                    Ok(view) if is_usable => parameter(view),
                    _ => None,
                };
                zero_point.ok_or_else(|| format!("`{}` does not fit it as a table of zero points", points.name))?
            }
        };
        let step = if has_levels {
            Conversion::Dequantise(Quantisation { scale, zero_point })
        } else {
            Conversion::Scale(scale)
        };
        let real = view.then(&Arc::new(step)).filter(|real| real.leaves()[0].can_be_zeroed(store));
        real.ok_or_else(|| "its zero points leave no stored value that means zero".to_owned())
    }

    /// The table's shape, given as many axes as the weights have. `None` if the table cannot be lined up with them.
    ///
    /// A table that is a plain list with an entry for each output is laid along the axis of the outputs.
    fn spread_shape(&self, table: &StoredView) -> Option<Vec<usize>> {
        let weights = &self.decoded.view.shape;
        let mut shape = vec![1; weights.len()];
        if table.count() == 1 {
            return Some(shape);
        }
        let (stack, rest) = table.shape.split_at_checked(self.stack_axes)?;
        shape[..stack.len()].copy_from_slice(stack);
        let count: usize = rest.iter().product();
        let is_list = rest.first() == Some(&weights[self.output_axis]) && count == weights[self.output_axis];
        // A table such as [n, 1] that has the weights' rank, and is as long as a matrix's first axis, keeps its shape.
        let is_column = table.rank() == weights.len() && count == weights[self.stack_axes];
        if count == 1 || (is_list && !is_column) {
            shape[self.output_axis] = count;
            return Some(shape);
        }
        (table.rank() == weights.len()).then(|| table.shape.clone())
    }

    /// The shapes of block with which a table of this `shape` may cover the weights.
    ///
    /// A block's shape says how many weights along each axis share an entry. At most two shapes are returned, since two
    /// already show that the answer is ambiguous.
    fn possible_blocks(&self, shape: &[usize], allowed: ScaleBlocks, schemes: &[StatedScheme]) -> Vec<Vec<usize>> {
        let lengths = &self.decoded.view.shape;
        let axes = || lengths.iter().copied().zip(shape.iter().copied());
        let even: Vec<usize> = axes().map(|(length, count)| length / count).collect();
        let is_even = axes().all(|(length, count)| length.is_multiple_of(count));
        let has_no_blocks = axes().all(|(length, count)| count == 1 || count == length);
        if has_no_blocks || allowed == ScaleBlocks::Even || lengths.len() != self.stack_axes + 2 {
            return Vec::from_iter(is_even.then_some(even));
        }

        let axis = self.stack_axes;
        let grid =
            BlockGrid { rows: lengths[axis], cols: lengths[axis + 1], down: shape[axis], across: shape[axis + 1] };
        let even_block = is_even.then_some([even[axis], even[axis + 1]]);
        let candidates = if schemes.is_empty() {
            grid.guess_blocks(allowed, even_block)
        } else {
            schemes.iter().filter_map(|scheme| scheme.block).collect()
        };

        let mut possible = Vec::new();
        for [height, width] in candidates {
            let mut blocks = vec![1; self.stack_axes];
            blocks.extend([height.min(grid.rows), width.min(grid.cols)]);
            let fits = !blocks.contains(&0) && grid.fits([height, width]);
            if fits && !possible.contains(&blocks) && possible.len() < 2 {
                possible.push(blocks);
            }
        }
        possible
    }
}

/// A matrix of weights, and how many blocks its table has down and across.
struct BlockGrid {
    rows: usize,
    cols: usize,
    down: usize,
    across: usize,
}

impl BlockGrid {
    /// Whether blocks of this height and width need exactly `down` by `across` entries to cover the matrix.
    fn fits(&self, [height, width]: [usize; 2]) -> bool {
        self.rows.div_ceil(height) == self.down && self.cols.div_ceil(width) == self.across
    }

    /// The heights and widths that are worth trying with no configuration. `even` is the block that leaves no
    /// remainder.
    fn guess_blocks(&self, allowed: ScaleBlocks, even: Option<[usize; 2]>) -> Vec<[usize; 2]> {
        let powers_of_two = (0..usize::BITS).map(|power| 1usize << power);
        if allowed == ScaleBlocks::Squares {
            let square = powers_of_two.map(|side| [side, side]).find(|&square| self.fits(square));
            return Vec::from_iter(square.or(even));
        }
        if self.down == self.rows {
            // The blocks are one row high. Either they divide the row evenly, or their width is a power of two.
            return even.into_iter().chain(powers_of_two.map(|width| [1, width])).collect();
        }
        // The two extremes are enough: if they are equal no other block fits, and if not the size is ambiguous.
        let smallest = [self.rows.div_ceil(self.down), self.cols.div_ceil(self.across)];
        let largest = [longest_block(self.rows, self.down), longest_block(self.cols, self.across)];
        vec![smallest, largest]
    }
}

/// The longest block of which `count` are needed to cover `length`.
fn longest_block(length: usize, count: usize) -> usize {
    if count == 1 { length } else { length.saturating_sub(1) / (count - 1) }
}
