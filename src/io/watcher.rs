//! Lets a caller see layers as they pass through an operation.

use std::sync::Arc;

use crate::matrix::Matrix;

type Look = dyn Fn(&'static str, usize, &Matrix) + Send + Sync;

/// Is shown each layer's stored matrix, with its stage and its index, from any thread. The default looks away.
#[derive(Clone, Default)]
pub(crate) struct Watcher(Option<Arc<Look>>);

impl Watcher {
    pub fn new(look: impl Fn(&'static str, usize, &Matrix) + Send + Sync + 'static) -> Self {
        Self(Some(Arc::new(look)))
    }

    pub fn show(&self, stage: &'static str, index: usize, matrix: &Matrix) {
        if let Some(look) = &self.0 {
            look(stage, index, matrix);
        }
    }
}

impl std::fmt::Debug for Watcher {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Watcher").finish_non_exhaustive()
    }
}
