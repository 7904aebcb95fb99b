//! The words that make another command work on the same layers of the same input.

use super::AdviseOptions;
use crate::limits::Limits;
use crate::model::Weights;
use crate::pipeline::Selection;

/// They start with a space, and are quoted for a shell. Weights that came through a pipe must be piped again.
pub(super) fn input_arguments(weights: &Weights, options: &AdviseOptions) -> String {
    let read = &weights.options;
    let Selection { only, skip, keep_dense, force } = &options.layers;
    let raised = |limit: fn(&Limits) -> u64| {
        Vec::from_iter((limit(&read.limits) != limit(&Limits::default())).then(|| limit(&read.limits).to_string()))
    };
    let flags: [(&str, &[String]); 12] = [
        ("dtype", &Vec::from_iter(options.dtype.map(|dtype| dtype.to_string()))),
        ("layer", only),
        ("skip", skip),
        ("keep-dense", keep_dense),
        ("force", force),
        ("transposed", &read.transposed),
        ("not-transposed", &read.not_transposed),
        ("name", read.name.as_slice()),
        ("prefix", read.prefix.as_slice()),
        ("max-dimension", &raised(|limits| limits.max_dimension.into())),
        ("max-memory", &raised(|limits| limits.max_memory)),
        ("max-expansion", &raised(|limits| limits.max_expansion)),
    ];
    let flags = flags.iter().flat_map(|(flag, values)| {
        values
            .iter()
            .map(move |value| format!(" --{flag}{}{}", if value.starts_with('-') { '=' } else { ' ' }, quoted(value)))
    });
    let path = weights.inputs.first().map(|path| path.to_string_lossy());
    let path = path.map(|path| format!(" {}{}", if path.starts_with('-') { "./" } else { "" }, quoted(&path)));
    flags.chain(path).collect()
}

fn quoted(word: &str) -> String {
    let is_plain = !word.is_empty() && word.chars().all(|c| c.is_ascii_alphanumeric() || "_-./@:+,=".contains(c));
    if is_plain { word.to_owned() } else { format!("'{}'", word.replace('\'', r"'\''")) }
}
