//! `prune`: from weights to the same weights with some of them zero. `quantize` is this command too.

use std::path::PathBuf;

use super::stages::commit::{Companions, OutputPaths, WeightsOutput};
use super::stages::load::prune_layers;
use super::stages::prune::{Build, Destination, Pruner, Pruning};
use super::stages::select::{Criteria, LayerChoices, Selection};
use crate::emit::riscv::Cpu;
use crate::emit::{KernelOptions, Target};
use crate::error::{Error, Result};
use crate::io::FileFormat;
use crate::matrix::Pattern;
use crate::model::{ModelFolder, OpenedOutput, Output, SaveRequest, Saver, Weights};
use crate::prune::Sparsity;
use crate::report::Report;

/// How to [`prune`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct PruneOptions {
    /// What to prune to.
    pub sparsity: Sparsity,
    /// How to choose the weights that stay.
    pub pruning: Pruning,
    /// The target that the model will be compiled for. A search then puts the zeros where they save the most cycles.
    pub target: Option<Target>,
    /// The core that the target's code will be tuned for.
    pub cpu: Option<Cpu>,
    /// A TOML file of rules for the layers that globs name.
    pub config: Option<PathBuf>,
    /// Which layers to prune.
    pub layers: Selection,
    /// The output's format, if not the one that [`Output`] implies.
    pub to: Option<FileFormat>,
    /// Where to write a Make rule that lists the files that were read.
    pub depfile: Option<PathBuf>,
}

impl PruneOptions {
    /// Prunes every layer that qualifies.
    pub fn new(sparsity: Sparsity) -> Self {
        Self {
            sparsity,
            pruning: Pruning::default(),
            target: None,
            cpu: None,
            config: None,
            layers: Selection::default(),
            to: None,
            depfile: None,
        }
    }
}

/// Prunes and writes the weights. In a model only the bytes of weights change, and under a permutation those of
/// the parameters that follow it.
pub fn prune(mut weights: Weights, options: &PruneOptions, output: Output<'_>) -> Result<Report> {
    prepare_for_model_folder(&mut weights, options, &output)?;
    let mut pruner = select_layers(&mut weights, options)?;
    let request = SaveRequest {
        format: options.to,
        tag: &file_tag(options),
        selected: &pruner.choices.selected(),
        keeps_others: true,
        adds_maps: pruner.adds_maps(&weights),
    };
    let opened = Saver::open(&weights, output, &request)?;
    pruner.keeps_graph = opened.has_graph();
    let companions = open_companions(&weights, &pruner, &opened, options)?;

    pruner.prune_model(&mut weights)?;
    let mut output = WeightsOutput { companions, saver: Saver::start(&weights, opened, &request)? };
    let layers = prune_layers(&weights, &pruner, Some(&mut output.saver), |_, _| {})?;

    let mut report = output.report(&weights, &pruner.choices, layers);
    report.warnings.extend(pruner.lost_order(Some(&output.saver)));
    pruner.complete_report(&weights, &mut report);
    output.companions.write_choice(&weights, &pruner, &mut report)?;
    output.commit(&pruner.inputs())?;
    Ok(report)
}

/// If the output is a model's folder, refuses what that cannot hold, and gives the weights a graph if they need one.
fn prepare_for_model_folder(weights: &mut Weights, options: &PruneOptions, output: &Output<'_>) -> Result<()> {
    let &Output::File(path) = output else { return Ok(()) };
    let is_named = ModelFolder::is_named(path, weights);
    if is_named && weights.has_config() && options.pruning.quantize.is_some() {
        return Err(Error::option("--quantize makes an ONNX model, so name a .onnx file after -o"));
    }
    let is_implied = options.to.is_none() && ModelFolder::is_implied(path, weights);
    if (is_named || is_implied) && options.pruning.permutes() {
        // A folder has no place for index maps, so the order must go into the neighbours.
        weights.attach_network()?;
    }
    Ok(())
}

/// Decides which layers to prune, and how.
fn select_layers(weights: &mut Weights, options: &PruneOptions) -> Result<Pruner> {
    let destination = destination(options)?;
    let needs_pattern = destination.as_ref().map(Destination::needs_pattern).transpose()?.unwrap_or(false);
    if let (Some(target), Sparsity::Unstructured(_), true) = (options.target, options.sparsity, needs_pattern) {
        return Err(Error::option(format!(
            "--target {target} gains only from N:M; use --nm or --keep-macs, not --sparsity"
        )));
    }
    let samples = options.pruning.open_samples(weights)?;
    let is_search_of_patterns = needs_pattern && options.sparsity.search_option().is_some();
    let criteria = Criteria {
        selection: &options.layers,
        sparsity: Some(options.sparsity),
        pattern: options.sparsity.pattern().or(is_search_of_patterns.then_some(Pattern::TWO_OF_FOUR)),
        config: options.config.as_deref(),
    };
    let mut choices = LayerChoices::new(weights, &criteria)?;
    choices.select_whole_families(weights, &options.layers)?;

    // Quantising is work enough, and the choice that --max-error saved may be to prune nothing.
    let has_other_aim =
        options.pruning.quantize.is_some() || choices.layers.iter().any(|choice| choice.rule.keep_dense);
    let may_prune_nothing = options.sparsity == Sparsity::ByRules && has_other_aim;
    if !may_prune_nothing {
        choices.require_pruned(weights)?;
    }
    let mut pruner = Pruner::new(weights, choices, &options.pruning, samples, needs_pattern)?;
    pruner.destination = destination;
    Ok(pruner)
}

/// Returns the code that the options say the model is for, if they do.
fn destination(options: &PruneOptions) -> Result<Option<Destination>> {
    let kernel = KernelOptions { cpu: options.cpu, ..KernelOptions::default() };
    match options.target {
        Some(target) => Ok(Some(Destination { target, kernel, build: Build::Later })),
        None if options.cpu.is_some() => Err(Error::option("--cpu names a core of a target; add --target rvv")),
        None => Ok(None),
    }
}

/// Returns the word in a file name that spc makes up, as in `w.2of4.mtx`.
fn file_tag(options: &PruneOptions) -> String {
    let only_quantises = options.pruning.quantize.is_some() && options.sparsity == Sparsity::ByRules;
    if only_quantises { "i8".to_owned() } else { options.sparsity.tag() }
}

fn open_companions(
    weights: &Weights,
    pruner: &Pruner,
    opened: &OpenedOutput<'_>,
    options: &PruneOptions,
) -> Result<Companions> {
    let file = opened.path.as_deref();
    let model_folder = opened.folder.as_ref();
    let paths = OutputPaths {
        named: model_folder.map(|folder| folder.path.as_path()).or(file),
        written: file.as_slice(),
        model_folder,
        depfile: options.depfile.as_deref(),
    };
    Companions::open(weights, Some(pruner), &pruner.inputs(), &paths)
}
