//! The elements that each dataflow moves to and from memory for C = A B.
//!
//! The model for a dense B is from "Mentor" by Lu and others, and that for a sparse B from Park's dissertation.

use super::Dataflow;
use super::features::Fetches;
use crate::check::products::symbolic::SymbolicProduct;
use crate::matrix::Sparse;

/// The elements that one dataflow moves, of each kind.
#[derive(Clone, Copy, Default)]
struct Moved {
    a: u128,
    b: u128,
    /// A partial sum counts twice, since it is written and read back.
    partial_sums: u128,
    c: u128,
}

impl Moved {
    fn plus(self, other: Self) -> Self {
        Self {
            a: self.a + other.a,
            b: self.b + other.b,
            partial_sums: self.partial_sums + other.partial_sums,
            c: self.c + other.c,
        }
    }
}

/// What each of the four dataflows moves, for one product or for several together.
#[derive(Clone, Copy, Default)]
pub(crate) struct Traffic {
    inner: Moved,
    outer: Moved,
    row_wise: Moved,
    column_wise: Moved,
    /// The non-zeros of A.
    a_size: u128,
    /// The elements of B, or its non-zeros if it is sparse.
    b_size: u128,
}

impl Traffic {
    /// The traffic for a dense B of `n` columns. C is not counted.
    ///
    /// `lanes` rows of A, or columns of B, are worked on at once and share what they read.
    pub fn dense(a: &Sparse, n: usize, lanes: usize) -> Self {
        let fetched_rows = Fetches::of(a, lanes).ideal as u128;
        let passes_over_b = a.rows.div_ceil(lanes) as u128;
        let passes_over_a = n.div_ceil(lanes) as u128;
        let n = n as u128;
        let a_size = a.nnz() as u128;
        let b_size = a.cols as u128 * n;
        let once = Moved { a: a_size, b: b_size, partial_sums: 0, c: 0 };
        Self {
            inner: Moved { b: passes_over_b * b_size, ..once },
            outer: Moved { partial_sums: 2 * a_size * n, ..once },
            row_wise: Moved { b: fetched_rows * n, ..once },
            column_wise: Moved { a: passes_over_a * a_size, ..once },
            a_size,
            b_size,
        }
    }

    /// The traffic for a sparse B, with no cache.
    pub fn sparse(a: &Sparse, b: &Sparse, product: &SymbolicProduct) -> Self {
        let passes_over_b = a.row_ids.len() as u128;
        let multiplies = product.multiplies as u128;
        let a_size = a.nnz() as u128;
        let b_size = b.nnz() as u128;
        let once = Moved { a: a_size, b: b_size, partial_sums: 0, c: product.nnz as u128 };
        Self {
            inner: Moved { b: passes_over_b * b_size, ..once },
            outer: Moved { partial_sums: 2 * multiplies, ..once },
            row_wise: Moved { b: multiplies, ..once },
            column_wise: Moved { a: multiplies, ..once },
            a_size,
            b_size,
        }
    }

    pub fn plus(self, other: &Self) -> Self {
        Self {
            inner: self.inner.plus(other.inner),
            outer: self.outer.plus(other.outer),
            row_wise: self.row_wise.plus(other.row_wise),
            column_wise: self.column_wise.plus(other.column_wise),
            a_size: self.a_size + other.a_size,
            b_size: self.b_size + other.b_size,
        }
    }

    /// The dataflows, with the least traffic first.
    pub fn ranked(&self) -> Vec<Dataflow> {
        let mut dataflows = vec![
            self.describe("inner", self.inner),
            self.describe("outer", self.outer),
            self.describe("row-wise", self.row_wise),
            self.describe("column-wise", self.column_wise),
        ];
        dataflows.sort_by_key(|dataflow| dataflow.traffic);
        dataflows
    }

    fn describe(&self, name: &str, moved: Moved) -> Dataflow {
        let saturated = |count: u128| u64::try_from(count).unwrap_or(u64::MAX);
        Dataflow {
            name: name.to_owned(),
            traffic: saturated(moved.a + moved.b + moved.partial_sums + moved.c),
            reads_of_a: moved.a as f64 / self.a_size.max(1) as f64,
            reads_of_b: moved.b as f64 / self.b_size.max(1) as f64,
            partial_sums: saturated(moved.partial_sums),
        }
    }
}
