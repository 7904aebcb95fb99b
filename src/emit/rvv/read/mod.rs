//! The readers of RVV kernels' blobs, a file to each kind.

mod gather;
mod groups;
mod panels;
mod paper;

use crate::emit::Reader;
use crate::emit::layer::conv;

/// The narrow kinds take one column at a time, so more of them would show nothing new.
const NARROW_TRIAL: usize = 3;

/// `rvv-straight` has none, since the positions of its weights are in its code.
pub(super) const READERS: &[Reader] = &[
    Reader::new("rvv-panels", panels::walk),
    conv::READER,
    Reader::new("rvv-paper", paper::walk),
    Reader { widest_trial: NARROW_TRIAL, ..Reader::new("rvv-groups", groups::walk) },
    Reader { widest_trial: NARROW_TRIAL, ..Reader::new("rvv-gather", gather::walk) },
];
