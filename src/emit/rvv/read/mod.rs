//! The readers of RVV kernels' blobs, a file for each kind.
//!
//! Each has a function `walk`, which hands every stored value to `slots` with its row and column. The blobs come from
//! files, so it checks whatever the kernel would take on trust.

mod chains;
mod gather;
mod groups;
mod panels;
mod paper;
mod slices;

use crate::emit::BlobReader;
use crate::emit::layer::conv;

/// The largest n at which to try a narrow kernel. It takes one column at a time, so more would show nothing new.
const NARROW_TRIAL: usize = 3;

/// The reader of each kind. `rvv-straight` has none, since the positions of its weights are in its code.
pub(super) const READERS: &[BlobReader] = &[
    BlobReader::new("rvv-panels", panels::walk),
    BlobReader::new("rvv-chains", chains::walk),
    conv::READER,
    BlobReader::new("rvv-paper", paper::walk),
    BlobReader { widest_trial: NARROW_TRIAL, ..BlobReader::new("rvv-groups", groups::walk) },
    BlobReader { widest_trial: NARROW_TRIAL, ..BlobReader::new("rvv-gather", gather::walk) },
    BlobReader { widest_trial: NARROW_TRIAL, ..BlobReader::new("rvv-slices", slices::walk) },
];
