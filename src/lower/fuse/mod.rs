//! From a graph to steps.
//!
//! A node's value stays an expression for as long as it can: an element-wise primitive extends it, and a reshape or a
//! transpose changes only its strides. It is stored when several loops need it, or one needs it in memory. What
//! follows a layer or a reduction is added to the step that is already there.
//!
//! A *map* is a sweep with no totals: it stores one expression for each element.

mod amend;
mod graphs;
mod layers;
mod movement;
mod products;
mod reductions;
mod sharing;

use std::collections::{BTreeSet, HashSet};

use crate::error::{Result, bail};
use crate::graph::{Graph, Node, NodeId, Op, View};
use crate::lower::steps::{Access, BufferId, Buffers, Expression, Fused, Home, Step, Sweep, Term, Traits, Work};
use crate::matrix::Element;

/// The limit on an expression's nodes, so that it stays within what every target's registers hold.
const LARGEST_EXPRESSION: usize = 64;
/// The most distinct accesses of an expression, each of which may need a register for its pointer.
const MOST_LOADS: usize = 8;

/// The state of fusion, which takes the nodes in order. Each file of this folder adds the methods for some primitives.
struct Fuser<'a> {
    graph: &'a Graph,
    traits: Traits,
    /// The node that is being fused.
    current: NodeId,
    /// The value of each node so far, over the node's own axes.
    values: Vec<Option<Expression>>,
    /// For each node, whether its value is a buffer that nothing has read but the one node that takes it.
    is_sole: Vec<bool>,
    use_counts: Vec<usize>,
    /// For each product whose vectors should run along its outputs, the side of its weights.
    along_outputs: Vec<Option<usize>>,
    buffers: Buffers,
    steps: Vec<Step>,
    /// For each buffer, the last step that writes it.
    writers: Vec<Option<usize>>,
    /// The nodes that are among the results of some step.
    results: HashSet<NodeId>,
    /// The stored nodes that some step does not load, since it computes them again from their own operands.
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
        // A target that needs 2:4 has an engine for its layers, which sweeps do not use.
        along_outputs: if traits.needs_two_of_four { vec![None; count] } else { graphs::products_along_outputs(graph) },
        buffers: Buffers::default(),
        steps: Vec::new(),
        writers: Vec::new(),
        results: HashSet::new(),
        stored_late: BTreeSet::new(),
    };
    let is_shared = sharing::shared_nodes(graph);
    for (id, node) in graph.nodes.iter().enumerate() {
        if node.ty.count() == 0 || graph.constant(id).is_some() {
            continue;
        }
        fuser.fuse_node(id)?;
        let is_worth_storing = is_shared[id] || fuser.is_narrowing(id) || fuser.is_repeated(id);
        // A layer stores the bytes that it reads. By then their widening would hold the lookup, for its other readers.
        let is_lookup_of_bytes = node.ty.element.size() == 1 && fuser.value(id).has_lookup();
        if is_worth_storing && (fuser.value(id).size > 1 || is_lookup_of_bytes) {
            fuser.stored(id);
        }
    }
    // An output that is a constant is copied last.
    for (index, output) in graph.outputs.iter().enumerate() {
        if graph.constant(output.node).is_some_and(|tensor| tensor.count() > 0) {
            fuser.current = output.node;
            fuser.give_output(output.node, index);
        }
    }
    Ok(Fused { buffers: fuser.buffers, steps: fuser.steps, stored_late: fuser.stored_late })
}

/// Blames the first operator that computes an f64, or else the first input or constant that is one.
fn refuse_doubles(graph: &Graph) -> Result<()> {
    let doubles = || graph.nodes.iter().filter(|node| node.ty.element == Element::F64);
    let computed = doubles().find(|node| !node.inputs.is_empty());
    match computed.or_else(|| doubles().next()) {
        Some(node) => bail!("{}: compiled code has no f64", node.origin),
        None => Ok(()),
    }
}

/// Whether one expression can hold these operands, and `more_loads` more loads.
fn has_room(operands: &[Expression], more_loads: usize) -> bool {
    let size: usize = operands.iter().map(|operand| operand.size).sum();
    let accesses: HashSet<&Access> = operands.iter().flat_map(Expression::accesses).collect();
    let lists = operands.iter().flat_map(Expression::terms).filter(|term| matches!(term, Term::Entry(_)));
    size < LARGEST_EXPRESSION && accesses.len() + lists.count() + more_loads <= MOST_LOADS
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

    /// Finds a node's value, and stores it in each output that the node is.
    fn fuse_node(&mut self, id: NodeId) -> Result<()> {
        let graph = self.graph;
        self.current = id;
        self.values[id] = Some(self.value_of(&graph.nodes[id])?);
        self.is_sole[id] &= self.use_counts[id] == 1;
        for (index, output) in graph.outputs.iter().enumerate() {
            if output.node == id {
                self.give_output(id, index);
            }
        }
        Ok(())
    }

    /// The value of a node that was fused. A constant gets its buffer only here, so a layer's weights never do.
    fn value(&mut self, id: NodeId) -> Expression {
        if let (None, Some(tensor)) = (&self.values[id], self.graph.constant(id)) {
            self.values[id] = Some(self.buffers.constant(tensor));
        }
        self.values[id].clone().expect("an operand comes before its use")
    }

    /// The value of the current node. Any step that it takes is added.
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

    /// The value of the current node, which applies `term` to its operands.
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
        // Operands are stored, the largest first, until the expression is small enough.
        loop {
            let rank = node.ty.shape.len();
            let widened = |&input: &NodeId| self.value(input).with_accesses(|access| access.with_rank(rank));
            let operands: Vec<Expression> = node.inputs.iter().map(widened).collect();
            if has_room(&operands, 0) {
                return Expression::new(term, node.ty.element, operands);
            }
            let largest = (0..operands.len()).max_by_key(|&index| operands[index].size).expect("it has operands");
            self.stored(node.inputs[largest]);
        }
    }

    /// Whether a node's value takes more than a load and a conversion.
    fn is_computed(&mut self, id: NodeId) -> bool {
        let value = self.value(id);
        // A size of 1 is a lone leaf, and a cast of size 2 is the conversion of one.
        value.size > 1 && !(value.term == Term::Cast && value.size == 2)
    }

    /// Whether elements of this type are the levels of a model in fixed point.
    fn is_level(&self, element: Element) -> bool {
        let is_fixed_point = self.graph.fixed_point || self.traits.fixed_point;
        is_fixed_point && element.size() < size_of::<i32>() && element != Element::Bool
    }

    /// Whether a node makes levels of wide integers that lie in memory. Storing the levels at once ends the life of
    /// those, or lets the layer that sums them leave them out of memory altogether.
    fn is_narrowing(&mut self, id: NodeId) -> bool {
        let size = self.element(id).size();
        if !self.is_level(self.element(id)) {
            return false;
        }
        let value = self.value(id);
        let count = self.graph.nodes[id].ty.count();
        value.accesses().iter().any(|access| {
            let buffer = &self.buffers[access.buffer];
            buffer.home == Home::Arena && buffer.element.size() > size && buffer.count >= count
        })
    }

    /// Whether a small tensor's expression would be written out many times in later ones, as in Newton's method. Those
    /// would soon grow too large, and each piece that they were cut into would compute it again.
    fn is_repeated(&mut self, id: NodeId) -> bool {
        const MOST_ELEMENTS: usize = 64;
        let is_small = self.graph.fixed_point && self.graph.nodes[id].ty.count() <= MOST_ELEMENTS;
        is_small && self.use_counts[id] > 2 && self.use_counts[id] * self.value(id).size > LARGEST_EXPRESSION / 2
    }

    /// The order of axes in memory of the newest full-size operand of a value, constants aside. The value is quickest
    /// to store in that order. With no such operand, the order is row-major.
    fn natural_order(&self, value: &Expression, shape: &[usize]) -> Vec<usize> {
        let count: usize = shape.iter().product();
        let is_whole =
            |access: &&Access| self.buffers.tensor(access.buffer).is_none() && access.distinct(shape) == count;
        // The newest buffer is likeliest to have the layout that products gave it.
        let leader = value.accesses().into_iter().filter(is_whole).max_by_key(|access| access.buffer);
        let Some(leader) = leader else { return (0..shape.len()).collect() };
        let mut order = leader.order();
        if self.traits.has_channels_last
            && let Some(Work::Layer(layer)) = self.writer(leader.buffer).map(|step| &self.steps[step].work)
            && layer.is_integer()
        {
            // The sums have their channels first, but they seldom reach memory.
            let channel_strides = layer.y_stride..layer.y_stride * layer.outputs();
            order.sort_by_key(|&axis| channel_strides.contains(&leader.strides[axis].unsigned_abs()));
        }
        order
    }

    /// Where a node's value is in memory. It is stored if it was not.
    fn stored(&mut self, id: NodeId) -> Access {
        let value = self.value(id);
        match value.as_load() {
            Some(access) => access.clone(),
            None => self.store_in_order(id, &self.natural_order(&value, self.shape(id))),
        }
    }

    /// Stores a node's value in a new buffer, with its axes in `order`.
    fn store_in_order(&mut self, id: NodeId, order: &[usize]) -> Access {
        let to = self.buffers.temporary(self.element(id), self.shape(id), order);
        self.store(id, to)
    }

    fn store_row_major(&mut self, id: NodeId) -> Access {
        self.store_in_order(id, &(0..self.shape(id).len()).collect::<Vec<_>>())
    }

    /// Adds a step that stores a node's value. From then on, the value is a load.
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
        value.with_leaves(|leaf| self.constant_in_order(leaf, shape, &order).unwrap_or_else(|| leaf.clone()))
    }

    /// A load of a copy with its axes in `order`, if `leaf` loads a constant that lies otherwise and would not grow.
    fn constant_in_order(&mut self, leaf: &Expression, shape: &[usize], order: &[usize]) -> Option<Expression> {
        let access = leaf.as_load()?;
        let tensor = self.buffers.tensor(access.buffer)?;
        let distinct_length = |axis: usize| if access.strides[axis] == 0 { 1 } else { shape[axis] };
        let distinct: Vec<usize> = (0..shape.len()).map(distinct_length).collect();
        let wanted = Access::ordered(access.buffer, &distinct, order);
        if wanted.strides == access.strides || distinct.iter().product::<usize>() > tensor.count() {
            return None;
        }
        let copy = access.as_view(&distinct).permuted(order).evaluate(tensor);
        let buffer = self.buffers.table(copy).buffer;
        Some(self.buffers.load(&Access { buffer, ..wanted }))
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
        self.results.insert(id);
    }

    /// Notes a node that is about to be stored although it has several uses and no buffer yet. Some of its readers may
    /// already have taken it as an expression, and will compute it again instead of loading it.
    fn note_late_store(&mut self, id: NodeId) {
        if self.use_counts[id] > 1 && !self.results.contains(&id) {
            self.stored_late.insert(id);
        }
    }

    /// Adds a step whose result is no node's value.
    fn push_helper(&mut self, work: Work) {
        self.writers.resize(self.buffers.0.len(), None);
        for buffer in work.writes() {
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

    /// The last step that writes a buffer.
    fn writer(&self, buffer: BufferId) -> Option<usize> {
        self.writers.get(buffer).copied().flatten()
    }

    /// Moves the buffer that holds a node's value to `to`, if that takes no copy. Says whether it did.
    fn move_into(&mut self, id: NodeId, to: &Access) -> bool {
        let value = self.value(id);
        let Some(from) = value.as_load() else { return false };
        let ty = &self.graph.nodes[id].ty;
        let buffer = &mut self.buffers[from.buffer];
        let is_whole = from.offset == 0 && buffer.count == ty.count() && from.is_dense(&ty.shape);
        let can_move = buffer.home == Home::Arena && is_whole && from.strides == to.strides;
        if can_move {
            buffer.home = Home::Within(to.buffer, to.offset as usize);
        }
        can_move
    }

    /// Leaves a node's value in one of the model's outputs.
    fn give_output(&mut self, id: NodeId, index: usize) {
        let ty = &self.graph.nodes[id].ty;
        let to = Access::whole(self.buffers.add(ty.element, ty.count(), Home::Output(index)), &ty.shape);
        if self.move_into(id, &to) {
            return;
        }
        let earlier = self.value(id);
        if earlier.as_load().is_none() {
            self.store(id, to);
            return;
        }
        // The output is only a copy. Later steps go on reading the earlier buffer, in the layout that it has.
        self.note_late_store(id);
        self.store(id, to);
        self.values[id] = Some(earlier);
    }
}
