//! The targets that are cycle schedules: Sextans, with C routines for its host, and Mentor.

mod host;

pub(crate) use host::write_sextans_files;

use super::KernelOptions;
use crate::error::Result;
use crate::io::{Fields, StagedFiles, fields};
use crate::matrix::{IndexMap, Sparse, UNUSED};
use crate::pack::{Encoded, Job};
use crate::schedule::sextans::{Cycles, Hardware, Plan, Schedule, compare_designs, write_channels};
use crate::schedule::{Scheduler, mentor};

/// The published engine tests only the top bit of an entry's row to tell a bubble.
const ROWS_BELOW_BUBBLES: usize = 1 << 17;

fn mentor_hardware(options: &KernelOptions) -> Result<mentor::Hardware> {
    let usual = mentor::Hardware::PUBLISHED;
    let (pes, distance) = (options.pes.unwrap_or(usual.pes), options.distance.unwrap_or(usual.distance));
    mentor::Hardware { pes, distance, rows_per_pe: options.rows_per_pe.unwrap_or(usual.rows_per_pe) }.checked()
}

pub(crate) fn mentor_settings(options: &KernelOptions) -> Result<Fields> {
    let mentor::Hardware { pes, distance, rows_per_pe } = mentor_hardware(options)?;
    Ok(fields! { "pes": pes, "distance": distance, "rows_per_pe": rows_per_pe })
}

pub(crate) fn emit_mentor(job: Job<'_>, options: &KernelOptions, files: &mut StagedFiles<'_>) -> Result<Encoded> {
    mentor::encode(&job, mentor_hardware(options)?, files)
}

fn sextans_hardware(options: &KernelOptions) -> Result<Hardware> {
    let usual = Hardware::PUBLISHED;
    Hardware {
        pes: options.pes.unwrap_or(usual.pes),
        window: options.window.unwrap_or(usual.window),
        distance: options.distance.unwrap_or(usual.distance),
        rows_per_pe: options.rows_per_pe.unwrap_or(usual.rows_per_pe),
    }
    .checked()
}

fn describe(Hardware { pes, window, distance, rows_per_pe }: Hardware) -> Fields {
    fields! { "pes": pes, "window": window, "distance": distance, "rows_per_pe": rows_per_pe }
}

pub(crate) fn sextans_settings(options: &KernelOptions) -> Result<Fields> {
    let mut settings = describe(sextans_hardware(options)?);
    settings.extend(fields! {
        "scheduler": options.scheduler.unwrap_or(Scheduler::Optimal),
        "balance": options.balance,
        "compare_designs": options.compare_designs,
    });
    Ok(settings)
}

pub(crate) fn emit_sextans(mut job: Job<'_>, options: &KernelOptions, files: &mut StagedFiles<'_>) -> Result<Encoded> {
    let (hardware, matrix) = (sextans_hardware(options)?, &job.layer.matrix);
    let plan = Plan::new(matrix, hardware, job.limits)?;
    let Plan { unbalanced_cycles: unbalanced, balanced_cycles: balanced, floor, .. } = plan;
    let Schedule { launches, cycles, row_map } =
        plan.schedule(matrix, hardware, options.scheduler.unwrap_or(Scheduler::Optimal), options.balance);
    write_channels(&job.layer.info.name, &launches, hardware, files)?;

    let is_balanced = row_map.is_some();
    if let Some(IndexMap(mut rows)) = row_map {
        let used = rows.iter_mut().filter(|row| **row != UNUSED);
        used.for_each(|row| *row = IndexMap::apply(job.layer.row_map.as_ref(), *row));
        job.layer.row_map = Some(IndexMap(rows));
    }
    let (layer, slots) = (&job.layer, cycles.stream * hardware.pes as u64);
    host::write_layer_files(layer, &launches, hardware, files)?;

    let (nnz, lower_bound) = (layer.matrix.nnz() as u64, if options.balance { floor } else { unbalanced.stream });
    let (bubbles, pe_use) = (slots - nnz, nnz as f64 / slots.max(1) as f64);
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
            false if options.balance || balanced.total == unbalanced.total => "--balance gains nothing here".to_owned(),
            false => format!("--balance {}", gain("would take", cycles, balanced)),
        },
    ];
    notes.extend((launches.len() > 1).then(|| format!("its rows take {} launches", launches.len())));
    notes.extend(
        layer.has_maps().then(|| "the host must apply its index maps, as the routines in sextans-host.c do".to_owned()),
    );
    if options.compare_designs {
        rank_designs(&layer.matrix, hardware, &mut stats, &mut notes);
    }
    let heights: Vec<usize> = launches.iter().map(|launch| launch.rows).collect();
    let warnings = heights.iter().any(|&rows| rows > hardware.pes * ROWS_BELOW_BUBBLES).then(|| {
        format!(
            "the published engine takes a PE's rows past {ROWS_BELOW_BUBBLES} for bubbles; lower --rows-per-pe for it"
        )
    });
    let mut encoding = fields! { "kind": "sextans" };
    encoding.extend(describe(hardware).into_iter().chain(fields! { "panel_rows": heights }));
    let (stored_rows, warnings) = (heights.iter().sum(), warnings.into_iter().collect());
    Ok(Encoded { stored_rows, notes, warnings, ..job.finish(encoding, stats, files)? })
}

fn gain(verb: &str, from: Cycles, to: Cycles) -> String {
    let factor = from.total as f64 / to.total as f64;
    format!(
        "{verb} the stream from {} to {} cycles, and the total from {} to {}: {factor:.2} times as fast",
        from.stream, to.stream, from.total, to.total
    )
}

fn rank_designs(matrix: &Sparse, hardware: Hardware, stats: &mut Fields, notes: &mut Vec<String>) {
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
