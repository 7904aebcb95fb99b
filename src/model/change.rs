//! What it takes to change the values of open weights, and not only to zero them.

use crate::error::Result;
use crate::io::store::{Edits, gather, round_to_stored};
use crate::matrix::{Dense, Dtype, IndexMap, Layer, Matrix};
use crate::model::layers::find_layers_among;
use crate::model::weights::{Envelope, Source, Weights};

impl Weights {
    /// What takes new weights of a layer to the nearest values that its file can hold.
    pub(crate) fn rounding_of(&self, index: usize) -> impl Fn(&Layer, &mut Dense<f32>) {
        move |layer, values| self.round_to_stored(index, layer, values)
    }

    /// Moves each of `values`, new weights for `layer`, to the nearest that the layer's type or levels can hold.
    pub(crate) fn round_to_stored(&self, index: usize, layer: &Layer, values: &mut Dense<f32>) {
        if let Source::Model(model, _) = &self.source {
            return round_to_stored(&model.store, &model.sites[index].view, values);
        }
        let dtype = layer.info.dtype.unwrap_or(Dtype::F32);
        if dtype.is_float() && layer.quantisation.is_none() {
            for value in &mut values.values {
                *value = dtype.round((*value).into()) as f32;
            }
            return;
        }
        // The zero point is gone, so the levels known to exist are those between a row's old extremes.
        let old = layer.matrix.clone().into_sparse();
        for (row, values) in values.values.chunks_mut(values.cols.max(1)).enumerate() {
            let output = IndexMap::apply(layer.row_map.as_ref(), row as u32) as usize;
            let step = layer.scales().and_then(|scales| scales.get(output)).map_or(1.0, |&step| f64::from(step));
            let ends = |(low, high): (f64, f64), &value: &f64| (low.min(value), high.max(value));
            let (low, high) = old.row(row).values.iter().fold((0.0, 0.0), ends);
            for value in values {
                *value = ((f64::from(*value) / step).round_ties_even() * step).max(low).min(high) as f32;
            }
        }
    }

    /// Notes a model's layer in `edits`.
    pub(crate) fn edit(&self, edits: &Edits, index: usize, matrix: &Matrix) {
        if let Source::Model(model, _) = &self.source {
            edits.write(&model.store, &model.sites[index].view, matrix);
        }
    }

    /// A model's layer as `edits` has it, if they changed it.
    pub(crate) fn edited(&self, edits: &Edits, index: usize) -> Option<Dense<f32>> {
        let Source::Model(model, _) = &self.source else { return None };
        edits.read(&model.store, &model.sites[index].view)
    }

    /// A model's layer as `edits` has it. A depthwise one has only each output's own taps.
    pub(crate) fn load_compact(&self, index: usize, edits: &Edits) -> Result<Layer<Dense<f32>>> {
        let Source::Model(model, _) = &self.source else { unreachable!("only a model has edits") };
        let layer = self.load(index)?;
        let view = &model.sites[index].view;
        layer.matrix.require_within(Dtype::F32, 1.0)?;
        Ok(layer.map(|_| edits.read(&model.store, view).unwrap_or_else(|| gather(&model.store, view))))
    }

    /// Notes in `edits` all the values of one of a model's tensors.
    pub(crate) fn edit_tensor(&self, edits: &Edits, slot: usize, values: &[f32]) {
        if let Source::Model(model, _) = &self.source {
            edits.write_tensor(&model.store, slot, values);
        }
    }

    /// From now on a model is loaded, and written back, as edited.
    pub(crate) fn apply(&mut self, edits: Edits) -> Result<()> {
        let Source::Model(model, envelope) = &mut self.source else { return Ok(()) };
        model.store.apply(edits);
        if let Some(described) = &mut self.described {
            described.trace = find_layers_among(&mut described.network, model, &self.options.limits)?;
        }
        match envelope {
            Envelope::Onnx(envelope) => envelope.trace_again(model, &self.options.limits),
            _ => Ok(()),
        }
    }

    /// Whether two layers are the very same stored weights.
    pub(crate) fn are_twins(&self, a: usize, b: usize) -> bool {
        a == b || matches!(&self.source, Source::Model(model, _) if model.sites[a].view == model.sites[b].view)
    }
}
