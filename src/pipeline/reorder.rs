//! `reorder`: from weights to the same weights under new index maps.
