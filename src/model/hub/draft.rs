//! A transformer's network under construction, with the modules that the architectures share.
//!
//! A module is PyTorch's: a part of the model whose tensors are named after it, such as `lm_head.weight`. Each method
//! that adds one checks that the checkpoint has its tensors, in the sizes that the configuration calls for.

use std::collections::{HashMap, HashSet};

use super::config::HubConfig;
use crate::error::{Result, bail};
use crate::graph::{Attribute, Length, NetworkBuilder, Operator, Stored, Tensor, WireId};
use crate::io::store::Store;
use crate::matrix::{Declared, Element};

/// ONNX's first operator set with Attention, and the first in which that has a window.
const OPSET: u64 = 23;
const OPSET_WITH_WINDOWS: u64 = 25;
/// The module of a decoder's head.
const HEAD: &str = "lm_head";
/// How the names end of the buffers that older versions of transformers saved. They follow from the config.
const BUFFERS: [&str; 5] =
    ["rotary_emb.inv_freq", ".attn.bias", ".attn.masked_bias", "embeddings.position_ids", "embeddings.token_type_ids"];

/// Where the network's weights are kept.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum WeightsHome {
    /// The network reads the checkpoint's own tensors, so changes can be written back there.
    Checkpoint,
    /// The network has copies as f32, so it can be saved as an ONNX file.
    Network,
}

pub(super) struct NetworkDraft<'a> {
    pub config: &'a HubConfig,
    /// The most tokens that the model takes, if there is a bound.
    pub most_positions: Option<usize>,
    checkpoint: &'a Store,
    home: WeightsHome,
    builder: NetworkBuilder,
    /// The wire of each of the checkpoint's tensors that the network reads.
    parameters: HashMap<String, WireId>,
    /// The checkpoint's tensors that the network may do without.
    spared: HashSet<String>,
    opset_version: u64,
}

/// A draft that is complete.
pub(super) struct Sketched {
    pub builder: NetworkBuilder,
    pub most_positions: Option<usize>,
    /// The oldest of ONNX's operator sets that can say it.
    pub opset_version: u64,
}

/// The model's tokens, and what follows from their shape and their mask.
pub(super) struct TokenWires {
    /// Each token's index in the vocabulary, as `[samples, tokens]`.
    pub ids: WireId,
    /// The numbers from 0, as `[tokens]`.
    pub positions: WireId,
    /// The same numbers for each sample, as `[samples, tokens]`.
    pub positions_by_sample: WireId,
    /// Which tokens may be attended to, as `[samples, 1, tokens, tokens]`.
    mask: WireId,
}

/// The settings of one block's attention.
#[derive(Clone, Copy)]
pub(super) struct AttentionHeads {
    /// How many heads the queries have, and how many the keys and the values.
    pub queries: usize,
    pub keys: usize,
    pub is_causal: bool,
    /// How many tokens each one sees, itself included.
    pub window: Option<usize>,
    /// The factor of the scores, unless it is ONNX's default.
    pub scale: Option<f32>,
}

/// What a decoder gives.
pub(super) enum DecoderOutput {
    Logits,
    HiddenStates,
}

/// What an output holds for each sample.
#[derive(Clone, Copy)]
pub(super) enum OutputShape {
    /// One vector of this length.
    Vector(usize),
    /// A vector of this length for each token.
    VectorByToken(usize),
    NumberByToken,
}

/// Whether a linear module adds a bias.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum LinearBias {
    With,
    Without,
}

/// The modules that hold the embedding table and the weights of the head. They are one if the two are tied.
pub(super) struct Vocabulary {
    pub table: String,
    pub head: String,
    pub words: usize,
    /// The length of a word's vector.
    pub width: usize,
}

fn samples() -> Length {
    Length::Free("batch_size".to_owned())
}

fn tokens() -> Length {
    Length::Free("sequence_length".to_owned())
}

impl<'a> NetworkDraft<'a> {
    pub fn new(config: &'a HubConfig, checkpoint: &'a Store, home: WeightsHome) -> Self {
        Self {
            config,
            most_positions: None,
            checkpoint,
            home,
            builder: NetworkBuilder::default(),
            parameters: HashMap::new(),
            spared: HashSet::new(),
            opset_version: OPSET,
        }
    }

    /// Fails if the network leaves out a stored tensor, which shows that the model is not the one that it describes.
    pub fn finish(self) -> Result<Sketched> {
        for name in self.checkpoint.tensors.iter().map(|tensor| &tensor.name) {
            let is_buffer = BUFFERS.iter().any(|end| name.ends_with(end));
            if !(self.parameters.contains_key(name) || self.spared.contains(name) || is_buffer) {
                bail!("the checkpoint has `{name}`, which the model that this describes does not use");
            }
        }
        Ok(Sketched { builder: self.builder, most_positions: self.most_positions, opset_version: self.opset_version })
    }

    // Operators, constants, inputs and outputs.

    /// Adds an operator with no attributes, and returns its output.
    pub fn add(&mut self, kind: &str, inputs: &[WireId]) -> WireId {
        self.builder.apply(kind, inputs, [])
    }

    /// Adds an operator with one attribute, and returns its output.
    pub fn add_with(&mut self, kind: &str, inputs: &[WireId], key: &str, value: Attribute) -> WireId {
        self.builder.apply(kind, inputs, [(key, value)])
    }

    pub fn constant(&mut self, tensor: Tensor) -> WireId {
        let name = self.builder.fresh_name("constant");
        self.builder.constant(&name, tensor)
    }

    pub fn integers(&mut self, shape: &[usize], numbers: &[i64]) -> WireId {
        self.constant(Tensor::from_integers(Element::I64, shape, numbers))
    }

    /// Adds an input with an integer for each token.
    pub fn input(&mut self, name: &str) -> WireId {
        self.builder.input(name, Declared::I64, vec![samples(), tokens()])
    }

    /// Makes `value` an output of the model, under `name`.
    pub fn output(&mut self, name: &str, value: WireId, shape: OutputShape) {
        let lengths = match shape {
            OutputShape::Vector(length) => vec![samples(), Length::Fixed(length)],
            OutputShape::VectorByToken(length) => vec![samples(), tokens(), Length::Fixed(length)],
            OutputShape::NumberByToken => vec![samples(), tokens()],
        };
        let output = self.builder.wire(name);
        self.builder.add(Operator::new(name, "Identity", &[value], output));
        self.builder.output(output, Declared::F32, lengths);
    }

    // The checkpoint's tensors.

    pub fn has(&self, tensor: &str) -> bool {
        self.slot(tensor).is_some()
    }

    fn slot(&self, name: &str) -> Option<usize> {
        self.checkpoint.tensors.iter().position(|tensor| tensor.name == name)
    }

    /// Lets the network do without the tensors whose names start like this.
    pub fn spare(&mut self, start: &str) {
        let names = self.checkpoint.tensors.iter().map(|tensor| &tensor.name);
        self.spared.extend(names.filter(|name| name.starts_with(start)).cloned());
    }

    /// `prefix`, unless the checkpoint has `tensor` without it, as a model does that was saved with no head.
    pub fn prefix(&self, prefix: &'static str, tensor: &str) -> &'static str {
        if self.has(tensor) { "" } else { prefix }
    }

    /// The wire of the checkpoint's tensor `name`, which must be floats of this shape.
    pub fn parameter(&mut self, name: &str, shape: &[usize]) -> Result<WireId> {
        let store = self.checkpoint;
        let found: Vec<usize> = (0..store.tensors.len()).filter(|&slot| store.tensors[slot].name == name).collect();
        let [slot] = found[..] else {
            bail!("it calls for one tensor `{name}`, and the checkpoint has {}", found.len())
        };
        let dtype = store.tensors[slot].dtype;
        let count = store.count(slot);
        let is_plain_float = Element::of(dtype) == Element::F32 && !dtype.is_float8();
        if !is_plain_float || count != shape.iter().product::<usize>() {
            bail!("it calls for `{name}` as floats of shape {shape:?}, and the checkpoint has {count} of {dtype}");
        }
        if let Some(&wire) = self.parameters.get(name) {
            return Ok(wire);
        }
        let wire = match self.home {
            WeightsHome::Network => self.builder.constant(name, Tensor::from_stored(dtype, shape, store.bytes(slot))),
            WeightsHome::Checkpoint => self.builder.stored(Stored {
                name: name.to_owned(),
                shape: shape.to_vec(),
                declared: Declared::of(dtype),
                slot: Ok(slot),
                is_literal: false,
            }),
        };
        self.parameters.insert(name.to_owned(), wire);
        Ok(wire)
    }

    /// Ties the modules `table` and `head` as transformers does: either stands in for the other, but two that differ
    /// stay apart.
    pub fn vocabulary(&mut self, table: &str, head: &str, words: usize, width: usize) -> Result<Vocabulary> {
        let mut vocabulary = Vocabulary { table: table.to_owned(), head: head.to_owned(), words, width };
        if !self.config.ties_head()? {
            return Ok(vocabulary);
        }
        let head_weights = format!("{head}.weight");
        match (self.slot(&format!("{table}.weight")), self.slot(&head_weights)) {
            (_, None) => vocabulary.head = table.to_owned(),
            (None, Some(_)) => vocabulary.table = head.to_owned(),
            (Some(table_slot), Some(head_slot)) if self.checkpoint.are_equal(table_slot, head_slot) => {
                self.spare(&head_weights);
                // A network over the checkpoint reads both copies, so that a new order of the channels reaches both.
                if self.home == WeightsHome::Network {
                    vocabulary.head = table.to_owned();
                }
            }
            (Some(_), Some(_)) => {}
        }
        Ok(vocabulary)
    }

    /// The vocabulary of a decoder, whose head always has the same name.
    pub fn decoder_vocabulary(&mut self, table: &str, words: usize, width: usize) -> Result<Vocabulary> {
        self.vocabulary(table, HEAD, words, width)
    }

    // Modules.

    /// Declares the tokens and their mask. Positions count from the first token, padding or not, as in transformers.
    pub fn tokens(&mut self) -> TokenWires {
        let ids = self.input("input_ids");
        let mask = self.input("attention_mask");
        let zero = self.integers(&[], &[0]);
        let one = self.integers(&[], &[1]);
        let shape = self.add("Shape", &[ids]);
        let length = self.add("Gather", &[shape, one]);
        let positions = self.add("Range", &[zero, length, one]);
        let positions_by_sample = self.add("Expand", &[positions, shape]);

        let token_axis_twice = self.integers(&[2], &[1, 1]);
        let middle_axes = self.integers(&[2], &[1, 2]);
        let square = self.add("Gather", &[shape, token_axis_twice]);
        let flags = self.add_with("Cast", &[mask], "to", Attribute::integer(Declared::BOOL.0));
        let key_flags = self.add("Unsqueeze", &[flags, middle_axes]);
        TokenWires { ids, positions, positions_by_sample, mask: self.add("Expand", &[key_flags, square]) }
    }

    /// PyTorch's `Embedding`, whose table has so many `rows` of this `width`.
    pub fn embedding(&mut self, module: &str, indices: WireId, rows: usize, width: usize) -> Result<WireId> {
        let table = self.parameter(&format!("{module}.weight"), &[rows, width])?;
        Ok(self.add("Gather", &[table, indices]))
    }

    /// PyTorch's `Linear`, whose weights are `[outputs, inputs]`.
    pub fn linear(
        &mut self,
        module: &str,
        x: WireId,
        inputs: usize,
        outputs: usize,
        bias: LinearBias,
    ) -> Result<WireId> {
        let weights = self.parameter(&format!("{module}.weight"), &[outputs, inputs])?;
        let transposed = self.add("Transpose", &[weights]);
        let product = self.product(module, x, transposed);
        match bias {
            LinearBias::With => self.add_bias(module, product, outputs),
            LinearBias::Without => Ok(product),
        }
    }

    /// GPT-2's `Conv1D`, which is a linear module whose weights are `[inputs, outputs]`.
    pub fn transposed_linear(&mut self, module: &str, x: WireId, inputs: usize, outputs: usize) -> Result<WireId> {
        let weights = self.parameter(&format!("{module}.weight"), &[inputs, outputs])?;
        let product = self.product(module, x, weights);
        self.add_bias(module, product, outputs)
    }

    /// Adds a MatMul that is named after its weights, which gives its layer the name that it has in the checkpoint.
    fn product(&mut self, module: &str, x: WireId, weights: WireId) -> WireId {
        let name = self.builder.fresh_name("MatMul");
        let product = self.builder.wire(&name);
        self.builder.add(Operator::new(&format!("{module}.weight"), "MatMul", &[x, weights], product));
        product
    }

    fn add_bias(&mut self, module: &str, product: WireId, outputs: usize) -> Result<WireId> {
        let bias = self.parameter(&format!("{module}.bias"), &[outputs])?;
        Ok(self.add("Add", &[product, bias]))
    }

    pub fn layer_norm(&mut self, module: &str, x: WireId, width: usize, epsilon: f64) -> Result<WireId> {
        // Checkpoints that came from TensorFlow kept its names.
        let has_old_names = self.has(&format!("{module}.gamma"));
        let (gain, bias) = if has_old_names { ("gamma", "beta") } else { ("weight", "bias") };
        let gain = self.parameter(&format!("{module}.{gain}"), &[width])?;
        let bias = self.parameter(&format!("{module}.{bias}"), &[width])?;
        Ok(self.add_with("LayerNormalization", &[x, gain, bias], "epsilon", Attribute::float(epsilon as f32)))
    }

    /// Applies the function that the setting `key` names.
    pub fn activation(&mut self, key: &str, default: &str, x: WireId) -> Result<WireId> {
        Ok(match self.config.text(key, default)? {
            "relu" => self.add("Relu", &[x]),
            "gelu" | "gelu_python" => self.add("Gelu", &[x]),
            "gelu_new" | "gelu_fast" | "gelu_pytorch_tanh" => {
                self.add_with("Gelu", &[x], "approximate", Attribute::text("tanh"))
            }
            "silu" | "swish" => {
                let gate = self.add("Sigmoid", &[x]);
                self.add("Mul", &[x, gate])
            }
            other => bail!("`{key}` is {other}, which spc does not implement"),
        })
    }

    pub fn attention(
        &mut self,
        [queries, keys, values]: [WireId; 3],
        tokens: &TokenWires,
        heads: AttentionHeads,
    ) -> WireId {
        let mut attributes = vec![
            ("q_num_heads", Attribute::integer(heads.queries as i64)),
            ("kv_num_heads", Attribute::integer(heads.keys as i64)),
            ("is_causal", Attribute::integer(heads.is_causal.into())),
        ];
        if let Some(scale) = heads.scale {
            attributes.push(("scale", Attribute::float(scale)));
        }
        if let Some(window) = heads.window {
            attributes.push(("left_window_size", Attribute::integer(window as i64 - 1)));
            self.opset_version = OPSET_WITH_WINDOWS;
        }
        self.builder.apply("Attention", &[queries, keys, values, tokens.mask], attributes)
    }

    /// What the configuration's class of decoder gives. Fails if spc does not know the class.
    pub fn decoder_output(&self) -> Result<DecoderOutput> {
        match self.config.architecture()? {
            // The first conversions of Llama spelled its class that way.
            "" | "LlamaForCausalLM" | "LLaMAForCausalLM" | "MistralForCausalLM" | "Qwen2ForCausalLM"
            | "GPT2LMHeadModel" => Ok(DecoderOutput::Logits),
            "LlamaModel" | "MistralModel" | "Qwen2Model" | "GPT2Model" => Ok(DecoderOutput::HiddenStates),
            other => bail!("spc has no graph for the architecture `{other}`"),
        }
    }

    /// Adds a decoder's output, which is made from its last hidden `states`.
    pub fn end_decoder(&mut self, states: WireId, vocabulary: &Vocabulary) -> Result<()> {
        let Vocabulary { words, width, .. } = *vocabulary;
        match self.decoder_output()? {
            DecoderOutput::HiddenStates => self.output("last_hidden_state", states, OutputShape::VectorByToken(width)),
            DecoderOutput::Logits => {
                let logits = self.linear(&vocabulary.head, states, width, words, LinearBias::Without)?;
                self.output("logits", logits, OutputShape::VectorByToken(words));
            }
        }
        Ok(())
    }
}
