//! Lets a caller see layers as they pass through an operation, which is how they are drawn before and after it.

use std::sync::Arc;

use crate::matrix::Matrix;

/// Takes the name of a stage, a layer's index, and its stored matrix at that stage.
type Callback = dyn Fn(&'static str, usize, &Matrix) + Send + Sync;

/// A callback that is shown each layer, from any thread. The default does nothing.
#[derive(Clone, Default)]
pub(crate) struct Watcher(Option<Arc<Callback>>);

impl Watcher {
    pub fn new(callback: impl Fn(&'static str, usize, &Matrix) + Send + Sync + 'static) -> Self {
        Self(Some(Arc::new(callback)))
    }

    pub fn show(&self, stage: &'static str, index: usize, matrix: &Matrix) {
        if let Some(callback) = &self.0 {
            callback(stage, index, matrix);
        }
    }
}

impl std::fmt::Debug for Watcher {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Watcher").finish_non_exhaustive()
    }
}
