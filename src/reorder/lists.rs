//! A list of indices for each index: a matrix without its values, or one side of a graph.

use std::ops::Index;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Lists {
    /// Where each list starts in `items`, then their length.
    pub starts: Vec<usize>,
    pub items: Vec<u32>,
}

impl Lists {
    pub fn with_capacity(lists: usize, items: usize) -> Self {
        let mut starts = Vec::with_capacity(lists + 1);
        starts.push(0);
        Self { starts, items: Vec::with_capacity(items) }
    }

    /// For each of `count` labels, the positions in `labels` that have it.
    pub fn by_label(labels: &[u32], count: usize) -> Self {
        Self { starts: (0..=labels.len()).collect(), items: labels.to_vec() }.transposed(count)
    }

    pub fn len(&self) -> usize {
        self.starts.len() - 1
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = &[u32]> + Clone {
        self.starts.windows(2).map(|bounds| &self.items[bounds[0]..bounds[1]])
    }

    pub fn push(&mut self, list: impl IntoIterator<Item = u32>) {
        self.items.extend(list);
        self.close();
    }

    /// Makes a list of the items that were added since the last one.
    #[inline]
    pub fn close(&mut self) {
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
        // Shifted by one, each start serves as its list's cursor and ends up as the next list's start.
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
            selected.push(self[id].iter().copied());
        }
        selected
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
pub(super) fn positions(order: &[u32]) -> Vec<u32> {
    let mut positions = vec![0; order.len()];
    for (position, &id) in order.iter().enumerate() {
        positions[id as usize] = position as u32;
    }
    positions
}
