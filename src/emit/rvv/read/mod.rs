//! The readers of RVV kernels' blobs, a file to each kind.

mod gather;
mod groups;
mod panels;
mod paper;

use crate::emit::BlobReader;
use crate::emit::layer::conv;

/// The narrow kinds take one column at a time, so more of them would show nothing new.
const NARROW_TRIAL: usize = 3;

/// `rvv-straight` has none, since the positions of its weights are in its code.
pub(super) const READERS: &[BlobReader] = &[
    BlobReader::new("rvv-panels", panels::walk),
    conv::READER,
    BlobReader::new("rvv-paper", paper::walk),
    BlobReader { widest_trial: NARROW_TRIAL, ..BlobReader::new("rvv-groups", groups::walk) },
    BlobReader { widest_trial: NARROW_TRIAL, ..BlobReader::new("rvv-gather", gather::walk) },
];
