//! Where the values of open weights are, and how one layer is loaded from there.

use std::any::Any;
use std::path::PathBuf;
use std::sync::Mutex;

use super::tensor_model::TensorModel;
use crate::error::{Error, Result};
use crate::io::container::Container;
use crate::io::scipy;
use crate::limits::Limits;
use crate::matrix::{Layer, LayerInfo};

/// What a nonzero of a sparse matrix takes in memory: its value as f64, and its column.
const BYTES_PER_NONZERO: usize = size_of::<f64>() + size_of::<u32>();

/// The layers of a build folder, which only their targets and formats can decode.
pub(crate) trait StoredLayers: Any + Send + Sync {
    fn infos(&self) -> Vec<LayerInfo>;
    /// The files that it reads.
    fn files(&self) -> Vec<PathBuf>;
    fn nonzeros(&self, index: usize) -> usize;
    fn load(&self, index: usize) -> Result<Layer>;
}

/// What layers are loaded from.
#[allow(clippy::large_enum_variant, reason = "there is one for each input")]
pub(in crate::model) enum LayerSource {
    /// Layers that were read whole, as from a text file.
    Parsed {
        /// Each is handed over by its one load.
        layers: Vec<Mutex<Option<Layer>>>,
        /// For sparse arrays, the `.npz` file that they are in.
        archive: Option<scipy::Archive>,
    },
    /// A `.spc` file.
    Container(Container),
    Model(TensorModel),
    /// A build folder.
    Folder(Box<dyn StoredLayers>),
}

impl LayerSource {
    /// Layers that are in memory. One that is `None` cannot be loaded.
    pub fn parsed(layers: impl IntoIterator<Item = Option<Layer>>, archive: Option<scipy::Archive>) -> Self {
        Self::Parsed { layers: layers.into_iter().map(Mutex::new).collect(), archive }
    }

    /// Loads the layer with this index, which `info` describes.
    pub fn load(&self, index: usize, info: &LayerInfo, limits: &Limits) -> Result<Layer> {
        match self {
            Self::Parsed { layers, .. } => {
                let layer = layers[index].lock().ok().and_then(|mut layer| layer.take());
                let layer = layer.ok_or_else(|| Error::internal("a layer is loaded twice"))?;
                Ok(Layer { info: info.clone(), ..layer })
            }
            Self::Container(container) => container.load(index, info, limits),
            Self::Model(model) => model.stored.load(index, info, limits),
            Self::Folder(folder) => Ok(Layer { info: info.clone(), ..folder.load(index)? }),
        }
    }

    /// Roughly how many bytes loading the layer takes.
    pub fn load_size(&self, index: usize) -> usize {
        match self {
            Self::Parsed { .. } => 1,
            Self::Container(container) => container.size(index),
            Self::Model(model) => model.stored.sites[index].view.count().saturating_mul(size_of::<f32>()),
            Self::Folder(folder) => folder.nonzeros(index).saturating_mul(BYTES_PER_NONZERO),
        }
    }
}
