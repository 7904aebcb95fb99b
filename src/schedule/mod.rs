//! Hazard-free streams for engines whose adders take several cycles.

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
pub(crate) type Vector = (String, Vec<f32>);

/// Lays out an engine's operands, and the result that it gave for them.
pub(crate) type LayOut = fn(&BuiltLayer<'_>, &EngineOperands<'_>, &[f64]) -> Result<Vec<Vector>>;

/// Far past any adder's depth. It bounds what a model keeps in flight.
const LONGEST_DISTANCE: usize = 1024;

pub(crate) fn check_distance(option: &str, cycles: usize) -> Result<()> {
    check_range(option, cycles, LONGEST_DISTANCE, "")
}

fn check_range(option: &str, value: usize, most: usize, why: &str) -> Result<()> {
    if (1..=most).contains(&value) {
        Ok(())
    } else {
        Err(Error::option(format!("{option} is {value}; expected 1 to {most}{why}")))
    }
}

/// Options that a manifest gets wrong are a damaged folder, and no mistake of the user's.
fn as_damage(error: Error) -> Error {
    Error::input(format!("the manifest's encoding is invalid: {error}"))
}
