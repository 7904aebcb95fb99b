//! Recovers the weights of any kernel by running it on the identity matrix, a strip at a time.

use rayon::prelude::*;

use crate::check::sim::{KernelCall, LoadedKernel};
use crate::emit::BlobReader;
use crate::emit::layer::witness::{WeightsWitness, checksum};
use crate::error::{Result, bail};
use crate::io::folder::BuiltLayer;
use crate::matrix::{Entry, Sparse};

/// The columns of one call. Long vectors spread the cost of interpreting each instruction over them.
const STRIP: usize = 256;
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

/// An integer kernel gives its levels.
fn multiply_identity(kernel: &LoadedKernel) -> Result<Sparse> {
    let LoadedKernel { rows, cols, limits, .. } = *kernel;
    limits.check_memory("a strip of the identity", 8 * STRIP as u128 * cols as u128)?;
    let strip = |first: usize| -> Result<Vec<Entry>> {
        let n = STRIP.min(cols - first);
        let mut x = vec![0.0; cols * n];
        for column in 0..n {
            x[(first + column) * n + column] = 1.0;
        }
        let (y, _) = kernel.call(&KernelCall::plain(&x, n, VLEN))?;
        let entry = |(at, value)| Entry { row: (at / n) as u32, column: (first + at % n) as u32, value };
        Ok(y.into_iter().enumerate().filter(|&(_, value)| value != 0.0).map(entry).collect())
    };
    // Collected in order first, so that the error does not depend on the threads.
    let strips: Vec<Result<Vec<Entry>>> = (0..cols).into_par_iter().step_by(STRIP).map(strip).collect();
    Ok(Sparse::from_entries(rows, cols, &strips.into_iter().collect::<Result<Vec<_>>>()?.concat()))
}
