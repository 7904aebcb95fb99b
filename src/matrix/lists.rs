//! Many lists of indices in one array, as CSR without values. The columns of each row, the neighbours of each vertex
//! and the pins of each net are kept in this form.

use std::ops::Index;

/// Numbered lists of indices. `lists[id]` is one of them.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Lists {
    /// Where each list starts in `items`, and then the length of `items`.
    pub starts: Vec<usize>,
    pub items: Vec<u32>,
}

impl Lists {
    /// No lists yet, with room for so many lists and items.
    pub fn with_capacity(lists: usize, items: usize) -> Self {
        let mut starts = Vec::with_capacity(lists + 1);
        starts.push(0);
        Self { starts, items: Vec::with_capacity(items) }
    }

    /// No lists yet.
    pub fn new() -> Self {
        Self::with_capacity(0, 0)
    }

    /// For each of `count` labels, the positions in `labels` that have it.
    pub fn by_label(labels: &[u32], count: usize) -> Self {
        let label_of_each = Self { starts: (0..=labels.len()).collect(), items: labels.to_vec() };
        label_of_each.transposed(count)
    }

    /// The number of lists.
    pub fn len(&self) -> usize {
        self.starts.len() - 1
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = &[u32]> + Clone {
        self.starts.windows(2).map(|bounds| &self.items[bounds[0]..bounds[1]])
    }

    /// Appends a list.
    #[inline]
    pub fn push(&mut self, list: impl IntoIterator<Item = u32>) {
        self.items.extend(list);
        self.starts.push(self.items.len());
    }

    /// Appends a list by copying it whole.
    #[inline]
    pub fn push_slice(&mut self, list: &[u32]) {
        self.items.extend_from_slice(list);
        self.starts.push(self.items.len());
    }

    /// How many lists hold each of `count` items.
    pub fn occurrences(&self, count: usize) -> Vec<u32> {
        let mut occurrences = vec![0; count];
        for &item in &self.items {
            occurrences[item as usize] += 1;
        }
        occurrences
    }

    /// For each of `count` items, the lists that hold it, in rising order.
    pub fn transposed(&self, count: usize) -> Self {
        // This is a counting sort. Counts go two places up, so that the cursors, one place up, end as the starts.
        let mut starts = vec![0; count + 2];
        for &item in &self.items {
            starts[item as usize + 2] += 1;
        }
        for item in 2..starts.len() {
            starts[item] += starts[item - 1];
        }
        let mut items = vec![0; self.items.len()];
        for (id, list) in self.iter().enumerate() {
            for &item in list {
                let cursor = &mut starts[item as usize + 1];
                items[*cursor] = id as u32;
                *cursor += 1;
            }
        }
        starts.pop();
        Self { starts, items }
    }

    /// The lists that `ids` names, in that order.
    pub fn select(&self, ids: &[u32]) -> Self {
        let mut selected = Self::with_capacity(ids.len(), ids.iter().map(|&id| self[id].len()).sum());
        for &id in ids {
            selected.push_slice(&self[id]);
        }
        selected
    }

    /// Replaces each item by its rank among those that occur, and tells how many do. Tables over the new items are
    /// then no longer than the lists.
    pub fn close_gaps(&mut self) -> usize {
        let first = self.items.iter().copied().min().unwrap_or(0);
        let span = self.items.iter().map(|&item| (item - first) as usize + 1).max().unwrap_or(0);
        if span <= self.items.len() { self.rank_by_table(first, span) } else { self.rank_by_sorting() }
    }

    fn rank_by_table(&mut self, first: u32, span: usize) -> usize {
        let mut ranks = vec![0; span];
        for &item in &self.items {
            ranks[(item - first) as usize] = 1;
        }
        let mut count = 0;
        for rank in &mut ranks {
            count += std::mem::replace(rank, count);
        }
        for item in &mut self.items {
            *item = ranks[(*item - first) as usize];
        }
        count as usize
    }

    fn rank_by_sorting(&mut self) -> usize {
        let places = self.items.iter().zip(0u32..);
        let mut sorted: Vec<u64> = places.map(|(&item, place)| u64::from(item) << 32 | u64::from(place)).collect();
        sorted.sort_unstable();
        let mut count = 0;
        for uses in sorted.chunk_by(|a, b| a >> 32 == b >> 32) {
            for &key in uses {
                self.items[key as u32 as usize] = count;
            }
            count += 1;
        }
        count as usize
    }
}

impl Index<u32> for Lists {
    type Output = [u32];

    #[inline]
    fn index(&self, id: u32) -> &[u32] {
        &self.items[self.starts[id as usize]..self.starts[id as usize + 1]]
    }
}

/// Where each index stands in `order`, which is a permutation.
pub(crate) fn positions(order: &[u32]) -> Vec<u32> {
    let mut positions = vec![0; order.len()];
    for (position, &id) in order.iter().enumerate() {
        positions[id as usize] = position as u32;
    }
    positions
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn closing_gaps_keeps_the_order_of_near_and_of_far_numbers() {
        for last in [8, 4_000_000_000] {
            let mut lists = Lists::new();
            lists.push([5, last]);
            lists.push([6, last]);
            assert_eq!(lists.close_gaps(), 3);
            assert_eq!([&lists[0], &lists[1]], [[0, 2], [1, 2]]);
        }
    }
}
