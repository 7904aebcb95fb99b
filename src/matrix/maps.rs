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
        let entry = |stored: usize| match stored % padded {
            within if within < span => (stored / padded * span + within) as u32,
            _ => UNUSED,
        };
        Self((0..length / span * padded).map(entry).collect())
    }

    /// The logical index under `map`, where no map is the identity.
    pub fn apply(map: Option<&Self>, stored: u32) -> u32 {
        map.map_or(stored, |map| map.0[stored as usize])
    }

    /// The map of a new storage whose indices each stand for one of `sources` under `map`, unless that is the
    /// identity on `logical` indices.
    pub fn compose(map: Option<&Self>, mut sources: Vec<u32>, logical: usize) -> Option<Self> {
        for source in &mut sources {
            *source = Self::apply(map, *source);
        }
        // No map at all would start a Conv's N:M groups afresh at each kernel position, which a map does not.
        (map.is_some() || !sources.iter().copied().eq(0..logical as u32)).then_some(Self(sources))
    }

    /// How many logical indices are stored more than once.
    pub fn repeated(&self) -> usize {
        let mut sorted = self.0.clone();
        sorted.sort_unstable();
        sorted.chunk_by(|a, b| a == b).filter(|copies| copies.len() > 1 && copies[0] != UNUSED).count()
    }

    /// Whether a map that came from a file joins these two lengths.
    pub fn joins(map: Option<&Self>, stored: usize, logical: usize) -> bool {
        map.map_or(stored == logical, |map| {
            map.0.len() == stored && map.0.iter().all(|&index| index == UNUSED || (index as usize) < logical)
        })
    }
}
