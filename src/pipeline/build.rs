//! `pack` and `compile`: from weights to a build folder.

use std::path::{Path, PathBuf};

use super::backends::{Backend, Target};
use super::encode::{Order, encode};
use super::layers;
use super::rewrite::stage_depfile;
use super::select::{Plan, Selection};
use crate::emit::KernelOptions;
use crate::error::{Error, Result};
use crate::io::{BuildFolder, Fields, MANIFEST, Manifest, Output, Request, Saved, Saver, Weights, fields, same_path};
use crate::matrix::{Dtype, Pattern};
use crate::pack::{Format, PackOptions};
use crate::prune::Sparsity;
use crate::report::Report;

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

/// Writes the weights to `folder` in a storage format, with no code.
pub fn pack(
    weights: Weights,
    format: Format,
    storage: &PackOptions,
    options: &BuildOptions,
    folder: &Path,
) -> Result<Report> {
    build(&weights, &Backend::Pack(format, storage.clone()), options, folder)
}

/// Writes a kernel for each layer to `folder`, with its blobs and its C header.
pub fn compile(
    weights: Weights,
    target: Target,
    kernel: &KernelOptions,
    options: &BuildOptions,
    folder: &Path,
) -> Result<Report> {
    build(&weights, &Backend::Compile(target, kernel.clone()), options, folder)
}

fn build(weights: &Weights, backend: &Backend, options: &BuildOptions, path: &Path) -> Result<Report> {
    let mut settings = backend.check(options.dtype)?;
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
    let is_selected = |index: usize| plan.choices[index].is_selected;
    let all_built =
        layers::for_each(weights, &plan, "encoding", saver.as_mut(), is_selected, |index, layer, pruned| {
            let order = Order {
                backend,
                dtype: options.dtype,
                required: options.pattern,
                pruned_to: plan.sparsity_of(index).and_then(Sparsity::pattern),
                left_dense: plan.choices[index].left_dense.as_deref(),
                nnz: pruned.map(|pruned| pruned.nnz),
            };
            let mut built = encode(weights, index, layer.into_owned(), &order, &folder)?;
            built.report.magnitude_kept = pruned.map(|pruned| pruned.magnitude_kept);
            Ok(built)
        })?;
    for built in all_built {
        records.push(built.record);
        report.layers.push(built.report);
        report.warnings.extend(built.warnings);
    }
    let mut shared = folder.files();
    backend.finish(&records, &mut shared)?;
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
        &Request { format: None, tag: "", selected: &plan.selected(), keeps_others: true, adds_maps: false },
    )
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
