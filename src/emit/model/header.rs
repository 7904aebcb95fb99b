//! What a C program and its Makefile include for a whole model, and the small program that runs it.

use super::{WRONG_CORE, WrittenSource, parallel, with_model_name};
use crate::emit::build_files::{NamedFile, write_build_files};
use crate::emit::comment_safe;
use crate::emit::parallel::write_threads;
use crate::error::Result;
use crate::io::folder::{GENERATED, ModelRecord, StagedFiles, StateRecord, TensorRecord};
use crate::lower::loops::Failure;
use crate::matrix::{Element, Quantisation};

/// The template of `NAME_main.c`. It must contain the next two strings exactly, since they are replaced.
const MAIN: &str = include_str!("main.c");
/// The header that [`MAIN`] includes, which becomes `NAME.h`.
const HEADER_PLACEHOLDER: &str = "model.h";
/// The line of [`MAIN`] that becomes the names of the steps.
const STEPS_PLACEHOLDER: &str = "    /* steps */\n";

/// The declaration of `spc_tensor`, which the headers of several models share.
const TENSOR_TYPE: &str = r#"#ifndef SPC_TENSOR_DEFINED
#define SPC_TENSOR_DEFINED
typedef struct spc_tensor {
    const char *name;
    const char *type; /* such as "f32", "i64" or "bool", which is a byte */
    size_t rank;
    const size_t *shape;
    size_t bytes;
    /* An integer stands for (integer - zero_point) * scale. Both are 0 if the tensor has no scale. */
    float scale;
    int32_t zero_point;
} spc_tensor;
#define SPC_TENSOR_LEVELS(scale, zero_point) scale, zero_point
#elif !defined(SPC_TENSOR_LEVELS)
/* A header from an older spc came first, and its spc_tensor ends at bytes. Include this one first to get the scales. */
#define SPC_TENSOR_LEVELS(scale, zero_point)
#endif
"#;

/// Writes `NAME.h`, `spc.h`, `NAME_main.c` and the build files.
pub(super) fn write(model: &ModelRecord, code: &WrittenSource, files: &mut StagedFiles<'_>) -> Result<()> {
    let name = &model.name;
    files.text(format!("{name}.h"), &header(model))?;
    // spc.h lets a program include the build folder's declarations without knowing the model's name. It has no
    // include guard, so that one program can include the spc.h of two models.
    files.text("spc.h".to_owned(), &format!("/* {GENERATED}. Do not edit. */\n#include \"{name}.h\"\n"))?;
    let main = format!("{name}_main.c");
    files.text(main.clone(), &main_program(model))?;
    let mut named_files =
        vec![NamedFile { variable: "SPC_MAIN", file: &main, purpose: "A small program that runs the model." }];
    named_files.extend(code.named_files);
    if model.cores() > 1 {
        named_files.push(write_threads(files)?);
    }
    write_build_files(std::slice::from_ref(&code.source), code.march, &named_files, files)
}

/// The C type of a tensor's elements.
pub(in crate::emit) fn c_type(element: Element) -> String {
    let bits = 8 * element.size();
    match element {
        Element::F32 => "float".to_owned(),
        _ if element.is_signed_integer() => format!("int{bits}_t"),
        _ => format!("uint{bits}_t"),
    }
}

/// `text` as a string in C. A question mark is escaped, since it could start a trigraph.
fn string_literal(text: &str) -> String {
    let escape = |byte: u8| match byte {
        b'?' | b'\\' | b'"' | ..b' ' | 0x7F.. => format!("\\{byte:03o}"),
        _ => char::from(byte).to_string(),
    };
    format!("\"{}\"", text.bytes().map(escape).collect::<String>())
}

/// C definitions of the tensors' shapes, and then of an array `symbol` with an `spc_tensor` for each.
fn table(symbol: &str, tensors: &[TensorRecord]) -> String {
    let mut shapes = String::new();
    let mut rows = String::new();
    for (index, tensor) in tensors.iter().enumerate() {
        let mut shape = "NULL".to_owned();
        if !tensor.shape.is_empty() {
            let lengths: Vec<String> = tensor.shape.iter().map(usize::to_string).collect();
            shape = format!("{symbol}_{index}_shape");
            shapes += &format!("static const size_t {shape}[] = {{{}}};\n", lengths.join(", "));
        }
        let name = string_literal(&tensor.name);
        let rank = tensor.shape.len();
        let bytes = tensor.ty().bytes();
        let Quantisation { scale, zero_point } = tensor.levels().unwrap_or(Quantisation { scale: 0.0, zero_point: 0 });
        let levels = format!("SPC_TENSOR_LEVELS({scale:?}f, {zero_point})");
        rows += &format!("    {{{name}, \"{}\", {rank}, {shape}, {bytes}, {levels}}},\n", tensor.dtype);
    }
    if tensors.is_empty() {
        // C has no empty array.
        rows += "    {NULL, NULL, 0, NULL, 0, SPC_TENSOR_LEVELS(0.0f, 0)},\n";
    }
    format!("{shapes}static const spc_tensor {symbol}[] = {{\n{rows}}};\n")
}

/// The text of `NAME.h`. Some targets' code works at only one vector length (VLEN), and returns `SPC_WRONG_CORE` on a
/// core that has another.
fn header(model: &ModelRecord) -> String {
    let ModelRecord { name, inputs, outputs, arena_bytes, steps, .. } = model;
    let upper = name.to_ascii_uppercase();
    // A tensor's name may be a keyword or a macro, so it stays in a comment.
    let parameter = |qualifier: &str, tensor: &TensorRecord| {
        format!("    {qualifier}{} * /* {} {:?} */,\n", c_type(tensor.dtype), comment_safe(&tensor.name), tensor.shape)
    };
    let read = inputs.iter().map(|tensor| parameter("const ", tensor));
    let parameters: String = read.chain(outputs.iter().map(|tensor| parameter("", tensor))).collect();
    let input_table = table(&format!("spc_{name}_inputs"), inputs);
    let output_table = table(&format!("spc_{name}_outputs"), outputs);
    let parallel = if model.cores() > 1 { parallel::declarations(model) } else { String::new() };
    let sharing = |state: &StateRecord| {
        let [output, input] = [&outputs[state.output], &inputs[state.input]].map(|tensor| comment_safe(&tensor.name));
        format!(" * The output {output} is the next call's input {input}, and one buffer may be passed for both.\n")
    };
    let shared: String = model.states.iter().map(sharing).collect();
    let input_count = inputs.len();
    let output_count = outputs.len();
    let step_count = steps.len();
    let bad_index = Failure::BadIndex as i32;
    let nan_input = Failure::NanInput as i32;
    format!(
        r#"/* {GENERATED}. Do not edit. */
#ifndef SPC_{upper}_H
#define SPC_{upper}_H

#include <stddef.h>
#include <stdint.h>

#define SPC_{upper}_ARENA {arena_bytes}
#define SPC_{upper}_INPUTS {input_count}
#define SPC_{upper}_OUTPUTS {output_count}
#define SPC_{upper}_STEPS {step_count}

#define SPC_BAD_INDEX {bad_index}
#define SPC_WRONG_CORE {WRONG_CORE}
#define SPC_NAN_INPUT {nan_input}

{TENSOR_TYPE}
{input_table}
{output_table}
#ifdef __cplusplus
extern "C" {{
#endif

/* Runs the model on row-major tensors that do not overlap. The arena has SPC_{upper}_ARENA bytes of any
 * content, and is 64-byte aligned. The result is 0, or SPC_BAD_INDEX if the data holds an index that is out of
 * range, or SPC_NAN_INPUT if an input holds a NaN that might not show in the outputs.
 * Code for one VLEN alone gives SPC_WRONG_CORE on any other.
{shared} */
int spc_{name}(
{parameters}    void *arena);

/* The same, with the tensors in two arrays. */
int spc_{name}_run(const void *const *inputs, void *const *outputs, void *arena);

/* Runs only the steps from first to before end. The earlier ones must have run, with the same arguments. */
int spc_{name}_steps(const void *const *inputs, void *const *outputs, void *arena, size_t first, size_t end);
{parallel}
#ifdef __cplusplus
}}
#endif

#endif
"#
    )
}

/// The text of `NAME_main.c`.
fn main_program(model: &ModelRecord) -> String {
    let name = &model.name;
    let names: String = model.steps.iter().map(|step| format!("    {},\n", string_literal(&step.work))).collect();
    let program = with_model_name(MAIN, name).replace(HEADER_PLACEHOLDER, &format!("{name}.h"));
    format!("/* {GENERATED}. Do not edit. */\n{}", program.replace(STEPS_PLACEHOLDER, &names))
}
