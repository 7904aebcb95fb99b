//! `pack` and `compile`: from weights to a build folder.

use std::path::{Path, PathBuf};

use super::backends::{Backend, Encoder};
use super::encode::{Built, Order, default_dtype, encode};
use super::layers::{self, Companions, Pruning};
use super::select::{Choice, Plan, Selection};
use crate::emit::{Compiled, KernelOptions, Target};
use crate::error::{Context, Error, Result};
use crate::io::folder::{BuildFolder, Fields, HexWidth, MANIFEST, Manifest, fields};
use crate::io::{depfile, same_path};
use crate::matrix::{Dtype, LayerInfo, Pattern};
use crate::model::{Opened, Output, Request, Saved, Saver, Weights};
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
    /// Also write each blob as text for `$readmemh`, in words of this many bits.
    pub hex: Option<usize>,
    /// Where to write a Make rule that lists the files that were read.
    pub depfile: Option<PathBuf>,
}

impl BuildOptions {
    pub(super) fn hex_width(&self) -> Result<Option<HexWidth>> {
        self.hex.map(HexWidth::new).transpose()
    }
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
    // Check the options, and select the layers.
    let encoder = backend.check(options.dtype)?;
    options.hex_width()?;
    let mut plan = Plan::for_building(&mut weights, options, encoder.stores_groups())?;
    plan.inputs.extend(backend.inputs());
    let encoders = encoder_of_each_layer(&weights, &plan, backend)?;
    plan.stored_as = coarser_types(&weights, &plan, &encoders, options);

    let selected = plan.selected();
    let request = plan.request_to_save(&weights, &selected);
    let (folder, opened, companions) = open_outputs(&weights, &plan, options, &request, path)?;

    // Calibrate, then prune and encode each layer.
    plan.prepare(&mut weights)?;
    let mut saver = opened.map(|opened| Saver::start(&weights, opened, &request)).transpose()?;
    let mut report = Report { output: Some(path.to_owned()), ..plan.report(&weights) };
    let built = encode_layers(&weights, &plan, &encoders, options, &folder, saver.as_mut())?;
    let layers = report_layers(&weights, built, &mut report);

    // Write what the layers share.
    let mut shared = folder.files();
    encoder.finish(&layers, &mut shared)?;
    report.warnings.extend(depfile::awkward_for_make(path).filter(|_| shared.records.contains_key("spc.mk")));
    report.warnings.extend(plan.pruner.lost_order(saver.as_ref()));
    let mut saved = saver.map_or(Ok(Saved::default()), Saver::finish)?;
    saved.files.extend(companions.finish(&weights, &plan, &mut report)?);

    let mut settings = encoder.settings();
    settings.extend(common_settings(&weights, &plan, options));
    let manifest = Manifest::new(settings, shared.records, layers.into_iter().map(|layer| layer.record).collect());
    commit(folder, &manifest, saved, [&weights.inputs[..], &plan.inputs].concat())?;
    Ok(report)
}

impl Plan {
    /// What `--save-weights` writes.
    pub(super) fn request_to_save<'a>(&self, weights: &Weights, selected: &'a [bool]) -> Request<'a> {
        Request { format: None, tag: "", selected, keeps_others: true, adds_maps: self.pruner.adds_maps(weights) }
    }
}

/// Opens every output, so that one that cannot be written fails before any work.
pub(super) fn open_outputs<'a>(
    weights: &Weights,
    plan: &Plan,
    options: &'a BuildOptions,
    request: &Request<'_>,
    path: &Path,
) -> Result<(BuildFolder, Option<Opened<'a>>, Companions)> {
    let folder = BuildFolder::open(path)?;
    let save_path = options.save_weights.as_deref();
    let opened = save_path.map(|path| Saver::open(weights, beside_input(weights, path)?, request)).transpose()?;
    let manifest = path.join(MANIFEST);
    let written: Vec<&Path> = [manifest.as_path()].into_iter().chain(save_path).collect();
    let copy = opened.as_ref().and_then(|opened| opened.folder.as_ref());
    let companions = Companions::open(weights, plan, options.depfile.as_deref(), Some(path), &written, copy)?;
    Ok((folder, opened, companions))
}

fn encode_layers<'a>(
    weights: &'a Weights,
    plan: &Plan,
    encoders: &[Encoder],
    options: &BuildOptions,
    folder: &BuildFolder,
    saver: Option<&mut Saver<'a>>,
) -> Result<Vec<Built>> {
    let is_selected = |index: usize| plan.choices[index].is_selected;
    layers::for_each(weights, plan, "encoding", saver, is_selected, |index, layer, outcome| {
        let rule = &plan.choices[index].rule;
        let left_dense = plan.left_dense(index, outcome);
        let order = Order {
            encoder: &encoders[index],
            dtype: rule.dtype.or(options.dtype),
            required: rule.pattern.or(options.pattern),
            pruned_to: outcome.pruned.and_then(|pruned| pruned.sparsity.pattern()),
            left_dense: left_dense.as_deref(),
            hex: options.hex_width()?,
            nnz: outcome.pruned.map(|pruned| pruned.nnz),
        };
        let mut built = encode(weights, index, layer.into_owned(), &order, folder)?;
        built.report = built.report.with_outcome(outcome);
        Ok(built)
    })
}

/// Moves what there is to say of each layer to `report`, and returns the rest.
fn report_layers(weights: &Weights, all_built: Vec<Built>, report: &mut Report) -> Vec<Compiled> {
    let mut layers = Vec::new();
    for built in all_built {
        layers.push(built.compiled);
        report.layers.push(built.report);
        report.warnings.extend(built.warnings);
    }
    report.warnings.extend(report.growth().map(|warning| format!("{}: {warning}", weights.label)));
    layers
}

/// Puts every output in its place, unless that would replace one of `inputs`.
pub(super) fn commit(folder: BuildFolder, manifest: &Manifest, saved: Saved, inputs: Vec<PathBuf>) -> Result<()> {
    saved.check(&inputs)?;
    let mut protected = inputs;
    protected.extend(saved.files.iter().map(|file| file.path().to_owned()));
    folder.check(manifest, &protected)?;
    // The manifest is Make's stamp, so everything else is in place before it.
    saved.commit()?;
    folder.commit(manifest, &protected)
}

/// For each layer, the type that the build rounds it to, if that loses something.
fn coarser_types(weights: &Weights, plan: &Plan, encoders: &[Encoder], options: &BuildOptions) -> Vec<Option<Dtype>> {
    let of_layer = |((info, choice), encoder): ((&LayerInfo, &Choice), &Encoder)| {
        let dtype = choice.rule.dtype.or(options.dtype).unwrap_or_else(|| default_dtype(info, encoder));
        let is_coarser = dtype.size() < 4 && info.dtype.is_none_or(|stored| stored != dtype && stored.size() > 1);
        (choice.is_selected && is_coarser).then_some(dtype)
    };
    weights.layers.iter().zip(&plan.choices).zip(encoders).map(of_layer).collect()
}

/// The backend with each layer's own options, checked before any work.
fn encoder_of_each_layer(weights: &Weights, plan: &Plan, backend: &Backend) -> Result<Vec<Encoder>> {
    let of_layer = |(choice, info): (&Choice, &LayerInfo)| {
        let own = choice.rule.overlay(backend).and_then(|own| own.check(choice.rule.dtype));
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
pub(super) fn common_settings(weights: &Weights, plan: &Plan, options: &BuildOptions) -> Fields {
    let mut settings = fields! {
        "nm": options.prune.and_then(Sparsity::pattern),
        "sparsity": options.prune.and_then(Sparsity::share),
        "max_error": if let Some(Sparsity::MaxError(most)) = options.prune { Some(most) } else { None },
        "keep_macs": if let Some(Sparsity::KeepMacs(share)) = options.prune { Some(share) } else { None },
        "max_drop": if let Some(Sparsity::MaxDrop(points)) = options.prune { Some(points) } else { None },
    };
    settings.extend(plan.sparsity.iter().flat_map(|_| plan.pruner.settings()));
    settings.extend(fields! {
        "config": Some(&plan.rules).filter(|rules| !rules.is_empty()),
        "pattern": options.pattern,
        "dtype": options.dtype,
        "hex": options.hex,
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
