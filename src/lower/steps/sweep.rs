//! One fused loop nest, before the order of its loops is chosen.
//!
//! ```text
//! for each index along the kept axes:
//!     start the totals
//!     for each index along the reduced axes:
//!         add the terms to the totals
//!         write the stores
//!     write the results
//! ```
//! A sweep with stores and no totals is a *map*.

use super::{Access, BufferId, Expression, Overwrite, Term};
use crate::graph::Reduction;

/// For each element of `shape`, adds to the totals and makes the stores. After the `reduced` axes, gives the results.
#[derive(Clone, Debug, Default)]
pub(crate) struct Sweep {
    pub shape: Vec<usize>,
    /// The axes along which the totals grow.
    pub reduced: Vec<usize>,
    pub totals: Vec<Total>,
    /// What is stored for every element. A total in one of these is its value so far.
    pub stores: Vec<(Access, Expression)>,
    /// What is stored each time that the reduced axes end.
    pub results: Vec<(Access, Expression)>,
    /// The model fails if one of these floats is a NaN anywhere. If there are any, every axis counts as reduced, so
    /// that the test is made once at the end.
    pub watched: Vec<Expression>,
}

/// A sum, a product or an extreme along a sweep's reduced axes.
#[derive(Clone, Debug)]
pub(crate) struct Total {
    pub reduction: Reduction,
    pub start: Expression,
    /// What each element adds. There are several terms if the sweep was unrolled.
    pub terms: Vec<Expression>,
}

impl Total {
    /// The total of one term, which starts at the reduction's identity.
    pub fn of(reduction: Reduction, term: Expression) -> Self {
        Self { reduction, start: Expression::first_of(&reduction.identity(term.element)), terms: vec![term] }
    }
}

impl Sweep {
    /// The sweep that stores a value for each element.
    pub fn map(shape: &[usize], to: Access, value: Expression) -> Self {
        Self { shape: shape.to_vec(), stores: vec![(to, value)], ..Self::default() }
    }

    /// The sweep that stores one total.
    pub fn reduction(shape: &[usize], reduced: &[usize], total: Total, to: Access) -> Self {
        let results = vec![(to, Expression::total(0, total.start.element))];
        Self { shape: shape.to_vec(), reduced: reduced.to_vec(), totals: vec![total], results, ..Self::default() }
    }

    /// This map, changed to also make the model fail if one of these floats is a NaN.
    pub fn watching(self, watched: Vec<Expression>) -> Self {
        Self { reduced: (0..self.shape.len()).collect(), watched, ..self }
    }

    /// The stores and the results.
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
        self.stores.iter().any(|(_, value)| value.has_total())
    }

    /// The ways in which the sweep's only store could replace a buffer that it reads.
    pub fn overwritable(&self) -> Vec<Overwrite> {
        let [(to, _)] = &self.stores[..] else { return Vec::new() };
        let replaceable = self.reads().filter(|read| self.reads_in_step_with(read.buffer, to));
        replaceable.map(|read| Overwrite { new: to.buffer, old: read.buffer, lead: 0 }).collect()
    }

    /// Whether each iteration reads nothing of a buffer but the element with the index that `to` has then.
    fn reads_in_step_with(&self, buffer: BufferId, to: &Access) -> bool {
        let mut terms = self.expressions().flat_map(Expression::terms);
        let is_table = terms.any(|term| matches!(term, Term::Lookup(table, _) if table.buffer == buffer));
        let mut reads = self.reads().filter(|read| read.buffer == buffer);
        !is_table && reads.all(|read| read.offset == to.offset && read.strides == to.strides)
    }

    /// The sweep with each access replaced, whether it is read or written.
    pub fn with_accesses(&self, replace: &dyn Fn(&Access) -> Access) -> Self {
        let mut sweep = self.with_expressions(&|value| value.with_accesses(replace));
        for (to, _) in sweep.stores.iter_mut().chain(&mut sweep.results) {
            *to = replace(to);
        }
        sweep
    }

    /// The sweep with each of its expressions replaced.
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

    /// One sweep for two maps, if one reads the even elements of a tensor and the other the odd ones.
    ///
    /// They then share their loads. The copies for a convolution of stride 2 are such twins.
    pub fn with_twin(&self, other: &Self) -> Option<Self> {
        let [(to, value)] = &self.stores[..] else { return None };
        let [(other_to, other_value)] = &other.stores[..] else { return None };
        let are_maps = self.totals.is_empty() && other.totals.is_empty() && self.shape == other.shape;
        let store_alike = to.buffer == other_to.buffer && to.strides == other_to.strides;
        let reads = value.accesses();
        let other_reads = other_value.accesses();
        if !are_maps || !store_alike || reads.len() != other_reads.len() {
            return None;
        }
        let read = reads.first()?;
        let other_read = other_reads.first()?;
        let read_alike = read.buffer == other_read.buffer && read.strides == other_read.strides;
        let interleave = read.strides.contains(&2) && read.offset.abs_diff(other_read.offset) == 1;
        if !read_alike || !interleave || read.buffer == to.buffer {
            return None;
        }
        Some(Self { stores: vec![self.stores[0].clone(), other.stores[0].clone()], ..self.clone() })
    }

    /// The sweep over only `count` entries of an axis, `step` apart from `first`.
    pub fn part(&self, axis: usize, first: usize, count: usize, step: usize) -> Self {
        let mut part = self.with_accesses(&|access| {
            let mut access = access.moved(axis, first);
            access.strides[axis] *= if count == 1 { 0 } else { step as isize };
            access
        });
        part.shape[axis] = count;
        part
    }

    /// The sweep with `factor` terms in each iteration of a reduced axis, whose length `factor` must divide.
    pub fn unrolled(&self, axis: usize, factor: usize) -> Self {
        let count = self.shape[axis] / factor;
        let mut whole = self.part(axis, 0, count, factor);
        for first in 1..factor {
            for (total, more) in whole.totals.iter_mut().zip(self.part(axis, first, count, factor).totals) {
                total.terms.extend(more.terms);
            }
        }
        whole
    }

    /// Unroll and jam: reductions that work on up to `most` entries of a kept axis at once, which share their loads.
    pub fn jammed(&self, axis: usize, most: usize) -> Vec<Self> {
        let length = self.shape[axis];
        // The entries are shared evenly among the fewest iterations: 8 with at most 6 at once go as 4 and 4.
        let factor = length.div_ceil(length.div_ceil(most));
        let rest = length % factor;
        let mut sweeps = vec![self.jam(axis, 0, length / factor, factor)];
        if rest > 0 {
            sweeps.push(self.jam(axis, length - rest, 1, rest));
        }
        sweeps
    }

    /// The sweep over `count` groups of `factor` entries from `first`, with totals for each entry of a group.
    fn jam(&self, axis: usize, first: usize, count: usize, factor: usize) -> Self {
        let mut whole = self.part(axis, first, count, factor);
        for entry in 1..factor {
            let more = self.part(axis, first + entry, count, factor);
            let earlier_totals = whole.totals.len();
            let renumbered = |leaf: &Expression| match leaf.term {
                Term::Total(index) => Expression::total(earlier_totals + index, leaf.element),
                _ => leaf.clone(),
            };
            for (to, value) in more.results {
                whole.results.push((to, value.with_leaves(renumbered)));
            }
            whole.totals.extend(more.totals);
        }
        whole
    }
}
