//! Views, concatenation, padding and gathers.

use super::Fuser;
use crate::error::{Result, bail};
use crate::graph::{Binary, NodeId, Op, Tensor, View};
use crate::lower::steps::{Access, Expression, Image, Sweep, Term, Work};
use crate::matrix::Element;

impl Fuser<'_> {
    pub(super) fn view(&mut self, x: NodeId, view: &View) -> Expression {
        let shape = self.shape(x);
        if view.count() > shape.iter().product() && self.is_computed(x) {
            self.stored(x);
        }
        let viewed = |value: Expression| value.try_with_accesses(&|access| access.viewed(shape, view));
        if let Some(value) = viewed(self.value(x)) {
            self.is_sole[self.current] = self.is_sole[x];
            return value;
        }
        let stored = self.store_row_major(x);
        self.buffers.load(&Access::new(stored.buffer, view.offset as isize, &view.strides, &view.shape))
    }

    /// A new tensor for the current node, in the layout of `like` unless it is an output.
    fn result_like(&mut self, like: NodeId) -> Access {
        let id = self.current;
        let shape = self.shape(id);
        let own = self.shape(like);
        let is_output = self.graph.outputs.iter().any(|output| output.node == id);
        let has_same_units = shape.iter().zip(own).all(|(&length, &own)| (length == 1) == (own == 1));
        if is_output || !has_same_units || self.is_empty(like) {
            return self.buffers.row_major(self.element(id), shape);
        }
        let value = self.value(like);
        let order = self.natural_order(&value, own);
        self.buffers.temporary(self.element(id), shape, &order)
    }

    pub(super) fn concat(&mut self, parts: &[NodeId], axis: usize) -> Expression {
        let largest = parts.iter().copied().max_by_key(|&part| self.shape(part)[axis]).expect("it has parts");
        let whole = self.result_like(largest);
        let mut sweeps = Vec::new();
        let mut start = 0;
        for &part in parts {
            let shape = self.shape(part);
            let to = Access::new(whole.buffer, whole.moved(axis, start).offset, &whole.strides, shape);
            start += shape[axis];
            if !self.is_empty(part) && !self.move_into(part, &to) {
                sweeps.push(Sweep::map(shape, to, self.value(part)));
            }
        }
        // With nothing to copy it is still a step, so that the whole is known to be ready from here on.
        self.push(self.current, Work::Sweeps(sweeps), &whole);
        self.writers[whole.buffer] = Some(self.steps.len() - 1);
        self.buffers.load(&whole)
    }

    pub(super) fn pad(&mut self, x: NodeId, filler: NodeId, pads: &[(usize, usize)]) -> Expression {
        let shape = self.shape(self.current);
        let filler = self.value(filler).uniform(shape.len());
        if self.is_empty(x) {
            return filler;
        }
        let padded = Image { access: self.result_like(x), shape: shape.to_vec() };
        let sweeps = Image::pad(&self.value(x), self.shape(x), pads, &filler, &padded);
        self.push(self.current, Work::Sweeps(sweeps), &padded.access);
        self.buffers.load(&padded.access)
    }

    pub(super) fn gather(&mut self, x: NodeId, indices: NodeId, axis: usize) -> Result<Expression> {
        let origin = &self.graph.nodes[self.current].origin;
        let length = self.shape(x)[axis];
        let bytes = self.graph.nodes[x].ty.bytes();
        if length == 0 || u32::try_from(bytes).is_err() || i32::try_from(length).is_err() {
            bail!("{origin}: compiled code gathers from 1 byte to 4 GiB, and found {}", self.graph.nodes[x].ty);
        }
        // A table of narrowed integers is widened after the lookup.
        let value = self.value(x);
        let narrowed = value.operands.first().and_then(Expression::as_load).filter(|_| value.term == Term::Cast);
        let mut table = narrowed.cloned().unwrap_or_else(|| self.stored(x));
        if table.strides.iter().any(|&stride| stride < 0) {
            table = self.store_row_major(x);
        }
        let shifts = self.shifts(indices, length, table.strides[axis])?;

        let index_axes = shifts.strides.len();
        let mut spread = shifts.with_rank(axis + index_axes);
        spread.strides.resize(self.shape(self.current).len(), 0);
        table.strides.splice(axis..=axis, vec![0; index_axes]);
        let element = self.buffers[table.buffer].element;
        Ok(Expression::new(Term::Lookup(table, spread), element, Vec::new()).cast(self.element(x)))
    }

    /// For each index, how many elements into the table it leads.
    fn shifts(&mut self, indices: NodeId, length: usize, stride: isize) -> Result<Access> {
        let shape = self.shape(indices);
        if let Some(known) = self.graph.constant(indices) {
            let all: Vec<i64> = (0..length as i64).map(|index| index * stride as i64).collect();
            let all = Tensor::from_integers(Element::I32, &[length], &all);
            let lookup = crate::graph::Node {
                op: Op::Gather(0),
                ty: crate::graph::Type::new(Element::I32, shape),
                ..self.graph.nodes[self.current].clone()
            };
            return Ok(self.buffers.table(lookup.evaluate(&[&all, known])?));
        }
        let checked = Expression::new(Term::Checked(length), Element::I32, vec![self.value(indices)]);
        let value = Expression::binary(Binary::Mul, checked, Expression::integer(stride as i64, Element::I32));
        let shifts = self.buffers.row_major(Element::I32, shape);
        self.push_helper(Work::Sweeps(vec![Sweep::map(shape, shifts.clone(), value)]));
        Ok(shifts)
    }
}
