//! The elements that each dataflow moves to and from memory for C = A B.
//!
//! The model for a dense B is from "Mentor" by Lu and others, and that for a sparse B from Park's dissertation.

use super::Dataflow;
use super::features::Fetches;
use crate::check::products::symbolic::SymbolicProduct;
use crate::matrix::Sparse;

const NAMES: [&str; 4] = ["inner", "outer", "row-wise", "column-wise"];

/// For each dataflow its elements of A, of B, of partial sums and of C.
#[derive(Clone, Copy, Default)]
pub(crate) struct Traffic {
    moved: [[u128; 4]; 4],
    /// The elements that A and B have.
    sizes: [u128; 2],
}

impl Traffic {
    /// `lanes` rows of A, or columns of B, are worked on at once and share what they read. C is not counted.
    pub fn dense(a: &Sparse, n: usize, lanes: usize) -> Self {
        let fetches = Fetches::of(a, lanes).ideal as u128;
        let passes = a.rows.div_ceil(lanes) as u128;
        let strips = n.div_ceil(lanes) as u128;
        let nnz = a.nnz() as u128;
        let n = n as u128;
        let b = a.cols as u128 * n;
        let moved =
            [[nnz, passes * b, 0, 0], [nnz, b, 2 * nnz * n, 0], [nnz, fetches * n, 0, 0], [strips * nnz, b, 0, 0]];
        Self { moved, sizes: [nnz, b] }
    }

    /// With no cache.
    pub fn sparse(a: &Sparse, b: &Sparse, product: &SymbolicProduct) -> Self {
        let [passes, a, b, f, c] =
            [a.row_ids.len(), a.nnz(), b.nnz(), product.multiplies, product.nnz].map(|count| count as u128);
        Self { moved: [[a, passes * b, 0, c], [a, b, 2 * f, c], [a, f, 0, c], [f, b, 0, c]], sizes: [a, b] }
    }

    pub fn plus(mut self, other: &Self) -> Self {
        let sums = self.moved.as_flattened_mut().iter_mut().chain(&mut self.sizes);
        for (sum, term) in sums.zip(other.moved.as_flattened().iter().chain(&other.sizes)) {
            *sum += term;
        }
        self
    }

    /// The least traffic first.
    pub fn ranked(&self) -> Vec<Dataflow> {
        let narrow = |count: u128| u64::try_from(count).unwrap_or(u64::MAX);
        let describe = |(name, moved): (&&str, &[u128; 4])| Dataflow {
            name: (*name).to_owned(),
            traffic: narrow(moved.iter().sum()),
            reads_of_a: moved[0] as f64 / self.sizes[0].max(1) as f64,
            reads_of_b: moved[1] as f64 / self.sizes[1].max(1) as f64,
            partial_sums: narrow(moved[2]),
        };
        let mut all: Vec<Dataflow> = NAMES.iter().zip(&self.moved).map(describe).collect();
        all.sort_by_key(|dataflow| dataflow.traffic);
        all
    }
}
