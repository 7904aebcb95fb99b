//! Batches of samples on their way through a model.
//!
//! Pruning stops at every layer, with all samples, and changes its weights before they go on. So each
//! operator runs once, with the very bytes that will be written.

use std::borrow::Cow;
use std::sync::atomic::{AtomicU64, Ordering};

use rayon::prelude::*;

use super::batch::{Batch, Facts};
use super::reader::Tensor;
use crate::error::{Error, ErrorKind, Result};
use crate::graph::operators::{Interpreter, Item, require_rules};
use crate::graph::{self, Builder, Network, WireId};
use crate::io::store::Edits;
use crate::limits::Limits;
use crate::matrix::Element;
use crate::model::{Program, Traced, Weights};

/// How many operators have their weights in memory at a time.
const OPERATORS_AT_A_TIME: usize = 32;

/// What all streams through one model share.
pub(super) struct Course<'a> {
    pub program: Program<'a>,
    pub traced: Traced<'a>,
    pub limits: &'a Limits,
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

    /// What some wires that depend on no input carry.
    fn constants(&self, wires: &[WireId], edits: &Edits) -> Result<Vec<Item>> {
        let load = |stored| self.program.load(stored, edits);
        Interpreter::new(self.network(), &Builder::evaluating(self.limits), &load).compute(wires)
    }

    pub fn constant(&self, wire: WireId, edits: &Edits) -> Result<graph::Tensor> {
        Ok(self.constants(&[wire], edits)?[0].value()?.tensor().expect("the builder evaluates").clone())
    }
}

#[derive(Clone)]
pub(super) struct Stream<'a> {
    pub course: &'a Course<'a>,
    /// For each operator that depends on the inputs, whether it has run.
    has_run: Vec<bool>,
    pub batches: Vec<Batch>,
}

/// Some operators, with their constants loaded.
struct Leg<'a> {
    course: &'a Course<'a>,
    edits: &'a Edits,
    operators: Vec<usize>,
    constants: Vec<(WireId, Item)>,
}

/// A stream with one leg to go, which each batch takes on its own.
pub(super) struct Ending<'a> {
    leg: Leg<'a>,
    targets: Vec<WireId>,
    batches: Vec<Batch>,
}

impl<'a> Leg<'a> {
    fn new(course: &'a Course<'a>, operators: &[usize], edits: &'a Edits) -> Result<Self> {
        let reads = operators.iter().flat_map(|&index| course.network().operators[index].reads());
        let fixed: Vec<WireId> = reads.filter(|&wire| !course.traced.varies[wire]).collect();
        let constants = course.constants(&fixed, edits).map_err(cannot_run)?;
        Ok(Self { course, edits, operators: operators.to_vec(), constants: fixed.into_iter().zip(constants).collect() })
    }

    fn run(&self, batch: &mut Batch, is_kept: &dyn Fn(WireId) -> bool) -> Result<()> {
        let builder = Builder::evaluating(self.course.limits);
        let load = |stored| self.course.program.load(stored, self.edits);
        let mut interpreter = Interpreter::new(self.course.network(), &builder, &load);
        interpreter.items = std::mem::take(&mut batch.items);
        interpreter.items.extend(self.constants.iter().cloned());
        interpreter.run(&self.operators, is_kept).map_err(cannot_run)?;
        batch.items = interpreter.items;
        batch.items.retain(|&wire, _| is_kept(wire));
        Ok(())
    }
}

impl Ending<'_> {
    pub fn facts(&self, batch: usize) -> &Facts {
        &self.batches[batch].facts
    }

    /// One batch's targets. One that is no tensor is `None`.
    pub fn finish(&self, batch: usize) -> Result<Vec<Option<graph::Tensor>>> {
        let mut batch = self.batches[batch].clone();
        self.leg.run(&mut batch, &|wire| self.targets.contains(&wire))?;
        Ok(self.targets.iter().map(|&wire| batch.tensor(wire).cloned()).collect())
    }
}

impl<'a> Stream<'a> {
    pub fn new(course: &'a Course<'a>, batches: &[Batch]) -> Self {
        Self { course, has_run: vec![false; course.network().operators.len()], batches: batches.to_vec() }
    }

    /// The operators that have yet to run before `targets` are known.
    fn order(&self, targets: &[WireId]) -> Result<Vec<usize>> {
        let network = self.course.network();
        let is_known = |wire: WireId| network.wires[wire].producer.is_some_and(|producer| self.has_run[producer]);
        let mut order = network.schedule(targets, is_known).map_err(cannot_run)?;
        require_rules(network, &order).map_err(cannot_run)?;
        order.retain(|&index| network.operators[index].reads().any(|wire| self.course.traced.varies[wire]));
        Ok(order)
    }

    /// Runs on until `targets` are known, with the model's tensors as `edits` has them.
    pub fn advance(&mut self, targets: &[WireId], edits: &Edits) -> Result<()> {
        if self.batches.is_empty() {
            return Ok(());
        }
        for operators in self.order(targets)?.chunks(OPERATORS_AT_A_TIME) {
            self.run(operators, targets, edits)?;
        }
        Ok(())
    }

    /// Runs on until only the last few operators before `targets` are left.
    pub fn approach(mut self, targets: &[WireId], edits: &'a Edits) -> Result<Ending<'a>> {
        let order = self.order(targets)?;
        let (first, last) = order.split_at(order.len().saturating_sub(OPERATORS_AT_A_TIME));
        for operators in first.chunks(OPERATORS_AT_A_TIME) {
            self.run(operators, targets, edits)?;
        }
        Ok(Ending { leg: Leg::new(self.course, last, edits)?, targets: targets.to_vec(), batches: self.batches })
    }

    fn run(&mut self, operators: &[usize], targets: &[WireId], edits: &Edits) -> Result<()> {
        let Course { traced, limits, readers, .. } = self.course;
        let leg = Leg::new(self.course, operators, edits)?;
        for &index in operators {
            self.has_run[index] = true;
        }
        let is_kept = |wire: WireId| {
            // Late readers are the likeliest to be still waiting, and a wire may have thousands.
            let is_awaited = || readers[wire].iter().rev().any(|&reader| !self.has_run[reader]);
            traced.varies[wire] && (traced.network.wires[wire].is_output || targets.contains(&wire) || is_awaited())
        };
        let held = AtomicU64::new(0);
        let run = |batch: &mut Batch| {
            leg.run(batch, &is_kept)?;
            // The dense model's stream is as large again.
            let tensors = batch.items.keys().filter_map(|&wire| batch.tensor(wire));
            let bytes: usize = tensors.map(|tensor| 2 * tensor.bytes().len()).sum();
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

/// What the wire carries in each batch, as real numbers less `zero_point`.
pub(super) fn tensors(batches: &[Batch], wire: WireId, zero_point: f32) -> Result<Vec<Tensor<'_>>> {
    let missing = || cannot_run(Error::input("a layer's input is no tensor, or its node comes too early"));
    let tensors = batches.iter().map(|batch| batch.tensor(wire).ok_or_else(missing));
    tensors.map(|tensor| tensor.map(|tensor| (tensor.shape().to_vec(), real(tensor, zero_point)))).collect()
}

pub(super) fn real(tensor: &graph::Tensor, zero_point: f32) -> Cow<'_, [f32]> {
    match tensor.element() {
        Element::F32 => Cow::Borrowed(tensor.values()),
        _ => tensor.cast(Element::F32).values::<f32>().iter().map(|value| value - zero_point).collect(),
    }
}
