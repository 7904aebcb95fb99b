//! The stages that several commands share. Those that write weights or code run in this order:
//!
//! 1. [`open`] finds the layers of a file, and loads none of their weights.
//! 2. [`select`] decides which layers to work on, and what to prune each to.
//! 3. [`prune`] does the pruning that spans a whole model, as calibration does.
//! 4. [`load`] loads a few layers at a time, and prunes those that are not pruned yet.
//! 5. [`encode`] hands a layer to a [`backend`], or else [`lower`] makes a graph of the whole model.
//! 6. [`commit`] puts the outputs in place. Nothing that a user can see changes before that.
//!
//! The commands that write a build folder take their common options from [`build_options`]. The commands that run one
//! share [`built_model`] and [`vlen`].

pub(super) mod backend;
pub(super) mod build_options;
pub(super) mod built_model;
pub(super) mod commit;
pub(super) mod encode;
pub(super) mod load;
pub(super) mod lower;
mod open;
pub(super) mod prune;
pub(super) mod select;
pub(super) mod vlen;
