//! Recovers the weights of any kernel by running it on the identity matrix, a strip of columns at a time.
//!
//! Some kernels have the positions of their weights in their code, so that no reader of blobs can find them.

use rayon::prelude::*;

use crate::check::sim::{KernelCall, LoadedKernel};
use crate::emit::BlobReader;
use crate::emit::layer::witness::{WeightsWitness, checksum};
use crate::error::{Result, bail};
use crate::io::folder::BuiltLayer;
use crate::matrix::{Entry, Sparse};

/// The columns of one call. Long vectors spread the cost of interpreting each instruction over them.
const STRIP: usize = 256;
/// The VLEN of the core that runs the strips.
const VLEN: usize = 2048;

/// Whether the layer's weights can only be had from its kernel.
pub(super) fn is_needed(layer: &BuiltLayer<'_>) -> bool {
    BlobReader::of(layer).walk.is_none() && layer.has_kernel()
}

/// Whether the folder holds nothing to check the layer's kernel against, but that kernel.
pub(crate) fn is_own_witness(layer: &BuiltLayer<'_>) -> bool {
    is_needed(layer) && layer.encoding().is_ok_and(|witness: WeightsWitness| witness.weights_checksum.is_none())
}

/// The weights that the layer's kernel multiplies by, which must be those that it was built for.
pub(super) fn recover(layer: &BuiltLayer<'_>) -> Result<Sparse> {
    let WeightsWitness { weights_checksum } = layer.encoding()?;
    let matrix = multiply_identity(&layer.kernel()?)?;
    if weights_checksum.is_some_and(|expected| expected != checksum(&matrix)) {
        bail!("the kernel multiplies by other weights than it was built for");
    }
    Ok(matrix)
}

/// Computes W I. An integer kernel gives the levels of its weights, with no scale.
fn multiply_identity(kernel: &LoadedKernel) -> Result<Sparse> {
    let LoadedKernel { rows, cols, limits, .. } = *kernel;
    limits.check_memory("a strip of the identity", (size_of::<f64>() * STRIP) as u128 * cols as u128)?;
    // The strips are collected in order first, so that the error does not depend on the threads.
    let first_columns = (0..cols).into_par_iter().step_by(STRIP);
    let strips: Vec<Result<Vec<Entry>>> = first_columns.map(|first| multiply_strip(kernel, first)).collect();
    let strips: Vec<Vec<Entry>> = strips.into_iter().collect::<Result<_>>()?;
    Ok(Sparse::from_entries(rows, cols, &strips.concat()))
}

/// The non-zero weights in the strip of columns that starts at `first`.
fn multiply_strip(kernel: &LoadedKernel, first: usize) -> Result<Vec<Entry>> {
    let n = STRIP.min(kernel.cols - first);
    let mut x = vec![0.0; kernel.cols * n];
    for column in 0..n {
        x[(first + column) * n + column] = 1.0;
    }
    let (y, _) = kernel.call(&KernelCall::plain(&x, n, VLEN))?;
    let mut entries = Vec::new();
    for (index, value) in y.into_iter().enumerate() {
        if value != 0.0 {
            entries.push(Entry { row: (index / n) as u32, column: (first + index % n) as u32, value });
        }
    }
    Ok(entries)
}
