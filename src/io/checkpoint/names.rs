//! What a tensor's name says of it. With no graph, names are most of what spc knows of a checkpoint.
//!
//! A name is a path of modules and a last part, as in `encoder.0.dense.weight` or `encoder/dense/kernel:0`.

const SEPARATORS: [char; 2] = ['.', '/'];

/// GPT-2's `Conv1D` modules, which store [K, M]. Later models gave the same names to ordinary [M, K] layers.
const GPT2_MODULES: [&str; 4] = ["c_attn", "q_attn", "c_fc", "c_proj"];

/// What Keras puts before `kernel`.
const KERAS_KINDS: [&str; 3] = ["recurrent_", "pointwise_", "depthwise_"];

/// How PyTorch's recurrent modules start the names of their weights.
const RECURRENT_WEIGHTS: [&str; 3] = ["weight_ih", "weight_hh", "weight_hr"];

/// The module's path with its last separator, and the last part: `a.b.` and `weight`.
pub(super) fn split(name: &str) -> (&str, &str) {
    name.split_at(name.rfind(SEPARATORS).map_or(0, |separator| separator + 1))
}

/// The last part of a name, without the `:0` that TensorFlow puts after it.
pub(super) fn last_part(name: &str) -> &str {
    split(name).1.trim_end_matches(":0")
}

/// The modules around a tensor, from the innermost to the whole model, which is the empty path.
pub(super) fn modules(name: &str) -> impl Iterator<Item = &str> {
    /// No model nests deeper, and the bound keeps a hostile name cheap.
    const DEEPEST: usize = 32;
    name.rmatch_indices(SEPARATORS).take(DEEPEST).map(|(separator, _)| &name[..=separator]).chain([""])
}

/// Whether `text` has one of `words` between separators or underscores, in any case.
pub(super) fn has_word(text: &str, words: &[&str]) -> bool {
    text.split(['.', '/', '_']).any(|word| words.iter().any(|listed| word.eq_ignore_ascii_case(listed)))
}

/// Whether it is named as PyTorch and its like name the weights of a module.
pub(super) fn is_module_weight(name: &str) -> bool {
    let last = last_part(name);
    last == "weight" || last.ends_with("_weight") || RECURRENT_WEIGHTS.iter().any(|start| last.starts_with(start))
}

/// Whether it is named as what a module's weights are made from, such as `weight_orig`, or as the packed weights of
/// GPTQ, AWQ, HQQ, AQLM, ExLlama, QuIP, torchao, quanto or MXFP4.
pub(super) fn is_part_of_weight(name: &str) -> bool {
    const PACKED: [&str; 7] = ["qweight", "W_q", "codes", "trellis", "Qidxs", "_weight_qdata", "_data"];
    let last = last_part(name);
    PACKED.contains(&last) || last.starts_with("weight_") || last.ends_with("_blocks")
}

/// Whether it is one of the projections that CLIP keeps as bare parameters, with the outputs last.
pub(super) fn is_clip_projection(name: &str) -> bool {
    matches!(name, "text_projection" | "image_projection" | "visual.proj")
}

/// Whether it is named `kernel` within a module, as Flax and Keras name their weights. They put the outputs last.
pub(super) fn is_module_kernel(name: &str) -> bool {
    let before = name.trim_end_matches(":0").strip_suffix("kernel");
    before.is_some_and(|before| before.ends_with(SEPARATORS) || KERAS_KINDS.iter().any(|kind| before.ends_with(kind)))
}

/// Which of GPT-2's modules these are the weights of, if any.
pub(super) fn gpt2_module(name: &str) -> Option<&str> {
    name.strip_suffix(".weight")?.rsplit('.').next().filter(|module| GPT2_MODULES.contains(module))
}

/// What the bias of these weights may be called.
pub(super) fn bias_names(weights: &str) -> Vec<String> {
    let (module, whole) = split(weights);
    let last = last_part(weights);
    let tail = &whole[last.len()..];
    let mut names = Vec::new();
    if let Some(start) = last.strip_suffix("weight").or(last.strip_suffix("kernel")) {
        names.push(format!("{start}bias"));
    } else if let Some(rest) = last.strip_prefix("weight_") {
        names.push(format!("bias_{rest}"));
    } else if let Some(rest) = last.strip_prefix(['w', 'W']).filter(|rest| !rest.starts_with(char::is_alphabetic)) {
        names.push(format!("b{rest}"));
    }
    names.push(format!("{last}_bias"));
    names.iter().map(|last| format!("{module}{last}{tail}")).collect()
}

/// The innermost name that says what a tensor is: `proj` for `patch_embed.proj.0.weight`.
pub(super) fn descriptive_part(name: &str) -> &str {
    let is_weight = matches!(last_part(name), "weight" | "kernel");
    let mut parts = name.trim_end_matches(":0").rsplit(SEPARATORS).skip(usize::from(is_weight));
    parts.find(|part| part.parse::<u32>().is_err()).unwrap_or_default()
}

pub(super) fn is_embedding(name: &str) -> bool {
    let part = descriptive_part(name).to_ascii_lowercase();
    part.contains("embed") || has_word(&part, &["wte", "wpe", "emb", "embs"]) || part == "shared"
}

/// Whether it is named as the weights that give a language model's score for each word.
pub(super) fn is_head(name: &str) -> bool {
    const ENDS: [&str; 6] = [
        "lm_head.weight",
        "lm_head.decoder.weight",
        "predictions.decoder.weight",
        "vocab_projector.weight",
        "lm_loss.weight",
        "pred_layer.proj.weight",
    ];
    // Other models have modules of these names in each block, so they count only at the top.
    const AT_THE_TOP: [&str; 3] = ["proj_out.weight", "output_projection.weight", "decoder.weight"];
    ENDS.iter().any(|end| name.ends_with(end)) || AT_THE_TOP.contains(&name)
}

pub(super) fn is_conv_transpose(name: &str) -> bool {
    let part = descriptive_part(name).to_ascii_lowercase().replace('_', "");
    part == "ups" || ["deconv", "convtr", "transposedconv", "transposeconv"].iter().any(|word| part.contains(word))
}

/// What the tensor is, if its name says that it is no layer.
pub(super) fn non_layer(name: &str) -> Option<&'static str> {
    if is_embedding(&name.to_ascii_lowercase()) { Some("an embedding table") } else { other_non_layer(name) }
}

/// What a tensor with the shape of a Conv is, if its name says that it is no layer.
///
/// The weights of a module such as `patch_embed` are a Conv's, and no embedding table.
pub(super) fn non_layer_of_conv_shape(name: &str) -> Option<&'static str> {
    let is_weight = matches!(last_part(&name.to_ascii_lowercase()), "weight" | "kernel");
    if is_weight { other_non_layer(name) } else { non_layer(name) }
}

/// What the tensor is, if its name says that it is neither a layer nor an embedding table.
fn other_non_layer(name: &str) -> Option<&'static str> {
    let name = name.to_ascii_lowercase();
    let part = descriptive_part(&name);
    let is_weight = matches!(last_part(&name), "weight" | "kernel");
    let is_attention_bias = part == "bias" && matches!(name.rsplit(SEPARATORS).nth(1), Some("attn" | "attention"));
    if !is_weight && part.contains("mask") && part.contains("weight") {
        Some("a mask of weights")
    } else if !is_weight && (part.contains("mask") || is_attention_bias) {
        Some("an attention mask")
    } else if has_word(part, &["bias", "biases", "ids"]) {
        Some("a table of biases or positions")
    } else if !is_weight && has_word(part, &["scale", "scales", "zero", "zeros", "qzeros", "absmax"]) {
        Some("a table of scales or zero points")
    } else if !is_weight && has_word(part, &["pe", "pos", "cos", "sin", "freqs", "cached", "log"]) {
        Some("a table of constants")
    } else if !is_weight && (has_word(part, &["running", "moving"]) || part.starts_with("exp_avg")) {
        Some("a table of statistics")
    } else if part == "depthwise_kernel" {
        Some("a depthwise Conv")
    } else {
        None
    }
}
