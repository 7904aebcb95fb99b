//! Checks that any two reorderings in a row keep the matrix, and keep what their settings promise.

use proptest::prelude::*;

use super::*;
use crate::matrix::{Entry, LayerInfo};

/// Random layers. Raising the indices to a power makes hubs, and leaves rows and columns empty.
fn layers() -> impl Strategy<Value = Layer<Sparse>> {
    let entries = prop::collection::vec((0.0..1.0f64, 0.0..1.0f64, 1..99), 0..600);
    (0..300usize, 0..300usize, any::<bool>(), 1..4, entries).prop_map(|(rows, cols, is_square, power, entries)| {
        let cols = if is_square { rows } else { cols };
        let index = |share: f64, count: usize| (share.powi(power) * count as f64) as u32;
        let entry = |(row, column, value)| Entry {
            row: index(row, rows),
            column: index(column, cols),
            value: f64::from(value),
        };
        let entries: Vec<Entry> = entries.into_iter().map(entry).filter(|_| rows * cols > 0).collect();
        Layer::new(LayerInfo::matrix("w", rows, cols), Sparse::from_entries(rows, cols, &entries))
    })
}

/// Random settings: a quarter for RCM, a quarter for the traversal alone, and half with refinement.
fn settings() -> impl Strategy<Value = ReorderSettings> {
    let tiles = prop::sample::select(vec![1, 2, 3, 7, 16, 64, 1000]);
    (0..4, tiles, 1..=16usize, prop::option::of(1..20usize), prop::bool::weighted(0.2)).prop_map(
        |(kind, tile, search_depth, max_degree, keep_columns)| ReorderSettings {
            method: if kind == 0 { ReorderMethod::Rcm } else { ReorderMethod::Adt },
            tile,
            search_depth,
            max_degree: max_degree.filter(|_| kind > 0),
            refine: kind > 1,
            keep_columns,
        },
    )
}

proptest! {
    #![proptest_config(crate::seeded(64))]

    #[test]
    fn orders_compose_to_the_same_matrix(original in layers(), steps in [settings(), settings()]) {
        let mut layer = original.clone();
        for settings in steps {
            let Reordered { layer: reordered, before, after, pattern } = reorder(&layer, settings);
            layer = reordered.unwrap_or(layer);
            prop_assert!(layer.matrix.is_well_formed());
            let keep_columns = settings.keep_columns || matches!(pattern, Some(PatternFate::Kept(_)));
            let applied = ReorderSettings { keep_columns, ..settings };
            match settings.max_degree {
                Some(_) => prop_assert!(!must_split(&layer.matrix, applied)),
                None => prop_assert!(settings.method == ReorderMethod::Rcm || after.row_loads <= before.row_loads),
            }
            let mut logical = layer.clone();
            logical.fold_maps();
            prop_assert_eq!(&logical, &original);
        }
    }
}
