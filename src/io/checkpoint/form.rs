//! Decides, from its name, its shape and what lies around it, whether a tensor is a layer and what its axes mean.

use super::experts::{self, Experts};
use super::names;
use super::order::Orders;
use super::tensors::Tensors;
use crate::error::Result;
use crate::io::store::{ProductUse, Site, StoredView};
use crate::matrix::{Conv, Layout};

/// A kernel is never longer than this, unless a name or a bias says that it is one.
const LONGEST_UNNAMED_KERNEL: usize = 7;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Kind {
    Matrix,
    /// A matrix for each expert.
    Stack,
    Conv,
    /// A Conv as MLX stores it: [O, kernel..., C].
    ConvChannelsLast,
    /// [C, O, kernel...]
    ConvTranspose,
}

#[derive(Clone, Copy)]
pub(super) struct Form {
    pub kind: Kind,
    /// The outputs come last: [K, M], or [kernel..., C, O] for a Conv.
    pub is_transposed: bool,
}

/// Why a tensor is no layer.
pub(super) struct Refusal {
    pub reason: String,
    /// Whether it is the weights of a product all the same.
    pub product: ProductUse,
}

impl Refusal {
    pub fn of_product(reason: impl Into<String>) -> Self {
        Self { reason: reason.into(), product: ProductUse::Surely }
    }

    fn of_other(reason: impl Into<String>) -> Self {
        Self { reason: reason.into(), product: ProductUse::No }
    }

    /// For a tensor of which only its shape suggests anything.
    pub fn by_shape(reason: impl Into<String>, shape: &[usize]) -> Self {
        let long_axes = shape.iter().filter(|&&length| length > LONGEST_UNNAMED_KERNEL).count();
        Self { reason: reason.into(), product: if long_axes >= 2 { ProductUse::Perhaps } else { ProductUse::No } }
    }
}

/// What the user said of a tensor.
#[derive(Clone, Copy)]
pub(super) struct Wishes {
    pub is_forced: bool,
    pub is_transposed: Option<bool>,
}

/// What the names in a file show it to hold.
#[derive(Clone, Copy)]
pub(super) enum Contents {
    /// A few matrices, under names of somebody's own.
    Matrices,
    /// The weights of modules, beside which a name with no dot is such a matrix.
    ModulesAndMatrices,
    /// The parameters of a model.
    Model,
}

pub(super) struct Judge<'a> {
    pub tensors: &'a Tensors<'a>,
    pub orders: &'a Orders<'a>,
    pub experts: &'a Experts<'a>,
    pub contents: Contents,
    /// How many tensors have two or more dimensions.
    pub count: usize,
}

impl Judge<'_> {
    /// The outer error is a question that only the user can answer.
    pub fn form(&self, name: &str, shape: &[usize], wishes: Wishes) -> Result<Result<Form, Refusal>> {
        let kind = match self.kind(name, shape, wishes) {
            Ok(kind) => kind,
            Err(refusal) => return Ok(Err(refusal)),
        };
        let is_transposed = match (wishes.is_transposed, kind) {
            (Some(order), _) => order,
            (None, Kind::Matrix) => self.orders.is_transposed(name, shape)?,
            (None, Kind::Conv | Kind::ConvChannelsLast | Kind::ConvTranspose) => self.orders.is_kernel(name),
            (None, Kind::Stack) => match self.experts.is_transposed(name) {
                Some(order) => order,
                None => {
                    return Ok(Err(Refusal::of_product(
                        "its 3 dimensions are a stack of experts, but no shape shows which way round they are; \
                         say which with --transposed or --not-transposed",
                    )));
                }
            },
        };
        if kind == Kind::Conv && !is_transposed {
            if self.has_bias_along_second_axis(name, shape) {
                return Ok(Ok(Form { kind: Kind::ConvTranspose, is_transposed }));
            }
            if names::is_conv_transpose(name) && !self.tensors.is_lone() && !wishes.is_forced {
                let reason = "a ConvTranspose by its name, though no bias shows that; --force reads it as a Conv";
                return Ok(Err(Refusal::of_product(reason)));
            }
        }
        Ok(Ok(Form { kind, is_transposed }))
    }

    fn kind(&self, name: &str, shape: &[usize], wishes: Wishes) -> Result<Kind, Refusal> {
        let is_conv = shape.len() == 4 || (matches!(shape.len(), 3 | 5) && self.is_conv(name, shape));
        let is_stack = experts::is_stack(name, shape) && !self.tensors.is_lone();
        if !self.tensors.is_lone() && !wishes.is_forced {
            if let Some(kind) = names::non_layer(name, is_conv) {
                return Err(Refusal::of_other(format!("{kind}, by its name; --force makes it a layer")));
            }
            if !is_stack && wishes.is_transposed.is_none() {
                self.require_reason(name, shape)?;
            }
        }
        match shape.len() {
            rank if shape.contains(&0) && (rank != 2 || !self.tensors.is_lone()) => {
                Err(Refusal::of_other("it is empty"))
            }
            2 => Ok(Kind::Matrix),
            _ if is_stack => Ok(Kind::Stack),
            _ if is_conv && self.tensors.note("format") == Some("mlx") && wishes.is_transposed.is_none() => {
                Ok(Kind::ConvChannelsLast)
            }
            _ if is_conv => Ok(Kind::Conv),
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
            Contents::Matrices => true,
            Contents::ModulesAndMatrices => !name.contains('.'),
            Contents::Model => false,
        }
    }

    /// Whether a module's weights of 3 or 5 dimensions are a Conv's.
    fn is_conv(&self, name: &str, shape: &[usize]) -> bool {
        let is_named = name.to_ascii_lowercase().contains("conv");
        if self.orders.is_kernel(name) {
            // Flax's attention has kernels of three dimensions too.
            return names::telling_part(name).to_ascii_lowercase().contains("conv");
        }
        let has_bias = self.tensors.bias(name).is_some_and(|bias| bias.shape.len() == 1);
        let has_short_kernel = shape[1] > LONGEST_UNNAMED_KERNEL && shape[2] <= LONGEST_UNNAMED_KERNEL;
        !self.tensors.is_lone() && names::own(name) == "weight" && (is_named || has_bias || has_short_kernel)
    }

    /// A ConvTranspose's weights are [C, O, kernel...], so groups along the second axis would run across outputs.
    fn has_bias_along_second_axis(&self, name: &str, shape: &[usize]) -> bool {
        self.tensors.bias(name).is_some_and(|bias| bias.shape != [shape[0]] && bias.shape == [shape[1]])
    }
}

impl Form {
    /// How many of the first axes count matrices.
    pub fn stack_axes(self) -> usize {
        usize::from(self.kind == Kind::Stack)
    }

    pub fn output_axis(self, rank: usize) -> usize {
        match self.kind {
            Kind::ConvTranspose => 1,
            _ if self.is_transposed => rank - 1,
            _ => self.stack_axes(),
        }
    }

    /// The layers of weights that are stored as `view`.
    pub fn sites(self, name: &str, view: &StoredView) -> Vec<Site> {
        let matrix = |view: StoredView| {
            Site::matrix(name, if self.is_transposed { view.reversed_axes() } else { view }, Layout::Kn)
        };
        let expert = |number: usize| {
            let mut site = matrix(view.at(number));
            site.info.name = format!("e{number}");
            site
        };
        let last = view.rank() - 1;
        let view = match self.kind {
            Kind::Matrix => return vec![matrix(view.clone())],
            Kind::Stack => return (0..view.shape[0]).map(expert).collect(),
            Kind::ConvTranspose => {
                return Site::transposed_convolution(name, view, 1).expect("one tensor can take any shape");
            }
            _ if self.is_transposed => view.permuted([last, last - 1].into_iter().chain(0..last - 1)),
            Kind::ConvChannelsLast => view.permuted([0, last].into_iter().chain(1..last)),
            Kind::Conv => view.clone(),
        };
        // Nothing here says how the Conv strides or pads.
        let geometry = Conv {
            strides: Vec::new(),
            pads: Vec::new(),
            dilations: Vec::new(),
            ..Conv::plain(view.shape[1], view.shape[2..].to_vec())
        };
        Site::convolution(name, &view, geometry)
    }
}
