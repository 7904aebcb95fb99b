//! Matrix Market files, read and written on all threads.
//!
//! A file is a banner, comments, a size line, and then a line for each entry. `header` reads the first three. `read`
//! cuts the rest into chunks, and `body` parses their lines, with `quick` for the usual ones.
//!
//! The reader is spc's own because no crate was both parallel and strict: `matrix-market-rs` reads
//! a blank line as an entry and a missing value as 1, and panics on complex files.

mod body;
mod header;
mod maps;
mod quick;
mod read;
mod write;

pub(crate) use header::has_banner;
pub(crate) use maps::{load_maps, stage_maps};
pub(crate) use read::{MatrixFile, read};
pub(crate) use write::write;
