//! Weights whose layers are views of stored tensors: an ONNX or TFLite model, or a checkpoint such as safetensors.
//!
//! Only these can be given new values in place, be run, and be written back into their own files.

use std::path::Path;

use crate::error::{Error, Result, bail};
use crate::graph::operators::require_rules;
use crate::io::store::{Edits, StoredModel};
use crate::io::{Bytes, npz, safetensors};
use crate::limits::Limits;
use crate::model::layers::{IntegerEnd, find_layers, find_layers_among};
use crate::model::onnx::{OnnxFile, OnnxModel, Qdq, edit_network, plan_ends};
use crate::model::program::{ModelNetwork, RunnableModel};
use crate::model::{hub, stored_size, tflite};

/// How many times the size of a model it may take to make another ONNX model of it and to save that.
const COPIES_TO_REWRITE: u128 = 3;

/// A model's tensors and layers, with its network if it has one.
pub(in crate::model) struct TensorModel {
    pub stored: StoredModel,
    pub envelope: Envelope,
    /// An ONNX or TFLite model has its network from the start, and a checkpoint once it is described.
    network: Option<ModelNetwork>,
    /// The most tokens that a described checkpoint takes.
    pub most_positions: Option<usize>,
}

/// What lies around a model's tensors in its files.
pub(in crate::model) enum Envelope {
    /// Nothing that pruning changes, so the file is copied.
    Plain,
    Onnx(OnnxFile),
    /// A FlatBuffer, which is copied too.
    Tflite(TfliteEnds),
    Npz(npz::Members),
    Shards(safetensors::Shards),
}

/// What `--integer-io` has done to a TFLite model.
#[derive(Default)]
pub(in crate::model) struct TfliteEnds {
    /// The positions of those that have become integers, in the list of its inputs and then its outputs.
    pub positions: Vec<usize>,
    /// Whether some output is rounded by an operator that the file does not have.
    pub need_new_operators: bool,
}

impl From<OnnxModel> for TensorModel {
    fn from(OnnxModel { stored, network, file }: OnnxModel) -> Self {
        Self { stored, envelope: Envelope::Onnx(file), network, most_positions: None }
    }
}

impl TensorModel {
    /// A model that is only tensors.
    pub fn checkpoint(stored: StoredModel, envelope: Envelope) -> Self {
        Self { stored, envelope, network: None, most_positions: None }
    }

    pub fn read_tflite(bytes: Bytes, limits: &Limits) -> Result<Self> {
        let (stored, network) = tflite::read(bytes, limits)?;
        Ok(Self {
            stored,
            envelope: Envelope::Tflite(TfliteEnds::default()),
            network: Some(network),
            most_positions: None,
        })
    }

    pub fn program<'a>(&'a self, limits: &'a Limits) -> Option<RunnableModel<'a>> {
        Some(RunnableModel { model: &self.stored, graph: self.network.as_ref()?, limits })
    }

    /// Makes the edits permanent, and reads the layers' biases and scales afresh, since their tensors may be edited.
    pub fn apply(&mut self, edits: Edits, limits: &Limits) -> Result<()> {
        self.stored.store.apply(edits);
        let Some(ModelNetwork { network, trace, .. }) = &mut self.network else { return Ok(()) };
        if !matches!(self.envelope, Envelope::Onnx(_) | Envelope::Tflite(_)) {
            // A checkpoint's layers are numbered by its tensors, and not by its network.
            *trace = find_layers_among(network, &mut self.stored, limits)?;
            return Ok(());
        }
        let found = find_layers(network, &self.stored.store, limits)?;
        *trace = found.trace;
        for (old, new) in self.stored.sites.iter_mut().zip(found.sites) {
            old.view = new.view;
            old.bias = new.bias;
        }
        Ok(())
    }

    /// Gives a checkpoint the network that its `config` names, unless it has it. `file` is the checkpoint's own.
    pub fn describe(&mut self, file: &Path, config: &Path, limits: &Limits) -> Result<()> {
        if self.network.is_none() {
            hub::refuse_adapter(file)?;
            let described = hub::describe(config, &mut self.stored, limits)?;
            self.network = Some(described.network);
            self.most_positions = described.most_positions;
        }
        Ok(())
    }

    /// An ONNX model of f32 that computes what this checkpoint's `config` says. `file` is the checkpoint's own.
    pub fn to_onnx(&self, file: &Path, config: &Path, limits: &Limits) -> Result<Self> {
        hub::refuse_adapter(file)?;
        let store = &self.stored.store;
        let count: usize = (0..store.tensors.len()).map(|slot| store.count(slot)).sum();
        let bytes = size_of::<f32>() as u128 * count as u128;
        limits.check_memory("its weights as an ONNX model", COPIES_TO_REWRITE * bytes)?;
        Ok(hub::to_onnx(config, store, &self.constant_names(), limits)?.into())
    }

    /// If this is a TFLite model, an ONNX model of the same network and tensors.
    pub fn tflite_as_onnx(&self, limits: &Limits) -> Result<Option<Self>> {
        let Envelope::Tflite(_) = &self.envelope else { return Ok(None) };
        let Some(ModelNetwork { network, .. }) = &self.network else { return Ok(None) };
        if network.fixed_point {
            bail!("it is quantised already");
        }
        // ONNX has no name for an operator that spc does not know, even if no output needs it.
        require_rules(network, &Vec::from_iter(0..network.operators.len()))?;
        Ok(Some(OnnxModel::of_built(network.clone(), self.stored.store.clone(), tflite::OPSET, limits)?.into()))
    }

    /// The names of the tensors that describing a checkpoint added to its store.
    fn constant_names(&self) -> Vec<&str> {
        let Some(described) = &self.network else { return Vec::new() };
        let constants = described.network.stored.iter().filter(|stored| stored.is_literal);
        constants.map(|stored| stored.name.as_str()).collect()
    }

    /// This ONNX model as `edits` has it, quantised.
    pub fn quantised(&self, qdq: &Qdq<'_>, edits: &Edits, limits: &Limits) -> Result<Self> {
        let (Envelope::Onnx(file), Some(network)) = (&self.envelope, &self.network) else {
            return Err(Error::internal("only an ONNX model can be quantised"));
        };
        let store = &self.stored.store;
        limits.check_memory("writing it quantised", COPIES_TO_REWRITE * stored_size(store) as u128)?;
        Ok(file.quantise(network, store, qdq, edits, limits)?.into())
    }

    /// Makes these inputs and outputs integers, in the network and in the file that is saved. The layers stay.
    pub fn give_integer_ends(&mut self, ends: &[IntegerEnd], limits: &Limits) -> Result<()> {
        let float = self.network.as_ref().ok_or_else(|| Error::internal("only a network has ends"))?;
        let store = &mut self.stored.store;
        let edits = plan_ends(ends, &float.network, store);
        let (network, listings) = edit_network(&edits, float, store)?;
        let trace = find_layers(&network, store, limits)?.trace;
        match &mut self.envelope {
            Envelope::Onnx(file) => file.graph_edits.push(edits),
            Envelope::Tflite(changed) => {
                let ports = network.inputs.iter().chain(&network.outputs).enumerate();
                let integer_ports = ports.filter(|(_, port)| ends.iter().any(|end| end.wire == port.wire));
                changed.positions = integer_ports.map(|(position, _)| position).collect();
                changed.need_new_operators = ends.iter().any(|end| end.has_new_levels);
            }
            _ => {
                return Err(Error::option("--integer-io needs a quantised model; add --quantize i8 and --calibration"));
            }
        }
        self.network = Some(ModelNetwork { network, trace, listings });
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::graph::{Stored, Tensor};
    use crate::io::store::Store;

    /// `compile --whole-model --quantize` does both to a checkpoint.
    #[test]
    fn a_described_checkpoint_can_still_become_onnx() {
        let folder = tempfile::tempdir().unwrap();
        let config = folder.path().join("config.json");
        let settings = r#"{"model_type": "llama", "hidden_size": 2, "intermediate_size": 2, "vocab_size": 2,
            "num_attention_heads": 1, "num_hidden_layers": 1, "tie_word_embeddings": true}"#;
        std::fs::write(&config, settings).unwrap();
        let mut store = Store::default();
        let mut add = |module: &str, shape: &[usize]| {
            let ones = vec![1.0; shape.iter().product()];
            Stored::append(&format!("{module}.weight"), &Tensor::from_f32(shape, &ones), &mut store);
        };
        add("embed_tokens", &[2, 2]);
        for norm in ["norm", "layers.0.input_layernorm", "layers.0.post_attention_layernorm"] {
            add(norm, &[2]);
        }
        for linear in ["self_attn.q", "self_attn.k", "self_attn.v", "self_attn.o", "mlp.gate", "mlp.up", "mlp.down"] {
            add(&format!("layers.0.{linear}_proj"), &[2, 2]);
        }
        let limits = Limits::default();
        let stored = StoredModel::new(store, Vec::new(), Vec::new(), &limits).unwrap();
        let mut model = TensorModel::checkpoint(stored, Envelope::Plain);

        let file = folder.path().join("model.safetensors");
        model.describe(&file, &config, &limits).unwrap();
        let onnx = model.to_onnx(&file, &config, &limits).unwrap();
        assert_eq!(onnx.stored.sites.len(), 8);
    }
}
