//! What code for several cores has, be it a layer or a whole model: the type of a parallel-for, and one on POSIX threads.

use super::build_files::NamedFile;
use crate::error::{Error, Result};
use crate::io::folder::{GENERATED, StagedFiles};

/// A whole model counts the parts of a step in one byte, and keeps a status for each on the stack.
pub(crate) const MOST_CORES: usize = 64;

/// Defines `spc_for`. One program may include it any number of times.
pub(super) const FOR_TYPE: &str = "\
#ifndef SPC_FOR_DEFINED
#define SPC_FOR_DEFINED
/* Calls task(job, index) for each index below count, on any threads. It returns once all that they wrote can be read. */
typedef void spc_for(void *pool, size_t count, void (*task)(void *job, size_t index), void *job);
#endif
";

/// The count of cores that `--cores` asks for, if it is in range.
pub(crate) fn checked_cores(cores: Option<usize>) -> Result<usize> {
    match cores.unwrap_or(1) {
        cores @ 1..=MOST_CORES => Ok(cores),
        cores => Err(Error::option(format!("--cores is {cores}; expected 1 to {MOST_CORES}"))),
    }
}

/// Writes `spc_threads.c` and its header, and gives their entry in the build files.
pub(super) fn write_threads(files: &mut StagedFiles<'_>) -> Result<NamedFile<'static>> {
    const SOURCE: &str = "spc_threads.c";
    for (file, text) in [(SOURCE, include_str!("spc_threads.c")), ("spc_threads.h", include_str!("spc_threads.h"))] {
        files.text(file.to_owned(), &format!("/* {GENERATED}. Do not edit. */\n{text}"))?;
    }
    Ok(NamedFile { variable: "SPC_THREADS", file: SOURCE, purpose: "A parallel-for. Build it with -pthread." })
}
