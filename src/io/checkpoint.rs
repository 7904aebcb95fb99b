//! Finds the layers among named tensors that come with no graph: safetensors, `.npz`, `.npy`, `.pb`.
//!
//! A 2-D tensor is [M, K] and a 4-D one a Conv's [O, C, R, S], as in PyTorch. Pruning along the
//! wrong axis would go unnoticed, so where names suggest the other order, spc looks for proof or asks.

use std::collections::HashMap;
use std::sync::Arc;

use super::ReadOptions;
use crate::error::{Error, Result};
use crate::matrix::{Conv, Glob, Layout};
use crate::store::{Model, Site, Skip, Step, Store, View};

/// GPT-2's `Conv1D` modules, which store [K, M]. Later models gave the same names to ordinary [M, K] layers.
const GPT2_MODULES: [&str; 4] = ["c_attn", "q_attn", "c_fc", "c_proj"];

/// What Keras puts before `kernel`.
const KERAS_KINDS: [&str; 3] = ["recurrent_", "pointwise_", "depthwise_"];

pub(super) struct Named {
    pub name: String,
    pub shape: Vec<usize>,
    /// The tensor in the store, or why it cannot be a layer.
    pub view: Result<View, String>,
}

/// A file's one tensor, which is a layer whatever it is called.
pub(super) fn lone(store: Store, tensor: Named, options: &ReadOptions) -> Result<Model> {
    Checkpoint::new(&[tensor], true, options).model(store)
}

pub(super) fn many(store: Store, tensors: &[Named], options: &ReadOptions) -> Result<Model> {
    Checkpoint::new(tensors, false, options).model(store)
}

struct Checkpoint<'a> {
    tensors: &'a [Named],
    by_name: HashMap<&'a str, &'a Named>,
    is_lone: bool,
    options: &'a ReadOptions,
}

impl<'a> Checkpoint<'a> {
    fn new(tensors: &'a [Named], is_lone: bool, options: &'a ReadOptions) -> Self {
        Self {
            tensors,
            by_name: tensors.iter().map(|tensor| (tensor.name.as_str(), tensor)).collect(),
            is_lone,
            options,
        }
    }

    fn model(&self, store: Store) -> Result<Model> {
        let [transposed, not_transposed, as_layers] =
            [&self.options.transposed, &self.options.not_transposed, &self.options.as_layers]
                .map(|globs| globs.iter().map(|text| Glob::new(text)).collect::<Vec<_>>());
        for (option, globs) in [("--transposed", &transposed), ("--not-transposed", &not_transposed)] {
            let is_idle = |glob: &&Glob| {
                !self.tensors.iter().any(|tensor| tensor.shape.len() >= 2 && glob.matches_tensor(&tensor.name))
            };
            if let Some(glob) = globs.iter().find(is_idle) {
                return Err(Error::option(format!("{option} `{glob}` matches no tensor of two or more dimensions")));
            }
        }
        let gpt2_is_transposed = self.gpt2_is_transposed();
        let (mut sites, mut skipped) = (Vec::new(), Vec::new());
        for tensor in self.tensors.iter().filter(|tensor| tensor.shape.len() >= 2) {
            let is_named = |globs: &[Glob]| globs.iter().any(|glob| glob.matches_tensor(&tensor.name));
            let view =
                match self.weights(tensor, is_named(&as_layers)).and_then(|view| self.scaled(tensor, view, &store)) {
                    Ok(view) => view,
                    Err(reason) => {
                        skipped.push(Skip { source: tensor.name.clone(), shape: tensor.shape.clone(), reason });
                        continue;
                    }
                };
            let is_transposed = match (is_named(&not_transposed), is_named(&transposed)) {
                (true, _) => false,
                (_, true) => true,
                _ => self.is_transposed(tensor, gpt2_is_transposed)?,
            };
            if !is_named(&as_layers) && !is_transposed && self.is_conv_transpose(tensor) {
                let reason = "a ConvTranspose, since its bias fits its second axis; --force reads it as a Conv";
                skipped.push(Skip {
                    source: tensor.name.clone(),
                    shape: tensor.shape.clone(),
                    reason: reason.to_owned(),
                });
                continue;
            }
            let mut site = site(&tensor.name, &view, is_transposed);
            let bias = self
                .bias(tensor)
                .and_then(|bias| bias.view.as_ref().ok())
                .filter(|bias| bias.shape == [site.info.rows]);
            site.bias = bias.map(|bias| bias.values(&store).into_iter().map(|value| value as f32).collect());
            site.info.lone = self.is_lone;
            sites.push(site);
        }
        Model::new(store, sites, skipped, &self.options.limits)
    }

    /// The tensor's view if it is a layer's weights, else why it is not.
    fn weights<'t>(&self, tensor: &'t Named, is_forced: bool) -> Result<&'t View, String> {
        let view = tensor.view.as_ref().map_err(String::clone)?;
        match non_layer_by_name(&tensor.name, view.rank()).filter(|_| !self.is_lone && !is_forced) {
            Some(kind) => Err(format!("{kind}, by its name; --force makes it a layer")),
            None if view.count() == 0 && (view.rank() != 2 || !self.is_lone) => Err("it is empty".to_owned()),
            None if matches!(view.rank(), 2 | 4) => Ok(view),
            None => Err(format!("with no graph, {} dimensions could be a Conv or a stack of matrices", view.rank())),
        }
    }

    /// Integers with `NAME_scale` beside them are levels, with a scale for all, for each row or for each block.
    fn scaled(&self, tensor: &Named, view: &View, store: &Store) -> Result<View, String> {
        let beside = |suffix| self.by_name.get(format!("{}_{suffix}", tensor.name).as_str());
        let is_integer = view.tensors().into_iter().all(|tensor| !store.tensors[tensor].dtype.is_float());
        let Some(scale) = beside("scale").filter(|_| is_integer) else { return Ok(view.clone()) };
        let is_zero =
            |zero: &&Named| zero.view.as_ref().is_ok_and(|zero| zero.values(store).iter().all(|&at| at == 0.0));
        if !beside("zero_point").is_none_or(is_zero) {
            return Err("it has zero points, which are read only from ONNX".to_owned());
        }
        let real = || {
            let (scales, ones) = (scale.view.as_ref().ok()?, vec![1; view.rank()]);
            let mut shape =
                Some(scale.shape.clone()).filter(|shape| shape.len() <= view.rank() && !shape.contains(&0))?;
            shape.resize(view.rank(), 1);
            let block = |(&length, &count): (&usize, &usize)| length.is_multiple_of(count).then_some(length / count);
            let blocks: Vec<usize> = view.shape.iter().zip(&shape).map(block).collect::<Option<_>>()?;
            let scale = view.parameter(scales.values(store), &shape, &blocks, store)?;
            view.then(&Arc::new(Step::Dequantise {
                scale,
                zero_point: view.parameter(vec![0.0], &ones, &ones, store)?,
            }))
        };
        real().ok_or_else(|| format!("`{}` does not fit it as a table of scales", scale.name))
    }

    fn bias(&self, tensor: &Named) -> Option<&'a Named> {
        // TensorFlow ends each name with `:0`.
        let name = tensor.name.trim_end_matches(":0");
        let module = name.strip_suffix("weight").or(name.strip_suffix("kernel"))?;
        self.by_name.get(format!("{module}bias{}", &tensor.name[name.len()..]).as_str()).copied()
    }

    /// Its weights are [C, O, R, S], so groups along the second axis would run across outputs.
    fn is_conv_transpose(&self, tensor: &Named) -> bool {
        let bias = self.bias(tensor).map(|bias| &bias.shape[..]);
        matches!((&tensor.shape[..], bias), ([first, second, _, _], Some([outputs])) if outputs != first && outputs == second)
    }

    /// A bias is as long as the outputs, which settles the order of a matrix that is not square.
    fn order_by_bias(&self, tensor: &Named) -> Option<bool> {
        match (&tensor.shape[..], &self.bias(tensor)?.shape[..]) {
            ([first, second], [outputs]) if first != second && (outputs == first || outputs == second) => {
                Some(outputs == second)
            }
            _ => None,
        }
    }

    /// The order of this model's GPT-2 modules, if those that show theirs all agree.
    fn gpt2_is_transposed(&self) -> Option<bool> {
        let mut votes = self.tensors.iter().filter_map(|tensor| {
            let widens = matches!(gpt2_module(tensor)?, "c_attn" | "c_fc") && tensor.shape[0] != tensor.shape[1];
            self.order_by_bias(tensor).or(widens.then_some(tensor.shape[1] > tensor.shape[0]))
        });
        let first = votes.next()?;
        votes.all(|vote| vote == first).then_some(first)
    }

    fn is_transposed(&self, tensor: &Named, gpt2_is_transposed: Option<bool>) -> Result<bool> {
        // With no module before it and no bias beside it, `kernel` is just what someone called a matrix.
        let is_kernel = match tensor.name.trim_end_matches(":0").strip_suffix("kernel") {
            Some("") => self.bias(tensor).is_some(),
            Some(module) => {
                !self.is_lone && (module.ends_with(['.', '/']) || KERAS_KINDS.iter().any(|kind| module.ends_with(kind)))
            }
            None => false,
        };
        match self.order_by_bias(tensor) {
            Some(order) => Ok(order),
            None if gpt2_module(tensor).is_some() => gpt2_is_transposed.ok_or_else(|| {
                Error::input(format!(
                    "`{}` is named as in GPT-2, which stores [inputs, outputs], but no shape shows that this model does; \
                     say which with --transposed or --not-transposed",
                    tensor.name
                ))
            }),
            // Flax and Keras call their weights `kernel`, and put the outputs last.
            None => Ok(is_kernel),
        }
    }
}

fn gpt2_module(tensor: &Named) -> Option<&str> {
    let module = tensor.name.strip_suffix(".weight")?.rsplit('.').next()?;
    (tensor.shape.len() == 2 && GPT2_MODULES.contains(&module)).then_some(module)
}

/// Transposed is [K, M], or [R, S, C, O] for a Conv.
fn site(name: &str, view: &View, is_transposed: bool) -> Site {
    if view.rank() == 2 {
        return Site::matrix(name, if is_transposed { view.reversed_axes() } else { view.clone() }, Layout::Kn);
    }
    let view = view.permuted(if is_transposed { [3, 2, 0, 1] } else { [0, 1, 2, 3] }.into_iter());
    // Nothing here says how the Conv strides or pads.
    let geometry = Conv {
        strides: Vec::new(),
        pads: Vec::new(),
        dilations: Vec::new(),
        ..Conv::plain(view.shape[1], view.shape[2..].to_vec())
    };
    Site::convolution(name, &view, geometry).swap_remove(0)
}

fn non_layer_by_name(name: &str, rank: usize) -> Option<&'static str> {
    let name = name.to_ascii_lowercase();
    let parts: Vec<&str> = name.trim_end_matches(":0").rsplit(['.', '/']).collect();
    // `patch_embed.proj.weight` is a layer inside an embedding module, so only the innermost name counts.
    let is_weight = matches!(parts[0], "weight" | "kernel");
    let own = parts.iter().skip(usize::from(is_weight)).find(|part| part.parse::<u32>().is_err())?;
    let has_word = |words: &[&str]| own.split('_').any(|word| words.contains(&word));
    let is_conv = is_weight && rank == 4;
    if !is_conv && (own.contains("embed") || has_word(&["wte", "wpe", "emb", "embs"]) || *own == "shared") {
        Some("an embedding table")
    } else if !is_weight
        && (own.contains("mask")
            || parts[..].starts_with(&["bias", "attn"])
            || parts.starts_with(&["bias", "attention"]))
    {
        Some("an attention mask")
    } else if has_word(&["bias", "ids"]) {
        Some("a table of biases or positions")
    } else if !is_weight && has_word(&["scale", "scales", "zero", "zeros", "qzeros", "absmax"]) {
        Some("a table of scales or zero points")
    } else if !is_weight && has_word(&["pe", "pos", "cos", "sin", "freqs", "cached", "log"]) {
        Some("a table of constants")
    } else if *own == "depthwise_kernel" {
        Some("a depthwise Conv")
    } else {
        None
    }
}
