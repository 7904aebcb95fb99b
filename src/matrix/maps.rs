//! Index maps, which join a layer's stored shape to its logical shape.

/// The entry of a stored row or column that stands for nothing.
pub(crate) const UNUSED: u32 = u32::MAX;

/// For each stored row or column, the logical one that it stands for.
///
/// Permutations, padding, split rows and duplicated columns are all such maps.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct IndexMap(pub Vec<u32>);

impl IndexMap {
    /// Pads each run of `span` indices, of `length` in all, to `padded` entries.
    pub fn padding(length: usize, span: usize, padded: usize) -> Self {
        let entry = |stored: usize| {
            let run = stored / padded;
            let offset = stored % padded;
            if offset < span { (run * span + offset) as u32 } else { UNUSED }
        };
        Self((0..length / span * padded).map(entry).collect())
    }

    /// The logical index under `map`, where no map is the identity.
    #[inline]
    pub fn apply(map: Option<&Self>, stored: u32) -> u32 {
        match map {
            Some(map) => map.0[stored as usize],
            None => stored,
        }
    }

    /// The map after a rearrangement, in which stored index i is the one that was `sources[i]` under `map`.
    ///
    /// It is `None` if there was no map, and all of the `logical` indices stay where they were.
    pub fn compose(map: Option<&Self>, mut sources: Vec<u32>, logical: usize) -> Option<Self> {
        for source in &mut sources {
            *source = Self::apply(map, *source);
        }
        let is_identity = sources.iter().copied().eq(0..logical as u32);
        // An existing map stays even as the identity. Without it, a Conv's N:M groups would start afresh at each kernel
        // position.
        if map.is_none() && is_identity { None } else { Some(Self(sources)) }
    }

    /// How many logical indices are stored more than once.
    pub fn repeated(&self) -> usize {
        let mut sorted = self.0.clone();
        sorted.sort_unstable();
        sorted.chunk_by(|a, b| a == b).filter(|copies| copies.len() > 1 && copies[0] != UNUSED).count()
    }

    /// Whether a map that came from a file joins these two lengths.
    pub fn joins(map: Option<&Self>, stored: usize, logical: usize) -> bool {
        let Some(Self(indices)) = map else { return stored == logical };
        indices.len() == stored && indices.iter().all(|&index| index == UNUSED || (index as usize) < logical)
    }
}
