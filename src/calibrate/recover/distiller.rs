//! Knowledge distillation: the loss and its gradient for the pruned model, the *student*, against the dense *teacher*.
//!
//! Both are lowered to graphs whose inputs are the model's and then the parameters, and whose outputs are what the loss
//! reads. Besides the model's outputs those are *hints*: the running sums of a residual network, which give the early
//! layers a target close to them. If the model is quantised, the student rounds its activations too.

use std::cell::RefCell;
use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use super::loss::Loss;
use super::parameters::Parameter;
use crate::calibrate::batch::Batch;
use crate::calibrate::calibrator::{Calibrator, PruningRun};
use crate::calibrate::rounding::Rounding;
use crate::error::Result;
use crate::graph::operators::{Interpreter, Item};
use crate::graph::{Builder, Graph, Network, NodeId, Op, Tensor, Type, Value, WireId};
use crate::io::store::Edits;
use crate::matrix::Element;

/// The weight in the loss of all the hints together. The outputs together have 1.
const HINT_WEIGHT: f32 = 0.2;

/// A value that the student should give as the teacher does.
struct LossTerm {
    wire: WireId,
    loss: Loss,
    /// A hint only guides the training, and does not judge it.
    is_hint: bool,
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

fn output_nodes(graph: &Graph) -> Vec<NodeId> {
    graph.outputs.iter().map(|output| output.node).collect()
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

/// Returns a term for each of the model's outputs, and then one for each hint.
fn loss_terms(calibrator: &Calibrator<'_>) -> Vec<LossTerm> {
    let model = &calibrator.model;
    let task = calibrator.batches.task;
    let outputs = model.outputs();
    let mut terms = if task.is_language_model {
        vec![output_term(model.network(), outputs[task.output], Loss::Divergence)]
    } else {
        outputs.into_iter().map(|wire| output_term(model.network(), wire, Loss::Squared)).collect()
    };
    let taps = (0..calibrator.weights.layers.len()).filter_map(|layer| model.traced.tap(layer).ok());
    let mut sums: Vec<WireId> = taps.filter_map(|tap| tap.residual).collect();
    sums.sort_unstable();
    sums.dedup();
    terms.extend(sums.into_iter().map(|wire| LossTerm { wire, loss: Loss::Squared, is_hint: true }));
    terms
}

/// Returns the term for an output.
///
/// If the output comes from a Softmax, a Sigmoid or an ArgMax, the term compares that operator's input instead, which
/// says more than its result does.
fn output_term(network: &Network, mut wire: WireId, mut loss: Loss) -> LossTerm {
    while let Some(producer) = network.producer(wire)
        && let Some(input) = producer.input(0)
    {
        match producer.kind.as_str() {
            "Softmax" | "LogSoftmax" if loss == Loss::Squared => loss = Loss::CentredSquared,
            "Identity" | "Sigmoid" | "ArgMax" => {}
            _ => break,
        }
        wire = input;
    }
    LossTerm { wire, loss, is_hint: false }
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
        let is_reached = graph.reached_from(&output_nodes(graph)[..self.outputs]);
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

    fn inputs(&self, batch: &Batch) -> impl Iterator<Item = Tensor> {
        let ports = self.calibrator.model.network().inputs.iter();
        ports.map(|port| batch.tensor(port.wire).expect("every input has samples").clone())
    }

    /// Returns the graphs for the batch's shapes, and lowers them if those are new.
    pub fn graphs(&self, batch: &Batch) -> Result<Arc<TrainingGraphs>> {
        let types: Vec<Type> = self.inputs(batch).map(|tensor| tensor.ty).collect();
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
        let items = interpreter.compute(&self.terms.iter().map(|term| term.wire).collect::<Vec<_>>())?;
        let outputs = items.iter().map(|item| Ok((String::new(), item.value()?.clone()))).collect::<Result<_>>()?;
        drop(interpreter);
        Ok(absorb_transposes(builder.finish(outputs)))
    }

    /// Runs the teacher. Returns the graphs for the batch, and the teacher's value for each term.
    fn run_teacher(&self, batch: &Batch) -> Result<(Arc<TrainingGraphs>, Vec<Tensor>)> {
        let graphs = self.graphs(batch)?;
        let dense = self.parameters.iter().map(|(_, dense)| dense.clone());
        let inputs: Vec<Tensor> = self.inputs(batch).chain(dense).collect();
        let expected = graphs.teacher.evaluate(&inputs)?;
        Ok((graphs, expected))
    }

    fn student_inputs(&self, batch: &Batch, values: &[Tensor]) -> Vec<Tensor> {
        self.inputs(batch).chain(values.iter().cloned()).collect()
    }

    /// Returns the mean loss of the outputs, without the hints, when the parameters have `values`.
    pub fn loss(&self, batch: &Batch, values: &[Tensor]) -> Result<f64> {
        let (graphs, expected) = self.run_teacher(batch)?;
        let found = graphs.student.evaluate(&self.student_inputs(batch, values))?;
        // The weight scales only the gradient, which is not used here.
        let weight = 1.0;
        let loss_of = |term: usize| {
            let (loss, _gradient) =
                self.terms[term].loss.with_gradient(&batch.facts, &expected[term], &found[term], weight);
            loss
        };
        let floterm_gradients = (0..graphs.outputs).filter(|&term| found[term].element() == Element::F32);
        Ok(floterm_gradients.map(loss_of).sum::<f64>() / graphs.outputs as f64)
    }

    /// Returns the gradient of the whole loss for each parameter that it gets to, by backpropagation.
    pub fn gradients(&self, batch: &Batch, values: &[Tensor]) -> Result<Vec<Option<Tensor>>> {
        let (graphs, expected) = self.run_teacher(batch)?;
        let results = graphs.student.evaluate_all(&self.student_inputs(batch, values))?;
        let hints = self.terms.len() - graphs.outputs;
        let mut term_gradients = Vec::new();
        for ((term, node), expected) in self.terms.iter().zip(output_nodes(&graphs.student)).zip(&expected) {
            if expected.element() == Element::F32 {
                let weight = if term.is_hint { HINT_WEIGHT / hints as f32 } else { 1.0 / graphs.outputs as f32 };
                let (_, gradient) = term.loss.with_gradient(&batch.facts, expected, &results[node], weight);
                term_gradients.push((node, gradient));
            }
        }
        graphs.student.gradients(results, term_gradients, &graphs.parameters, self.calibrator.model.limits)
    }
}
