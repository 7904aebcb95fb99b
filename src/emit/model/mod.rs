//! What the targets share when they compile a whole model: its C interface, and for RISC-V its calls and loops.

mod assembly;
mod driver;
mod frame;
mod header;
mod parallel;
mod repetition;
mod routines;

pub(super) use assembly::write_assembly;
pub(super) use driver::{POINTERS, ROUTINE_REGISTERS};
pub(super) use frame::{NestFrame, SPARE, scalar_load};
pub(super) use header::c_type;
pub(super) use routines::Routines;

use super::build_files::NamedFile;
use crate::error::Result;
use crate::io::folder::{Fields, ModelRecord, StagedFiles, blob_name};
use crate::lower::steps::{Backend, ModelPlan};
use crate::matrix::Dtype;

/// The status that a model returns on a core that it was not made for.
const WRONG_CORE: i64 = 2;
/// The status that a program exits with on such a core.
pub(super) const WRONG_CORE_EXIT: i64 = 3;

/// A target with its checked options, which gathers the routines of one model.
pub(crate) trait ModelGenerator: Backend {
    /// The options that shape the output, with their defaults filled in.
    fn settings(&self) -> Fields;

    /// Whether its routines' cycles are those of a known core, and so worth reporting.
    fn models_cycles(&self) -> bool;

    /// What its user should know, once the model is planned.
    fn warning(&self) -> Option<String> {
        None
    }

    /// Writes the routines, and the functions that call them as the plan says.
    fn write_code(&self, model: &ModelCode<'_>, files: &mut StagedFiles<'_>) -> Result<WrittenSource>;
}

/// A planned model, ready to be written.
pub(crate) struct ModelCode<'a> {
    pub plan: &'a ModelPlan,
    pub record: &'a ModelRecord,
}

/// The source file that a target wrote for a model, and what the build files must say of it.
pub(crate) struct WrittenSource {
    /// The name of the file.
    pub source: String,
    /// The `-march` to assemble it with. C has none.
    pub march: Option<&'static str>,
    /// The other sources that the target wrote, such as an emulator.
    pub named_files: &'static [NamedFile<'static>],
    /// The most that it assembles to. None if a C compiler decides it.
    pub bytes: Option<usize>,
}

impl ModelCode<'_> {
    pub fn constants_file(&self) -> String {
        blob_name(&self.record.name, "constants")
    }

    /// Writes every file of the model, and gives the size of its code.
    pub fn write(&self, generator: &dyn ModelGenerator, files: &mut StagedFiles<'_>) -> Result<Option<usize>> {
        let constants = &self.plan.constants.bytes;
        files.stream(self.constants_file(), Dtype::U8, vec![constants.len()], |out| out.write_all(constants))?;
        let code = generator.write_code(self, files)?;
        header::write(self.record, &code, files)?;
        Ok(code.bytes)
    }
}

/// Gives C text that speaks of `spc_model` and `SPC_MODEL` the model's real name.
fn with_model_name(text: &str, name: &str) -> String {
    text.replace("SPC_MODEL", &format!("SPC_{}", name.to_ascii_uppercase()))
        .replace("spc_model", &format!("spc_{name}"))
}
