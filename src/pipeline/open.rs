//! Opens weights, which may be a build folder that has to be decoded.

use std::path::Path;

use crate::decode::decode;
use crate::error::Result;
use crate::io::{ReadOptions, Weights};
use crate::matrix::Matrix;

impl Weights {
    /// Opens a file, whose format is recognised by its content, or a build folder.
    pub fn open(path: impl AsRef<Path>, options: &ReadOptions) -> Result<Self> {
        match path.as_ref() {
            folder if folder.is_dir() => {
                Self::open_folder(folder, |layer| Ok(decode(layer)?.into_weights().map(Matrix::Sparse)), options)
            }
            file => Self::open_file(file, options),
        }
    }
}
