//! Adds up one row of a sparse product C = A B, with the order and the rounding of an engine.
//!
//! A row of C is a sum of rows of B, each scaled by an entry in that row of A.

use super::symbolic::Engines;
use crate::matrix::{Entry, Row, Sparse};

/// How many of MatRaptor's merge queues hold sums. One more is spare.
const WORKING_QUEUES: usize = Engines::PUBLISHED.queues.count - 1;
/// The entries that each of those queues has room for.
const QUEUE_CAPACITY: usize = Engines::PUBLISHED.queues.capacity;

/// How an engine splits a sum into *parts*. Each part is added up on its own, and then the parts are added in turn.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum SumOrder {
    /// All the terms are one part.
    Plain,
    /// A part is the terms in one block of A's columns. The number is the width of a block.
    Blocks(usize),
    /// A part is the terms whose rows of B are in one group. Row k is in group k modulo the number.
    Groups(usize),
    /// A part is the terms that are merged into the same queue.
    Queues,
}

impl SumOrder {
    /// The part that a term belongs to, by its column of A. Queues are chosen later, by their lengths.
    pub fn part_of(self, column: u32) -> usize {
        match self {
            Self::Plain | Self::Queues => 0,
            Self::Blocks(side) => column as usize / side,
            Self::Groups(groups) => column as usize % groups,
        }
    }
}

/// A column of C and its sum.
type ColumnSum = (u32, f64);

/// A row of sums, to which a term can be added in any column. It is emptied in the time that it took to fill.
struct SparseAccumulator {
    /// For each column, one more than its place in `sums`, or 0.
    places: Vec<u32>,
    sums: Vec<ColumnSum>,
    precision: Precision,
}

/// The float type that an engine multiplies and adds in.
#[derive(Clone, Copy)]
pub(super) enum Precision {
    Single,
    Double,
}

impl Precision {
    fn round(self, value: f64) -> f64 {
        match self {
            Self::Single => f64::from(value as f32),
            Self::Double => value,
        }
    }
}

impl SparseAccumulator {
    fn new(cols: usize, precision: Precision) -> Self {
        Self { places: vec![0; cols], sums: Vec::new(), precision }
    }

    fn add(&mut self, (column, term): ColumnSum) {
        let place = &mut self.places[column as usize];
        if *place == 0 {
            self.sums.push((column, term));
            *place = self.sums.len() as u32;
        } else {
            let (_, sum) = &mut self.sums[*place as usize - 1];
            *sum = self.precision.round(*sum + term);
        }
    }

    /// Takes out the sums. The iterator must be run to its end, since it clears each place as it goes.
    fn drain(&mut self) -> impl Iterator<Item = ColumnSum> {
        self.sums.drain(..).inspect(|&(column, _)| self.places[column as usize] = 0)
    }
}

/// An entry of A, and the row of B that it scales.
pub(super) struct ScaledRow<'a> {
    pub entry: Entry,
    pub row: Row<'a>,
}

impl<'a> ScaledRow<'a> {
    /// Gives `None` if the entry's row of B is empty.
    pub fn new(entry: Entry, b: &'a Sparse) -> Option<Self> {
        let row = b.row(entry.column as usize);
        if row.columns.is_empty() { None } else { Some(Self { entry, row }) }
    }

    fn products(&self, precision: Precision) -> impl Iterator<Item = ColumnSum> {
        self.row.entries().map(move |(column, value)| (column as u32, precision.round(self.entry.value * value)))
    }
}

/// The space in which rows of C are added up, one after another.
pub(super) struct RowAdder {
    order: SumOrder,
    /// The sum of the parts so far.
    total: SparseAccumulator,
    /// The part that is being added up.
    part: SparseAccumulator,
    queues: Vec<Vec<ColumnSum>>,
}

impl RowAdder {
    pub fn new(cols: usize, order: SumOrder, precision: Precision) -> Self {
        let total = SparseAccumulator::new(cols, precision);
        let part = SparseAccumulator::new(cols, precision);
        Self { order, total, part, queues: vec![Vec::new(); WORKING_QUEUES] }
    }

    /// Adds up the terms of a row, which are sorted by part.
    ///
    /// The sums come with their columns rising, and must all be taken before the next row.
    pub fn add_row(&mut self, terms: &[ScaledRow<'_>]) -> impl Iterator<Item = ColumnSum> {
        if self.order == SumOrder::Queues && self.try_fill_queues(terms) {
            for &sum in self.queues.iter().flatten() {
                self.total.add(sum);
            }
        } else {
            self.add_parts(terms);
        }
        self.total.sums.sort_unstable_by_key(|&(column, _)| column);
        self.total.drain()
    }

    fn add_parts(&mut self, terms: &[ScaledRow<'_>]) {
        let Self { order, total, part, .. } = self;
        let precision = total.precision;
        let parts =
            terms.chunk_by(|first, second| order.part_of(first.entry.column) == order.part_of(second.entry.column));
        for (number, terms) in parts.enumerate() {
            // The total is still empty during the first part, which can therefore go straight into it.
            let accumulator = if number == 0 { &mut *total } else { &mut *part };
            for term in terms {
                for product in term.products(precision) {
                    accumulator.add(product);
                }
            }
            for sum in part.drain() {
                total.add(sum);
            }
        }
    }

    /// Merges each term with the shortest queue.
    ///
    /// Returns false if a queue overflows. The engine leaves such a row to the host.
    fn try_fill_queues(&mut self, terms: &[ScaledRow<'_>]) -> bool {
        for queue in &mut self.queues {
            queue.clear();
        }
        for term in terms {
            let shortest = self.queues.iter_mut().min_by_key(|queue| queue.len()).expect("there are queues");
            for sum in shortest.drain(..).chain(term.products(self.total.precision)) {
                self.part.add(sum);
            }
            shortest.extend(self.part.drain());
            if shortest.len() > QUEUE_CAPACITY {
                return false;
            }
        }
        true
    }
}
