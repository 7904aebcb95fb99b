//! What the search for layers finds: a site for each layer's weights, and a reason for each tensor that is no layer.

use super::StoredView;
use crate::matrix::{Conv, LayerInfo, Layout};

/// Layers with fewer outputs are usually a model's last, where pruning costs most and saves least.
const FEWEST_OUTPUTS: usize = 8;

/// Where a layer's weights are. The view's first axis is the rows, and the others are K.
pub(crate) struct Site {
    pub info: LayerInfo,
    pub view: StoredView,
    pub bias: Option<Vec<f32>>,
}

/// A tensor that is no layer, and why. A tensor of under two dimensions is listed only if there is no other.
#[derive(Clone, Debug)]
pub(crate) struct Skip {
    pub source: String,
    pub shape: Vec<usize>,
    pub reason: String,
    /// Whether it is the weights of a product all the same, which then stay dense.
    pub product: ProductUse,
}

/// Whether a tensor that is no layer holds the weights of a product.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum ProductUse {
    No,
    /// The tensor's shape suggests so, and nothing else does.
    Perhaps,
    Surely,
}

impl Skip {
    /// A tensor that is skipped for having fewer than two dimensions.
    pub fn of_vector(source: &str, shape: &[usize]) -> Self {
        let reason = "it has fewer than two dimensions".to_owned();
        Self { source: source.to_owned(), shape: shape.to_vec(), reason, product: ProductUse::No }
    }

    /// How many numbers it holds. A shape that a file only claims may be past any integer.
    pub fn size(&self) -> f64 {
        self.shape.iter().map(|&length| length as f64).product()
    }
}

impl Site {
    /// A generous size in memory of a layer's description.
    pub const BYTES: u128 = 2048;

    /// A layer whose weights are `view`, of shape [M, K].
    pub fn matrix(source: &str, view: StoredView, layout: Layout) -> Self {
        let mut info = LayerInfo::matrix(source, view.shape[0], view.shape[1..].iter().product());
        info.layout = layout;
        Self { info, view, bias: None }
    }

    /// Marks the layer to be left dense by default, if its operator has fewer `outputs` than [`FEWEST_OUTPUTS`].
    pub fn leave_dense_if_few(&mut self, outputs: usize) {
        if outputs < FEWEST_OUTPUTS {
            self.info.left_dense.get_or_insert_with(|| format!("under {FEWEST_OUTPUTS} outputs"));
        }
    }

    /// The layers of a Conv whose weights have the shape [outputs, channels, kernel...]: one for each group.
    ///
    /// A depthwise Conv is one block-diagonal layer, because a kernel per channel would serve nobody.
    pub fn convolution(source: &str, weights: &StoredView, geometry: Conv) -> Vec<Self> {
        // K runs over the kernel's taps and then the channels, so that a group of N:M lies within one tap.
        let kernel_axes = 2..weights.rank();
        let channels_last = weights.permuted([0].into_iter().chain(kernel_axes).chain([1]));
        if geometry.groups > 1 && geometry.channels == 1 {
            let mut site = Self::matrix(source, channels_last, Layout::Kn);
            site.info.cols *= geometry.groups;
            site.info.conv = Some(Conv { channels: geometry.groups, depthwise: true, ..geometry });
            site.info.pinned = Some("depthwise Conv: each output reads one channel, so there are no groups".to_owned());
            return vec![site];
        }
        let rows = weights.shape[0] / geometry.groups;
        let group_site = |group: usize| {
            let view = channels_last.sliced(0, group * rows, rows, 1);
            let mut site = Self::matrix(source, view, Layout::Kn);
            site.info.conv = Some(Conv { group, ..geometry.clone() });
            if geometry.groups > 1 {
                site.info.name = format!("g{group}");
            }
            site
        };
        (0..geometry.groups).map(group_site).collect()
    }

    /// The layers of a ConvTranspose whose weights have the shape [channels, outputs, kernel...]: one for each group.
    ///
    /// The layer's matrix takes one input pixel's channels to all that the pixel adds to the output image. So it has a
    /// row for each output and position of the kernel.
    pub fn transposed_convolution(source: &str, weights: &StoredView, groups: usize) -> Option<Vec<Self>> {
        let flat = weights.reshaped(vec![weights.shape[0], weights.shape[1..].iter().product()])?;
        let channels = weights.shape[0] / groups;
        let group_site = |group: usize| {
            let mut site =
                Self::matrix(source, flat.sliced(0, group * channels, channels, 1).reversed_axes(), Layout::Kn);
            site.leave_dense_if_few(weights.shape[1]);
            if groups > 1 {
                site.info.name = format!("g{group}");
            }
            site
        };
        Some((0..groups).map(group_site).collect())
    }
}
