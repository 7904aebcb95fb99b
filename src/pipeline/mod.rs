//! The operations, each as its stages in order: select, load, prune, encode, commit.
//!
//! Nothing that a user can see changes before the commit.

mod backends;
mod compare;
mod inspect;
mod layers;
mod run;
mod select;
mod simulate;
mod trials;
mod verify;

use std::path::{Path, PathBuf};

pub use backends::{Format, Target};
pub use inspect::{InspectOptions, inspect};
pub use run::{RunOptions, RunReport, run};
pub use select::Selection;
pub use verify::{Verification, VerifiedLayer, VerifyOptions, verify};

use crate::emit::KernelOptions;
use crate::error::{Error, Result};
use crate::io::{
    BuildFolder, Fields, FileFormat, MANIFEST, Manifest, Output, PendingFile, Request, Saved, Saver, Weights, depfile,
    fields, same_path,
};
use crate::matrix::{Dtype, Pattern};
use crate::prune::Sparsity;
use crate::report::{LayerReport, Report};
use backends::Backend;
use select::Plan;

/// How to [`prune`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct PruneOptions {
    /// What to prune to.
    pub sparsity: Sparsity,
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
        Self { sparsity, layers: Selection::default(), to: None, depfile: None }
    }
}

/// How to [`convert`].
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct ConvertOptions {
    /// Which layers to write.
    pub layers: Selection,
    /// The output's format, if not the one that [`Output`] implies.
    pub to: Option<FileFormat>,
    /// Where to write a Make rule that lists the files that were read.
    pub depfile: Option<PathBuf>,
}

/// What [`pack`] and [`compile`] have in common.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct BuildOptions {
    /// Prune first.
    pub prune: Option<Sparsity>,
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

/// Prunes by magnitude and writes the weights. In a model, only the bytes of pruned weights change.
pub fn prune(weights: Weights, options: &PruneOptions, output: Output<'_>) -> Result<Report> {
    let plan = Plan::for_pruning(&weights, &options.layers, options.sparsity)?;
    let request =
        Request { format: options.to, tag: &options.sparsity.tag(), selected: &plan.selected(), keeps_others: true };
    rewrite(&weights, &plan, output, &request, options.depfile.as_deref(), |saver| {
        layers::prune_each(&weights, &plan, saver)
    })
}

/// Writes the weights in another format.
pub fn convert(weights: Weights, options: &ConvertOptions, output: Output<'_>) -> Result<Report> {
    let plan = Plan::for_converting(&weights, &options.layers)?;
    let request = Request { format: options.to, tag: "converted", selected: &plan.selected(), keeps_others: false };
    rewrite(&weights, &plan, output, &request, options.depfile.as_deref(), |saver| {
        layers::convert_each(&weights, &plan, saver)
    })
}

fn rewrite(
    weights: &Weights,
    plan: &Plan,
    output: Output<'_>,
    request: &Request<'_>,
    depfile: Option<&Path>,
    each_layer: impl FnOnce(&mut Saver<'_>) -> Result<Vec<LayerReport>>,
) -> Result<Report> {
    let mut saver = Saver::new(weights, output, request)?;
    let depfile = stage_depfile(depfile, saver.path.as_deref(), weights, None)?;
    let report = Report { layers: each_layer(&mut saver)?, output: saver.path.clone(), ..plan.report(weights) };
    let saved = saver.finish()?;
    depfile.into_iter().try_for_each(PendingFile::commit)?;
    saved.commit()?;
    Ok(report)
}

/// Writes the weights to `folder` in a storage format, with no code.
pub fn pack(weights: Weights, format: Format, options: &BuildOptions, folder: &Path) -> Result<Report> {
    build(&weights, &format.backend(), &KernelOptions::default(), options, folder)
}

/// Writes a kernel for each layer to `folder`, with its blobs and its C header.
pub fn compile(
    weights: Weights,
    target: Target,
    kernel: &KernelOptions,
    options: &BuildOptions,
    folder: &Path,
) -> Result<Report> {
    build(&weights, &target.backend(), kernel, options, folder)
}

fn build(
    weights: &Weights,
    backend: &Backend,
    kernel: &KernelOptions,
    options: &BuildOptions,
    path: &Path,
) -> Result<Report> {
    let mut settings = backend.check(kernel, options)?;
    let plan = Plan::for_building(weights, options)?;
    let folder = BuildFolder::open(path)?;
    let mut saver = options.save_weights.as_deref().map(|path| save_weights(weights, path, &plan)).transpose()?;
    let depfile = stage_depfile(
        options.depfile.as_deref(),
        Some(&path.join(MANIFEST)),
        weights,
        options.save_weights.as_deref(),
    )?;

    let mut report = Report { output: Some(path.to_owned()), ..plan.report(weights) };
    let mut records = Vec::new();
    for built in layers::build_each(weights, &plan, backend, kernel, options, &folder, saver.as_mut())? {
        records.push(built.record);
        report.layers.push(built.report);
        report.warnings.extend(built.warnings);
    }
    if kernel.x_dtype.is_some() && records.iter().all(|record| record.dtype != Dtype::I8) {
        return Err(Error::option("--x-dtype applies to i8 kernels, and no layer has one; add --dtype i8"));
    }
    let mut shared = folder.files();
    (backend.finish)(&records.iter().map(|record| record.name.as_str()).collect::<Vec<_>>(), kernel, &mut shared)?;
    let mut saved = saver.map_or(Ok(Saved::default()), Saver::finish)?;
    saved.files.extend(depfile);

    settings.extend(common_settings(weights, options));
    let manifest = Manifest::new(settings, shared.records, records);
    let protected: Vec<PathBuf> =
        weights.inputs.iter().cloned().chain(saved.files.iter().map(|file| file.path().to_owned())).collect();
    folder.check(&manifest, &protected)?;
    // The manifest is Make's stamp, so everything else is in place before it.
    saved.commit()?;
    folder.commit(&manifest, &protected)?;
    Ok(report)
}

fn save_weights<'a>(weights: &'a Weights, path: &'a Path, plan: &Plan) -> Result<Saver<'a>> {
    if weights.inputs.iter().any(|input| same_path(input, path)) {
        return Err(Error::option(format!(
            "--save-weights {} would replace the input; choose another name",
            path.display()
        )));
    }
    Saver::new(
        weights,
        Output::File(path),
        &Request { format: None, tag: "", selected: &plan.selected(), keeps_others: true },
    )
}

/// `also_written` is an output besides `target`.
fn stage_depfile(
    path: Option<&Path>,
    target: Option<&Path>,
    weights: &Weights,
    also_written: Option<&Path>,
) -> Result<Option<PendingFile>> {
    let Some(path) = path else { return Ok(None) };
    let target = target.ok_or_else(|| Error::option("--depfile needs a file to be its rule's target; add -o"))?;
    if weights
        .inputs
        .iter()
        .map(PathBuf::as_path)
        .chain([target])
        .chain(also_written)
        .any(|other| same_path(other, path))
    {
        return Err(Error::option(format!(
            "--depfile {} is also an input or an output; choose another name",
            path.display()
        )));
    }
    depfile::stage(path, target, &weights.inputs).map(Some)
}

/// The options of any build that affect its output, where they are set.
fn common_settings(weights: &Weights, options: &BuildOptions) -> Fields {
    let share = options
        .prune
        .and_then(|sparsity| if let Sparsity::Unstructured(share) = sparsity { Some(share) } else { None });
    let mut settings = fields! {
        "nm": options.prune.and_then(Sparsity::pattern),
        "sparsity": share,
        "method": options.prune.map(|_| "magnitude"),
        "pattern": options.pattern,
        "dtype": options.dtype,
        "name": weights.options.name,
        "prefix": weights.options.prefix,
        "layer": options.layers.only,
        "skip": options.layers.skip,
        "keep_dense": options.layers.keep_dense,
        "force": options.layers.force,
    };
    settings.retain(|_, value| !value.is_null() && value.as_array().is_none_or(|globs| !globs.is_empty()));
    settings
}
