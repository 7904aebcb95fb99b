//! BERT, with its pooler and its two classifiers. Any other head is left off. The defaults are those of transformers.

use super::sketch::{Heads, IDS, Sketch};
use crate::error::{Result, bail};
use crate::io::onnx::Setting;

pub(super) fn describe(sketch: &mut Sketch<'_>) -> Result<()> {
    let config = sketch.config;
    config.refuse(&["is_decoder"])?;
    let kind = config.text("position_embedding_type", "absolute")?;
    if kind != "absolute" {
        bail!("its `position_embedding_type` is {kind}, which spc does not implement");
    }
    let (width, inner) = (config.size("hidden_size", 768)?, config.size("intermediate_size", 3072)?);
    let (heads, positions) = (config.size("num_attention_heads", 12)?, config.size("max_position_embeddings", 512)?);
    let epsilon = config.number("layer_norm_eps", 1e-12)?;

    let prefix = sketch.prefix("bert.", "embeddings.word_embeddings.weight");
    let places = sketch.tokens();
    let types = sketch.input("token_type_ids");
    let tables = [
        ("word", IDS, config.size("vocab_size", 30522)?),
        ("token_type", types, config.size("type_vocab_size", 2)?),
        ("position", &places.positions, positions),
    ];
    let [words, types, order] = tables.map(|(name, indices, rows)| {
        sketch.embedding(&format!("{prefix}embeddings.{name}_embeddings"), indices, [rows, width])
    });
    let typed = sketch.add("Add", &[&words?, &types?]);
    let placed = sketch.add("Add", &[&typed, &order?]);
    let mut x = sketch.layer_norm(&format!("{prefix}embeddings.LayerNorm"), &placed, width, epsilon)?;
    for block in 0..config.size("num_hidden_layers", 12)? {
        let module = |name: &str| format!("{prefix}encoder.layer.{block}.{name}");
        let added = |sketch: &mut Sketch<'_>, name: &str, x: &str, input: &str, inputs: usize| {
            let change = sketch.linear(&module(&format!("{name}.dense")), input, [inputs, width], true)?;
            let sum = sketch.add("Add", &[x, &change]);
            sketch.layer_norm(&module(&format!("{name}.LayerNorm")), &sum, width, epsilon)
        };
        let [q, k, v] = ["query", "key", "value"]
            .map(|name| sketch.linear(&module(&format!("attention.self.{name}")), &x, [width, width], true));
        let heads = Heads { queries: heads, keys: heads, is_causal: false, window: None, scale: None };
        let mixed = sketch.attention([&q?, &k?, &v?], &places, heads);
        x = added(sketch, "attention.output", &x, &mixed, width)?;
        let wide = sketch.linear(&module("intermediate.dense"), &x, [width, inner], true)?;
        let active = sketch.activation("hidden_act", "gelu", &wide)?;
        x = added(sketch, "output", &x, &active, inner)?;
    }
    sketch.most_positions = Some(positions);
    add_head(sketch, prefix, &x, width)
}

fn add_head(sketch: &mut Sketch<'_>, prefix: &str, x: &str, width: usize) -> Result<()> {
    let pooler = format!("{prefix}pooler.dense");
    let pooled = |sketch: &mut Sketch<'_>| -> Result<String> {
        let zero = sketch.integers(&[], &[0]);
        let first = sketch.add_with("Gather", &[x, &zero], [("axis", Setting::Integer(1))]);
        let mixed = sketch.linear(&pooler, &first, [width, width], true)?;
        Ok(sketch.add("Tanh", &[&mixed]))
    };
    let architecture = sketch.architecture()?;
    let is_by_token = architecture == "BertForTokenClassification";
    if is_by_token || architecture == "BertForSequenceClassification" {
        let (features, classes) = (if is_by_token { x.to_owned() } else { pooled(sketch)? }, sketch.config.labels()?);
        let logits = sketch.linear("classifier", &features, [width, classes], true)?;
        sketch.output("logits", &logits, is_by_token, classes);
        return Ok(());
    }
    if !architecture.is_empty() && !architecture.starts_with("Bert") {
        bail!("spc has no graph for the architecture `{architecture}`");
    }
    sketch.output("last_hidden_state", x, true, width);
    if sketch.has(&format!("{pooler}.weight")) {
        let pooled = pooled(sketch)?;
        sketch.output("pooler_output", &pooled, false, width);
    }
    Ok(())
}
