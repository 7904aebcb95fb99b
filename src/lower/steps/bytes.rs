//! What tiling asks of a target that multiplies signed bytes as they are, and has little memory for code or copies.

use super::{Round, Routine};

/// The routines of such a target's integer layers.
pub(crate) trait ByteBackend {
    /// The most lanes of a product whose vectors run along this axis.
    fn most_lanes(&self, axis: LaneAxis) -> usize;

    fn product(&mut self, task: &ByteProduct<'_>) -> ByteKernel;

    /// A routine that makes the calls of a round, of which none can fail. It takes [`Round::bases`].
    fn repetition(&mut self, round: &Round) -> Routine;
}

/// What the lanes of a product's vectors are.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum LaneAxis {
    /// Neighbouring positions. Each weight multiplies a run of x, and each row leaves a run of sums.
    Positions,
    /// Some rows of a chunk, at one position. Each weight multiplies one byte of x, and each row leaves one sum.
    Outputs,
}

/// A weight that is not zero.
#[derive(Clone, Copy)]
pub(crate) struct PlacedWeight {
    /// The first byte of x that it multiplies.
    pub place: usize,
    /// Its value, which may need nine bits.
    pub level: i32,
}

/// A row's weights, in the order of their places.
pub(crate) type PlacedRow = Vec<PlacedWeight>;

/// y = W x, with no bias. One call computes one *chunk*, which is some neighbouring rows of W.
pub(crate) struct ByteProduct<'a> {
    pub axis: LaneAxis,
    pub chunks: Vec<&'a [PlacedRow]>,
    /// The greatest place that may be read, whatever the weights are.
    pub last_place: usize,
    /// Every place is a multiple of this.
    pub unit: usize,
    /// Multiples of the unit at which the places repeat, such as the distance between channels.
    pub periods: &'a [usize],
    /// The sizes of the layer's tiles, in positions.
    pub widths: &'a [usize],
}

impl ByteProduct<'_> {
    /// The most rows of a chunk, so that a byte can number them.
    pub const MOST_ROWS: usize = 1 << u8::BITS;
}

/// The code and the constants of a [`ByteProduct`].
pub(crate) struct ByteKernel {
    /// The weights, after a table with an entry for each chunk.
    pub constants: Vec<u8>,
    /// A routine for each width. It takes x, the sums, and the chunk's entry.
    pub routines: Vec<Routine>,
}

impl ByteKernel {
    /// The bytes of an entry of the table.
    pub const ENTRY_BYTES: usize = size_of::<u32>();
}
