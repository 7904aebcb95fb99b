//! A layer's schedule, and what the report says of it.

use super::{SextansGenerator, host};
use crate::emit::{Contents, Footprint, LayerPlan};
use crate::error::Result;
use crate::io::folder::{Encoding, Fields, StagedFiles, fields};
use crate::matrix::{IndexMap, Layer, Sparse, UNUSED};
use crate::pack::{Encoded, LayerJob, write_side_arrays};
use crate::schedule::sextans::{
    self, Launch, SextansCycles, SextansHardware, SextansParameters, SextansSchedule, compare_designs, write_channels,
};

/// The published engine tests only the top bit of an entry's row to tell a bubble.
const ROWS_BELOW_BUBBLES: usize = 1 << 17;

/// A layer with its schedule, whose files are not yet written.
struct ScheduledLayer {
    layer: Layer<Sparse>,
    launches: Vec<Launch>,
    hardware: SextansHardware,
}

impl Contents for ScheduledLayer {
    fn write(&self, files: &mut StagedFiles<'_>) -> Result<()> {
        write_channels(&self.layer.info.name, &self.launches, self.hardware, files)?;
        host::write_layer_files(&self.layer, &self.launches, self.hardware, files)?;
        write_side_arrays(&self.layer, None, files)
    }
}

pub(super) fn plan(mut job: LayerJob<'_>, generator: &SextansGenerator) -> Result<LayerPlan> {
    let hardware = generator.hardware;
    let outline = sextans::ScheduleOutline::new(&job.layer.matrix, hardware, job.limits)?;
    let sextans::ScheduleOutline { unbalanced_cycles: unbalanced, balanced_cycles: balanced, floor, .. } = outline;
    let SextansSchedule { launches, cycles, row_map } =
        outline.schedule(&job.layer.matrix, hardware, generator.scheduler, generator.balance);

    let is_balanced = row_map.is_some();
    if let Some(IndexMap(mut rows)) = row_map {
        // The schedule's map leads to stored rows, which the layer's own map may send further.
        for row in rows.iter_mut().filter(|row| **row != UNUSED) {
            *row = IndexMap::apply(job.layer.row_map.as_ref(), *row);
        }
        job.layer.row_map = Some(IndexMap(rows));
    }
    let layer = &job.layer;
    let slots = cycles.stream * hardware.pes as u64;

    let nnz = layer.matrix.nnz() as u64;
    let lower_bound = if generator.balance { floor } else { unbalanced.stream };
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
        if is_balanced {
            format!("--balance {}", gain("took", unbalanced, cycles))
        } else if generator.balance || balanced.total == unbalanced.total {
            "--balance gains nothing here".to_owned()
        } else {
            format!("--balance {}", gain("would take", cycles, balanced))
        },
    ];
    if launches.len() > 1 {
        notes.push(format!("its rows take {} launches", launches.len()));
    }
    if layer.has_maps() {
        notes.push("the host must apply its index maps, as the routines in sextans-host.c do".to_owned());
    }
    if generator.compare_designs {
        rank_designs(&layer.matrix, hardware, &mut stats, &mut notes);
    }
    let heights: Vec<usize> = launches.iter().map(|launch| launch.rows).collect();
    let warnings = beyond_published(hardware, &heights).into_iter().collect();
    let stored_rows = heights.iter().sum();
    let encoding = Encoding::of(&SextansParameters { hardware, panel_rows: heights });
    Ok(LayerPlan {
        encoded: Encoded { stored_rows, notes, warnings, ..Encoded::new(&layer.matrix, job.pattern, encoding, stats) },
        footprint: Footprint::default(),
        contents: Box::new(ScheduledLayer { layer: job.layer, launches, hardware }),
    })
}

/// A warning, if the streams need more than the published engine has. `heights` are the rows of each launch.
fn beyond_published(hardware: SextansHardware, heights: &[usize]) -> Option<String> {
    if heights.iter().any(|&rows| rows > hardware.pes * ROWS_BELOW_BUBBLES) {
        return Some(format!(
            "the published engine takes a PE's rows past {ROWS_BELOW_BUBBLES} for bubbles; lower --rows-per-pe for it"
        ));
    }
    let published = SextansHardware::PUBLISHED;
    let sizes = [
        ("--rows-per-pe", hardware.rows_per_pe, published.rows_per_pe, "rows for each PE"),
        ("--window", hardware.window, published.window, "columns in a window"),
    ];
    let (option, given, held, what) = sizes.into_iter().find(|(_, given, held, _)| given > held)?;
    Some(format!("the published engine holds {held} {what}, so {option} {given} needs one that was built for it"))
}

/// The end of a sentence that says how balancing changes the cycles.
fn gain(verb: &str, from: SextansCycles, to: SextansCycles) -> String {
    let factor = from.total as f64 / to.total as f64;
    format!(
        "{verb} the stream from {} to {} cycles, and the total from {} to {}: {factor:.2} times as fast",
        from.stream, to.stream, from.total, to.total
    )
}

/// Adds the estimated cycles of each of Misam's designs to the statistics and the notes.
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
