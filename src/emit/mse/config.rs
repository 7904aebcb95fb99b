//! The options of `--target mse`, and the plan of a layer.

use std::mem::take;

use super::product::{MseEngine, MseProduct};
use super::{MATRIX_REGISTERS, MseEncoding, RegisterWindow, TILES, cost, support};
use crate::emit::layer::conv;
use crate::emit::layer::conv::ConvUnit;
use crate::emit::{Compiled, Estimate, Generator, Interface, Kernel, KernelOptions, KernelPlan, LayerPlan};
use crate::error::{Error, Result};
use crate::io::folder::{Encoding, Fields, StagedFiles, fields};
use crate::matrix::{Layout, Pattern};
use crate::pack::{LayerJob, does_not_fit};

/// The target with its checked options.
struct MseGenerator {
    layout: Option<Layout>,
    engine: MseEngine,
    /// Whether the user asked for the dense baseline.
    dense: bool,
}

pub(super) fn configure(options: &mut KernelOptions) -> Result<Box<dyn Generator>> {
    let layout = options.layout.take();
    let tile = options.tile.take();
    let dense = take(&mut options.dense);
    let window = options.reg_window.take().map(|(tall, wide)| RegisterWindow { tall, wide });

    let tile = checked_tile(tile)?;
    if let Some(window @ RegisterWindow { tall, wide }) = window {
        let needed = window.registers(!dense);
        if tall == 0 || wide == 0 || needed > MATRIX_REGISTERS {
            return Err(Error::option(format!(
                "--reg-window {tall}x{wide} needs {needed} matrix registers; expected at least 1x1 and at most 32, as in 9x3"
            )));
        }
    }
    Ok(Box::new(MseGenerator { layout, engine: MseEngine { tile, window }, dense }))
}

/// The side of a tile that `--tile` gives, or the default.
pub(super) fn checked_tile(asked: Option<usize>) -> Result<usize> {
    let tile = asked.unwrap_or(TILES[0]);
    if !TILES.contains(&tile) {
        return Err(Error::option(format!("--tile is {tile}; MSE's engines have 4, 8 or 16")));
    }
    Ok(tile)
}

impl MseGenerator {
    /// Whether the layer is stored at 2:4. `other_ways` lists the options that would store one that does not fit.
    fn is_sparse(&self, job: &LayerJob<'_>, other_ways: &str) -> Result<bool> {
        if self.dense {
            return Ok(false);
        }
        match job.layer.matrix.first_bad_group(Pattern::TWO_OF_FOUR, job.layer.span()) {
            Some(group) if !job.may_be_dense => Err(does_not_fit(Pattern::TWO_OF_FOUR, &group, other_ways)),
            bad_group => Ok(bad_group.is_none()),
        }
    }
}

impl Generator for MseGenerator {
    fn settings(&self) -> Fields {
        let window = self.engine.window.map(|RegisterWindow { tall, wide }| format!("{tall}x{wide}"));
        fields! { "layout": self.layout, "tile": self.engine.tile, "dense": self.dense, "reg_window": window }
    }

    fn stores_groups(&self) -> bool {
        true
    }

    fn plan(&self, job: LayerJob<'_>) -> Result<LayerPlan> {
        let is_sparse = self.is_sparse(&job, ", or --dense")?;
        let pattern = job.pattern_that_holds();
        let mut layer = job.layer;
        let name = layer.info.name.clone();
        let layout = self.layout.unwrap_or(layer.info.layout);
        let conv = conv::ConvPlan::new(&layer, job.dtype);
        if let Some(conv) = conv.as_ref().filter(|conv| conv.taps.is_some()) {
            layer.fold_maps();
            let interface = Interface { defines: vec![("TILE", self.engine.tile)], ..Interface::new(layout, 0) };
            let kernel = Kernel::new(interface, "--target mse".to_owned(), String::new());
            return conv.depthwise_layer(layer, pattern, kernel, ConvUnit::Scalar, 1);
        }
        let MseProduct { mut kernel, tiling } =
            self.engine.product(&name, &mut layer, layout, is_sparse, job.limits)?;

        let RegisterWindow { tall, wide } = tiling.window;
        if let Some(conv) = &conv {
            kernel.add_conv(&name, conv, ConvUnit::Scalar, wide * tiling.tile);
        }
        let encoding = Encoding::of(&MseEncoding {
            tile: tiling.tile,
            sparse: is_sparse,
            window: [tall as u8, wide as u8],
            last_tile_row: tiling.first_row(tiling.row_tiles.saturating_sub(1)) as u32,
            conv_entry: conv.as_ref().map(conv::ConvPlan::method),
        });
        let stats = fields! { "loads_per_mmacf": tiling.loads_per_mmacf(), "skipped_steps": tiling.skipped_steps() };
        KernelPlan { layer, kernel, offsets: None, has_conv: conv.is_some(), cycles: None }
            .described(pattern, encoding, stats)
    }

    fn finish(&self, layers: &[Compiled], files: &mut StagedFiles<'_>) -> Result<()> {
        support::write_support_files(layers, self.engine.tile, files)
    }

    fn estimate(&self, job: &LayerJob<'_>, n: usize) -> Result<Vec<Estimate>> {
        Ok(vec![Estimate::new("", cost::estimate(&job.layer.matrix, self.engine.tile, self.is_sparse(job, "")?, n))])
    }
}
