//! What the descriptions share: an ONNX graph under construction, in which a value is a name.

use std::collections::{HashMap, HashSet};

use super::config::Config;
use crate::error::{Result, bail};
use crate::graph::{Length, Tensor};
use crate::io::store::Store;
use crate::matrix::{Declared, Element};
use crate::model::onnx::{GraphWriter, Node, Setting};

/// The first operator set with Attention, and the first in which that has a window.
const OPSET: i64 = 23;
const OPSET_WITH_WINDOWS: i64 = 25;
const IR_VERSION: i64 = 11;
pub(super) const IDS: &str = "input_ids";
/// The module of a decoder's head.
const HEAD: &str = "lm_head";
/// How the names end of the buffers that older versions of transformers saved. They follow from the config.
const BUFFERS: [&str; 5] =
    ["rotary_emb.inv_freq", ".attn.bias", ".attn.masked_bias", "embeddings.position_ids", "embeddings.token_type_ids"];

pub(super) struct Sketch<'a> {
    pub config: &'a Config,
    store: &'a Store,
    graph: GraphWriter,
    /// Whether the weights are copied into the graph. Otherwise `slots` says where in the store each one is.
    holds_weights: bool,
    pub slots: HashMap<String, usize>,
    pub most_positions: Option<usize>,
    /// The stored tensors that the graph may do without.
    spared: HashSet<String>,
    values: usize,
    opset: i64,
}

/// What follows from the tokens' shape and their mask.
pub(super) struct Places {
    /// `[tokens]`, and the same for each sample.
    pub positions: String,
    pub positions_by_sample: String,
    /// `[samples, 1, tokens, tokens]`
    mask: String,
}

#[derive(Clone, Copy)]
pub(super) struct Heads {
    pub queries: usize,
    pub keys: usize,
    pub is_causal: bool,
    /// How many tokens each one sees, itself included.
    pub window: Option<usize>,
    pub scale: Option<f32>,
}

/// What a decoder gives.
#[derive(PartialEq)]
pub(super) enum Head {
    Logits,
    Hidden,
}

/// The modules that hold the embedding table and the weights of the head. They are one if the two are tied.
pub(super) struct Vocabulary {
    pub table: String,
    pub head: String,
    /// `[words, width]`
    pub shape: [usize; 2],
}

fn batch_and_tokens() -> Vec<Length> {
    ["batch_size", "sequence_length"].map(|name| Length::Free(name.to_owned())).into()
}

impl<'a> Sketch<'a> {
    pub fn new(config: &'a Config, store: &'a Store, holds_weights: bool) -> Self {
        Self {
            config,
            store,
            graph: GraphWriter::default(),
            holds_weights,
            slots: HashMap::new(),
            most_positions: None,
            spared: HashSet::new(),
            values: 0,
            opset: OPSET,
        }
    }

    pub fn finish(self) -> Vec<u8> {
        self.graph.into_model(IR_VERSION, self.opset)
    }

    fn fresh(&mut self, kind: &str) -> String {
        self.values += 1;
        format!("{kind}_{}", self.values)
    }

    pub fn add(&mut self, kind: &str, inputs: &[&str]) -> String {
        self.add_with(kind, inputs, [])
    }

    pub fn add_with<'s>(
        &mut self,
        kind: &str,
        inputs: &[&str],
        settings: impl IntoIterator<Item = (&'s str, Setting<'s>)>,
    ) -> String {
        let output = self.fresh(kind);
        let node =
            settings.into_iter().fold(Node::new(kind, inputs, &output), |node, (name, own)| node.with(name, own));
        self.graph.node(&node);
        output
    }

    pub fn constant(&mut self, tensor: &Tensor) -> String {
        let name = self.fresh("constant");
        self.graph.initializer(&name, tensor);
        name
    }

    pub fn integers(&mut self, shape: &[usize], numbers: &[i64]) -> String {
        self.constant(&Tensor::from_integers(Element::I64, shape, numbers))
    }

    pub fn has(&self, tensor: &str) -> bool {
        self.slot(tensor).is_some()
    }

    fn slot(&self, name: &str) -> Option<usize> {
        self.store.tensors.iter().position(|tensor| tensor.name == name)
    }

    /// Lets the graph do without the tensors whose names start like this.
    pub fn spare(&mut self, start: &str) {
        let names = self.store.tensors.iter().map(|tensor| &tensor.name);
        self.spared.extend(names.filter(|name| name.starts_with(start)).cloned());
    }

    /// Fails if the graph leaves out a stored tensor, which shows that the model is not the one that it describes.
    pub fn refuse_unused(&self) -> Result<()> {
        let is_unused = |name: &&String| {
            let is_buffer = BUFFERS.iter().any(|end| name.ends_with(end));
            !(self.slots.contains_key(*name) || self.spared.contains(*name) || is_buffer)
        };
        match self.store.tensors.iter().map(|tensor| &tensor.name).find(is_unused) {
            Some(name) => bail!("the checkpoint has `{name}`, which the model that this describes does not use"),
            None => Ok(()),
        }
    }

    /// Ties the modules `table` and `head` as transformers does: either stands in for the other, but two that differ
    /// stay apart.
    pub fn vocabulary(&mut self, table: &str, head: &str, shape: [usize; 2]) -> Result<Vocabulary> {
        let mut vocabulary = Vocabulary { table: table.to_owned(), head: head.to_owned(), shape };
        if !self.config.ties_head()? {
            return Ok(vocabulary);
        }
        match [table, head].map(|module| self.slot(&format!("{module}.weight"))) {
            [_, None] => vocabulary.head = table.to_owned(),
            [None, Some(_)] => vocabulary.table = head.to_owned(),
            [Some(of_table), Some(of_head)] if self.store.are_equal(of_table, of_head) => {
                self.spare(&format!("{head}.weight"));
                // A graph over the checkpoint reads both copies, so that a new order of the channels reaches both.
                if self.holds_weights {
                    vocabulary.head = table.to_owned();
                }
            }
            [Some(_), Some(_)] => {}
        }
        Ok(vocabulary)
    }

    pub fn decoder_vocabulary(&mut self, table: &str, shape: [usize; 2]) -> Result<Vocabulary> {
        self.vocabulary(table, HEAD, shape)
    }

    /// `prefix` if the checkpoint has it before the name of `tensor`. A model that was saved without a head has none.
    pub fn prefix(&self, prefix: &'static str, tensor: &str) -> &'static str {
        if self.has(tensor) { "" } else { prefix }
    }

    pub fn parameter(&mut self, name: &str, shape: &[usize]) -> Result<String> {
        let store = self.store;
        let found: Vec<usize> = (0..store.tensors.len()).filter(|&slot| store.tensors[slot].name == name).collect();
        let [slot] = found[..] else {
            bail!("it calls for one tensor `{name}`, and the checkpoint has {}", found.len())
        };
        let dtype = store.tensors[slot].dtype;
        if Element::of(dtype) != Element::F32
            || dtype.is_float8()
            || store.count(slot) != shape.iter().product::<usize>()
        {
            bail!(
                "it calls for `{name}` as floats of shape {shape:?}, and the checkpoint has {} of {dtype}",
                store.count(slot)
            );
        }
        match (self.slots.insert(name.to_owned(), slot), self.holds_weights) {
            (Some(_), _) => {}
            (None, true) => self.graph.initializer(name, &Tensor::from_stored(dtype, shape, store.bytes(slot))),
            (None, false) => self.graph.placeholder(name, shape),
        }
        Ok(name.to_owned())
    }

    /// An input with an integer for each token.
    pub fn input(&mut self, name: &'static str) -> &'static str {
        self.graph.input(name, Declared::I64, &batch_and_tokens());
        name
    }

    /// An output with a vector for each token, or else for each sample.
    pub fn output(&mut self, name: &str, value: &str, is_by_token: bool, width: usize) {
        let mut lengths = batch_and_tokens();
        lengths.truncate(1 + usize::from(is_by_token));
        lengths.push(Length::Fixed(width));
        self.declare_output(name, value, &lengths);
    }

    /// An output with one number for each token.
    pub fn output_of_scores(&mut self, name: &str, value: &str) {
        self.declare_output(name, value, &batch_and_tokens());
    }

    fn declare_output(&mut self, name: &str, value: &str, lengths: &[Length]) {
        self.graph.node(&Node::new("Identity", &[value], name));
        self.graph.output(name, lengths);
    }

    /// Declares the tokens and their mask. Positions count from the first token, padding or not, as in transformers.
    pub fn tokens(&mut self) -> Places {
        let ids = self.input(IDS);
        let mask = self.input("attention_mask");
        let [zero, one] = [0, 1].map(|number| self.integers(&[], &[number]));
        let shape = self.add("Shape", &[ids]);
        let length = self.add("Gather", &[&shape, &one]);
        let positions = self.add("Range", &[&zero, &length, &one]);
        let positions_by_sample = self.add("Expand", &[&positions, &shape]);

        let twice = self.integers(&[2], &[1, 1]);
        let middle = self.integers(&[2], &[1, 2]);
        let square = self.add("Gather", &[&shape, &twice]);
        let flags = self.add_with("Cast", &[mask], [("to", Setting::Integer(Declared::BOOL.0))]);
        let keys = self.add("Unsqueeze", &[&flags, &middle]);
        Places { positions, positions_by_sample, mask: self.add("Expand", &[&keys, &square]) }
    }

    pub fn embedding(&mut self, module: &str, indices: &str, shape: [usize; 2]) -> Result<String> {
        let table = self.parameter(&format!("{module}.weight"), &shape)?;
        Ok(self.add("Gather", &[&table, indices]))
    }

    /// The node is named after its weights, which gives its layer the name that it has in the checkpoint.
    fn product(&mut self, module: &str, x: &str, weights: &str, bias: Option<usize>) -> Result<String> {
        let product = self.fresh("MatMul");
        self.graph.node(&Node::new("MatMul", &[x, weights], &product).named(&format!("{module}.weight")));
        let Some(outputs) = bias else { return Ok(product) };
        let bias = self.parameter(&format!("{module}.bias"), &[outputs])?;
        Ok(self.add("Add", &[&product, &bias]))
    }

    /// PyTorch's `Linear`, whose weights are `[outputs, inputs]`.
    pub fn linear(&mut self, module: &str, x: &str, [inputs, outputs]: [usize; 2], has_bias: bool) -> Result<String> {
        let weights = self.parameter(&format!("{module}.weight"), &[outputs, inputs])?;
        let transposed = self.add("Transpose", &[&weights]);
        self.product(module, x, &transposed, has_bias.then_some(outputs))
    }

    /// GPT-2's `Conv1D`, whose weights are `[inputs, outputs]`.
    pub fn transposed_linear(&mut self, module: &str, x: &str, shape: [usize; 2]) -> Result<String> {
        let weights = self.parameter(&format!("{module}.weight"), &shape)?;
        self.product(module, x, &weights, Some(shape[1]))
    }

    pub fn layer_norm(&mut self, module: &str, x: &str, width: usize, epsilon: f64) -> Result<String> {
        // Checkpoints that came from TensorFlow kept its names.
        let names = if self.has(&format!("{module}.gamma")) { ["gamma", "beta"] } else { ["weight", "bias"] };
        let [gain, bias] = names.map(|name| self.parameter(&format!("{module}.{name}"), &[width]));
        Ok(self.add_with("LayerNormalization", &[x, &gain?, &bias?], [("epsilon", Setting::Float(epsilon as f32))]))
    }

    /// The function that the setting `key` names.
    pub fn activation(&mut self, key: &str, default: &str, x: &str) -> Result<String> {
        Ok(match self.config.text(key, default)? {
            "relu" => self.add("Relu", &[x]),
            "gelu" | "gelu_python" => self.add("Gelu", &[x]),
            "gelu_new" | "gelu_fast" | "gelu_pytorch_tanh" => {
                self.add_with("Gelu", &[x], [("approximate", Setting::Text("tanh"))])
            }
            "silu" | "swish" => {
                let gate = self.add("Sigmoid", &[x]);
                self.add("Mul", &[x, &gate])
            }
            other => bail!("`{key}` is {other}, which spc does not implement"),
        })
    }

    pub fn attention(&mut self, [queries, keys, values]: [&str; 3], places: &Places, heads: Heads) -> String {
        let mut settings = vec![
            ("q_num_heads", Setting::Integer(heads.queries as i64)),
            ("kv_num_heads", Setting::Integer(heads.keys as i64)),
            ("is_causal", Setting::Integer(heads.is_causal.into())),
        ];
        settings.extend(heads.scale.map(|scale| ("scale", Setting::Float(scale))));
        if let Some(window) = heads.window {
            settings.push(("left_window_size", Setting::Integer(window as i64 - 1)));
            self.opset = OPSET_WITH_WINDOWS;
        }
        self.add_with("Attention", &[queries, keys, values, &places.mask], settings)
    }

    /// The class in `architectures`, or else nothing.
    pub fn architecture(&self) -> Result<&'a str> {
        Ok(self.config.texts("architectures")?.first().copied().unwrap_or_default())
    }

    pub fn decoder_head(&self) -> Result<Head> {
        match self.architecture()? {
            // The first conversions of Llama spelled its class that way.
            "" | "LlamaForCausalLM" | "LLaMAForCausalLM" | "MistralForCausalLM" | "Qwen2ForCausalLM"
            | "GPT2LMHeadModel" => Ok(Head::Logits),
            "LlamaModel" | "MistralModel" | "Qwen2Model" | "GPT2Model" => Ok(Head::Hidden),
            other => bail!("spc has no graph for the architecture `{other}`"),
        }
    }

    pub fn end_decoder(&mut self, x: &str, vocabulary: &Vocabulary) -> Result<()> {
        let [words, width] = vocabulary.shape;
        if self.decoder_head()? == Head::Hidden {
            self.output("last_hidden_state", x, true, width);
            return Ok(());
        }
        let logits = self.linear(&vocabulary.head, x, [width, words], false)?;
        self.output("logits", &logits, true, words);
        Ok(())
    }
}
