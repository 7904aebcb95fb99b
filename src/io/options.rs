//! The options that every reader of weights takes.

use std::path::PathBuf;

use super::{TableKind, Watcher};
use crate::limits::Limits;
use crate::progress::Progress;

/// How to read weights. The limits and the listener also serve the operation that takes them.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct ReadOptions {
    /// The name of a lone matrix. By default its file's, or the one that `prune` passed through a pipe.
    pub name: Option<String>,
    /// Goes before every layer's name, to keep two models apart.
    pub prefix: Option<String>,
    /// Globs of the tensors that are stored [K, M], in a file with no graph. GPT-2's are recognised anyway.
    pub transposed: Vec<String>,
    /// Globs of the tensors that are stored [M, K], whatever their names suggest.
    pub not_transposed: Vec<String>,
    /// Globs of the tensors that are layers, though their names or their neighbours suggest otherwise.
    pub as_layers: Vec<String>,
    /// What the input is, if it is a bare table of numbers. By default a table is read only if that is in no doubt.
    pub from: Option<TableKind>,
    /// What to refuse as too large.
    pub limits: Limits,
    /// Who hears of progress.
    pub progress: Progress,
    /// Sees each layer as the operation goes, for pictures.
    pub(crate) watcher: Watcher,
    /// Where the page of those pictures will be written, so that an operation can refuse that path before its work.
    pub(crate) page: Option<PathBuf>,
    /// Whether `--from` does not reach this file, so that a message must not ask for it.
    pub(crate) is_side_input: bool,
}

impl ReadOptions {
    /// How to read a file that an option names, such as the B of `--times`.
    pub(crate) fn of_side_input(limits: &Limits) -> Self {
        Self { limits: *limits, is_side_input: true, ..Self::default() }
    }
}
