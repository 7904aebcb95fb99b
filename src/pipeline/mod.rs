//! The operations, a file to each. Their stages run in this order: select, load, prune, encode, commit.
//!
//! Nothing that a user can see changes before the commit.

mod advise;
mod backends;
mod build;
mod compare;
mod dense_product;
mod encode;
mod engines;
mod eval;
mod inspect;
mod layers;
mod model;
mod model_run;
mod open;
mod operand;
mod reorder;
mod rewrite;
mod run;
mod select;
mod simulate;
mod sparse_product;
mod trials;
mod vectors;
mod verify;

pub use advise::{AdviseOptions, advise};
pub use build::{BuildOptions, compile, pack};
pub use eval::{Evaluation, Scores, TextSampling, eval};
pub use inspect::{InspectOptions, inspect};
pub use layers::Pruning;
pub use model::{ModelOptions, compile_model};
pub use model_run::{ModelRun, ModelRunOptions, TensorFacts, is_model, run_model};
pub use reorder::{ReorderOptions, reorder};
pub use rewrite::{ConvertOptions, PruneOptions, convert, prune};
pub use run::{RunOptions, RunReport, run};
pub use select::Selection;
pub use verify::{Verification, VerifiedLayer, VerifyOptions, verify};
