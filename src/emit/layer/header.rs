//! What a C program includes: `NAME.h` and `spc.h`.

use super::interface::{Interface, OperandTypes};
use super::{conv, parts};
use crate::emit::build_files::{NamedFile, write_build_files};
use crate::emit::parallel::write_threads;
use crate::emit::{Compiled, WORKSPACE_ALIGNMENT, comment_safe};
use crate::error::Result;
use crate::io::folder::{GENERATED, StagedFiles};
use crate::matrix::{Dtype, Layer, LayerInfo, Layout, Quantisation, Sparse};

const SCALE_COMMENT: &str =
    "An output's real value is y times its scale, times the scale of x. But where the model rescales a
 * MatMulInteger or ConvInteger by constants alone, these are those constants, and x's is among them.";

/// The macros of `NAME.h` that state the layer's sizes, and how the model quantises its x and y.
fn defines(interface: &Interface, info: &LayerInfo) -> String {
    let upper = info.name.to_ascii_uppercase();
    let mut constants = vec![
        ("ROWS", info.rows),
        ("COLS", info.cols),
        ("LAYOUT_KN", usize::from(interface.layout == Layout::Kn)),
        // It is never 0, so that it can size an array.
        ("WORKSPACE_MAX", interface.workspace_max.max(WORKSPACE_ALIGNMENT)),
    ];
    constants.extend(&interface.defines);
    constants.extend(interface.parts().map(|parts| ("CORES", parts)));
    if let Some(x_dtype) = interface.integer_x() {
        constants.push(("X_SIGNED", usize::from(x_dtype == Dtype::I8)));
    }
    let mut text = String::new();
    for (key, value) in constants {
        text += &format!("#define SPC_{upper}_{key} {value}\n");
    }
    for (side, levels) in ["X", "Y"].into_iter().zip(info.activation_levels) {
        if let Some(Quantisation { scale, zero_point }) = levels {
            text += &format!(
                "/* In the model, {side} is real as (byte - zero point) times scale. */\n\
                 #define SPC_{upper}_{side}_SCALE {scale:e}f\n#define SPC_{upper}_{side}_ZERO_POINT ({zero_point})\n"
            );
        }
    }
    text
}

/// The declarations that not every layer has: the fused entry, the scales and the bias.
fn optional_declarations(interface: &Interface, layer: &Layer<Sparse>) -> String {
    let name = &layer.info.name;
    let upper = name.to_ascii_uppercase();
    // C has no empty arrays, so those of a layer with no rows state no length.
    let length = if layer.info.rows == 0 { String::new() } else { format!("SPC_{upper}_ROWS") };
    let declare_array =
        |comment: &str, array: &str| format!("\n/* {comment} */\nextern const float spc_{name}_{array}[{length}];\n");
    let mut text = String::new();
    if interface.fuse {
        let arguments = interface.product_arguments();
        text += "\n/* The same, then adds bias[output] unless bias is null, and clamps to low and high. */\n";
        text += &format!("void spc_{name}_fused({arguments},\n    const float *bias, float low, float high);\n");
    }
    if layer.scales().is_some() {
        text += &declare_array(SCALE_COMMENT, "scale");
    }
    if layer.bias.is_some() {
        let precision = if interface.x_dtype == Dtype::F64 { ", rounded to float" } else { "" };
        text += &declare_array(&format!("The layer's bias{precision}. spc_{name} does not add it."), "bias");
    }
    text
}

/// The text of `NAME.h`.
pub(in crate::emit) fn layer_header(interface: &Interface, layer: &Layer<Sparse>) -> String {
    let info = &layer.info;
    let name = &info.name;
    let upper = name.to_ascii_uppercase();
    let source = comment_safe(&info.source);
    let defines = defines(interface, info);
    let shapes = match interface.layout {
        Layout::Kn => "x is COLS rows of n, and y is ROWS rows of n.",
        Layout::Nk => "x is n rows of COLS, and y is n rows of ROWS.",
    };
    let conv = conv::declarations(info, interface);
    let arguments = interface.product_arguments();
    let zero_point = OperandTypes::of(interface.x_dtype).zero_point;
    let product = if interface.x_dtype.is_float() { "W x" } else { "W (x - x_zero_point)" };
    let parts = parts::declarations(name, interface);
    let extras = optional_declarations(interface, layer);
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
 * ldx and ldy are row strides in elements. The workspace is 64-byte aligned.
 */
void spc_{name}({arguments}{zero_point});
{parts}{extras}{conv}
#ifdef __cplusplus
}}
#endif

#endif
"#
    )
}

/// Writes `spc.h` and the build files. The sources are assembly for `march`, or C without one.
pub(in crate::emit) fn write_folder_files(
    layers: &[Compiled],
    march: Option<&str>,
    fuse: bool,
    named_files: &[NamedFile<'_>],
    files: &mut StagedFiles<'_>,
) -> Result<()> {
    // With no guard of its own, the spc.h of two models can both be included.
    let includes: String = layers.iter().map(|layer| format!("#include \"{}.h\"\n", layer.record.name)).collect();
    let convs = conv::whole_conv_functions(layers, fuse);
    files.text("spc.h".to_owned(), &format!("/* {GENERATED}. Do not edit. */\n{includes}{convs}"))?;

    let extension = if march.is_some() { "S" } else { "c" };
    let sources: Vec<String> = layers.iter().map(|layer| format!("{}.{extension}", layer.record.name)).collect();
    let mut named_files = named_files.to_vec();
    if layers.iter().any(|layer| layer.record.parts.is_some()) {
        parts::check_names(layers)?;
        named_files.push(write_threads(files)?);
    }
    write_build_files(&sources, march, &named_files, files)
}
