//! Compares the weights of a build folder with those that it was built from.

use crate::error::{Result, bail};
use crate::io::folder::Decoded;
use crate::matrix::{Dtype, Layer, Row, Sparse};

/// Where two matrices differ.
struct Difference {
    row: usize,
    column: usize,
    built: f64,
    original: f64,
}

/// Each weight must be the source's rounded to `dtype`, or within half a step of it if that is i8.
pub(super) fn compare_with_source(decoded: Decoded, dtype: Dtype, source: Layer, label: &str) -> Result<()> {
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
        // The scale was itself rounded to f32, and so may the quotient have been.
        Some(scales) => (weight - original).abs() <= f64::from(scales[row]).abs() * 0.5001,
        // Undoing maps adds weights up, and some targets store the sum.
        None => dtype.round(weight) == dtype.round(original),
    };
    let mut wrong = differences(&built.matrix, &source.matrix).filter(|difference| !is_close(difference));
    if let Some(first) = wrong.next() {
        let (more, is_pruned) =
            wrong.fold((0, first.built == 0.0), |(count, all), other| (count + 1, all && other.built == 0.0));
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
    if source.bias.as_deref().is_some_and(|bias| built.bias.as_deref().map(bits) != Some(bits(bias))) {
        bail!("its bias is not that of {label}");
    }
    Ok(())
}

fn differences<'a>(built: &'a Sparse, original: &'a Sparse) -> impl Iterator<Item = Difference> + 'a {
    let mut rows = [&built.row_ids[..], &original.row_ids[..]].concat();
    rows.sort_unstable();
    rows.dedup();
    rows.into_iter().flat_map(move |row| {
        let (row, mut pair) = (row as usize, [built, original].map(|matrix| matrix.row(row as usize)));
        std::iter::from_fn(move || {
            let column = *pair.iter().filter_map(|row| row.columns.first()).min()? as usize;
            let take = |row: &mut Row<'_>| row.take_before(column + 1).values.first().copied().unwrap_or(0.0);
            Some(Difference { row, column, built: take(&mut pair[0]), original: take(&mut pair[1]) })
        })
        .filter(|difference| difference.built != difference.original)
    })
}
