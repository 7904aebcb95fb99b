//! What an integer layer has besides a float one's calls: its bytes are widened or packed, and its sums are finished.

use std::ops::Range;

use super::Tiler;
use super::staging::{Staging, Tile};
use crate::error::Result;
use crate::graph::{Binary, Tensor};
use crate::lower::steps::{Access, BufferId, CellLayout, Expression, Finish, LayerStep, Sweep, Term};
use crate::matrix::Element;

const WORD_BYTES: usize = size_of::<u32>();
/// Packed bytes have no sign, so signed ones are raised by this.
const SIGN_OFFSET: i64 = 128;

/// Where a tile's sums wait: `[outputs / group, lines, width, group]`.
pub(super) struct Sums {
    pub buffer: BufferId,
    pub group: usize,
    /// In positions.
    pub line_stride: usize,
    pub row_stride: usize,
}

/// Some of a layer's results in one image.
pub(super) struct Part {
    pub image: usize,
    pub outputs: Range<usize>,
    pub lines: Range<usize>,
    pub columns: Range<usize>,
}

fn integer(number: i64) -> Expression {
    Expression::integer(number, Element::I32)
}

fn plus(a: Expression, b: Expression) -> Expression {
    match (&a.term, &b.term) {
        (&Term::Number(a), &Term::Number(b)) => integer((a + b) as i32 as i64),
        (_, Term::Number(0)) => a,
        _ => Expression::binary(Binary::Add, a, b),
    }
}

fn times(a: Expression, factor: i64) -> Expression {
    match a.term {
        Term::Number(number) => integer(number.wrapping_mul(factor) as i32 as i64),
        _ if factor == 1 => a,
        _ => Expression::binary(Binary::Mul, a, integer(factor)),
    }
}

impl LayerStep {
    /// x less its zero point, which takes nine bits.
    pub(super) fn centred(&self) -> Expression {
        let wide = self.x.clone().cast(Element::I32);
        match self.zero_point.term {
            Term::Number(0) => wide,
            _ => Expression::binary(Binary::Sub, wide, self.zero_point.clone()),
        }
    }

    fn sign_offset(&self) -> i64 {
        if self.x.element.is_signed_integer() { SIGN_OFFSET } else { 0 }
    }

    /// The byte that stands for zero once x is packed.
    fn packed_zero(&self) -> Expression {
        plus(self.zero_point.clone(), integer(self.sign_offset()))
    }

    /// For channel `c` of the result, the word of x's channels from `first + c step` on. There are `count` of them.
    fn word(&self, first: usize, step: usize, count: usize) -> Expression {
        let byte = |index: usize| {
            let channel = self.x.with_accesses(|own| {
                let mut moved = own.moved(1, first + index);
                moved.strides[1] *= step as isize;
                moved
            });
            times(channel.cast(Element::I32), 1 << (8 * index))
        };
        let sum = (1..count).map(byte).fold(byte(0), plus);
        plus(sum, times(integer(self.sign_offset()), (0..count).map(|index| 1 << (8 * index)).sum()))
    }

    /// Sweeps that pack a tile, whose channels count cells of the group that starts at the channel `first`.
    pub(super) fn pack(
        &self,
        packing: CellLayout,
        staging: &Staging,
        tile: &Tile,
        first: usize,
        to: BufferId,
    ) -> Vec<Sweep> {
        let channels = self.shape[1] / self.groups;
        let words = packing.terms / WORD_BYTES;
        let filler = times(self.packed_zero(), 0x0101_0101);
        let mut sweeps = Vec::new();
        // `place` says at which word a position of a copy goes.
        let mut add = |x: Expression, cells: usize, place: &dyn Fn(usize) -> usize| {
            for mut sweep in staging.sweeps(&x, &filler, &Tile { channels: 0..cells, ..tile.clone() }, to) {
                let (at, _) = &mut sweep.stores[0];
                at.offset = place(at.offset as usize) as isize;
                for stride in &mut at.strides {
                    *stride *= words as isize;
                }
                sweeps.push(sweep);
            }
        };
        let plane = staging.plane();
        if let Some(per_tap) = packing.words_of_tap(self) {
            for word in 0..per_tap {
                let x = self.word(first + word * WORD_BYTES, 0, (channels - word * WORD_BYTES).min(WORD_BYTES));
                let number = |offset: usize| offset / plane * per_tap + word;
                add(x, 1, &|offset| (number(offset) / words * plane + offset % plane) * words + number(offset) % words);
            }
            return sweeps;
        }
        for slot in 0..words {
            let start = |cell: usize| cell * packing.terms + slot * WORD_BYTES;
            let count = |cell: usize| channels.saturating_sub(start(cell)).min(WORD_BYTES);
            let cells: Vec<usize> = tile.channels.clone().collect();
            // Only the last cell can be short. What it lacks has no weights.
            for run in cells.chunk_by(|&a, &b| count(a) == count(b)).filter(|run| count(run[0]) > 0) {
                let x = self.word(first + start(run[0]), packing.terms, count(run[0]));
                add(x, run.len(), &|offset| (offset + (run[0] - cells[0]) * plane) * words + slot);
            }
        }
        sweeps
    }
}

impl Tiler<'_> {
    fn by_output(&mut self, numbers: &[i64]) -> Expression {
        let tensor = Tensor::from_integers(Element::I32, &[1, numbers.len(), 1, 1], numbers);
        if tensor.is_uniform() {
            Expression::first_of(&tensor)
        } else {
            let table = self.buffers.table(tensor);
            self.buffers.load(&table)
        }
    }

    /// What is done with each sum. It adds the bias if the product does not, and the zero point's part if x is packed.
    pub(super) fn finish_of(&mut self, layer: &LayerStep, adds_bias: bool, is_packed: bool) -> Finish {
        let total = Expression::total(0, Element::I32);
        let Finish { to, value } =
            layer.finish.clone().unwrap_or(Finish { to: layer.y_image().access, value: total.clone() });
        let mut bias: Vec<i64> =
            layer.epilogue.bias.iter().map(|&bias| if adds_bias { bias as i64 } else { 0 }).collect();
        let mut sum = total;
        if is_packed {
            let rows = layer.weights.values::<i32>().chunks(layer.weights.count() / layer.outputs());
            let row_sums: Vec<i64> = rows.map(|row| row.iter().map(|&level| i64::from(level)).sum()).collect();
            let zero = layer.packed_zero();
            if let Term::Number(zero) = zero.term {
                for (bias, row_sum) in bias.iter_mut().zip(&row_sums) {
                    *bias -= zero * row_sum;
                }
            } else {
                let part = Expression::binary(Binary::Mul, self.by_output(&row_sums), zero);
                sum = Expression::binary(Binary::Sub, sum, part);
            }
        }
        sum = plus(sum, self.by_output(&bias));
        let mut replaced = |leaf: &Expression| Some(if leaf.term == Term::Total(0) { &sum } else { leaf }.clone());
        Finish { to, value: value.with_leaves(&mut replaced).expect("every leaf is replaced") }
    }

    pub(super) fn finish(&mut self, finish: &Finish, sums: &Sums, part: &Part) -> Result<()> {
        let whole = part.outputs.len() / sums.group;
        let rest = part.outputs.len() % sums.group;
        for (first, groups, members) in [(0, whole, sums.group), (whole, 1, rest)] {
            let shape = [groups, members, part.lines.len(), part.columns.len()];
            let output = part.outputs.start + first * sums.group;
            let of_part = |access: &Access| {
                let corner = access.moved(0, part.image).moved(1, output);
                let offset = corner.moved(2, part.lines.start).moved(3, part.columns.start).offset;
                let [_, by_output, by_line, by_column] = access.strides[..] else { unreachable!("it is an image") };
                Access::new(
                    access.buffer,
                    offset,
                    &[by_output * sums.group as isize, by_output, by_line, by_column],
                    &shape,
                )
            };
            let strides = [sums.row_stride * sums.group, 1, sums.line_stride * sums.group, sums.group];
            let own = Access::new(sums.buffer, (first * strides[0]) as isize, &strides.map(|own| own as isize), &shape);
            let mut loaded = |leaf: &Expression| match leaf.term {
                Term::Total(_) => Some(self.buffers.load(&own)),
                _ => Some(leaf.with_accesses(of_part)),
            };
            let value = finish.value.with_leaves(&mut loaded).expect("every leaf is replaced");
            self.sweep(&Sweep::map(&shape, of_part(&finish.to), value))?;
        }
        Ok(())
    }
}
