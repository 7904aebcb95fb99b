//! Finds the array for each of a model's inputs in a file of arrays. Calibration, `run` and `verify` all do it this way.

use std::collections::HashMap;

use super::roles::usual_input;
use super::state::State;
use crate::error::{Context, Result, bail};
use crate::graph::{Network, Port, Tensor};
use crate::limits::Limits;
use crate::model::{NamedArrays, Weights};

/// By name, the inputs of a model that have one value whatever the samples hold.
pub(super) type Frozen = HashMap<String, Tensor>;

/// What the options have settled of a model's inputs, by their names.
#[derive(Default)]
pub(crate) struct BoundInputs {
    pub frozen: Frozen,
    /// The shapes that the other inputs are compiled for.
    pub shapes: HashMap<String, Vec<usize>>,
    /// The inputs that outputs are fed back to.
    pub states: Vec<State>,
}

impl BoundInputs {
    /// Adds the states that `--state` names, as pairs of an output and an input.
    pub fn with_states(self, pairs: &[(String, String)], weights: &Weights) -> Result<Self> {
        if pairs.is_empty() {
            return Ok(self);
        }
        let network = weights.require_runnable().at("--state")?.network();
        Ok(Self { states: State::all(pairs, network, |input| self.frozen.contains_key(input))?, ..self })
    }

    /// Returns the inputs that the samples must supply.
    pub(super) fn sampled<'a>(&self, network: &'a Network) -> Vec<&'a Port> {
        let is_bound =
            |name: &str| self.frozen.contains_key(name) || self.states.iter().any(|state| state.input == name);
        network.inputs.iter().filter(|port| !is_bound(network.name(port.wire))).collect()
    }
}

/// A file of arrays, with what decides which array an input gets.
pub(crate) struct InputLookup<'a> {
    pub arrays: &'a NamedArrays,
    /// How many inputs the file is to supply. If it is one, a lone array will do whatever its name.
    pub input_count: usize,
    /// Whether a missing attention mask or missing token types are filled in to match `input_ids`.
    ///
    /// That is for a checkpoint: its graph is spc's own, so its users need not know all its inputs.
    pub fills_text_inputs: bool,
    pub limits: &'a Limits,
}

/// Where an input's value comes from.
pub(crate) enum InputArray {
    /// The index of the input's own array.
    Given(usize),
    /// A value that was filled in to match `input_ids`.
    Filled(Tensor),
}

impl InputLookup<'_> {
    /// Finds the input's own array, or else fills in its usual value, if it has one.
    pub fn find(&self, name: &str, port: &Port) -> Result<Option<InputArray>> {
        if let Some(array) = self.arrays.for_input(name, self.input_count == 1) {
            return Ok(Some(InputArray::Given(array)));
        }
        if self.fills_text_inputs
            && let Some(ids) = self.arrays.find("input_ids")
        {
            let usual = usual_input(name, port, &self.arrays.tensor(ids, self.limits)?);
            return Ok(usual.map(InputArray::Filled));
        }
        Ok(None)
    }

    /// Finds the input's value, and fails if there is none.
    pub fn require(&self, name: &str, port: &Port) -> Result<InputArray> {
        let arrays = self.arrays;
        match self.find(name, port)? {
            Some(found) => Ok(found),
            None => bail!("{} has no array `{name}`; supply it as {port} (found {})", arrays.label, arrays.listing()),
        }
    }
}
