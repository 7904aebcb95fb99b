//! Decides which way round weights are stored: [M, K], or *transposed* as [K, M]. M counts a layer's outputs,
//! and K its inputs.
//!
//! Pruning along the wrong axis would go unnoticed, so spc looks for proof or asks. A bias proves the order of a matrix
//! that is not square. Such matrices vote, and a square one follows the votes of the nearest module around it.

use std::collections::HashMap;

use super::names;
use super::tensors::Tensors;
use crate::error::{Error, Result};

/// The orders that some tensors have shown.
#[derive(Clone, Copy, Default)]
pub(super) struct OrderVotes {
    any_outputs_first: bool,
    any_outputs_last: bool,
}

impl OrderVotes {
    pub fn add(&mut self, is_transposed: bool) {
        self.any_outputs_first |= !is_transposed;
        self.any_outputs_last |= is_transposed;
    }

    /// Whether the tensors that voted are transposed. `None` if there are no votes, or if they disagree.
    pub fn agreed(self) -> Option<bool> {
        (self.any_outputs_first != self.any_outputs_last).then_some(self.any_outputs_last)
    }
}

/// The evidence in a checkpoint of which way round its matrices are.
pub(super) struct AxisOrders<'a> {
    tensors: &'a Tensors<'a>,
    /// The votes of the matrices that have GPT-2's names, which count only for each other.
    gpt2: OrderVotes,
    /// For each module, the votes of the ordinary matrices at any depth in it. Weights and bare parameters vote apart:
    /// the key is the module's name, and whether the voters are modules' weights.
    modules: HashMap<(&'a str, bool), OrderVotes>,
}

impl<'a> AxisOrders<'a> {
    /// Collects the votes of `weights`, each given by its name and shape.
    pub fn new(tensors: &'a Tensors<'a>, weights: impl Iterator<Item = (&'a str, &'a [usize])>) -> Self {
        let mut orders = Self { tensors, gpt2: OrderVotes::default(), modules: HashMap::new() };
        for (name, shape) in weights {
            let &[first, second] = shape else { continue };
            let by_bias = orders.by_bias(name, shape);
            if let Some(module) = names::gpt2_module(name) {
                // These two modules have more outputs than inputs.
                let widens = matches!(module, "c_attn" | "c_fc") && first != second;
                if let Some(vote) = by_bias.or(widens.then_some(second > first)) {
                    orders.gpt2.add(vote);
                }
            } else if let Some(vote) = by_bias.filter(|_| !names::is_module_kernel(name)) {
                for module in names::modules(name) {
                    orders.modules.entry((module, names::is_module_weight(name))).or_default().add(vote);
                }
            }
        }
        orders
    }

    /// Whether a matrix or a stack is transposed, if its bias shows that. A bias is as long as the outputs.
    pub fn by_bias(&self, name: &str, shape: &[usize]) -> Option<bool> {
        let (outputs, bias_stack) = self.tensors.bias(name)?.shape.split_last()?;
        let [stack @ .., first, second] = shape else { return None };
        let settles = stack == bias_stack && first != second && (outputs == first || outputs == second);
        settles.then_some(outputs == second)
    }

    /// Whether these are weights of Flax or Keras. With no module before it and no bias beside it, `kernel` is just
    /// what someone called a matrix.
    pub fn is_kernel(&self, name: &str) -> bool {
        let is_top_kernel = name.trim_end_matches(":0") == "kernel" && self.tensors.bias(name).is_some();
        !self.tensors.is_lone() && (is_top_kernel || names::is_module_kernel(name))
    }

    /// Whether a parameter that has a bias is transposed, going by the nearest others that show their order.
    pub fn by_bias_of_others(&self, name: &str) -> Option<bool> {
        self.tensors.bias(name)?;
        self.nearest_votes(name)?.agreed()
    }

    /// The votes in the innermost module around `name` that has any.
    fn nearest_votes(&self, name: &str) -> Option<OrderVotes> {
        names::modules(name).find_map(|module| self.modules.get(&(module, names::is_module_weight(name))).copied())
    }

    /// Whether a matrix is stored [K, M].
    pub fn is_transposed(&self, name: &str, shape: &[usize]) -> Result<bool> {
        let ask = |why: &str| Error::input(format!("`{name}` {why}; say which with --transposed or --not-transposed"));
        if let Some(order) = self.by_bias(name, shape) {
            return Ok(order);
        }
        if names::gpt2_module(name).is_some() {
            // A lone tensor takes its file's name, so the same bytes under another name would be read the other way.
            if self.tensors.is_lone() {
                return Err(ask("is named as in GPT-2, which stores [inputs, outputs], but it has no model around it"));
            }
            let why = "is named as in GPT-2, which stores [inputs, outputs], but no shape shows that this model does";
            return self.gpt2.agreed().ok_or_else(|| ask(why));
        }
        if self.is_kernel(name) {
            return Ok(true);
        }
        let is_like_others = names::is_module_weight(name) || self.tensors.bias(name).is_some();
        match self.nearest_votes(name).filter(|_| is_like_others) {
            Some(votes) => votes.agreed().ok_or_else(|| ask("has neighbours that are stored both ways round")),
            // PaddlePaddle stores its matrices transposed.
            None => Ok(matches!(self.tensors.note("format"), Some("pd" | "paddle")) && is_like_others),
        }
    }
}
