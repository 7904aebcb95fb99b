//! What all the kernels of a folder share: the way to stop on a wrong core, the emulator and the self-test.

use super::{Chip, self_test};
use crate::emit::build_files::NamedFile;
use crate::emit::model::WRONG_CORE_EXIT;
use crate::emit::riscv::Inst;
use crate::error::Result;
use crate::io::folder::{GENERATED, StagedFiles};

/// The entries in the build files of what [`write_tools`] writes.
pub(super) const TOOLS: &[NamedFile<'static>] = &[
    NamedFile {
        variable: "SPC_EMULATOR",
        file: "ime_emulate.c",
        purpose: "Link this too where there is no matrix unit.",
    },
    NamedFile {
        variable: "SPC_SELFTEST",
        file: "ime_selftest.c",
        purpose: "A program of its own, which checks what the code assumes of the matrix unit.",
    },
];

/// The start of a layer's `.S` file. It defines the macro that stops the program on a core of another VLEN, since a
/// layer's kernel has no status to return.
pub(super) fn preamble(chip: Chip) -> String {
    let message = format!("error: this code is for --target {}, and needs a core of VLEN {}", chip.target, chip.vlen);
    let length = message.len() + 1;
    let stop = Inst::StopOnWrongCore.mnemonic();
    format!(
        r#"    .option arch, +v
    .macro {stop}
#ifdef __linux__
    .pushsection .rodata
1:  .ascii "{message}\n"
    .popsection
    li        a0, 2 // standard error
    lla       a1, 1b
    li        a2, {length}
    li        a7, 64 // write
    ecall
    li        a0, {WRONG_CORE_EXIT}
    li        a7, 94 // exit_group
    ecall
#endif
    unimp
    .endm"#
    )
}

/// Writes the emulator and the self-test.
pub(super) fn write_tools(chip: Chip, files: &mut StagedFiles<'_>) -> Result<()> {
    let head = format!("/* {GENERATED}. */\n");
    files.text("ime_emulate.c".to_owned(), &format!("{head}{}", include_str!("ime_emulate.c")))?;
    files.text("ime_selftest.c".to_owned(), &format!("{head}{}", self_test::source(chip)))
}
