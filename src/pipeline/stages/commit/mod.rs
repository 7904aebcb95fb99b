//! The commit stage: a command's outputs appear whole, or not at all.
//!
//! Every output is opened before the work, so that a bad path fails at once, and is written under a temporary name.
//! Committing renames them all, once it is sure that none would replace an input.

mod build;
mod companions;
mod weights;

pub(crate) use build::{BuildOutputs, OpenedBuild};
pub(crate) use companions::{Companions, OutputPaths};
pub(crate) use weights::WeightsOutput;
