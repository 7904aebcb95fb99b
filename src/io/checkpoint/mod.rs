//! Finds the layers among named tensors that come with no graph: safetensors, `.npz`, `.npy`, `.pb`.
//!
//! A tensor is a layer when there is reason to think so. `layouts` gathers the tensors that are one module's weights,
//! `form` decides what their axes mean, and `decode` and `scales` make them real. Anything in doubt is skipped.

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

use std::collections::HashSet;

use crate::error::{Error, Result};
use crate::io::ReadOptions;
use crate::io::store::{ProductUse, Site, Skip, Store, StoredModel};
use crate::matrix::Glob;
use experts::Experts;
use form::{Contents, Judge, Kind, Refusal, Wishes};
use layouts::Parts;
use order::Orders;
use reader::Reader;
pub(crate) use stated::{Stated, StatedScheme};
use tensors::Tensors;
pub(crate) use tensors::{Metadata, NamedTensor, Origin};

/// A file's one tensor, which is a layer whatever it is called.
pub(crate) fn lone(store: Store, tensor: NamedTensor, options: &ReadOptions) -> Result<StoredModel> {
    many(store, &[tensor], &Origin::Lone, options)
}

pub(crate) fn many(store: Store, named: &[NamedTensor], origin: &Origin, options: &ReadOptions) -> Result<StoredModel> {
    let tensors = &Tensors::new(named, origin);
    let candidates = candidates(tensors, &store);
    let globs = Globs::new(options, &candidates)?;
    let outline: Vec<(&str, &[usize])> = candidates.iter().map(|(parts, shape)| (&*parts.name, &shape[..])).collect();
    let orders = &Orders::new(tensors, outline.iter().copied());
    let experts = &Experts::new(&outline, orders);
    let judge = Judge { tensors, orders, experts, contents: contents(tensors, &outline), count: outline.len() };

    let mut reader = Reader::new(tensors, store);
    let mut sites = Vec::new();
    let mut later_sites = Vec::new();
    let mut skipped = Vec::new();
    for (parts, shape) in &candidates {
        let wishes = globs.wishes(parts);
        let form = match reader.check_type(parts) {
            Ok(()) => judge.form(&parts.name, shape, wishes)?,
            Err(reason) => Err(unread(parts, shape, reason)),
        };
        if form.as_ref().is_ok_and(|form| form.kind == Kind::Stack) {
            options.limits.check_memory("listing its experts", (shape[0] + later_sites.len()) as u128 * Site::BYTES)?;
        }
        // A layer's @index is promised, so the kinds that spc learned to read come after the others.
        let is_conv_transpose = form.as_ref().is_ok_and(|form| form.kind == Kind::ConvTranspose);
        let list = if reader.is_first_kind(parts.values) && !is_conv_transpose { &mut sites } else { &mut later_sites };
        match form.and_then(|form| reader.read(parts, form, wishes.is_forced).map_err(Refusal::of_product)) {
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
    sites.retain(|site| !reader.explained.contains(site.info.source.as_str()));
    skipped.retain(|skip| !reader.explained.contains(skip.source.as_str()));
    if candidates.is_empty() {
        skipped.extend(named.iter().map(|tensor| Skip::of_vector(&tensor.name, &tensor.shape)));
    }
    if tensors.stated().is_some_and(|stated| stated.ties_head) {
        stated::pin_tied_heads(&mut sites, tensors, &reader.store);
    }
    let warnings = reader.warnings();
    Ok(StoredModel { warnings, ..StoredModel::new(reader.store, sites, skipped, &options.limits)? })
}

/// Each tensor that could be weights, with the others of its storage, and their shape as one.
fn candidates<'a>(tensors: &Tensors<'a>, store: &Store) -> Vec<(Parts<'a>, Vec<usize>)> {
    let all: Vec<Parts<'a>> = tensors.in_order.iter().map(|tensor| Parts::of(tensor, tensors)).collect();
    let helpers: HashSet<&str> =
        all.iter().flat_map(|parts| parts.helpers(tensors)).map(|tensor| &*tensor.name).collect();
    let with_shape = |parts: Parts<'a>| {
        let shape = decode::shape(&parts, tensors, store);
        (shape.len() >= 2 && !helpers.contains(&*parts.values.name)).then_some((parts, shape))
    };
    all.into_iter().filter_map(with_shape).collect()
}

/// Modules show in the weight of any of them, even a norm's. In safetensors they show in any name with a dot too.
fn contents(tensors: &Tensors<'_>, outline: &[(&str, &[usize])]) -> Contents {
    let is_of_module = |name: &str| matches!(names::split(name), (module, "weight") if !module.is_empty());
    let has_modules = outline.iter().any(|(name, _)| is_of_module(name))
        || tensors.in_order.iter().any(|tensor| is_of_module(&tensor.name));
    let paths: Vec<&str> = outline.iter().map(|&(name, _)| name).filter(|name| name.contains('.')).collect();
    let is_bare_parameter = |name: &str| {
        !names::is_module_weight(name) && !names::is_module_kernel(name) && names::non_layer(name, false).is_none()
    };
    match tensors.origin {
        Origin::Safetensors(..) if has_modules || !paths.is_empty() => Contents::Model,
        _ if !has_modules => Contents::Matrices,
        _ if paths.iter().copied().any(is_bare_parameter) => Contents::Model,
        _ => Contents::ModulesAndMatrices,
    }
}

/// For a tensor whose elements are not read. Packing makes an axis short, so there the name counts before the shape.
fn unread(parts: &Parts<'_>, shape: &[usize], reason: String) -> Refusal {
    if parts.values.bools.is_some() || names::non_layer(&parts.name, false).is_some() {
        Refusal { reason, product: ProductUse::No }
    } else if names::is_module_weight(&parts.name) || names::is_part_of_weight(&parts.name) {
        Refusal::of_product(reason)
    } else {
        Refusal::by_shape(reason, shape)
    }
}

struct Globs {
    transposed: Vec<Glob>,
    not_transposed: Vec<Glob>,
    as_layers: Vec<Glob>,
}

impl Globs {
    fn new(options: &ReadOptions, candidates: &[(Parts<'_>, Vec<usize>)]) -> Result<Self> {
        let [transposed, not_transposed, as_layers] =
            [&options.transposed, &options.not_transposed, &options.as_layers]
                .map(|globs| globs.iter().map(|text| Glob::new(text)).collect::<Vec<_>>());
        for (option, globs) in [("--transposed", &transposed), ("--not-transposed", &not_transposed)] {
            if let Some(glob) = globs.iter().find(|glob| !candidates.iter().any(|(parts, _)| is_named(glob, parts))) {
                return Err(Error::option(format!("{option} `{glob}` matches no tensor of two or more dimensions")));
            }
        }
        Ok(Self { transposed, not_transposed, as_layers })
    }

    fn wishes(&self, parts: &Parts<'_>) -> Wishes {
        let any = |globs: &[Glob]| globs.iter().any(|glob| is_named(glob, parts));
        let is_transposed = if any(&self.not_transposed) { Some(false) } else { any(&self.transposed).then_some(true) };
        Wishes { is_forced: any(&self.as_layers), is_transposed }
    }
}

fn is_named(glob: &Glob, parts: &Parts<'_>) -> bool {
    glob.matches_tensor(&parts.name) || glob.matches_tensor(&parts.values.name)
}
