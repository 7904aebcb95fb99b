//! Adds up one row of a sparse product.

use super::symbolic::Engines;
use crate::matrix::{Entry, Row, Sparse};

/// MatRaptor's merge queues, one of which is spare, and the entries of each.
const QUEUES: (usize, usize) = Engines::PUBLISHED.queues;

/// Which terms of a sum are added up apart, before those parts are added in turn.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Order {
    Plain,
    /// Those in each block of so many columns of A.
    Blocks(usize),
    /// Those whose rows of B are dealt to the same one of so many groups.
    Groups(usize),
    /// Those that are merged into the same queue.
    Queues,
}

impl Order {
    pub fn part_of(self, column: u32) -> usize {
        match self {
            Self::Plain | Self::Queues => 0,
            Self::Blocks(side) => column as usize / side,
            Self::Groups(groups) => column as usize % groups,
        }
    }
}

/// A column of C and its sum.
type Sum = (u32, f64);

/// A sum for any column, which is emptied in the time that it took to fill.
struct Accumulator {
    /// For each column, one more than its place in `sums`, or 0.
    places: Vec<u32>,
    sums: Vec<Sum>,
    is_single: bool,
}

fn rounded(value: f64, is_single: bool) -> f64 {
    if is_single { f64::from(value as f32) } else { value }
}

impl Accumulator {
    fn add(&mut self, (column, term): Sum) {
        match &mut self.places[column as usize] {
            place @ 0 => {
                self.sums.push((column, term));
                *place = self.sums.len() as u32;
            }
            place => {
                let (_, sum) = &mut self.sums[*place as usize - 1];
                *sum = rounded(*sum + term, self.is_single);
            }
        }
    }

    fn drain(&mut self) -> impl Iterator<Item = Sum> {
        self.sums.drain(..).inspect(|&(column, _)| self.places[column as usize] = 0)
    }
}

/// An entry of A, and the row of B that it scales.
pub(super) struct Term<'a> {
    pub entry: Entry,
    pub row: Row<'a>,
}

impl<'a> Term<'a> {
    /// `None` if that row is empty.
    pub fn new(entry: Entry, b: &'a Sparse) -> Option<Self> {
        Some(Self { entry, row: b.row(entry.column as usize) }).filter(|term| !term.row.columns.is_empty())
    }

    fn products(&self, is_single: bool) -> impl Iterator<Item = Sum> {
        self.row.entries().map(move |(column, value)| (column as u32, rounded(self.entry.value * value, is_single)))
    }
}

pub(super) struct Adder {
    order: Order,
    total: Accumulator,
    part: Accumulator,
    queues: Vec<Vec<Sum>>,
}

impl Adder {
    /// Sums are rounded to f32 if `is_single`.
    pub fn new(cols: usize, order: Order, is_single: bool) -> Self {
        let [total, part] = [(); 2].map(|()| Accumulator { places: vec![0; cols], sums: Vec::new(), is_single });
        Self { order, total, part, queues: vec![Vec::new(); QUEUES.0 - 1] }
    }

    /// Gives the sums of a row of A, whose entries are in order, with their columns rising.
    pub fn add_row(&mut self, row: &[Term<'_>], give: impl FnMut(Sum)) {
        if self.order == Order::Queues && self.fill_queues(row) {
            for &sum in self.queues.iter().flatten() {
                self.total.add(sum);
            }
        } else {
            let Self { order, total, part, .. } = self;
            let parts =
                row.chunk_by(|first, second| order.part_of(first.entry.column) == order.part_of(second.entry.column));
            for (number, terms) in parts.enumerate() {
                let own = if number == 0 { &mut *total } else { &mut *part };
                let is_single = own.is_single;
                for product in terms.iter().flat_map(|term| term.products(is_single)) {
                    own.add(product);
                }
                for sum in part.drain() {
                    total.add(sum);
                }
            }
        }
        self.total.sums.sort_unstable_by_key(|&(column, _)| column);
        self.total.drain().for_each(give);
    }

    /// Each row of B is merged with the shortest queue. If one overflows, the row of C is left to the host.
    fn fill_queues(&mut self, row: &[Term<'_>]) -> bool {
        self.queues.iter_mut().for_each(Vec::clear);
        row.iter().all(|term| {
            let shortest = self.queues.iter_mut().min_by_key(|queue| queue.len()).expect("there are queues");
            for sum in shortest.drain(..).chain(term.products(self.total.is_single)) {
                self.part.add(sum);
            }
            shortest.extend(self.part.drain());
            shortest.len() <= QUEUES.1
        })
    }
}
