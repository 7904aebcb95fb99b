//! What a model for several cores has besides: `spc_model_parallel`, and a parallel-for on POSIX threads.

use super::with_model_name;
use crate::emit::build_files::NamedFile;
use crate::error::Result;
use crate::io::folder::{GENERATED, ModelRecord, StagedFiles};

/// The text that declares `spc_NAME_parallel` in the model's header.
pub(super) fn declarations(model: &ModelRecord) -> String {
    let parts: String = model.steps.iter().map(|step| format!("{}, ", step.parts.unwrap_or(1))).collect();
    let text = include_str!("parallel.h").replace("CORES_HERE", &model.cores().to_string());
    with_model_name(&text.replace("PARTS_HERE", &parts), &model.name)
}

/// Writes `spc_threads.c` and its header, and gives their entry in the build files.
pub(super) fn write_threads(files: &mut StagedFiles<'_>) -> Result<NamedFile<'static>> {
    const SOURCE: &str = "spc_threads.c";
    for (file, text) in [(SOURCE, include_str!("spc_threads.c")), ("spc_threads.h", include_str!("spc_threads.h"))] {
        files.text(file.to_owned(), &format!("/* {GENERATED}. Do not edit. */\n{text}"))?;
    }
    Ok(NamedFile { variable: "SPC_THREADS", file: SOURCE, purpose: "A parallel-for. Build it with -pthread." })
}
