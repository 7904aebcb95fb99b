//! The open stage: finds the layers of a file, a model's folder or a build folder.
//!
//! It is not in `model/` with the rest of [`Weights`] because decoding a build folder needs to know every target.

use std::path::{Path, PathBuf};

use crate::check::decode;
use crate::error::Result;
use crate::io::ReadOptions;
use crate::io::folder::{BuiltLayer, Folder, MANIFEST};
use crate::matrix::{Layer, LayerInfo, Matrix};
use crate::model::{StoredLayers, Weights};

impl Weights {
    /// Opens a file, whose format is recognised by its content, or a build folder, or the weights in a model's folder.
    pub fn open(path: impl AsRef<Path>, options: &ReadOptions) -> Result<Self> {
        let path = path.as_ref();
        if !path.is_dir() {
            return Self::open_file(path, options);
        }
        if !path.join(MANIFEST).exists()
            && let Some(weights) = Self::open_in(path, options)?
        {
            return Ok(weights);
        }
        Self::open_folder(path, Folder::open(path, &options.limits)?.require_layers()?, options)
    }

    /// The layer as it is stored, if the weights are a build folder.
    pub(crate) fn built_layer(&self, index: usize) -> Option<BuiltLayer<'_>> {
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
