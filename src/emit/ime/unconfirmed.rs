//! The choices that the vendor's documents leave open, and that no board has confirmed.
//!
//! If the self-test fails on a board, the mend is here. The simulator and the emulator read the documents on their own.

use crate::emit::riscv::VectorType;

/// The vector type under which the matrix instructions run.
///
/// One document takes the tile's size from the vector length, and the other ignores that. This type suits both.
pub(super) const VECTOR_TYPE: VectorType = VectorType::new(8, 1);

/// The byte that holds the masks of two neighbouring groups of four.
pub(super) fn mask_byte(even: u8, odd: u8) -> u8 {
    even | odd << 4
}

/// The immediate that selects the masks of a panel's tile. Each has a quarter of the mask register.
pub(super) fn mask_segment(output_tile: usize) -> usize {
    output_tile
}
