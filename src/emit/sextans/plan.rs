//! A layer's schedule, and what the report says of it.

use super::{Config, host};
use crate::emit::{Contents, Footprint, LayerPlan};
use crate::error::Result;
use crate::io::folder::{Encoding, Fields, StagedFiles, fields};
use crate::matrix::{IndexMap, Layer, Sparse, UNUSED};
use crate::pack::{Encoded, Job, write_side_arrays};
use crate::schedule::sextans::{
    self, Cycles, Launch, Schedule, SextansHardware, SextansParameters, compare_designs, write_channels,
};

/// The published engine tests only the top bit of an entry's row to tell a bubble.
const ROWS_BELOW_BUBBLES: usize = 1 << 17;

struct Scheduled {
    layer: Layer<Sparse>,
    launches: Vec<Launch>,
    hardware: SextansHardware,
}

impl Contents for Scheduled {
    fn write(&self, files: &mut StagedFiles<'_>) -> Result<()> {
        write_channels(&self.layer.info.name, &self.launches, self.hardware, files)?;
        host::write_layer_files(&self.layer, &self.launches, self.hardware, files)?;
        write_side_arrays(&self.layer, None, files)
    }
}

pub(super) fn plan(mut job: Job<'_>, config: &Config) -> Result<LayerPlan> {
    let hardware = config.hardware;
    let placed = sextans::ScheduleOutline::new(&job.layer.matrix, hardware, job.limits)?;
    let sextans::ScheduleOutline { unbalanced_cycles: unbalanced, balanced_cycles: balanced, floor, .. } = placed;
    let Schedule { launches, cycles, row_map } =
        placed.schedule(&job.layer.matrix, hardware, config.scheduler, config.balance);

    let is_balanced = row_map.is_some();
    if let Some(IndexMap(mut rows)) = row_map {
        let used = rows.iter_mut().filter(|row| **row != UNUSED);
        for row in used {
            *row = IndexMap::apply(job.layer.row_map.as_ref(), *row);
        }
        job.layer.row_map = Some(IndexMap(rows));
    }
    let layer = &job.layer;
    let slots = cycles.stream * hardware.pes as u64;

    let nnz = layer.matrix.nnz() as u64;
    let lower_bound = if config.balance { floor } else { unbalanced.stream };
    let bubbles = slots - nnz;
    let pe_use = nnz as f64 / slots.max(1) as f64;
    let mut stats = fields! {
        "stream_cycles": cycles.stream, "total_cycles": cycles.total, "bubbles": bubbles, "lower_bound": lower_bound,
        "pe_use": pe_use, "panels": launches.len(), "needs_host_maps": layer.has_maps(),
        "unbalanced_stream_cycles": unbalanced.stream, "unbalanced_total_cycles": unbalanced.total,
        "balanced_stream_cycles": balanced.stream, "balanced_total_cycles": balanced.total,
    };
    let mut notes = vec![
        format!(
            "{} stream cycles (lower bound {lower_bound}), {} modelled cycles in all for each 8 columns of B, {bubbles} bubbles, {:.1}% PE use",
            cycles.stream,
            cycles.total,
            100.0 * pe_use
        ),
        match is_balanced {
            true => format!("--balance {}", gain("took", unbalanced, cycles)),
            false if config.balance || balanced.total == unbalanced.total => "--balance gains nothing here".to_owned(),
            false => format!("--balance {}", gain("would take", cycles, balanced)),
        },
    ];
    notes.extend((launches.len() > 1).then(|| format!("its rows take {} launches", launches.len())));
    notes.extend(
        layer.has_maps().then(|| "the host must apply its index maps, as the routines in sextans-host.c do".to_owned()),
    );
    if config.compare_designs {
        rank_designs(&layer.matrix, hardware, &mut stats, &mut notes);
    }
    let heights: Vec<usize> = launches.iter().map(|launch| launch.rows).collect();
    let bubble_warning = heights.iter().any(|&rows| rows > hardware.pes * ROWS_BELOW_BUBBLES).then(|| {
        format!(
            "the published engine takes a PE's rows past {ROWS_BELOW_BUBBLES} for bubbles; lower --rows-per-pe for it"
        )
    });
    let stored_rows = heights.iter().sum();
    let encoding = Encoding::of(&SextansParameters { hardware, panel_rows: heights });
    let warnings = bubble_warning.or_else(|| beyond_published(hardware)).into_iter().collect();
    Ok(LayerPlan {
        encoded: Encoded { stored_rows, notes, warnings, ..Encoded::new(&layer.matrix, job.pattern, encoding, stats) },
        footprint: Footprint::default(),
        contents: Box::new(Scheduled { layer: job.layer, launches, hardware }),
    })
}

/// A warning, if the streams assume larger memories than the published engine has.
fn beyond_published(hardware: SextansHardware) -> Option<String> {
    let published = SextansHardware::PUBLISHED;
    let sizes = [
        ("--rows-per-pe", hardware.rows_per_pe, published.rows_per_pe, "rows for each PE"),
        ("--window", hardware.window, published.window, "columns in a window"),
    ];
    let (option, given, held, what) = sizes.into_iter().find(|(_, given, held, _)| given > held)?;
    Some(format!("the published engine holds {held} {what}, so {option} {given} needs one that was built for it"))
}

fn gain(verb: &str, from: Cycles, to: Cycles) -> String {
    let factor = from.total as f64 / to.total as f64;
    format!(
        "{verb} the stream from {} to {} cycles, and the total from {} to {}: {factor:.2} times as fast",
        from.stream, to.stream, from.total, to.total
    )
}

fn rank_designs(matrix: &Sparse, hardware: SextansHardware, stats: &mut Fields, notes: &mut Vec<String>) {
    let estimates = compare_designs(matrix, hardware);
    let longest = matrix.listed_rows().map(|(_, row)| row.columns.len()).max().unwrap_or(0);
    let row_imbalance = longest as f64 * matrix.rows as f64 / matrix.nnz().max(1) as f64;
    notes.push(format!(
        "Misam's designs, estimated for a dense B. The longest row is {row_imbalance:.1} times the mean"
    ));
    notes.extend(estimates.iter().map(|estimate| {
        format!(
            "  design {}, {} PEs: {} cycles, {} of them stream, {:.2} us",
            estimate.design, estimate.pes, estimate.total_cycles, estimate.stream_cycles, estimate.microseconds
        )
    }));
    stats.extend(fields! { "row_imbalance": row_imbalance, "designs": estimates });
}
