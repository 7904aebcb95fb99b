//! Pictures of sparsity, and the page that shows them beside a report.

mod html;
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

/// Starts a file that must end in `.extension`, which also keeps a slip from replacing weights.
pub(crate) fn create(option: &str, path: &Path, extension: &str) -> Result<PendingFile> {
    if !path.extension().is_some_and(|found| found.eq_ignore_ascii_case(extension)) {
        return Err(Error::option(format!(
            "{option} is {}; expected a name that ends in .{extension}",
            path.display()
        )));
    }
    PendingFile::create(path)
}
