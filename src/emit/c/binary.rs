//! Large arrays as binary files that the C compiler includes. As text they would take it minutes and gigabytes.

use super::arrays::initialiser;
use crate::io::folder::GENERATED;
use crate::matrix::Dtype;

/// An array of up to this many bytes is always text, which needs no path and suits every compiler.
pub(super) const LARGEST_TEXT: usize = 256 << 10;
/// A layer's array of more bytes than this has no text to fall back on.
pub(super) const LARGEST_WITH_TEXT: u64 = 4 << 20;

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

/// The file that defines the array of `blob`. Its name is the start of the blob's, so `__FILE__` leads there.
pub(super) fn loader_name(blob: &str) -> String {
    blob.strip_suffix(".bin").expect("a blob's name ends so").to_owned()
}

/// The text of that file, for an array of so many `bytes`.
pub(super) fn loader(c_type: &str, array: &str, blob: &str, bytes: u64) -> String {
    let symbol = format!("spc_{blob}");
    let from_folder = included(c_type, array, &symbol, &format!("SPC_DIR \"/{blob}\""));
    let from_here = included(c_type, array, &symbol, "__FILE__ \".bin\"");
    let numbers = embedded(blob, &format!("{}.inc", loader_name(blob)));
    format!(
        r#"/* {GENERATED}. Do not edit.
 *
 * Defines `{array}` as the bytes of {blob}, which are too many to compile as text.
 */
#if defined __BYTE_ORDER__ && __BYTE_ORDER__ != __ORDER_LITTLE_ENDIAN__
#error "{blob} is little-endian."
#elif {HAS_INCBIN}
#ifdef SPC_DIR
{from_folder}#else
{from_here}#endif
#else
static const union {{
    unsigned char bytes[{bytes}];
    {c_type} numbers[{bytes} / sizeof({c_type})];
}} stored_{array} = {{{numbers}}};
#define {array} stored_{array}.numbers
#endif
"#
    )
}

/// An initialiser with the bytes of `blob`. Before C23 they come from the file `listing`, which the user makes.
fn embedded(blob: &str, listing: &str) -> String {
    format!(
        "{{\n#ifdef __has_embed\n#embed \"{blob}\"\n#else\n/* Make it with: xxd -i < {blob} > {listing} */\n#include \"{listing}\"\n#endif\n}}"
    )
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
    let text = array(&embedded(blob, &format!("{name}.inc")));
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
