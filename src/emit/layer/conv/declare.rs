//! The text that declares a Conv's functions and sizes in `NAME.h`, and that joins a grouped Conv's layers in `spc.h`.

use std::collections::HashSet;

use super::{Axis, Geometry};
use crate::emit::layer::interface::OperandTypes;
use crate::emit::{Compiled, Interface, WORKSPACE_ALIGNMENT, comment_safe};
use crate::io::folder::EntryPoints;
use crate::matrix::{Conv, Dtype, LayerInfo};

/// The text of `NAME.h` that states the geometry, and declares `spc_NAME_conv` if there is one.
pub(in crate::emit) fn declarations(info: &LayerInfo, interface: &Interface) -> String {
    let (Some(conv), Some(geometry)) = (&info.conv, Geometry::for_kernel(info, interface.x_dtype)) else {
        return String::new();
    };
    let name = &info.name;
    let description = describe(conv);
    let geometry = match geometry {
        Ok(geometry) => geometry,
        Err(reason) => return format!("\n/* {description}\n * There is no spc_{name}_conv, because {reason}.\n */\n"),
    };
    let Geometry { down, across, channels, outputs, groups, group } = geometry;
    let constants = [
        ("CHANNELS", (groups * channels).to_string()),
        ("OUTPUTS", (groups * outputs).to_string()),
        ("HEIGHT(height)", output_size(down, "(height)")),
        ("WIDTH(width)", output_size(across, "(width)")),
        ("WORKSPACE_MAX", interface.conv_workspace_max.max(WORKSPACE_ALIGNMENT).to_string()),
    ];
    let upper = name.to_ascii_uppercase();
    let defines: String =
        constants.iter().map(|(key, value)| format!("#define SPC_{upper}_CONV_{key} {value}\n")).collect();
    let mut notes = String::new();
    if conv.kernel.len() == 1 {
        notes += "\n * The Conv is 1-D: pass 1 for the height, and the length for the width.";
    }
    if groups > 1 {
        let input = group * channels;
        let output = group * outputs;
        notes += &format!(
            "\n * x and y hold every group. This one reads {channels} channels from {input} on, and writes {outputs} from {output} on."
        );
    }
    let OperandTypes { zero_point, .. } = OperandTypes::of(interface.x_dtype);
    let result = match interface.x_dtype {
        Dtype::F32 => "the Conv of one image, bias included",
        _ => "the Conv of one image less x_zero_point, before the scale and the bias",
    };
    let arguments = arguments(interface.x_dtype);
    let fused = if interface.fuse {
        format!(
            "\n/* The same, then clamps to low and high. */\nvoid spc_{name}_conv_fused({arguments},\n    float low, float high);\n"
        )
    } else {
        String::new()
    };
    format!(
        "
/* {description}
 */
{defines}
/* The bytes of workspace that an image of this size needs. It may be 0. */
size_t spc_{name}_conv_workspace(size_t height, size_t width);

/* Overwrites y with {result}.
 * x is CONV_CHANNELS x height x width, and y is CONV_OUTPUTS x CONV_HEIGHT(height) x CONV_WIDTH(width).{notes}
 */
void spc_{name}_conv({arguments}{zero_point});
{fused}"
    )
}

/// The parameters that all of a Conv's functions start with, in C.
fn arguments(x_dtype: Dtype) -> String {
    let OperandTypes { x, y, .. } = OperandTypes::of(x_dtype);
    format!("const {x} *x, {y} *y, size_t height, size_t width, void *workspace")
}

/// [`Axis::outputs`] as a C expression.
fn output_size(axis: Axis, size: &str) -> String {
    let sum = match axis.growth() {
        0 => size.to_owned(),
        more @ 1.. => format!("({size} + {more})"),
        fewer => format!("({size} > {0} ? {size} - {0} : 0)", -fewer),
    };
    if axis.stride == 1 { sum } else { format!("({sum} / {})", axis.stride) }
}

/// The lines of a C comment that say what kind of Conv this is, and how its patches are laid out.
fn describe(conv: &Conv) -> String {
    let Conv { channels, kernel, strides, pads, dilations, group, groups, .. } = conv;
    let part = match (conv.depthwise, groups) {
        (true, _) => "a depthwise Conv".to_owned(),
        (false, 1) => "a Conv".to_owned(),
        (false, _) => format!("group {group} of a Conv's {groups}, counted from 0,"),
    };
    let steps = if strides.is_empty() {
        String::new()
    } else {
        format!(
            ", strides {strides:?}, pads {pads:?}, dilations {dilations:?}, auto_pad {}",
            comment_safe(&conv.auto_pad)
        )
    };
    format!(
        "This is {part} over {channels} channels. In the product, x holds one patch of the image for each of n.\
         \n * A patch lists the kernel's positions in row-major order, with the channel fastest.\
         \n * kernel {kernel:?}{steps}"
    )
}

/// Text for `spc.h`: for each grouped Conv whose groups are all in the folder, functions that run them all.
///
/// The functions have the names that a Conv with one group would give them, unless some layer has that name.
pub(in crate::emit) fn whole_conv_functions(layers: &[Compiled], fuse: bool) -> String {
    let taken: HashSet<String> = layers.iter().map(|layer| layer.record.name.to_ascii_lowercase()).collect();
    let mut text = String::new();
    for (index, first) in layers.iter().enumerate() {
        let Some(groups) = leading_groups(&layers[index..]) else { continue };
        let Some(name) = first.record.name.strip_suffix("_g0") else { continue };
        let is_taken = |suffix| taken.contains(&format!("{name}{suffix}").to_ascii_lowercase());
        if !["", "_conv", "_conv_workspace", "_conv_fused"].into_iter().any(is_taken) {
            text += &whole_conv(name, groups, integer_x(first).unwrap_or(Dtype::F32), fuse);
        }
    }
    text
}

/// The type of a layer's x, if that is an integer type.
fn integer_x(layer: &Compiled) -> Option<Dtype> {
    layer.record.encoding.read::<EntryPoints>().ok()?.x_dtype
}

/// The groups of one Conv, if `layers` starts with all of them and each has a `spc_NAME_conv` for the same type of x.
fn leading_groups(layers: &[Compiled]) -> Option<&[Compiled]> {
    let first = layers.first()?;
    let conv = first.record.conv.as_ref()?;
    if conv.depthwise || conv.group != 0 || conv.groups <= 1 {
        return None;
    }
    let groups = layers.get(..conv.groups)?;
    let belongs = |(group, layer): (usize, &Compiled)| {
        layer.record.index == first.record.index + group
            && layer.footprint.conv_workspace.is_some()
            && integer_x(layer) == integer_x(first)
    };
    groups.iter().enumerate().all(belongs).then_some(groups)
}

/// The macros and the inline functions of a Conv called `name`, which call those of its `groups` in turn.
fn whole_conv(name: &str, groups: &[Compiled], x_dtype: Dtype, fuse: bool) -> String {
    let upper = name.to_ascii_uppercase();
    let first = groups[0].record.name.to_ascii_uppercase();
    let for_each_group =
        |line: &dyn Fn(&str) -> String| groups.iter().map(|group| line(&group.record.name)).collect::<String>();
    let aliases: String = ["CHANNELS", "OUTPUTS", "HEIGHT", "WIDTH"]
        .map(|key| format!("#define SPC_{upper}_CONV_{key} SPC_{first}_CONV_{key}\n"))
        .concat();
    let largest = groups.iter().rev().max_by_key(|group| group.footprint.conv_workspace);
    let largest = largest.unwrap_or(&groups[0]).record.name.to_ascii_uppercase();
    let sizes = for_each_group(&|group| {
        format!("    if ((bytes = spc_{group}_conv_workspace(height, width)) > most)\n        most = bytes;\n")
    });
    let function = |suffix: &str, parameters: &str, passed: &str| {
        let calls =
            for_each_group(&|group| format!("    spc_{group}_{suffix}(x, y, height, width, workspace{passed});\n"));
        format!("static inline void spc_{name}_{suffix}({}{parameters})\n{{\n{calls}}}\n", arguments(x_dtype))
    };
    let plain = function(
        "conv",
        OperandTypes::of(x_dtype).zero_point,
        if x_dtype == Dtype::F32 { "" } else { ", x_zero_point" },
    );
    let fused = if fuse { function("conv_fused", ", float low, float high", ", low, high") } else { String::new() };
    format!(
        "
/* All {} groups of one Conv. */
#ifndef SPC_{upper}_CONV_CHANNELS
{aliases}#define SPC_{upper}_CONV_WORKSPACE_MAX SPC_{largest}_CONV_WORKSPACE_MAX
static inline size_t spc_{name}_conv_workspace(size_t height, size_t width)
{{
    size_t most = 0, bytes;
{sizes}    return most;
}}
{plain}{fused}#endif
",
        groups.len()
    )
}
