//! A product at one position, with a lane for each row of a *panel*. A chunk is some panels.
//!
//! A dense panel has a vector of weights for each byte of x. A sparse one takes x in *windows* of 16 bytes, which fit
//! one register. Each lane then has a few *slots*, each with a weight and the nibble that picks its byte of the window.
//!
//! ```text
//! dense  = the number of lanes, then for each byte of x: the weights
//! sparse = the number of lanes, window..., 255, each lane's row in the chunk
//! window = the bytes from the window before, pair...
//! pair   = the nibbles of two slots, the weights of the first, the weights of the second
//! ```

use std::cmp::Reverse;
use std::collections::VecDeque;
use std::ops::Range;

use super::{
    Encoded, LARGEST_NIBBLE, LARGEST_WEIGHT, NIBBLE_BITS, STREAM, STREAM_END, SUMS, X_START, cheapest, open_chunk,
};
use crate::emit::riscv::Condition::NotEqual;
use crate::emit::riscv::Inst::{self, *};
use crate::emit::riscv::registers::{A, T, V, X, ZERO};
use crate::emit::riscv::{Address, Function, LEAST_VLEN, VectorType};
use crate::lower::steps::{ByteProduct, PlacedRow, PlacedWeight};

const SUMS_TYPE: VectorType = VectorType::new(32, 8);
/// The most rows of a panel.
pub(super) const MOST_LANES: usize = SUMS_TYPE.lanes(LEAST_VLEN);
/// The pairs of slots that a window may have.
const WINDOW_PAIRS: [usize; 4] = [1, 2, 3, 4];
/// What follows a panel's last window, in place of the distance to another.
const END_OF_WINDOWS: u8 = u8::MAX;
/// The columns in an iteration of the dense loop.
const DENSE_COLUMNS: usize = 4;
/// The instructions of a dense column, of a pair, and of a window besides its pairs.
const COLUMN_INSTRUCTIONS: usize = 6;
const PAIR_INSTRUCTIONS: usize = 15;
const WINDOW_INSTRUCTIONS: usize = 6;

const WINDOW: V = V(0);
const NIBBLES: V = V(2);
const PICKS: V = V(4);
const INPUTS: V = V(6);
const WEIGHTS: V = V(8);
/// A pair's products, or a dense column's weights in 16 bits.
const WIDENED: V = V(12);
const TOTALS: V = V(16);
const LANES: X = A[4];
const SPARE: X = A[5];
/// The current column or window of x.
const PLACE: X = A[6];
const NIBBLE_MASK: X = T[2];
const END_MARK: X = T[3];
const ITERATIONS_LEFT: X = T[1];

/// A product's weights in the format that suits them.
pub(super) struct Panels {
    /// The pairs of a window, unless the panels are dense.
    pairs: Option<usize>,
    /// The bytes of x.
    columns: usize,
    pub encoded: Encoded,
}

/// The bytes of a window. All of them lie inside x.
fn window_bytes(columns: usize) -> usize {
    columns.min(LARGEST_NIBBLE + 1)
}

/// A row's weights, with each large one split into several that can be stored.
fn storable(row: &PlacedRow) -> VecDeque<PlacedWeight> {
    let mut weights = VecDeque::new();
    for &PlacedWeight { place, level: mut left } in row {
        while left != 0 {
            let level = left.clamp(-LARGEST_WEIGHT, LARGEST_WEIGHT);
            weights.push_back(PlacedWeight { place, level });
            left -= level;
        }
    }
    weights
}

impl Panels {
    pub fn choose(task: &ByteProduct<'_>) -> Self {
        let sparse = WINDOW_PAIRS.map(|pairs| Self::sparse(task, pairs));
        cheapest(Self::dense(task).into_iter().collect(), sparse.into(), |panels| &panels.encoded)
    }

    /// The dense panels, if every weight fits a byte.
    fn dense(task: &ByteProduct<'_>) -> Option<Self> {
        let columns = task.last_place + 1;
        let mut encoded = Encoded::default();
        for &chunk in &task.chunks {
            let mut bytes = Vec::new();
            for panel in chunk.chunks(MOST_LANES) {
                let mut weights = vec![0; columns * panel.len()];
                for (lane, row) in panel.iter().enumerate() {
                    for weight in row {
                        weights[weight.place * panel.len() + lane] = i8::try_from(weight.level).ok()? as u8;
                    }
                }
                bytes.push(panel.len() as u8);
                bytes.extend(weights);
                encoded.instructions += columns * COLUMN_INSTRUCTIONS;
            }
            encoded.chunks.push(bytes);
        }
        Some(Self { pairs: None, columns, encoded })
    }

    /// The sparse panels. A panel takes as long as its longest row, so rows of like lengths go together.
    fn sparse(task: &ByteProduct<'_>, pairs: usize) -> Self {
        let columns = task.last_place + 1;
        let mut encoded = Encoded::default();
        for &chunk in &task.chunks {
            let mut rows: Vec<usize> = (0..chunk.len()).collect();
            rows.sort_by_key(|&row| Reverse(chunk[row].len()));
            let mut bytes = Vec::new();
            for panel in rows.chunks(MOST_LANES) {
                bytes.push(panel.len() as u8);
                let lanes = panel.iter().map(|&row| storable(&chunk[row])).collect();
                let windows = push_windows(lanes, columns, pairs, &mut bytes);
                bytes.extend(panel.iter().map(|&row| u8::try_from(row).expect("a chunk has at most 256 rows")));
                encoded.instructions += windows * (WINDOW_INSTRUCTIONS + pairs * PAIR_INSTRUCTIONS);
            }
            encoded.chunks.push(bytes);
        }
        Self { pairs: Some(pairs), columns, encoded }
    }

    pub fn routine(&self) -> Function {
        let mut f = Function::routine();
        f.extend(open_chunk(SPARE));
        f.label("panel");
        f.extend([Lbu(LANES, Address(0, STREAM)), Addi(STREAM, STREAM, 1), Mv(PLACE, X_START)]);
        f.extend([Vsetvli(ZERO, LANES, SUMS_TYPE), Vzero(TOTALS)]);
        match self.pairs {
            Some(pairs) => {
                self.write_windows(pairs, &mut f);
                scatter_sums(&mut f);
            }
            None => {
                self.write_columns(&mut f);
                f.extend([Vse(32, TOTALS, SUMS), Addi(SUMS, SUMS, (MOST_LANES * size_of::<i32>()) as i64)]);
            }
        }
        f.extend([Branch(NotEqual, STREAM, STREAM_END, "panel".into()), Ret]);
        f
    }

    fn write_columns(&self, f: &mut Function) {
        let write = |count: usize, f: &mut Function| {
            for column in 0..count {
                f.push(Lb(SPARE, Address(column as i64, PLACE)));
                f.extend(load_next(WEIGHTS));
                f.extend([Vsext(2, WIDENED, WEIGHTS), VwmaccVx(TOTALS, SPARE, WIDENED)]);
            }
        };
        f.push(Vsetvli(ZERO, ZERO, SUMS_TYPE.with_bits(16)));
        f.repeat(self.columns / DENSE_COLUMNS, ITERATIONS_LEFT, |f| {
            write(DENSE_COLUMNS, f);
            f.push(Addi(PLACE, PLACE, DENSE_COLUMNS as i64));
        });
        write(self.columns % DENSE_COLUMNS, f);
    }

    fn write_windows(&self, pairs: usize, f: &mut Function) {
        f.extend([Li(NIBBLE_MASK, LARGEST_NIBBLE as i64), Li(END_MARK, END_OF_WINDOWS.into()), Jump("next".into())]);
        f.label("window");
        f.push(Add(PLACE, PLACE, SPARE));
        f.extend([Vsetivli(window_bytes(self.columns), VectorType::new(8, 1)), Vle(8, WINDOW, PLACE)]);
        for _ in 0..pairs {
            f.push(Vsetvli(ZERO, LANES, SUMS_TYPE.with_bits(8)));
            f.extend(load_next(NIBBLES));
            f.extend(load_next(WEIGHTS));
            f.extend([VandVx(PICKS, NIBBLES, NIBBLE_MASK), VrgatherVv(INPUTS, WINDOW, PICKS)]);
            f.push(VwmulVv(WIDENED, WEIGHTS, INPUTS));
            f.extend(load_next(WEIGHTS));
            f.extend([VsrlVi(PICKS, NIBBLES, NIBBLE_BITS), VrgatherVv(INPUTS, WINDOW, PICKS)]);
            f.push(VwmaccVv(WIDENED, WEIGHTS, INPUTS));
            f.extend([Vsetvli(ZERO, ZERO, SUMS_TYPE.with_bits(16)), VwaddWv(TOTALS, TOTALS, WIDENED)]);
        }
        f.label("next");
        f.extend([Lbu(SPARE, Address(0, STREAM)), Addi(STREAM, STREAM, 1)]);
        f.push(Branch(NotEqual, SPARE, END_MARK, "window".into()));
    }
}

/// Stores each lane's sum at its row of the chunk.
fn scatter_sums(f: &mut Function) {
    f.push(Vsetvli(ZERO, ZERO, SUMS_TYPE.with_bits(16)));
    f.extend(load_next(PICKS));
    f.extend([Vzext(2, WIDENED, PICKS), VsllVi(WIDENED, WIDENED, size_of::<i32>().ilog2())]);
    f.extend([Vsetvli(ZERO, ZERO, SUMS_TYPE), Vsuxei16(TOTALS, SUMS, WIDENED)]);
}

/// Adds a panel's windows, and says how many there are. Each starts at the first weight that any lane has left.
fn push_windows(mut lanes: Vec<VecDeque<PlacedWeight>>, columns: usize, pairs: usize, bytes: &mut Vec<u8>) -> usize {
    let width = window_bytes(columns);
    let mut windows = 0;
    let mut start = 0;
    while let Some(first) = lanes.iter().filter_map(VecDeque::front).map(|weight| weight.place).min() {
        let advance = (first.min(columns - width) - start).min(usize::from(END_OF_WINDOWS) - 1);
        start += advance;
        bytes.push(advance as u8);
        for _ in 0..pairs {
            push_pair(&mut lanes, start..start + width, bytes);
        }
        windows += 1;
    }
    bytes.push(END_OF_WINDOWS);
    windows
}

/// Adds a pair of slots, with the next weights of each lane that lie in the window.
fn push_pair(lanes: &mut [VecDeque<PlacedWeight>], window: Range<usize>, bytes: &mut Vec<u8>) {
    let mut nibbles = vec![0; lanes.len()];
    let mut weights = Vec::new();
    for slot in 0..2 {
        for (lane, nibbles) in lanes.iter_mut().zip(&mut nibbles) {
            let Some(&weight) = lane.front().filter(|weight| window.contains(&weight.place)) else {
                weights.push(0);
                continue;
            };
            lane.pop_front();
            *nibbles |= ((weight.place - window.start) as u8) << (slot * NIBBLE_BITS);
            weights.push(weight.level as u8);
        }
    }
    bytes.extend(nibbles);
    bytes.extend(weights);
}

/// Loads a byte of the constants for each lane, and moves past them.
fn load_next(to: V) -> [Inst; 2] {
    [Vle(8, to, STREAM), Add(STREAM, STREAM, LANES)]
}
