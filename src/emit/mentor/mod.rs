//! The target `mentor`, an engine that takes a matrix as a stream of its columns.
//!
//! A layer gets one stream and no code. [`crate::schedule::mentor`] makes the stream, and this file reports on it.

use super::target::Platform;
use super::{
    BlobReader, Compiled, Contents, Description, Estimate, Footprint, Generator, KernelOptions, LayerPlan, Packed,
};
use crate::error::Result;
use crate::io::folder::{Encoding, Fields, StagedFiles, fields};
use crate::lower::steps::Traits;
use crate::matrix::{Dtype, Layer, Sparse};
use crate::pack::{Encoded, LayerJob, write_side_arrays};
use crate::schedule::mentor::{self, MentorHardware};

pub(super) const TARGET: Description = Description {
    dtypes: &[Dtype::F32],
    configure,
    configure_model: None,
    traits: Traits::USUAL,
    readers: &[BlobReader {
        engine: Some(mentor::simulate),
        operand_layout: Some(mentor::lay_out),
        packed: Packed::Values("bubble or control"),
        ..BlobReader::new("mentor", mentor::walk)
    }],
    platform: Platform::PLAIN,
};

fn configure(options: &mut KernelOptions) -> Result<Box<dyn Generator>> {
    let usual = MentorHardware::PUBLISHED;
    let hardware = MentorHardware {
        pes: options.pes.take().unwrap_or(usual.pes),
        distance: options.distance.take().unwrap_or(usual.distance),
        rows_per_pe: options.rows_per_pe.take().unwrap_or(usual.rows_per_pe),
    };
    Ok(Box::new(hardware.checked()?))
}

impl Generator for MentorHardware {
    fn settings(&self) -> Fields {
        fields! { "pes": self.pes, "distance": self.distance, "rows_per_pe": self.rows_per_pe }
    }

    fn plan(&self, job: LayerJob<'_>) -> Result<LayerPlan> {
        let length = mentor::stream_length(&job.layer.matrix, *self)?;
        let stream = MentorStream { layer: job.layer, hardware: *self, length };
        let (stats, notes) = stream.figures();
        Ok(LayerPlan {
            encoded: Encoded { notes, ..Encoded::new(&stream.layer.matrix, job.pattern, Encoding::of(self), stats) },
            footprint: Footprint::default(),
            contents: Box::new(stream),
        })
    }

    fn finish(&self, _: &[Compiled], _: &mut StagedFiles<'_>) -> Result<()> {
        Ok(())
    }

    fn estimate(&self, job: &LayerJob<'_>, n: usize) -> Result<Vec<Estimate>> {
        let length = mentor::stream_length(&job.layer.matrix, *self)? as u64;
        Ok(vec![Estimate::new("", length.saturating_mul(n.div_ceil(self.pes) as u64))])
    }
}

/// A layer whose stream is measured, and not yet written.
struct MentorStream {
    layer: Layer<Sparse>,
    hardware: MentorHardware,
    /// The entries of the stream, each of which takes a cycle.
    length: usize,
}

impl MentorStream {
    /// The stream's statistics for the manifest, and the notes that say them in words.
    fn figures(&self) -> (Fields, Vec<String>) {
        let Self { layer, hardware, length } = self;
        let matrix = &layer.matrix;
        let nnz = matrix.nnz();
        let panels = hardware.panels(matrix.rows);
        // Besides its weights, each panel has a control entry for each column, and one more.
        let lower_bound = nnz + panels * (matrix.cols + 1);
        let bubbles = length - lower_bound;
        let pe_use = nnz as f64 / *length as f64;
        let size_over_csc = 2.0 * *length as f64 / (2 * nnz + matrix.cols + 1) as f64;
        // An element of B is in use for as long as its column lasts, so the next one may come this much later.
        let mean_column_length = (nnz / matrix.cols.max(1)).max(1);
        let feeding_delay = (1usize << mean_column_length.ilog2()) - 1;
        let stats = fields! {
            "stream_cycles": length, "bubbles": bubbles, "lower_bound": lower_bound, "pe_use": pe_use, "panels": panels,
            "size_over_csc": size_over_csc, "feeding_delay": feeding_delay, "needs_host_maps": layer.has_maps(),
        };
        let mut notes = vec![format!(
            "{length} modelled cycles for each {} columns of B (lower bound {lower_bound}), {bubbles} bubbles, {:.1}% PE use",
            hardware.pes,
            100.0 * pe_use
        )];
        if layer.has_maps() {
            notes.push("the host must apply its index maps".to_owned());
        }
        (stats, notes)
    }
}

impl Contents for MentorStream {
    fn write(&self, files: &mut StagedFiles<'_>) -> Result<()> {
        mentor::write_stream(&self.layer.info.name, &self.layer.matrix, self.hardware, self.length, files)?;
        write_side_arrays(&self.layer, None, files)
    }
}
