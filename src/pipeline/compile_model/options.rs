//! The options that only a whole model has.

use std::path::{Path, PathBuf};

use crate::emit::checked_cores;
use crate::error::Result;
use crate::lower::Pass;

/// What [`compile_model`](crate::compile_model) needs besides the [`BuildOptions`](crate::BuildOptions).
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct ModelOptions {
    /// The names of free dimensions with their sizes, and of inputs with their shapes, such as `1x3x224x224`.
    pub shapes: Vec<(String, String)>,
    /// Inputs to freeze, each with a number, numbers with commas between them, or the path of a `.npy` file.
    pub constants: Vec<(String, String)>,
    /// Cut the steps into parts for this many cores, which `spc_model_parallel` runs.
    pub cores: Option<usize>,
    /// The most bytes of the arena. Time is traded for memory to keep within it.
    pub max_ram: Option<u64>,
    /// Also give the model as text in [`Report::dump`](crate::Report::dump), as this pass leaves it.
    pub dump: Option<Pass>,
}

impl ModelOptions {
    pub(super) fn check(&self) -> Result<()> {
        checked_cores(self.cores)?;
        Ok(())
    }

    pub(super) fn core_count(&self) -> usize {
        self.cores.unwrap_or(1)
    }

    /// Returns the files that hold the values of frozen inputs.
    pub(super) fn constant_files(&self) -> Vec<PathBuf> {
        self.constants.iter().filter_map(|(_, value)| as_file(value)).map(Path::to_owned).collect()
    }
}

/// Returns the file that a value of `--constant` names, unless the value is a list of numbers.
pub(super) fn as_file(value: &str) -> Option<&Path> {
    let path = Path::new(value);
    let extension = path.extension()?;
    (extension == "npy" || extension == "npz").then_some(path)
}
