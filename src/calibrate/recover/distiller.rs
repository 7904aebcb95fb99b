//! Knowledge distillation: the loss and its gradient for the pruned model, the *student*, against the dense *teacher*.
//!
//! Both are lowered to graphs whose inputs are the model's and then the parameters, and whose outputs are what the loss
//! reads. If the model is quantised, the student rounds its activations too.

use std::cell::RefCell;
use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use super::parameters::Parameter;
use super::terms::{LossTerm, loss_terms};
use crate::calibrate::batch::Batch;
use crate::calibrate::calibrator::{Calibrator, PruningRun};
use crate::calibrate::rounding::Rounding;
use crate::error::Result;
use crate::graph::operators::{Interpreter, Item};
use crate::graph::{Builder, Graph, NodeId, Op, Tensor, Type, Value, WireId};
use crate::io::store::Edits;
use crate::matrix::Element;

/// How far the student is from the teacher.
#[derive(Clone, Copy, Default)]
pub(super) struct Losses {
    pub outputs: f64,
    /// With the hints, which makes it far less noisy on few samples.
    pub all: f64,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Side {
    Teacher,
    Student,
}

/// The two models, lowered for inputs of one shape.
pub(super) struct TrainingGraphs {
    teacher: Graph,
    student: Graph,
    /// The student's input node for each parameter.
    parameters: Vec<NodeId>,
    /// How many of the terms are outputs. The hints come after them.
    outputs: usize,
}

/// Which parameters the gradient gets to.
pub(super) struct GradientReach {
    pub parameters: usize,
    /// An operator with no gradient that stands between the outputs and some other parameter.
    pub blocker: Option<Arc<str>>,
}

/// Computes losses and gradients for batches of any shape, from any thread.
pub(super) struct Distiller<'a> {
    calibrator: &'a Calibrator<'a>,
    /// The pruned model's tensors, before training.
    edits: Edits,
    /// How the student rounds its activations.
    rounding: Option<Arc<Rounding>>,
    /// Each parameter's stored tensor, and its value in the dense model.
    parameters: Vec<(usize, Tensor)>,
    terms: Vec<LossTerm>,
    graphs_by_shape: Mutex<HashMap<Vec<Type>, Arc<TrainingGraphs>>>,
    /// The stored tensors that are not trained, which the graphs of all shapes share.
    constants: Mutex<HashMap<(usize, Side), Tensor>>,
}

/// Where a MatMul's right operand is a transpose, makes the MatMul read the original matrix, so that no copy is made.
fn absorb_transposes(mut graph: Graph) -> Graph {
    for id in 0..graph.nodes.len() {
        let Op::MatMul { transposed: [left, right] } = graph.nodes[id].op else { continue };
        let operand = &graph.nodes[graph.nodes[id].inputs[1]];
        if let (Op::View(view), &[source]) = (&operand.op, &operand.inputs[..])
            && view.as_permutation(&graph.nodes[source].ty.shape).is_some_and(|order| order == [1, 0])
        {
            graph.nodes[id].op = Op::MatMul { transposed: [left, !right] };
            graph.nodes[id].inputs[1] = source;
        }
    }
    graph.without_unused()
}

impl TrainingGraphs {
    /// Returns the memory that the results of one forward pass take.
    pub fn activation_bytes(&self) -> usize {
        let has_storage = |op: &Op| !matches!(op, Op::Input | Op::Constant(_) | Op::Reshape(_));
        self.teacher.nodes.iter().filter(|node| has_storage(&node.op)).map(|node| node.ty.bytes()).sum()
    }

    /// Returns the work of one forward pass: the multiply-adds of the products, and one for each other result.
    pub fn multiply_adds(&self) -> f64 {
        let nodes = &self.teacher.nodes;
        let per_element = |id: NodeId| match (&nodes[id].op, &nodes[id].inputs[..]) {
            // An element of a product takes a multiply-add for each term of its sum.
            (Op::Conv { .. }, &[_, weights]) => nodes[weights].ty.shape[1..].iter().product(),
            (Op::MatMul { transposed }, &[a, _]) => {
                nodes[a].ty.shape[nodes[a].ty.shape.len() - 1 - usize::from(transposed[0])]
            }
            (_, inputs) => usize::from(!inputs.is_empty()),
        };
        (0..nodes.len()).map(|id| nodes[id].ty.count() as f64 * per_element(id) as f64).sum()
    }

    /// Finds how many parameters the gradient of the outputs gets to, and what keeps it from the others.
    pub fn reach(&self) -> GradientReach {
        let graph = &self.student;
        let is_reached = graph.reached_from(&graph.output_nodes()[..self.outputs]);
        let (reached, others): (Vec<NodeId>, Vec<NodeId>) = self.parameters.iter().partition(|&&id| is_reached[id]);
        let is_smooth = graph.smooth_in(&others);
        let blocks = |&id: &NodeId| !is_smooth[id] && graph.nodes[id].inputs.iter().any(|&input| is_smooth[input]);
        let blocker = (0..graph.nodes.len()).rfind(blocks).map(|id| graph.nodes[id].origin.clone());
        GradientReach { parameters: reached.len(), blocker }
    }
}

impl<'a> Distiller<'a> {
    /// `start` is the pruned model, from which training starts.
    pub fn new(calibrator: &'a Calibrator<'a>, start: &PruningRun, parameters: &[Parameter]) -> Self {
        Self {
            calibrator,
            edits: start.edits.clone(),
            rounding: start.rounding.clone(),
            parameters: parameters.iter().map(|parameter| (parameter.stored, parameter.dense.clone())).collect(),
            terms: loss_terms(calibrator),
            graphs_by_shape: Mutex::default(),
            constants: Mutex::default(),
        }
    }

    /// Returns the graphs for the batch's shapes, and lowers them if those are new.
    pub fn graphs(&self, batch: &Batch) -> Result<Arc<TrainingGraphs>> {
        let types: Vec<Type> = batch.inputs(self.calibrator.model.network()).map(|tensor| tensor.ty).collect();
        let cache = || self.graphs_by_shape.lock().expect("no thread panics while it holds the graphs");
        if let Some(graphs) = cache().get(&types) {
            return Ok(graphs.clone());
        }
        let teacher = self.lower(&types, Side::Teacher)?;
        let student = self.lower(&types, Side::Student)?;
        let parameters = student.inputs[types.len()..].iter().map(|input| input.node).collect();
        let outputs = self.terms.iter().filter(|term| !term.is_hint).count();
        let graphs = Arc::new(TrainingGraphs { teacher, student, parameters, outputs });
        Ok(cache().entry(types).or_insert(graphs).clone())
    }

    /// Loads a stored tensor once. The student shares the teacher's unless pruning has changed it.
    fn constant(&self, stored: usize, side: Side) -> Result<Tensor> {
        let program = self.calibrator.model.program;
        let unedited = Edits::default();
        let is_edited = program.network().stored[stored].slot.as_ref().is_ok_and(|&slot| self.edits.touches(slot));
        let side = if is_edited { side } else { Side::Teacher };
        let key = (stored, side);
        let constants = || self.constants.lock().expect("no thread panics while it holds the constants");
        if let Some(tensor) = constants().get(&key) {
            return Ok(tensor.clone());
        }
        let tensor = program.load(stored, if side == Side::Teacher { &unedited } else { &self.edits })?;
        Ok(constants().entry(key).or_insert(tensor).clone())
    }

    /// Lowers one of the two models for inputs of these `types`.
    fn lower(&self, types: &[Type], side: Side) -> Result<Graph> {
        let network = self.calibrator.model.network();
        let builder = Builder::recording(self.calibrator.model.limits);
        let rounding = self.rounding.as_ref().filter(|_| side == Side::Student);
        // A wire is rounded once, however many operators read it.
        let rounded_wires = RefCell::new(HashMap::new());
        let round = |operator: usize, wire: WireId, x: &Value| {
            let Some(levels) = rounding.and_then(|rounding| rounding.levels_read(operator, wire)) else {
                return Ok(x.clone());
            };
            if !rounded_wires.borrow().contains_key(&wire) {
                rounded_wires.borrow_mut().insert(wire, levels.round(&builder, x)?);
            }
            Ok(rounded_wires.borrow()[&wire].clone())
        };
        let load = |stored| self.constant(stored, side);
        let mut interpreter = Interpreter::new(network, &builder, &load);
        interpreter.on_read = Some(&round);
        for (port, ty) in network.inputs.iter().zip(types) {
            interpreter.items.insert(port.wire, Item::Tensor(builder.input("", ty.clone())?));
        }
        for (stored, dense) in &self.parameters {
            let item = Item::Tensor(builder.input("", dense.ty.clone())?);
            let wires = (0..network.wires.len()).filter(|&wire| network.wires[wire].stored == Some(*stored));
            interpreter.items.extend(wires.map(|wire| (wire, item.clone())));
        }
        let outputs = interpreter.unnamed_outputs(&self.terms.iter().map(|term| term.wire).collect::<Vec<_>>())?;
        Ok(absorb_transposes(builder.finish(outputs)))
    }

    /// Runs the teacher. Returns the graphs for the batch, and the teacher's value for each term.
    fn run_teacher(&self, batch: &Batch) -> Result<(Arc<TrainingGraphs>, Vec<Tensor>)> {
        let graphs = self.graphs(batch)?;
        let dense = self.parameters.iter().map(|(_, dense)| dense.clone());
        let inputs: Vec<Tensor> = batch.inputs(self.calibrator.model.network()).chain(dense).collect();
        let expected = graphs.teacher.evaluate(&inputs)?;
        Ok((graphs, expected))
    }

    fn student_inputs(&self, batch: &Batch, values: &[Tensor]) -> Vec<Tensor> {
        batch.inputs(self.calibrator.model.network()).chain(values.iter().cloned()).collect()
    }

    /// Returns the losses when the parameters have `values`.
    pub fn losses(&self, batch: &Batch, values: &[Tensor]) -> Result<Losses> {
        let (graphs, expected) = self.run_teacher(batch)?;
        let found = graphs.student.evaluate(&self.student_inputs(batch, values))?;
        let mut losses = Losses::default();
        for ((term, expected), found) in self.terms.iter().zip(&expected).zip(&found) {
            if expected.element() == Element::F32 {
                let (loss, _gradient) = term.loss.with_gradient(&batch.facts, expected, found, term.weight);
                let weighted = f64::from(term.weight) * loss;
                losses.all += weighted;
                losses.outputs += if term.is_hint { 0.0 } else { weighted };
            }
        }
        Ok(losses)
    }

    /// Returns the gradient of the whole loss for each parameter that it gets to, by backpropagation.
    pub fn gradients(&self, batch: &Batch, values: &[Tensor]) -> Result<Vec<Option<Tensor>>> {
        let (graphs, expected) = self.run_teacher(batch)?;
        let results = graphs.student.evaluate_all(&self.student_inputs(batch, values))?;
        let mut term_gradients = Vec::new();
        for ((term, node), expected) in self.terms.iter().zip(graphs.student.output_nodes()).zip(&expected) {
            if expected.element() == Element::F32 {
                let (_, gradient) = term.loss.with_gradient(&batch.facts, expected, &results[node], term.weight);
                term_gradients.push((node, gradient));
            }
        }
        graphs.student.gradients(results, term_gradients, &graphs.parameters, self.calibrator.model.limits)
    }
}
