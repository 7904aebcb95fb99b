//! What the manifest says of a whole model: enough to call its code, and to report on each of its steps.

use serde::{Deserialize, Serialize};

use crate::matrix::{Element, Quantisation};

/// A model that was compiled as a whole.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct ModelRecord {
    /// Its files start with this, and its symbols with `spc_` and this.
    pub name: String,
    pub inputs: Vec<TensorRecord>,
    pub outputs: Vec<TensorRecord>,
    /// The inputs that `--constant` froze. Each has a file.
    pub frozen: Vec<TensorRecord>,
    /// The outputs that `--state` feeds back.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub states: Vec<StateRecord>,
    /// The size of the memory in which the steps keep their results.
    pub arena_bytes: usize,
    /// How many cores it was compiled for, if several.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cores: Option<usize>,
    pub steps: Vec<StepRecord>,
}

/// An input or an output of a model.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct TensorRecord {
    pub name: String,
    pub dtype: Element,
    pub shape: Vec<usize>,
    /// If its integers stand for real numbers, each is `(integer - zero_point) * scale`. The scale is an f32, exactly.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub scale: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub zero_point: Option<i32>,
}

impl TensorRecord {
    pub fn levels(&self) -> Option<Quantisation> {
        Some(Quantisation { scale: self.scale? as f32, zero_point: self.zero_point? })
    }
}

/// An output and an input for which the caller may pass one buffer, by their indices.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct StateRecord {
    pub output: usize,
    pub input: usize,
}

/// One step of a model, as reports show it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct StepRecord {
    /// The operator that it mostly stands for.
    pub source: String,
    /// What the step does, in words.
    pub work: String,
    /// If it runs in bands, the earlier operators that it computes too. Their results are never whole in memory.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub banded: Vec<String>,
    /// How many cores it can keep busy, if several.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub parts: Option<usize>,
    /// The cycles that the target's cost model expects, if it has one.
    pub modelled_cycles: Option<u64>,
}

impl ModelRecord {
    pub fn cores(&self) -> usize {
        self.cores.unwrap_or(1)
    }

    /// The name of the file that holds the model's [`Trial`](super::Trial).
    pub fn trial_file(&self) -> String {
        format!("{}.trial.json", self.name)
    }

    /// The name of the blob that holds the value of `frozen[index]`.
    pub fn frozen_file(&self, index: usize) -> String {
        super::blob_name(&self.name, &format!("frozen{index}"))
    }
}
