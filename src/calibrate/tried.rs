//! The log of the choices that a search or training tried, each with what it costs to run and to store.

use std::cell::RefCell;

use serde::Serialize;

use super::calibrator::{Calibrator, PruningRun};
use super::cycles::{PricedModel, Pricer};
use super::drop::AccuracyDrop;
use super::rounding::Rounding;
use super::scores::Metrics;
use crate::error::Result;
use crate::io::store::Edits;
use crate::matrix::Dtype;
use crate::parallel;

/// One way to prune the model, as a report lists it. Its costs are for one sample.
#[derive(Clone, Debug, Serialize)]
pub(crate) struct TriedChoice {
    /// What became of the choice, such as `tried` or `chosen`.
    #[serde(rename = "choice")]
    pub label: &'static str,
    /// The share of the dense model's multiply-adds that is left.
    pub macs: f64,
    /// The cycles by the caller's [`Pricer`].
    pub modelled_cycles: u64,
    /// The size of the layers' non-zeros and a bit for each weight. A layer that is smaller dense counts as dense.
    pub bytes: u64,
    /// The largest error of any output.
    pub error: Option<f64>,
    pub metrics: Metrics,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub drop: Option<AccuracyDrop>,
}

struct LayerCost {
    macs: f64,
    bytes: u64,
}

/// The choices so far, with what is needed to price another.
pub(super) struct ChoiceLog<'a> {
    calibrator: &'a Calibrator<'a>,
    /// For each layer, how many vectors it multiplies for one sample.
    vectors: &'a [f64],
    pricer: &'a dyn Pricer,
    tried: RefCell<Vec<TriedChoice>>,
}

impl<'a> ChoiceLog<'a> {
    pub fn new(calibrator: &'a Calibrator<'a>, vectors: &'a [f64], pricer: &'a dyn Pricer) -> Self {
        Self { calibrator, vectors, pricer, tried: RefCell::default() }
    }

    pub fn add(&self, label: &'static str, run: &PruningRun) -> Result<()> {
        let costs = self.costs(label, &run.edits, run.rounding.as_deref())?;
        self.tried.borrow_mut().push(TriedChoice {
            error: run.measured.error(),
            metrics: run.measured.metrics,
            drop: AccuracyDrop::of(&run.measured),
            ..costs
        });
        Ok(())
    }

    /// Returns the dense model, and then the choices in order. `metrics` has the dense model's scores too.
    pub fn finish(self, metrics: Metrics) -> Result<Vec<TriedChoice>> {
        let dense = TriedChoice { metrics: metrics.of_dense(), ..self.costs("dense", &Edits::default(), None)? };
        let mut all = self.tried.into_inner();
        all.insert(0, dense);
        Ok(all)
    }

    /// Prices the model as `edits` leave it. The result has an error of 0 and no metrics, for the caller to set.
    fn costs(&self, label: &'static str, edits: &Edits, rounding: Option<&Rounding>) -> Result<TriedChoice> {
        let vectors = self.vectors;
        let weights = self.calibrator.weights;
        let cost_of = |index: usize| -> Result<LayerCost> {
            let info = &weights.layers[index];
            let nonzeros = PricedModel { weights, edits, vectors }.layer(index)?.matrix.count_nonzeros() as u64;

            // A layer counts as its non-zeros and a bitmap, unless it is smaller dense.
            let value_bytes = match rounding.filter(|rounding| rounding.scheme.has_layer(index)) {
                Some(rounding) => rounding.weight_type(self.calibrator.model.traced.operator_of(index)).size(),
                None => info.dtype.unwrap_or(Dtype::F32).size(),
            } as u64;
            let sparse_bytes = nonzeros * value_bytes + info.dense_weights().div_ceil(u8::BITS.into());
            Ok(LayerCost {
                macs: nonzeros as f64 * vectors[index],
                bytes: sparse_bytes.min(info.dense_weights() * value_bytes),
            })
        };
        let layers: Vec<LayerCost> = parallel::map(0..vectors.len(), cost_of).into_iter().collect::<Result<_>>()?;
        let dense_macs: f64 =
            weights.layers.iter().zip(vectors).map(|(info, count)| info.dense_weights() as f64 * count).sum();
        Ok(TriedChoice {
            label,
            macs: layers.iter().map(|layer| layer.macs).sum::<f64>() / dense_macs,
            modelled_cycles: self.calibrator.cycles(self.pricer, edits, rounding, vectors)?.total as u64,
            bytes: layers.iter().map(|layer| layer.bytes).sum(),
            error: Some(0.0),
            metrics: Metrics::default(),
            drop: None,
        })
    }
}
