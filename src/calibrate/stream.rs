//! Batches of samples on their way through a model.
//!
//! Pruning stops at every layer, with all samples, and changes its weights before they go on. So each
//! operator runs once, with the very bytes that will be written.

use std::borrow::Cow;
use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, Ordering};

use rayon::prelude::*;

use super::reader::Tensor;
use crate::error::{Error, ErrorKind, Result};
use crate::graph::{self, Builder, Element, Network, WireId};
use crate::io::{Program, Weights};
use crate::limits::Limits;
use crate::operators::{Interpreter, Item, Loader, require_rules};
use crate::passes::Traced;
use crate::store::Edits;

/// How many operators have their weights in memory at a time.
const OPERATORS_AT_A_TIME: usize = 32;

/// What the wires of one batch carry, as far as it is still needed.
pub(super) type Batch = HashMap<WireId, Item>;

/// What all streams through one model share.
pub(super) struct Course<'a> {
    program: Program<'a>,
    pub traced: Traced<'a>,
    limits: &'a Limits,
    /// For each wire, the operators outside any body that read it.
    readers: Vec<Vec<usize>>,
}

impl<'a> Course<'a> {
    pub fn new(weights: &'a Weights) -> Self {
        let program = weights.program().expect("the samples are for a graph");
        Self {
            program,
            traced: program.traced(),
            limits: &weights.options.limits,
            readers: program.network().readers(),
        }
    }

    pub fn network(&self) -> &'a Network {
        self.program.network()
    }

    /// The outputs that depend on the inputs.
    pub fn outputs(&self) -> Vec<WireId> {
        self.network().outputs.iter().map(|port| port.wire).filter(|&wire| self.traced.varies[wire]).collect()
    }
}

#[derive(Clone)]
pub(super) struct Stream<'a> {
    course: &'a Course<'a>,
    /// For each operator that depends on the inputs, whether it has run.
    has_run: Vec<bool>,
    pub batches: Vec<Batch>,
}

impl<'a> Stream<'a> {
    pub fn new(course: &'a Course<'a>, batches: &[Batch]) -> Self {
        Self { course, has_run: vec![false; course.network().operators.len()], batches: batches.to_vec() }
    }

    /// Runs on until `targets` are known, with the model's tensors as `edits` has them.
    pub fn advance(&mut self, targets: &[WireId], edits: &Edits) -> Result<()> {
        if self.batches.is_empty() {
            return Ok(());
        }
        let Course { program, traced, .. } = self.course;
        let network = program.network();
        let is_known = |wire: WireId| network.wires[wire].producer.is_some_and(|producer| self.has_run[producer]);
        let mut order = network.schedule(targets, is_known).map_err(cannot_run)?;
        require_rules(network, &order).map_err(cannot_run)?;
        order.retain(|&index| network.operators[index].reads().any(|wire| traced.varies[wire]));
        for operators in order.chunks(OPERATORS_AT_A_TIME) {
            self.run(operators, targets, &|stored| program.load(stored, edits)).map_err(cannot_run)?;
        }
        Ok(())
    }

    fn run(&mut self, operators: &[usize], targets: &[WireId], load: &Loader<'_>) -> Result<()> {
        let Course { traced, limits, readers, .. } = self.course;
        let network = traced.network;
        let reads = operators.iter().flat_map(|&index| network.operators[index].reads());
        let fixed: Vec<WireId> = reads.filter(|&wire| !traced.varies[wire]).collect();
        let constants = Interpreter::new(network, &Builder::evaluating(limits), load).compute(&fixed)?;
        for &index in operators {
            self.has_run[index] = true;
        }
        let is_kept = |wire: WireId| {
            // Late readers are the likeliest to be still waiting, and a wire may have thousands.
            let is_awaited = || readers[wire].iter().rev().any(|&reader| !self.has_run[reader]);
            traced.varies[wire] && (network.wires[wire].is_output || targets.contains(&wire) || is_awaited())
        };
        let held = AtomicU64::new(0);
        let run = |batch: &mut Batch| {
            let builder = Builder::evaluating(limits);
            let mut interpreter = Interpreter::new(network, &builder, load);
            interpreter.items = std::mem::take(batch);
            interpreter.items.extend(fixed.iter().copied().zip(constants.iter().cloned()));
            interpreter.run(operators, &is_kept)?;
            *batch = interpreter.items;
            batch.retain(|&wire, _| is_kept(wire));
            // The dense model's stream is as large again.
            let bytes: usize = batch.values().filter_map(tensor_of).map(|tensor| 2 * tensor.bytes().len()).sum();
            let bytes = held.fetch_add(bytes as u64, Ordering::Relaxed) + bytes as u64;
            limits.check_memory("the activations of this many samples", bytes.into())
        };
        self.batches.par_iter_mut().with_max_len(1).map(run).collect::<Vec<Result<()>>>().into_iter().collect()
    }
}

fn cannot_run(error: Error) -> Error {
    if error.kind() == ErrorKind::Limit {
        return error;
    }
    Error::input(format!(
        "cannot run the model on these samples ({error}); if their shapes and values are right, \
         supply each layer's input activations instead, as arrays named after the layers"
    ))
}

pub(super) fn tensor_of(item: &Item) -> Option<&graph::Tensor> {
    item.value().ok()?.tensor()
}

/// What the wire carries in each batch, as real numbers less `zero_point`.
pub(super) fn tensors(batches: &[Batch], wire: WireId, zero_point: f32) -> Result<Vec<Tensor<'_>>> {
    let missing = || cannot_run(Error::input("a layer's input is no tensor, or its node comes too early"));
    let tensors = batches.iter().map(|batch| batch.get(&wire).and_then(tensor_of).ok_or_else(missing));
    tensors.map(|tensor| tensor.map(|tensor| (tensor.shape().to_vec(), real(tensor, zero_point)))).collect()
}

pub(super) fn real(tensor: &graph::Tensor, zero_point: f32) -> Cow<'_, [f32]> {
    match tensor.element() {
        Element::F32 => Cow::Borrowed(tensor.values()),
        _ => tensor.cast(Element::F32).values::<f32>().iter().map(|value| value - zero_point).collect(),
    }
}
