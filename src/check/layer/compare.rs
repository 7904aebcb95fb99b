//! Compares the weights of a build folder with those that it was built from.

use crate::error::{Result, bail};
use crate::io::folder::Decoded;
use crate::matrix::{Dtype, Layer, Row, Sparse};

/// How many steps of its scale a quantised weight may be from the source's.
///
/// That is a little over half, since the scale was itself rounded to f32, and so may the quotient have been.
const MOST_STEPS: f64 = 0.5001;

/// Where two matrices differ.
struct Difference {
    row: usize,
    column: usize,
    built: f64,
    original: f64,
}

/// Fails unless each weight is the source's rounded to `dtype`, or within half a step of it if that is i8.
///
/// `label` names the source in messages.
pub(crate) fn compare_with_source(decoded: Decoded, dtype: Dtype, source: Layer, label: &str) -> Result<()> {
    let rows = decoded.0.info.rows;
    let cols = decoded.0.info.cols;
    if (source.info.rows, source.info.cols) != (rows, cols) {
        bail!("it is {rows} x {cols}, but in {label} it is {} x {}", source.info.rows, source.info.cols);
    }
    let built = decoded.into_weights();
    // Weights that maps add up are each rounded first, so their sum may be more than half a step out.
    let rounding = if dtype.is_float() || source.has_maps() { dtype } else { Dtype::F64 };
    let source = Decoded(source.rounded(rounding)?).into_weights();

    let is_close = |&Difference { row, built: weight, original, .. }: &Difference| match built.scales() {
        Some(scales) => (weight - original).abs() <= f64::from(scales[row]).abs() * MOST_STEPS,
        // Undoing maps adds weights up, and some targets store the sum.
        None => dtype.round(weight) == dtype.round(original),
    };
    let mut wrong = differences(&built.matrix, &source.matrix).filter(|difference| !is_close(difference));
    if let Some(first) = wrong.next() {
        let mut more = 0;
        let mut is_pruned = first.built == 0.0;
        for other in wrong {
            more += 1;
            is_pruned &= other.built == 0.0;
        }
        let Difference { row, column, built, original } = first;
        if is_pruned && more > 0 {
            bail!(
                "it lacks {} of the weights of {label}, which looks unpruned; build with --save-weights FILE and verify against that",
                more + 1
            );
        }
        let others = if more > 0 { format!(", and {more} more differ") } else { String::new() };
        bail!("row {}, column {} holds {built:e}, but {label} has {original:e}{others}", row + 1, column + 1);
    }
    let bits = |bias: &[f32]| bias.iter().map(|value| value.to_bits()).collect::<Vec<_>>();
    // Most formats have no place for a bias, so a source without one proves nothing.
    if let Some(bias) = &source.bias
        && built.bias.as_deref().map(bits) != Some(bits(bias))
    {
        bail!("its bias is not that of {label}");
    }
    Ok(())
}

/// Lists the positions at which two matrices differ, row by row.
fn differences<'a>(built: &'a Sparse, original: &'a Sparse) -> impl Iterator<Item = Difference> + 'a {
    let mut rows = [&built.row_ids[..], &original.row_ids[..]].concat();
    rows.sort_unstable();
    rows.dedup();
    let rows = rows.into_iter().map(|row| row as usize);
    let positions = rows.flat_map(|row| merge_rows(row, built.row(row), original.row(row)));
    positions.filter(|position| position.built != position.original)
}

/// Pairs the values of two rows, at each column in which either has one.
fn merge_rows<'a>(row: usize, mut built: Row<'a>, mut original: Row<'a>) -> impl Iterator<Item = Difference> + 'a {
    std::iter::from_fn(move || {
        let column = *built.columns.first().into_iter().chain(original.columns.first()).min()? as usize;
        let take = |rest: &mut Row<'_>| rest.take_before(column + 1).values.first().copied().unwrap_or(0.0);
        Some(Difference { row, column, built: take(&mut built), original: take(&mut original) })
    })
}
