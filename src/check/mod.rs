//! Shows that emitted code is right, by running it: in the simulator, as C on the host, or in the model of an engine.

mod decode;
mod identity;
pub(crate) mod layer;
mod load;
mod model;
pub(crate) mod native;
pub(crate) mod products;
pub(crate) mod sim;

pub(crate) use decode::decode;
pub(crate) use identity::is_own_witness;
pub(crate) use model::{Findings, LoweredSource, Runner, check_against_record, check_against_source, make_trial};
