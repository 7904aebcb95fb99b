//! The input and the result of encoding one layer, which storage formats and kernel generators have in common.
//!
//! This file also writes the side arrays, which any layer may have whatever its format: index maps, the bias, and the
//! scales and offsets of i8 weights.

use crate::error::{Error, Result, bail};
use crate::io::folder::{Encoding, Fields, StagedFiles, blob_name};
use crate::limits::Limits;
use crate::matrix::{BadGroup, Dtype, IndexMap, Layer, Layout, Pattern, Sparse, UNUSED};

/// The key of the stat that says whether a kernel follows [`LayerJob::row_order`].
pub(crate) const FOLLOWS_ORDER: &str = "follows_order";

/// One layer to encode.
pub(crate) struct LayerJob<'a> {
    /// The layer, with its weights rounded to `dtype`. For i8 they are levels, which the layer's scales make real.
    pub layer: Layer<Sparse>,
    pub dtype: Dtype,
    /// The pattern that the user named. The weights are known to fit it.
    pub pattern: Option<Pattern>,
    /// The layer is left dense on purpose, so fitting no pattern is no error.
    pub may_be_dense: bool,
    /// The operand x, for a format that packs it beside the weights.
    pub activations: Option<&'a Layer>,
    pub limits: &'a Limits,
}

/// What the manifest says of an encoded layer, besides its files.
pub(crate) struct Encoded {
    pub stored_rows: usize,
    pub stored_cols: usize,
    pub pattern: Option<Pattern>,
    /// The layout of x and y, if there is a kernel.
    pub layout: Option<Layout>,
    /// The `kind` of the blobs, and that kind's parameters.
    pub encoding: Encoding,
    /// The zeros that a storage format stores.
    pub padding: usize,
    /// The figures that go under `stats` in the manifest.
    pub stats: Fields,
    /// The figures in words, for the report.
    pub notes: Vec<String>,
    pub warnings: Vec<String>,
}

impl Encoded {
    /// Describes blobs that store `matrix`, with nothing else to say of them.
    pub fn new(matrix: &Sparse, pattern: Option<Pattern>, encoding: Encoding, stats: Fields) -> Self {
        Self {
            stored_rows: matrix.rows,
            stored_cols: matrix.cols,
            pattern,
            layout: None,
            encoding,
            padding: 0,
            stats,
            notes: Vec::new(),
            warnings: Vec::new(),
        }
    }

    /// Says in the stats and in a note whether the kernel `follows` [`LayerJob::row_order`].
    pub fn note_order(&mut self, follows: bool) {
        self.stats.insert(FOLLOWS_ORDER.to_owned(), follows.into());
        let note = if follows {
            "the kernel follows the reordering; x and y keep their own order"
        } else {
            "the kernel does not follow the reordering, which would not make it faster"
        };
        self.notes.push(note.to_owned());
    }
}

impl LayerJob<'_> {
    /// The N:M pattern that the user named, or else the tightest that the weights fit.
    pub fn pattern_that_holds(&self) -> Option<Pattern> {
        self.pattern.or_else(|| self.layer.matrix.tightest_pattern(self.layer.span()))
    }

    /// The type of a `values` array that holds non-zeros alone.
    ///
    /// The levels of i8 get 16 bits if zero points take them past 8.
    pub fn value_dtype(&self) -> Dtype {
        let fits_a_byte = |level: &f64| (f64::from(i8::MIN)..=f64::from(i8::MAX)).contains(level);
        let is_wide = self.layer.quantisation.is_some() && !self.layer.matrix.values.iter().all(fits_a_byte);
        if is_wide { Dtype::I16 } else { self.dtype }
    }

    /// The file name of one of the layer's arrays.
    pub fn blob(&self, array: &str) -> String {
        blob_name(&self.layer.info.name, array)
    }

    /// Writes the side arrays, and describes a layout that stores the matrix as it is and has no kernel.
    pub fn finish(&self, encoding: Encoding, stats: Fields, files: &mut StagedFiles<'_>) -> Result<Encoded> {
        self.finish_as(&self.layer, None, encoding, stats, files)
    }

    /// Writes the side arrays, and describes a layout with no kernel that stores `layer`: the job's layer under other
    /// index maps.
    pub fn finish_as(
        &self,
        layer: &Layer<Sparse>,
        offsets: Option<&[i16]>,
        encoding: Encoding,
        stats: Fields,
        files: &mut StagedFiles<'_>,
    ) -> Result<Encoded> {
        write_side_arrays(layer, offsets, files)?;
        Ok(Encoded::new(&layer.matrix, self.pattern, encoding, stats))
    }

    /// Each logical row once, in the order that `reorder` stored, unless that is their own order. It is lost when the
    /// maps are folded.
    ///
    /// A row that was split comes where its first piece does. Rows that are not stored are empty, and come last.
    pub fn row_order(&self) -> Option<Vec<u32>> {
        let IndexMap(stored) = self.layer.row_map.as_ref()?;
        let rows = self.layer.info.rows;
        let mut is_listed = vec![false; rows];
        let mut order = Vec::with_capacity(rows);
        for row in stored.iter().copied().chain(0..rows as u32) {
            if row != UNUSED && !is_listed[row as usize] {
                is_listed[row as usize] = true;
                order.push(row);
            }
        }
        (!order.is_sorted()).then_some(order)
    }

    /// Undoes the layer's index maps. Weights that then share a position are summed, and the sum is rounded too.
    pub fn fold_maps(&mut self) -> Result<()> {
        if self.layer.has_maps() {
            self.layer.fold_maps();
            let matrix = &mut self.layer.matrix;
            for value in &mut matrix.values {
                *value = self.dtype.round(*value);
            }
            matrix.drop_zeros();
            if matrix.values.iter().any(|value| value.is_infinite()) {
                bail!("its index maps add weights up to more than {} holds", self.dtype);
            }
        }
        Ok(())
    }
}

/// For each output, what to take off its i8 levels so that they fit a byte, if any row needs that.
///
/// A level is a stored weight less its zero point, so it can take nine bits.
pub(crate) fn offsets(job: &LayerJob<'_>) -> Result<Option<Vec<i16>>> {
    let Some(quantisation) = &job.layer.quantisation else { return Ok(None) };
    Ok(quantisation.fitted_to_bytes(&job.layer.output_ranges())?.offsets())
}

/// What was taken off the levels of the stored `row`. `offsets` goes by output, as [`offsets`] returns them.
pub(super) fn offset_of_row(layer: &Layer<Sparse>, offsets: Option<&[i16]>, row: usize) -> f64 {
    let Some(offsets) = offsets else { return 0.0 };
    // A row of padding, or one that the map leaves unused, has no output.
    if row >= layer.matrix.rows {
        return 0.0;
    }
    let output = IndexMap::apply(layer.row_map.as_ref(), row as u32);
    offsets.get(output as usize).copied().map_or(0.0, f64::from)
}

/// The error for weights that do not fit `pattern`. `other_ways` lists options besides pruning.
pub(crate) fn does_not_fit(pattern: Pattern, group: &BadGroup, other_ways: &str) -> Error {
    Error::input(format!(
        "{group}, but {pattern} keeps {} of {}; add --nm {pattern} to prune first{other_ways}",
        pattern.n(),
        pattern.m()
    ))
}

/// Writes the arrays that go with any layout: the index maps, the bias, and i8's scales and offsets.
pub(crate) fn write_side_arrays(
    layer: &Layer<Sparse>,
    offsets: Option<&[i16]>,
    files: &mut StagedFiles<'_>,
) -> Result<()> {
    let name = &layer.info.name;
    for (array, map) in [("row_map", &layer.row_map), ("col_map", &layer.col_map)] {
        if let Some(map) = map {
            files.array(blob_name(name, array), Dtype::U32, vec![map.0.len()], &map.0)?;
        }
    }
    for (array, values) in [("bias", layer.bias.as_deref()), ("scale", layer.scales())] {
        if let Some(values) = values {
            files.array(blob_name(name, array), Dtype::F32, vec![values.len()], values)?;
        }
    }
    if let Some(offsets) = offsets {
        files.array(blob_name(name, "offset"), Dtype::I16, vec![offsets.len()], offsets)?;
    }
    Ok(())
}
