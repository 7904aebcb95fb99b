//! The operations, a file to each. Their stages run in this order: select, load, prune, encode, commit.
//!
//! Nothing that a user can see changes before the commit.

mod advise;
mod backends;
mod build;
mod compare;
mod encode;
mod inspect;
mod layers;
mod open;
mod operand;
mod reorder;
mod rewrite;
mod run;
mod select;
mod simulate;
mod trials;
mod verify;

pub use advise::*;
pub use backends::Target;
pub use build::*;
pub use inspect::{InspectOptions, inspect};
pub use reorder::*;
pub use rewrite::*;
pub use run::{RunOptions, RunReport, run};
pub use select::*;
pub use verify::{Verification, VerifiedLayer, VerifyOptions, verify};
