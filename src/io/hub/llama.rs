//! Llama, with Mistral's window and Qwen2's biases. The defaults are those of transformers.

use std::f64::consts::TAU;

use super::config::Config;
use super::sketch::{Heads, IDS, Places, Sketch};
use crate::error::{Result, bail};
use crate::graph::{Declared, Tensor};
use crate::io::onnx::Setting;

/// How fast each pair of a head's channels turns with the position.
fn frequencies(config: &Config, size: usize) -> Result<Vec<f32>> {
    let section = config.section("rope_scaling")?.or(config.section("rope_parameters")?);
    let rope = section.as_ref().unwrap_or(config);
    let base = rope.number("rope_theta", config.number("rope_theta", 1e4)?)?;
    if rope.number("partial_rotary_factor", config.number("partial_rotary_factor", 1.0)?)? != 1.0 {
        bail!("it sets `partial_rotary_factor`, which spc does not implement");
    }
    let (factor, context) = (rope.number("factor", 1.0)?, rope.number("original_max_position_embeddings", 8192.0)?);
    let (low, high) = (rope.number("low_freq_factor", 1.0)?, rope.number("high_freq_factor", 4.0)?);
    let kind = rope.text("rope_type", rope.text("type", "default")?)?;
    let frequency = |pair: usize| {
        let plain = base.powf(-2.0 * pair as f64 / size as f64);
        let unscaled_share = match kind {
            "default" => 1.0,
            "linear" => 0.0,
            "llama3" => ((context * plain / TAU - low) / (high - low)).clamp(0.0, 1.0),
            other => bail!("its `rope_type` is {other}, which spc does not implement"),
        };
        Ok((plain * (unscaled_share + (1.0 - unscaled_share) / factor)) as f32)
    };
    (0..size / 2).map(frequency).collect()
}

/// The cosines and the sines of each position's angles.
fn turns(sketch: &mut Sketch<'_>, places: &Places, size: usize) -> Result<[String; 2]> {
    let frequencies = frequencies(sketch.config, size)?;
    let frequencies = sketch.constant(&Tensor::from_f32(&[frequencies.len()], &frequencies));
    let last = sketch.integers(&[1], &[1]);
    let real = sketch.add_with("Cast", &[&places.positions], [("to", Setting::Integer(Declared::F32.0))]);
    let column = sketch.add("Unsqueeze", &[&real, &last]);
    let angles = sketch.add("Mul", &[&column, &frequencies]);
    Ok(["Cos", "Sin"].map(|function| sketch.add(function, &[&angles])))
}

fn window(config: &Config, family: &str, block: usize) -> Result<Option<usize>> {
    let size = if config.has_key("sliding_window") { config.size_if_any("sliding_window")? } else { Some(4096) };
    let slides = match (family, config.texts("layer_types")?.get(block)) {
        ("mistral", _) => true,
        ("qwen2", _) if !config.flag("use_sliding_window", false)? => false,
        ("qwen2", Some(&kind)) => kind == "sliding_attention",
        ("qwen2", None) => block as f64 >= config.number("max_window_layers", 28.0)?,
        _ => false,
    };
    Ok(size.filter(|_| slides))
}

pub(super) fn describe(sketch: &mut Sketch<'_>) -> Result<()> {
    let config = sketch.config;
    sketch.decoder_head()?;
    config.refuse(&["rope_interleaved"])?;
    let family = config.text("model_type", "")?;
    let (width, inner) = (config.size("hidden_size", 4096)?, config.size("intermediate_size", 11008)?);
    let queries = config.size("num_attention_heads", 32)?;
    let (keys, size) = (config.size("num_key_value_heads", queries)?, config.size("head_dim", width / queries)?);
    let flag = |key: &str| Ok::<_, crate::Error>(family == "llama" && config.flag(key, false)?);
    let (attention_has_bias, mlp_has_bias) = (flag("attention_bias")?, flag("mlp_bias")?);
    let epsilon = config.number("rms_norm_eps", 1e-6)? as f32;
    let norm = |sketch: &mut Sketch<'_>, module: &str, x: &str| -> Result<String> {
        let gain = sketch.parameter(&format!("{module}.weight"), &[width])?;
        Ok(sketch.add_with("RMSNormalization", &[x, &gain], [("epsilon", Setting::Float(epsilon))]))
    };

    let prefix = sketch.prefix("model.", "embed_tokens.weight");
    let (table, shape) = (format!("{prefix}embed_tokens"), [config.size("vocab_size", 32000)?, width]);
    let places = sketch.tokens();
    let [cos, sin] = turns(sketch, &places, size)?;
    let mut x = sketch.embedding(&table, IDS, shape)?;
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
        let heads = Heads { queries, keys, is_causal: true, window: window(config, family, block)?, scale: None };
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
    sketch.end_decoder(&x, &table, shape, false)
}
