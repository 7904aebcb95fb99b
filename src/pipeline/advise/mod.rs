//! `advise`: compares formats, targets and dataflows for an input.

mod command;
mod costs;

use std::path::{Path, PathBuf};

use super::stages::backend::BuildBackend;
use super::stages::load::LayerLoader;
use super::stages::select::{LayerChoices, Selection};
use crate::check::products::symbolic::{Engines, SymbolicProduct};
use crate::check::products::{QueueSizes, TableSizes};
use crate::emit::Estimate;
use crate::error::{Context, Error, ErrorKind, Result, bail};
use crate::io::ReadOptions;
use crate::limits::Limits;
use crate::matrix::{Dtype, Layer, Matrix, Pattern, Sparse};
use crate::model::Weights;
use crate::pack::within;
use crate::report::analyze::{
    Advice, Features, Fetches, FormatCost, LayerAdvice, TargetCost, Traffic, Unranked, load_imbalance,
};
use costs::{Candidate, CandidateCost, CostQuery};
const USUAL_BATCH: usize = 64;
const USUAL_LANES: usize = 32;
const USUAL_BATCH_ROWS: usize = 4;
/// No engine's size may be larger than this.
const LARGEST_SIZE: usize = 1 << 20;
/// The memory that analysis is assumed to take for each non-zero, of which it holds a few copies.
const BYTES_PER_NONZERO: u128 = 64;

/// How to [`advise`]. The layer is A in C = A B. The default sizes are those of the published engines.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct AdviseOptions {
    /// Which layers to add up.
    pub layers: Selection,
    /// The type that weights are rounded to. By default the one that each build would choose.
    pub dtype: Option<Dtype>,
    /// The columns of a dense B. By default 64.
    pub batch: Option<usize>,
    /// A dense B: the rows or columns that a dataflow works on at once. By default 32.
    pub lanes: Option<usize>,
    /// A file with a sparse B, in place of a dense one. There must then be one layer.
    pub times: Option<PathBuf>,
    /// The PEs that take rows in rotation. By default 8.
    pub pes: Option<usize>,
    /// The rows of A that share the rows of B that they fetch. By default 4.
    pub batch_rows: Option<usize>,
    /// A sparse B: MatRaptor's merge queues, and the entries of each. By default 10 by 512.
    pub queues: Option<(usize, usize)>,
    /// A sparse B: the buckets of SH2's scratchpad, and the ways of each. By default 4096 by 8.
    pub scratchpad: Option<(usize, usize)>,
    /// A sparse B: the sets of ASA's cache, and the ways of each. By default 128 by 8.
    pub cache: Option<(usize, usize)>,
    /// A sparse B: the partial rows that an outer product merges in one pass. By default 16.
    pub merge_ways: Option<usize>,
}

/// The options, checked and with their defaults.
struct CheckedSizes {
    batch: usize,
    lanes: usize,
    batch_rows: usize,
    engines: Engines,
}

impl AdviseOptions {
    fn sizes(&self) -> Result<CheckedSizes> {
        let dense = [("--batch", self.batch.is_some()), ("--lanes", self.lanes.is_some())];
        let sparse = [
            ("--queues", self.queues.is_some()),
            ("--scratchpad", self.scratchpad.is_some()),
            ("--cache", self.cache.is_some()),
            ("--merge-ways", self.merge_ways.is_some()),
        ];
        let (foreign, remedy) = match self.times {
            Some(_) => (&dense[..], "is for a dense B, so it does not go with --times"),
            None => (&sparse[..], "is for a sparse B; add --times B.mtx"),
        };
        if let Some((option, _)) = foreign.iter().find(|(_, is_set)| *is_set) {
            return Err(Error::option(format!("{option} {remedy}")));
        }
        let usual = Engines::PUBLISHED;
        Ok(CheckedSizes {
            batch: within("--batch", self.batch.unwrap_or(USUAL_BATCH), 1..=u32::MAX as usize)?,
            lanes: within("--lanes", self.lanes.unwrap_or(USUAL_LANES), 1..=LARGEST_SIZE)?,
            batch_rows: within("--batch-rows", self.batch_rows.unwrap_or(USUAL_BATCH_ROWS), 1..=LARGEST_SIZE)?,
            engines: Engines {
                pes: within("--pes", self.pes.unwrap_or(usual.pes), 1..=LARGEST_SIZE)?,
                queues: queue_sizes(self.queues, usual.queues)?,
                scratchpad: table_sizes("--scratchpad", self.scratchpad, usual.scratchpad)?,
                cache: table_sizes("--cache", self.cache, usual.cache)?,
                merge_ways: within("--merge-ways", self.merge_ways.unwrap_or(usual.merge_ways), 2..=LARGEST_SIZE)?,
            },
        })
    }
}

/// Checks `--queues`, or returns `usual` if it was not given.
fn queue_sizes(given: Option<(usize, usize)>, usual: QueueSizes) -> Result<QueueSizes> {
    /// One queue is always spare, so another must hold the sums.
    const FEWEST_QUEUES: usize = 2;
    let Some((count, capacity)) = given else { return Ok(usual) };
    check_dimensions("--queues", count, capacity, FEWEST_QUEUES)?;
    Ok(QueueSizes { count, capacity })
}

/// Checks an option that sizes a set-associative table, or returns `usual` if it was not given.
fn table_sizes(option: &str, given: Option<(usize, usize)>, usual: TableSizes) -> Result<TableSizes> {
    const FEWEST_SETS: usize = 1;
    let Some((sets, ways)) = given else { return Ok(usual) };
    check_dimensions(option, sets, ways, FEWEST_SETS)?;
    Ok(TableSizes { sets, ways })
}

/// Checks an option that asks for `count` queues or sets, of `each` entries. There must be at least `least` of them.
fn check_dimensions(option: &str, count: usize, each: usize, least: usize) -> Result<()> {
    if count < least || !(1..=LARGEST_SIZE).contains(&count.saturating_mul(each)) {
        let expected = format!("at least {least}x1, and at most {LARGEST_SIZE} entries in all");
        return Err(Error::option(format!("{option} is {count}x{each}; expected {expected}")));
    }
    Ok(())
}

/// What was found of one layer.
struct AnalysedLayer {
    advice: LayerAdvice,
    traffic: Traffic,
    /// For each candidate its cost, or why it has none.
    costs: Vec<Result<CandidateCost>>,
}

/// Ranks the storage formats by their exact bytes, each target's options by modelled cycles, and the dataflows by traffic.
pub fn advise(weights: Weights, options: &AdviseOptions) -> Result<Advice> {
    let sizes = options.sizes()?;
    let choices = LayerChoices::without_pruning(&weights, &options.layers, Some(Pattern::TWO_OF_FOUR))?;
    choices.require_selected(&weights)?;
    let mut report = choices.report(&weights);
    let times = match &options.times {
        Some(path) => Some(read_times(path, &weights, &choices, &mut report.warnings)?),
        None => None,
    };
    let batch = times.as_ref().map_or(sizes.batch, |b| b.cols);
    let candidates = costs::candidates();

    let limits = &weights.options.limits;
    let is_selected = |index| choices.is_selected(index);
    let layers = LayerLoader::new(&weights, "advising").map(is_selected, |index, layer, _| {
        layer.matrix.require_within(Dtype::F64, 1.0)?;
        check_room(&layer.matrix, limits)?;
        let layer = layer.into_owned().map(Matrix::into_sparse);
        let (advice, traffic) = analyse(index, &layer, times.as_ref(), &sizes, &weights);
        let may_be_dense = choices.layers[index].left_dense.is_some();
        let query = CostQuery { dtype: options.dtype, may_be_dense, batch, limits };
        let costs = without_bugs(query.costs(&layer.map(Matrix::Sparse), &candidates))?;
        Ok(AnalysedLayer { advice, traffic, costs })
    })?;

    let traffic = layers.iter().fold(Traffic::default(), |sum, layer| sum.plus(&layer.traffic));
    let mut advice = Advice {
        input: weights.label.clone(),
        files: weights.inputs.iter().chain(&options.times).cloned().collect(),
        batch,
        formats: Vec::new(),
        targets: Vec::new(),
        dataflows: traffic.ranked(),
        unranked: Vec::new(),
        layers: layers.iter().map(|layer| layer.advice.clone()).collect(),
        command: String::new(),
        skipped: report.skipped,
        skipped_share: report.skipped_share,
        warnings: report.warnings,
    };
    rank(&mut advice, &candidates, &layers, &command::input_arguments(&weights, options))?;
    Ok(advice)
}

/// Fails if some candidate has no cost because of a bug in spc, which must not pass for a reason to leave it unranked.
fn without_bugs(costs: Vec<Result<CandidateCost>>) -> Result<Vec<Result<CandidateCost>>> {
    let mut checked = Vec::new();
    for cost in costs {
        match cost {
            Err(error) if error.kind() == ErrorKind::Internal => return Err(error),
            cost => checked.push(cost),
        }
    }
    Ok(checked)
}

/// Lists the formats and the targets, the cheapest first, and suggests the best format. `input` ends each command.
fn rank(advice: &mut Advice, candidates: &[Candidate], layers: &[AnalysedLayer], input: &str) -> Result<()> {
    for (number, candidate) in candidates.iter().enumerate() {
        add_lines(advice, candidate, total_cost(layers, number), input);
    }
    advice.formats.sort_by_key(|format| format.bytes);
    for lines in advice.targets.chunk_by_mut(|first, second| first.name == second.name) {
        lines.sort_by_key(|line| line.modelled_cycles);
    }
    let Some(best) = advice.formats.first() else {
        bail!("{}: no format can hold it: {}", advice.input, advice.unranked[0].reason)
    };
    advice.command = best.command.clone();
    Ok(())
}

/// Adds up one candidate's costs over the layers, or gives the reason why some layer has none.
fn total_cost(layers: &[AnalysedLayer], candidate: usize) -> Result<CandidateCost, String> {
    let mut total: Option<CandidateCost> = None;
    for layer in layers {
        match (&layer.costs[candidate], &mut total) {
            (Ok(cost), Some(total)) => total.add(cost),
            (Ok(cost), None) => total = Some(cost.clone()),
            (Err(error), _) if layers.len() == 1 || error.kind() == ErrorKind::Option => return Err(error.to_string()),
            (Err(error), _) => return Err(format!("{}: {error}", layer.advice.name)),
        }
    }
    total.ok_or_else(|| "no layer is chosen".to_owned())
}

/// Refuses a matrix that is too large to analyse. Besides its non-zeros, that takes a bit for each row or column.
fn check_room(matrix: &Matrix, limits: &Limits) -> Result<()> {
    let bytes = BYTES_PER_NONZERO * matrix.count_nonzeros() as u128 + matrix.rows().max(matrix.cols()) as u128 / 8;
    limits.check_memory("its analysis", bytes)
}

/// Reads the sparse B of `--times`, which must suit the one selected layer of `a`.
fn read_times(path: &Path, a: &Weights, choices: &LayerChoices, warnings: &mut Vec<String>) -> Result<Sparse> {
    let chosen: Vec<usize> = (0..a.layers.len()).filter(|&index| choices.is_selected(index)).collect();
    let info = &a.layers[chosen[0]];
    let ReadOptions { limits, progress, .. } = &a.options;
    if chosen.len() > 1 {
        let count = chosen.len();
        let name = &info.name;
        return Err(Error::option(format!(
            "--times takes one layer, and {count} are chosen; add one, as in --layer {name}"
        )));
    }
    let file = Weights::open(path, &ReadOptions { progress: progress.clone(), ..ReadOptions::of_side_input(limits) })?;
    warnings.extend(file.warnings.iter().map(|warning| format!("{}: {warning}", file.label)));
    let b = file.only_matrix().at(path.display())?;
    b.require_within(Dtype::F64, 1.0).and_then(|()| check_room(&b, limits)).at(path.display())?;
    if b.rows() != info.cols {
        bail!(
            "{}: found {} rows, expected one for each of the {} columns of {}",
            path.display(),
            b.rows(),
            info.cols,
            info.name
        );
    }
    Ok(b.into_sparse())
}

/// Describes one layer, and models the traffic of its product with `times`, or else with a dense B.
fn analyse(
    index: usize,
    layer: &Layer<Sparse>,
    times: Option<&Sparse>,
    sizes: &CheckedSizes,
    weights: &Weights,
) -> (LayerAdvice, Traffic) {
    let (product, traffic) = match times {
        Some(b) => {
            let a = layer.logical();
            let product = SymbolicProduct::of(&a, b, sizes.engines, &weights.options.progress);
            let traffic = Traffic::sparse(&a, b, &product);
            (Some(product), traffic)
        }
        None => (None, Traffic::dense(&layer.matrix, sizes.batch, sizes.lanes)),
    };
    let advice = LayerAdvice {
        index,
        name: layer.info.name.clone(),
        source: layer.info.source.clone(),
        features: Features::of(&layer.matrix),
        pes: sizes.engines.pes,
        load_imbalance: load_imbalance(&layer.matrix, sizes.engines.pes),
        row_fetches: Fetches::of(&layer.matrix, sizes.batch_rows),
        times: times.map(Features::of),
        product,
    };
    (advice, traffic)
}

/// Gives a candidate its lines. Options get a line only where they gain something.
fn add_lines(
    advice: &mut Advice,
    Candidate { backend, options }: &Candidate,
    total: Result<CandidateCost, String>,
    input: &str,
) {
    let (verb, name) = match backend {
        BuildBackend::Pack(format, _) => ("pack --format", format.name()),
        BuildBackend::Compile(target, _) => ("compile --target", target.name()),
    };
    let command = |options: &str| format!("spc {verb} {}{input}", format!("{name} {options}").trim_end());
    match total {
        Err(reason) if options.is_empty() => advice.unranked.push(Unranked { name: name.into(), reason }),
        Err(_) => {}
        Ok(CandidateCost::Format { bytes, padding }) => {
            if advice.formats.iter().all(|other| other.name != name || other.bytes > bytes) {
                let name = name.into();
                let command = command(options);
                let options = (*options).into();
                advice.formats.push(FormatCost { name, options, bytes, padding, command });
            }
        }
        Ok(CandidateCost::Target(estimates)) => {
            let usual = estimates[0].modelled_cycles;
            for (number, Estimate { options, modelled_cycles }) in estimates.into_iter().enumerate() {
                if number == 0 || modelled_cycles < usual {
                    let command = command(&options);
                    advice.targets.push(TargetCost { name: name.into(), command, options, modelled_cycles });
                }
            }
        }
    }
}
