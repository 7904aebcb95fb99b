//! Builds the arguments that make another command work on the same layers of the same input, for `advise` to suggest.

use super::AdviseOptions;
use crate::limits::Limits;
use crate::model::Weights;
use crate::pipeline::stages::select::Selection;

/// Returns the arguments, each after a space and quoted for a shell. Weights that came through a pipe have no path.
pub(super) fn input_arguments(weights: &Weights, options: &AdviseOptions) -> String {
    let read = &weights.options;
    let Selection { only, skip, keep_dense, force } = &options.layers;
    let dtype = options.dtype.map(|dtype| dtype.to_string());
    let from = read.from.map(|kind| kind.to_string());
    let max_dimension = changed_limit(&read.limits, |limits| limits.max_dimension.into());
    let max_memory = changed_limit(&read.limits, |limits| limits.max_memory);
    let max_expansion = changed_limit(&read.limits, |limits| limits.max_expansion);
    let flags: [(&str, &[String]); 13] = [
        ("from", from.as_slice()),
        ("dtype", dtype.as_slice()),
        ("layer", only),
        ("skip", skip),
        ("keep-dense", keep_dense),
        ("force", force),
        ("transposed", &read.transposed),
        ("not-transposed", &read.not_transposed),
        ("name", read.name.as_slice()),
        ("prefix", read.prefix.as_slice()),
        ("max-dimension", max_dimension.as_slice()),
        ("max-memory", max_memory.as_slice()),
        ("max-expansion", max_expansion.as_slice()),
    ];

    // A value or a path that starts with a dash must not be taken for a flag.
    let mut arguments = String::new();
    for (flag, values) in flags {
        for value in values {
            let separator = if value.starts_with('-') { '=' } else { ' ' };
            arguments += &format!(" --{flag}{separator}{}", quoted(value));
        }
    }
    if let Some(path) = weights.inputs.first() {
        let path = path.to_string_lossy();
        let prefix = if path.starts_with('-') { "./" } else { "" };
        arguments += &format!(" {prefix}{}", quoted(&path));
    }
    arguments
}

/// Returns one of the limits as text, unless it has its default value.
fn changed_limit(limits: &Limits, limit: fn(&Limits) -> u64) -> Option<String> {
    let value = limit(limits);
    (value != limit(&Limits::default())).then(|| value.to_string())
}

fn quoted(word: &str) -> String {
    let is_plain = !word.is_empty() && word.chars().all(|c| c.is_ascii_alphanumeric() || "_-./@:+,=".contains(c));
    if is_plain { word.to_owned() } else { format!("'{}'", word.replace('\'', r"'\''")) }
}
