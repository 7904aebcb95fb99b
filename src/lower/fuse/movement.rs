//! The primitives that only move elements: views, concatenation, padding and gathers.
//!
//! A view changes strides, and a gather becomes a lookup in the loop that uses it. A part of a concatenation is
//! computed where it belongs, if it lies alike. Only what is left takes a step that copies.

use super::{Fuser, has_room};
use crate::error::{Result, bail};
use crate::graph::{Binary, Node, NodeId, Op, Tensor, Type, View};
use crate::lower::steps::{Access, Expression, Image, Sweep, Term, Work};
use crate::matrix::Element;

impl Fuser<'_> {
    pub(super) fn view(&mut self, x: NodeId, view: &View) -> Expression {
        let shape = self.shape(x);
        // What a broadcast would compute many times over is stored first.
        if view.count() > shape.iter().product() && self.is_computed(x) {
            self.stored(x);
        }
        if let Some(value) = self.value(x).try_with_accesses(&|access| access.viewed(shape, view)) {
            self.is_sole[self.current] = self.is_sole[x];
            return value;
        }
        // Any view of a row-major tensor is an access.
        let stored = self.store_row_major(x);
        self.buffers.load(&Access::new(stored.buffer, view.offset as isize, &view.strides, &view.shape))
    }

    /// A new tensor for the current node, in the layout of `like` unless it is an output.
    pub(super) fn result_like(&mut self, like: NodeId) -> Access {
        let id = self.current;
        let shape = self.shape(id);
        let like_shape = self.shape(like);
        let is_output = self.graph.outputs.iter().any(|output| output.node == id);
        // The layout says nothing about an axis of length 1.
        let has_same_unit_axes = shape.iter().zip(like_shape).all(|(&length, &other)| (length == 1) == (other == 1));
        if is_output || !has_same_unit_axes || self.is_empty(like) {
            return self.buffers.row_major(self.element(id), shape);
        }
        let value = self.value(like);
        let order = self.natural_order(&value, like_shape);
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
        if let Some(entry) = self.entry(x, indices) {
            return Ok(entry);
        }
        // A table of narrowed integers is widened after the lookup.
        let value = self.value(x);
        let mut table = if value.term == Term::Cast
            && let Some(narrowed) = value.operands[0].as_load()
        {
            narrowed.clone()
        } else {
            self.stored(x)
        };
        if table.strides.iter().any(|&stride| stride < 0) {
            table = self.store_row_major(x);
        }
        let shifts = self.shifts(indices, length, table.strides[axis])?;

        // The indices' axes take the place of `axis`. The shifts move along those, and the table along the others.
        let index_axes = shifts.strides.len();
        let mut shifts = shifts.with_rank(axis + index_axes);
        shifts.strides.resize(self.shape(self.current).len(), 0);
        table.strides.splice(axis..=axis, vec![0; index_axes]);
        let element = self.buffers[table.buffer].element;
        Ok(Expression::new(Term::Lookup(table, shifts), element, Vec::new()).cast(self.element(x)))
    }

    /// The value of a gather from a constant list, if no index can lie outside it. That takes no step and no check.
    fn entry(&mut self, list: NodeId, indices: NodeId) -> Option<Expression> {
        let &[length] = self.graph.constant(list)?.shape() else { return None };
        let range = self.value(indices).range();
        if *range.start() < 0 || *range.end() >= length as i128 {
            return None;
        }
        let elements = self.value(list);
        let stored = if elements.term == Term::Cast { &elements.operands[0] } else { &elements };
        let table = stored.as_load()?.buffer;
        if !has_room(&[self.value(indices)], 1) {
            self.stored(indices);
        }
        let index = self.value(indices).cast(Element::I32);
        Some(Expression::new(Term::Entry(table), stored.element, vec![index]).cast(elements.element))
    }

    /// For each index into an axis of this length and stride, how many elements into the table it leads.
    ///
    /// Indices that are not constants get a step that checks them.
    fn shifts(&mut self, indices: NodeId, length: usize, stride: isize) -> Result<Access> {
        let shape = self.shape(indices);
        if let Some(known) = self.graph.constant(indices) {
            // Gathering from the shifts of all entries treats negative and bad indices as the graph does.
            let all: Vec<i64> = (0..length as i64).map(|index| index * stride as i64).collect();
            let all = Tensor::from_integers(Element::I32, &[length], &all);
            let lookup = Node {
                op: Op::Gather(0),
                ty: Type::new(Element::I32, shape),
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
