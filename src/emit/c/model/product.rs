//! The arrays of a product, and the routines that pass them to `wide.c` or `narrow.c`.

use std::collections::BTreeSet;

use rayon::prelude::*;

use super::bytes;
use crate::emit::c::arrays::float_literal;
use crate::emit::panels::{self, Panel};
use crate::matrix::Pattern;
use crate::pack::nm::fill_group;
use crate::steps::{Bounds, Constants, Extent, Multiplication};

/// Three rows of four vectors leave room for x and the weights in 16 registers.
const PANEL_ROWS: usize = 3;
pub(super) const STRIP_VECTORS: usize = 4;
/// The rows that a narrow product sums at once. They fill whole vectors of any length.
pub(super) const BAND_ROWS: usize = super::MOST_LANES;
/// A group's two choices take four bits.
const GROUPS_PER_WORD: usize = 8;
/// A narrow product that is sparser than this is quicker with one lane of each vector in use.
const LEAST_NARROW_DENSITY: f64 = 0.15;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Form {
    /// With the bytes of each place and run.
    Wide(usize),
    Narrow {
        is_sparse: bool,
    },
    Bytes,
}

/// The code that these forms call.
pub(super) fn support(forms: &BTreeSet<Form>) -> Vec<String> {
    let sizes = [
        ("PANEL_ROWS", PANEL_ROWS),
        ("STRIP_VECTORS", STRIP_VECTORS),
        ("BAND_ROWS", BAND_ROWS),
        ("BYTE_ROWS", bytes::BYTE_ROWS),
        ("GROUPS_PER_WORD", GROUPS_PER_WORD),
    ];
    let mut parts = vec![
        sizes.map(|(name, size)| format!("#define {name} {size}\n")).concat(),
        include_str!("products.c").to_owned(),
    ];
    parts.extend(forms.iter().map(|form| match form {
        Form::Wide(bytes) => include_str!("wide.c").replace("INDEX", &format!("u{}", 8 * bytes)),
        Form::Narrow { .. } => include_str!("narrow.c").to_owned(),
        Form::Bytes => include_str!("bytes.c").to_owned(),
    }));
    parts.dedup();
    parts
}

/// The fields of a `struct product` that say where arrays start.
pub(super) type Arrays = Vec<(&'static str, usize)>;

impl Form {
    pub fn best(task: &Multiplication<'_>) -> Self {
        let matrix = task.matrix;
        if task.packing.is_some() {
            return Self::Bytes;
        }
        if task.is_narrow() && matrix.nnz() as f64 >= LEAST_NARROW_DENSITY * (matrix.rows * matrix.cols) as f64 {
            let fits = matrix.first_bad_group(Pattern::TWO_OF_FOUR, matrix.cols).is_none();
            return Self::Narrow { is_sparse: fits && matrix.cols.is_multiple_of(4) };
        }
        let largest = task.places.iter().fold(task.places.len(), |largest, &place| largest.max(place as usize));
        Self::Wide(if largest <= u16::MAX.into() { 2 } else { 4 })
    }

    /// For each block and extent, the parameters and the body of a function.
    pub fn routines(self, task: &Multiplication<'_>, constants: &mut Constants) -> Vec<Vec<String>> {
        let bias = (self != Self::Bytes).then(|| ("bias", constants.add(bytemuck::cast_slice(task.bias))));
        let of_block = |block: usize| {
            let mut arrays = match self {
                Self::Wide(bytes) => wide_arrays(task, block, bytes, constants),
                Self::Narrow { is_sparse } => narrow_arrays(task, is_sparse, constants),
                Self::Bytes => bytes::arrays(task, task.packing.expect("bytes are packed"), block, constants),
            };
            arrays.extend(bias);
            task.extents.iter().map(|&extent| self.routine(task, block, extent, &arrays)).collect()
        };
        (0..task.blocks()).map(of_block).collect()
    }

    fn routine(self, task: &Multiplication<'_>, block: usize, extent: Extent, arrays: &Arrays) -> String {
        let sizes = [
            ("rows", task.rows()),
            ("cols", task.places.len()),
            ("lines", extent.lines),
            ("width", extent.width),
            ("unit", task.unit),
            ("y_stride", task.y_stride),
            ("x_line_stride", task.x_line_stride),
            ("y_line_stride", task.y_line_stride),
            ("is_first", usize::from(block == 0)),
        ];
        let mut fields: Vec<String> = sizes
            .iter()
            .filter(|(name, _)| arrays.iter().all(|(own, _)| own != name))
            .chain(arrays)
            .map(|(name, size)| format!(".{name} = {size}"))
            .collect();
        let bounds = if block + 1 == task.blocks() { task.bounds } else { Bounds::default() };
        for (name, bound) in [("low", bounds.low), ("high", bounds.high)] {
            fields.extend(bound.map(|bound| format!(".has_{name} = 1, .{name} = {}", float_literal(bound))));
        }
        let (parameter, addend) =
            if task.has_addend && block == 0 { (", const void *addend", "addend") } else { ("", "NULL") };
        let call = match self {
            Self::Wide(bytes) => format!("wide_u{}(&product, x, y, {addend})", 8 * bytes),
            Self::Narrow { is_sparse } => format!("narrow(&product, x, y, {addend}, {})", u8::from(is_sparse)),
            Self::Bytes if task.packing.is_some_and(|own| own.positions == 1) => {
                "narrow_bytes(&product, x, y)".to_owned()
            }
            Self::Bytes => "wide_bytes(&product, x, y)".to_owned(),
        };
        let fields: String = fields.chunks(6).map(|line| format!("        {},\n", line.join(", "))).collect();
        format!(
            "(const void *x, void *y{parameter})\n{{\n    static const struct product product = {{\n{fields}    }};\n    {call};\n}}\n"
        )
    }
}

fn wide_arrays(task: &Multiplication<'_>, block: usize, bytes: usize, constants: &mut Constants) -> Arrays {
    let columns = block * task.places.len()..(block + 1) * task.places.len();
    let of_band = |band| panels::of_band(task.matrix, band, columns.clone(), PANEL_ROWS);
    let panels: Vec<Panel> = panels::bands(task.rows(), PANEL_ROWS).into_par_iter().flat_map_iter(of_band).collect();
    let (mut values, mut index, mut runs, mut rows) = (Vec::<f32>::new(), Vec::new(), Vec::new(), Vec::new());
    for panel in panels {
        rows.extend((0..PANEL_ROWS).map(|place| *panel.rows.get(place).unwrap_or(&panel.rows[0])));
        for subset in 1..1 << PANEL_ROWS {
            let mut run = 0_u32;
            for column in panel.columns.iter().filter(|column| column.subset == subset) {
                index.extend(&task.places[column.number as usize].to_le_bytes()[..bytes]);
                values.extend((0..PANEL_ROWS).filter(|row| subset >> row & 1 == 1).map(|row| column.weights[row]));
                run += 1;
            }
            runs.extend(&run.to_le_bytes()[..bytes]);
        }
    }
    let arrays = [
        ("values", bytemuck::cast_slice(&values)),
        ("index", &index[..]),
        ("runs", &runs),
        ("panel_rows", bytemuck::cast_slice(&rows)),
    ];
    arrays.map(|(name, array)| (name, constants.add(array))).into()
}

/// The weights as `[bands, groups, 2, rows of a band]`, and their choices as `[bands, words, rows of a band]`.
fn narrow_arrays(task: &Multiplication<'_>, is_sparse: bool, constants: &mut Constants) -> Arrays {
    let group = if is_sparse { 4 } else { 2 };
    let (bands, groups) = (task.rows().div_ceil(BAND_ROWS), task.matrix.cols.div_ceil(group));
    let words = groups.div_ceil(GROUPS_PER_WORD);
    let mut values = vec![0.0_f32; bands * groups * 2 * BAND_ROWS];
    let mut choices = vec![0_u32; bands * words * BAND_ROWS];
    for number in 0..task.rows() {
        let (band, lane, mut row) = (number / BAND_ROWS, number % BAND_ROWS, task.matrix.row(number));
        for at in 0..groups {
            let mut slot = 2 * at;
            fill_group(row.take_before((at + 1) * group), at * group, 2, |position, value| {
                values[(band * groups * 2 + slot) * BAND_ROWS + lane] = value as f32;
                let word = &mut choices[(band * words + at / GROUPS_PER_WORD) * BAND_ROWS + lane];
                *word |= (position as u32) << (2 * (slot % (2 * GROUPS_PER_WORD)));
                slot += 1;
            });
        }
    }
    let mut arrays = vec![("values", constants.add(bytemuck::cast_slice(&values)))];
    if is_sparse {
        arrays.push(("index", constants.add(bytemuck::cast_slice(&choices))));
    }
    arrays
}
