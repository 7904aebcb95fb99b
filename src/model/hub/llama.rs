//! Llama, with Mistral's window and Qwen2's biases. The defaults are those of transformers.

use std::f64::consts::TAU;

use super::config::Config;
use super::sketch::{Heads, IDS, Places, Sketch};
use crate::error::{Result, bail};
use crate::graph::Tensor;
use crate::matrix::Declared;
use crate::model::onnx::Setting;

/// The values of `model_type` that this describes.
pub(super) const FAMILIES: [&str; 3] = ["llama", "mistral", "qwen2"];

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

const ROPE_KEYS: &[&str] = &[
    "rope_type",
    "type",
    "rope_theta",
    "partial_rotary_factor",
    "factor",
    "low_freq_factor",
    "high_freq_factor",
    "original_max_position_embeddings",
];

/// What differs between the families: their defaults, and their keys for a window.
struct Family {
    words: usize,
    inner: usize,
    /// By default as many as there are heads of queries.
    key_heads: Option<usize>,
    positions: usize,
    window_keys: &'static [&'static str],
}

impl Family {
    fn named(name: &str) -> Self {
        match name {
            "mistral" => Self {
                words: 32000,
                inner: 14336,
                key_heads: Some(8),
                positions: 131072,
                window_keys: &["sliding_window"],
            },
            "qwen2" => Self {
                words: 151936,
                inner: 22016,
                key_heads: Some(32),
                positions: 32768,
                window_keys: &["sliding_window", "use_sliding_window", "max_window_layers"],
            },
            _ => Self { words: 32000, inner: 11008, key_heads: None, positions: 2048, window_keys: &[] },
        }
    }
}

/// How the rotation is slowed down for a context longer than the one that was trained.
enum Stretch {
    None,
    Linear {
        factor: f64,
    },
    /// Only the pairs that turn fewer than `high` times in the `context` are slowed, and fully below `low`.
    Llama3 {
        factor: f64,
        low: f64,
        high: f64,
        context: f64,
    },
}

impl Stretch {
    fn read(rope: &Config, config: &Config, positions: usize) -> Result<Self> {
        const CONTEXT: &str = "original_max_position_embeddings";
        let stretch = match rope.text("rope_type", rope.text("type", "default")?)? {
            "default" => Self::None,
            "linear" => Self::Linear { factor: rope.required_number("factor")? },
            "llama3" => Self::Llama3 {
                factor: rope.required_number("factor")?,
                low: rope.required_number("low_freq_factor")?,
                high: rope.required_number("high_freq_factor")?,
                context: config.number(CONTEXT, rope.number(CONTEXT, positions as f64)?)?,
            },
            other => bail!("its `rope_type` is {other}, which spc does not implement"),
        };
        rope.refuse_unknown(&[ROPE_KEYS])?;
        Ok(stretch)
    }

    fn apply(&self, frequency: f64) -> f64 {
        match *self {
            Self::None => frequency,
            Self::Linear { factor } => frequency / factor,
            Self::Llama3 { factor, low, high, context } => {
                let unscaled_share = match context * frequency / TAU {
                    turns if turns < low => 0.0,
                    turns if turns > high => 1.0,
                    turns => (turns - low) / (high - low),
                };
                frequency * (unscaled_share + (1.0 - unscaled_share) / factor)
            }
        }
    }
}

/// How fast each pair of a head's channels turns with the position.
fn frequencies(config: &Config, size: usize, positions: usize) -> Result<Vec<f32>> {
    let section = config.section("rope_scaling")?.or(config.section("rope_parameters")?);
    let stretch = section.as_ref().map_or(Ok(Stretch::None), |rope| Stretch::read(rope, config, positions))?;
    let rope = section.as_ref().unwrap_or(config);
    let base = rope.number("rope_theta", config.number("rope_theta", 1e4)?)?;
    if rope.number("partial_rotary_factor", config.number("partial_rotary_factor", 1.0)?)? != 1.0 {
        bail!("it sets `partial_rotary_factor`, which spc does not implement");
    }
    let frequency = |pair: usize| stretch.apply(base.powf(-2.0 * pair as f64 / size as f64)) as f32;
    Ok((0..size / 2).map(frequency).collect())
}

/// The cosines and the sines of each position's angles.
fn turns(sketch: &mut Sketch<'_>, places: &Places, size: usize, positions: usize) -> Result<[String; 2]> {
    let frequencies = frequencies(sketch.config, size, positions)?;
    let frequencies = sketch.constant(&Tensor::from_f32(&[frequencies.len()], &frequencies));
    let last = sketch.integers(&[1], &[1]);
    let real = sketch.add_with("Cast", &[&places.positions], [("to", Setting::Integer(Declared::F32.0))]);
    let column = sketch.add("Unsqueeze", &[&real, &last]);
    let angles = sketch.add("Mul", &[&column, &frequencies]);
    Ok(["Cos", "Sin"].map(|function| sketch.add(function, &[&angles])))
}

/// How many tokens a block sees, if not all.
fn window(config: &Config, family: &str, block: usize) -> Result<Option<usize>> {
    const USUAL_WINDOW: usize = 4096;
    let has_windows = family == "mistral" || (family == "qwen2" && config.flag("use_sliding_window", false)?);
    let size =
        if config.has_key("sliding_window") { config.size_if_any("sliding_window")? } else { Some(USUAL_WINDOW) };
    let size = size.filter(|_| has_windows);
    let kinds = config.texts("layer_types")?;
    if kinds.is_empty() {
        let first_sliding = if family == "qwen2" { config.number("max_window_layers", 28.0)? } else { 0.0 };
        return Ok(size.filter(|_| block as f64 >= first_sliding));
    }
    match kinds.get(block).copied() {
        Some("full_attention") => Ok(None),
        Some("sliding_attention") if size.is_some() => Ok(size),
        Some("sliding_attention") => bail!("its `layer_types` has sliding_attention, but the model has no window"),
        Some(other) => bail!("its `layer_types` has {other}, which spc does not implement"),
        None => bail!("its `layer_types` lists {} blocks, and the model has more", kinds.len()),
    }
}

pub(super) fn describe(sketch: &mut Sketch<'_>) -> Result<()> {
    let config = sketch.config;
    sketch.decoder_head()?;
    let family = config.text("model_type", "")?;
    let usual = Family::named(family);
    config.refuse_unknown(&[KEYS, usual.window_keys])?;
    let width = config.size("hidden_size", 4096)?;
    let inner = config.size("intermediate_size", usual.inner)?;
    let queries = config.size("num_attention_heads", 32)?;
    let usual_keys = usual.key_heads.filter(|_| !config.has_key("num_key_value_heads"));
    let keys = config.size("num_key_value_heads", usual_keys.unwrap_or(queries))?;
    let size = config.size("head_dim", width / queries)?;
    let is_causal = config.flag("is_causal", true)?;
    let flag = |key: &str| Ok::<_, crate::Error>(family == "llama" && config.flag(key, false)?);
    let attention_has_bias = flag("attention_bias")?;
    let mlp_has_bias = flag("mlp_bias")?;
    let epsilon = config.number("rms_norm_eps", 1e-6)? as f32;
    let norm = |sketch: &mut Sketch<'_>, module: &str, x: &str| -> Result<String> {
        let gain = sketch.parameter(&format!("{module}.weight"), &[width])?;
        Ok(sketch.add_with("RMSNormalization", &[x, &gain], [("epsilon", Setting::Float(epsilon))]))
    };

    let prefix = sketch.prefix("model.", "norm.weight");
    let shape = [config.size("vocab_size", usual.words)?, width];
    let vocabulary = sketch.decoder_vocabulary(&format!("{prefix}embed_tokens"), shape)?;
    let places = sketch.tokens();
    let [cos, sin] = turns(sketch, &places, size, config.size("max_position_embeddings", usual.positions)?)?;
    let mut x = sketch.embedding(&vocabulary.table, IDS, shape)?;
    for block in 0..config.size("num_hidden_layers", 32)? {
        let module = |name: &str| format!("{prefix}layers.{block}.{name}");
        let normed = norm(sketch, &module("input_layernorm"), &x)?;
        let has_bias = attention_has_bias || family == "qwen2";
        let [q, k, v] = [("q", queries), ("k", keys), ("v", keys)].map(|(name, heads)| {
            sketch.linear(&module(&format!("self_attn.{name}_proj")), &normed, [width, heads * size], has_bias)
        });
        let [q, k] = [(q?, queries), (k?, keys)].map(|(own, heads)| {
            let inputs = [&own, &cos, &sin, &places.positions_by_sample].map(String::as_str);
            sketch.add_with("RotaryEmbedding", &inputs, [("num_heads", Setting::Integer(heads as i64))])
        });
        let window = window(config, family, block)?;
        if window.is_some() && !is_causal {
            bail!("it turns `is_causal` off, which spc does not implement with a window");
        }
        let heads = Heads { queries, keys, is_causal, window, scale: None };
        let mixed = sketch.attention([&q, &k, &v?], &places, heads);
        let change = sketch.linear(&module("self_attn.o_proj"), &mixed, [queries * size, width], attention_has_bias)?;
        x = sketch.add("Add", &[&x, &change]);

        let normed = norm(sketch, &module("post_attention_layernorm"), &x)?;
        let [gate, up] = ["mlp.gate_proj", "mlp.up_proj"]
            .map(|name| sketch.linear(&module(name), &normed, [width, inner], mlp_has_bias));
        let gate = sketch.activation("hidden_act", "silu", &gate?)?;
        let gated = sketch.add("Mul", &[&gate, &up?]);
        let change = sketch.linear(&module("mlp.down_proj"), &gated, [inner, width], mlp_has_bias)?;
        x = sketch.add("Add", &[&x, &change]);
    }
    let x = norm(sketch, &format!("{prefix}norm"), &x)?;
    sketch.most_positions = config.size_if_any("max_position_embeddings")?;
    sketch.end_decoder(&x, &vocabulary)
}
