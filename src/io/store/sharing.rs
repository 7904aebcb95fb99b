//! Finds the layers that share stored weights, and whether they would prune them alike.
//!
//! Two layers agree if each weight they share has the same neighbours along K in both. N:M pruning chooses among
//! those neighbours, so otherwise one layer could drop a weight that the other keeps. The neighbours of a weight are
//! its *span*: the run along the last axis of the layer's view that holds it.
//!
//! Slices that do not overlap, such as the parts of a packed QKV matrix, share nothing. Layers that share weights form
//! a *family*. Families are kept as a union-find forest, in which each root is the first layer of its family.

use std::collections::HashMap;

use super::{Conversion, Leaf, Site, Store, StoredView};
use crate::error::Result;
use crate::limits::Limits;

/// Which layers share weights, and which of those cannot be pruned together.
pub(super) struct Sharing {
    /// For each layer, the first of the layers that it shares weights with.
    pub families: Vec<usize>,
    /// For each layer, whether its family disagrees.
    pub conflicts: Vec<bool>,
}

/// The latest layer to read a stored element, and what it saw around it.
#[derive(Clone, Copy)]
struct LastUse {
    /// The layer's index.
    site: u32,
    /// A hash of where all the weights of the element's span are stored, and of how they are rounded. Rounding counts
    /// because it can make two weights equal, and so change which one is kept.
    neighbours: u32,
}

/// For each tensor, the layers that read it, in order.
type Readers = HashMap<usize, Vec<usize>>;

/// For each tensor that is being compared, the last use of each of its elements.
type UseTables = HashMap<usize, Vec<Option<LastUse>>>;

/// Where a weight is stored.
struct StoredElement {
    tensor: usize,
    element: usize,
}

impl Sharing {
    pub fn of(store: &Store, sites: &[Site], limits: &Limits) -> Result<Self> {
        let mut sharing = Self { families: (0..sites.len()).collect(), conflicts: vec![false; sites.len()] };
        let (distinct, readers) = sharing.join_equal_views(sites);
        sharing.compare_elements(store, sites, &distinct, &readers, limits)?;
        for (&tensor, readers) in &readers {
            if is_scaled_differently(tensor, readers, sites) {
                for &index in readers {
                    sharing.conflicts[index] = true;
                }
            }
        }
        sharing.spread_through_families();
        Ok(sharing)
    }

    /// Joins each layer to an earlier one with the very same view. Returns the other layers, and what they read.
    fn join_equal_views(&mut self, sites: &[Site]) -> (Vec<usize>, Readers) {
        /// How many earlier readers of a tensor a layer is compared with. The limit keeps the time linear for a tensor
        /// of many matrices. Equal views that it misses are still joined, by `compare_elements`.
        const MOST_COMPARED: usize = 8;
        let mut readers = Readers::new();
        let mut distinct = Vec::new();
        for (index, site) in sites.iter().enumerate() {
            let tensors = site.view.tensors();
            let earlier = tensors.first().and_then(|tensor| readers.get(tensor)).into_iter().flatten();
            match earlier.take(MOST_COMPARED).find(|&&other| sites[other].view == site.view) {
                Some(&twin) => self.join(twin, index),
                None => {
                    for &tensor in &tensors {
                        readers.entry(tensor).or_default().push(index);
                    }
                    distinct.push(index);
                }
            }
        }
        (distinct, readers)
    }

    /// Walks the elements of each `distinct` layer that may overlap another.
    fn compare_elements(
        &mut self,
        store: &Store,
        sites: &[Site],
        distinct: &[usize],
        readers: &Readers,
        limits: &Limits,
    ) -> Result<()> {
        let mut is_unshared = HashMap::new();
        for (&tensor, readers) in readers {
            is_unshared.insert(tensor, readers.len() == 1 || lie_apart(readers, sites));
        }
        let mut tables = UseTables::new();
        for &index in distinct {
            let view = &sites[index].view;
            if view.count() == 0 || view.leaf().is_some_and(|leaf| is_unshared[&leaf.tensor]) {
                continue;
            }
            for tensor in view.tensors() {
                let bytes = size_of::<Option<LastUse>>() as u128 * store.count(tensor) as u128;
                limits.check_memory("comparing the uses of a shared tensor", bytes)?;
                tables.entry(tensor).or_insert_with(|| vec![None; store.count(tensor)]);
            }
            self.walk(index, view, &mut tables);
            // A tensor's table is dropped after its last reader, so that few tables are held at once.
            tables.retain(|tensor, _| readers[tensor].last() != Some(&index));
        }
        Ok(())
    }

    /// Points each layer straight at the first of its family, and gives the whole family any member's conflict.
    fn spread_through_families(&mut self) {
        for index in 0..self.families.len() {
            let first = self.first(index);
            self.families[index] = first;
            self.conflicts[first] |= self.conflicts[index];
        }
        self.conflicts = self.families.iter().map(|&first| self.conflicts[first]).collect();
    }

    /// Notes that layer `index` reads each element of `view`, and compares it with the last layer that did.
    fn walk(&mut self, index: usize, view: &StoredView, tables: &mut UseTables) {
        let indexer = view.matrix_indexer();
        // A span is a run along the last axis. No group of N:M crosses from one span to the next.
        let span = view.shape[view.rank() - 1];
        let cols = view.count() / view.shape[0];
        let mut places = Vec::with_capacity(span);
        for row in 0..view.shape[0] {
            for first in (0..cols).step_by(span) {
                places.clear();
                let mut hasher = crc32fast::Hasher::new();
                for column in first..first + span {
                    let (leaf, element) = view.resolve(indexer(row, column));
                    places.push(StoredElement { tensor: leaf.tensor, element });
                    hash_weight(leaf, element, &mut hasher);
                }
                self.note_use(&places, LastUse { site: index as u32, neighbours: hasher.finalize() }, tables);
            }
        }
    }

    /// Makes `this` the last use of each of `places`. An earlier use joins the family, and must have the same
    /// neighbours.
    fn note_use(&mut self, places: &[StoredElement], this: LastUse, tables: &mut UseTables) {
        let index = this.site as usize;
        for run in places.chunk_by(|a, b| a.tensor == b.tensor) {
            let table = tables.get_mut(&run[0].tensor).expect("each tensor of the view has a table");
            for place in run {
                if let Some(earlier) = table[place.element].replace(this) {
                    self.join(earlier.site as usize, index);
                    // A layer that reads one element twice could keep it in one place and drop it in the other.
                    self.conflicts[index] |= earlier.neighbours != this.neighbours || earlier.site == this.site;
                }
            }
        }
    }

    /// The first layer of the family that layer `index` is in.
    fn first(&self, mut index: usize) -> usize {
        while self.families[index] != index {
            index = self.families[index];
        }
        index
    }

    /// Merges the families of layers `a` and `b`.
    fn join(&mut self, a: usize, b: usize) {
        let a = self.first(a);
        let b = self.first(b);
        self.families[a.max(b)] = a.min(b);
    }
}

/// Whether the layers read ranges that follow one another, as the experts of a stack do. That is quicker than a walk.
fn lie_apart(readers: &[usize], sites: &[Site]) -> bool {
    let extents: Option<Vec<_>> = readers.iter().map(|&index| sites[index].view.extent()).collect();
    extents.is_some_and(|extents| extents.windows(2).all(|pair| pair[0].end <= pair[1].start))
}

/// Whether a tensor's readers disagree on how to scale it. That is a conflict, as it is written with one zero point.
fn is_scaled_differently(tensor: usize, readers: &[usize], sites: &[Site]) -> bool {
    let all_leaves = readers.iter().flat_map(|&index| sites[index].view.leaves());
    let mut leaves = all_leaves.filter(|leaf| leaf.tensor == tensor);
    let Some(first) = leaves.next() else { return false };
    leaves.any(|leaf| leaf != first && (leaf.is_rescaled() || first.is_rescaled()))
}

/// Adds to a span's hash where one weight is stored, and the types that it is rounded to.
#[inline]
fn hash_weight(leaf: &Leaf, element: usize, hasher: &mut crc32fast::Hasher) {
    /// The tensor's index goes in the bits above those of any element's.
    const ELEMENT_BITS: u32 = 40;
    let place = element as u64 ^ ((leaf.tensor as u64) << ELEMENT_BITS);
    hasher.update(&place.to_le_bytes());
    for step in &leaf.steps {
        if let Conversion::Round(dtype) = **step {
            hasher.update(&[dtype as u8]);
        }
    }
}
