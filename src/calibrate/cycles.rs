//! The cycles that a target takes for the model, as a function of each layer's zeros.
//!
//! Only the folders above this one know the targets, so the caller hands in a way to price a whole model.
//! Giving every layer the same sparsity at once then shows the cycles of each at that sparsity.

use super::batches::Batches;
use super::calibrator::Calibrator;
use super::rounding::Rounding;
use crate::error::{Context, Result, bail};
use crate::graph::{Network, Tensor};
use crate::io::store::Edits;
use crate::matrix::{Dense, Layer, Matrix};
use crate::model::Weights;
use crate::prune::{Method, Recipe, Sparsity, to_f32};
use crate::random::Random;

/// A model whose cycles are wanted.
#[derive(Clone, Copy)]
pub(crate) struct PricedModel<'a> {
    pub weights: &'a Weights,
    /// The tensors that pruning changed.
    pub edits: &'a Edits,
    /// For each layer, how many vectors it multiplies for one sample.
    pub vectors: &'a [f64],
}

/// The modelled cycles of one sample.
pub(crate) struct ModelCycles {
    pub layers: Vec<f64>,
    /// This includes the work between the layers, if that is known.
    pub total: f64,
}

/// Models the cycles of some target.
pub(crate) trait Pricer {
    fn cycles(&self, model: PricedModel<'_>) -> Result<ModelCycles>;
}

/// How the choices of a search are priced.
#[derive(Clone, Copy)]
pub(crate) struct Costs<'a> {
    /// Prices them for the report.
    pub reported: &'a dyn Pricer,
    /// Says where zeros save the most. Without it, they go by multiply-adds.
    pub guide: Option<&'a dyn Pricer>,
}

impl PricedModel<'_> {
    /// Loads a layer as the edits leave it.
    pub fn layer(&self, index: usize) -> Result<Layer> {
        let mut layer = self.weights.load(index)?;
        if let Some(edited) = self.weights.edited(self.edits, index)
            && !layer.info.is_depthwise()
        {
            layer.matrix = Matrix::F32(edited);
        }
        Ok(layer)
    }
}

impl Batches {
    /// Returns each input's value in the first batch, with the shape that it has for one sample.
    pub fn inputs_of_one_sample(&self, network: &Network) -> Result<Vec<(Tensor, Vec<usize>)>> {
        let batch = &self.all[0];
        let mut inputs = Vec::new();
        for port in &network.inputs {
            let Some(value) = batch.tensor(port.wire) else { bail!("`{}` is no tensor", network.name(port.wire)) };
            let mut shape = value.shape().to_vec();
            if batch.facts.joined.contains(&port.wire) {
                shape[0] = 1;
            }
            inputs.push((value.clone(), shape));
        }
        Ok(inputs)
    }
}

impl Calibrator<'_> {
    /// Prices the model as it would be written, which is as a quantised model if there is a `rounding`.
    pub(super) fn cycles(
        &self,
        pricer: &dyn Pricer,
        edits: &Edits,
        rounding: Option<&Rounding>,
        vectors: &[f64],
    ) -> Result<ModelCycles> {
        match rounding {
            Some(rounding) => pricer.cycles(PricedModel {
                weights: &self.quantised(rounding, edits)?,
                edits: &Edits::default(),
                vectors,
            }),
            None => pricer.cycles(PricedModel { weights: self.weights, edits, vectors }),
        }
    }

    /// Returns the cycles of each layer as it is, and then with each of `amounts` given to all that have a recipe.
    pub(super) fn cycles_at(
        &self,
        pricer: &dyn Pricer,
        recipes: &[Option<Recipe>],
        amounts: &[Sparsity],
        vectors: &[f64],
    ) -> Result<Vec<Vec<f64>>> {
        // Only quantising the model shows which of its layers will work on integers.
        let quantised = self.quantising.map(|_| self.prune(&vec![None; recipes.len()])).transpose()?;
        let rounding = quantised.as_ref().and_then(|run| run.rounding.clone());
        let unpruned = quantised.map(|run| run.edits).unwrap_or_default();
        let price = |edits: &Edits| self.cycles(pricer, edits, rounding.as_deref(), vectors);
        let stage = self.weights.options.progress.stage("pricing", amounts.len());
        let mut all = vec![price(&unpruned)?.layers];
        for &sparsity in amounts {
            let edits = unpruned.clone();
            for (index, recipe) in recipes.iter().enumerate() {
                let Some(recipe) = *recipe else { continue };
                let recipe = Recipe { sparsity, method: Method::Magnitude, ..recipe };
                let thinned = self.thinned_at_random(index, recipe, &unpruned).at(self.weights.place(index))?;
                self.weights.edit(&edits, index, &Matrix::F32(thinned));
                edits.spill()?;
            }
            all.push(price(&edits)?.layers);
            stage.advance(1);
        }
        Ok(all)
    }

    /// Returns a layer's weights with a random mask that fits `recipe`.
    ///
    /// A mask by magnitude would empty whole rows, which a fitted one seldom does, and so would promise too much.
    fn thinned_at_random(&self, index: usize, recipe: Recipe, edits: &Edits) -> Result<Dense<f32>> {
        let layer = self.weights.load_compact(index, edits)?;
        let mut thinned = layer.matrix.clone();
        let mut random = Random(self.weights.family(index) as u64);
        let mut ranks = layer.map(|mut ranks| {
            for rank in ranks.values.iter_mut().filter(|weight| **weight != 0.0) {
                *rank = 1.0 + random.share();
            }
            Matrix::F32(ranks)
        });
        recipe.apply(&mut ranks, None, |_, _| {}, &self.weights.options.limits, &mut Vec::new())?;
        let mask = to_f32(&ranks.matrix, &self.weights.options.limits)?;
        for (weight, _) in thinned.values.iter_mut().zip(mask.values).filter(|&(_, rank)| rank == 0.0) {
            *weight = 0.0;
        }
        Ok(thinned)
    }
}
