//! The network of Llama, with Mistral's window and Qwen2's biases. The defaults are those of transformers.

use super::config::HubConfig;
use super::draft::{AttentionHeads, LinearBias, NetworkDraft, TokenWires};
use super::rotary::Rotation;
use crate::error::{Result, bail};
use crate::graph::{Attribute, WireId};

/// Only Llama reads the two keys for biases, as in transformers. The last two change nothing.
const KEYS: &[&str] = &[
    "intermediate_size",
    "num_key_value_heads",
    "head_dim",
    "hidden_act",
    "rms_norm_eps",
    "attention_bias",
    "mlp_bias",
    "layer_types",
    "rope_theta",
    "rope_scaling",
    "rope_parameters",
    "partial_rotary_factor",
    "original_max_position_embeddings",
    "is_decoder",
    "bias",
];

/// What differs between the families: their defaults, and their keys for a window.
struct LlamaFamily {
    words: usize,
    /// The width inside a feed-forward module.
    inner: usize,
    /// The heads of keys and values. `None` is as many as there are heads of queries.
    key_heads: Option<usize>,
    positions: usize,
    window_keys: &'static [&'static str],
}

impl LlamaFamily {
    fn named(name: &str) -> Self {
        match name {
            "mistral" => Self {
                words: 32000,
                inner: 14336,
                key_heads: Some(8),
                positions: 131_072,
                window_keys: &["sliding_window"],
            },
            "qwen2" => Self {
                words: 151_936,
                inner: 22016,
                key_heads: Some(32),
                positions: 32768,
                window_keys: &["sliding_window", "use_sliding_window", "max_window_layers"],
            },
            _ => Self { words: 32000, inner: 11008, key_heads: None, positions: 2048, window_keys: &[] },
        }
    }
}

pub(super) fn describe(draft: &mut NetworkDraft<'_>) -> Result<()> {
    let config = draft.config;
    // An unknown class is reported before any of the keys that it may have.
    draft.decoder_output()?;
    let family = config.text("model_type", "")?;
    let usual = LlamaFamily::named(family);
    config.refuse_unknown(&[KEYS, usual.window_keys])?;
    let blocks = LlamaBlocks::read(config, family, &usual)?;

    let prefix = draft.prefix("model.", "norm.weight");
    let words = config.size("vocab_size", usual.words)?;
    let vocabulary = draft.decoder_vocabulary(&format!("{prefix}embed_tokens"), words, blocks.width)?;
    let tokens = draft.tokens();
    let positions = config.size("max_position_embeddings", usual.positions)?;
    let rotation = Rotation::add(draft, &tokens, blocks.head_size, positions)?;
    let mut x = draft.embedding(&vocabulary.table, tokens.ids, words, blocks.width)?;
    for index in 0..config.size("num_hidden_layers", 32)? {
        let block =
            LlamaBlock { index, module: format!("{prefix}layers.{index}"), tokens: &tokens, rotation: &rotation };
        x = blocks.add_attention(draft, &block, x)?;
        x = blocks.add_feed_forward(draft, &block.module, x)?;
    }
    let x = blocks.norm(draft, &format!("{prefix}norm"), x)?;
    draft.most_positions = config.size_if_any("max_position_embeddings")?;
    draft.end_decoder(x, &vocabulary)
}

/// The settings that all blocks share.
struct LlamaBlocks<'a> {
    /// The configuration's `model_type`.
    family: &'a str,
    width: usize,
    /// The width inside a feed-forward module.
    inner: usize,
    query_heads: usize,
    key_heads: usize,
    head_size: usize,
    is_causal: bool,
    attention_bias: LinearBias,
    feed_forward_bias: LinearBias,
    epsilon: f32,
}

/// One block, and what its attention reads besides its input.
struct LlamaBlock<'a> {
    index: usize,
    module: String,
    tokens: &'a TokenWires,
    rotation: &'a Rotation,
}

impl<'a> LlamaBlocks<'a> {
    fn read(config: &HubConfig, family: &'a str, usual: &LlamaFamily) -> Result<Self> {
        let width = config.size("hidden_size", 4096)?;
        let inner = config.size("intermediate_size", usual.inner)?;
        let query_heads = config.size("num_attention_heads", 32)?;
        // A count that is null means as many as there are heads of queries, whatever the family.
        let usual_key_heads = if config.has_key("num_key_value_heads") { None } else { usual.key_heads };
        let bias = |key: &str| -> Result<LinearBias> {
            Ok(if family == "llama" && config.flag(key, false)? { LinearBias::With } else { LinearBias::Without })
        };
        Ok(Self {
            family,
            width,
            inner,
            query_heads,
            key_heads: config.size("num_key_value_heads", usual_key_heads.unwrap_or(query_heads))?,
            head_size: config.size("head_dim", width / query_heads)?,
            is_causal: config.flag("is_causal", true)?,
            attention_bias: bias("attention_bias")?,
            feed_forward_bias: bias("mlp_bias")?,
            epsilon: config.number("rms_norm_eps", 1e-6)? as f32,
        })
    }

    fn norm(&self, draft: &mut NetworkDraft<'_>, module: &str, x: WireId) -> Result<WireId> {
        let gain = draft.parameter(&format!("{module}.weight"), &[self.width])?;
        Ok(draft.add_with("RMSNormalization", &[x, gain], "epsilon", Attribute::float(self.epsilon)))
    }

    /// Returns `x` plus what the block's attention makes of it.
    fn add_attention(&self, draft: &mut NetworkDraft<'_>, block: &LlamaBlock<'_>, x: WireId) -> Result<WireId> {
        let normed = self.norm(draft, &format!("{}.input_layernorm", block.module), x)?;
        let projection = |name: &str| format!("{}.self_attn.{name}_proj", block.module);
        let bias = if self.family == "qwen2" { LinearBias::With } else { self.attention_bias };
        let query_width = self.query_heads * self.head_size;
        let key_width = self.key_heads * self.head_size;
        let queries = draft.linear(&projection("q"), normed, self.width, query_width, bias)?;
        let keys = draft.linear(&projection("k"), normed, self.width, key_width, bias)?;
        let values = draft.linear(&projection("v"), normed, self.width, key_width, bias)?;
        let queries = block.rotation.apply(draft, queries, self.query_heads);
        let keys = block.rotation.apply(draft, keys, self.key_heads);

        let window = window(draft.config, self.family, block.index)?;
        if window.is_some() && !self.is_causal {
            bail!("it turns `is_causal` off, which spc does not implement with a window");
        }
        let heads = AttentionHeads {
            queries: self.query_heads,
            keys: self.key_heads,
            is_causal: self.is_causal,
            window,
            scale: None,
        };
        let mixed = draft.attention([queries, keys, values], block.tokens, heads);
        let change = draft.linear(&projection("o"), mixed, query_width, self.width, self.attention_bias)?;
        Ok(draft.add("Add", &[x, change]))
    }

    /// Returns `x` plus what the gated feed-forward module of the `block` makes of it.
    fn add_feed_forward(&self, draft: &mut NetworkDraft<'_>, block: &str, x: WireId) -> Result<WireId> {
        let Self { width, inner, feed_forward_bias: bias, .. } = *self;
        let normed = self.norm(draft, &format!("{block}.post_attention_layernorm"), x)?;
        let gate = draft.linear(&format!("{block}.mlp.gate_proj"), normed, width, inner, bias)?;
        let up = draft.linear(&format!("{block}.mlp.up_proj"), normed, width, inner, bias)?;
        let gate = draft.activation("hidden_act", "silu", gate)?;
        let gated = draft.add("Mul", &[gate, up]);
        let change = draft.linear(&format!("{block}.mlp.down_proj"), gated, inner, width, bias)?;
        Ok(draft.add("Add", &[x, change]))
    }
}

/// How many tokens the block with this index sees, if not all.
fn window(config: &HubConfig, family: &str, block: usize) -> Result<Option<usize>> {
    const USUAL_WINDOW: usize = 4096;
    let has_windows = family == "mistral" || (family == "qwen2" && config.flag("use_sliding_window", false)?);
    let stated =
        if config.has_key("sliding_window") { config.size_if_any("sliding_window")? } else { Some(USUAL_WINDOW) };
    let size = if has_windows { stated } else { None };
    let kinds = config.texts("layer_types")?;
    if kinds.is_empty() {
        let first_sliding = if family == "qwen2" { config.number("max_window_layers", 28.0)? } else { 0.0 };
        return Ok(if block as f64 >= first_sliding { size } else { None });
    }
    match kinds.get(block).copied() {
        Some("full_attention") => Ok(None),
        Some("sliding_attention") if size.is_some() => Ok(size),
        Some("sliding_attention") => bail!("its `layer_types` has sliding_attention, but the model has no window"),
        Some(other) => bail!("its `layer_types` has {other}, which spc does not implement"),
        None => bail!("its `layer_types` lists {} blocks, and the model has more", kinds.len()),
    }
}
