//! `pack` and `compile`: from weights to a build folder.

use std::path::{Path, PathBuf};

use super::backends::{Backend, Target};
use super::encode::{Order, encode};
use super::layers::{self, Companions, Pruning};
use super::select::{Choice, Plan, Selection};
use crate::emit::KernelOptions;
use crate::error::{Context, Error, Result};
use crate::io::{
    BuildFolder, Fields, LayerRecord, MANIFEST, Manifest, Output, Request, Saved, Saver, Weights, fields, same_path,
};
use crate::matrix::{Dtype, LayerInfo, Pattern};
use crate::pack::{Format, PackOptions};
use crate::prune::Sparsity;
use crate::report::Report;

/// What [`pack`] and [`compile`] have in common.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct BuildOptions {
    /// Prune first.
    pub prune: Option<Sparsity>,
    /// How to prune.
    pub pruning: Pruning,
    /// A TOML file of rules for the layers that globs name.
    pub config: Option<PathBuf>,
    /// Keep the pruned weights in this file.
    pub save_weights: Option<PathBuf>,
    /// Which layers to build.
    pub layers: Selection,
    /// The pattern that the weights must fit. By default the one they are pruned to, else the tightest that holds.
    pub pattern: Option<Pattern>,
    /// The type that weights are rounded to.
    pub dtype: Option<Dtype>,
    /// Where to write a Make rule that lists the files that were read.
    pub depfile: Option<PathBuf>,
}

/// Writes the weights to `folder` in a storage format, with no code.
pub fn pack(
    weights: Weights,
    format: Format,
    storage: &PackOptions,
    options: &BuildOptions,
    folder: &Path,
) -> Result<Report> {
    build(weights, &Backend::Pack(format, storage.clone()), options, folder)
}

/// Writes a kernel for each layer to `folder`, with its blobs and its C header.
pub fn compile(
    weights: Weights,
    target: Target,
    kernel: &KernelOptions,
    options: &BuildOptions,
    folder: &Path,
) -> Result<Report> {
    build(weights, &Backend::Compile(target, kernel.clone()), options, folder)
}

fn build(mut weights: Weights, backend: &Backend, options: &BuildOptions, path: &Path) -> Result<Report> {
    let mut settings = backend.check(options.dtype)?;
    let mut plan = Plan::for_building(&weights, options)?;
    plan.inputs.extend(backend.inputs());
    let backends = backend_of_each_layer(&weights, &plan, backend)?;
    let folder = BuildFolder::open(path)?;
    let (selected, adds_maps) = (plan.selected(), plan.pruner.adds_maps(&weights));
    let request = Request { format: None, tag: "", selected: &selected, keeps_others: true, adds_maps };
    let save_path = options.save_weights.as_deref();
    let opened = save_path.map(|path| Saver::open(&weights, beside_input(&weights, path)?, &request)).transpose()?;
    let manifest_path = path.join(MANIFEST);
    let written: Vec<&Path> = [manifest_path.as_path()].into_iter().chain(save_path).collect();
    let companions = Companions::open(&weights, &plan, options.depfile.as_deref(), Some(path), &written)?;
    plan.prepare(&mut weights)?;
    let weights = &weights;
    let mut saver = opened.map(|opened| Saver::start(weights, opened, &request)).transpose()?;

    let mut report = Report { output: Some(path.to_owned()), ..plan.report(weights) };
    let mut records = Vec::new();
    let all_built = layers::for_each(
        weights,
        &plan,
        "encoding",
        saver.as_mut(),
        |index| selected[index],
        |index, layer, outcome| {
            let (rule, left_dense) = (&plan.choices[index].rule, plan.left_dense(index, outcome));
            let order = Order {
                backend: &backends[index],
                dtype: rule.dtype.or(options.dtype),
                required: rule.pattern.or(options.pattern),
                pruned_to: outcome.pruned.and_then(|pruned| pruned.sparsity.pattern()),
                left_dense: left_dense.as_deref(),
                nnz: outcome.pruned.map(|pruned| pruned.nnz),
            };
            let mut built = encode(weights, index, layer.into_owned(), &order, &folder)?;
            built.report = built.report.with_outcome(outcome);
            Ok(built)
        },
    )?;
    for built in all_built {
        records.push(built.record);
        report.layers.push(built.report);
        report.warnings.extend(built.warnings);
    }
    report.warnings.extend(unmeasured_rounding(weights, &records, &report));
    let mut shared = folder.files();
    backend.finish(&records, &mut shared)?;
    report.warnings.extend(plan.pruner.lost_order(saver.as_ref()));
    let mut saved = saver.map_or(Ok(Saved::default()), Saver::finish)?;
    saved.files.extend(companions.finish(weights, &plan, &mut report)?);

    settings.extend(common_settings(weights, &plan, options));
    let manifest = Manifest::new(settings, shared.records, records);
    let protected: Vec<PathBuf> = weights
        .inputs
        .iter()
        .chain(&plan.inputs)
        .cloned()
        .chain(saved.files.iter().map(|file| file.path().to_owned()))
        .collect();
    folder.check(&manifest, &protected)?;
    // The manifest is Make's stamp, so everything else is in place before it.
    saved.commit()?;
    folder.commit(&manifest, &protected)?;
    Ok(report)
}

/// A warning, if errors were measured on weights that the build then rounded to a coarser type.
fn unmeasured_rounding(weights: &Weights, records: &[LayerRecord], report: &Report) -> Option<String> {
    let is_coarser = |record: &&LayerRecord| {
        let stored = weights.layers[record.index].dtype;
        record.dtype.size() < 4 && stored.is_none_or(|stored| stored != record.dtype && stored.size() > 1)
    };
    let dtype = records.iter().find(is_coarser)?.dtype;
    report.layers.iter().any(|layer| layer.error.is_some()).then(|| {
        format!(
            "{}: the errors, and any --max-error, are of pruning alone; rounding to {dtype} adds to them",
            weights.label
        )
    })
}

/// The backend with each layer's own options, checked before any work.
fn backend_of_each_layer(weights: &Weights, plan: &Plan, backend: &Backend) -> Result<Vec<Backend>> {
    let of_layer = |(choice, info): (&Choice, &LayerInfo)| {
        let own = choice.rule.overlay(backend).and_then(|own| own.check(choice.rule.dtype).map(|_| own));
        own.at(format_args!("{}: layer {}", plan.rules.label, info.name))
    };
    plan.choices.iter().zip(&weights.layers).map(of_layer).collect()
}

fn beside_input<'a>(weights: &Weights, path: &'a Path) -> Result<Output<'a>> {
    if weights.inputs.iter().any(|input| same_path(input, path)) {
        return Err(Error::option(format!(
            "--save-weights {} would replace the input; choose another name",
            path.display()
        )));
    }
    Ok(Output::File(path))
}

/// The options of any build that affect its output, where they are set.
fn common_settings(weights: &Weights, plan: &Plan, options: &BuildOptions) -> Fields {
    let mut settings = fields! {
        "nm": options.prune.and_then(Sparsity::pattern),
        "sparsity": options.prune.and_then(Sparsity::share),
        "max_error": if let Some(Sparsity::MaxError(most)) = options.prune { Some(most) } else { None },
    };
    settings.extend(plan.sparsity.iter().flat_map(|_| plan.pruner.settings()));
    settings.extend(fields! {
        "config": Some(&plan.rules).filter(|rules| !rules.is_empty()),
        "pattern": options.pattern,
        "dtype": options.dtype,
        "name": weights.options.name,
        "prefix": weights.options.prefix,
        "layer": options.layers.only,
        "skip": options.layers.skip,
        "keep_dense": options.layers.keep_dense,
        "force": options.layers.force,
    });
    settings.retain(|_, value| !value.is_null() && value.as_array().is_none_or(|globs| !globs.is_empty()));
    settings
}
