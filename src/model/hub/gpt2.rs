//! The network of GPT-2. The defaults are those of transformers.

use super::config::HubConfig;
use super::draft::{AttentionHeads, NetworkDraft};
use crate::error::{Result, bail};
use crate::graph::WireId;

/// The keys of GPT-2's own that are read.
const READ_KEYS: &[&str] = &[
    "n_embd",
    "n_head",
    "n_inner",
    "n_layer",
    "n_positions",
    "activation_function",
    "layer_norm_epsilon",
    "scale_attn_weights",
    "scale_attn_by_inverse_layer_idx",
];

/// Keys that change no output.
///
/// Most are for a head that spc has no network for. `reorder_and_upcast_attn` only asks for f32, which spc always uses.
const HARMLESS_KEYS: &[&str] = &[
    "n_ctx",
    "is_decoder",
    "predict_special_tokens",
    "reorder_and_upcast_attn",
    "summary_activation",
    "summary_proj_to_labels",
    "summary_type",
    "summary_use_proj",
];

/// GPT-2 has its own `key` for each size, but the `alias` that other models use overrides that.
fn size(config: &HubConfig, alias: &str, key: &str, default: usize) -> Result<usize> {
    config.size(alias, config.size(key, default)?)
}

pub(super) fn describe(draft: &mut NetworkDraft<'_>) -> Result<()> {
    let config = draft.config;
    // An unknown class is reported before any of the keys that it may have.
    draft.decoder_output()?;
    config.refuse_unknown(&[READ_KEYS, HARMLESS_KEYS])?;
    if !config.flag("is_causal", true)? {
        bail!("it turns `is_causal` off, which spc does not implement for GPT-2");
    }
    let width = size(config, "hidden_size", "n_embd", 768)?;
    let heads = size(config, "num_attention_heads", "n_head", 12)?;
    let blocks = size(config, "num_hidden_layers", "n_layer", 12)?;
    let positions = size(config, "max_position_embeddings", "n_positions", 1024)?;
    let inner = config.size("n_inner", 4 * width)?;
    let epsilon = config.number("layer_norm_epsilon", 1e-5)?;
    let scale = if config.flag("scale_attn_weights", true)? { ((width / heads) as f32).sqrt().recip() } else { 1.0 };
    let scales_by_depth = config.flag("scale_attn_by_inverse_layer_idx", false)?;

    let prefix = draft.prefix("transformer.", "wpe.weight");
    let words = config.size("vocab_size", 50257)?;
    let vocabulary = draft.decoder_vocabulary(&format!("{prefix}wte"), words, width)?;
    let tokens = draft.tokens();
    let word_vectors = draft.embedding(&vocabulary.table, tokens.ids, words, width)?;
    let position_vectors = draft.embedding(&format!("{prefix}wpe"), tokens.positions, positions, width)?;
    let mut x = draft.add("Add", &[word_vectors, position_vectors]);
    for block in 0..blocks {
        let module = |name: &str| format!("{prefix}h.{block}.{name}");
        let normed = draft.layer_norm(&module("ln_1"), x, width, epsilon)?;
        // One product gives the queries, the keys and the values, side by side.
        let joined = draft.transposed_linear(&module("attn.c_attn"), normed, width, 3 * width)?;
        let operands = [0, 1, 2].map(|part| channels(draft, joined, part * width, width));
        let scale = Some(if scales_by_depth { scale / (block + 1) as f32 } else { scale });
        let heads = AttentionHeads { queries: heads, keys: heads, is_causal: true, window: None, scale };
        let mixed = draft.attention(operands, &tokens, heads);
        let change = draft.transposed_linear(&module("attn.c_proj"), mixed, width, width)?;
        x = draft.add("Add", &[x, change]);

        let normed = draft.layer_norm(&module("ln_2"), x, width, epsilon)?;
        let wide = draft.transposed_linear(&module("mlp.c_fc"), normed, width, inner)?;
        let active = draft.activation("activation_function", "gelu_new", wide)?;
        let change = draft.transposed_linear(&module("mlp.c_proj"), active, inner, width)?;
        x = draft.add("Add", &[x, change]);
    }
    let x = draft.layer_norm(&format!("{prefix}ln_f"), x, width, epsilon)?;
    draft.most_positions = Some(positions);
    draft.end_decoder(x, &vocabulary)
}

/// Takes `count` channels from `first` on, of a value whose shape is `[samples, tokens, channels]`.
fn channels(draft: &mut NetworkDraft<'_>, x: WireId, first: usize, count: usize) -> WireId {
    let start = draft.integers(&[1], &[first as i64]);
    let end = draft.integers(&[1], &[(first + count) as i64]);
    let axis = draft.integers(&[1], &[2]);
    draft.add("Slice", &[x, start, end, axis])
}
