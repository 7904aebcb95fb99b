//! The arrays of a product, and the routines that pass them to `wide.c` or `narrow.c`.

use std::collections::BTreeSet;

use super::{Arrays, bytes};
use crate::emit::c::arrays::float_literal;
use crate::emit::c::bundles::{PANEL_ROWS, Panels};
use crate::emit::c::groups::{BAND_ROWS, Groups};
use crate::emit::c::runtime::Instance;
use crate::lower::steps::{Bounds, Constants, Extent, Multiplication};

pub(super) const STRIP_VECTORS: usize = 4;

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
        ("VECTORS", STRIP_VECTORS),
        ("BAND_ROWS", BAND_ROWS),
        ("BYTE_ROWS", bytes::BYTE_ROWS),
    ];
    let mut parts = vec![
        sizes.map(|(name, size)| format!("#define {name} {size}\n")).concat(),
        include_str!("products.c").to_owned(),
    ];
    parts.extend(forms.iter().map(|form| match form {
        Form::Wide(bytes) => {
            let index = &format!("u{}", 8 * bytes);
            let instance = Instance { suffix: index, is_vector: true, column: index, run: index };
            instance.of(&[include_str!("../bundles.c"), include_str!("wide.c")].join("\n"))
        }
        Form::Narrow { .. } => [include_str!("../groups.c"), include_str!("narrow.c")].join("\n"),
        Form::Bytes => include_str!("bytes.c").to_owned(),
    }));
    parts.dedup();
    parts
}

impl Form {
    pub fn best(task: &Multiplication<'_>) -> Self {
        let matrix = task.matrix;
        if task.packing.is_some() {
            return Self::Bytes;
        }
        if task.is_narrow() && Groups::suit(matrix) {
            return Self::Narrow { is_sparse: Groups::fit_two_of_four(matrix) };
        }
        let largest = task.places.iter().map(|&place| place as usize * task.unit).fold(task.places.len(), usize::max);
        Self::Wide(if largest <= u16::MAX.into() { 2 } else { 4 })
    }

    /// For each block and extent, the parameters and the body of a function.
    pub fn routines(self, task: &Multiplication<'_>, constants: &mut Constants) -> Vec<Vec<String>> {
        let bias = (self != Self::Bytes).then(|| ("bias", constants.add(bytemuck::cast_slice(task.bias))));
        let of_block = |block: usize| {
            let mut arrays = match self {
                Self::Wide(bytes) => wide_arrays(task, block, bytes, constants),
                Self::Narrow { .. } => narrow_arrays(task, constants),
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
    let mut panels = Panels::of_block(task.matrix, block * task.places.len()..(block + 1) * task.places.len());
    for rows in panels.rows.chunks_mut(PANEL_ROWS) {
        let first = rows[0];
        for row in rows.iter_mut().filter(|row| **row as usize == task.rows()) {
            *row = first;
        }
    }
    let stored = |number: u32| number.to_le_bytes().into_iter().take(bytes);
    let start = |&column: &u32| task.places[column as usize] * task.unit as u32;
    let index: Vec<u8> = panels.index.iter().map(start).flat_map(stored).collect();
    let runs: Vec<u8> = panels.runs.iter().copied().flat_map(stored).collect();
    let arrays = [
        ("values", bytemuck::cast_slice(&panels.values)),
        ("index", &index[..]),
        ("runs", &runs),
        ("panel_rows", bytemuck::cast_slice(&panels.rows)),
    ];
    arrays.map(|(name, array)| (name, constants.add(array))).into()
}

fn narrow_arrays(task: &Multiplication<'_>, constants: &mut Constants) -> Arrays {
    let Groups { values, choices, .. } = Groups::encode(task.matrix);
    vec![
        ("values", constants.add(bytemuck::cast_slice(&values))),
        ("index", constants.add(bytemuck::cast_slice(&choices))),
    ]
}
