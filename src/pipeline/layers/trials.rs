//! The choices that were tried, each with what it costs to run and to store.

use std::cell::RefCell;

use rayon::prelude::*;

use crate::calibrate::{Metrics, PruningRun};
use crate::emit::{Generator, KernelOptions, Target};
use crate::error::Result;
use crate::io::store::Edits;
use crate::matrix::{Dtype, Matrix};
use crate::model::{Scheme, Weights};
use crate::pack::Job;
use crate::report::PruningChoice;

pub(super) struct Trials<'a> {
    weights: &'a Weights,
    scheme: Option<&'a Scheme>,
    /// For each layer, how many it multiplies for one sample.
    pub vectors: Vec<f64>,
    generator: Box<dyn Generator>,
    tried: RefCell<Vec<PruningChoice>>,
}

impl<'a> Trials<'a> {
    pub fn new(weights: &'a Weights, scheme: Option<&'a Scheme>, vectors: Vec<f64>) -> Result<Self> {
        let generator = Target::Rvv.configure(&KernelOptions::default())?;
        Ok(Self { weights, scheme, vectors, generator, tried: RefCell::default() })
    }

    fn costs(&self, choice: &str, edits: &Edits, scheme: Option<&Scheme>) -> Result<PruningChoice> {
        let Self { weights, vectors, generator, .. } = self;
        let of_layer = |index: usize| -> Result<(f64, u64, u64)> {
            let info = &weights.layers[index];
            let mut layer = weights.load(index)?;
            if let Some(edited) = weights.edited(edits, index).filter(|_| !info.is_depthwise()) {
                layer.matrix = Matrix::F32(edited);
            }
            let layer = layer.map(Matrix::into_sparse);
            let nonzeros = layer.matrix.nnz() as u64;
            let job = Job {
                layer,
                dtype: Dtype::F32,
                pattern: None,
                may_be_dense: true,
                activations: None,
                limits: &weights.options.limits,
            };
            let cycles = generator.estimate(&job, vectors[index].ceil() as usize)?[0].modelled_cycles;
            let is_bytes = scheme.is_some_and(|scheme| scheme.has_layer(index));
            let size = if is_bytes { 1 } else { info.dtype.unwrap_or(Dtype::F32).size() as u64 };
            let bytes = (nonzeros * size + info.dense_weights().div_ceil(8)).min(info.dense_weights() * size);
            Ok((nonzeros as f64 * vectors[index], cycles, bytes))
        };
        let layers: Vec<_> = (0..vectors.len()).into_par_iter().map(of_layer).collect::<Result<_>>()?;
        let total: f64 = weights.layers.iter().zip(vectors).map(|(info, own)| info.dense_weights() as f64 * own).sum();
        Ok(PruningChoice {
            choice: choice.to_owned(),
            macs: layers.iter().map(|layer| layer.0).sum::<f64>() / total,
            modelled_cycles: layers.iter().map(|layer| layer.1).sum(),
            bytes: layers.iter().map(|layer| layer.2).sum(),
            error: Some(0.0),
            metrics: Metrics::default(),
        })
    }

    pub fn note(&self, choice: &str, pass: &PruningRun) -> Result<()> {
        let costs = self.costs(choice, &pass.edits, self.scheme)?;
        self.tried.borrow_mut().push(PruningChoice {
            error: pass.measured.error(),
            metrics: pass.measured.metrics,
            ..costs
        });
        Ok(())
    }

    /// The dense model, and then the others as they were tried. `metrics` are those of any of them.
    pub fn finish(self, metrics: Metrics) -> Result<Vec<PruningChoice>> {
        let dense = PruningChoice { metrics: metrics.of_dense(), ..self.costs("dense", &Edits::default(), None)? };
        Ok([dense].into_iter().chain(self.tried.into_inner()).collect())
    }
}
