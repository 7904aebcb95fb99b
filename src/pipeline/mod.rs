//! The commands of the library. Each has a file or a folder of its name, and reads as the list of its stages.
//!
//! Start with [`compile`], which makes a kernel for each layer, and [`compile_model`], which makes one function of a
//! whole model. The stages that several commands share are in [`stages`].

mod advise;
mod compile;
mod compile_model;
mod convert;
mod eval;
mod inspect;
mod pack;
mod prune;
mod reorder;
mod run;
mod run_model;
mod stages;
mod verify;

pub use advise::{AdviseOptions, advise};
pub use compile::compile;
pub use compile_model::{ModelOptions, compile_model};
pub use convert::{ConvertOptions, convert};
pub use eval::{EvalOptions, Evaluation, Scores, eval, eval_with};
pub use inspect::{InspectOptions, inspect};
pub use pack::pack;
pub use prune::{PruneOptions, prune};
pub use reorder::{ReorderOptions, reorder};
pub use run::{RunOptions, RunReport, run};
pub use run_model::{ModelRun, ModelRunOptions, TensorFacts, is_model, run_model};
pub use stages::build_options::BuildOptions;
pub use stages::prune::{Pruning, TextSampling};
pub use stages::select::Selection;
pub use verify::{Verification, VerifiedLayer, VerifyOptions, verify};
