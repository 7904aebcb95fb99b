//! Streams for two FPGA engines, Sextans and Mentor, and models that run them.
//!
//! Each engine computes C = alpha A B + beta C from a stream of A's entries, of which a processing element (PE) takes
//! one in each cycle. Its adder is pipelined, so two entries of one row must be `distance` cycles apart. If they are
//! closer, that is a *hazard*, and a product is lost. A schedule orders the entries to keep that rule, and fills the
//! cycles that it cannot use with *bubbles*.
//!
//! The letters are those of the engines' papers. A is the sparse matrix, of M rows and K columns, which the rest of spc
//! calls W. B is dense, with K rows and `n` columns, and is `x` in [`EngineOperands`]. C has M rows and `n` columns: it
//! is `initial` before the product, and `y` after it.

mod adder;
pub(crate) mod mentor;
pub(crate) mod sextans;

use crate::error::{Error, Result};
use crate::io::folder::BuiltLayer;
use crate::named::named_enum;
use crate::pack::engine::EngineOperands;

named_enum! {
    /// How a Sextans PE's entries are ordered.
    Scheduler {
        /// The fewest cycles that its rows allow.
        Optimal = "optimal",
        /// The authors' greedy order, byte for byte.
        Paper = "paper",
    }
}

/// A dense operand as one of an engine's memories holds it, and the name of its array.
pub(crate) type MemoryImage = (String, Vec<f32>);

/// Lays out an engine's operands, and the result that it gave for them.
pub(crate) type LayOut = fn(&BuiltLayer<'_>, &EngineOperands<'_>, &[f64]) -> Result<Vec<MemoryImage>>;

/// The largest distance that is accepted. It is far past any adder's depth, and bounds what a model keeps in flight.
const LONGEST_DISTANCE: usize = 1024;

/// Checks that the flag `option` gives an adder a sensible number of cycles.
pub(crate) fn check_distance(option: &str, cycles: usize) -> Result<()> {
    check_range(option, cycles, LONGEST_DISTANCE, "")
}

/// Checks that the flag `option` is from 1 to `most`. `why` is added to the end of the message.
fn check_range(option: &str, value: usize, most: usize, why: &str) -> Result<()> {
    if (1..=most).contains(&value) {
        Ok(())
    } else {
        Err(Error::option(format!("{option} is {value}; expected 1 to {most}{why}")))
    }
}
