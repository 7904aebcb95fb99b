//! Pictures of sparsity: on one PNG sheet for `--plot`, and beside a report on an HTML page for `--report`.
//!
//! [`views`] says what to draw of a layer, and [`raster`] turns that into pixels. [`sheet`] lays pictures out. [`page`]
//! gathers them while an operation runs, and [`document`] writes the page's text.

mod accuracy;
mod document;
mod markup;
mod model;
mod page;
mod raster;
mod sheet;
mod views;

pub use page::Page;
pub(crate) use sheet::{side_for, write_sheet};
pub(crate) use views::{Picture, of_built_layer, of_sparse};

use std::path::Path;

use crate::error::{Error, Result};
use crate::io::PendingFile;

/// Only this many layers are drawn, since a picture takes the same memory however small its layer is.
pub(crate) const MOST_LAYERS: usize = 512;

/// Fails unless the path given to `option` ends in `.extension`, which also keeps a slip from replacing weights.
fn check_name(option: &str, path: &Path, extension: &str) -> Result<()> {
    if path.extension().is_some_and(|found| found.eq_ignore_ascii_case(extension)) {
        Ok(())
    } else {
        Err(Error::option(format!("{option} is {}; expected a name that ends in .{extension}", path.display())))
    }
}

/// Opens the file for `--plot`, so that a bad path is refused before any work is done.
pub(crate) fn create_sheet(path: &Path) -> Result<PendingFile> {
    check_name("--plot", path, "png")?;
    PendingFile::create(path)
}
