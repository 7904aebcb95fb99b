//! What the manifest says of a whole model.

use serde::{Deserialize, Serialize};

use crate::matrix::Element;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct ModelRecord {
    /// Its files start with this, and its symbols with `spc_` and this.
    pub name: String,
    pub inputs: Vec<TensorRecord>,
    pub outputs: Vec<TensorRecord>,
    /// The inputs that `--constant` froze. Each has a file.
    pub frozen: Vec<TensorRecord>,
    pub arena_bytes: usize,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cores: Option<usize>,
    pub steps: Vec<StepRecord>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct TensorRecord {
    pub name: String,
    pub dtype: Element,
    pub shape: Vec<usize>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct StepRecord {
    /// The operator that it mostly stands for.
    pub source: String,
    pub work: String,
    /// How many cores it can keep busy, if several.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub parts: Option<usize>,
    pub modelled_cycles: Option<u64>,
}

impl ModelRecord {
    pub fn cores(&self) -> usize {
        self.cores.unwrap_or(1)
    }

    pub fn trial_file(&self) -> String {
        format!("{}.trial.json", self.name)
    }

    pub fn frozen_file(&self, index: usize) -> String {
        super::blob_name(&self.name, &format!("frozen{index}"))
    }
}
