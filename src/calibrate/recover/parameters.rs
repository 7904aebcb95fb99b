//! The tensors that are trained, and Adam, from "Adam: A Method for Stochastic Optimization" by Kingma and Ba.

use std::collections::HashSet;

use super::super::Session;
use super::orthogonal;
use crate::error::Result;
use crate::graph::{Network, Operator, Tensor, WireId};
use crate::io::store::Edits;
use crate::matrix::{Dense, Dtype};
use crate::prune::{dot, level_of, scale_for, top_level_of};

/// The greatest rate, as a share of the root mean square of a tensor's non-zeros.
const RATE: f32 = 0.01;
/// Muon moves every weight by about its rate, where Adam moves few of them so far.
const ORTHOGONAL_SHARE: f32 = 0.15;
/// A bias of zeros has no size of its own.
const LEAST_SIZE: f32 = 0.01;
const SLOPE_MEMORY: f32 = 0.9;
const SQUARE_MEMORY: f32 = 0.999;

pub(super) struct Parameter {
    /// Its place among the network's stored tensors, and in the store.
    pub stored: usize,
    pub slot: usize,
    /// As the dense model has it.
    pub dense: Tensor,
    /// Before any rounding.
    latent: Vec<f32>,
    /// A layer's zeros stay.
    is_masked: bool,
    dtype: Dtype,
    rounding: Option<ByteRounding>,
    rate: f32,
    /// The running means of its slopes and of their squares, and how many steps those have had.
    means: Vec<[f32; 2]>,
    steps: i32,
    is_orthogonal: bool,
}

/// The row of each element, and the top level that each row keeps while it is trained.
struct ByteRounding {
    rows: Vec<u32>,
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

    /// Its values as they would be stored. Their slopes are taken for those of the latent ones.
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

    /// Its rows and columns, if it is the weights of a layer.
    fn matrix(&self) -> Option<(usize, usize)> {
        let rows = *self.dense.shape().first().filter(|&&rows| self.is_masked && 1 < rows && rows < self.count())?;
        Some((rows, self.count() / rows))
    }

    /// The multiply-adds that [`Self::orthogonalise_steps`] adds to a step.
    pub fn orthogonal_work(&self) -> f64 {
        self.matrix().map_or(0.0, |(rows, cols)| orthogonal::work(rows, cols))
    }

    /// From now on a matrix follows Muon, and not Adam.
    pub fn orthogonalise_steps(&mut self) {
        self.is_orthogonal = self.matrix().is_some();
    }

    fn descend_orthogonally(&mut self, slopes: &[f32], share: f32, (rows, cols): (usize, usize)) {
        let ahead = |((value, [mean, _]), &slope): ((&f32, &mut [f32; 2]), &f32)| {
            *mean = SLOPE_MEMORY * *mean + slope;
            if *value == 0.0 { 0.0 } else { SLOPE_MEMORY * *mean + slope }
        };
        let values = self.latent.iter().zip(&mut self.means).zip(slopes).map(ahead).collect();
        let mut direction = Dense { rows, cols, values };
        orthogonal::orthogonalise(&mut direction);
        let size = (dot(&direction.values, &direction.values) / self.count() as f32).sqrt().max(f32::MIN_POSITIVE);
        let rate = share * self.rate * ORTHOGONAL_SHARE / size;
        for (value, step) in self.latent.iter_mut().zip(direction.values).filter(|(value, _)| **value != 0.0) {
            *value -= rate * step;
        }
    }

    /// `share` is that of its greatest rate.
    pub fn descend(&mut self, slopes: &[f32], share: f32) {
        // One sample that overflows must not spoil the run.
        if !slopes.iter().fold(true, |is_finite, slope| is_finite & (slope * slope).is_finite()) {
            return;
        }
        if let Some(matrix) = self.matrix().filter(|_| self.is_orthogonal) {
            return self.descend_orthogonally(slopes, share, matrix);
        }
        self.steps += 1;
        let rate =
            share * self.rate * (1.0 - SQUARE_MEMORY.powi(self.steps)).sqrt() / (1.0 - SLOPE_MEMORY.powi(self.steps));
        for ((value, [mean, square]), &slope) in self.latent.iter_mut().zip(&mut self.means).zip(slopes) {
            *mean = SLOPE_MEMORY * *mean + (1.0 - SLOPE_MEMORY) * slope;
            *square = SQUARE_MEMORY * *square + (1.0 - SQUARE_MEMORY) * slope * slope;
            let moved = *value - rate * *mean / (square.sqrt() + 1e-12);
            *value = if self.is_masked && *value == 0.0 { *value } else { moved };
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
    let positions: &[usize] = match operator.kind.as_str() {
        "Conv" | "ConvTranspose" | "Gemm" => &[2],
        "Add" | "Mul" => &[0, 1],
        kind if kind.ends_with("Normalization") => &[1, 2],
        _ => &[],
    };
    (0..operator.inputs.len()).all(|position| operator.input(position) != Some(wire) || positions.contains(&position))
}

impl Session<'_> {
    /// The float weights of the layers that `is_trained`, and the biases and gains after them, as `edits` has them.
    pub(super) fn parameters(&self, is_trained: &[bool], edits: &Edits) -> Result<Vec<Parameter>> {
        let network = self.course.network();
        let program = self.course.program;
        let operators = |wanted: bool| -> HashSet<usize> {
            let layers = (0..is_trained.len()).filter(|&layer| is_trained[layer] == wanted);
            layers.map(|layer| self.course.traced.operator_of(layer)).collect()
        };
        let frozen = operators(false);
        let is_after = after_layers(network, &operators(true));
        let follows_training = |index: usize| {
            let operator = &network.operators[index];
            let mut sources = operator.reads().filter_map(|wire| network.wires[wire].producer);
            !frozen.contains(&index)
                && operator.output().is_some_and(|wire| is_after[wire])
                && !sources.any(|own| frozen.contains(&own))
        };
        let mut parameters = Vec::new();
        for (index, stored) in network.stored.iter().enumerate().filter(|(_, stored)| !stored.is_literal) {
            let Some((slot, dtype)) =
                stored.slot.as_ref().ok().and_then(|&slot| Some((slot, program.plain_floats(slot)?)))
            else {
                continue;
            };
            let layers = program.layers_in(slot);
            let wires = || (0..network.wires.len()).filter(|&wire| network.wires[wire].stored == Some(index));
            let is_free = |wire: WireId| {
                let is_plain_use =
                    |&reader: &usize| is_bias_or_gain(&network.operators[reader], wire) && follows_training(reader);
                network.is_read(wire)
                    && !network.wires[wire].is_output
                    && network.wires[wire].consumers.iter().all(is_plain_use)
            };
            let is_vector = stored.shape.iter().filter(|&&length| length != 1).count() == 1;
            let is_own = |&layer: &usize| is_trained[layer] && program.has_plain_weights(layer);
            if !(if layers.is_empty() { is_vector && wires().all(is_free) } else { layers.iter().all(is_own) }) {
                continue;
            }
            let latent = program.load(index, edits)?.values::<f32>().to_vec();
            let squares: f64 = latent.iter().map(|&value| f64::from(value).powi(2)).sum();
            let size = (squares / latent.iter().filter(|&&value| value != 0.0).count().max(1) as f64).sqrt() as f32;
            let is_rounded = |layer: &usize| self.scheme.is_some_and(|scheme| scheme.rounds_weights(*layer));
            parameters.push(Parameter {
                stored: index,
                slot,
                dense: program.load(index, &Edits::default())?,
                is_masked: !layers.is_empty(),
                dtype,
                rounding: layers
                    .iter()
                    .any(is_rounded)
                    .then(|| ByteRounding::of(&latent, program.rows_of_elements(slot))),
                rate: RATE * if layers.is_empty() { size.max(LEAST_SIZE) } else { size },
                means: vec![[0.0; 2]; latent.len()],
                steps: 0,
                is_orthogonal: false,
                latent,
            });
        }
        Ok(parameters)
    }
}
