//! The network of BERT, with its pooler and its heads. The defaults are those of transformers.

use super::draft::{AttentionHeads, LinearBias, NetworkDraft, OutputShape, Vocabulary};
use crate::error::{Result, bail};
use crate::graph::{Attribute, WireId};

/// The keys of BERT's own that are read.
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
/// The sentence head tells whether a second sentence follows the first, or not.
const SENTENCE_CLASSES: usize = 2;

pub(super) fn describe(draft: &mut NetworkDraft<'_>) -> Result<()> {
    let config = draft.config;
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

    let prefix = draft.prefix("bert.", "embeddings.position_embeddings.weight");
    let table = |name: &str| format!("{prefix}embeddings.{name}_embeddings");
    let words = config.size("vocab_size", 30522)?;
    let vocabulary = draft.vocabulary(&table("word"), &format!("{WORD_HEAD}.decoder"), words, width)?;
    let tokens = draft.tokens();
    let types = draft.input("token_type_ids");
    let word_vectors = draft.embedding(&vocabulary.table, tokens.ids, words, width)?;
    let type_vectors = draft.embedding(&table("token_type"), types, config.size("type_vocab_size", 2)?, width)?;
    let position_vectors = draft.embedding(&table("position"), tokens.positions, positions, width)?;
    let sum = draft.add("Add", &[word_vectors, type_vectors]);
    let sum = draft.add("Add", &[sum, position_vectors]);
    let states = draft.layer_norm(&format!("{prefix}embeddings.LayerNorm"), sum, width, epsilon)?;

    let mut encoder = BertEncoder { states, pooler: format!("{prefix}pooler.dense"), vocabulary, width, epsilon };
    let heads = AttentionHeads { queries: heads, keys: heads, is_causal: false, window: None, scale: None };
    for block in 0..config.size("num_hidden_layers", 12)? {
        let module = |name: &str| format!("{prefix}encoder.layer.{block}.{name}");
        let queries = encoder.project(draft, &module("attention.self.query"), width)?;
        let keys = encoder.project(draft, &module("attention.self.key"), width)?;
        let values = encoder.project(draft, &module("attention.self.value"), width)?;
        let mixed = draft.attention([queries, keys, values], &tokens, heads);
        encoder.update(draft, &module("attention.output"), mixed, width)?;

        let wide = encoder.project(draft, &module("intermediate.dense"), inner)?;
        let active = draft.activation("hidden_act", "gelu", wide)?;
        encoder.update(draft, &module("output"), active, inner)?;
    }
    draft.most_positions = Some(positions);
    encoder.add_outputs(draft)
}

/// The encoder as far as it is built, which the next block or the heads start from.
struct BertEncoder {
    /// A vector for each token.
    states: WireId,
    /// The module of the pooler.
    pooler: String,
    vocabulary: Vocabulary,
    width: usize,
    epsilon: f64,
}

impl BertEncoder {
    /// Applies a linear module with so many `outputs` to the states.
    fn project(&self, draft: &mut NetworkDraft<'_>, module: &str, outputs: usize) -> Result<WireId> {
        draft.linear(module, self.states, self.width, outputs, LinearBias::With)
    }

    /// Ends either half of a block: projects `x`, which has so many `inputs`, adds it to the states and normalises.
    fn update(&mut self, draft: &mut NetworkDraft<'_>, module: &str, x: WireId, inputs: usize) -> Result<()> {
        let change = draft.linear(&format!("{module}.dense"), x, inputs, self.width, LinearBias::With)?;
        let sum = draft.add("Add", &[self.states, change]);
        self.states = draft.layer_norm(&format!("{module}.LayerNorm"), sum, self.width, self.epsilon)?;
        Ok(())
    }

    /// Adds the heads of the configuration's class. The outputs have the names that transformers gives them.
    fn add_outputs(&self, draft: &mut NetworkDraft<'_>) -> Result<()> {
        // Published checkpoints keep what pretraining needed, whichever class they name.
        for module in [WORD_HEAD, SENTENCE_HEAD, &self.pooler] {
            draft.spare(module);
        }
        let classes = draft.config.labels()?;
        match draft.config.architecture()? {
            "" | "BertModel" => self.add_states(draft),
            "BertForMaskedLM" => {
                self.add_word_scores(draft, "logits")?;
                // The published BERTs name this class, and most who load them want the encoder.
                self.add_states(draft)
            }
            "BertForPreTraining" => {
                self.add_word_scores(draft, "prediction_logits")?;
                self.add_classes(draft, "seq_relationship_logits", SENTENCE_HEAD, SENTENCE_CLASSES)?;
                self.add_states(draft)
            }
            "BertForNextSentencePrediction" => self.add_classes(draft, "logits", SENTENCE_HEAD, SENTENCE_CLASSES),
            "BertForSequenceClassification" => self.add_classes(draft, "logits", "classifier", classes),
            "BertForTokenClassification" => {
                let logits = self.project(draft, "classifier", classes)?;
                draft.output("logits", logits, OutputShape::VectorByToken(classes));
                Ok(())
            }
            "BertForQuestionAnswering" => self.add_span_scores(draft),
            other => bail!("spc has no graph for the architecture `{other}`"),
        }
    }

    /// One vector for each sample, which the pooler makes from the state of its first token.
    fn pooled(&self, draft: &mut NetworkDraft<'_>) -> Result<WireId> {
        let zero = draft.integers(&[], &[0]);
        let first = draft.add_with("Gather", &[self.states, zero], "axis", Attribute::integer(1));
        let mixed = draft.linear(&self.pooler, first, self.width, self.width, LinearBias::With)?;
        Ok(draft.add("Tanh", &[mixed]))
    }

    /// Outputs the states, and the pooled vector if the checkpoint has a pooler.
    fn add_states(&self, draft: &mut NetworkDraft<'_>) -> Result<()> {
        draft.output("last_hidden_state", self.states, OutputShape::VectorByToken(self.width));
        if draft.has(&format!("{}.weight", self.pooler)) {
            let pooled = self.pooled(draft)?;
            draft.output("pooler_output", pooled, OutputShape::Vector(self.width));
        }
        Ok(())
    }

    /// Outputs each sample's score for each class.
    fn add_classes(&self, draft: &mut NetworkDraft<'_>, output: &str, module: &str, classes: usize) -> Result<()> {
        let pooled = self.pooled(draft)?;
        let logits = draft.linear(module, pooled, self.width, classes, LinearBias::With)?;
        draft.output(output, logits, OutputShape::Vector(classes));
        Ok(())
    }

    /// Outputs each token's score for each word of the vocabulary.
    fn add_word_scores(&self, draft: &mut NetworkDraft<'_>, output: &str) -> Result<()> {
        let Vocabulary { words, width, .. } = self.vocabulary;
        let mixed = self.project(draft, &format!("{WORD_HEAD}.transform.dense"), width)?;
        let active = draft.activation("hidden_act", "gelu", mixed)?;
        let normed = draft.layer_norm(&format!("{WORD_HEAD}.transform.LayerNorm"), active, width, self.epsilon)?;
        let scores = draft.linear(&self.vocabulary.head, normed, width, words, LinearBias::Without)?;
        // The bias has two names, and a checkpoint may keep either.
        let decoder_bias = format!("{WORD_HEAD}.decoder.bias");
        let name = if draft.has(&decoder_bias) { decoder_bias } else { format!("{WORD_HEAD}.bias") };
        let bias = draft.parameter(&name, &[words])?;
        let logits = draft.add("Add", &[scores, bias]);
        draft.output(output, logits, OutputShape::VectorByToken(words));
        Ok(())
    }

    /// Outputs each token's score as the start of an answer, and as its end.
    fn add_span_scores(&self, draft: &mut NetworkDraft<'_>) -> Result<()> {
        let outputs = ["start_logits", "end_logits"];
        let both = self.project(draft, "qa_outputs", outputs.len())?;
        for (index, output) in outputs.into_iter().enumerate() {
            let index = draft.integers(&[], &[index as i64]);
            let scores = draft.add_with("Gather", &[both, index], "axis", Attribute::integer(2));
            draft.output(output, scores, OutputShape::NumberByToken);
        }
        Ok(())
    }
}
