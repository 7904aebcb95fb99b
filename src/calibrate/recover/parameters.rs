//! The tensors that are trained: which they are, and how a gradient moves them.
//!
//! The optimiser is Adam, or else Muon. It moves *latent* values in f32, while the model runs on those values as they
//! will be stored. That is the straight-through estimator, with which many steps that are each too small to survive
//! rounding still add up.

use std::collections::HashSet;

use super::adam::{self, AdamRow, MEAN_DECAY};
use super::orthogonal;
use crate::calibrate::calibrator::{Calibrator, PruningRun};
use crate::error::Result;
use crate::graph::{Network, Operator, Tensor, WireId};
use crate::io::store::Edits;
use crate::matrix::{Dense, Dtype};
use crate::prune::{dot, level_of, scale_for, top_level_of};

/// The greatest learning rate, as a share of the root mean square of a tensor's non-zeros.
const RATE: f32 = 0.01;
/// Muon takes only this share of the rate. Its step moves a typical weight by the whole rate, and Adam's moves most
/// weights by much less.
const MUON_SHARE: f32 = 0.15;
/// A layer that has more inputs than the samples give it vectors, as a classifier has, would learn them by heart. So it
/// takes only this share of the rate.
const UNDERDETERMINED_SHARE: f32 = 0.1;
/// A bias or a gain counts as at least this large, since one of zeros would otherwise never move.
const LEAST_SIZE: f32 = 0.01;

/// A tensor that is trained, with its optimiser's state.
pub(super) struct Parameter {
    /// The tensor's index among the network's stored tensors.
    pub stored: usize,
    /// The tensor's index in the store.
    pub slot: usize,
    /// The tensor as the dense model has it.
    pub dense: Tensor,
    /// The values before any rounding.
    latent: Vec<f32>,
    /// Whether zeros stay zero, as they must in a layer's weights.
    is_masked: bool,
    dtype: Dtype,
    /// How the values are rounded to bytes, if the model is quantised.
    rounding: Option<ByteRounding>,
    rate: f32,
    /// The running means of the derivatives, and those of their squares.
    moments: [Vec<f32>; 2],
    /// How many steps those means have had.
    steps: i32,
    uses_muon: bool,
}

/// Rounds a layer's weights to bytes, with one scale for each row.
struct ByteRounding {
    /// For each element of the tensor, its row of the layer.
    rows: Vec<u32>,
    /// For each row, the level that its largest weight is rounded to. It stays the same during training.
    top_levels: Vec<f32>,
}

impl ByteRounding {
    fn of(values: &[f32], rows: Vec<u32>) -> Self {
        let mut of_each = vec![Vec::new(); rows.iter().max().map_or(0, |&last| last as usize + 1)];
        for (&value, &row) in values.iter().zip(&rows) {
            of_each[row as usize].push(value);
        }
        Self { top_levels: of_each.iter().map(|row| top_level_of(row)).collect(), rows }
    }

    fn apply(&self, values: &mut [f32]) {
        let rows = || self.rows.iter().map(|&row| row as usize);
        let mut sizes = vec![0.0f32; self.top_levels.len()];
        for (value, row) in values.iter().zip(rows()) {
            sizes[row] = sizes[row].max(value.abs());
        }
        for (value, row) in values.iter_mut().zip(rows()) {
            let scale = scale_for(sizes[row], self.top_levels[row]);
            *value = scale * level_of(*value, scale);
        }
    }
}

impl Parameter {
    pub fn count(&self) -> usize {
        self.latent.len()
    }

    /// Returns the values as they would be stored. The gradient of these values is applied to the latent ones.
    pub fn used(&self) -> Tensor {
        let mut used = Tensor::from_f32(self.dense.shape(), &self.latent);
        let values = used.values_mut::<f32>();
        if let Some(rounding) = &self.rounding {
            rounding.apply(values);
        } else if self.dtype != Dtype::F32 {
            for value in values.iter_mut() {
                *value = self.dtype.round((*value).into()) as f32;
            }
        }
        used
    }

    /// Goes back to these values, and forgets the steps so far.
    pub fn restart(&mut self, values: &[f32]) {
        self.latent.copy_from_slice(values);
        for moments in &mut self.moments {
            moments.fill(0.0);
        }
        self.steps = 0;
    }

    /// The tensor's rows and columns, if it is the weights of a layer and has more than one of each.
    fn matrix(&self) -> Option<(usize, usize)> {
        let rows = *self.dense.shape().first().filter(|&&rows| self.is_masked && 1 < rows && rows < self.count())?;
        Some((rows, self.count() / rows))
    }

    /// The multiply-adds that [`Self::use_muon`] adds to a step.
    pub fn muon_work(&self) -> f64 {
        self.matrix().map_or(0.0, |(rows, cols)| orthogonal::work(rows, cols))
    }

    /// From now on a matrix follows Muon, and not Adam.
    pub fn use_muon(&mut self) {
        self.uses_muon = self.matrix().is_some();
    }

    /// Takes a step along the orthogonalised gradient with Nesterov's momentum. Zeros take no part.
    fn descend_by_muon(&mut self, gradient: &[f32], share: f32, (rows, cols): (usize, usize)) {
        let with_momentum = |((value, mean), &derivative): ((&f32, &mut f32), &f32)| {
            *mean = MEAN_DECAY * *mean + derivative;
            if *value == 0.0 { 0.0 } else { MEAN_DECAY * *mean + derivative }
        };
        let values = self.latent.iter().zip(&mut self.moments[0]).zip(gradient).map(with_momentum).collect();
        let mut direction = Dense { rows, cols, values };
        orthogonal::orthogonalise(&mut direction);
        let size = (dot(&direction.values, &direction.values) / self.count() as f32).sqrt().max(f32::MIN_POSITIVE);

        let rate = share * self.rate * MUON_SHARE / size;
        for (value, step) in self.latent.iter_mut().zip(direction.values).filter(|(value, _)| **value != 0.0) {
            *value -= rate * step;
        }
    }

    /// Takes one step, at `share` of the greatest learning rate.
    pub fn descend(&mut self, gradient: &[f32], share: f32) {
        // One sample that overflows must not spoil the run.
        // A fold has no early exit, unlike `all`, and so can use vector instructions.
        if !gradient.iter().fold(true, |is_finite, derivative| is_finite & (derivative * derivative).is_finite()) {
            return;
        }
        if self.uses_muon
            && let Some(matrix) = self.matrix()
        {
            return self.descend_by_muon(gradient, share, matrix);
        }
        self.steps += 1;
        let rate = share * self.rate * adam::correction(self.steps);
        let is_filter = self.is_masked && self.dense.shape().len() > 2;
        let width = if is_filter { self.count() / self.dense.shape()[0] } else { self.count() }.max(1);
        let [means, squares] = &mut self.moments;
        let moments = means.chunks_mut(width).zip(squares.chunks_mut(width));
        for ((values, gradient), (means, squares)) in
            self.latent.chunks_mut(width).zip(gradient.chunks(width)).zip(moments)
        {
            adam::descend(AdamRow { values, means, squares, is_masked: self.is_masked }, gradient, rate, is_filter);
        }
    }
}

/// The wires that carry what the layers among `operators` computed, and not merely its shape.
fn after_layers(network: &Network, operators: &HashSet<usize>) -> Vec<bool> {
    let mut is_after = vec![false; network.wires.len()];
    for (index, operator) in network.operators.iter().enumerate() {
        let passes_on =
            !matches!(operator.kind.as_str(), "Shape" | "Size") && operator.reads().any(|wire| is_after[wire]);
        for &wire in operator.outputs.iter().flatten() {
            is_after[wire] = passes_on || operators.contains(&index);
        }
    }
    is_after
}

/// Whether the operator takes `wire` as a bias or as a norm's gain.
fn is_bias_or_gain(operator: &Operator, wire: WireId) -> bool {
    // These are the positions among the operator's inputs where ONNX has a bias or a gain.
    let positions: &[usize] = match operator.kind.as_str() {
        "Conv" | "ConvTranspose" | "Gemm" => &[2],
        "Add" | "Mul" => &[0, 1],
        kind if kind.ends_with("Normalization") => &[1, 2],
        _ => &[],
    };
    (0..operator.inputs.len()).all(|position| operator.input(position) != Some(wire) || positions.contains(&position))
}

/// Finds what to train, with its values as `edits` has them.
///
/// The parameters are the float weights of the layers that `is_trained` marks, and the biases and gains that come after
/// them.
pub(super) fn find_parameters(
    calibrator: &Calibrator<'_>,
    is_trained: &[bool],
    start: &PruningRun,
) -> Result<Vec<Parameter>> {
    let program = calibrator.model.program;
    let network = program.network();
    let may_adapt = adaptable_operators(calibrator, is_trained);
    let vectors = calibrator.vectors_per_sample()?;
    let samples = calibrator.batches.fitted_samples as f64;
    let is_underdetermined = |layer: usize| vectors[layer] * samples < calibrator.weights.layers[layer].cols as f64;
    let mut parameters = Vec::new();
    for (index, stored) in network.stored.iter().enumerate() {
        if stored.is_literal {
            continue;
        }
        let Ok(&slot) = stored.slot.as_ref() else { continue };
        let Some(dtype) = program.plain_floats(slot) else { continue };
        let layers = program.layers_in(slot);
        let is_weights = !layers.is_empty();
        let is_trainable = if is_weights {
            layers.iter().all(|&layer| is_trained[layer] && program.has_plain_weights(layer))
        } else {
            is_trainable_vector(network, index, &may_adapt)
        };
        if !is_trainable {
            continue;
        }

        let latent = program.load(index, &start.edits)?.values::<f32>().to_vec();
        let size = root_mean_square_of_nonzeros(&latent);
        let scale = match layers.first() {
            Some(&layer) if is_underdetermined(layer) => UNDERDETERMINED_SHARE * size,
            Some(_) => size,
            None => size.max(LEAST_SIZE),
        };
        let has_bytes = layers.iter().any(|&layer| start.has_bytes(layer, &calibrator.model.traced));
        parameters.push(Parameter {
            stored: index,
            slot,
            dense: program.load(index, &Edits::default())?,
            is_masked: is_weights,
            dtype,
            rounding: has_bytes.then(|| ByteRounding::of(&latent, program.rows_of_elements(slot))),
            rate: RATE * scale,
            moments: [vec![0.0; latent.len()], vec![0.0; latent.len()]],
            steps: 0,
            uses_muon: false,
            latent,
        });
    }
    Ok(parameters)
}

/// Returns for each operator whether its bias or gain may be trained.
///
/// Such an operator is a trained layer or comes after one. It is not an untrained layer, and does not read one's
/// output.
fn adaptable_operators(calibrator: &Calibrator<'_>, is_trained: &[bool]) -> Vec<bool> {
    let network = calibrator.model.network();
    let operators_of_layers = |trained: bool| -> HashSet<usize> {
        let layers = (0..is_trained.len()).filter(|&layer| is_trained[layer] == trained);
        layers.map(|layer| calibrator.model.traced.operator_of(layer)).collect()
    };
    let frozen = operators_of_layers(false);
    let is_after = after_layers(network, &operators_of_layers(true));
    let may_adapt = |(index, operator): (usize, &Operator)| {
        let mut producers = operator.reads().filter_map(|wire| network.wires[wire].producer);
        let touches_frozen = frozen.contains(&index) || producers.any(|producer| frozen.contains(&producer));
        !touches_frozen && operator.output().is_some_and(|wire| is_after[wire])
    };
    network.operators.iter().enumerate().map(may_adapt).collect()
}

/// Whether a stored tensor is a vector that serves only as the bias or the gain of operators that `may_adapt`.
fn is_trainable_vector(network: &Network, stored: usize, may_adapt: &[bool]) -> bool {
    let is_vector = network.stored[stored].shape.iter().filter(|&&length| length != 1).count() == 1;
    let is_free = |wire: WireId| {
        let is_plain_use = |&reader: &usize| may_adapt[reader] && is_bias_or_gain(&network.operators[reader], wire);
        network.is_read(wire)
            && !network.wires[wire].is_output
            && network.wires[wire].consumers.iter().all(is_plain_use)
    };
    is_vector && (0..network.wires.len()).filter(|&wire| network.wires[wire].stored == Some(stored)).all(is_free)
}

fn root_mean_square_of_nonzeros(values: &[f32]) -> f32 {
    let squares: f64 = values.iter().map(|&value| f64::from(value).powi(2)).sum();
    let nonzeros = values.iter().filter(|&&value| value != 0.0).count();
    (squares / nonzeros.max(1) as f64).sqrt() as f32
}
