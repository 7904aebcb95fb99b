//! Recovers the weights of any kernel by running it on the identity matrix, a strip at a time.

use rayon::prelude::*;

use crate::error::Result;
use crate::matrix::{Entry, Sparse};
use crate::sim::{Call, Kernel};

/// The columns of one call. Long vectors spread the cost of interpreting each instruction over them.
const STRIP: usize = 256;
const VLEN: usize = 2048;

/// An integer kernel gives its levels.
pub(super) fn recover(kernel: &Kernel) -> Result<Sparse> {
    let Kernel { rows, cols, limits, .. } = *kernel;
    limits.check_memory("a strip of the identity", 8 * STRIP as u128 * cols as u128)?;
    let strip = |first: usize| -> Result<Vec<Entry>> {
        let n = STRIP.min(cols - first);
        let mut x = vec![0.0; cols * n];
        (0..n).for_each(|column| x[(first + column) * n + column] = 1.0);
        let (y, _) = kernel.call(&Call::plain(&x, n, VLEN))?;
        let entry = |(at, value)| Entry { row: (at / n) as u32, column: (first + at % n) as u32, value };
        Ok(y.into_iter().enumerate().filter(|&(_, value)| value != 0.0).map(entry).collect())
    };
    // Collected in order first, so that the error does not depend on the threads.
    let strips: Vec<Result<Vec<Entry>>> = (0..cols).into_par_iter().step_by(STRIP).map(strip).collect();
    Ok(Sparse::from_entries(rows, cols, &strips.into_iter().collect::<Result<Vec<_>>>()?.concat()))
}
