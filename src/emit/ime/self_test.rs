//! The program with which a board's owner checks the matrix unit.
//!
//! Each case is packed and encoded as the kernels' weights are, and its answer is a plain product of matrices.

use super::pipeline::{MaskSegment, vmadot};
use super::tiles::{Tiles, panel};
use super::{Chip, ImePanelShape, unconfirmed};
use crate::emit::model::WRONG_CORE_EXIT;
use crate::emit::riscv::Inst::Vsetvli;
use crate::emit::riscv::registers::{T, V, ZERO};
use crate::matrix::{Entry, Row, Sparse};

const PROGRAM: &str = include_str!("ime_selftest.c");
/// The positions that a group of four can keep.
const PAIRS: [[usize; 2]; 6] = [[0, 1], [0, 2], [0, 3], [1, 2], [1, 3], [2, 3]];

/// One matrix instruction, with operands that test a claim about the unit.
#[derive(Clone, Copy)]
struct SelfTestCase {
    /// What a pass confirms, as the program prints it.
    claim: &'static str,
    is_x_signed: bool,
    /// What every sum holds before the instruction.
    first_sum: i32,
    /// How many neighbouring groups of a row keep the same pair of positions. A dense case has none.
    groups_alike: Option<usize>,
    /// Which of a panel's tiles of weights it multiplies by.
    output_tile: usize,
    mask_register: usize,
}

const PLAIN: SelfTestCase = SelfTestCase {
    claim: "smt.vmadot multiplies signed bytes in the documented layout",
    is_x_signed: true,
    first_sum: 1000,
    groups_alike: None,
    output_tile: 0,
    mask_register: 0,
};
const SPARSE: SelfTestCase =
    SelfTestCase { claim: "smt.vmadot.sp takes the weights in vs2", groups_alike: Some(2), ..PLAIN };
const CASES: [SelfTestCase; 9] = [
    PLAIN,
    SelfTestCase { claim: "smt.vmadotus takes unsigned x", is_x_signed: false, ..PLAIN },
    SelfTestCase { claim: "sums wrap and do not saturate", first_sum: i32::MAX, ..PLAIN },
    SPARSE,
    SelfTestCase { claim: "an even group has the low half of its mask byte", groups_alike: Some(1), ..SPARSE },
    SelfTestCase {
        claim: "smt.vmadotus.sp takes unsigned x, and a mask in v1",
        is_x_signed: false,
        mask_register: 1,
        ..SPARSE
    },
    SelfTestCase { claim: "mask segment 1 is the second quarter of the register", output_tile: 1, ..SPARSE },
    SelfTestCase { claim: "mask segment 2 is the third quarter", output_tile: 2, ..SPARSE },
    SelfTestCase { claim: "mask segment 3 is the last quarter", output_tile: 3, ..SPARSE },
];

/// Bytes with no period that a wrong layout could share. None is zero.
fn scrambled(row: usize, column: usize) -> u8 {
    ((row * 73 + column * 29 + row * column * 7) % 255 + 1) as u8
}

/// The braces of a C initialiser. C has no empty array, so an empty one gets a zero.
fn list<T: ToString>(numbers: impl IntoIterator<Item = T>) -> String {
    let numbers: Vec<String> = numbers.into_iter().map(|number| number.to_string()).collect();
    format!("{{{}}}", if numbers.is_empty() { "0".to_owned() } else { numbers.join(",") })
}

impl SelfTestCase {
    /// Whether the case has a weight in this place.
    fn keeps(self, row: usize, column: usize) -> bool {
        let Some(groups_alike) = self.groups_alike else { return true };
        let group = column / 4;
        let pair = PAIRS[(row + group / groups_alike) % PAIRS.len()];
        pair.contains(&(column % 4))
    }

    /// One cell of one panel.
    fn weights(self, shape: ImePanelShape) -> Sparse {
        let mut entries = Vec::new();
        for row in 0..shape.rows() {
            for column in (0..shape.terms()).filter(|&column| self.keeps(row, column)) {
                let value = f64::from(scrambled(column, row) as i8);
                entries.push(Entry { row: row as u32, column: column as u32, value });
            }
        }
        Sparse::from_entries(shape.rows(), shape.terms(), &entries)
    }

    /// The sum that the instruction must leave for a position of x and a row of the weights.
    fn expected_sum(self, position: usize, row: Row<'_>) -> i32 {
        let mut sum = self.first_sum;
        for (column, weight) in row.entries() {
            let byte = scrambled(position, column);
            let level = if self.is_x_signed { i32::from(byte as i8) } else { i32::from(byte) };
            sum = sum.wrapping_add(weight as i32 * level);
        }
        sum
    }

    /// The C text of the function that runs the case, and of its row in the table of cases.
    fn source(self, chip: Chip, number: usize) -> (String, String) {
        let shape = ImePanelShape { chip, is_sparse: self.groups_alike.is_some(), output_tiles: 4 };
        let weights = self.weights(shape);
        let mut tiles = Tiles::default();
        tiles.push_cell(shape, &panel(&weights, shape, 0), 0, 0);
        let values = &tiles.values[self.output_tile * chip.register_bytes()..][..chip.register_bytes()];

        let mut x = Vec::new();
        let mut sums = Vec::new();
        let first_row = self.output_tile * chip.side;
        for position in chip.side..2 * chip.side {
            x.extend((0..shape.terms()).map(|column| scrambled(position, column)));
            sums.extend((first_row..first_row + chip.side).map(|row| self.expected_sum(position, weights.row(row))));
        }

        let mask =
            MaskSegment { register: V(self.mask_register), segment: unconfirmed::mask_segment(self.output_tile) };
        // The program's `RUNNER` loads the operands into these registers.
        let instruction = vmadot(V(16), V(8), V(4), shape.is_sparse.then_some(mask), self.is_x_signed);
        let set_type = Vsetvli(T[0], ZERO, unconfirmed::VECTOR_TYPE);
        let arrays = [list(x), list(values.iter()), list(&tiles.masks), list(sums)].join(",\n     ");
        let function = format!("RUNNER(run{number}, \"{set_type}\", \"v{}\", \"{instruction}\")\n", self.mask_register);
        let row = format!("    {{\"{}\", run{number}, {},\n     {arrays}}},\n", self.claim, self.first_sum);
        (function, row)
    }
}

/// The text of `ime_selftest.c`, with the cases that apply to this chip.
pub(super) fn source(chip: Chip) -> String {
    let cases = CASES.iter().filter(|case| chip.has_sparse || case.groups_alike.is_none());
    let (functions, rows): (String, String) = cases.enumerate().map(|(number, case)| case.source(chip, number)).unzip();
    let sizes = format!("VLEN = {}, SIDE = {}, WRONG_CORE = {WRONG_CORE_EXIT}", chip.vlen, chip.side);
    PROGRAM.replace("/* sizes */", &sizes).replace("/* functions */\n", &functions).replace("    /* cases */\n", &rows)
}
