//! What the axes of a tensor of weights mean, and the layers that follow from that.

use crate::io::store::{Site, StoredView};
use crate::matrix::{Conv, Layout};

/// The operator that a tensor is the weights of.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum WeightsKind {
    Matrix,
    /// A matrix for each expert.
    Stack,
    /// A Conv as PyTorch stores it: [O, C, kernel...].
    Conv,
    /// A Conv as MLX stores it: [O, kernel..., C].
    ConvChannelsLast,
    /// A ConvTranspose, which is stored as [C, O, kernel...].
    ConvTranspose,
}

/// What the axes of a tensor of weights mean.
#[derive(Clone, Copy)]
pub(super) struct TensorForm {
    pub kind: WeightsKind,
    /// The outputs come last: [K, M], or [kernel..., C, O] for a Conv.
    pub is_transposed: bool,
}

impl TensorForm {
    /// How many of the first axes count matrices.
    pub fn stack_axes(self) -> usize {
        usize::from(self.kind == WeightsKind::Stack)
    }

    /// The axis that counts the outputs, in a tensor of this rank.
    pub fn output_axis(self, rank: usize) -> usize {
        match self.kind {
            WeightsKind::ConvTranspose => 1,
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
        // Every kind of Conv is brought to [O, C, kernel...].
        let view = match self.kind {
            WeightsKind::Matrix => return vec![matrix(view.clone())],
            WeightsKind::Stack => return (0..view.shape[0]).map(expert).collect(),
            WeightsKind::ConvTranspose => {
                return Site::transposed_convolution(name, view, 1).expect("one tensor can take any shape");
            }
            _ if self.is_transposed => view.permuted([last, last - 1].into_iter().chain(0..last - 1)),
            WeightsKind::ConvChannelsLast => view.permuted([0, last].into_iter().chain(1..last)),
            WeightsKind::Conv => view.clone(),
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
