//! Finds the layers among named tensors that come with no graph: safetensors, `.npz`, `.npy`, `.pb`.
//!
//! A tensor is a layer when there is reason to think so. `layouts` gathers the tensors that are one module's weights,
//! `classify` decides what their axes mean, and `decode` and `scales` make them real. Anything in doubt is skipped,
//! since pruning the wrong tensor, or along the wrong axis, would go unnoticed.

mod classify;
mod decode;
mod experts;
mod form;
mod layouts;
mod names;
mod neighbours;
mod order;
mod reader;
mod scales;
mod stated;
mod tensors;
mod tied_heads;

use std::collections::HashSet;

use crate::error::{Error, Result};
use crate::io::ReadOptions;
use crate::io::store::{ProductUse, Site, Skip, Store, StoredModel};
use crate::matrix::Glob;
use classify::{Classifier, FileContents, Overrides, Refusal};
use experts::Experts;
use form::WeightsKind;
use layouts::WeightParts;
use order::AxisOrders;
use reader::SiteReader;
pub(crate) use stated::{Stated, StatedScheme};
use tensors::Tensors;
pub(crate) use tensors::{CheckpointOrigin, Metadata, NamedTensor};

/// Makes a layer of a file's one tensor, whatever it is called.
pub(crate) fn lone(store: Store, tensor: NamedTensor, options: &ReadOptions) -> Result<StoredModel> {
    many(store, &[tensor], &CheckpointOrigin::Lone, options)
}

/// Finds the layers among the `named` tensors of `store`, and gives a reason for each tensor that is skipped.
pub(crate) fn many(
    store: Store,
    named: &[NamedTensor],
    origin: &CheckpointOrigin,
    options: &ReadOptions,
) -> Result<StoredModel> {
    let tensors = &Tensors::new(named, origin);
    let candidates = candidates(tensors, &store);
    let globs = OverrideGlobs::new(options, &candidates)?;
    let outline: Vec<(&str, &[usize])> = candidates.iter().map(|(parts, shape)| (&*parts.name, &shape[..])).collect();
    let orders = &AxisOrders::new(tensors, outline.iter().copied());
    let experts = &Experts::new(&outline, orders);
    let classifier =
        Classifier { tensors, orders, experts, contents: contents(tensors, &outline), count: outline.len() };

    let mut reader = SiteReader::new(tensors, store);
    let mut sites = Vec::new();
    let mut later_sites = Vec::new();
    let mut skipped = Vec::new();
    for (parts, shape) in &candidates {
        let overrides = globs.overrides(parts);
        let form = match reader.check_type(parts) {
            Ok(()) => classifier.form(&parts.name, shape, overrides)?,
            Err(reason) => Err(unread(parts, shape, reason)),
        };
        let kind = form.as_ref().ok().map(|form| form.kind);
        if kind == Some(WeightsKind::Stack) {
            let layers = shape[0] + later_sites.len();
            options.limits.check_memory("listing its experts", layers as u128 * Site::BYTES)?;
        }
        // A layer's @index must not change between releases. So the kinds that were added later come last.
        let comes_first = reader.is_first_kind(parts.values) && kind != Some(WeightsKind::ConvTranspose);
        let list = if comes_first { &mut sites } else { &mut later_sites };
        match form.and_then(|form| reader.read(parts, form, overrides).map_err(Refusal::of_product)) {
            Ok(mut found) => {
                if experts.is_router(&parts.name) {
                    found[0].info.left_dense = Some("the router of a mixture of experts".to_owned());
                }
                list.append(&mut found);
            }
            Err(Refusal { reason, product }) => {
                skipped.push(Skip { source: parts.values.name.clone(), shape: shape.clone(), reason, product });
            }
        }
    }
    sites.append(&mut later_sites);
    // Only now is it known which tensors were the scales or zero points of others.
    sites.retain(|site| !reader.explained.contains(site.info.source.as_str()));
    skipped.retain(|skip| !reader.explained.contains(skip.source.as_str()));
    if candidates.is_empty() {
        skipped.extend(named.iter().map(|tensor| Skip::of_vector(&tensor.name, &tensor.shape)));
    }
    if tensors.stated().is_some_and(|stated| stated.ties_head) {
        tied_heads::pin_tied_heads(&mut sites, tensors, &reader.store);
    }
    let warnings = reader.warnings();
    Ok(StoredModel { warnings, ..StoredModel::new(reader.store, sites, skipped, &options.limits)? })
}

/// Each tensor that could be weights, with the others of its storage, and their shape as one.
fn candidates<'a>(tensors: &Tensors<'a>, store: &Store) -> Vec<(WeightParts<'a>, Vec<usize>)> {
    let all: Vec<WeightParts<'a>> = tensors.in_order.iter().map(|tensor| WeightParts::of(tensor, tensors)).collect();
    let helpers: HashSet<&str> =
        all.iter().flat_map(|parts| parts.helpers(tensors)).map(|tensor| &*tensor.name).collect();
    let mut candidates = Vec::new();
    for parts in all {
        let shape = decode::shape(&parts, tensors, store);
        if shape.len() >= 2 && !helpers.contains(&*parts.values.name) {
            candidates.push((parts, shape));
        }
    }
    candidates
}

/// What kind of file the names suggest. `outline` has the name and shape of each candidate.
///
/// Modules show in the weight of any of them, even a norm's. In safetensors they show in any name with a dot too.
fn contents(tensors: &Tensors<'_>, outline: &[(&str, &[usize])]) -> FileContents {
    let is_of_module = |name: &str| matches!(names::split(name), (module, "weight") if !module.is_empty());
    let has_modules = outline.iter().any(|(name, _)| is_of_module(name))
        || tensors.in_order.iter().any(|tensor| is_of_module(&tensor.name));
    let paths: Vec<&str> = outline.iter().map(|&(name, _)| name).filter(|name| name.contains('.')).collect();
    let is_bare_parameter = |name: &str| {
        !names::is_module_weight(name) && !names::is_module_kernel(name) && names::non_layer(name).is_none()
    };
    match tensors.origin {
        CheckpointOrigin::Safetensors(..) if has_modules || !paths.is_empty() => FileContents::Model,
        _ if !has_modules => FileContents::Matrices,
        _ if paths.iter().copied().any(is_bare_parameter) => FileContents::Model,
        _ => FileContents::ModulesAndMatrices,
    }
}

/// The refusal of a tensor whose elements are not read. Packing makes an axis short, so its name counts before its
/// shape.
fn unread(parts: &WeightParts<'_>, shape: &[usize], reason: String) -> Refusal {
    if parts.values.bools.is_some() || names::non_layer(&parts.name).is_some() {
        Refusal { reason, product: ProductUse::No }
    } else if names::is_module_weight(&parts.name) || names::is_part_of_weight(&parts.name) {
        Refusal::of_product(reason)
    } else {
        Refusal::by_shape(reason, shape)
    }
}

/// The user's `--transposed`, `--not-transposed` and `--force`.
struct OverrideGlobs {
    transposed: Vec<Glob>,
    not_transposed: Vec<Glob>,
    as_layers: Vec<Glob>,
}

impl OverrideGlobs {
    /// Fails if a glob that gives an order matches no candidate, as it is then probably mistyped.
    fn new(options: &ReadOptions, candidates: &[(WeightParts<'_>, Vec<usize>)]) -> Result<Self> {
        let parse = |texts: &[String]| texts.iter().map(|text| Glob::new(text)).collect::<Vec<_>>();
        let transposed = parse(&options.transposed);
        let not_transposed = parse(&options.not_transposed);
        let as_layers = parse(&options.as_layers);
        for (option, globs) in [("--transposed", &transposed), ("--not-transposed", &not_transposed)] {
            for glob in globs {
                if !candidates.iter().any(|(parts, _)| is_named(glob, parts)) {
                    return Err(Error::option(format!(
                        "{option} `{glob}` matches no tensor of two or more dimensions"
                    )));
                }
            }
        }
        Ok(Self { transposed, not_transposed, as_layers })
    }

    fn overrides(&self, parts: &WeightParts<'_>) -> Overrides {
        let any = |globs: &[Glob]| globs.iter().any(|glob| is_named(glob, parts));
        let is_transposed = if any(&self.not_transposed) { Some(false) } else { any(&self.transposed).then_some(true) };
        Overrides { is_forced: any(&self.as_layers), is_transposed }
    }
}

/// Whether a glob matches the weights, by the name that they stand for or by the one that they are stored under.
fn is_named(glob: &Glob, parts: &WeightParts<'_>) -> bool {
    glob.matches_tensor(&parts.name) || glob.matches_tensor(&parts.values.name)
}
