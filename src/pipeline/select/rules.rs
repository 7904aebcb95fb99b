//! `spc.toml`: options for the layers that globs name.

use std::fmt::Write;
use std::path::Path;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::{matching, skipped};
use crate::emit::KernelOptions;
use crate::error::{Context, Error, Result};
use crate::io::Bytes;
use crate::io::folder::Fields;
use crate::matrix::{Dtype, Pattern};
use crate::model::Weights;
use crate::pack::PackOptions;
use crate::pipeline::backends::Backend;
use crate::prune::Sparsity;

/// The kernel options that may differ within a folder. The others describe the machine or the shared files.
const PER_LAYER: [&str; 9] =
    ["layout", "optimize", "max_code", "kernel", "batch", "x_dtype", "reg_window", "scheduler", "balance"];

#[derive(Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(in crate::pipeline) struct Rules {
    /// `--permute` orders every layer that could be pruned for this pattern, whatever its own is.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub permute_for: Option<Pattern>,
    layer: Vec<Fields>,
    #[serde(skip)]
    pub label: String,
}

/// What the rules say of one layer. A later rule overrides an earlier one, key by key.
#[derive(Clone, Default, Deserialize)]
#[serde(default)]
pub(in crate::pipeline) struct Rule {
    nm: Option<Pattern>,
    sparsity: Option<f64>,
    pub keep_dense: bool,
    pub skip: bool,
    pub force: bool,
    pub pattern: Option<Pattern>,
    pub dtype: Option<Dtype>,
    /// Those of kernels and of storage formats.
    #[serde(flatten)]
    options: Fields,
}

impl Rules {
    pub fn open(path: Option<&Path>, weights: &Weights) -> Result<Self> {
        let Some(path) = path else { return Ok(Self::default()) };
        let label = path.display().to_string();
        let bytes = Bytes::open(path, &weights.options.limits).at(&label)?;
        let rules: Self = toml::from_slice(&bytes).map_err(|error| {
            let line =
                bytes.iter().take(error.span().map_or(0, |span| span.start)).filter(|&&byte| byte == b'\n').count();
            Error::option(format!("{label}: line {}: {}", line + 1, error.message()))
        })?;
        Ok(Self { label, ..rules })
    }

    pub fn is_empty(&self) -> bool {
        self.layer.is_empty() && self.permute_for.is_none()
    }

    /// The rule of each layer.
    pub fn resolve(&self, weights: &Weights) -> Result<Vec<Rule>> {
        let mut merged = vec![Fields::new(); weights.layers.len()];
        for (number, rule) in (1..).zip(&self.layer) {
            let (mut rule, place) = (rule.clone(), format!("{}: rule {number}", self.label));
            let globs = match rule.shift_remove("match") {
                Some(Value::String(glob)) => Some(vec![glob]),
                globs => globs.and_then(|globs| Vec::deserialize(globs).ok()).filter(|globs| !globs.is_empty()),
            };
            let globs = globs.ok_or_else(|| Error::option("expected `match`, a glob or a list of them")).at(&place)?;
            check(&rule).at(&place)?;
            let matched = matching(weights, "match", &globs).map_err(|error| {
                Error::option(format!("{place}: {error}; --config names other rules, and --no-config none"))
            })?;
            if rule.get("force") == Some(&Value::Bool(true)) {
                skipped::check_force(weights, "force on", &globs).at(&place)?;
            }
            for (fields, _) in merged.iter_mut().zip(matched).filter(|&(_, is_matched)| is_matched) {
                if rule.contains_key("nm") || rule.contains_key("sparsity") {
                    fields.retain(|key, _| !["nm", "sparsity", "keep_dense"].contains(&key.as_str()));
                }
                fields.extend(rule.clone());
            }
        }
        merged.into_iter().map(parse).collect()
    }

    /// These rules, and then one for each amount and its layers, as the text of a file.
    pub fn with_choices(
        &self,
        heading: &str,
        permute_for: Option<Pattern>,
        choices: &[(Option<Sparsity>, Vec<&str>)],
    ) -> String {
        let earlier = Self { permute_for, layer: self.layer.clone(), label: String::new() };
        let earlier = toml::to_string(&earlier).expect("it was read as TOML");
        let mut text = format!("# {heading}\n{}", earlier.replace("layer = []\n", ""));
        for (amount, names) in choices.iter().filter(|(_, names)| !names.is_empty()) {
            let amount = match amount {
                Some(Sparsity::Nm(pattern)) => format!("nm = \"{pattern}\""),
                Some(Sparsity::Unstructured(share)) => format!("sparsity = {share:?}"),
                _ => "keep_dense = true".to_owned(),
            };
            let names: String = names.iter().map(|name| format!("    \"{name}\",\n")).collect();
            write!(text, "\n[[layer]]\n{amount}\nmatch = [\n{names}]\n").expect("a string takes any text");
        }
        text
    }
}

fn parse<T: DeserializeOwned>(fields: Fields) -> Result<T> {
    T::deserialize(Value::Object(fields)).map_err(|error| Error::option(error.to_string()))
}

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
        let parsed: Rule = parse(alone.clone()).at(key)?;
        parsed.sparsity().map_or(Ok(()), Sparsity::check)?;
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
    let amounts =
        ["nm", "sparsity", "keep_dense"].iter().filter(|&&key| rule.get(key).is_some_and(|value| value != false));
    if amounts.count() > 1 { Err(Error::option("expected only one of nm, sparsity and keep_dense")) } else { Ok(()) }
}

fn folder_wide(key: &str) -> Error {
    Error::option(format!("`{key}` holds for a whole folder; give --{} on the command line", key.replace('_', "-")))
}

impl Rule {
    pub fn sparsity(&self) -> Option<Sparsity> {
        self.nm.map(Sparsity::Nm).or(self.sparsity.map(Sparsity::Unstructured))
    }

    /// `backend` with this rule's options. One file serves both `pack` and `compile`, so each leaves the other's.
    pub fn overlay(&self, backend: &Backend) -> Result<Backend> {
        fn overlaid<T: Serialize + DeserializeOwned>(options: &T, rule: &Fields) -> Result<T> {
            let mut fields = fields_of(options);
            for (key, value) in rule {
                if let Some(own) = fields.get_mut(key) {
                    *own = value.clone();
                }
            }
            parse(fields)
        }
        Ok(match backend {
            _ if self.options.is_empty() => backend.clone(),
            Backend::Pack(format, options) => Backend::Pack(*format, overlaid(options, &self.options)?),
            Backend::Compile(target, options) => {
                let is_shared =
                    |key: &&String| fields_of(options).contains_key(*key) && !PER_LAYER.contains(&key.as_str());
                self.options.keys().find(is_shared).map_or(Ok(()), |key| Err(folder_wide(key)))?;
                Backend::Compile(*target, overlaid(options, &self.options)?)
            }
        })
    }

    /// A key that says how to encode the layer, and not how to prune it.
    pub fn first_key_of_kernels(&self) -> Option<&str> {
        self.pattern.map(|_| "pattern").or(self.dtype.map(|_| "dtype")).or(self
            .options
            .keys()
            .next()
            .map(String::as_str))
    }
}
