//! What a C program and its Makefile include: `NAME.h`, `spc.h` and `spc.mk`.

use super::{Kernel, comment_safe};
use crate::error::Result;
use crate::io::{GENERATED, StagedFiles};
use crate::matrix::{Conv, Dtype, Layer, Layout, Sparse};

pub(super) fn layer_header(kernel: &Kernel, layer: &Layer<Sparse>) -> String {
    let (info, name) = (&layer.info, &layer.info.name);
    let (upper, source) = (name.to_ascii_uppercase(), comment_safe(&info.source));
    let common = [
        ("ROWS", info.rows),
        ("COLS", info.cols),
        ("LAYOUT_KN", usize::from(kernel.layout == Layout::Kn)),
        // Never 0, so that it can size an array.
        ("WORKSPACE_MAX", kernel.workspace_max.max(64)),
    ];
    let x_signed = (kernel.x_dtype != Dtype::F32).then_some(("X_SIGNED", usize::from(kernel.x_dtype == Dtype::I8)));
    let defines: String = common
        .iter()
        .chain(&kernel.defines)
        .chain(&x_signed)
        .map(|(key, value)| format!("#define SPC_{upper}_{key} {value}\n"))
        .collect();
    let shapes = match kernel.layout {
        Layout::Kn => "x is COLS rows of n, and y is ROWS rows of n.",
        Layout::Nk => "x is n rows of COLS, and y is n rows of ROWS.",
    };
    let conv = info.conv.as_ref().map(describe_conv).unwrap_or_default();
    let (x, y, zero_point, product) = match kernel.x_dtype {
        Dtype::I8 => ("int8_t", "int32_t", ", int32_t x_zero_point", "W (x - x_zero_point)"),
        Dtype::U8 => ("uint8_t", "int32_t", ", int32_t x_zero_point", "W (x - x_zero_point)"),
        _ => ("float", "float", "", "W x"),
    };
    let arguments = format!("const {x} *x, size_t ldx, {y} *y, size_t ldy, size_t n, void *workspace");
    let array = |comment: &str, array: &str| {
        format!("\n/* {comment} */\nextern const float spc_{name}_{array}[SPC_{upper}_ROWS];\n")
    };
    let fused = || {
        format!(
            "\n/* The same, then adds bias[output] unless bias is null, and clamps to low and high. */\nvoid spc_{name}_fused({arguments},\n    const float *bias, float low, float high);\n"
        )
    };
    let extras: String = [
        kernel.fuse.then(fused),
        layer
            .scales
            .as_ref()
            .map(|_| array("An output's real value is y times its scale, times the scale of x.", "scale")),
        layer.bias.as_ref().map(|_| array(&format!("The layer's bias. spc_{name} does not add it."), "bias")),
    ]
    .into_iter()
    .flatten()
    .collect();
    format!(
        r#"/* {GENERATED} from "{source}". Do not edit. */
#ifndef SPC_{upper}_H
#define SPC_{upper}_H

#include <stddef.h>
#include <stdint.h>

{defines}
#ifdef __cplusplus
extern "C" {{
#endif

/* The bytes of workspace that a call with this n needs. It may be 0. */
size_t spc_{name}_workspace(size_t n);

/* Overwrites y with {product}, where {shapes}
 * ldx and ldy are row strides in elements. The workspace is 64-byte aligned.{conv}
 */
void spc_{name}({arguments}{zero_point});
{extras}
#ifdef __cplusplus
}}
#endif

#endif
"#
    )
}

fn describe_conv(conv: &Conv) -> String {
    let Conv { channels, kernel, strides, pads, dilations, group, groups, .. } = conv;
    let part = match (conv.depthwise, groups) {
        (true, _) => "a depthwise Conv".to_owned(),
        (false, 1) => "a Conv".to_owned(),
        (false, _) => format!("group {group} of a Conv's {groups}, counted from 0,"),
    };
    let steps = match strides.is_empty() {
        true => "and the source does not say how it strides or pads".to_owned(),
        false => format!(
            "strides {strides:?}, pads {pads:?}, dilations {dilations:?}, auto_pad {}",
            comment_safe(&conv.auto_pad)
        ),
    };
    format!(
        "\n *\n * This is {part} over {channels} channels, and x holds one patch of the image for each of n.\
         \n * A patch lists the kernel's positions in row-major order, with the channel fastest.\
         \n * kernel {kernel:?}, {steps}"
    )
}

/// Writes `spc.h` and `spc.mk` for the layers `names`. `more` is Make text to append.
pub(crate) fn write_folder_files(names: &[&str], march: &str, more: &str, files: &mut StagedFiles<'_>) -> Result<()> {
    // With no guard of its own, the spc.h of two models can both be included.
    let includes: String = names.iter().map(|name| format!("#include \"{name}.h\"\n")).collect();
    files.text("spc.h".to_owned(), &format!("/* {GENERATED}. Do not edit. */\n{includes}"))?;

    let sources: String = names.iter().map(|name| format!(" \\\n\t$(SPC_DIR)/{name}.S")).collect();
    let makefile = format!(
        r#"# {GENERATED}. Do not edit.
SPC_DIR := $(patsubst %/,%,$(dir $(lastword $(MAKEFILE_LIST))))
SPC_SOURCES :={sources}
# Set SPC_MARCH for another -march, such as RV32's. -idirafter, because a layer may have the name of a system header.
SPC_CFLAGS := -march=$(or $(SPC_MARCH),{march}) -idirafter $(SPC_DIR) -DSPC_DIR='"$(SPC_DIR)"'
{more}"#
    );
    files.text("spc.mk".to_owned(), &makefile)
}
