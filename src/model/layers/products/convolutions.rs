//! The layers of Conv, ConvTranspose and their relatives: one for each group of channels.

use super::bias::OwnBias;
use super::{MOST_MATRICES, ProductReader, RealWeights, Refusal, ResultRows, WeightedProduct};
use crate::graph::Operator;
use crate::io::store::Site;
use crate::matrix::Conv;
use crate::model::layers::signatures::WeightForm;

const MISFIT: Refusal = "its shape does not suit its Conv's attributes";

impl ProductReader<'_> {
    pub(super) fn convolution(&self, product: &WeightedProduct<'_>) -> Result<Vec<Site>, Refusal> {
        let spatial_axes = product.view.rank().checked_sub(2).ok_or(MISFIT)?;
        let outputs = product.view.shape[0];
        let rows = ResultRows { count: outputs, axes_after: spatial_axes };
        let RealWeights { mut view, later_bias } = self.real_weights(product, 0, rows)?;
        if product.signature.form == WeightForm::ConvChannelsLast {
            view = view.permuted([0, spatial_axes + 1].into_iter().chain(1..=spatial_axes));
        }
        let geometry = geometry(product.operator, &view.shape).ok_or(MISFIT)?;
        let own_bias = self.own_bias(product, ResultRows::last(outputs), 1.0);
        let computed_bias = matches!(own_bias, OwnBias::Computed);
        let bias = own_bias.or_later(|| later_bias);
        let mut sites = Site::convolution("", &view, Conv { computed_bias, ..geometry });
        let quantised_input = self.quantised_input(product, &view);
        for (group, site) in sites.iter_mut().enumerate() {
            site.info.quantised_input = quantised_input;
            site.bias = bias.as_ref().map(|bias| bias[group * site.info.rows..][..site.info.rows].to_vec());
        }
        Ok(sites)
    }

    pub(super) fn transposed_convolution(&self, product: &WeightedProduct<'_>) -> Result<Vec<Site>, Refusal> {
        let view = product.view;
        if view.rank() <= 2 {
            return Err(MISFIT);
        }
        let channels = view.shape[0];
        let groups = groups(product.operator, channels).ok_or(MISFIT)?;
        if groups > MOST_MATRICES {
            return Err(MISFIT);
        }
        if groups > 1 && groups == channels {
            return Err("a depthwise ConvTranspose: each output reads one channel, so there are no groups");
        }
        let mut sites = Site::transposed_convolution("", view, groups).ok_or(MISFIT)?;
        let quantised_input = self.quantised_input(product, view);
        for site in &mut sites {
            site.info.quantised_input = quantised_input;
        }
        Ok(sites)
    }
}

/// The number of groups, if they divide `channels`.
fn groups(operator: &Operator, channels: usize) -> Option<usize> {
    let groups = usize::try_from(operator.integer("group", 1)).ok()?;
    (groups > 0 && channels.is_multiple_of(groups)).then_some(groups)
}

/// The geometry of a Conv whose weights have `shape`, if its attributes agree with that.
fn geometry(operator: &Operator, shape: &[usize]) -> Option<Conv> {
    let [outputs, channels, kernel @ ..] = shape else { return None };
    let mut conv = Conv::plain(*channels, kernel.to_vec());
    conv.strides = sizes(operator, "strides", conv.strides)?;
    conv.pads = sizes(operator, "pads", conv.pads)?;
    conv.dilations = sizes(operator, "dilations", conv.dilations)?;
    conv.auto_pad = operator.text("auto_pad", &conv.auto_pad).to_owned();
    conv.groups = groups(operator, *outputs)?;
    // A depthwise Conv is one layer, however many groups it has.
    let has_few_layers = conv.groups <= MOST_MATRICES || *channels == 1;
    (!kernel.is_empty() && has_few_layers).then_some(conv)
}

/// An attribute that lists sizes, or else its `default`. `None` if it has a negative one, or is of another length.
fn sizes(operator: &Operator, name: &str, default: Vec<usize>) -> Option<Vec<usize>> {
    let given = operator.attribute(name).map_or(&[][..], |attribute| &attribute.integers);
    if given.is_empty() {
        return Some(default);
    }
    if given.len() != default.len() {
        return None;
    }
    given.iter().map(|&size| usize::try_from(size).ok()).collect()
}
