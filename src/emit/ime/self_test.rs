//! The program with which a board's owner checks the matrix unit.
//!
//! Each case is packed and encoded as the kernels' weights are, and its answer is a plain product of matrices.

use super::pipeline::vmadot;
use super::tiles::{Tiles, panel};
use super::{Chip, Shape, unconfirmed};
use crate::emit::model::WRONG_CORE_EXIT;
use crate::emit::riscv::Inst::Vsetvli;
use crate::emit::riscv::registers::{T, V, ZERO};
use crate::matrix::{Entry, Sparse};

const PROGRAM: &str = include_str!("ime_selftest.c");
/// The positions that a group of four can keep.
const PAIRS: [[usize; 2]; 6] = [[0, 1], [0, 2], [0, 3], [1, 2], [1, 3], [2, 3]];

#[derive(Clone, Copy)]
struct Case {
    claim: &'static str,
    is_x_signed: bool,
    first_sum: i32,
    /// In a sparse case, the groups of a row keep a new pair after this many.
    groups_alike: Option<usize>,
    output_tile: usize,
    mask_register: usize,
}

const PLAIN: Case = Case {
    claim: "smt.vmadot multiplies signed bytes in the documented layout",
    is_x_signed: true,
    first_sum: 1000,
    groups_alike: None,
    output_tile: 0,
    mask_register: 0,
};
const SPARSE: Case = Case { claim: "smt.vmadot.sp takes the weights in vs2", groups_alike: Some(2), ..PLAIN };
const CASES: [Case; 9] = [
    PLAIN,
    Case { claim: "smt.vmadotus takes unsigned x", is_x_signed: false, ..PLAIN },
    Case { claim: "sums wrap and do not saturate", first_sum: i32::MAX, ..PLAIN },
    SPARSE,
    Case { claim: "an even group has the low half of its mask byte", groups_alike: Some(1), ..SPARSE },
    Case {
        claim: "smt.vmadotus.sp takes unsigned x, and a mask in v1",
        is_x_signed: false,
        mask_register: 1,
        ..SPARSE
    },
    Case { claim: "mask segment 1 is the second quarter of the register", output_tile: 1, ..SPARSE },
    Case { claim: "mask segment 2 is the third quarter", output_tile: 2, ..SPARSE },
    Case { claim: "mask segment 3 is the last quarter", output_tile: 3, ..SPARSE },
];

/// Bytes with no period that a wrong layout could share. None is zero.
fn scrambled(row: usize, column: usize) -> u8 {
    ((row * 73 + column * 29 + row * column * 7) % 255 + 1) as u8
}

fn list<T: ToString>(numbers: impl IntoIterator<Item = T>) -> String {
    let numbers: Vec<String> = numbers.into_iter().map(|number| number.to_string()).collect();
    format!("{{{}}}", if numbers.is_empty() { "0".to_owned() } else { numbers.join(",") })
}

impl Case {
    fn weights(self, shape: Shape) -> Sparse {
        let is_kept = |row: usize, column: usize| {
            self.groups_alike
                .is_none_or(|alike| PAIRS[(row + column / 4 / alike) % PAIRS.len()].contains(&(column % 4)))
        };
        let places = (0..shape.rows()).flat_map(|row| (0..shape.terms()).map(move |column| (row, column)));
        let entry = |(row, column): (usize, usize)| Entry {
            row: row as u32,
            column: column as u32,
            value: f64::from(scrambled(column, row) as i8),
        };
        let entries: Vec<Entry> = places.filter(|&(row, column)| is_kept(row, column)).map(entry).collect();
        Sparse::from_entries(shape.rows(), shape.terms(), &entries)
    }

    /// Its function, and its row of the table.
    fn source(self, chip: Chip, number: usize) -> [String; 2] {
        let shape = Shape { chip, is_sparse: self.groups_alike.is_some(), output_tiles: 4 };
        let weights = self.weights(shape);
        let mut tiles = Tiles::default();
        tiles.push_cell(shape, &panel(&weights, shape, 0), 0, 0);
        let values = &tiles.values[self.output_tile * chip.register_bytes()..][..chip.register_bytes()];

        let positions = || (0..chip.side).map(|position| position + chip.side);
        let x = positions().flat_map(|position| (0..shape.terms()).map(move |column| scrambled(position, column)));
        let sum = |position: usize, output: usize| {
            let level = |byte: u8| if self.is_x_signed { i32::from(byte as i8) } else { i32::from(byte) };
            let terms = weights.row(self.output_tile * chip.side + output).entries();
            let products = terms.map(|(column, weight)| weight as i32 * level(scrambled(position, column)));
            products.fold(self.first_sum, i32::wrapping_add)
        };
        let sums = positions().flat_map(|position| (0..chip.side).map(move |output| sum(position, output)));

        let mask = (V(self.mask_register), unconfirmed::mask_segment(self.output_tile));
        let instruction = vmadot([V(16), V(8), V(4)], shape.is_sparse.then_some(mask), self.is_x_signed);
        let set_type = Vsetvli(T[0], ZERO, unconfirmed::VECTOR_TYPE);
        let arrays = [list(x), list(values.iter()), list(&tiles.masks), list(sums)].join(",\n     ");
        [
            format!("RUNNER(run{number}, \"{set_type}\", \"v{}\", \"{instruction}\")\n", self.mask_register),
            format!("    {{\"{}\", run{number}, {},\n     {arrays}}},\n", self.claim, self.first_sum),
        ]
    }
}

pub(super) fn source(chip: Chip) -> String {
    let cases = CASES.iter().filter(|case| chip.has_sparse || case.groups_alike.is_none());
    let (functions, rows): (String, String) =
        cases.enumerate().map(|(number, case)| case.source(chip, number).into()).unzip::<String, String, _, _>();
    let sizes = format!("VLEN = {}, SIDE = {}, WRONG_CORE = {WRONG_CORE_EXIT}", chip.vlen, chip.side);
    PROGRAM.replace("/* sizes */", &sizes).replace("/* functions */\n", &functions).replace("    /* cases */\n", &rows)
}
