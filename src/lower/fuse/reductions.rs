//! Reductions, running sums and pooling. Each becomes sweeps with totals, which compute their operand as they go.

use super::Fuser;
use crate::graph::{Binary, NodeId, Reduction, Tensor, Window};
use crate::lower::steps::{Access, Expression, Image, Slide, Sweep, Term, Total, Work};
use crate::matrix::Element;

/// A step that was nothing but one map.
struct RemovedMap {
    to: Access,
    value: Expression,
    results: Vec<(NodeId, Access)>,
}

impl Fuser<'_> {
    pub(super) fn reduce(&mut self, reduction: Reduction, x: NodeId, axes: &[usize]) -> Expression {
        let element = self.element(x);
        if self.is_empty(x) {
            return Expression::first_of(&reduction.identity(element));
        }
        let value = self.value(x);
        let order = self.natural_order(&value, self.shape(x));
        let to = self.buffers.temporary(element, self.shape(self.current), &order);
        let mut sweep = reduction_of(self.shape(x), axes, reduction, value.clone(), &to);
        // A map that has just stored the terms moves into this loop, as the exponentials of a softmax do.
        let mut map_results = Vec::new();
        if !axes.is_empty()
            && let Some(map) = self.take_last_map(&value, self.shape(x))
        {
            let term = &mut sweep.totals[0].terms[0];
            *term = term.replacing(&self.buffers.load(&map.to), &map.value);
            sweep.stores.push((map.to, map.value));
            map_results = map.results;
        }
        let value = self.finish(Work::Sweeps(vec![sweep]), &to);
        self.steps.last_mut().expect("a step was just added").results.extend(map_results);
        value
    }

    /// Removes the last step, if it only stores what `value` is about to load again.
    fn take_last_map(&mut self, value: &Expression, shape: &[usize]) -> Option<RemovedMap> {
        let Work::Sweeps(sweeps) = &self.steps.last()?.work else { return None };
        let [sweep] = &sweeps[..] else { return None };
        let [(stored, source)] = &sweep.stores[..] else { return None };
        // Levels are better left to the layer that sums them, whose sums then stay out of memory.
        if self.is_level(source.element) {
            return None;
        }
        let loads = value.accesses();
        let reads_only_that = !value.has_lookup() && !loads.is_empty() && loads.iter().all(|&load| load == stored);
        let fills_its_buffer = self.buffers[stored.buffer].count == shape.iter().product::<usize>();
        if !reads_only_that || !fills_its_buffer || !sweep.totals.is_empty() || sweep.shape != shape {
            return None;
        }
        Some(RemovedMap { to: stored.clone(), value: source.clone(), results: self.steps.pop()?.results })
    }

    /// The index of the first extreme. One sweep finds the extreme, and another the least index that it does not beat.
    pub(super) fn find(&mut self, reduction: Reduction, x: NodeId, axis: usize) -> Expression {
        let shape = self.shape(x);
        let reduced = self.shape(self.current);
        let stored = self.stored(x);
        let value = self.buffers.load(&stored);
        let extremes = self.buffers.row_major(value.element, reduced);
        let first = reduction_of(shape, &[axis], reduction, value.clone(), &extremes);

        let mut along = vec![1; shape.len()];
        along[axis] = shape[axis];
        let indices: Vec<i64> = (0..shape[axis] as i64).collect();
        let indices = self.buffers.constant(&Tensor::from_integers(Element::I32, &along, &indices));
        let extreme = self.buffers.load(&extremes);
        let is_beaten = match reduction {
            Reduction::Max => Expression::binary(Binary::Less, value, extreme),
            _ => Expression::binary(Binary::Less, extreme, value),
        };
        // An element that is not the extreme offers the last index, which cannot be below the extreme's own.
        let last = Expression::integer(shape[axis] as i64 - 1, Element::I32);
        let candidate = Expression::new(Term::Select, Element::I32, vec![is_beaten, last, indices]);
        let to = self.buffers.row_major(Element::I64, reduced);
        let mut second = reduction_of(shape, &[axis], Reduction::Min, candidate, &to);
        second.results[0].1 = second.results[0].1.clone().cast(Element::I64);
        self.finish(Work::Sweeps(vec![first, second]), &to)
    }

    pub(super) fn running_sum(&mut self, x: NodeId, axis: usize) -> Expression {
        let value = self.value(x);
        let shape = self.shape(x);
        let order = self.natural_order(&value, shape);
        let to = self.buffers.temporary(value.element, shape, &order);
        let so_far = Expression::total(0, value.element);
        let totals = vec![Total::of(Reduction::Sum, value)];
        let sweep = Sweep { reduced: vec![axis], totals, ..Sweep::map(shape, to.clone(), so_far) };
        self.finish(Work::Sweeps(vec![sweep]), &to)
    }

    pub(super) fn pool(&mut self, reduction: Reduction, x: NodeId, window: &Window) -> Expression {
        let shape = self.shape(x);
        let element = self.element(x);
        if self.is_empty(x) {
            return Expression::first_of(&reduction.identity(element));
        }
        let is_unpadded = window.pads.iter().all(|&pads| pads == (0, 0));
        // A global pool is a plain reduction.
        if is_unpadded && window.kernel == shape[2..] {
            return self.reduce(reduction, x, &(2..shape.len()).collect::<Vec<_>>());
        }
        self.slide(x, window, reduction, shape[1], None)
    }

    /// The value of the current node, as a window that slides over x. A pool has no weights.
    pub(super) fn slide(
        &mut self,
        x: NodeId,
        window: &Window,
        reduction: Reduction,
        groups: usize,
        weights: Option<Expression>,
    ) -> Expression {
        let access = self.stored(x);
        let shape = self.shape(self.current).to_vec();
        let to = if self.traits.has_channels_last {
            self.result_like(x)
        } else {
            self.buffers.row_major(self.element(self.current), &shape)
        };
        let x = Image { access, shape: self.shape(x).to_vec() };
        let y = Image { access: to.clone(), shape };
        let slide = Slide { x, window: window.clone(), reduction, groups, weights, bias: None, finish: &|sum| sum, y };
        let sweeps = slide.sweeps(&mut self.buffers);
        self.finish(Work::Sweeps(sweeps), &to)
    }
}

/// The sweep that reduces a value along some axes. A total is a number, so bools are reduced as integers.
fn reduction_of(shape: &[usize], axes: &[usize], reduction: Reduction, value: Expression, to: &Access) -> Sweep {
    let element = value.element;
    let number = if element == Element::Bool { value.cast(Element::I32) } else { value };
    let mut sweep = Sweep::reduction(shape, axes, Total::of(reduction, number), to.clone());
    sweep.results[0].1 = sweep.results[0].1.clone().cast(element);
    sweep
}
