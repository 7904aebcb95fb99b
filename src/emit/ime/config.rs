//! The options of `--target ime` and `--target ime2`, and the plan of a layer.

use std::mem::take;

use super::arrays::CellArrays;
use super::kernel::ImeWriter;
use super::{Chip, ImeEncoding, ImePanelShape, MARCH, support};
use crate::emit::layer::conv;
use crate::emit::layer::conv::ConvUnit;
use crate::emit::options::KernelSignature;
use crate::emit::{Compiled, Generator, Interface, Kernel, KernelOptions, KernelPlan, LayerPlan, write_folder_files};
use crate::error::{Result, bail};
use crate::io::folder::{Encoding, EntryPoints, Fields, StagedFiles, fields};
use crate::matrix::{Entry, IndexMap, Layer, Pattern, Sparse, UNUSED};
use crate::pack::LayerJob;

/// The target with its checked options.
struct ImeGenerator {
    chip: Chip,
    signature: KernelSignature,
    /// Whether the user asked for the dense instruction on a chip that has the sparse one.
    dense: bool,
}

pub(super) fn configure(chip: Chip, options: &mut KernelOptions) -> Result<Box<dyn Generator>> {
    let signature = KernelSignature::take_unfused(options);
    let dense = chip.has_sparse && take(&mut options.dense);
    Ok(Box::new(ImeGenerator { chip, signature: signature.checked()?, dense }))
}

/// The layer with its rows in their own order and its groups aligned, if it then fits 2:4.
fn in_groups(stored: &Layer<Sparse>) -> Option<Layer<Sparse>> {
    let mut layer = stored.clone();
    if let Some(map) = layer.row_map.take() {
        let moved = layer.matrix.entries().map(|entry| Entry { row: IndexMap::apply(Some(&map), entry.row), ..entry });
        let entries: Vec<Entry> = moved.filter(|entry| entry.row != UNUSED).collect();
        layer.matrix = Sparse::from_entries(layer.info.rows, layer.matrix.cols, &entries);
    }
    let is_read = |entry: Entry| IndexMap::apply(layer.col_map.as_ref(), entry.column) != UNUSED;
    let fits = layer.matrix.first_bad_group(Pattern::TWO_OF_FOUR, layer.span()).is_none();
    if !fits || !layer.matrix.entries().all(is_read) {
        return None;
    }
    layer.align_groups(Pattern::TWO_OF_FOUR.m());
    Some(layer)
}

impl Generator for ImeGenerator {
    fn settings(&self) -> Fields {
        let KernelSignature { layout, x_dtype, .. } = self.signature;
        fields! { "layout": layout, "x_dtype": x_dtype, "dense": self.chip.has_sparse.then_some(self.dense) }
    }

    fn stores_groups(&self) -> bool {
        self.chip.has_sparse && !self.dense
    }

    fn plan(&self, mut job: LayerJob<'_>) -> Result<LayerPlan> {
        if job.layer.quantisation.is_none() {
            bail!("its weights are not 8 bits with one scale for each output, as --target {} needs", self.chip.target);
        }
        let pattern = job.pattern_that_holds();
        let x_dtype = self.signature.x_dtype_for(&job)?;
        let conv = conv::ConvPlan::new(&job.layer, job.value_dtype());
        let depthwise = conv.as_ref().filter(|conv| conv.taps.is_some());
        let grouped = if self.stores_groups() && depthwise.is_none() { in_groups(&job.layer) } else { None };
        let shape = ImePanelShape::new(self.chip, grouped.is_some(), job.layer.info.rows);
        if grouped.is_none() {
            job.fold_maps()?;
        }
        let layer = grouped.unwrap_or(job.layer);
        let layout = self.signature.layout.unwrap_or(layer.info.layout);
        let options = format!("--target {}{}", self.chip.target, if self.dense { " --dense" } else { "" });
        let interface = Interface { x_dtype, ..Interface::new(layout, 0) };
        let mut kernel = Kernel::new(interface, options, support::preamble(self.chip));
        let unit = ConvUnit::Vector(conv::LMUL);
        let strip = conv::LMUL * self.chip.vlen / i32::BITS as usize;
        if let Some(conv) = depthwise {
            return conv.depthwise_layer(layer, pattern, kernel, unit, strip);
        }

        let arrays = CellArrays::new(&layer.matrix, shape, job.limits)?;
        let stats = fields! { "stored_cells": arrays.cells() };
        ImeWriter { layer: &layer, shape, layout, x_dtype }.add_to(&mut kernel, arrays);
        if let Some(conv) = &conv {
            kernel.add_conv(&layer.info.name, conv, unit, strip);
        }
        let encoding = Encoding::of(&ImeEncoding {
            panel_rows: shape.rows(),
            cell_cols: shape.terms(),
            step_unit: shape.x_bytes(),
            sparse: shape.is_sparse,
            entries: EntryPoints { conv_entry: conv.as_ref().map(conv::ConvPlan::method), x_dtype: Some(x_dtype) },
        });
        let plan = KernelPlan { layer, kernel, offsets: None, has_conv: conv.is_some(), cycles: None };
        let mut plan = plan.described(pattern, encoding, stats)?;
        if self.stores_groups() && !shape.is_sparse && !job.may_be_dense {
            plan.encoded.warnings.push("it does not fit 2:4, so it gets the dense instruction".to_owned());
        }
        Ok(plan)
    }

    fn finish(&self, layers: &[Compiled], files: &mut StagedFiles<'_>) -> Result<()> {
        write_folder_files(layers, Some(MARCH), false, support::TOOLS, files)?;
        support::write_tools(self.chip, files)
    }
}
