//! The arrays of a model's product, and the routines that pass them to `wide.c`, `narrow.c` or `bytes.c`.
//!
//! A routine only fills in a constant `struct product` and calls the shared code, which the C compiler specialises.

use std::collections::BTreeSet;

use super::{ArrayFields, bytes};
use crate::emit::c::arrays::float_literal;
use crate::emit::c::bundles::{BundledPanels, PANEL_ROWS};
use crate::emit::c::groups::{BAND_ROWS, BandGroups};
use crate::emit::c::runtime::{BundleTypes, VECTOR};
use crate::lower::steps::{Bounds, Constants, Extent, Multiplication};

/// The vectors of positions that a wide product sums at once.
pub(super) const STRIP_VECTORS: usize = 4;
/// The fields of a `struct product` that are printed on one line.
const FIELDS_PER_LINE: usize = 6;

/// Which of the shared functions multiplies, and so how the weights are stored.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum CProductForm {
    /// Bundled panels, with vectors along the positions. Each offset in x and each run's length has `index_bytes`.
    Wide { index_bytes: usize },
    /// Groups, with vectors along the outputs.
    Narrow { is_sparse: bool },
    /// Cells of bytes, for dot-product instructions.
    Bytes,
}

/// The code that these forms call.
pub(super) fn support(forms: &BTreeSet<CProductForm>) -> Vec<String> {
    let sizes = [
        ("PANEL_ROWS", PANEL_ROWS),
        ("VECTORS", STRIP_VECTORS),
        ("BAND_ROWS", BAND_ROWS),
        ("BYTE_ROWS", bytes::BYTE_ROWS),
    ];
    let mut parts = vec![
        sizes.map(|(name, size)| format!("#define {name} {size}\n")).concat(),
        include_str!("products.c").to_owned(),
    ];
    parts.extend(forms.iter().map(|form| match form {
        CProductForm::Wide { index_bytes } => {
            let index = &format!("u{}", 8 * index_bytes);
            let types = BundleTypes { suffix: index, sum: VECTOR, column: index, run: index };
            types.fill_in(&[include_str!("../bundles.c"), include_str!("wide.c")].join("\n"))
        }
        CProductForm::Narrow { .. } => [include_str!("../groups.c"), include_str!("narrow.c")].join("\n"),
        CProductForm::Bytes => include_str!("bytes.c").to_owned(),
    }));
    // Both narrow forms have the same code.
    parts.dedup();
    parts
}

impl CProductForm {
    /// The form that suits a product.
    pub fn best(task: &Multiplication<'_>) -> Self {
        let matrix = task.matrix;
        if task.packing.is_some() {
            return Self::Bytes;
        }
        if task.is_narrow() && BandGroups::suit(matrix) {
            return Self::Narrow { is_sparse: BandGroups::shape_for(matrix).is_sparse };
        }
        // The index holds offsets in x, and a run may be as long as a block has columns.
        let largest = task.places.iter().map(|&place| place as usize * task.unit).fold(task.places.len(), usize::max);
        let index_bytes = if largest <= u16::MAX.into() { size_of::<u16>() } else { size_of::<u32>() };
        Self::Wide { index_bytes }
    }

    /// Stores the weights among the constants, and gives a function's parameters and body for each block and extent.
    pub fn routines(self, task: &Multiplication<'_>, constants: &mut Constants) -> Vec<Vec<String>> {
        let bias = (self != Self::Bytes).then(|| ("bias", constants.add(bytemuck::cast_slice(task.bias))));
        let of_block = |block: usize| {
            let mut arrays = match self {
                Self::Wide { index_bytes } => wide_arrays(task, block, index_bytes, constants),
                Self::Narrow { .. } => narrow_arrays(task, constants),
                Self::Bytes => bytes::arrays(task, task.packing.expect("bytes are packed"), block, constants),
            };
            arrays.extend(bias);
            task.extents.iter().map(|&extent| self.routine(task, block, extent, &arrays)).collect()
        };
        (0..task.blocks()).map(of_block).collect()
    }

    /// The parameters and the body of the function for one block and one extent.
    fn routine(self, task: &Multiplication<'_>, block: usize, extent: Extent, arrays: &ArrayFields) -> String {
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
        let mut fields = Vec::new();
        for (name, size) in sizes {
            // A form that pads a size gives its own value among the arrays.
            if !arrays.iter().any(|&(other, _)| other == name) {
                fields.push(format!(".{name} = {size}"));
            }
        }
        fields.extend(arrays.iter().map(|(name, value)| format!(".{name} = {value}")));
        let bounds = if block + 1 == task.blocks() { task.bounds } else { Bounds::default() };
        for (name, bound) in [("low", bounds.low), ("high", bounds.high)] {
            if let Some(bound) = bound {
                fields.push(format!(".has_{name} = 1, .{name} = {}", float_literal(bound)));
            }
        }
        let (parameter, addend) =
            if task.has_addend && block == 0 { (", const void *addend", "addend") } else { ("", "NULL") };
        let call = match self {
            Self::Wide { index_bytes } => format!("wide_u{}(&product, x, y, {addend})", 8 * index_bytes),
            Self::Narrow { is_sparse } => format!("narrow(&product, x, y, {addend}, {})", u8::from(is_sparse)),
            Self::Bytes if task.packing.is_some_and(|packing| packing.positions == 1) => {
                "narrow_bytes(&product, x, y)".to_owned()
            }
            Self::Bytes => "wide_bytes(&product, x, y)".to_owned(),
        };
        let fields: String =
            fields.chunks(FIELDS_PER_LINE).map(|line| format!("        {},\n", line.join(", "))).collect();
        format!(
            "(const void *x, void *y{parameter})\n{{\n    static const struct product product = {{\n{fields}    }};\n    {call};\n}}\n"
        )
    }
}

/// Stores weights as f32, and gives their offset.
fn add_weights(values: &[f64], constants: &mut Constants) -> usize {
    let singles: Vec<f32> = values.iter().map(|&value| value as f32).collect();
    constants.add(bytemuck::cast_slice(&singles))
}

/// Stores one block as bundled panels. Its index holds each column's offset in x, and not its number.
fn wide_arrays(task: &Multiplication<'_>, block: usize, index_bytes: usize, constants: &mut Constants) -> ArrayFields {
    let mut panels = BundledPanels::of_block(task.matrix, block * task.places.len()..(block + 1) * task.places.len());
    // A short panel repeats its first row in its empty places, since y has no row to spare.
    for rows in panels.rows.chunks_mut(PANEL_ROWS) {
        let first = rows[0];
        for row in rows.iter_mut().filter(|row| **row as usize == task.rows()) {
            *row = first;
        }
    }
    let stored = |number: u32| number.to_le_bytes().into_iter().take(index_bytes);
    let start = |&column: &u32| task.places[column as usize] * task.unit as u32;
    let index: Vec<u8> = panels.index.iter().map(start).flat_map(stored).collect();
    let runs: Vec<u8> = panels.runs.iter().copied().flat_map(stored).collect();
    vec![
        ("values", add_weights(&panels.values, constants)),
        ("index", constants.add(&index)),
        ("runs", constants.add(&runs)),
        ("panel_rows", constants.add(bytemuck::cast_slice(&panels.rows))),
    ]
}

/// Stores the whole matrix as groups.
fn narrow_arrays(task: &Multiplication<'_>, constants: &mut Constants) -> ArrayFields {
    let BandGroups { values, choices, .. } = BandGroups::encode(task.matrix);
    vec![
        ("values", add_weights(&values, constants)),
        ("index", constants.add(bytemuck::cast_slice(&choices))),
    ]
}
