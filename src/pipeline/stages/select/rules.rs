//! `spc.toml`: options for the layers that globs name.
//!
//! The file is a list of `[[layer]]` tables. Each has `match`, a glob or a list of them, and options under the names of
//! the command line's flags. The tables that match a layer are merged in order into its [`LayerRule`].

use std::fmt::Write;
use std::path::{Path, PathBuf};

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::globs::matching;
use super::skipped;
use crate::emit::KernelOptions;
use crate::error::{Context, Error, Result};
use crate::io::Bytes;
use crate::io::folder::Fields;
use crate::matrix::{Dtype, Pattern};
use crate::model::Weights;
use crate::pack::PackOptions;
use crate::pipeline::stages::backend::BuildBackend;
use crate::prune::Sparsity;

/// The kernel options that may differ within a folder. The others describe the machine or the shared files.
const PER_LAYER: [&str; 9] =
    ["layout", "optimize", "max_code", "kernel", "batch", "x_dtype", "reg_window", "scheduler", "balance"];

/// The keys that say how much to prune. They exclude each other.
const AMOUNT_KEYS: [&str; 3] = ["nm", "sparsity", "keep_dense"];

/// A file of rules, as it was written.
#[derive(Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Rules {
    /// `--permute` orders every layer that could be pruned for this pattern, whatever its own is.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub permute_for: Option<Pattern>,
    /// The `[[layer]]` tables, in order.
    layer: Vec<Fields>,
    /// The file's name, for messages. It is empty if there is no file.
    #[serde(skip)]
    pub label: String,
    /// The file, if there is one.
    #[serde(skip)]
    pub path: Option<PathBuf>,
}

/// An amount that a search chose, with the layers that it chose it for.
pub(crate) struct ChosenAmount<'a> {
    /// `None` leaves the layers dense.
    pub sparsity: Option<Sparsity>,
    pub layer_names: Vec<&'a str>,
}

/// What the rules say of one layer. A later rule overrides an earlier one, key by key.
#[derive(Clone, Default, Deserialize)]
#[serde(default)]
pub(crate) struct LayerRule {
    nm: Option<Pattern>,
    sparsity: Option<f64>,
    pub keep_dense: bool,
    pub skip: bool,
    pub force: bool,
    pub pattern: Option<Pattern>,
    pub dtype: Option<Dtype>,
    /// Every other key, which is an option of a kernel or of a storage format.
    #[serde(flatten)]
    options: Fields,
}

impl Rules {
    pub fn open(path: Option<&Path>, weights: &Weights) -> Result<Self> {
        let Some(path) = path else { return Ok(Self::default()) };
        let label = path.display().to_string();
        let bytes = Bytes::open(path, &weights.options.limits).at(&label)?;
        let rules: Self = toml::from_slice(&bytes).map_err(|error| {
            let offset = error.span().map_or(0, |span| span.start);
            let line = 1 + bytes.iter().take(offset).filter(|&&byte| byte == b'\n').count();
            Error::option(format!("{label}: line {line}: {}", error.message()))
        })?;
        Ok(Self { label, path: Some(path.to_owned()), ..rules })
    }

    pub fn is_empty(&self) -> bool {
        self.layer.is_empty() && self.permute_for.is_none()
    }

    /// Checks every table, and returns the merged rule of each layer.
    pub fn resolve(&self, weights: &Weights) -> Result<Vec<LayerRule>> {
        let mut merged = vec![Fields::new(); weights.layers.len()];
        for (number, rule) in (1..).zip(&self.layer) {
            let place = format!("{}: rule {number}", self.label);
            let mut rule = rule.clone();
            let globs = take_globs(&mut rule).at(&place)?;
            check(&rule).at(&place)?;
            let matched = matching(weights, "match", &globs).map_err(|error| {
                Error::option(format!("{place}: {error}; --config names other rules, and --no-config none"))
            })?;
            if rule.get("force") == Some(&Value::Bool(true)) {
                skipped::check_force(weights, "force on", &globs).at(&place)?;
            }
            for (fields, _) in merged.iter_mut().zip(matched).filter(|&(_, is_matched)| is_matched) {
                if rule.contains_key("nm") || rule.contains_key("sparsity") {
                    fields.retain(|key, _| !AMOUNT_KEYS.contains(&key.as_str()));
                }
                fields.extend(rule.clone());
            }
        }
        merged.into_iter().map(parse).collect()
    }

    /// These rules, and then one for each amount and its layers, as the text of a file.
    pub fn with_choices(&self, heading: &str, permute_for: Option<Pattern>, choices: &[ChosenAmount<'_>]) -> String {
        let earlier = Self { permute_for, layer: self.layer.clone(), ..Self::default() };
        let earlier = toml::to_string(&earlier).expect("it was read as TOML");
        let mut text = format!("# {heading}\n{}", earlier.replace("layer = []\n", ""));
        for ChosenAmount { sparsity, layer_names } in choices {
            let amount = match sparsity {
                Some(Sparsity::Nm(pattern)) => format!("nm = \"{pattern}\""),
                Some(Sparsity::Unstructured(share)) => format!("sparsity = {share:?}"),
                _ => "keep_dense = true".to_owned(),
            };
            let names: String = layer_names.iter().map(|name| format!("    \"{name}\",\n")).collect();
            write!(text, "\n[[layer]]\n{amount}\nmatch = [\n{names}]\n").expect("a string takes any text");
        }
        text
    }
}

fn parse<T: DeserializeOwned>(fields: Fields) -> Result<T> {
    T::deserialize(Value::Object(fields)).map_err(|error| Error::option(error.to_string()))
}

/// Removes `match` from a table, and returns its globs.
fn take_globs(rule: &mut Fields) -> Result<Vec<String>> {
    let globs = match rule.shift_remove("match") {
        Some(Value::String(glob)) => vec![glob],
        Some(list) => Vec::deserialize(list).unwrap_or_default(),
        None => Vec::new(),
    };
    if globs.is_empty() {
        return Err(Error::option("expected `match`, a glob or a list of them"));
    }
    Ok(globs)
}

/// Returns a struct of options as keys and values, which is how a rule finds the options that it may name.
fn fields_of(options: &impl Serialize) -> Fields {
    if let Ok(Value::Object(fields)) = serde_json::to_value(options) { fields } else { Fields::new() }
}

fn is_storage_option(key: &str) -> bool {
    key != "activations" && fields_of(&PackOptions::default()).contains_key(key)
}

/// Checks each key alone, so that a message can name it, whether or not this command uses it.
fn check(rule: &Fields) -> Result<()> {
    for (key, value) in rule {
        let alone = Fields::from_iter([(key.clone(), value.clone())]);
        let parsed: LayerRule = parse(alone.clone()).at(key)?;
        if let Some(sparsity) = parsed.sparsity() {
            sparsity.check()?;
        }
        match key.as_str() {
            _ if parsed.options.is_empty() => {}
            key if PER_LAYER.contains(&key) => parse::<KernelOptions>(alone).map(drop).at(key)?,
            key if is_storage_option(key) => parse::<PackOptions>(alone).map(drop).at(key)?,
            key if fields_of(&KernelOptions::default()).contains_key(key) => return Err(folder_wide(key)),
            key => {
                return Err(Error::option(format!(
                    "found the key `{key}`; expected match, nm, sparsity, keep_dense, skip, force, pattern, dtype, \
                     or an option of a kernel or a format with `_` for `-`"
                )));
            }
        }
    }
    let amounts = AMOUNT_KEYS.iter().filter(|&&key| rule.get(key).is_some_and(|value| value != false));
    if amounts.count() > 1 { Err(Error::option("expected only one of nm, sparsity and keep_dense")) } else { Ok(()) }
}

/// Returns the error for a rule that sets an option which cannot differ between layers.
fn folder_wide(key: &str) -> Error {
    Error::option(format!("`{key}` holds for a whole folder; give --{} on the command line", key.replace('_', "-")))
}

impl LayerRule {
    pub fn sparsity(&self) -> Option<Sparsity> {
        self.nm.map(Sparsity::Nm).or(self.sparsity.map(Sparsity::Unstructured))
    }

    /// `backend` with this rule's options. One file serves both `pack` and `compile`, so each leaves the other's.
    pub fn overlay(&self, backend: &BuildBackend) -> Result<BuildBackend> {
        fn overlaid<T: Serialize + DeserializeOwned>(options: &T, rule: &Fields) -> Result<T> {
            let mut fields = fields_of(options);
            for (key, value) in rule {
                if let Some(field) = fields.get_mut(key) {
                    *field = value.clone();
                }
            }
            parse(fields)
        }
        Ok(match backend {
            _ if self.options.is_empty() => backend.clone(),
            BuildBackend::Pack(format, options) => BuildBackend::Pack(*format, overlaid(options, &self.options)?),
            BuildBackend::Compile(target, options) => {
                let is_shared =
                    |key: &&String| fields_of(options).contains_key(*key) && !PER_LAYER.contains(&key.as_str());
                if let Some(key) = self.options.keys().find(is_shared) {
                    return Err(folder_wide(key));
                }
                BuildBackend::Compile(*target, overlaid(options, &self.options)?)
            }
        })
    }

    /// Returns a key of the rule that says how to encode the layer, and not how to prune it.
    pub fn first_encoding_key(&self) -> Option<&str> {
        if self.pattern.is_some() {
            Some("pattern")
        } else if self.dtype.is_some() {
            Some("dtype")
        } else {
            self.options.keys().next().map(String::as_str)
        }
    }
}
