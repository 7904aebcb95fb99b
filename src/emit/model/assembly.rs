//! The text of a model's `.S` file: its routines, the functions that call them, and its constants.

use super::{ModelCode, Routines, WrittenSource, driver};
use crate::emit::layer::source::{END_OF_FILE, INCLUDE_BLOB, START_OF_CODE, include_blob};
use crate::emit::riscv::{Function, SAVE_MACROS};
use crate::error::Result;
use crate::io::folder::{GENERATED, StagedFiles};

/// Defines the bytes of a pointer, so that one file serves RV32 and RV64.
const WORD_MACRO: &str = "#define SPC_WORD (__riscv_xlen / 8)\n";
/// Pipelined loops read a little past their last constant.
const READ_AHEAD: usize = 1024;

/// Writes the model's `.S` file. `preamble` goes before any code.
pub(in crate::emit) fn write_assembly(
    routines: &Routines,
    model: &ModelCode<'_>,
    march: &'static str,
    preamble: &str,
    files: &mut StagedFiles<'_>,
) -> Result<WrittenSource> {
    let name = &model.record.name;
    let functions = driver::functions(model, routines.only_vlen);
    let mut text = format!("// {GENERATED}. Do not edit.\n//\n// spc_{name}: a whole model, declared in {name}.h\n");
    text +=
        &format!("// Its steps call the routines, which save no register.\n\n{SAVE_MACROS}{WORD_MACRO}{preamble}\n");
    text += START_OF_CODE;
    text += &routines.as_one_function(&format!("spc_{name}_routines"));
    text.extend(functions.iter().map(|function| format!("\n{function}")));
    text += &format!("\n{INCLUDE_BLOB}    .p2align 6\n.Lconstants:\n");
    text += &include_blob(&model.constants_file(), &files.records);
    text += &format!("    .fill {READ_AHEAD}, 1, 0x00 // read ahead, never used\n{END_OF_FILE}");
    let source = format!("{name}.S");
    files.text(source.clone(), &text)?;
    let bytes = routines.most_bytes() + functions.iter().map(Function::most_bytes).sum::<usize>();
    Ok(WrittenSource { source, march: Some(march), named_files: &[], bytes: Some(bytes) })
}
