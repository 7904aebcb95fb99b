//! Shell patterns, with which users choose layers and tensors by name.

use std::fmt;

use super::Namer;

/// A pattern with `*`, `?` and `[a-z]`, where `*` also matches `/` and `.`.
pub(crate) struct Glob {
    text: String,
    /// `None` if the text is no valid pattern, and so matches only itself.
    pattern: Option<glob::Pattern>,
}

impl Glob {
    pub fn new(text: &str) -> Self {
        Self { text: text.to_owned(), pattern: glob::Pattern::new(text).ok() }
    }

    /// Whether `name` matches. Names may hold brackets, so a glob also matches its own text.
    pub fn matches(&self, name: &str) -> bool {
        name == self.text || self.pattern.as_ref().is_some_and(|pattern| pattern.matches(name))
    }

    /// Matches a tensor before it is a layer: by its name, or by the C identifier that its layer will get.
    pub fn matches_tensor(&self, name: &str) -> bool {
        self.matches(name) || self.matches(&Namer::default().name(name, false))
    }
}

impl fmt::Display for Glob {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}
