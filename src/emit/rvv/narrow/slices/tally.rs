//! Counts the slices of a route, and follows their accesses through a model of the cache, which prices the route.

use super::SliceTask;
use super::prices::Prices;
use super::steps::Slice;
use crate::emit::layer::cache::CacheSets;
use crate::emit::riscv::{CACHE_LINE, CACHE_MISS, CACHE_WAYS};
use crate::emit::rvv::encoding::{SliceShape, StepKind};

/// How much a route uses one shape of slice.
pub(super) struct UsedShape {
    pub shape: SliceShape,
    slices: usize,
    /// The steps of each kind, in all those slices.
    pub steps: [usize; StepKind::ALL.len()],
}

/// The work of a route.
#[derive(Default)]
pub(super) struct Tally {
    /// The shapes, from the one with the most slices to the one with the fewest.
    pub shapes: Vec<UsedShape>,
    /// The bytes of the arrays.
    pub bytes: usize,
    misses: usize,
    /// The misses that every route has, since it reads its arrays, x and y at least once.
    unavoidable_misses: usize,
}

impl Tally {
    /// The cycles if every access hits the cache.
    pub fn cycles(&self, prices: Prices<'_>) -> f64 {
        let mut cycles = 0.0;
        for &UsedShape { shape, slices, steps } in &self.shapes {
            cycles += slices as f64 * prices.slice_cycles(shape);
            for kind in StepKind::ALL {
                cycles += steps[kind as usize] as f64 * prices.step_cycles(shape, kind);
            }
        }
        cycles
    }

    pub fn cycles_of_misses(&self) -> f64 {
        self.misses as f64 * CACHE_MISS
    }

    /// The cycles lost to lines of x and y that were evicted and then needed again.
    pub fn cycles_of_scattered_misses(&self) -> f64 {
        self.misses.saturating_sub(self.unavoidable_misses) as f64 * CACHE_MISS
    }
}

/// Makes a [`Tally`]. It places x at the address 0, y after it, and the arrays after y.
pub(super) struct Counter<'a> {
    task: SliceTask<'a>,
    tally: Tally,
    cache: CacheSets<CACHE_WAYS>,
    y_start: usize,
    arrays_start: usize,
}

impl<'a> Counter<'a> {
    pub fn new(task: SliceTask<'a>) -> Self {
        let cache = CacheSets::new(task.core.vector_cache / CACHE_LINE);
        let y_start = (task.matrix.cols * task.numbers.operand_bytes()).next_multiple_of(CACHE_LINE);
        let arrays_start = y_start + (task.matrix.rows * task.numbers.sum_bytes()).next_multiple_of(CACHE_LINE);
        Self { task, tally: Tally::default(), cache, y_start, arrays_start }
    }

    pub fn count(&mut self, slice: &Slice) {
        let shape = slice.shape;
        let shapes = &mut self.tally.shapes;
        let number = shapes.iter().position(|used| used.shape == shape).unwrap_or_else(|| {
            shapes.push(UsedShape { shape, slices: 0, steps: Default::default() });
            shapes.len() - 1
        });
        shapes[number].slices += 1;

        let lanes = slice.rows.len();
        let numbers = self.task.numbers;
        self.read_arrays(Prices::slice_bytes(shape, lanes));
        for step in &slice.steps {
            self.tally.shapes[number].steps[step.kind as usize] += 1;
            self.read_arrays(self.task.prices().step_bytes(shape, step.kind, lanes));
            let columns = if step.kind == StepKind::Column { &step.columns[..1] } else { &step.columns[..lanes] };
            for &column in columns.iter().flatten() {
                self.touch(column as usize * numbers.operand_bytes());
            }
        }
        for &row in &slice.rows {
            self.touch(self.y_start + row as usize * numbers.sum_bytes());
        }
    }

    pub fn finish(mut self) -> Tally {
        self.tally.shapes.sort_by_key(|used| std::cmp::Reverse(used.slices));
        Tally { unavoidable_misses: (self.arrays_start + self.tally.bytes) / CACHE_LINE, ..self.tally }
    }

    fn read_arrays(&mut self, bytes: usize) {
        let first_new_line = self.tally.bytes.next_multiple_of(CACHE_LINE);
        self.tally.bytes += bytes;
        for offset in (first_new_line..self.tally.bytes).step_by(CACHE_LINE) {
            self.touch(self.arrays_start + offset);
        }
    }

    fn touch(&mut self, address: usize) {
        self.tally.misses += usize::from(self.cache.misses((address / CACHE_LINE) as u64));
    }
}
