//! The graphs that are trained. Their inputs are the model's and then the parameters, and their outputs are what the loss reads.

use std::cell::RefCell;
use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use super::super::batch::Batch;
use super::super::{PruningRun, Session};
use super::loss::Reading;
use super::parameters::Parameter;
use crate::error::Result;
use crate::graph::operators::{Interpreter, Item};
use crate::graph::{Builder, Graph, NodeId, Op, SEEN_THROUGH, Tensor, Type, Unary, Value, WireId};
use crate::io::store::Edits;
use crate::matrix::{Element, Levels};

/// The weight in the loss of the running sums of a residual network, all together. The outputs have 1.
const HINT_WEIGHT: f32 = 0.2;

struct Target {
    wire: WireId,
    reading: Reading,
    /// A hint only guides the training, and does not judge it.
    is_hint: bool,
}

/// For inputs of one shape.
pub(super) struct Lesson {
    teacher: Graph,
    student: Graph,
    /// The student's nodes.
    parameters: Vec<NodeId>,
    /// How many of the targets are outputs. The hints come after them.
    outputs: usize,
}

pub(super) struct School<'a> {
    session: &'a Session<'a>,
    edits: Edits,
    ranges: Vec<Levels>,
    /// Each parameter's stored tensor, and its value in the dense model.
    parameters: Vec<(usize, Tensor)>,
    targets: Vec<Target>,
    lessons: Mutex<HashMap<Vec<Type>, Arc<Lesson>>>,
    /// The other stored tensors, of the dense model or not, which all the lessons share.
    constants: Mutex<HashMap<(usize, bool), Tensor>>,
}

fn output_nodes(graph: &Graph) -> Vec<NodeId> {
    graph.outputs.iter().map(|output| output.node).collect()
}

/// Makes each product read a transposed matrix where it lies.
fn absorb_transposes(mut graph: Graph) -> Graph {
    for id in 0..graph.nodes.len() {
        let Op::MatMul { transposed: [left, right] } = graph.nodes[id].op else { continue };
        let operand = &graph.nodes[graph.nodes[id].inputs[1]];
        if let (Op::View(view), &[source]) = (&operand.op, &operand.inputs[..])
            && view.as_permutation(&graph.nodes[source].ty.shape).is_some_and(|order| order == [1, 0])
        {
            (graph.nodes[id].op, graph.nodes[id].inputs[1]) = (Op::MatMul { transposed: [left, !right] }, source);
        }
    }
    graph.without_unused()
}

fn rounded(builder: &Builder, x: &Value, levels: Levels) -> Result<Value> {
    builder.set_origin(|| SEEN_THROUGH.into());
    let [low, high] = levels.ends().map(f64::from);
    let scale = f64::from(levels.scale);
    let held = builder.min(&builder.max(x, low)?, high)?;
    builder.mul(&builder.unary(Unary::Round, &builder.mul(&held, scale.recip())?)?, scale)
}

impl Lesson {
    pub fn activation_bytes(&self) -> usize {
        let is_own = |op: &Op| !matches!(op, Op::Input | Op::Constant(_) | Op::Reshape(_));
        self.teacher.nodes.iter().filter(|node| is_own(&node.op)).map(|node| node.ty.bytes()).sum()
    }

    /// Those of the products, and one for each other result.
    pub fn multiply_adds(&self) -> f64 {
        let nodes = &self.teacher.nodes;
        let terms = |id: NodeId| match (&nodes[id].op, &nodes[id].inputs[..]) {
            (Op::Conv { .. }, &[_, weights]) => nodes[weights].ty.shape[1..].iter().product(),
            (Op::MatMul { transposed }, &[a, _]) => {
                nodes[a].ty.shape[nodes[a].ty.shape.len() - 1 - usize::from(transposed[0])]
            }
            (_, inputs) => usize::from(!inputs.is_empty()),
        };
        (0..nodes.len()).map(|id| nodes[id].ty.count() as f64 * terms(id) as f64).sum()
    }

    /// How many parameters get slopes, and an operator that keeps them from some other.
    pub fn reach(&self) -> (usize, Option<Arc<str>>) {
        let graph = &self.student;
        let is_reached = graph.reached_from(&output_nodes(graph)[..self.outputs]);
        let (reached, others): (Vec<NodeId>, Vec<NodeId>) = self.parameters.iter().partition(|&&id| is_reached[id]);
        let is_smooth = graph.smooth_in(&others);
        let stops = |&id: &NodeId| !is_smooth[id] && graph.nodes[id].inputs.iter().any(|&input| is_smooth[input]);
        (reached.len(), (0..graph.nodes.len()).rfind(stops).map(|id| graph.nodes[id].origin.clone()))
    }
}

impl<'a> School<'a> {
    pub fn new(session: &'a Session<'a>, start: &PruningRun, parameters: &[Parameter]) -> Self {
        let network = session.course.network();
        let task = session.batches.task;
        let mut outputs = session.course.outputs();
        if task.is_language_model {
            outputs = vec![outputs[task.output]];
        }
        let target = |mut wire: WireId| {
            let mut reading = if task.is_language_model { Reading::Chances } else { Reading::Plain };
            // What comes before a last squashing says more than its result does.
            while let Some((source, input)) = network.producer(wire).and_then(|own| Some((own, own.input(0)?))) {
                match source.kind.as_str() {
                    "Softmax" | "LogSoftmax" if reading == Reading::Plain => reading = Reading::Centred,
                    "Identity" | "Sigmoid" | "ArgMax" => {}
                    _ => break,
                }
                wire = input;
            }
            Target { wire, reading, is_hint: false }
        };
        let mut targets: Vec<Target> = outputs.into_iter().map(target).collect();
        let taps = (0..start.layers.len()).filter_map(|layer| session.course.traced.tap(layer).ok());
        let mut sums: Vec<WireId> = taps.filter_map(|tap| tap.residual).collect();
        sums.sort_unstable();
        sums.dedup();
        targets.extend(sums.into_iter().map(|wire| Target { wire, reading: Reading::Plain, is_hint: true }));
        let parameters = parameters.iter().map(|own| (own.stored, own.dense.clone())).collect();
        let (lessons, constants) = Default::default();
        Self {
            session,
            edits: start.edits.clone(),
            ranges: start.ranges.clone(),
            parameters,
            targets,
            lessons,
            constants,
        }
    }

    fn inputs(&self, batch: &Batch) -> impl Iterator<Item = Tensor> {
        let ports = self.session.course.network().inputs.iter();
        ports.map(|port| batch.tensor(port.wire).expect("every input has samples").clone())
    }

    pub fn lesson(&self, batch: &Batch) -> Result<Arc<Lesson>> {
        let types: Vec<Type> = self.inputs(batch).map(|tensor| tensor.ty).collect();
        let lessons = || self.lessons.lock().expect("no thread panics while it holds the lessons");
        if let Some(lesson) = lessons().get(&types) {
            return Ok(lesson.clone());
        }
        let teacher = self.lower(&types, true)?;
        let student = self.lower(&types, false)?;
        let parameters = student.inputs[types.len()..].iter().map(|input| input.node).collect();
        let outputs = self.targets.iter().filter(|target| !target.is_hint).count();
        Ok(lessons().entry(types).or_insert(Arc::new(Lesson { teacher, student, parameters, outputs })).clone())
    }

    fn constant(&self, stored: usize, is_dense: bool) -> Result<Tensor> {
        let program = self.session.course.program;
        let unedited = Edits::default();
        let is_edited = program.network().stored[stored].slot.as_ref().is_ok_and(|&slot| self.edits.touches(slot));
        let key = (stored, is_dense || !is_edited);
        let constants = || self.constants.lock().expect("no thread panics while it holds the constants");
        if let Some(tensor) = constants().get(&key) {
            return Ok(tensor.clone());
        }
        let tensor = program.load(stored, if key.1 { &unedited } else { &self.edits })?;
        Ok(constants().entry(key).or_insert(tensor).clone())
    }

    fn lower(&self, types: &[Type], is_dense: bool) -> Result<Graph> {
        let network = self.session.course.network();
        let builder = Builder::recording(self.session.course.limits);
        let points = self.session.scheme.filter(|_| !is_dense).map_or(&[][..], |scheme| &scheme.points);
        let known = RefCell::new(HashMap::new());
        let round = |operator: usize, wire: WireId, x: &Value| {
            let Some(point) = points.iter().position(|own| own.wire == wire && own.readers.contains(&operator)) else {
                return Ok(x.clone());
            };
            if !known.borrow().contains_key(&point) {
                known.borrow_mut().insert(point, rounded(&builder, x, self.ranges[point])?);
            }
            Ok(known.borrow()[&point].clone())
        };
        let load = |stored| self.constant(stored, is_dense);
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
        let items = interpreter.compute(&self.targets.iter().map(|target| target.wire).collect::<Vec<_>>())?;
        let outputs = items.iter().map(|item| Ok((String::new(), item.value()?.clone()))).collect::<Result<_>>()?;
        drop(interpreter);
        Ok(absorb_transposes(builder.finish(outputs)))
    }

    /// The lesson, the dense model's targets, and the student's inputs.
    fn prepare(&self, batch: &Batch, values: &[Tensor]) -> Result<(Arc<Lesson>, Vec<Tensor>, Vec<Tensor>)> {
        let lesson = self.lesson(batch)?;
        let dense = self.parameters.iter().map(|(_, dense)| dense.clone());
        let expected = lesson.teacher.evaluate(&self.inputs(batch).chain(dense).collect::<Vec<_>>())?;
        Ok((lesson, expected, self.inputs(batch).chain(values.iter().cloned()).collect()))
    }

    /// That of the outputs alone.
    pub fn loss(&self, batch: &Batch, values: &[Tensor]) -> Result<f64> {
        let (lesson, expected, inputs) = self.prepare(batch, values)?;
        let found = lesson.student.evaluate(&inputs)?;
        let floats = (0..lesson.outputs).filter(|&at| found[at].element() == Element::F32);
        let losses = floats.map(|at| self.targets[at].reading.loss(&batch.facts, &expected[at], &found[at], 1.0).0);
        Ok(losses.sum::<f64>() / lesson.outputs as f64)
    }

    pub fn slopes(&self, batch: &Batch, values: &[Tensor]) -> Result<Vec<Option<Tensor>>> {
        let (lesson, expected, inputs) = self.prepare(batch, values)?;
        let results = lesson.student.evaluate_all(&inputs)?;
        let hints = self.targets.len() - lesson.outputs;
        let given = |((target, node), expected): ((&Target, NodeId), &Tensor)| {
            let weight = if target.is_hint { HINT_WEIGHT / hints as f32 } else { 1.0 / lesson.outputs as f32 };
            let is_float = expected.element() == Element::F32;
            is_float.then(|| (node, target.reading.loss(&batch.facts, expected, &results[node], weight).1))
        };
        let given = self.targets.iter().zip(output_nodes(&lesson.student)).zip(&expected).filter_map(given).collect();
        lesson.student.slopes(results, given, &lesson.parameters, self.session.course.limits)
    }
}
