//! A stream: batches of samples that go through a model together, and can stop at any wire.
//!
//! Pruning stops at every layer, with all samples, and changes its weights before they go on. So each operator runs
//! once, with the very bytes that will be written.
//!
//! A model that rounds in fixed point is only approximated on the way. Its outputs are computed anew from its inputs.

use std::borrow::Cow;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use super::batch::{Batch, BatchFacts};
use super::fixed_point::{FixedPointModel, LoweredGraphs};
use super::rounding::Rounding;
use super::vectors::RealTensor;
use crate::error::{Error, ErrorKind, Result, bail};
use crate::graph::operators::{Interpreter, Item, require_rules};
use crate::graph::{Builder, Network, Tensor, Value, WireId};
use crate::io::store::Edits;
use crate::limits::Limits;
use crate::matrix::Element;
use crate::model::{RunnableModel, Traced, Weights};
use crate::parallel;

/// How many operators have their weights in memory at a time.
const OPERATORS_AT_A_TIME: usize = 32;
/// The zero point with which [`tensors`] and [`real`] give the elements as they are.
pub(super) const NO_ZERO_POINT: f32 = 0.0;

/// A model with what is known of its wires, which all the streams through it share.
pub(super) struct TracedModel<'a> {
    pub program: RunnableModel<'a>,
    pub traced: Traced<'a>,
    pub limits: &'a Limits,
    /// For each wire, the operators outside any body that read it.
    readers: Vec<Vec<usize>>,
    /// If the model rounds in fixed point, its graphs with no edits.
    graphs: Arc<LoweredGraphs>,
}

impl<'a> TracedModel<'a> {
    pub fn new(weights: &'a Weights) -> Self {
        let program = weights.program().expect("the samples are for a graph");
        Self {
            program,
            traced: program.traced(),
            limits: &weights.options.limits,
            readers: program.network().readers(),
            graphs: Arc::default(),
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

    fn in_fixed_point<'e>(&'e self, edits: &'e Edits) -> FixedPointModel<'e> {
        let graphs = if edits.is_empty() { self.graphs.clone() } else { Arc::default() };
        FixedPointModel { program: self.program, limits: self.limits, edits, graphs }
    }

    pub fn constant(&self, wire: WireId, edits: &Edits) -> Result<Tensor> {
        Ok(self.constants(&[wire], edits)?[0].value()?.tensor().expect("the builder evaluates").clone())
    }
}

/// Some batches, which have all been through the same operators.
#[derive(Clone)]
pub(super) struct Stream<'a> {
    pub model: &'a TracedModel<'a>,
    /// For each operator that depends on the inputs, whether it has run.
    has_run: Vec<bool>,
    /// The operators that have run, in their order.
    history: Vec<usize>,
    /// How the operators that have yet to run round what they read, if the model is quantised.
    pub rounding: Option<&'a Rounding>,
    /// Whether the outputs are computed in fixed point, for which the batches keep their inputs.
    ends_in_fixed_point: bool,
    pub batches: Vec<Batch>,
}

/// Some operators that run one after another, with their constants loaded.
struct Segment<'a> {
    model: &'a TracedModel<'a>,
    edits: &'a Edits,
    rounding: Option<&'a Rounding>,
    operators: Vec<usize>,
    constants: Vec<(WireId, Item)>,
}

/// A stream with one segment to go. Each batch runs that segment on its own, so that a thread holds the outputs of
/// only one batch at a time.
pub(super) struct LastSegment<'a> {
    work: WorkLeft<'a>,
    targets: Vec<WireId>,
    batches: Vec<Batch>,
}

enum WorkLeft<'a> {
    Operators(Segment<'a>),
    WholeModel(FixedPointModel<'a>),
}

impl<'a> Segment<'a> {
    fn new(stream: &Stream<'a>, operators: &[usize], edits: &'a Edits) -> Result<Self> {
        let &Stream { model, rounding, .. } = stream;
        let reads = operators.iter().flat_map(|&index| model.network().operators[index].reads());
        let fixed: Vec<WireId> = reads.filter(|&wire| !model.traced.varies[wire]).collect();
        let constants = model.constants(&fixed, edits).map_err(cannot_run)?;
        let constants = fixed.into_iter().zip(constants).collect();
        Ok(Self { model, edits, rounding, operators: operators.to_vec(), constants })
    }

    /// Runs the operators on a batch, and drops the values that are not kept.
    fn run(&self, batch: &mut Batch, is_kept: &dyn Fn(WireId) -> bool) -> Result<()> {
        let builder = Builder::evaluating(self.model.limits);
        let load = |stored| self.model.program.load(stored, self.edits);
        let round = |operator: usize, wire: WireId, x: &Value| match self
            .rounding
            .and_then(|rounding| rounding.levels_read(operator, wire))
        {
            Some(levels) => levels.round(&builder, x),
            None => Ok(x.clone()),
        };
        let mut interpreter = Interpreter::new(self.model.network(), &builder, &load);
        interpreter.on_read = Some(&round);
        interpreter.items = std::mem::take(&mut batch.items);
        interpreter.items.extend(self.constants.iter().cloned());
        interpreter.run(&self.operators, is_kept).map_err(cannot_run)?;
        batch.items = interpreter.items;
        batch.items.retain(|&wire, _| is_kept(wire));
        Ok(())
    }

    /// Runs the operators on a batch, and returns `targets` as the model gives them.
    fn finish(&self, mut batch: Batch, targets: &[WireId]) -> Result<Vec<Option<Tensor>>> {
        self.run(&mut batch, &|wire| targets.contains(&wire))?;
        for &wire in targets {
            if let Some(levels) = self.rounding.and_then(|rounding| rounding.levels_of_output(wire))
                && let Some(Item::Tensor(output)) = batch.items.get_mut(&wire)
            {
                *output = levels.round(&Builder::evaluating(self.model.limits), output)?;
            }
        }
        Ok(targets.iter().map(|&wire| batch.tensor(wire).cloned()).collect())
    }
}

impl LastSegment<'_> {
    pub fn facts(&self, batch: usize) -> &BatchFacts {
        &self.batches[batch].facts
    }

    /// Computes one batch's targets. A target that is no tensor is `None`.
    pub fn finish(&self, batch: usize) -> Result<Vec<Option<Tensor>>> {
        self.run(self.batches[batch].clone())
    }

    /// Computes the targets of a batch that has come as far as this segment.
    pub fn run(&self, batch: Batch) -> Result<Vec<Option<Tensor>>> {
        match &self.work {
            WorkLeft::Operators(segment) => segment.finish(batch, &self.targets),
            WorkLeft::WholeModel(model) => {
                Ok(model.run(&batch, &self.targets).map_err(cannot_run)?.into_iter().map(Some).collect())
            }
        }
    }
}

impl<'a> Stream<'a> {
    pub fn new(model: &'a TracedModel<'a>, batches: &[Batch]) -> Self {
        let has_run = vec![false; model.network().operators.len()];
        let ends_in_fixed_point = model.network().fixed_point;
        Self { model, has_run, history: Vec::new(), rounding: None, ends_in_fixed_point, batches: batches.to_vec() }
    }

    /// The same stream, whose outputs may be a few levels off if that is quicker. It is for choices, and not for reports.
    pub fn approximate(self) -> Self {
        Self { ends_in_fixed_point: false, ..self }
    }

    /// The operators that have yet to run before `targets` are known.
    fn order(&self, targets: &[WireId]) -> Result<Vec<usize>> {
        let network = self.model.network();
        let is_known = |wire: WireId| network.wires[wire].producer.is_some_and(|producer| self.has_run[producer]);
        let mut order = network.schedule(targets, is_known).map_err(cannot_run)?;
        require_rules(network, &order).map_err(cannot_run)?;
        order.retain(|&index| network.operators[index].reads().any(|wire| self.model.traced.varies[wire]));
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

    /// Takes more batches from the inputs to where the others are, and adds them to those.
    ///
    /// `targets` are those of the last advance, and `edits` must have the tensors that the others ran with.
    pub fn admit(&mut self, batches: Vec<Batch>, targets: &[WireId], edits: &Edits) -> Result<()> {
        let mut joining = Self { rounding: self.rounding, batches, ..Self::new(self.model, &[]) };
        for operators in self.history.chunks(OPERATORS_AT_A_TIME) {
            joining.run(operators, targets, edits)?;
        }
        self.batches.append(&mut joining.batches);
        check_activations(self.model.limits, self.batches.iter().map(Batch::bytes).sum::<usize>() as u64)
    }

    /// Runs on until only the last few operators before `targets` are left, and returns those as a segment.
    pub fn advance_to_last_segment(mut self, targets: &[WireId], edits: &'a Edits) -> Result<LastSegment<'a>> {
        if self.ends_in_fixed_point {
            return Ok(LastSegment { batches: std::mem::take(&mut self.batches), ..self.whole_model(targets, edits)? });
        }
        let order = self.order(targets)?;
        let (first, last) = order.split_at(order.len().saturating_sub(OPERATORS_AT_A_TIME));
        for operators in first.chunks(OPERATORS_AT_A_TIME) {
            self.run(operators, targets, edits)?;
        }
        let work = WorkLeft::Operators(Segment::new(&self, last, edits)?);
        Ok(LastSegment { work, targets: targets.to_vec(), batches: self.batches })
    }

    /// Returns all the operators from the inputs to `targets` as one segment, which rounds as this stream does.
    pub fn whole_model(&self, targets: &[WireId], edits: &'a Edits) -> Result<LastSegment<'a>> {
        let start = Self { rounding: self.rounding, ..Self::new(self.model, &[]) };
        let work = if self.ends_in_fixed_point {
            WorkLeft::WholeModel(self.model.in_fixed_point(edits))
        } else {
            WorkLeft::Operators(Segment::new(&start, &start.order(targets)?, edits)?)
        };
        Ok(LastSegment { work, targets: targets.to_vec(), batches: Vec::new() })
    }

    /// Runs `operators` on every batch, and keeps only the values that are targets or that a later operator reads.
    fn run(&mut self, operators: &[usize], targets: &[WireId], edits: &Edits) -> Result<()> {
        let TracedModel { traced, limits, readers, .. } = self.model;
        let segment = Segment::new(self, operators, edits)?;
        for &index in operators {
            self.has_run[index] = true;
        }
        self.history.extend(operators);
        let is_kept = |wire: WireId| {
            // Late readers are the likeliest to be still waiting, and a wire may have thousands.
            let is_awaited = || readers[wire].iter().rev().any(|&reader| !self.has_run[reader]);
            let is_read_again = self.ends_in_fixed_point && traced.network.inputs.iter().any(|port| port.wire == wire);
            let is_wanted = traced.network.wires[wire].is_output || targets.contains(&wire);
            is_read_again || (traced.varies[wire] && (is_wanted || is_awaited()))
        };
        let total_bytes = AtomicU64::new(0);
        let run = |batch: &mut Batch| {
            segment.run(batch, &is_kept)?;
            let bytes = batch.bytes() as u64;
            check_activations(limits, total_bytes.fetch_add(bytes, Ordering::Relaxed) + bytes)
        };
        // Collecting first makes the error that of the earliest batch, whatever the threads do.
        let outcomes: Vec<Result<()>> = parallel::map(self.batches.iter_mut(), run);
        outcomes.into_iter().collect()
    }
}

/// Fails if a stream may not hold so many bytes. They count twice, since the dense model's stream is as large again.
fn check_activations(limits: &Limits, bytes: u64) -> Result<()> {
    limits.check_memory("the activations of this many samples", 2 * u128::from(bytes))
}

/// Explains an error from running the model, unless the samples cannot be its cause.
fn cannot_run(error: Error) -> Error {
    if matches!(error.kind(), ErrorKind::Limit | ErrorKind::Internal) {
        return error;
    }
    Error::input(format!(
        "cannot run the model on these samples ({error}); if their shapes and values are right, \
         supply each layer's input activations instead, as arrays named after the layers"
    ))
}

/// What the wire carries in each batch, as real numbers less `zero_point`.
pub(super) fn tensors(batches: &[Batch], wire: WireId, zero_point: f32) -> Result<Vec<RealTensor<'_>>> {
    let mut tensors = Vec::new();
    for batch in batches {
        let Some(tensor) = batch.tensor(wire) else {
            return Err(cannot_run(Error::input("a layer's input is no tensor, or its node comes too early")));
        };
        tensors.push(RealTensor { shape: tensor.shape().to_vec(), values: real(tensor, zero_point) });
    }
    Ok(tensors)
}

/// Returns a tensor's elements as f32. `zero_point` is subtracted unless they are f32 already.
pub(super) fn real(tensor: &Tensor, zero_point: f32) -> Cow<'_, [f32]> {
    match tensor.element() {
        Element::F32 => Cow::Borrowed(tensor.values()),
        _ => tensor.cast(Element::F32).values::<f32>().iter().map(|value| value - zero_point).collect(),
    }
}

/// Returns the values that a wire carries in all the batches, without those of padding tokens.
pub(super) fn real_parts(batches: &[Batch], wire: WireId) -> Result<Vec<&[f32]>> {
    let mut parts = Vec::new();
    for batch in batches {
        let Some(tensor) = batch.tensor(wire).filter(|tensor| tensor.element() == Element::F32) else {
            bail!("it is no tensor of f32");
        };
        parts.extend(batch.facts.unpadded(tensor.shape()).into_iter().map(|run| &tensor.values::<f32>()[run]));
    }
    Ok(parts)
}
