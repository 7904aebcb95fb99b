//! What a checkpoint's configuration says of its tensors, where their names and shapes cannot tell.

use std::collections::HashMap;

use super::decode::slot;
use super::names;
use super::tensors::Tensors;
use crate::io::store::{Site, Store};

/// The default is that of a checkpoint with no configuration.
#[derive(Default)]
pub(crate) struct Stated {
    /// The head may share its weights with the embedding table.
    pub ties_head: bool,
    /// Each module that is quantised follows one of these. They are matched by the shapes of its tensors.
    pub schemes: Vec<StatedScheme>,
}

impl Stated {
    /// For a configuration that cannot be read. Leaving a head dense is the safe mistake.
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

/// Leaves dense each layer that transformers would tie to an embedding table.
///
/// That is a copy of a table, or a head that is stored without its table. A head that differs from its table is not
/// tied, whatever the configuration says.
pub(super) fn pin_tied_heads(sites: &mut [Site], tensors: &Tensors<'_>, store: &Store) {
    /// A model has few tables of one shape. The bound keeps a file of countless ones from taking quadratic time.
    const MOST_TABLES: usize = 8;
    let mut tables: HashMap<&[usize], Vec<usize>> = HashMap::new();
    for table in tensors.in_order.iter().filter(|tensor| names::is_embedding(&tensor.name)) {
        tables.entry(&table.shape).or_default().extend(table.view.as_ref().ok().map(slot));
    }
    for site in sites {
        let Some(stored) = tensors.get(&site.info.source) else { continue };
        let Ok(weights) = stored.view.as_ref().map(slot) else { continue };
        let is_copy = |&table: &usize| table != weights && store.are_equal(table, weights);
        let is_tied = match tables.get(&stored.shape[..]) {
            Some(tables) => tables.iter().take(MOST_TABLES).any(is_copy),
            None => names::is_head(&stored.name),
        };
        if is_tied {
            site.info.pinned = Some("config.json ties its weights to the embedding table".to_owned());
        }
    }
}
