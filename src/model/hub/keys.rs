//! The keys of a `config.json` that every architecture may have. Each architecture lists its own besides.

/// The keys that are read for every architecture.
const COMMON: &[&str] = &[
    "model_type",
    "architectures",
    "auto_map",
    "tie_word_embeddings",
    "vocab_size",
    "hidden_size",
    "num_attention_heads",
    "num_hidden_layers",
    "max_position_embeddings",
    "is_causal",
    "id2label",
    "num_labels",
];

/// Features that no description has. A config may name them, as long as they are off.
pub(super) const UNIMPLEMENTED: &[&str] = &[
    "quantization_config",
    "add_cross_attention",
    "is_encoder_decoder",
    "pruned_heads",
    "per_layer_config",
    "rope_interleaved",
    "use_mrope",
    "n_special",
];

/// The keys that say how text is sampled from the logits.
const GENERATION: &[&str] = &[
    "bad_words_ids",
    "begin_suppress_tokens",
    "diversity_penalty",
    "do_sample",
    "early_stopping",
    "encoder_no_repeat_ngram_size",
    "encoder_repetition_penalty",
    "epsilon_cutoff",
    "eta_cutoff",
    "exponential_decay_length_penalty",
    "length_penalty",
    "max_length",
    "max_new_tokens",
    "min_length",
    "no_repeat_ngram_size",
    "num_beam_groups",
    "num_beams",
    "num_return_sequences",
    "output_scores",
    "prefix",
    "remove_invalid_values",
    "repetition_penalty",
    "return_dict_in_generate",
    "suppress_tokens",
    "task_specific_params",
    "temperature",
    "top_k",
    "top_p",
    "typical_p",
];

/// The keys that say how the model was trained.
const TRAINING: &[&str] = &[
    "finetuning_task",
    "gradient_checkpointing",
    "initializer_factor",
    "initializer_range",
    "loss_type",
    "pretraining_tp",
    "problem_type",
    "tf_legacy_loss",
];

/// The keys that say how a library computes the same function, and what it returns besides.
const EXECUTION: &[&str] = &[
    "attn_implementation",
    "cache_implementation",
    "chunk_size_feed_forward",
    "dtype",
    "output_attentions",
    "output_hidden_states",
    "output_past",
    "return_dict",
    "torch_dtype",
    "torchscript",
    "use_bfloat16",
    "use_cache",
    "use_flash_attention",
    "use_flash_attn",
    "xla_device",
];

/// The keys that concern only a model with cross-attention, which is refused.
const CROSS_ATTENTION: &[&str] = &["cross_attention_hidden_size", "tie_encoder_decoder"];

/// Notes for tokenizers, for other tools and for people.
const NOTES: &[&str] = &[
    "custom_pipelines",
    "do_lower_case",
    "is_llama_config",
    "label2id",
    "language",
    "max_seq_len",
    "max_seq_length",
    "max_sequence_length",
    "model_max_length",
    "model_name",
    "name_or_path",
    "pad_vocab_size_multiple",
    "sbert_ce_default_activation_function",
    "sentence_transformers",
    "seq_length",
    "tokenizer_class",
    "tokenizer_model_max_length",
    "tokenizer_padding_side",
    "transformers.js_config",
    "transformers_version",
    "unsloth_fixed",
    "unsloth_version",
];

/// How the names of special tokens end, and those of dropout, which only training has.
const HARMLESS_ENDINGS: &[&str] = &["_token_id", "_token_ids", "dropout", "dropout_prob", "dropout_rate", "_pdrop"];

/// Whether spc reads the key for every architecture, or knows that it changes no output.
pub(super) fn is_general(key: &str) -> bool {
    let lists = [COMMON, UNIMPLEMENTED, GENERATION, TRAINING, EXECUTION, CROSS_ATTENTION, NOTES];
    // transformers keeps its own bookkeeping under such names, as in `_name_or_path`.
    let is_private = key.starts_with('_');
    is_private || lists.iter().any(|list| list.contains(&key)) || HARMLESS_ENDINGS.iter().any(|end| key.ends_with(end))
}
