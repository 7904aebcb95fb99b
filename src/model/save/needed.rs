//! Which files of a model's folder the model needs besides its weights.
//!
//! A working folder also holds secrets, samples and dense copies of the weights, so a file must be known to be copied.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::fs;
use std::path::{Component, Path};

use serde_json::Value;

use crate::error::{Context, Result};
use crate::model::hub::{ADAPTER_CONFIG, CONFIG};

/// The list of a sentence-transformers model's modules, each with a folder of its own.
const MODULES: &str = "modules.json";
/// The folder of a model's further chat templates.
const CHAT_TEMPLATES: &str = "additional_chat_templates";

/// The files of settings that libraries read beside a model.
const SETTINGS: &[&str] = &[
    CONFIG,
    ADAPTER_CONFIG,
    MODULES,
    "generation_config.json",
    "params.json",
    "tokenizer_config.json",
    "preprocessor_config.json",
    "processor_config.json",
    "video_preprocessor_config.json",
    "audio_tokenizer_config.json",
    "quantize_config.json",
    "quantization_config.json",
    "quant_config.json",
    "hf_quant_config.json",
    "quanto_qmap.json",
    "ort_config.json",
    "genai_config.json",
    "config_sentence_transformers.json",
    "sentence_bert_config.json",
    "router_config.json",
];

/// The files that tokenizers are made from.
const VOCABULARIES: &[&str] = &[
    "tokenizer.json",
    "special_tokens_map.json",
    "added_tokens.json",
    "chat_template.jinja",
    "chat_template.json",
    "vocab.json",
    "vocab.txt",
    "vocab-src.json",
    "vocab-tgt.json",
    "target_vocab.json",
    "entity_vocab.json",
    "merges.txt",
    "bpe.codes",
    "dict.txt",
    "normalizer.json",
    "tekken.json",
    "spiece.model",
    "spm.model",
    "spm_char.model",
    "sentencepiece.model",
    "sentencepiece.bpe.model",
    "tiktoken.model",
    "source.spm",
    "target.spm",
];

/// The stems, in lower case, of the model card and of the terms that must go with any copy of the model.
const TERMS: &[&str] = &["readme", "license", "licence", "notice", "use_policy"];

/// What a module such as `2_Dense` calls its own weights, which are not pruned.
const MODULE_WEIGHTS: &[&str] = &["model.safetensors", "pytorch_model.bin"];

/// The files that the model in `folder` needs, as paths from there.
pub(super) fn needed_files(folder: &Path) -> Result<BTreeSet<String>> {
    let mut needed: BTreeSet<String> = files_in(folder, "", is_known)?.into_iter().collect();
    let mut classes: Vec<String> = SETTINGS.iter().flat_map(|name| mapped_classes(&folder.join(name))).collect();
    needed.extend(files_in(folder, CHAT_TEMPLATES, |name| name.ends_with(".jinja"))?);
    for module in read_json(&folder.join(MODULES)).as_array().into_iter().flatten() {
        classes.extend(module["type"].as_str().map(str::to_owned));
        if let Some(path) = module["path"].as_str().filter(|path| is_inside(path)) {
            needed.extend(files_in(folder, path, |name| is_known(name) || MODULE_WEIGHTS.contains(&name))?);
        }
    }
    needed.extend(code_of(folder, &classes));
    Ok(needed)
}

/// Whether `path` leads down from a folder, and nowhere else.
pub(super) fn is_inside(path: &str) -> bool {
    !path.is_empty() && Path::new(path).components().all(|part| matches!(part, Component::Normal(_)))
}

/// The names of all that a folder holds, in order.
pub(super) fn names_in(folder: &Path) -> Result<Vec<OsString>> {
    let entries = folder.read_dir().and_then(|entries| entries.map(|entry| Ok(entry?.file_name())).collect());
    let mut names: Vec<_> = entries.at(folder.display())?;
    names.sort();
    Ok(names)
}

/// Whether a file of this name is one that a model needs.
fn is_known(name: &str) -> bool {
    let lower = name.to_ascii_lowercase();
    let stem = lower.strip_suffix(".md").or(lower.strip_suffix(".txt")).unwrap_or(&lower);
    let is_terms = TERMS.contains(&stem) || (stem.starts_with("license") && !stem.contains('.'));
    // Mistral numbers its tokenizers, as in `tokenizer.model.v3`.
    let is_tokenizer =
        name == "tokenizer.model" || name.starts_with("tokenizer.model.v") || name.ends_with(".tiktoken");
    SETTINGS.contains(&name) || VOCABULARIES.contains(&name) || is_tokenizer || is_terms
}

/// The wanted files of a subfolder, if there is one, as paths from `folder`.
fn files_in(folder: &Path, subfolder: &str, is_wanted: impl Fn(&str) -> bool) -> Result<Vec<String>> {
    let place = folder.join(subfolder);
    if !place.is_dir() {
        return Ok(Vec::new());
    }
    let names = names_in(&place)?.into_iter().filter_map(|name| name.into_string().ok());
    let wanted = names.filter(|name| is_wanted(name) && place.join(name).is_file());
    Ok(wanted.map(|name| Path::new(subfolder).join(name).to_string_lossy().into_owned()).collect())
}

/// The content of a JSON file. It is null if the file is absent or is not JSON.
fn read_json(path: &Path) -> Value {
    if !path.is_file() {
        return Value::Null;
    }
    let bytes = fs::read(path).unwrap_or_default();
    serde_json::from_slice(&bytes).unwrap_or_default()
}

/// The classes, as `module.Class`, that a file of settings takes from the folder's own code.
fn mapped_classes(settings: &Path) -> Vec<String> {
    let settings = read_json(settings);
    let Some(auto_map) = settings["auto_map"].as_object() else { return Vec::new() };
    let mut classes = Vec::new();
    for entry in auto_map.values() {
        match entry {
            Value::String(class) => classes.push(class.clone()),
            // A tokenizer's entry is a list of its slow class and its fast one.
            Value::Array(listed) => classes.extend(listed.iter().filter_map(Value::as_str).map(str::to_owned)),
            _ => {}
        }
    }
    classes
}

/// The Python files that define `classes`, and those that they import from beside them.
fn code_of(folder: &Path, classes: &[String]) -> BTreeSet<String> {
    let mut files = BTreeSet::new();
    let mut waiting: Vec<String> = classes.iter().map(|class| first_word(class)).collect();
    while let Some(module) = waiting.pop() {
        let name = format!("{module}.py");
        let path = folder.join(&name);
        if !path.is_file() || !files.insert(name) {
            continue;
        }
        for line in fs::read_to_string(path).unwrap_or_default().lines().map(str::trim_start) {
            if let Some(modules) = line.strip_prefix("from . import ") {
                waiting.extend(modules.split(',').map(|module| first_word(module.trim_start_matches([' ', '(']))));
            } else if let Some(module) = line.strip_prefix("from .") {
                waiting.push(first_word(module));
            }
        }
    }
    files
}

/// The Python identifier that a text starts with.
fn first_word(text: &str) -> String {
    text.chars().take_while(|&character| character.is_alphanumeric() || character == '_').collect()
}
