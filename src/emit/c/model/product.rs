//! The routines that pass a product's arrays to `wide.c`, `narrow.c`, `sliced.c` or `bytes.c`.
//!
//! A routine only fills in a constant `struct product` and calls the shared code, which the C compiler specialises.

use std::collections::BTreeSet;

use super::{ArrayFields, bytes};
use crate::emit::c::arrays::float_literal;
use crate::emit::c::bundles::PANEL_ROWS;
use crate::emit::c::groups::BAND_ROWS;
use crate::emit::c::pairs;
use crate::emit::c::runtime::{BundleTypes, VECTOR};
use crate::lower::steps::{Bounds, Extent, Multiplication};

/// The vectors of positions that a wide product sums at once.
pub(super) const STRIP_VECTORS: usize = 4;
/// The fields of a `struct product` that are printed on one line.
const FIELDS_PER_LINE: usize = 6;

/// Which of the shared functions multiplies, and so how the weights are stored.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum CProductForm {
    /// Panels of `height` rows, with vectors along the positions. Each offset in x and each run's length has
    /// `index_bytes`.
    Wide { height: usize, index_bytes: usize },
    /// Groups, with vectors along the outputs.
    Narrow { is_sparse: bool },
    /// Slices, with vectors along the outputs.
    Sliced,
    /// Cells of bytes, for dot-product instructions.
    Bytes,
}

/// The code that these forms call.
pub(super) fn support(forms: &BTreeSet<CProductForm>) -> Vec<String> {
    let sizes = [
        ("PANEL_ROWS", PANEL_ROWS),
        ("PAIR_SUBSETS", pairs::SUBSETS.len()),
        ("VECTORS", STRIP_VECTORS),
        ("BAND_ROWS", BAND_ROWS),
        ("BYTE_ROWS", bytes::BYTE_ROWS),
    ];
    let mut parts = vec![
        sizes.map(|(name, size)| format!("#define {name} {size}\n")).concat(),
        include_str!("products.c").to_owned(),
    ];
    parts.extend(forms.iter().map(|form| match form {
        &CProductForm::Wide { height, index_bytes } => {
            let index = &format!("u{}", 8 * index_bytes);
            let types =
                BundleTypes { suffix: &wide_suffix(height, index_bytes), sum: VECTOR, column: index, run: index };
            let wide = types.fill_in(include_str!("wide.c")).replace("HEIGHT", &height.to_string());
            [types.inner_loops(), wide].join("\n")
        }
        CProductForm::Narrow { .. } => [include_str!("../groups.c"), include_str!("narrow.c")].join("\n"),
        CProductForm::Sliced => {
            [include_str!("outputs.c"), include_str!("../slices.c"), include_str!("sliced.c")].join("\n")
        }
        CProductForm::Bytes => include_str!("bytes.c").to_owned(),
    }));
    // Both narrow forms have the same code.
    parts.dedup();
    parts
}

/// What the names of a wide form's functions end with.
fn wide_suffix(height: usize, index_bytes: usize) -> String {
    format!("{height}_rows_u{}", 8 * index_bytes)
}

impl CProductForm {
    /// The bytes of workspace that a routine takes.
    pub fn workspace(self, task: &Multiplication<'_>) -> usize {
        let staged_x = if task.unit == 1 { 0 } else { task.places.len() };
        if self == Self::Sliced { (task.rows() + staged_x) * size_of::<f32>() } else { 0 }
    }

    /// The parameters and the body of the function for one block and one extent.
    pub fn routine(self, task: &Multiplication<'_>, block: usize, extent: Extent, arrays: &ArrayFields) -> String {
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
        let workspace = if self.workspace(task) > 0 { ", void *workspace" } else { "" };
        let call = match self {
            Self::Wide { height, index_bytes } => {
                format!("wide_{}(&product, x, y, {addend})", wide_suffix(height, index_bytes))
            }
            Self::Sliced => format!("sliced(&product, x, y, {addend}, workspace)"),
            Self::Narrow { is_sparse } => format!("narrow(&product, x, y, {addend}, {})", u8::from(is_sparse)),
            Self::Bytes if task.packing.is_some_and(|packing| packing.positions == 1) => {
                "narrow_bytes(&product, x, y)".to_owned()
            }
            Self::Bytes => "wide_bytes(&product, x, y)".to_owned(),
        };
        let fields: String =
            fields.chunks(FIELDS_PER_LINE).map(|line| format!("        {},\n", line.join(", "))).collect();
        format!(
            "(const void *x, void *y{parameter}{workspace})\n{{\n    static const struct product product = {{\n{fields}    }};\n    {call};\n}}\n"
        )
    }
}
