//! The product of any sparse matrix with one vector, for a layer's kernel and a whole model alike.
//!
//! The matrix is cut into *slices*. A slice is some rows whose sums fill a vector, and each of its *steps* multiplies
//! one weight for every lane. Gathering the inputs takes a cycle for each lane, and scattering the outputs another, so
//! each part of the matrix gets the kind of slice that needs the least of those:
//!
//! | Rows | Their slices | Found by |
//! |---|---|---|
//! | Banded, or with shared columns | Neighbouring rows, whose steps load a run of x or one element | [`bands`] |
//! | Blocked | Each lane has a *stack* of two or three rows, which share a gather | [`stacks`] |
//! | Short and uneven | Rows of nearly equal length, from anywhere in a window | [`pool`] |
//! | Long | One row along the vector, whose lanes are added up at the end | [`pool`] |
//!
//! This file tries several [`Route`]s through the matrix, and keeps the one that [`prices`] and [`tally`] find the
//! fastest. [`arrays`] then encodes its slices, and [`code`] writes the loops that read them.

mod arrays;
mod bands;
pub(in crate::emit::rvv) mod code;
mod pool;
mod prices;
mod stacks;
mod steps;
mod tally;

use std::ops::Range;

use crate::emit::riscv::Core;
use crate::emit::rvv::cache_for_x;
use crate::emit::rvv::encoding::SliceShape;
use crate::emit::rvv::numbers::NumberTypes;
use crate::matrix::Sparse;
pub(in crate::emit::rvv) use arrays::SliceArrays;
use bands::Band;
use pool::Pool;
use prices::Prices;
use stacks::Stacks;
use steps::Slice;
use tally::Tally;

/// Offsets in bytes must be less than this, since RV32 and RV64 read them with the same signed load.
const REACH: usize = 1 << 31;
/// Other routes are tried only if misses in x and y take more than this share of the cycles.
const TOLERATED_MISS_SHARE: f64 = 0.15;
/// The outputs of a window usually take one part in so many of the cache.
const WINDOWS_IN_CACHE: usize = 4;
/// The rows of a window that is to keep its inputs in the cache too.
const SMALL_WINDOW_ROWS: usize = 256;

/// A product y = W x to cut into slices.
#[derive(Clone, Copy)]
pub(in crate::emit::rvv) struct SliceTask<'a> {
    pub matrix: &'a Sparse,
    /// An order of the rows in which neighbours may share inputs.
    pub order: Option<&'a [u32]>,
    pub numbers: NumberTypes,
    /// The core that the slices are chosen for.
    pub core: &'a Core,
}

/// One way to go through a matrix.
#[derive(Clone, Copy)]
struct Route {
    /// Whether a band may gather. That saves scattering its outputs, but it pads more and takes x in no blocks.
    bands_gather: bool,
    /// The pool takes the columns in blocks this wide, so that a block of x can stay in the cache.
    block_cols: usize,
    /// The pool sorts about this many rows at a time. More rows need less padding, but use more of x and y.
    window_rows: usize,
    follows_order: bool,
}

/// What all the routes need to know of the rows that one core takes.
struct Part {
    bands: Vec<Band>,
    stacks: Stacks,
}

/// A product with its route chosen and priced.
pub(in crate::emit::rvv) struct SlicePlan<'a> {
    task: SliceTask<'a>,
    parts: Vec<Part>,
    route: Route,
    tally: Tally,
}

impl<'a> SliceTask<'a> {
    fn prices(self) -> Prices<'a> {
        Prices { core: self.core, numbers: self.numbers }
    }

    /// No slices take fewer cycles than these, which would need every lane of the cheapest step to have a weight.
    pub fn least_cycles(self) -> f64 {
        self.matrix.nnz() as f64 * self.prices().least_for_entry()
    }

    /// Hands `visit` the slices of a part, in the order in which they must run.
    fn follow(self, route: Route, part: &Part, visit: &mut dyn FnMut(Slice)) {
        let mut pool = Pool::new(self);
        let mut kept = Vec::new();
        for band in &part.bands {
            match band.gathers_in_place(self, &part.stacks, route.bands_gather) {
                Some(gathers) => {
                    pool.add_leftovers(band, gathers);
                    kept.push((band, gathers));
                }
                None => pool.add_rows(band.rows.clone()),
            }
        }
        let mut kept = kept.into_iter().peekable();
        pool.each_window(route, &part.stacks, |window| {
            // A band starts the sums that its leftovers add to. Coming just before them, it leaves them in the cache.
            let last_row = window.last_row();
            while let Some((band, gathers)) = kept.next_if(|(band, _)| band.rows.start <= last_row) {
                visit(band.slice(self, gathers));
            }
            window.each_slice(visit);
        });
        for (band, gathers) in kept {
            visit(band.slice(self, gathers));
        }
    }

    fn tally(self, route: Route, parts: &[Part]) -> Tally {
        let mut counter = tally::Counter::new(self);
        for part in parts {
            self.follow(route, part, &mut |slice| counter.count(&slice));
        }
        counter.finish()
    }

    /// The routes that may miss the cache less than the plain one, which they vary.
    fn other_routes(self, plain: Route) -> Vec<Route> {
        let cached_cols = cache_for_x(self.core) / self.numbers.operand_bytes();
        let cols = self.matrix.cols;
        let mut widths = Vec::from([cached_cols, cached_cols * 2 / 3].map(|most| cols.div_ceil(cols.div_ceil(most))));
        widths.dedup();
        widths.retain(|&block_cols| block_cols < cols);
        let mut routes: Vec<Route> = widths.into_iter().map(|block_cols| Route { block_cols, ..plain }).collect();
        let small_windows = Route { window_rows: SMALL_WINDOW_ROWS, ..plain };
        routes.push(small_windows);
        if self.order.is_some() {
            routes.extend([plain, small_windows].map(|route| Route { follows_order: true, ..route }));
        }
        routes
    }
}

impl<'a> SlicePlan<'a> {
    /// Plans slices for each of the ranges of rows, unless the product is too large for their offsets.
    pub fn new(task: SliceTask<'a>, parts: &[Range<usize>]) -> Option<Self> {
        let matrix = task.matrix;
        if matrix.cols == 0 || matrix.rows.max(matrix.cols) >= REACH / task.numbers.sum_bytes() {
            return None;
        }
        let mut finder = bands::Finder::new(task);
        let survey =
            |rows: &Range<usize>| Part { bands: finder.bands(rows.clone()), stacks: Stacks::find(task, rows.clone()) };
        let parts: Vec<Part> = parts.iter().map(survey).collect();

        let window_rows = task.core.vector_cache / WINDOWS_IN_CACHE / task.numbers.sum_bytes();
        let route = Route { bands_gather: true, block_cols: matrix.cols, window_rows, follows_order: false };
        let mut best = Self { task, tally: task.tally(route, &parts), route, parts };
        let plain = Route { bands_gather: false, ..route };
        best.try_route(plain);
        if best.tally.cycles_of_scattered_misses() > TOLERATED_MISS_SHARE * best.cost() {
            for route in task.other_routes(plain) {
                best.try_route(route);
            }
        }
        (best.tally.bytes < REACH).then_some(best)
    }

    fn try_route(&mut self, route: Route) {
        let tally = self.task.tally(route, &self.parts);
        if tally.cycles(self.task.prices()) + tally.cycles_of_misses() < self.cost() {
            self.route = route;
            self.tally = tally;
        }
    }

    /// The cycles on a core, if every access hits the cache.
    pub fn cycles(&self, core: &Core) -> f64 {
        self.tally.cycles(Prices { core, numbers: self.task.numbers })
    }

    /// The cycles that the core which it was planned for loses, if its cache starts cold.
    pub fn cycles_of_misses(&self) -> f64 {
        self.tally.cycles_of_misses()
    }

    fn cost(&self) -> f64 {
        self.cycles(self.task.core) + self.cycles_of_misses()
    }

    /// The bytes of its arrays.
    pub fn bytes(&self) -> usize {
        self.tally.bytes
    }

    pub fn follows_order(&self) -> bool {
        self.route.follows_order
    }

    /// The shapes of its slices. The arrays number them from 1.
    pub fn shapes(&self) -> Vec<SliceShape> {
        self.tally.shapes.iter().map(|used| used.shape).collect()
    }

    pub fn arrays(&self) -> SliceArrays {
        let shapes = self.shapes();
        let mut arrays = SliceArrays::default();
        for part in &self.parts {
            arrays.start_part();
            self.task.follow(self.route, part, &mut |slice| arrays.push(self.task, &shapes, &slice));
            arrays.end_part();
        }
        arrays
    }
}
