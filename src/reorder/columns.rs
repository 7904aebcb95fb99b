//! The order of the columns, once the rows are in tiles.

use rayon::prelude::*;

use super::arrangement::Arrangement;

/// An order of the columns that gathers each tile's entries in few blocks. It has no effect on the loads.
///
/// Columns go by the tile that uses them most, then by the first and the last that use them. Empty ones come last.
pub(super) fn by_tile(arrangement: &Arrangement, tile: usize) -> Vec<u32> {
    #[derive(Clone, Copy)]
    struct Use {
        first: u32,
        last: u32,
        in_last: u32,
        busiest: u32,
        in_busiest: u32,
    }
    let unused = Use { first: u32::MAX, last: u32::MAX, in_last: 0, busiest: u32::MAX, in_busiest: 0 };
    let mut uses = vec![unused; arrangement.cols()];
    for (row, columns) in arrangement.entries.iter().enumerate() {
        let id = (row / tile) as u32;
        for &column in columns {
            let used = &mut uses[column as usize];
            used.in_last = if used.last == id { used.in_last + 1 } else { 1 };
            used.first = used.first.min(id);
            used.last = id;
            if used.in_last > used.in_busiest {
                used.busiest = id;
                used.in_busiest = used.in_last;
            }
        }
    }
    let mut keys: Vec<_> = uses.iter().zip(0..).map(|(used, id)| (used.busiest, used.first, used.last, id)).collect();
    keys.par_sort_unstable();
    keys.into_iter().map(|(.., column)| column).collect()
}
