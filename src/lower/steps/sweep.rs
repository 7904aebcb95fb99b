//! One fused loop nest, before the order of its loops is chosen.

use super::{Access, BufferId, Expression, Term};
use crate::graph::Reduction;

/// For each element of `shape`, adds to the totals and makes the stores. After the `reduced` axes, gives the results.
#[derive(Clone, Debug, Default)]
pub(crate) struct Sweep {
    pub shape: Vec<usize>,
    pub reduced: Vec<usize>,
    pub totals: Vec<Total>,
    /// A total in one of these is its value so far.
    pub stores: Vec<(Access, Expression)>,
    pub results: Vec<(Access, Expression)>,
    /// The model fails if one of these floats is a NaN anywhere. With any, every axis is reduced.
    pub watched: Vec<Expression>,
}

#[derive(Clone, Debug)]
pub(crate) struct Total {
    pub reduction: Reduction,
    pub start: Expression,
    pub terms: Vec<Expression>,
}

impl Total {
    pub fn of(reduction: Reduction, term: Expression) -> Self {
        Self { reduction, start: Expression::first_of(&reduction.identity(term.element)), terms: vec![term] }
    }
}

impl Sweep {
    pub fn map(shape: &[usize], to: Access, value: Expression) -> Self {
        Self { shape: shape.to_vec(), stores: vec![(to, value)], ..Self::default() }
    }

    pub fn reduction(shape: &[usize], reduced: &[usize], total: Total, to: Access) -> Self {
        let results = vec![(to, Expression::total(0, total.start.element))];
        Self { shape: shape.to_vec(), reduced: reduced.to_vec(), totals: vec![total], results, ..Self::default() }
    }

    /// The same map, which also makes the model fail if one of these floats is a NaN.
    pub fn watching(self, watched: Vec<Expression>) -> Self {
        Self { reduced: (0..self.shape.len()).collect(), watched, ..self }
    }

    pub fn writes(&self) -> impl Iterator<Item = &(Access, Expression)> {
        self.stores.iter().chain(&self.results)
    }

    pub fn expressions(&self) -> impl Iterator<Item = &Expression> {
        let totals = self.totals.iter().flat_map(|total| total.terms.iter().chain([&total.start]));
        totals.chain(self.writes().map(|(_, value)| value)).chain(&self.watched)
    }

    pub fn reads(&self) -> impl Iterator<Item = &Access> {
        self.expressions().flat_map(Expression::accesses)
    }

    /// Whether a total is stored as it grows, so that its terms must come in order.
    pub fn is_running(&self) -> bool {
        self.stores.iter().flat_map(|(_, value)| value.terms()).any(|term| matches!(term, Term::Total(_)))
    }

    /// Pairs of a buffer that it fills and one from which it reads nothing but the element that it then stores.
    pub fn overwritable(&self) -> Vec<(BufferId, BufferId)> {
        let [(to, _)] = &self.stores[..] else { return Vec::new() };
        let is_in_step = |read: &Access| read.offset == to.offset && read.strides == to.strides;
        let terms = || self.expressions().flat_map(Expression::terms);
        let is_table = |buffer| terms().any(|term| matches!(term, Term::Lookup(table, _) if table.buffer == buffer));
        let is_free = |buffer| !is_table(buffer) && self.reads().filter(|read| read.buffer == buffer).all(is_in_step);
        self.reads().filter(|read| is_free(read.buffer)).map(|read| (to.buffer, read.buffer)).collect()
    }

    pub fn with_accesses(&self, replace: &dyn Fn(&Access) -> Access) -> Self {
        let mut sweep = self.with_expressions(&|value| value.with_accesses(replace));
        for (to, _) in sweep.stores.iter_mut().chain(&mut sweep.results) {
            *to = replace(to);
        }
        sweep
    }

    pub fn with_expressions(&self, replace: &dyn Fn(&Expression) -> Expression) -> Self {
        let writes =
            |writes: &[(Access, Expression)]| writes.iter().map(|(to, value)| (to.clone(), replace(value))).collect();
        let total = |total: &Total| Total {
            reduction: total.reduction,
            start: replace(&total.start),
            terms: total.terms.iter().map(replace).collect(),
        };
        Self {
            shape: self.shape.clone(),
            reduced: self.reduced.clone(),
            totals: self.totals.iter().map(total).collect(),
            stores: writes(&self.stores),
            results: writes(&self.results),
            watched: self.watched.iter().map(replace).collect(),
        }
    }

    /// One sweep for both, if they are maps that read neighbouring elements. They then share their loads.
    pub fn with_twin(&self, other: &Self) -> Option<Self> {
        let ([(to, value)], [(other_to, other_value)]) = (&self.stores[..], &other.stores[..]) else { return None };
        let own = value.accesses();
        let others = other_value.accesses();
        let is_next = |(a, b): (&&Access, &&Access)| {
            a.buffer == b.buffer && a.buffer != to.buffer && a.strides == b.strides && a.offset.abs_diff(b.offset) == 1
        };
        let are_maps = self.totals.is_empty() && other.totals.is_empty() && self.shape == other.shape;
        let are_alike = to.buffer == other_to.buffer && to.strides == other_to.strides && own.len() == others.len();
        let has_gaps = own.first().is_some_and(|first| first.strides.contains(&2));
        let stores = vec![self.stores[0].clone(), other.stores[0].clone()];
        (are_maps && are_alike && has_gaps && own.iter().zip(&others).take(1).all(is_next))
            .then(|| Self { stores, ..self.clone() })
    }

    /// `turns` entries of an axis, `step` apart from `first`.
    pub fn part(&self, axis: usize, first: usize, turns: usize, step: usize) -> Self {
        let mut part = self.with_accesses(&|access| {
            let mut access = access.moved(axis, first);
            access.strides[axis] *= if turns == 1 { 0 } else { step as isize };
            access
        });
        part.shape[axis] = turns;
        part
    }

    /// With `factor` terms in each turn of a reduced axis, whose length that must divide.
    pub fn unrolled(&self, axis: usize, factor: usize) -> Self {
        let turns = self.shape[axis] / factor;
        let mut whole = self.part(axis, 0, turns, factor);
        for first in 1..factor {
            for (total, more) in whole.totals.iter_mut().zip(self.part(axis, first, turns, factor).totals) {
                total.terms.extend(more.terms);
            }
        }
        whole
    }

    /// Sweeps that work on up to `most` entries of an axis at once, which then share their loads.
    pub fn jammed(&self, axis: usize, most: usize) -> Vec<Self> {
        let length = self.shape[axis];
        let factor = length.div_ceil(length.div_ceil(most));
        let rest = length % factor;
        let mut sweeps = vec![self.jam(axis, 0, length / factor, factor)];
        if rest > 0 {
            sweeps.push(self.jam(axis, length - rest, 1, rest));
        }
        sweeps
    }

    fn jam(&self, axis: usize, first: usize, turns: usize, factor: usize) -> Self {
        let mut whole = self.part(axis, first, turns, factor);
        for entry in 1..factor {
            let more = self.part(axis, first + entry, turns, factor);
            let earlier = whole.totals.len();
            let mut renumbered = |leaf: &Expression| match leaf.term {
                Term::Total(index) => Some(Expression::total(earlier + index, leaf.element)),
                _ => Some(leaf.clone()),
            };
            for (to, value) in more.results {
                whole.results.push((to, value.with_leaves(&mut renumbered).expect("every leaf is replaced")));
            }
            whole.totals.extend(more.totals);
        }
        whole
    }
}
