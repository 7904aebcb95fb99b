//! The text of `NAME.S`: a head comment, the code, and the blobs as read-only data.

use crate::emit::riscv::SAVE_MACROS;
use crate::emit::{Kernel, comment_safe};
use crate::io::folder::{Files, GENERATED, blob_name};
use crate::matrix::{Layer, Sparse};

/// Defines `SPC_BLOB` and starts the read-only data.
///
/// The macro gives a blob's whole path where that is known. Assemblers look in the current folder before any `-I`, and
/// an older blob of the same name may lie there.
pub(in crate::emit) const INCLUDE_BLOB: &str = r#"// The checksums make this file change whenever the weights do.
    .macro spc_incbin folder, file
    .incbin "\folder/\file"
    .endm
#ifdef SPC_DIR
#define SPC_BLOB(file) spc_incbin SPC_DIR, file
#else
#define SPC_BLOB(file) .incbin file
#endif

    .section .rodata
"#;
pub(in crate::emit) const START_OF_CODE: &str = "    // Branches are already sized, and relaxing a long kernel would only slow the linker.\n    .option norelax\n    .text\n";
/// Tells the linker that the code needs no executable stack.
pub(in crate::emit) const END_OF_FILE: &str = "\n    .section .note.GNU-stack, \"\", @progbits\n";

/// The line that includes a blob, with its checksum. `files` must list it.
pub(in crate::emit) fn include_blob(file: &str, files: &Files) -> String {
    format!("    SPC_BLOB(\"{file}\") // {}\n", files[file].checksum)
}

const REQUIRE_FLOAT_REGISTERS: &str = r#"#ifdef __riscv_float_abi_soft
#error "The fused entries take low and high in float registers. Use -mabi=lp64d or ilp32d, or compile without --fuse."
#endif
"#;

/// The text of `NAME.S`. `files` must list the layer's blobs.
pub(in crate::emit) fn assembly(kernel: &Kernel, layer: &Layer<Sparse>, files: &Files) -> String {
    let info = &layer.info;
    let name = &layer.info.name;
    let mut head = vec![
        format!("{GENERATED}. Do not edit."),
        String::new(),
        format!("spc_{name}: y = W x, declared in {name}.h"),
        format!("  source:  \"{}\"", comment_safe(&info.source)),
        format!("  W:       {} x {} with {} non-zeros", info.rows, info.cols, layer.matrix.nnz()),
        format!("  options: {} --layout {}", kernel.options, kernel.interface.layout),
        String::new(),
    ];
    head.extend_from_slice(&kernel.notes);
    let mut text: String = head.iter().map(|line| format!("// {line}").trim_end().to_owned() + "\n").collect();

    if kernel.interface.fuse {
        text += &format!("\n{REQUIRE_FLOAT_REGISTERS}");
    }
    text += &format!("\n{SAVE_MACROS}{}\n", kernel.preamble);
    text += START_OF_CODE;
    text.extend(kernel.functions.iter().map(|function| format!("{function}\n")));
    text += INCLUDE_BLOB;
    let include = |array: &str| include_blob(&blob_name(name, array), files);
    for blob in &kernel.blobs {
        text += &format!("    .p2align 6\n.L{}:\n{}", blob.array, include(blob.array));
        if blob.overrun > 0 {
            text += &format!("    .fill {}, 1, {:#04x} // read ahead, never used\n", blob.overrun, blob.filler);
        }
    }
    for (array, values) in [("bias", layer.bias.as_deref()), ("scale", layer.scales())] {
        if values.is_none() {
            continue;
        }
        let symbol = format!("spc_{name}_{array}");
        text += &format!("    .globl {symbol}\n    .type {symbol}, @object\n    .p2align 6\n{symbol}:\n.L{array}:\n");
        text += &format!("{}    .size {symbol}, . - {symbol}\n", include(array));
    }
    text + END_OF_FILE
}
