//! BERT, with its pooler and its heads. The defaults are those of transformers.

use super::sketch::{Heads, IDS, Sketch, Vocabulary};
use crate::error::{Result, bail};
use crate::model::onnx::Setting;

const READ_KEYS: &[&str] =
    &["intermediate_size", "hidden_act", "layer_norm_eps", "type_vocab_size", "position_embedding_type", "is_decoder"];

/// Google's checkpoints and TinyBERT's have these, and transformers reads none of them.
const HARMLESS_KEYS: &[&str] = &[
    "cell",
    "directionality",
    "emb_size",
    "embedding_size",
    "pooler_fc_size",
    "pooler_num_attention_heads",
    "pooler_num_fc_layers",
    "pooler_size_per_head",
    "pooler_type",
    "pre_trained",
    "structure",
];

/// The modules of the two heads that BERT is pretrained with.
const WORD_HEAD: &str = "cls.predictions";
const SENTENCE_HEAD: &str = "cls.seq_relationship";

pub(super) fn describe(sketch: &mut Sketch<'_>) -> Result<()> {
    let config = sketch.config;
    config.refuse(&["is_decoder", "is_causal"])?;
    config.refuse_unknown(&[READ_KEYS, HARMLESS_KEYS])?;
    let kind = config.text("position_embedding_type", "absolute")?;
    if kind != "absolute" {
        bail!("its `position_embedding_type` is {kind}, which spc does not implement");
    }
    let width = config.size("hidden_size", 768)?;
    let inner = config.size("intermediate_size", 3072)?;
    let heads = config.size("num_attention_heads", 12)?;
    let positions = config.size("max_position_embeddings", 512)?;
    let epsilon = config.number("layer_norm_eps", 1e-12)?;

    let prefix = sketch.prefix("bert.", "embeddings.position_embeddings.weight");
    let table = |name: &str| format!("{prefix}embeddings.{name}_embeddings");
    let shape = [config.size("vocab_size", 30522)?, width];
    let vocabulary = sketch.vocabulary(&table("word"), &format!("{WORD_HEAD}.decoder"), shape)?;
    let places = sketch.tokens();
    let types = sketch.input("token_type_ids");
    let words = sketch.embedding(&vocabulary.table, IDS, shape)?;
    let types = sketch.embedding(&table("token_type"), types, [config.size("type_vocab_size", 2)?, width])?;
    let order = sketch.embedding(&table("position"), &places.positions, [positions, width])?;
    let typed = sketch.add("Add", &[&words, &types]);
    let placed = sketch.add("Add", &[&typed, &order]);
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
    let encoder = Encoder { states: x, pooler: format!("{prefix}pooler.dense"), vocabulary, width, epsilon };
    encoder.add_outputs(sketch)
}

/// What the heads start from.
struct Encoder {
    /// A vector for each token.
    states: String,
    /// The module of the pooler.
    pooler: String,
    vocabulary: Vocabulary,
    width: usize,
    epsilon: f64,
}

impl Encoder {
    /// The outputs have the names that transformers gives them.
    fn add_outputs(&self, sketch: &mut Sketch<'_>) -> Result<()> {
        // Published checkpoints keep what pretraining needed, whichever class they name.
        for module in [WORD_HEAD, SENTENCE_HEAD, &self.pooler] {
            sketch.spare(module);
        }
        let classes = sketch.config.labels()?;
        match sketch.architecture()? {
            "" | "BertModel" => self.add_states(sketch),
            "BertForMaskedLM" => {
                self.add_word_scores(sketch, "logits")?;
                // The published BERTs name this class, and most who load them want the encoder.
                self.add_states(sketch)
            }
            "BertForPreTraining" => {
                self.add_word_scores(sketch, "prediction_logits")?;
                self.add_classes(sketch, "seq_relationship_logits", SENTENCE_HEAD, 2)?;
                self.add_states(sketch)
            }
            "BertForNextSentencePrediction" => self.add_classes(sketch, "logits", SENTENCE_HEAD, 2),
            "BertForSequenceClassification" => self.add_classes(sketch, "logits", "classifier", classes),
            "BertForTokenClassification" => {
                let logits = sketch.linear("classifier", &self.states, [self.width, classes], true)?;
                sketch.output("logits", &logits, true, classes);
                Ok(())
            }
            "BertForQuestionAnswering" => self.add_span_scores(sketch),
            other => bail!("spc has no graph for the architecture `{other}`"),
        }
    }

    fn pooled(&self, sketch: &mut Sketch<'_>) -> Result<String> {
        let zero = sketch.integers(&[], &[0]);
        let first = sketch.add_with("Gather", &[&self.states, &zero], [("axis", Setting::Integer(1))]);
        let mixed = sketch.linear(&self.pooler, &first, [self.width, self.width], true)?;
        Ok(sketch.add("Tanh", &[&mixed]))
    }

    fn add_states(&self, sketch: &mut Sketch<'_>) -> Result<()> {
        sketch.output("last_hidden_state", &self.states, true, self.width);
        if sketch.has(&format!("{}.weight", self.pooler)) {
            let pooled = self.pooled(sketch)?;
            sketch.output("pooler_output", &pooled, false, self.width);
        }
        Ok(())
    }

    fn add_classes(&self, sketch: &mut Sketch<'_>, output: &str, module: &str, classes: usize) -> Result<()> {
        let pooled = self.pooled(sketch)?;
        let logits = sketch.linear(module, &pooled, [self.width, classes], true)?;
        sketch.output(output, &logits, false, classes);
        Ok(())
    }

    fn add_word_scores(&self, sketch: &mut Sketch<'_>, output: &str) -> Result<()> {
        let [words, width] = self.vocabulary.shape;
        let mixed = sketch.linear(&format!("{WORD_HEAD}.transform.dense"), &self.states, [width, width], true)?;
        let active = sketch.activation("hidden_act", "gelu", &mixed)?;
        let normed = sketch.layer_norm(&format!("{WORD_HEAD}.transform.LayerNorm"), &active, width, self.epsilon)?;
        let scores = sketch.linear(&self.vocabulary.head, &normed, [width, words], false)?;
        // The bias has two names, and a checkpoint may keep either.
        let of_decoder = format!("{WORD_HEAD}.decoder.bias");
        let name = if sketch.has(&of_decoder) { of_decoder } else { format!("{WORD_HEAD}.bias") };
        let bias = sketch.parameter(&name, &[words])?;
        let logits = sketch.add("Add", &[&scores, &bias]);
        sketch.output(output, &logits, true, words);
        Ok(())
    }

    fn add_span_scores(&self, sketch: &mut Sketch<'_>) -> Result<()> {
        let outputs = ["start_logits", "end_logits"];
        let both = sketch.linear("qa_outputs", &self.states, [self.width, outputs.len()], true)?;
        for (index, output) in (0..).zip(outputs) {
            let index = sketch.integers(&[], &[index]);
            let scores = sketch.add_with("Gather", &[&both, &index], [("axis", Setting::Integer(2))]);
            sketch.output_of_scores(output, &scores);
        }
        Ok(())
    }
}
