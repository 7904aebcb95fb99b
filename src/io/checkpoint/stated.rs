//! What a checkpoint's configuration says of its tensors, where their names and shapes cannot tell.

/// What a `config.json` says. The default stands for a checkpoint that has none.
#[derive(Default)]
pub(crate) struct Stated {
    /// The head may share its weights with the embedding table.
    pub ties_head: bool,
    /// Each module that is quantised follows one of these. They are matched by the shapes of its tensors.
    pub schemes: Vec<StatedScheme>,
}

impl Stated {
    /// What to assume of a configuration that cannot be read. Leaving a head dense is the safe mistake.
    pub fn unread() -> Self {
        Self { ties_head: true, schemes: Vec::new() }
    }
}

/// One way in which weights are quantised.
pub(crate) struct StatedScheme {
    pub bits: usize,
    /// How many rows and columns share a scale, unless a whole row or the whole tensor does.
    pub block: Option<[usize; 2]>,
}
