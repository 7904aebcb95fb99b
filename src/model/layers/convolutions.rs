//! The layers of Conv, ConvTranspose and their relatives.

use super::products::{MOST_MATRICES, Product, Products, Refusal};
use super::signatures::Form;
use crate::graph::Operator;
use crate::io::store::Site;
use crate::matrix::Conv;

const MISFIT: Refusal = "its shape does not suit its Conv's attributes";

impl Products<'_> {
    pub(super) fn convolution(&self, product: &Product<'_>) -> Result<Vec<Site>, Refusal> {
        let spatial_axes = product.view.rank().checked_sub(2).ok_or(MISFIT)?;
        let (mut view, later_bias) = self.real_weights(product, 0, spatial_axes)?;
        if product.signature.form == Form::ConvChannelsLast {
            view = view.permuted([0, spatial_axes + 1].into_iter().chain(1..=spatial_axes));
        }
        let geometry = geometry(product.operator, &view.shape).ok_or(MISFIT)?;
        let own_bias = self.own_bias(product, view.shape[0], 0, 1.0);
        let computed_bias = own_bias == Some(None);
        let bias = own_bias.unwrap_or(later_bias);
        let mut sites = Site::convolution("", &view, Conv { computed_bias, ..geometry });
        let quantised_input = self.quantised_input(product, &view);
        for (group, site) in sites.iter_mut().enumerate() {
            site.info.quantised_input = quantised_input;
            site.bias = bias.as_ref().map(|bias| bias[group * site.info.rows..][..site.info.rows].to_vec());
        }
        Ok(sites)
    }

    pub(super) fn transposed_convolution(&self, product: &Product<'_>) -> Result<Vec<Site>, Refusal> {
        let view = product.view;
        let groups = groups(product.operator, *view.shape.first().ok_or(MISFIT)?);
        let groups = groups.filter(|&groups| view.rank() > 2 && groups <= MOST_MATRICES).ok_or(MISFIT)?;
        if groups > 1 && groups == view.shape[0] {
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
    usize::try_from(operator.integer("group", 1)).ok().filter(|&groups| groups > 0 && channels.is_multiple_of(groups))
}

/// The geometry of a Conv whose weights have `shape`, if its attributes agree with that.
fn geometry(operator: &Operator, shape: &[usize]) -> Option<Conv> {
    let [outputs, channels, kernel @ ..] = shape else { return None };
    let mut conv = Conv::plain(*channels, kernel.to_vec());
    for (name, values) in [("strides", &mut conv.strides), ("pads", &mut conv.pads), ("dilations", &mut conv.dilations)]
    {
        if let Some(attribute) = operator.attribute(name).filter(|attribute| !attribute.integers.is_empty()) {
            let given: Vec<usize> =
                attribute.integers.iter().map(|&value| usize::try_from(value).ok()).collect::<Option<_>>()?;
            *values = Some(given).filter(|given| given.len() == values.len())?;
        }
    }
    conv.auto_pad = operator.text("auto_pad", &conv.auto_pad).to_owned();
    conv.groups = groups(operator, *outputs)?;
    (!kernel.is_empty() && (conv.groups <= MOST_MATRICES || *channels == 1)).then_some(conv)
}
