//! Runs one layer of a build folder, and checks what it computes.
//!
//! A layer is either a *kernel*, whose code runs in the simulator or on the host, or only blobs, which a model of the
//! hardware *engine* that they were packed for multiplies. `verify` holds the results against the product with the
//! decoded matrix ([`try_layer`]), and that matrix against the source ([`compare_with_source`]).

mod compare;
mod engine;
mod parts;
mod sparse_product;
mod trials;

pub(crate) use compare::compare_with_source;
pub(crate) use engine::{StoredOperands, multiply_as_engine};
pub(crate) use sparse_product::SparseProduct;
pub(crate) use trials::{Vlens, try_layer};
