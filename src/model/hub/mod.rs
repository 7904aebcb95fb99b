//! A Hugging Face folder: safetensors, and a `config.json` that says which architecture they belong to.
//!
//! Such a checkpoint has no graph, so spc builds a network for each architecture that it knows. That is done only when
//! a command needs it, so the weights of any architecture can still be pruned by magnitude, packed and compiled as
//! layers.

mod bert;
mod config;
mod draft;
mod gpt2;
mod keys;
mod llama;
mod rotary;
mod stated;

use std::path::{Path, PathBuf};

use super::layers::find_layers_among;
use super::onnx::OnnxModel;
use super::program::{Listing, ModelNetwork};
use crate::error::{Context, Result, bail};
use crate::io::store::{Store, StoredModel};
use crate::limits::Limits;
use config::{HubConfig, LLAMA_FAMILIES};
use draft::{NetworkDraft, Sketched, WeightsHome};
pub(super) use stated::read_stated;

pub(crate) const CONFIG: &str = "config.json";
/// PEFT's description of an adapter, such as LoRA.
pub(super) const ADAPTER_CONFIG: &str = "adapter_config.json";

/// The network of a checkpoint.
pub(super) struct Described {
    pub network: ModelNetwork,
    /// The most tokens that it takes, if there is a bound.
    pub most_positions: Option<usize>,
}

/// The configuration beside a file of safetensors, if there is one.
pub(super) fn config_beside(path: &Path) -> Option<PathBuf> {
    let config = path.with_file_name(CONFIG);
    config.is_file().then_some(config)
}

/// Fails if an adapter lies beside these weights, since transformers would add it to them.
pub(super) fn refuse_adapter(weights: &Path) -> Result<()> {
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

/// Builds the network that `config` names over a checkpoint's own tensors. Its constants join those in the store.
pub(super) fn describe(config: &Path, model: &mut StoredModel, limits: &Limits) -> Result<Described> {
    let sketched = draft(config, &model.store, &[], WeightsHome::Checkpoint, limits).at(config.display())?;
    let checkpoint_tensors = model.store.tensors.len();
    let mut network = sketched.builder.finish(&mut model.store);
    for stored in &mut network.stored {
        // The checkpoint has no place for the network's constants, so they must never be changed.
        stored.is_literal = stored.slot.as_ref().is_ok_and(|&slot| slot >= checkpoint_tensors);
    }
    let trace = find_layers_among(&mut network, model, limits).at(config.display())?;
    let listings = network.stored.iter().map(Listing::plain).collect();
    Ok(Described { network: ModelNetwork { network, trace, listings }, most_positions: sketched.most_positions })
}

/// Builds the network that `config` names as an ONNX model, which has its own f32 copies of a checkpoint's tensors.
///
/// `added` names the constants that [`describe`] put in the store, which are no part of the checkpoint.
pub(super) fn to_onnx(config: &Path, checkpoint: &Store, added: &[&str], limits: &Limits) -> Result<OnnxModel> {
    let sketched = draft(config, checkpoint, added, WeightsHome::Network, limits).at(config.display())?;
    let mut store = Store::default();
    let network = sketched.builder.finish(&mut store);
    OnnxModel::of_built(network, store, sketched.opset_version, limits)
}

fn draft(config: &Path, checkpoint: &Store, added: &[&str], home: WeightsHome, limits: &Limits) -> Result<Sketched> {
    let config = HubConfig::open(config, limits)?;
    let add_architecture = match config.text("model_type", "")? {
        family if LLAMA_FAMILIES.contains(&family) => llama::describe,
        "gpt2" => gpt2::describe,
        "bert" => bert::describe,
        other => bail!("spc has no graph for the model_type `{other}`, only for llama, mistral, qwen2, gpt2 and bert"),
    };
    config.refuse(keys::UNIMPLEMENTED)?;
    config.refuse_custom_code()?;
    let mut draft = NetworkDraft::new(&config, checkpoint, home);
    for name in added {
        draft.spare(name);
    }
    add_architecture(&mut draft)?;
    draft.finish()
}
