//! The matrix instructions of an MSE kernel: the windows of one strip.
//!
//! A *strip* is a few tiles of n. A *window* is the tiles of sums that are in registers together: `tall` tiles of W's
//! rows by `wide` tiles of n. It *slides* along W's columns, and each *step* multiplies one tile's worth of them.

use super::writer::*;
use super::{RegisterWindow, TILES_PER_MASK};
use crate::emit::WORKSPACE;
use crate::emit::riscv::Condition::{Equal, NotEqual};
use crate::emit::riscv::Inst::*;
use crate::emit::riscv::registers::{M, T, X};
use crate::emit::riscv::{Address, Function, Inst, Label, load_unsigned};
use crate::matrix::Layout;

const ADDRESS: X = T[4];
const SPARE: X = T[5];
/// The registers of the weights. `mmksp` spreads the first over both. A dense kernel uses only the second.
const WEIGHTS: [M; 2] = [M(30), M(31)];

impl MseWriter<'_> {
    /// Multiplies a strip of `wide` tiles by every window.
    ///
    /// The windows share one loop, but the last has code of its own if it is shorter or was moved back.
    pub(super) fn all_windows(&self, wide: usize, f: &mut Function) {
        let tiling = self.tiling;
        let Some(last) = tiling.steps.len().checked_sub(1) else { return };
        let last_tiles = tiling.row_tiles_of(last);
        // The last tile of rows may be moved back to end at W's last row. It then repeats this many rows.
        let overlap = (tiling.row_tiles - 1) * tiling.tile - tiling.first_row(tiling.row_tiles - 1);
        let last_is_regular = last_tiles.len() == tiling.window.tall && overlap == 0;
        let looped = if last_is_regular { last + 1 } else { last };
        let most_steps = |windows: &[Vec<u32>]| windows.iter().map(Vec::len).max().unwrap_or(0);
        if looped > 0 {
            let top = Label(format!("window{wide}"));
            let window = RegisterWindow { tall: tiling.window.tall, wide };
            match tiling.windows_per_block() {
                Some(windows) => self.limit_to_block(windows, looped, &format!("looped{wide}"), f),
                None => f.add_constant(WINDOWS_END, WINDOWS, (looped * self.count_type.size()) as i64, SPARE),
            }
            f.label(top.clone());
            self.slide(window, most_steps(&tiling.steps[..looped]), &top.0, f);
            let no_overlap = 0;
            self.store(window, no_overlap, f);
            f.push(Branch(NotEqual, WINDOWS, WINDOWS_END, top));
            if tiling.windows_per_block().is_some() {
                f.label(Label(format!("looped{wide}")));
            }
        }
        if !last_is_regular {
            f.comment("The last window.");
            if tiling.windows_per_block().is_some() {
                self.point_at_window(ADDRESS, last, f);
                f.push(Branch(NotEqual, WINDOWS, ADDRESS, "multiplied".into()));
            }
            let window = RegisterWindow { tall: last_tiles.len(), wide };
            self.slide(window, tiling.steps[last].len(), &format!("last{wide}"), f);
            self.store(window, overlap, f);
        }
    }

    /// The register of a tile of sums.
    fn sum(&self, row_tile: usize, x_tile: usize) -> M {
        M(row_tile * self.tiling.window.wide + x_tile)
    }

    /// The register of a tile of x. The tiles of x follow the sums.
    fn x_tile(&self, x_tile: usize) -> M {
        self.sum(self.tiling.window.tall, x_tile)
    }

    /// How many steps to unroll so that the mask is loaded at fixed places, with no test.
    ///
    /// At full width no index is loaded twice. Narrower strips run once per call, so they stay short instead.
    fn period(&self, window: RegisterWindow) -> usize {
        let steps_to_multiple_of =
            |count: usize| (1..).find(|steps| (steps * window.tall).is_multiple_of(count)).unwrap_or(count);
        match (self.tiling.is_sparse, window.wide == self.tiling.window.wide) {
            (false, _) => 1,
            (true, true) => steps_to_multiple_of(TILES_PER_MASK),
            (true, false) => {
                let whole_pairs = steps_to_multiple_of(2);
                whole_pairs * (TILES_PER_MASK / 2 / (whole_pairs * window.tall)).max(1)
            }
        }
    }

    /// Zeroes the window's sums and adds up its steps, of which there are at most `most_steps`. Its labels start with
    /// `name`.
    fn slide(&self, window: RegisterWindow, most_steps: usize, name: &str, f: &mut Function) {
        let top = Label(format!("{name}_steps"));
        let done = Label(format!("{name}_store"));
        let count_width = self.count_type.size();
        let step_width = self.step_type.size();
        f.extend([
            load_unsigned(count_width, STEPS_END, Address(0, WINDOWS)),
            Addi(WINDOWS, WINDOWS, count_width as i64),
        ]);
        if step_width > 1 {
            f.push(Slli(STEPS_END, STEPS_END, step_width.ilog2()));
        }
        f.push(Add(STEPS_END, STEPS_END, STEPS));
        for row_tile in 0..window.tall {
            f.extend((0..window.wide).map(|x_tile| Mzero(self.sum(row_tile, x_tile))));
        }

        let unrolled = self.period(window).min(most_steps);
        f.label(top.clone());
        for step in 0..unrolled {
            f.push(Branch(Equal, STEPS, STEPS_END, done.clone()));
            self.load_x(window.wide, f);
            for row_tile in 0..window.tall {
                let weights = self.load_weights(step * window.tall + row_tile, f);
                // `mmacf` transposes its second operand, so the order of the two gives the layout of y.
                f.extend((0..window.wide).map(|x_tile| match self.layout {
                    Layout::Kn => Mmacf(self.sum(row_tile, x_tile), weights, self.x_tile(x_tile)),
                    Layout::Nk => Mmacf(self.sum(row_tile, x_tile), self.x_tile(x_tile), weights),
                }));
            }
        }
        if unrolled < most_steps {
            f.push(Jump(top));
        }
        f.label(done);
    }

    /// Reads the next step, and loads its `wide` tiles of x.
    fn load_x(&self, wide: usize, f: &mut Function) {
        let tiling = self.tiling;
        let width = self.step_type.size();
        f.extend([load_unsigned(width, ADDRESS, Address(0, STEPS)), Addi(STEPS, STEPS, width as i64)]);
        let (base, bytes_per_column) = if tiling.packs_x {
            (WORKSPACE, FLOAT_BYTES * tiling.tile * tiling.window.wide)
        } else {
            (SOURCE, FLOAT_BYTES)
        };
        f.multiply_constant(ADDRESS, ADDRESS, bytes_per_column, SPARE);
        f.push(Add(ADDRESS, ADDRESS, base));
        for x_tile in 0..wide {
            let (advance, load) = if tiling.packs_x {
                (Addi(ADDRESS, ADDRESS, self.tile_bytes()), self.load_tile(self.x_tile(x_tile), ADDRESS))
            } else {
                (Add(ADDRESS, ADDRESS, SOURCE_TILE_STRIDE), Mls(self.x_tile(x_tile), ADDRESS, SOURCE_STRIDE))
            };
            if x_tile > 0 {
                f.push(advance);
            }
            f.push(load);
        }
    }

    /// Brings the `number`th tile of the unrolled loop into a register. Sparse tiles are stored in pairs, which
    /// one load brings in together. A pair may straddle two steps.
    fn load_weights(&self, number: usize, f: &mut Function) -> M {
        let load = |register| [self.load_tile(register, VALUES), Addi(VALUES, VALUES, self.tile_bytes())];
        if !self.tiling.is_sparse {
            f.extend(load(WEIGHTS[1]));
            return WEIGHTS[1];
        }
        if number.is_multiple_of(2) {
            if number.is_multiple_of(TILES_PER_MASK) {
                f.extend([
                    Srli(ADDRESS, VALUES, VALUES_TO_INDEX_SHIFT),
                    Add(ADDRESS, ADDRESS, INDEX_BIAS),
                    Ml(WEIGHTS[0], ADDRESS),
                    Mmkset(WEIGHTS[0]),
                ]);
            } else {
                f.push(Mmkshift(self.tiling.tile * self.tiling.tile / 4));
            }
            f.extend(load(WEIGHTS[0]));
            f.push(Mmksp(WEIGHTS[0], WEIGHTS[1]));
        }
        WEIGHTS[number % 2]
    }

    /// Stores the window's sums. Its last tile starts `overlap` rows early.
    fn store(&self, window: RegisterWindow, overlap: usize, f: &mut Function) {
        let one_tile_on = |register, is_along_stride| {
            if is_along_stride {
                Add(register, register, OUT_TILE_STRIDE)
            } else {
                Addi(register, register, FLOAT * self.tiling.tile as i64)
            }
        };
        let is_kn = self.layout == Layout::Kn;
        for row_tile in 0..window.tall {
            if row_tile + 1 == window.tall && overlap > 0 {
                match self.layout {
                    Layout::Kn => f.multiply_constant(ADDRESS, OUT_STRIDE, overlap, SPARE),
                    Layout::Nk => f.push(Li(ADDRESS, FLOAT * overlap as i64)),
                }
                f.push(Sub(OUT, OUT, ADDRESS));
            }
            f.push(Mv(ADDRESS, OUT));
            for x_tile in 0..window.wide {
                if x_tile > 0 {
                    f.push(one_tile_on(ADDRESS, !is_kn));
                }
                f.push(Mss(self.sum(row_tile, x_tile), ADDRESS, OUT_STRIDE));
            }
            f.push(one_tile_on(OUT, is_kn));
        }
    }

    /// Loads a tile whose rows follow each other in memory.
    fn load_tile(&self, register: M, address: X) -> Inst {
        if self.loads_by_rows() { Mls(register, address, TILE_ROW) } else { Ml(register, address) }
    }

    fn tile_bytes(&self) -> i64 {
        (FLOAT_BYTES * self.tiling.tile * self.tiling.tile) as i64
    }
}
