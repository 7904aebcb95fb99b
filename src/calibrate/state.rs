//! The state of a streaming model: an output of one frame that is an input of the next, as `--state` names it.

use crate::error::{Error, Result};
use crate::graph::{Network, Port, Type};

/// The names of an output and of the input that it is fed back to.
#[derive(Clone)]
pub(crate) struct State {
    pub output: String,
    pub input: String,
}

impl State {
    /// Checks the pairs of an output and an input against the model.
    pub fn all(pairs: &[(String, String)], network: &Network, is_frozen: impl Fn(&str) -> bool) -> Result<Vec<Self>> {
        let mut states: Vec<Self> = Vec::new();
        for (output, input) in pairs {
            let state = Self { output: output.clone(), input: input.clone() };
            state.ports(network)?;
            if is_frozen(input) {
                return Err(state.refusal(format!("--constant freezes `{input}`, so nothing can be fed to it")));
            }
            if states.iter().any(|earlier| earlier.input == *input) {
                return Err(state.refusal(format!("`{input}` is fed twice")));
            }
            states.push(state);
        }
        Ok(states)
    }

    /// Finds the output and the input in a model.
    pub(super) fn ports<'a>(&self, network: &'a Network) -> Result<(&'a Port, &'a Port)> {
        let find = |ports: &'a [Port], name: &str, what: &str| {
            ports.iter().find(|port| network.name(port.wire) == name).ok_or_else(|| {
                let names: Vec<&str> = ports.iter().map(|port| network.name(port.wire)).collect();
                let names = names.join(", ");
                self.refusal(format!("`{name}` is no {what} of the model (found: {names}); expected OUTPUT=INPUT"))
            })
        };
        Ok((find(&network.outputs, &self.output, "output")?, find(&network.inputs, &self.input, "input")?))
    }

    /// Refuses an output that cannot take the place of the input.
    pub fn check_types(&self, output: &Type, input: &Type) -> Result<()> {
        if output != input {
            return Err(
                self.refusal(format!("the output is {output} and the input {input}; expected one type and shape"))
            );
        }
        Ok(())
    }

    pub(super) fn refusal(&self, complaint: impl Into<String>) -> Error {
        Error::option(complaint).at(format_args!("--state {}={}", self.output, self.input))
    }
}
