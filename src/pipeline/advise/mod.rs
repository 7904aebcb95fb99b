//! `advise`: compares formats, targets and dataflows for an input.

mod command;
mod costs;

use std::path::{Path, PathBuf};

use super::backends::Backend;
use super::select::{Plan, Selection};
use super::{BuildOptions, layers};
use crate::check::products::symbolic::{Engines, SymbolicProduct};
use crate::emit::Estimate;
use crate::error::{Context, Error, ErrorKind, Result, bail};
use crate::io::ReadOptions;
use crate::limits::Limits;
use crate::matrix::{Dtype, Layer, Matrix, Sparse};
use crate::model::Weights;
use crate::pack::within;
use crate::report::analyze::{
    Advice, Features, Fetches, FormatCost, LayerAdvice, TargetCost, Traffic, Unranked, load_imbalance,
};
use costs::{Candidate, Cost, Question};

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
struct Sizes {
    batch: usize,
    lanes: usize,
    batch_rows: usize,
    engines: Engines,
}

impl AdviseOptions {
    fn sizes(&self) -> Result<Sizes> {
        const MOST: usize = 1 << 20;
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
        let table = |option: &str, (count, each): (usize, usize), least: usize| {
            if count < least || !(1..=MOST).contains(&count.saturating_mul(each)) {
                let expected = format!("at least {least}x1, and at most {MOST} entries in all");
                return Err(Error::option(format!("{option} is {count}x{each}; expected {expected}")));
            }
            Ok((count, each))
        };
        let usual = Engines::PUBLISHED;
        Ok(Sizes {
            batch: within("--batch", self.batch.unwrap_or(64), 1..=u32::MAX as usize)?,
            lanes: within("--lanes", self.lanes.unwrap_or(32), 1..=MOST)?,
            batch_rows: within("--batch-rows", self.batch_rows.unwrap_or(4), 1..=MOST)?,
            engines: Engines {
                pes: within("--pes", self.pes.unwrap_or(usual.pes), 1..=MOST)?,
                queues: table("--queues", self.queues.unwrap_or(usual.queues), 2)?,
                scratchpad: table("--scratchpad", self.scratchpad.unwrap_or(usual.scratchpad), 1)?,
                cache: table("--cache", self.cache.unwrap_or(usual.cache), 1)?,
                merge_ways: within("--merge-ways", self.merge_ways.unwrap_or(usual.merge_ways), 2..=MOST)?,
            },
        })
    }
}

/// Ranks the storage formats by their exact bytes, each target's options by modelled cycles, and the dataflows by traffic.
pub fn advise(mut weights: Weights, options: &AdviseOptions) -> Result<Advice> {
    let sizes = options.sizes()?;
    let plan = Plan::for_building(
        &mut weights,
        &BuildOptions { layers: options.layers.clone(), ..Default::default() },
        false,
    )?;
    let limits = &weights.options.limits;
    let mut report = plan.report(&weights);
    let is_selected = |index: usize| plan.choices[index].is_selected;
    let chosen: Vec<usize> = (0..weights.layers.len()).filter(|&index| is_selected(index)).collect();
    let times = options.times.as_deref().map(|path| read_times(path, &weights, &chosen, &mut report.warnings));
    let times = times.transpose()?;
    let candidates = costs::candidates();
    let batch = times.as_ref().map_or(sizes.batch, |b| b.cols);

    let layers = layers::for_each(&weights, &plan, "advising", None, is_selected, |index, layer, _| {
        layer.matrix.require_within(Dtype::F64, 1.0)?;
        check_room(&layer.matrix, limits)?;
        let layer = layer.into_owned().map(Matrix::into_sparse);
        let (advice, traffic) = analyse(index, &layer, times.as_ref(), &sizes, &weights);
        let may_be_dense = plan.choices[index].left_dense.is_some();
        let question = Question { dtype: options.dtype, may_be_dense, batch, limits };
        Ok((advice, traffic, question.costs(&layer.map(Matrix::Sparse), &candidates)))
    })?;

    let total = |number: usize| {
        let mut sum: Option<Cost> = None;
        for (layer, _, costs) in &layers {
            match (&costs[number], &mut sum) {
                (Ok(cost), Some(sum)) => sum.add(cost),
                (Ok(cost), None) => sum = Some(cost.clone()),
                (Err(error), _) if layers.len() == 1 || error.kind() == ErrorKind::Option => {
                    return Err(error.to_string());
                }
                (Err(error), _) => return Err(format!("{}: {error}", layer.name)),
            }
        }
        sum.ok_or_else(|| "no layer is chosen".to_owned())
    };
    let mut advice = Advice {
        input: weights.label.clone(),
        files: weights.inputs.iter().chain(&options.times).cloned().collect(),
        batch,
        formats: Vec::new(),
        targets: Vec::new(),
        dataflows: layers.iter().fold(Traffic::default(), |sum, (_, traffic, _)| sum.plus(traffic)).ranked(),
        unranked: Vec::new(),
        layers: layers.iter().map(|(layer, ..)| layer.clone()).collect(),
        command: String::new(),
        skipped: report.skipped,
        skipped_share: report.skipped_share,
        warnings: report.warnings,
    };
    let input = command::input_arguments(&weights, options);
    for (number, candidate) in candidates.iter().enumerate() {
        enter(&mut advice, candidate, total(number), &input);
    }
    advice.formats.sort_by_key(|format| format.bytes);
    for lines in advice.targets.chunk_by_mut(|first, second| first.name == second.name) {
        lines.sort_by_key(|line| line.modelled_cycles);
    }
    match advice.formats.first() {
        Some(best) => Ok(Advice { command: best.command.clone(), ..advice }),
        None => bail!("{}: no format can hold it: {}", weights.label, advice.unranked[0].reason),
    }
}

/// Analysis holds a few copies of the non-zeros, and a bit for each row or column.
fn check_room(matrix: &Matrix, limits: &Limits) -> Result<()> {
    let bytes = 64 * matrix.survey(1.0).nonzeros as u128 + matrix.rows().max(matrix.cols()) as u128 / 8;
    limits.check_memory("its analysis", bytes)
}

fn read_times(path: &Path, a: &Weights, chosen: &[usize], warnings: &mut Vec<String>) -> Result<Sparse> {
    let info = &a.layers[chosen[0]];
    let ReadOptions { limits, progress, .. } = &a.options;
    if chosen.len() > 1 {
        let count = chosen.len();
        let name = &info.name;
        return Err(Error::option(format!(
            "--times takes one layer, and {count} are chosen; add one, as in --layer {name}"
        )));
    }
    let file = Weights::open(path, &ReadOptions { limits: *limits, progress: progress.clone(), ..Default::default() })?;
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

fn analyse(
    index: usize,
    layer: &Layer<Sparse>,
    times: Option<&Sparse>,
    sizes: &Sizes,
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
fn enter(advice: &mut Advice, Candidate { backend, options }: &Candidate, total: Result<Cost, String>, input: &str) {
    let (verb, name) = match backend {
        Backend::Pack(format, _) => ("pack --format", format.name()),
        Backend::Compile(target, _) => ("compile --target", target.name()),
    };
    let command = |options: &str| format!("spc {verb} {}{input}", format!("{name} {options}").trim_end());
    match total {
        Err(reason) if options.is_empty() => advice.unranked.push(Unranked { name: name.into(), reason }),
        Err(_) => {}
        Ok(Cost::Format { bytes, padding }) => {
            if advice.formats.iter().all(|other| other.name != name || other.bytes > bytes) {
                let name = name.into();
                let command = command(options);
                let options = (*options).into();
                advice.formats.push(FormatCost { name, options, bytes, padding, command });
            }
        }
        Ok(Cost::Target(estimates)) => {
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
