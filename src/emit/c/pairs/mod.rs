//! Panels of two rows, for a very sparse matrix and a large n.
//!
//! Such a product waits for rows of x, so the rows of W are [matched](matching) to share loads, and the pairs are
//! [ordered](order) to share the cache. Both are done for a *stretch* of rows at a time, which keeps the work linear.
//! The arrays are those of any [`BundledPanels`].

mod cost;
mod incidence;
mod matching;
mod order;

use super::bundles::BundledPanels;
use super::parts::{self, PartStart};
use crate::emit::layer::panels::Subset;
use crate::matrix::{Lists, Row, Sparse};
use crate::parallel;
use cost::StripTraffic;
use incidence::Incidence;

pub(super) const PAIR_ROWS: usize = 2;
/// The subset of each of a pair's runs: the columns of both rows, those of each alone, and the longer row's excess.
pub(super) const SUBSETS: [Subset; 4] = [0b11, 0b01, 0b10, 0b01];
/// The most rows in a stretch. It is even, so that only a matrix's last pair can lack a row.
const STRETCH_ROWS: usize = 1 << 15;
/// Pairs are sorted by the lengths of their loops among this many, so that the loops' ends are easier to predict.
const SORTED_PAIRS: usize = 8;
/// The searched order is taken unless it is modelled as this many times as slow as the given one.
const SEARCH_ALLOWANCE: f64 = 1.1;
/// x and y of more bytes than this come from memory.
const MOST_CACHED_BYTES: usize = 16 << 20;
/// How many rows of x should be on their way from memory.
const MISSES_UNDER_WAY: usize = 32;
const FARTHEST_PREFETCH: usize = 160;

/// Two rows, the longer first. The last row of an odd number has the number of rows in the matrix as its partner.
#[derive(Clone, Copy)]
struct RowPair {
    rows: [u32; PAIR_ROWS],
    /// The length of each of its runs.
    runs: [u32; SUBSETS.len()],
}

/// The pairs of a matrix, in the order of their visits.
pub(super) struct PairedRows {
    /// The pairs of each core.
    parts: Vec<Vec<RowPair>>,
    pub traffic: StripTraffic,
}

impl RowPair {
    fn new(matrix: &Sparse, mut rows: [u32; PAIR_ROWS]) -> Self {
        let length = |row: u32| matrix.row(row as usize).columns.len() as u32;
        if length(rows[1]) > length(rows[0]) {
            rows.reverse();
        }
        let shared = merged(matrix, rows).filter(|(_, weights)| !weights.contains(&0.0)).count() as u32;
        let own = length(rows[1]) - shared;
        Self { rows, runs: [shared, own, own, length(rows[0]) - length(rows[1])] }
    }
}

/// Whether x and y come from memory, if their rows have so many bytes.
pub(super) fn passes_caches(matrix: &Sparse, row_bytes: usize) -> bool {
    (matrix.rows + matrix.cols).saturating_mul(row_bytes) > MOST_CACHED_BYTES
}

/// Each column that either row uses, in rising order, with both rows' weights there.
fn merged(matrix: &Sparse, rows: [u32; PAIR_ROWS]) -> impl Iterator<Item = (u32, [f64; PAIR_ROWS])> {
    let mut rests: [Row<'_>; PAIR_ROWS] = rows.map(|row| matrix.row(row as usize));
    std::iter::from_fn(move || {
        let column = *rests.iter().filter_map(|rest| rest.columns.first()).min()?;
        let weight = |rest: &mut Row<'_>| rest.take_before(column as usize + 1).values.first().copied().unwrap_or(0.0);
        Some((column, rests.each_mut().map(weight)))
    })
}

impl PairedRows {
    /// Pairs the rows, starting from this `order` of them.
    pub fn new(matrix: &Sparse, order: &[u32], cores: usize) -> Self {
        let mut paired = Self { parts: Vec::new(), traffic: StripTraffic::default() };
        for part in parts::divide(matrix, order, cores, PAIR_ROWS) {
            let stretches = parallel::map(part.chunks(STRETCH_ROWS), |rows| pair_stretch(matrix, rows));
            let pairs = stretches.concat();
            paired.traffic.add(matrix, &pairs);
            paired.parts.push(pairs);
        }
        paired
    }

    /// How many loads ahead to prefetch, so that enough misses are under way. It is 0 if x and y, with rows of so many
    /// bytes, fit the caches.
    pub fn prefetch_distance(&self, matrix: &Sparse, row_bytes: usize) -> usize {
        if !passes_caches(matrix, row_bytes) {
            return 0;
        }
        let StripTraffic { loads, misses, .. } = self.traffic;
        (MISSES_UNDER_WAY * loads / misses.max(1)).min(FARTHEST_PREFETCH)
    }

    /// The arrays, and where the parts start in them.
    pub fn encode(&self, matrix: &Sparse) -> (BundledPanels, Vec<PartStart>) {
        let mut panels = BundledPanels::default();
        let mut starts = vec![PartStart::default()];
        for part in &self.parts {
            for pair in part {
                push_pair(&mut panels, matrix, pair);
            }
            starts.push(panels.end());
        }
        (panels, starts)
    }
}

fn push_pair(panels: &mut BundledPanels, matrix: &Sparse, pair: &RowPair) {
    let mut alone: [Vec<(u32, f64)>; PAIR_ROWS] = Default::default();
    for (column, weights) in merged(matrix, pair.rows) {
        match weights.iter().position(|&weight| weight == 0.0) {
            Some(absent) => alone[1 - absent].push((column, weights[1 - absent])),
            None => {
                panels.index.push(column);
                panels.values.extend(weights);
            }
        }
    }
    let [longer, shorter] = alone;
    let (beside, excess) = longer.split_at(shorter.len());
    for &(column, weight) in beside.iter().chain(&shorter).chain(excess) {
        panels.index.push(column);
        panels.values.push(weight);
    }
    panels.runs.extend(pair.runs);
    panels.rows.extend(pair.rows);
}

/// Pairs the rows of one stretch. They keep their order if the one that the search finds is modelled as slower.
fn pair_stretch(matrix: &Sparse, rows: &[u32]) -> Vec<RowPair> {
    let mut columns_of = Lists::new();
    for &row in rows {
        columns_of.push(matrix.row(row as usize).columns.iter().copied());
    }
    let pattern = Incidence::compact(columns_of);

    // A row with no partner is searched for alone, and then takes the next such row as its partner.
    let mut members = Vec::new();
    let mut unions = Lists::new();
    for (place, partner) in matching::partners(&pattern).into_iter().enumerate() {
        let mut columns = pattern.columns_of[place as u32].to_vec();
        match partner {
            Some(partner) if (partner as usize) < place => continue,
            Some(partner) => columns.extend(&pattern.columns_of[partner]),
            None => {}
        }
        columns.sort_unstable();
        columns.dedup();
        unions.push(columns);
        members.push((rows[place], partner.map(|partner| rows[partner as usize])));
    }
    let unions = Incidence::new(unions, pattern.users_of.len());

    let given: Vec<usize> = (0..members.len()).collect();
    let searched = order::search(&unions);
    let cycles = |order: &[usize]| cost::of_stretch(&unions, order, |member| members[member].0);
    let order = if cycles(&searched) < SEARCH_ALLOWANCE * cycles(&given) { searched } else { given };

    let mut pairs = Vec::new();
    let mut single = None;
    for (row, partner) in order.into_iter().map(|member| members[member]) {
        match partner.or_else(|| single.take()) {
            Some(partner) => pairs.push(RowPair::new(matrix, [row, partner])),
            None => single = Some(row),
        }
    }
    pairs.extend(single.map(|row| RowPair::new(matrix, [row, matrix.rows as u32])));
    for pairs in pairs.chunks_mut(SORTED_PAIRS) {
        pairs.sort_by_key(|pair| pair.runs);
    }
    pairs
}
