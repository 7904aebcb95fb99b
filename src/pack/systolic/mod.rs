//! What the two formats for systolic arrays, SorPack and SPSA, have in common.
//!
//! Both squeeze each tile of a matrix so that the array sees few zeros. An entry stays in its column but may move to
//! another row, so it carries its original row as a *label*. A row of a squeezed tile is a *line*: it has at most one
//! entry at each position of K. SorPack calls a line a slot, and SPSA calls it a packed row.

pub(super) mod directory;
pub(crate) mod merge;
