//! Opens weights, which may be a build folder that has to be decoded.

use std::path::{Path, PathBuf};

use crate::emit::decode;
use crate::error::Result;
use crate::folder::{BuiltLayer, Folder};
use crate::io::{ReadOptions, StoredLayers, Weights};
use crate::matrix::{Layer, LayerInfo, Matrix};

impl Weights {
    /// Opens a file, whose format is recognised by its content, or a build folder.
    pub fn open(path: impl AsRef<Path>, options: &ReadOptions) -> Result<Self> {
        match path.as_ref() {
            folder if folder.is_dir() => Self::open_folder(folder, Folder::open(folder, &options.limits)?, options),
            file => Self::open_file(file, options),
        }
    }

    /// The layer as it is stored, if the weights are a build folder.
    pub(super) fn built_layer(&self, index: usize) -> Option<BuiltLayer<'_>> {
        Some(self.stored_layers()?.downcast_ref::<Folder>()?.layer(index))
    }
}

impl StoredLayers for Folder {
    fn infos(&self) -> Vec<LayerInfo> {
        (0..self.manifest.layers.len()).map(|index| self.layer(index).info()).collect()
    }

    fn files(&self) -> Vec<PathBuf> {
        self.paths()
    }

    fn nonzeros(&self, index: usize) -> usize {
        self.manifest.layers[index].nnz
    }

    fn load(&self, index: usize) -> Result<Layer> {
        Ok(decode(&self.layer(index))?.into_weights().map(Matrix::Sparse))
    }
}
