//! Storage layouts, one to a file, and what every layout and kernel generator is given and returns.

pub(crate) mod nm;

use crate::error::{Error, Result};
use crate::io::{Fields, StagedFiles};
use crate::limits::Limits;
use crate::matrix::{BadGroup, Dtype, Layer, Layout, Pattern, Sparse};

/// One layer to encode.
pub(crate) struct Job<'a> {
    /// Its weights are already rounded to `dtype`.
    pub layer: Layer<Sparse>,
    pub dtype: Dtype,
    /// The pattern that the user named. The weights are known to fit it.
    pub pattern: Option<Pattern>,
    /// The layer is left dense on purpose, so fitting no pattern is no error.
    pub may_be_dense: bool,
    pub limits: &'a Limits,
}

/// What the manifest says of an encoded layer, besides its files.
pub(crate) struct Encoded {
    pub stored_rows: usize,
    pub stored_cols: usize,
    pub pattern: Option<Pattern>,
    /// The layout of x and y, if there is a kernel.
    pub layout: Option<Layout>,
    pub encoding: Fields,
    pub stats: Fields,
}

impl Job<'_> {
    /// The pattern that was named, else the tightest that holds.
    pub fn pattern_that_holds(&self) -> Option<Pattern> {
        self.pattern.or_else(|| self.layer.matrix.tightest_pattern(self.layer.span()))
    }
}

/// The error for weights that do not fit `pattern`. `other_ways` lists options besides pruning.
pub(crate) fn does_not_fit(pattern: Pattern, group: &BadGroup, other_ways: &str) -> Error {
    Error::input(format!(
        "{group}, but {pattern} keeps {} of {}; add --nm {pattern} to prune first{other_ways}",
        pattern.n(),
        pattern.m()
    ))
}

/// The name of a layer's array in the build folder.
pub(crate) fn blob_name(layer: &str, array: &str) -> String {
    format!("{layer}.{array}.bin")
}

/// Writes the arrays that go with any layout: the index maps and the bias, where there are any.
pub(crate) fn write_side_arrays(layer: &Layer<Sparse>, files: &mut StagedFiles<'_>) -> Result<()> {
    let name = &layer.info.name;
    for (array, map) in [("row_map", &layer.row_map), ("col_map", &layer.col_map)] {
        map.iter().try_for_each(|map| files.array(blob_name(name, array), Dtype::U32, vec![map.0.len()], &map.0))?;
    }
    layer.bias.iter().try_for_each(|bias| files.array(blob_name(name, "bias"), Dtype::F32, vec![bias.len()], bias))
}
