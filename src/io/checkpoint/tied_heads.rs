//! Finds the head of a language model that shares its weights with the embedding table.
//!
//! Pruning such a head would prune the table too, or be undone when transformers ties the two again.

use std::collections::HashMap;

use super::names;
use super::tensors::{Tensors, store_index};
use crate::io::store::{Site, Store};

/// Leaves dense each layer that transformers would tie to an embedding table.
///
/// That is a copy of a table, or a head that is stored without its table. A head that differs from its table is not
/// tied, whatever the configuration says.
pub(super) fn pin_tied_heads(sites: &mut [Site], tensors: &Tensors<'_>, store: &Store) {
    /// A model has few tables of one shape. The bound keeps a file of countless ones from taking quadratic time.
    const MOST_TABLES: usize = 8;
    let mut tables: HashMap<&[usize], Vec<usize>> = HashMap::new();
    for table in tensors.in_order.iter().filter(|tensor| names::is_embedding(&tensor.name)) {
        tables.entry(&table.shape).or_default().extend(table.view.as_ref().ok().map(store_index));
    }
    for site in sites {
        let Some(stored) = tensors.get(&site.info.source) else { continue };
        let Ok(weights) = stored.view.as_ref().map(store_index) else { continue };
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
