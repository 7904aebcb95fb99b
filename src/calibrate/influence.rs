//! How much each output channel of a layer matters to the outputs of an image model.
//!
//! An error of one size does far more harm in some channels than in others. One channel's ReLU may be closed nearly
//! everywhere, and a folded batch norm leaves each at a scale of its own. A row's *influence* is the mean square of the
//! outputs' derivatives with respect to it, which is the diagonal of the Fisher information. One backward pass from a
//! random mix of the outputs samples that for all layers at once.

use super::augment;
use super::batch::Batch;
use super::calibrator::{Calibrator, Influences};
use super::recover::{centre, scores_behind};
use crate::error::{ErrorKind, Result};
use crate::graph::operators::{Interpreter, Item};
use crate::graph::{Builder, Graph, NodeId, Tensor, WireId};
use crate::io::store::Edits;
use crate::matrix::Element;
use crate::model::VectorArrangement;
use crate::parallel;
use crate::random::Random;

/// The samples that are run.
const SAMPLES: usize = 32;
/// A backward pass holds every result, so a model whose weights and results take more than this has no influences.
const MOST_PASS_BYTES: usize = 1 << 30;
/// With fewer positions in an image, the samples say too little about a layer.
const FEWEST_POSITIONS: usize = 16;
/// This share of the mean is added to each influence, since a channel that these samples leave idle may serve others.
const LEAST_INFLUENCE: f64 = 0.05;
/// Influences are raised to this power, since the estimate takes the errors of channels to be unrelated. Tuned.
const TRUST: f64 = 2.0 / 3.0;

impl Calibrator<'_> {
    /// The influences of a layer's rows. Only convolutions of a model that takes images have them.
    pub(super) fn influences_of(&self, layer: usize) -> Result<Option<Vec<f32>>> {
        if self.influences.get().is_none() {
            let found = self.find_influences()?;
            self.influences.get_or_init(|| found);
        }
        Ok(self.influences.get().and_then(|influences| influences[layer].clone()))
    }

    fn find_influences(&self) -> Result<Influences> {
        let mut influences = vec![None; self.weights.layers.len()];
        let Some(first) = self.fitted().first().filter(|first| augment::has_images(first)) else {
            return Ok(influences);
        };
        let mut taps = self.taps_in_order(0..influences.len());
        taps.retain(|(_, tap)| matches!(tap.input_arrangement, VectorArrangement::Patches(_)));
        let scores = self.model.outputs().into_iter().map(|output| scores_behind(self.model.network(), output).wire);
        let wires: Vec<WireId> = taps.iter().map(|(_, tap)| tap.output).chain(scores).collect();
        let first = first.select(&[0]);
        let graph = match self.dense_graph(&first, &wires) {
            Ok(graph) => graph,
            Err(error) if matches!(error.kind(), ErrorKind::Limit | ErrorKind::Internal) => return Err(error),
            // A model whose shapes depend on its data has no graph to go back through.
            Err(_) => return Ok(influences),
        };
        if graph.nodes.iter().map(|node| node.ty.bytes()).sum::<usize>() > MOST_PASS_BYTES {
            return Ok(influences);
        }

        let mut picks = self.picks();
        picks.retain(|pick| pick.inputs(self.model.network()).map(|input| input.ty).eq(graph.input_types()));
        let of_pick = |(number, pick)| self.squared_derivatives(&graph, taps.len(), pick, &mut Random(number as u64));
        let squares: Vec<_> = parallel::map(picks.iter().enumerate(), of_pick).into_iter().collect::<Result<_>>()?;
        for (position, &(layer, _)) in taps.iter().enumerate() {
            let samples: Vec<&Vec<f64>> = squares.iter().filter_map(|squares| squares[position].as_ref()).collect();
            let rows = self.weights.layers[layer].rows;
            if !samples.is_empty() && samples.iter().all(|sample| sample.len() == rows) {
                let mean = |row: usize| samples.iter().map(|sample| sample[row]).sum::<f64>() / samples.len() as f64;
                influences[layer] =
                    Some((0..rows).map(|row| libm::pow(mean(row) + LEAST_INFLUENCE, TRUST) as f32).collect());
            }
        }
        Ok(influences)
    }

    /// Some of the fitted samples, each in a batch of its own if the model allows that.
    fn picks(&self) -> Vec<Batch> {
        let mut places = Vec::new();
        for batch in self.fitted() {
            let rows = if batch.facts.joined.is_empty() { 1 } else { batch.facts.samples };
            places.extend((0..rows).map(|row| (batch, row)));
        }
        Random(0).shuffle(&mut places);
        places.iter().take(SAMPLES).map(|&(batch, row)| batch.select(&[row])).collect()
    }

    /// Lowers the dense model for the shapes of `batch`, with `wires` as its outputs.
    fn dense_graph(&self, batch: &Batch, wires: &[WireId]) -> Result<Graph> {
        let network = self.model.network();
        let builder = Builder::recording(self.model.limits);
        let load = |stored| self.model.program.load(stored, &Edits::default());
        let mut interpreter = Interpreter::new(network, &builder, &load);
        for (port, input) in network.inputs.iter().zip(batch.inputs(network)) {
            interpreter.items.insert(port.wire, Item::Tensor(builder.input("", input.ty)?));
        }
        let outputs = interpreter.unnamed_outputs(wires)?;
        Ok(builder.finish(outputs))
    }

    /// One sample of the influences of each layer. The graph's outputs are those of `layers` layers, and then scores.
    fn squared_derivatives(
        &self,
        graph: &Graph,
        layers: usize,
        batch: &Batch,
        random: &mut Random,
    ) -> Result<Vec<Option<Vec<f64>>>> {
        let outputs = graph.output_nodes();
        let (sources, scores) = outputs.split_at(layers);
        let is_float = |&&node: &&NodeId| graph.nodes[node].ty.element == Element::F32;
        let mixes = scores.iter().filter(is_float).map(|&node| (node, random_mix(&graph.nodes[node].ty.shape, random)));
        let results = graph.evaluate_all(&batch.inputs(self.model.network()).collect::<Vec<_>>())?;
        let gradients = graph.gradients(results, mixes.collect(), sources, self.model.limits)?;
        Ok(gradients.iter().map(|gradient| channel_shares(gradient.as_ref()?)).collect())
    }
}

/// Random factors for an output. Those of a vector of scores add up to zero, since a shift of all changes no class.
fn random_mix(shape: &[usize], random: &mut Random) -> Tensor {
    let mut factors: Vec<f32> = (0..shape.iter().product()).map(|_| random.share() - 0.5).collect();
    if let &[_, classes @ 2..=usize::MAX] = shape {
        for vector in factors.chunks_mut(classes) {
            centre(vector);
        }
    }
    Tensor::from_f32(shape, &factors)
}

/// Each channel's sum of squares as a share of their mean, so that no one sample outweighs the others.
fn channel_shares(gradient: &Tensor) -> Option<Vec<f64>> {
    let [_, channels, lengths @ ..] = gradient.shape() else { return None };
    let positions = Some(lengths.iter().product()).filter(|&positions: &usize| positions >= FEWEST_POSITIONS)?;
    let mut sums = vec![0.0; *channels];
    for (index, plane) in gradient.values::<f32>().chunks(positions).enumerate() {
        sums[index % channels] += plane.iter().map(|&derivative| f64::from(derivative).powi(2)).sum::<f64>();
    }
    let mean = sums.iter().sum::<f64>() / *channels as f64;
    mean.is_normal().then(|| sums.iter().map(|sum| sum / mean).collect())
}
