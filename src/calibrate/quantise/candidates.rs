//! Finds the layers that can be quantised: those of a suitable operator, whose inputs the samples give a range.

use crate::calibrate::batch::Batch;
use crate::calibrate::batches::Batches;
use crate::calibrate::calibrator::Calibrator;
use crate::calibrate::stream::real_parts;
use crate::error::{Context, Result, bail};
use crate::graph::WireId;
use crate::io::store::Edits;
use crate::model::{QuantisationScheme, Weights};

/// Decides where `--quantize` rounds the model. Returns `None` if no selected layer is float.
pub(in crate::calibrate) fn choose_scheme(
    weights: &Weights,
    batches: &Batches,
    selected: &[bool],
    warnings: &mut Vec<String>,
) -> Result<Option<QuantisationScheme>> {
    let traced = weights.require_runnable()?.traced();
    let layers = 0..selected.len();
    let is_wanted: Vec<bool> =
        layers.clone().map(|index| selected[index] && weights.layers[index].quantised_input.is_none()).collect();
    let unranged = Calibrator::new(weights, batches).unranged_layers(&traced.scheme(&is_wanted))?;
    let has_range: Vec<bool> = layers.clone().map(|index| is_wanted[index] && !unranged.contains(&index)).collect();
    let scheme = traced.scheme(&has_range);

    let still_float: Vec<usize> = layers.filter(|&index| is_wanted[index] && !scheme.has_layer(index)).collect();
    if let Some(&first) = still_float.first() {
        let reason = if unranged.contains(&first) {
            "its input is the same in every sample, so its range is not known"
        } else {
            traced.stays_float(first).unwrap_or("another layer of its node is not chosen")
        };
        let name = &weights.layers[first].name;
        let complaint = format!("{} of the layers stay float, such as {name} ({reason})", still_float.len());
        if scheme.products.is_empty() {
            bail!("{}: --quantize can round no layer: {complaint}", weights.label);
        }
        warnings.push(complaint);
    } else if scheme.products.is_empty() {
        warnings.push("--quantize changed nothing, since no layer is float".to_owned());
        return Ok(None);
    }
    Ok(Some(scheme))
}

/// Whether the samples all give a wire the same numbers.
///
/// A tensor is split into samples along its first axis if that has one entry for each. Otherwise it is compared whole.
fn is_same_in_all(batches: &[Batch], wire: WireId) -> bool {
    let mut samples = Vec::new();
    for batch in batches {
        let Some(tensor) = batch.tensor(wire).filter(|tensor| tensor.count() > 0) else { return false };
        let count = if tensor.shape().first() == Some(&batch.facts.samples) { batch.facts.samples } else { 1 };
        samples.extend(tensor.bytes().chunks(tensor.bytes().len() / count));
    }
    samples.len() > 1 && samples.iter().all(|&sample| sample == samples[0])
}

impl Calibrator<'_> {
    /// Returns the scheme's layers for whose input the samples show no range. Such an input is all zeros, or is the
    /// same for all the samples although the samples differ.
    ///
    /// The state of a streaming model is often sampled like that. Its values in real use would then be clipped or
    /// rounded away.
    fn unranged_layers(&self, scheme: &QuantisationScheme) -> Result<Vec<usize>> {
        let mut stream = self.stream(self.fitted());
        let samples_differ = self.model.network().inputs.iter().any(|port| !is_same_in_all(self.fitted(), port.wire));
        let mut layers = Vec::new();
        for product in &scheme.products {
            let wire = scheme.points[product.point].wire;
            stream.advance(&[wire], &Edits::default()).at(&self.weights.label)?;
            let is_zero = real_parts(&stream.batches, wire)
                .is_ok_and(|parts| parts.iter().all(|part| part.iter().all(|&value| value == 0.0)));
            if is_zero || (samples_differ && is_same_in_all(&stream.batches, wire)) {
                layers.extend(&product.layers);
            }
        }
        Ok(layers)
    }
}
