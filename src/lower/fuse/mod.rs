//! From a graph to steps.
//!
//! A node's value stays an expression for as long as it can: an element-wise primitive extends it, and a reshape or a
//! transpose changes only its strides. It is stored when several loops need it, or one needs it in memory. What
//! follows a layer or a reduction is added to the step that is already there.

mod amend;
mod movement;
mod products;
mod reductions;

use std::collections::{BTreeSet, HashSet};

use crate::error::{Result, bail};
use crate::graph::{Binary, Graph, Node, NodeId, Op, View};
use crate::lower::steps::{Access, BufferId, Buffers, Expression, Fused, Home, Step, Sweep, Term, Traits, Work};
use crate::matrix::Element;

/// An expression stays within what every target's registers hold.
const LARGEST_EXPRESSION: usize = 64;
const MOST_LOADS: usize = 8;

struct Fuser<'a> {
    graph: &'a Graph,
    traits: Traits,
    /// The node that is being fused.
    current: NodeId,
    values: Vec<Option<Expression>>,
    /// For each node, whether its value is a buffer that nothing has read but the one node that takes it.
    is_sole: Vec<bool>,
    use_counts: Vec<usize>,
    buffers: Buffers,
    steps: Vec<Step>,
    /// For each buffer, the last step that writes it.
    writers: Vec<Option<usize>>,
    stored_late: BTreeSet<NodeId>,
}

pub(crate) fn fuse(graph: &Graph, traits: Traits) -> Result<Fused> {
    refuse_doubles(graph)?;
    let count = graph.nodes.len();
    let mut fuser = Fuser {
        graph,
        traits,
        current: 0,
        values: vec![None; count],
        is_sole: vec![false; count],
        use_counts: graph.use_counts(),
        buffers: Buffers::default(),
        steps: Vec::new(),
        writers: Vec::new(),
        stored_late: BTreeSet::new(),
    };
    let is_shared = shared_nodes(graph);
    for (id, node) in graph.nodes.iter().enumerate().filter(|(_, node)| node.ty.count() > 0) {
        fuser.current = id;
        if node.op != Op::Input && graph.constant(id).is_some() {
            continue;
        }
        fuser.values[id] = Some(fuser.value_of(node)?);
        fuser.is_sole[id] &= fuser.use_counts[id] == 1;
        for (index, _) in graph.outputs.iter().enumerate().filter(|(_, output)| output.node == id) {
            fuser.give_output(id, index);
        }
        if is_shared[id] && fuser.value(id).size > 1 {
            fuser.stored(id);
        }
    }
    for (index, output) in graph.outputs.iter().enumerate() {
        if graph.constant(output.node).is_some_and(|tensor| tensor.count() > 0) {
            fuser.current = output.node;
            fuser.give_output(output.node, index);
        }
    }
    Ok(Fused { buffers: fuser.buffers, steps: fuser.steps, stored_late: fuser.stored_late })
}

fn refuse_doubles(graph: &Graph) -> Result<()> {
    let mut doubles = graph.nodes.iter().filter(|node| node.ty.element == Element::F64);
    match doubles.clone().find(|node| !node.inputs.is_empty()).or(doubles.next()) {
        Some(node) => bail!("{}: compiled code has no f64", node.origin),
        None => Ok(()),
    }
}

fn is_elementwise(op: &Op) -> bool {
    matches!(op, Op::Unary(_) | Op::Binary(_) | Op::Select | Op::Cast(_))
}

/// For each node, whether it only widens bytes, centres them or scales them. That costs less than storing it.
fn widening_nodes(graph: &Graph) -> Vec<bool> {
    let mut is_widening: Vec<bool> = Vec::new();
    for node in &graph.nodes {
        let is_centred = |id: NodeId| is_widening[id] && graph.nodes[id].op != Op::Binary(Binary::Mul);
        is_widening.push(match (&node.op, &node.inputs[..]) {
            (Op::Cast(_), &[x]) => matches!(graph.nodes[x].ty.element, Element::I8 | Element::U8),
            (Op::Binary(Binary::Sub), &[x, zero]) => {
                is_widening[x] && matches!(graph.nodes[x].op, Op::Cast(_)) && graph.nodes[zero].ty.count() == 1
            }
            (Op::Binary(Binary::Mul), &[x, scale]) => is_centred(x) && graph.nodes[scale].ty.count() == 1,
            _ => false,
        });
    }
    is_widening
}

/// For each node, whether its uses end up in different loops. If they all meet in one, it need not be stored.
fn shared_nodes(graph: &Graph) -> Vec<bool> {
    let mut ends: Vec<Vec<NodeId>> = vec![Vec::new(); graph.nodes.len()];
    let mut is_shared = vec![false; graph.nodes.len()];
    // Whether each node can be part of the loop of the nodes that take it.
    let mut continues = vec![true; graph.nodes.len()];
    for output in &graph.outputs {
        ends[output.node].push(output.node);
        continues[output.node] = false;
    }
    let is_widening = widening_nodes(graph);
    for (id, node) in graph.nodes.iter().enumerate().rev() {
        is_shared[id] = ends[id].iter().any(|&end| end != ends[id][0]);
        if is_shared[id] && is_widening[id] {
            // Its operands are shared in its place.
            is_shared[id] = false;
            let own = std::mem::take(&mut ends[id]);
            for &input in &node.inputs {
                ends[input].extend(&own);
            }
            continue;
        }
        let joins_later = is_elementwise(&node.op) && continues[id] && !is_shared[id];
        let end = ends[id].first().copied().filter(|_| joins_later).unwrap_or(id);
        for &input in &node.inputs {
            ends[input].push(end);
            continues[input] &= is_elementwise(&node.op) && graph.nodes[input].ty.count() == node.ty.count();
        }
    }
    is_shared
}

fn load_count(expressions: &[Expression]) -> usize {
    expressions.iter().flat_map(Expression::accesses).collect::<HashSet<_>>().len()
}

impl<'a> Fuser<'a> {
    fn shape(&self, id: NodeId) -> &'a [usize] {
        &self.graph.nodes[id].ty.shape
    }

    fn element(&self, id: NodeId) -> Element {
        self.graph.nodes[id].ty.element
    }

    fn is_empty(&self, id: NodeId) -> bool {
        self.shape(id).contains(&0)
    }

    /// A constant gets its buffer only when a loop reads it. A layer's weights never do.
    fn value(&mut self, id: NodeId) -> Expression {
        if let (None, Some(tensor)) = (&self.values[id], self.graph.constant(id)) {
            self.values[id] = Some(self.buffers.constant(tensor));
        }
        self.values[id].clone().expect("an operand comes before its use")
    }

    fn value_of(&mut self, node: &'a Node) -> Result<Expression> {
        let id = self.current;
        Ok(match (&node.op, &node.inputs[..]) {
            (Op::Input, _) => {
                let index = self.graph.inputs.iter().position(|input| input.node == id).expect("it is an input");
                let buffer = self.buffers.add(node.ty.element, node.ty.count(), Home::Input(index));
                self.buffers.load(&Access::whole(buffer, &node.ty.shape))
            }
            (&Op::Unary(function), _) => self.elementwise(Term::Unary(function)),
            (&Op::Binary(function), _) => self.elementwise(Term::Binary(function)),
            (Op::Select, _) => self.elementwise(Term::Select),
            (Op::Cast(_), _) => self.elementwise(Term::Cast),
            (Op::Reshape(shape), &[x]) => self.view(x, &View::whole(shape)),
            (Op::View(view), &[x]) => self.view(x, view),
            (&Op::Concat(axis), parts) => self.concat(parts, axis),
            (Op::Pad(pads), &[x, filler]) => self.pad(x, filler, pads),
            (&Op::Gather(axis), &[x, indices]) => self.gather(x, indices, axis)?,
            (Op::Reduce(reduction, axes), &[x]) => self.reduce(*reduction, x, axes),
            (&Op::ArgReduce(reduction, axis), &[x]) => self.find(reduction, x, axis),
            (&Op::CumSum(axis), &[x]) => self.running_sum(x, axis),
            (Op::Pool(reduction, window), &[x]) => self.pool(*reduction, x, window),
            (&Op::MatMul { transposed }, &[a, b]) => self.matmul([a, b], transposed),
            (Op::Conv { window, groups }, &[x, weights]) => self.conv(x, weights, window, *groups),
            _ => unreachable!("the verifier checked the operands"),
        })
    }

    fn elementwise(&mut self, term: Term) -> Expression {
        let node = &self.graph.nodes[self.current];
        if let Some(value) = self.amend_earlier_step(&term) {
            self.is_sole[self.current] = true;
            return value;
        }
        // What a broadcast would compute many times over is stored first.
        for &input in &node.inputs {
            if self.graph.nodes[input].ty.count() < node.ty.count() && self.is_computed(input) {
                self.stored(input);
            }
        }
        loop {
            let rank = node.ty.shape.len();
            let widened = |&input: &NodeId| self.value(input).with_accesses(|access| access.with_rank(rank));
            let operands: Vec<Expression> = node.inputs.iter().map(widened).collect();
            let size: usize = operands.iter().map(|operand| operand.size).sum();
            if size < LARGEST_EXPRESSION && load_count(&operands) <= MOST_LOADS {
                return Expression::new(term, node.ty.element, operands);
            }
            let largest = (0..operands.len()).max_by_key(|&index| operands[index].size).expect("it has operands");
            self.stored(node.inputs[largest]);
        }
    }

    /// Whether its value takes more than a load and a conversion.
    fn is_computed(&mut self, id: NodeId) -> bool {
        let value = self.value(id);
        value.size > 1 && !(value.term == Term::Cast && value.size == 2)
    }

    /// The order of axes in which a value's operands lie, which is the quickest to store it in.
    fn natural_order(&self, value: &Expression, shape: &[usize]) -> Vec<usize> {
        let count: usize = shape.iter().product();
        let is_whole =
            |access: &&Access| self.buffers.tensor(access.buffer).is_none() && access.distinct(shape) == count;
        // Of equals, the newest is likeliest to have the layout that products gave it.
        let leader = value.accesses().into_iter().filter(is_whole).max_by_key(|access| access.buffer);
        leader.map_or_else(|| (0..shape.len()).collect(), Access::order)
    }

    /// Where a node's value is in memory. It is stored if it was not.
    fn stored(&mut self, id: NodeId) -> Access {
        let value = self.value(id);
        match value.as_load() {
            Some(access) => access.clone(),
            None => self.store_in_order(id, &self.natural_order(&value, self.shape(id))),
        }
    }

    fn store_in_order(&mut self, id: NodeId, order: &[usize]) -> Access {
        let to = self.buffers.temporary(self.element(id), self.shape(id), order);
        self.store(id, to)
    }

    fn store_row_major(&mut self, id: NodeId) -> Access {
        self.store_in_order(id, &(0..self.shape(id).len()).collect::<Vec<_>>())
    }

    fn store(&mut self, id: NodeId, to: Access) -> Access {
        let value = self.value(id);
        let sweep = Sweep::map(self.shape(id), to.clone(), self.with_constants_in_order(&value, self.shape(id), &to));
        self.push(id, Work::Sweeps(vec![sweep]), &to);
        self.values[id] = Some(self.buffers.load(&to));
        to
    }

    /// Lays out each constant of `value` with its axes in the order of `like`, so that one loop suits both.
    fn with_constants_in_order(&mut self, value: &Expression, shape: &[usize], like: &Access) -> Expression {
        let order = like.order();
        let mut rearranged = |leaf: &Expression| {
            let Some((access, tensor)) = leaf.as_load().and_then(|own| Some((own, self.buffers.tensor(own.buffer)?)))
            else {
                return Some(leaf.clone());
            };
            let own: Vec<usize> = shape
                .iter()
                .zip(&access.strides)
                .map(|(&length, &stride)| if stride == 0 { 1 } else { length })
                .collect();
            let mut wanted = Access::ordered(access.buffer, &own, &order);
            if wanted.strides == access.strides || own.iter().product::<usize>() > tensor.count() {
                return Some(leaf.clone());
            }
            let tensor = access.as_view(&own).permuted(&order).evaluate(tensor);
            wanted.buffer = self.buffers.table(tensor).buffer;
            Some(self.buffers.load(&wanted))
        };
        value.with_leaves(&mut rearranged).expect("every leaf is replaced")
    }

    /// Adds a step that leaves the value of the node `id` at `result`.
    fn push(&mut self, id: NodeId, work: Work, result: &Access) {
        if id != self.current {
            self.note_late_store(id);
        }
        self.push_helper(work);
        let step = self.steps.last_mut().expect("a step was just added");
        step.origin = self.graph.nodes[id].origin.clone();
        step.results.push((id, result.clone()));
    }

    /// Notes that a node is about to be stored where not all of its readers will look, unless they have it elsewhere.
    fn note_late_store(&mut self, id: NodeId) {
        let was_stored = |step: &Step| step.results.iter().any(|&(node, _)| node == id);
        if self.use_counts[id] > 1 && !self.steps.iter().rev().any(was_stored) {
            self.stored_late.insert(id);
        }
    }

    /// Adds a step whose result is no node's value.
    fn push_helper(&mut self, work: Work) {
        let written: Vec<BufferId> = match &work {
            Work::Layer(layer) => vec![layer.y],
            Work::Sweeps(sweeps) => sweeps.iter().flat_map(Sweep::writes).map(|(to, _)| to.buffer).collect(),
        };
        self.writers.resize(self.buffers.0.len(), None);
        for buffer in written {
            self.writers[buffer] = Some(self.steps.len());
        }
        self.steps.push(Step { origin: self.graph.nodes[self.current].origin.clone(), work, results: Vec::new() });
    }

    /// Adds the step of the current node, and gives the node's value.
    fn finish(&mut self, work: Work, result: &Access) -> Expression {
        self.push(self.current, work, result);
        self.is_sole[self.current] = true;
        self.buffers.load(result)
    }

    fn writer(&self, buffer: BufferId) -> Option<usize> {
        self.writers.get(buffer).copied().flatten()
    }

    /// Moves the buffer that holds a node's value to `to`, if that takes no copy.
    fn move_into(&mut self, id: NodeId, to: &Access) -> bool {
        let value = self.value(id);
        let Some(own) = value.as_load() else { return false };
        let buffer = &mut self.buffers[own.buffer];
        let is_whole = own.offset == 0 && buffer.count == self.graph.nodes[id].ty.count();
        let can_move = buffer.home == Home::Arena && is_whole && own.strides == to.strides;
        if can_move && own.is_dense(&self.graph.nodes[id].ty.shape) {
            buffer.home = Home::Within(to.buffer, to.offset as usize);
            return true;
        }
        false
    }

    fn give_output(&mut self, id: NodeId, index: usize) {
        let ty = &self.graph.nodes[id].ty;
        let to = Access::whole(self.buffers.add(ty.element, ty.count(), Home::Output(index)), &ty.shape);
        let earlier = self.value(id);
        if !self.move_into(id, &to) {
            if earlier.as_load().is_some() {
                self.note_late_store(id);
            }
            self.store(id, to);
            // Later steps keep to the layout that the earlier ones chose.
            if earlier.as_load().is_some() {
                self.values[id] = Some(earlier);
            }
        }
    }
}
