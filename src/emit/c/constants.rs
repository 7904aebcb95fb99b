//! The macros at the top of `NAME.c`, which select the shared code and fit it to the layer.

use super::blobs::CBlobs;
use super::bundles::{BundledPanels, PANEL_ROWS};
use super::pairs::PAIR_ROWS;
use super::parts::PartStart;
use crate::emit::Interface;
use crate::emit::layer::conv::{ConvPlan, PadBefore};
use crate::matrix::{Dtype, Layer, Sparse};

/// Macros with their values.
type Macros = Vec<(&'static str, String)>;

/// The definitions of all the macros. `dtype` is the type that the user chose for the weights.
pub(super) fn text(
    layer: &Layer<Sparse>,
    dtype: Dtype,
    interface: &Interface,
    blobs: Option<&CBlobs>,
    conv: Option<&ConvPlan>,
) -> String {
    let name = &layer.info.name;
    let matrix = &layer.matrix;
    let mut macros = vec![
        ("ROWS", size(matrix.rows)),
        ("COLS", size(matrix.cols)),
        ("IS_KN", format!("SPC_{}_LAYOUT_KN", name.to_ascii_uppercase())),
        ("IS_INTEGER", flag(layer.quantisation.is_some())),
        ("IS_F16", flag(dtype == Dtype::F16)),
        ("IS_BF16", flag(dtype == Dtype::Bf16)),
        ("IS_F64", flag(dtype == Dtype::F64)),
        ("IS_FUSED", flag(interface.fuse)),
        ("CORES", interface.cores.to_string()),
        ("ENTRY(suffix)", format!("spc_{name}##suffix")),
    ];
    macros.extend(blobs.map(|blobs| of_form(blobs, matrix)).unwrap_or_default());
    macros.extend(conv.map(|conv| of_conv(conv, name)).unwrap_or_default());
    macros.iter().map(|(key, value)| format!("#define {key} {value}\n")).collect()
}

fn size(value: usize) -> String {
    format!("((size_t){value})")
}

fn flag(holds: bool) -> String {
    u8::from(holds).to_string()
}

/// The inside of an initialiser of where the parts start.
fn listed(starts: &[PartStart]) -> (&'static str, String) {
    let braced = |&PartStart { value, index, run, row }| format!("{{{value}, {index}, {run}, {row}}}");
    ("PART_STARTS", starts.iter().map(braced).collect::<Vec<_>>().join(", \\\n    "))
}

fn of_form(blobs: &CBlobs, matrix: &Sparse) -> Macros {
    let of_index = |panels: &BundledPanels, starts: &[PartStart], ahead: usize| {
        vec![("INDEX_LENGTH", size(panels.index.len())), ("AHEAD", ahead.to_string()), listed(starts)]
    };
    let of_blocks = |height: usize, block_cols: usize| {
        let blocks = matrix.cols.div_ceil(block_cols).max(1);
        vec![("HEIGHT", height.to_string()), ("BLOCK_COLS", size(block_cols)), ("BLOCKS", size(blocks))]
    };
    match blobs {
        CBlobs::Panels { block_cols, panels, starts } => {
            [of_index(panels, starts, 0), of_blocks(PANEL_ROWS, *block_cols)].concat()
        }
        CBlobs::Pairs { panels, starts, ahead, is_in_place: false } => {
            [of_index(panels, starts, *ahead), of_blocks(PAIR_ROWS, matrix.cols.max(1))].concat()
        }
        CBlobs::Pairs { panels, starts, ahead, is_in_place: true } => {
            [of_index(panels, starts, *ahead), vec![("IS_IN_PLACE", flag(true))]].concat()
        }
        CBlobs::Groups(groups) => {
            let choices = if groups.shape.is_sparse { "columns" } else { "NULL" };
            vec![("IS_SPARSE", flag(groups.shape.is_sparse)), ("CHOICES", choices.to_owned())]
        }
        CBlobs::Slices(slices) => vec![("IS_SLICED", flag(true)), listed(&slices.starts)],
    }
}

fn of_conv(conv: &ConvPlan, name: &str) -> Macros {
    let ConvPlan { geometry, has_bias, .. } = conv;
    let mut macros = vec![
        ("CHANNELS", size(geometry.channels)),
        ("GROUP", size(geometry.group)),
        ("BIAS", if *has_bias { format!("spc_{name}_bias") } else { "NULL".to_owned() }),
        ("OUT_HEIGHT", format!("SPC_{}_CONV_HEIGHT", name.to_ascii_uppercase())),
        ("OUT_WIDTH", format!("SPC_{}_CONV_WIDTH", name.to_ascii_uppercase())),
    ];
    let down = ["KERNEL_HEIGHT", "STRIDE_DOWN", "DILATION_DOWN", "PAD_TOP(size)"];
    let across = ["KERNEL_WIDTH", "STRIDE_ACROSS", "DILATION_ACROSS", "PAD_LEFT(size)"];
    for (keys, axis) in [(down, geometry.down), (across, geometry.across)] {
        let stride = axis.stride;
        let reach = axis.reach();
        let pad = match axis.before {
            PadBefore::Fixed(before) => size(before),
            PadBefore::Half(extra) => {
                format!("(({} - least(((size) - 1) % {stride}, {reach})) / 2)", reach + extra)
            }
        };
        macros.extend(keys.into_iter().zip([size(axis.kernel), size(stride), size(axis.dilation), pad]));
    }
    macros
}
