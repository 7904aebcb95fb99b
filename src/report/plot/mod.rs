//! Pictures of sparsity, and the page that shows them beside a report.

mod accuracy;
mod html;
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

/// A name must end in `.extension`, which also keeps a slip from replacing weights.
fn check_name(option: &str, path: &Path, extension: &str) -> Result<()> {
    if path.extension().is_some_and(|found| found.eq_ignore_ascii_case(extension)) {
        Ok(())
    } else {
        Err(Error::option(format!("{option} is {}; expected a name that ends in .{extension}", path.display())))
    }
}

pub(crate) fn create_sheet(path: &Path) -> Result<PendingFile> {
    check_name("--plot", path, "png").and_then(|()| PendingFile::create(path))
}
