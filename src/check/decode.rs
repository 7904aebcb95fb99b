//! Recovers the weights of a built layer, so that a build folder can be checked, drawn or used as an input.

use super::identity;
use crate::emit::walked;
use crate::error::{Result, bail};
use crate::io::folder::{BuiltLayer, Decoded};
use crate::matrix::{Layer, Sparse};

/// Walks the layer's blobs, or runs its kernel if the weights' positions are in the code.
pub(crate) fn decode(built: &BuiltLayer<'_>) -> Result<Decoded> {
    if identity::is_needed(built) {
        return Decoded::new(built, Layer::new(built.info(), identity::recover(built)?));
    }
    let record = built.record;
    let layer = walked(built)?;
    let stored_entries = layer.matrix.len();
    let layer = layer.map(|entries| Sparse::from_entries(record.stored_rows, record.stored_cols, &entries));
    if layer.matrix.nnz() != stored_entries {
        bail!("it stores two weights at one position");
    }
    Decoded::new(built, layer)
}
