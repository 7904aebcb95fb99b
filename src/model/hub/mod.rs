//! A Hugging Face folder: safetensors, and a `config.json` that says which architecture they belong to.
//!
//! Each architecture is described as an ONNX graph over the checkpoint's tensors. It is attached only when a command
//! needs it, so the weights of any architecture can still be pruned by magnitude, packed and compiled as layers.

mod bert;
mod config;
mod folder;
mod gpt2;
mod keys;
mod llama;
mod needed;
mod record;
mod sketch;
mod stated;

use std::path::{Path, PathBuf};

use super::onnx;
use super::weights::{Source, Weights};
use crate::error::{Context, Result, bail};
use crate::graph::Network;
use crate::io::Bytes;
use crate::io::store::StoredModel;
use crate::model::layers::{Trace, find_layers_among};
use config::Config;
pub(crate) use folder::ModelFolder;
use sketch::Sketch;
pub(super) use stated::read_stated;

pub(crate) const CONFIG: &str = "config.json";
/// PEFT's description of an adapter, such as LoRA.
const ADAPTER_CONFIG: &str = "adapter_config.json";

/// The graph of a checkpoint.
pub(super) struct Described {
    pub network: Network,
    pub trace: Trace,
    most_positions: Option<usize>,
}

/// The configuration beside a file of safetensors, if there is one.
pub(super) fn config_beside(path: &Path) -> Option<PathBuf> {
    Some(path.with_file_name(CONFIG)).filter(|config| config.is_file())
}

/// Fails if an adapter lies beside these weights, since transformers would add it to them.
fn refuse_adapter(weights: &Path) -> Result<()> {
    let adapter = weights.with_file_name(ADAPTER_CONFIG);
    let is_adapter_itself = weights.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(b"adapter_"));
    if adapter.exists() && !is_adapter_itself {
        bail!(
            "{} puts an adapter on the weights, which spc does not apply; merge it first, as merge_and_unload() does, \
             or move it away",
            adapter.display()
        );
    }
    Ok(())
}

fn sketched<'a>(config: &'a Config, model: &'a StoredModel, holds_weights: bool) -> Result<Sketch<'a>> {
    let describe = match config.text("model_type", "")? {
        family if llama::FAMILIES.contains(&family) => llama::describe,
        "gpt2" => gpt2::describe,
        "bert" => bert::describe,
        other => bail!("spc has no graph for the model_type `{other}`, only for llama, mistral, qwen2, gpt2 and bert"),
    };
    config.refuse(keys::UNIMPLEMENTED)?;
    config.refuse_custom_code()?;
    let mut sketch = Sketch::new(config, &model.store, holds_weights);
    describe(&mut sketch)?;
    sketch.refuse_unused()?;
    Ok(sketch)
}

impl Weights {
    /// Whether this is a checkpoint with a `config.json`.
    pub(crate) fn has_config(&self) -> bool {
        self.config.is_some()
    }

    /// The most tokens that a described model takes.
    pub(crate) fn most_positions(&self) -> Option<usize> {
        self.described.as_ref()?.most_positions
    }

    /// Gives a checkpoint the graph that its `config.json` names. Its layers keep their order and their names.
    pub(crate) fn describe(&mut self) -> Result<()> {
        let (Some(path), Source::Model(model, _), None) = (&self.config, &mut self.source, &self.described) else {
            return Ok(());
        };
        refuse_adapter(&self.inputs[0])?;
        let limits = &self.options.limits;
        let config = Config::open(path, limits).at(path.display())?;
        let sketch = sketched(&config, model, false).at(path.display())?;
        let most_positions = sketch.most_positions;
        let slots = sketch.slots.clone();
        let mut network = onnx::import_over(&sketch.finish(), &slots, &mut model.store, limits)?;
        let trace = find_layers_among(&mut network, model, limits).at(path.display())?;
        self.described = Some(Box::new(Described { network, trace, most_positions }));
        Ok(())
    }

    /// Turns a checkpoint with a `config.json` into an ONNX model of f32, in memory.
    pub(crate) fn become_onnx(&mut self) -> Result<()> {
        let (Some(path), Source::Model(model, _)) = (&self.config, &self.source) else { return Ok(()) };
        refuse_adapter(&self.inputs[0])?;
        let count: usize = (0..model.store.tensors.len()).map(|tensor| model.store.count(tensor)).sum();
        self.options
            .limits
            .check_memory("its weights as an ONNX model", 3 * size_of::<f32>() as u128 * count as u128)?;
        let config = Config::open(path, &self.options.limits).at(path.display())?;
        let bytes = sketched(&config, model, true).at(path.display())?.finish();
        let inputs = self.inputs.clone();
        *self = Self { inputs, ..Self::parse(Bytes::Owned(bytes), None, self.label.clone(), &self.options)? };
        Ok(())
    }
}
