//! Finds the layers that share stored weights, and whether they would prune them alike.
//!
//! Two layers agree if each weight they share has the same neighbours along K in both. Slices that
//! do not overlap, such as the parts of a packed QKV matrix, share nothing.

use std::collections::HashMap;

use super::{Conversion, Site, Store};
use crate::error::Result;
use crate::limits::Limits;

pub(super) struct Sharing {
    /// For each layer, the first of the layers that it shares weights with.
    pub families: Vec<usize>,
    /// For each layer, whether its family disagrees.
    pub conflicts: Vec<bool>,
}

/// The latest layer to read a stored element, and what it saw around it.
#[derive(Clone, Copy)]
struct Use {
    site: u32,
    /// A hash of the places of all the weights in its span, and of how they are rounded, which decides ties.
    neighbours: u32,
}

impl Sharing {
    pub fn of(store: &Store, sites: &[Site], limits: &Limits) -> Result<Self> {
        let mut sharing = Self { families: (0..sites.len()).collect(), conflicts: vec![false; sites.len()] };
        let mut readers: HashMap<usize, Vec<usize>> = HashMap::new();
        let mut distinct = Vec::new();
        for (index, site) in sites.iter().enumerate() {
            let tensors = site.view.tensors();
            let earlier = tensors.first().and_then(|tensor| readers.get(tensor)).into_iter().flatten();
            // Looking at only a few keeps a tensor of many matrices linear; the walk below finds the rest.
            match earlier.take(8).find(|&&other| sites[other].view == site.view) {
                Some(&twin) => sharing.join(twin, index),
                None => {
                    for &tensor in &tensors {
                        readers.entry(tensor).or_default().push(index);
                    }
                    distinct.push(index);
                }
            }
        }

        // The experts of a stack lie apart, which is quicker to see than to walk them.
        let lie_apart = |readers: &[usize]| {
            let extents: Option<Vec<_>> = readers.iter().map(|&index| sites[index].view.extent()).collect();
            extents.is_some_and(|extents| extents.windows(2).all(|pair| pair[0].end <= pair[1].start))
        };
        let is_unshared: HashMap<usize, bool> =
            readers.iter().map(|(&tensor, readers)| (tensor, readers.len() == 1 || lie_apart(readers))).collect();

        // A tensor's table is dropped after its last reader, so memory follows the largest one.
        let mut tables: HashMap<usize, Vec<Option<Use>>> = HashMap::new();
        for index in distinct {
            let view = &sites[index].view;
            if view.count() == 0 || view.leaf().is_some_and(|leaf| is_unshared[&leaf.tensor]) {
                continue;
            }
            for tensor in view.tensors() {
                limits.check_memory("comparing the uses of a shared tensor", 12 * store.count(tensor) as u128)?;
                tables.entry(tensor).or_insert_with(|| vec![None; store.count(tensor)]);
            }
            sharing.walk(index, &sites[index], &mut tables);
            tables.retain(|tensor, _| readers[tensor].last() != Some(&index));
        }

        // A tensor gets one zero point when it is written, so all its readers must scale it alike.
        for (&tensor, readers) in &readers {
            let mut leaves =
                readers.iter().flat_map(|&index| sites[index].view.leaves()).filter(|leaf| leaf.tensor == tensor);
            let first = leaves.next();
            if leaves
                .any(|leaf| first.is_some_and(|first| leaf != first && (leaf.is_rescaled() || first.is_rescaled())))
            {
                for &index in readers {
                    sharing.conflicts[index] = true;
                }
            }
        }

        for index in 0..sites.len() {
            let first = sharing.first(index);
            sharing.families[index] = first;
            sharing.conflicts[first] |= sharing.conflicts[index];
        }
        sharing.conflicts = sharing.families.iter().map(|&first| sharing.conflicts[first]).collect();
        Ok(sharing)
    }

    fn walk(&mut self, index: usize, Site { view, .. }: &Site, tables: &mut HashMap<usize, Vec<Option<Use>>>) {
        let indexer = view.matrix_indexer();
        let span = view.shape[view.rank() - 1];
        let cols = view.count() / view.shape[0];
        let mut places = Vec::with_capacity(span);
        for (row, first) in (0..view.shape[0]).flat_map(|row| (0..cols).step_by(span).map(move |first| (row, first))) {
            places.clear();
            let mut hasher = crc32fast::Hasher::new();
            for (leaf, element) in (first..first + span).map(|column| view.resolve(indexer(row, column))) {
                places.push((leaf.tensor, element));
                hasher.update(&(element as u64 ^ (leaf.tensor as u64) << 40).to_le_bytes());
                for step in &leaf.steps {
                    if let Conversion::Round(dtype) = **step {
                        hasher.update(&[dtype as u8]);
                    }
                }
            }
            let this = Use { site: index as u32, neighbours: hasher.finalize() };
            for run in places.chunk_by(|a, b| a.0 == b.0) {
                let table = tables.get_mut(&run[0].0).expect("each tensor of the view has a table");
                for &(_, element) in run {
                    if let Some(earlier) = table[element].replace(this) {
                        self.join(earlier.site as usize, index);
                        self.conflicts[index] |= earlier.neighbours != this.neighbours || earlier.site == this.site;
                    }
                }
            }
        }
    }

    fn first(&self, mut index: usize) -> usize {
        while self.families[index] != index {
            index = self.families[index];
        }
        index
    }

    fn join(&mut self, a: usize, b: usize) {
        let a = self.first(a);
        let b = self.first(b);
        self.families[a.max(b)] = a.min(b);
    }
}
