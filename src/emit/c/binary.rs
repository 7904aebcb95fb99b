//! Large arrays as binary files that the C compiler includes. As text they would take it minutes and gigabytes.

use super::arrays::initialiser;
use crate::matrix::Dtype;

/// An array of up to this many bytes is always text, which needs no path and suits every compiler.
pub(super) const LARGEST_TEXT: usize = 256 << 10;

/// Whether the compiler's assembler takes what [`included`] gives it.
const HAS_INCBIN: &str = "defined __GNUC__ && (defined __ELF__ || defined __APPLE__) && !defined SPC_NO_INCBIN";

/// Defines `array`, under a `symbol` that other files of the program can see. `path` is the text of a string in C.
fn included(c_type: &str, array: &str, symbol: &str, path: &str) -> String {
    format!(
        r#"#ifdef __APPLE__
__asm__(".const\n.private_extern {symbol}\n.p2align 6\n{symbol}:\n.incbin \"" {path} "\"\n.text");
#else
__asm__(".pushsection .rodata\n.globl {symbol}\n.hidden {symbol}\n.p2align 6\n{symbol}:\n.incbin \"" {path} "\"\n.popsection");
#endif
extern const {c_type} {array}[] __asm__("{symbol}") __attribute__((visibility("hidden")));
"#
    )
}

/// Defines `HAS_BLOBS` as whether a layer's large arrays come from their files.
pub(super) fn layer_switch() -> String {
    let condition = format!("{HAS_INCBIN} \\\n    && defined SPC_DIR && __BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__");
    format!("#if {condition}\n#define HAS_BLOBS 1\n#else\n#define HAS_BLOBS 0\n#endif\n")
}

/// Declares a layer's array as its file `blob`, or else with `declaration`.
pub(super) fn layer_array(c_type: &str, array: &str, blob: &str, declaration: &str) -> String {
    let binary = included(c_type, array, &format!("spc_{blob}"), &format!("SPC_DIR \"/{blob}\""));
    format!("#if HAS_BLOBS\n{binary}#else\n{declaration};\n#endif\n")
}

/// Defines `CONSTANTS` as the bytes of the file `blob`, which lies beside `NAME.c`.
pub(super) fn model_constants(name: &str, blob: &str, checksum: &str, bytes: &[u8]) -> String {
    let head = format!("/* {blob} {checksum} */\n");
    let array = |contents: &str| {
        let length = bytes.len().max(1);
        let fields = format!("    unsigned char bytes[{length}];\n    uint64_t alignment;\n");
        format!("static const union {{\n{fields}}} constants = {{{contents}}};\n#define CONSTANTS constants.bytes\n")
    };
    if bytes.len() <= LARGEST_TEXT {
        return head + &array(&initialiser(Dtype::U8, bytes));
    }
    let symbol = format!("spc_{name}_constants");
    // `NAME.constants.bin` starts with `NAME.c`, so the blob's path is `__FILE__` and some more.
    let rest_of_name = blob.strip_prefix(&format!("{name}.c")).expect("the array's name starts with a c");
    let binary = included("unsigned char", &symbol, &symbol, "CONSTANTS_PATH");
    let text = array(&format!(
        "{{\n#ifdef __has_embed\n#embed \"{blob}\"\n#else\n/* Make it with: xxd -i < {blob} > {name}.inc */\n#include \"{name}.inc\"\n#endif\n}}"
    ));
    format!(
        r#"{head}#if {HAS_INCBIN}
#ifdef SPC_DIR
#define CONSTANTS_PATH SPC_DIR "/{blob}"
#else
/* The path of this file is the start of that one's. */
#define CONSTANTS_PATH __FILE__ "{rest_of_name}"
#endif
{binary}#define CONSTANTS {symbol}
#else
{text}#endif
"#
    )
}
