//! The files that all MSE kernels of a folder share: the instruction macros and the emulator.

use crate::emit::build_files::NamedFile;
use crate::emit::{Compiled, register_numbers, write_folder_files};
use crate::error::Result;
use crate::io::folder::{GENERATED, StagedFiles};

/// Includes the macros of the matrix instructions: the user's own if `SPC_MSE_INC` names a file, and else spc's.
pub(super) const PREAMBLE: &str = "#ifdef SPC_MSE_INC\n#include SPC_MSE_INC\n#else\n#include \"mse.inc\"\n#endif\n";

/// The emulator's entry in the build files.
pub(super) const TOOLS: &[NamedFile<'static>] = &[NamedFile {
    variable: "SPC_EMULATOR",
    file: "mse_emulate.c",
    purpose: "Link this too where there is no engine.",
}];

/// Writes `spc.h`, `spc.mk`, `mse.inc` and `mse_emulate.c`.
pub(super) fn write_support_files(layers: &[Compiled], tile: usize, files: &mut StagedFiles<'_>) -> Result<()> {
    write_folder_files(layers, Some(super::MARCH), false, TOOLS, files)?;
    write_engine_files(tile, files)
}

/// Writes `mse.inc` and `mse_emulate.c`.
pub(super) fn write_engine_files(tile: usize, files: &mut StagedFiles<'_>) -> Result<()> {
    let head = format!("/* {GENERATED}. */\n");
    let registers = register_numbers("mse", "m");
    files.text("mse.inc".to_owned(), &format!("{head}{}\n{registers}", include_str!("mse.inc")))?;
    let tile = format!("#define MSE_TILE {tile}\n\n");
    files.text("mse_emulate.c".to_owned(), &format!("{head}{tile}{}", include_str!("mse_emulate.c")))
}
