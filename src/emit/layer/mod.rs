//! What the targets share when they compile one layer: its plan, its files, and the readers of its blobs.

pub(crate) mod cache;
pub(crate) mod conv;
pub(crate) mod header;
pub(crate) mod interface;
pub(crate) mod kernel;
pub(crate) mod kernel_plan;
pub(crate) mod panels;
mod parts;
pub(crate) mod plan;
pub(crate) mod reader;
pub(crate) mod scalar_target;
pub(crate) mod shares;
pub(crate) mod source;
pub(crate) mod strides;
pub(crate) mod witness;
