//! Puts primitives together, and gives each its type as it is added.
//!
//! A builder either records a graph or evaluates each primitive at once. So one lowering rule serves the compiler,
//! which needs fixed shapes, and the interpreter, where a shape may depend on the data.

mod shorthand;

use std::cell::RefCell;
use std::collections::HashMap;
use std::sync::Arc;

use super::{Graph, Node, NodeId, Op, Tensor, Terminal, Type};
use crate::error::{Error, Result, bail};
use crate::limits::Limits;
use crate::matrix::Element;

/// A generous size in memory of a recorded node.
const BYTES_PER_NODE: u128 = 512;
/// The limit on a recorded graph's nodes. An LSTM of ten thousand steps has fewer.
const MOST_NODES: usize = 1 << 20;

/// The result of a primitive.
#[derive(Clone, Debug)]
pub(crate) struct Value(Content);

/// What a [`Value`] holds, which depends on the kind of builder that made it.
#[derive(Clone, Debug)]
enum Content {
    Evaluated(Tensor),
    Recorded(NodeId, Type),
}

impl Value {
    pub fn ty(&self) -> &Type {
        match &self.0 {
            Content::Evaluated(tensor) => &tensor.ty,
            Content::Recorded(_, ty) => ty,
        }
    }

    pub fn element(&self) -> Element {
        self.ty().element
    }

    pub fn shape(&self) -> &[usize] {
        &self.ty().shape
    }

    pub fn rank(&self) -> usize {
        self.shape().len()
    }

    pub fn count(&self) -> usize {
        self.ty().count()
    }

    /// The value's elements, if it comes from a builder that evaluates.
    pub fn tensor(&self) -> Option<&Tensor> {
        match &self.0 {
            Content::Evaluated(tensor) => Some(tensor),
            Content::Recorded(..) => None,
        }
    }
}

impl From<Tensor> for Value {
    fn from(tensor: Tensor) -> Self {
        Self(Content::Evaluated(tensor))
    }
}

/// What a lowering rule adds its primitives to.
pub(crate) struct Builder {
    limits: Limits,
    /// `None` for a builder that evaluates.
    recording: Option<RefCell<Recording>>,
    /// Whether evaluating fails where a NaN would become an integer.
    refuses_nans: bool,
}

/// The graph that a builder has recorded so far.
#[derive(Default)]
struct Recording {
    graph: Graph,
    /// For each node, whether it depends on an input.
    varies: Vec<bool>,
    /// The results that [`Builder::known`] has evaluated so far.
    known: HashMap<NodeId, Tensor>,
    /// The origin that new nodes get.
    origin: Arc<str>,
}

impl Builder {
    /// A builder that computes each primitive's result at once.
    pub fn evaluating(limits: &Limits) -> Self {
        Self { limits: *limits, recording: None, refuses_nans: false }
    }

    /// A builder that evaluates a model on these inputs. If one holds a NaN, no NaN may become a plausible level or
    /// index.
    pub fn evaluating_on(inputs: &[Tensor], limits: &Limits) -> Self {
        Self { refuses_nans: inputs.iter().any(Tensor::has_nan), ..Self::evaluating(limits) }
    }

    /// A builder that adds a node to a graph for each primitive.
    pub fn recording(limits: &Limits) -> Self {
        Self { limits: *limits, recording: Some(RefCell::default()), refuses_nans: false }
    }

    /// Names the nodes that are recorded from now on.
    pub fn set_origin(&self, origin: impl FnOnce() -> Arc<str>) {
        if let Some(recording) = &self.recording {
            recording.borrow_mut().origin = origin();
        }
    }

    /// Fails if a tensor of this type is too large. A rule asks before it fills a table of its own.
    pub fn check_size(&self, ty: &Type) -> Result<()> {
        match ty.extent() {
            Some(_) => self.limits.check_memory("a tensor", ty.bytes() as u128),
            None => bail!("no memory can hold {ty}"),
        }
    }

    /// Fails if the recorded graph has grown too large, as when a long loop is unrolled.
    pub fn check_graph_size(&self) -> Result<()> {
        let Some(recording) = &self.recording else { return Ok(()) };
        let nodes = recording.borrow().graph.nodes.len();
        if nodes > MOST_NODES {
            return Err(Error::limit(format!("unrolled, the graph is past the limit of {MOST_NODES} primitives")));
        }
        self.limits.check_memory("the graph", nodes as u128 * BYTES_PER_NODE)
    }

    /// Adds an input to the recorded graph.
    pub fn input(&self, name: &str, ty: Type) -> Result<Value> {
        self.check_size(&ty)?;
        let mut recording = self.recording.as_ref().expect("only a graph has inputs").borrow_mut();
        recording.origin = format!("input `{name}`").into();
        let node = recording.push(Op::Input, Vec::new(), ty.clone());
        recording.graph.inputs.push(Terminal { name: name.to_owned(), node });
        Ok(Value(Content::Recorded(node, ty)))
    }

    pub fn constant(&self, tensor: Tensor) -> Value {
        let value = Value::from(tensor);
        let Some(recording) = &self.recording else { return value };
        let node = recording.borrow_mut().node_of(&value);
        Value(Content::Recorded(node, value.ty().clone()))
    }

    /// Adds a primitive, or evaluates it. Fails if the operands do not suit it, or if its result is too large.
    pub fn apply(&self, op: Op, operands: &[&Value]) -> Result<Value> {
        let types: Vec<&Type> = operands.iter().map(|operand| operand.ty()).collect();
        let ty = op.result_type(&types)?;
        if !self.keeps_sparse(&op, operands) {
            self.check_size(&ty)?;
        }
        if let Op::Pool(_, window) | Op::Conv { window, .. } = &op {
            let tensor_bytes = types.iter().chain([&&ty]).map(|tensor| tensor.bytes() as u128).sum();
            self.limits.check_growth("its window", tensor_bytes, window.scratch_bytes(types[0], &ty))?;
        }
        let Some(recording) = &self.recording else {
            if op.converts_levels() {
                // The check for NaNs must see the floats just before they become levels.
                return op.spell_out(&types, operands, |plain, operands| self.apply(plain, operands));
            }
            return self.evaluate(&op, operands, &ty);
        };
        self.check_graph_size()?;
        let mut recording = recording.borrow_mut();
        let inputs = operands.iter().map(|operand| recording.node_of(operand)).collect();
        let node = recording.push(op, inputs, ty.clone());
        Ok(Value(Content::Recorded(node, ty)))
    }

    /// Whether the primitive transposes a sparse matrix, so that its result needs no room for zeros.
    fn keeps_sparse(&self, op: &Op, operands: &[&Value]) -> bool {
        let (Op::View(view), [x]) = (op, operands) else { return false };
        let is_sparse = || match (&x.0, &self.recording) {
            (Content::Evaluated(tensor), _) => tensor.nonzeros().is_some(),
            (Content::Recorded(node, _), Some(recording)) => recording.borrow().graph.nonzero_count(*node).is_some(),
            (Content::Recorded(..), None) => false,
        };
        view.transposes_matrix(x.shape()) && is_sparse()
    }

    fn evaluate(&self, op: &Op, operands: &[&Value], ty: &Type) -> Result<Value> {
        let tensors: Vec<&Tensor> = operands.iter().filter_map(|operand| operand.tensor()).collect();
        let gives_integers = !ty.element.is_float() && ty.element != Element::Bool;
        let could_hide_nan = gives_integers && matches!(op, Op::Cast(_) | Op::ArgReduce(..));
        if self.refuses_nans && could_hide_nan && tensors[0].has_nan() {
            bail!("the inputs hold a NaN, which would become an integer here");
        }
        op.evaluate(&tensors, ty).map(Value::from)
    }

    /// The elements of a value, unless they depend on an input of a recorded graph.
    pub fn known(&self, value: &Value) -> Result<Option<Tensor>> {
        match (&value.0, &self.recording) {
            (Content::Evaluated(tensor), _) => Ok(Some(tensor.clone())),
            (_, _) if value.count() == 0 => Ok(Some(Tensor::zeros(value.ty().clone()))),
            (Content::Recorded(node, _), Some(recording)) => recording.borrow_mut().evaluate(*node),
            (Content::Recorded(..), None) => Ok(None),
        }
    }

    /// The recorded graph, with these named outputs.
    pub fn finish(self, outputs: Vec<(String, Value)>) -> Graph {
        let mut recording = self.recording.expect("only a recording is a graph").into_inner();
        for (name, value) in outputs {
            let node = recording.node_of(&value);
            recording.graph.outputs.push(Terminal { name, node });
        }
        recording.graph
    }
}

impl Recording {
    fn push(&mut self, op: Op, inputs: Vec<NodeId>, ty: Type) -> NodeId {
        self.varies.push(op == Op::Input || inputs.iter().any(|&input| self.varies[input]));
        self.graph.push_node(Node { op, inputs, ty, origin: Arc::clone(&self.origin) })
    }

    /// The node of a value. One that is already evaluated becomes a new constant.
    fn node_of(&mut self, value: &Value) -> NodeId {
        match &value.0 {
            Content::Recorded(node, _) => *node,
            Content::Evaluated(tensor) => self.push(Op::Constant(tensor.clone()), Vec::new(), tensor.ty.clone()),
        }
    }

    /// The result of a node, unless it depends on an input.
    fn evaluate(&mut self, target: NodeId) -> Result<Option<Tensor>> {
        if self.varies[target] {
            return Ok(None);
        }
        for id in self.graph.ancestors(&[target], |node| self.known.contains_key(&node)) {
            if self.known.contains_key(&id) {
                continue;
            }
            let node = &self.graph.nodes[id];
            let operands: Vec<&Tensor> = node.inputs.iter().map(|input| &self.known[input]).collect();
            let result = node.evaluate(&operands)?;
            self.known.insert(id, result);
        }
        Ok(self.known.get(&target).cloned())
    }
}
