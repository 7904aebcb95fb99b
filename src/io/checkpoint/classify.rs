//! Decides, from its name, its shape and what lies around it, whether a tensor is a layer and what its axes mean.

use super::experts::{self, Experts};
use super::form::{TensorForm, WeightsKind};
use super::names;
use super::order::AxisOrders;
use super::tensors::Tensors;
use crate::error::Result;
use crate::io::store::ProductUse;

/// A kernel is never longer than this, unless a name or a bias says that it is one.
const LONGEST_UNNAMED_KERNEL: usize = 7;

/// Why a tensor is no layer.
pub(super) struct Refusal {
    pub reason: String,
    /// Whether it is the weights of a product all the same.
    pub product: ProductUse,
}

impl Refusal {
    /// Refuses a tensor that is surely the weights of a product.
    pub fn of_product(reason: impl Into<String>) -> Self {
        Self { reason: reason.into(), product: ProductUse::Surely }
    }

    /// Refuses a tensor that is something else, such as a table.
    fn of_other(reason: impl Into<String>) -> Self {
        Self { reason: reason.into(), product: ProductUse::No }
    }

    /// Refuses a tensor that may be weights, if its shape has two long axes.
    pub fn by_shape(reason: impl Into<String>, shape: &[usize]) -> Self {
        let long_axes = shape.iter().filter(|&&length| length > LONGEST_UNNAMED_KERNEL).count();
        Self { reason: reason.into(), product: if long_axes >= 2 { ProductUse::Perhaps } else { ProductUse::No } }
    }
}

/// What the user said of a tensor.
#[derive(Clone, Copy)]
pub(super) struct Overrides {
    /// It is a layer as it is, whatever its name and its neighbours suggest.
    pub is_forced: bool,
    /// Whether its outputs come last, if the user said.
    pub is_transposed: Option<bool>,
}

/// What the names in a file show it to hold.
#[derive(Clone, Copy)]
pub(super) enum FileContents {
    /// A few matrices, under names of somebody's own.
    Matrices,
    /// The weights of modules, beside which a name with no dot is such a matrix.
    ModulesAndMatrices,
    /// The parameters of a model.
    Model,
}

/// What is known of a whole checkpoint, by which each of its tensors is judged.
pub(super) struct Classifier<'a> {
    pub tensors: &'a Tensors<'a>,
    pub orders: &'a AxisOrders<'a>,
    pub experts: &'a Experts<'a>,
    pub contents: FileContents,
    /// How many tensors have two or more dimensions.
    pub count: usize,
}

impl Classifier<'_> {
    /// What a tensor's axes mean, or why it is skipped. The outer error is a question that only the user can answer.
    pub fn form(&self, name: &str, shape: &[usize], overrides: Overrides) -> Result<Result<TensorForm, Refusal>> {
        let kind = match self.kind(name, shape, overrides) {
            Ok(kind) => kind,
            Err(refusal) => return Ok(Err(refusal)),
        };
        let is_transposed = match (overrides.is_transposed, kind) {
            (Some(order), _) => order,
            (None, WeightsKind::Matrix) => self.orders.is_transposed(name, shape)?,
            (None, WeightsKind::Conv | WeightsKind::ConvChannelsLast | WeightsKind::ConvTranspose) => {
                self.orders.is_kernel(name)
            }
            (None, WeightsKind::Stack) => {
                let Some(order) = self.experts.is_transposed(name) else {
                    let reason = "its 3 dimensions are a stack of experts, but no shape shows which way round they are; \
                                  say which with --transposed or --not-transposed";
                    return Ok(Err(Refusal::of_product(reason)));
                };
                order
            }
        };
        if kind == WeightsKind::Conv && !is_transposed {
            if self.has_bias_along_second_axis(name, shape) {
                return Ok(Ok(TensorForm { kind: WeightsKind::ConvTranspose, is_transposed }));
            }
            if names::is_conv_transpose(name) && !self.tensors.is_lone() && !overrides.is_forced {
                let reason = "a ConvTranspose by its name, though no bias shows that; --force reads it as a Conv";
                return Ok(Err(Refusal::of_product(reason)));
            }
        }
        Ok(Ok(TensorForm { kind, is_transposed }))
    }

    /// Which operator's weights a tensor is, or why it is none's.
    fn kind(&self, name: &str, shape: &[usize], overrides: Overrides) -> Result<WeightsKind, Refusal> {
        let is_conv = shape.len() == 4 || (matches!(shape.len(), 3 | 5) && self.is_conv(name, shape));
        let is_stack = experts::is_stack(name, shape) && !self.tensors.is_lone();
        if !self.tensors.is_lone() && !overrides.is_forced {
            let non_layer = if is_conv { names::non_layer_of_conv_shape(name) } else { names::non_layer(name) };
            if let Some(kind) = non_layer {
                return Err(Refusal::of_other(format!("{kind}, by its name; --force makes it a layer")));
            }
            if !is_stack && overrides.is_transposed.is_none() {
                self.require_reason(name, shape)?;
            }
        }
        match shape.len() {
            rank if shape.contains(&0) && (rank != 2 || !self.tensors.is_lone()) => {
                Err(Refusal::of_other("it is empty"))
            }
            2 => Ok(WeightsKind::Matrix),
            _ if is_stack => Ok(WeightsKind::Stack),
            _ if is_conv && self.tensors.note("format") == Some("mlx") && overrides.is_transposed.is_none() => {
                Ok(WeightsKind::ConvChannelsLast)
            }
            _ if is_conv => Ok(WeightsKind::Conv),
            rank => Err(Refusal::by_shape(
                format!("with no graph, {rank} dimensions could be a Conv or a stack of matrices"),
                shape,
            )),
        }
    }

    /// Fails unless there is a reason to think that the tensor is a layer.
    fn require_reason(&self, name: &str, shape: &[usize]) -> Result<(), Refusal> {
        if self.tensors.bias(name).is_some_and(|bias| bias.shape == shape) {
            return Err(Refusal::of_other(
                "the gains of a norm, since its bias has its shape; --force makes it a layer",
            ));
        }
        if names::is_module_weight(name) || self.orders.is_kernel(name) {
            return Ok(());
        }
        if shape[1..].iter().all(|&length| length == 1) && self.count > 1 {
            return Err(Refusal::of_other("a column of numbers that is no module's weight; --force makes it a layer"));
        }
        let by_bias = self.orders.by_bias(name, shape).or(self.orders.by_bias_of_others(name));
        if self.is_saved_by_hand(name) || (shape.len() == 2 && by_bias.is_some()) {
            return Ok(());
        }
        let reason = "it is no module's weight, so it may be stored either way round; \
                      --transposed or --not-transposed makes it a layer";
        Err(if names::is_part_of_weight(name) { Refusal::of_product(reason) } else { Refusal::by_shape(reason, shape) })
    }

    /// Whether it is a matrix that somebody saved under a name of their own, and not a parameter of a model.
    fn is_saved_by_hand(&self, name: &str) -> bool {
        match self.contents {
            _ if names::is_clip_projection(name) => false,
            FileContents::Matrices => true,
            FileContents::ModulesAndMatrices => !name.contains('.'),
            FileContents::Model => false,
        }
    }

    /// Whether a module's weights of 3 or 5 dimensions are a Conv's.
    fn is_conv(&self, name: &str, shape: &[usize]) -> bool {
        let is_named = name.to_ascii_lowercase().contains("conv");
        if self.orders.is_kernel(name) {
            // Flax's attention has kernels of three dimensions too.
            return names::descriptive_part(name).to_ascii_lowercase().contains("conv");
        }
        let has_bias = self.tensors.bias(name).is_some_and(|bias| bias.shape.len() == 1);
        let has_short_kernel = shape[1] > LONGEST_UNNAMED_KERNEL && shape[2] <= LONGEST_UNNAMED_KERNEL;
        !self.tensors.is_lone() && names::last_part(name) == "weight" && (is_named || has_bias || has_short_kernel)
    }

    /// Whether the bias shows a ConvTranspose. Its weights are [C, O, kernel...], so its outputs are the second axis.
    fn has_bias_along_second_axis(&self, name: &str, shape: &[usize]) -> bool {
        self.tensors.bias(name).is_some_and(|bias| bias.shape != [shape[0]] && bias.shape == [shape[1]])
    }
}
