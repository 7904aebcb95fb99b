//! Recognises the usual inputs of a text model by their names, so that they can be filled in from tokens alone.

use super::batch::Tokens;
use crate::graph::{Length, Network, Port, Tensor, Type, WireId};
use crate::matrix::Element;

/// What an input of a text model is for.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum InputRole {
    Ids,
    Mask,
    Types,
    Positions,
    /// The keys or values of earlier tokens, or the flag that says that there are some.
    Cache,
}

fn role_by_name(name: &str) -> Option<InputRole> {
    Some(match name.trim_end_matches(":0").to_ascii_lowercase().as_str() {
        "input_ids" | "input_word_ids" | "ids" | "tokens" | "token_ids" => InputRole::Ids,
        "attention_mask" | "input_mask" | "attn_mask" | "mask" => InputRole::Mask,
        "token_type_ids" | "segment_ids" | "input_type_ids" => InputRole::Types,
        "position_ids" | "positions" | "cache_position" => InputRole::Positions,
        other if other.contains("past") || other.contains("cache") => InputRole::Cache,
        _ => return None,
    })
}

/// Returns the role of each input. If none is named as the tokens, they go to the first other one of wide integers.
pub(super) fn roles(network: &Network) -> Vec<Option<InputRole>> {
    let mut roles: Vec<_> = network.inputs.iter().map(|port| role_by_name(network.name(port.wire))).collect();
    let is_wide = |port: &Port| matches!(port.declared.element(), Ok(Element::I32 | Element::I64));
    if !roles.contains(&Some(InputRole::Ids))
        && let Some(index) = (0..roles.len()).find(|&index| roles[index].is_none() && is_wide(&network.inputs[index]))
    {
        roles[index] = Some(InputRole::Ids);
    }
    roles
}

impl InputRole {
    /// Returns the value of an input with this role for the tokens `ids`, which are `[samples, length]` and have none
    /// before them. Returns `None` if the input cannot take it.
    pub(super) fn filled(self, port: &Port, ids: &Tensor, is_real: &[bool]) -> Option<Tensor> {
        let element = port.declared.element().ok()?;
        let &[samples, length] = ids.shape() else { return None };
        let numbers: Vec<i64> = match self {
            Self::Ids => ids.integers(),
            Self::Mask => is_real.iter().copied().map(i64::from).collect(),
            Self::Types => Vec::new(),
            Self::Positions => (0..samples * length).map(|index| (index % length) as i64).collect(),
            Self::Cache => {
                // The first free axis is taken for the samples, and any other for the earlier tokens.
                let mut free = [samples].into_iter().chain(std::iter::repeat(0));
                let size_of_axis = |axis: &Length| axis.fixed().or_else(|| free.next());
                let shape: Vec<usize> = port.lengths.as_ref()?.iter().map(size_of_axis).collect::<Option<_>>()?;
                // A cache of a fixed size is not empty, and zeros would count as earlier tokens.
                let ty = Type::new(element, &shape);
                return (ty.count() <= 1).then(|| Tensor::zeros(ty));
            }
        };
        let is_list = port.lengths.as_ref().is_some_and(|lengths| lengths.len() == 1);
        let shape = if is_list { &[length][..] } else { &[samples, length] };
        port.admits(shape).then(|| Tensor::from_integers(element, shape, &numbers))
    }
}

/// What a text model's input holds if it is not given: a mask of ones, or token types of zero.
pub(super) fn usual_input(name: &str, port: &Port, ids: &Tensor) -> Option<Tensor> {
    let role = role_by_name(name).filter(|role| matches!(role, InputRole::Mask | InputRole::Types))?;
    role.filled(port, ids, &vec![true; ids.count()])
}

/// The tokens of some samples, if the inputs have a matrix of them or an attention mask.
pub(super) fn tokens_of(network: &Network, inputs: &[(WireId, Tensor)], samples: usize) -> Option<Tokens> {
    let roles = roles(network);
    let find = |role: InputRole| {
        let input = &inputs[roles.iter().position(|&found| found == Some(role))?];
        matches!(*input.1.shape(), [first, length] if first == samples && length > 0).then_some(input)
    };
    let ids = find(InputRole::Ids).filter(|(_, ids)| !ids.element().is_float());
    // Alone, a matrix called `mask` may be anything.
    let is_mask = |(wire, mask): &&(WireId, Tensor)| {
        (ids.is_some() || network.name(*wire) != "mask") && mask.reals().iter().all(|&flag| flag == 0.0 || flag == 1.0)
    };
    let mask = find(InputRole::Mask).filter(is_mask).map(|(_, mask)| mask);
    let length = ids.map(|(_, ids)| ids).or(mask)?.shape()[1];
    // With a cache, the mask covers the earlier tokens too.
    let latest_flags = |mask: &Tensor| -> Vec<bool> {
        let flags = mask.integers();
        flags.chunks(mask.shape()[1]).flat_map(|row| &row[row.len() - length..]).map(|&flag| flag != 0).collect()
    };
    let is_real = match mask {
        Some(mask) if mask.shape()[1] >= length => latest_flags(mask),
        _ => vec![true; samples * length],
    };
    Some(Tokens { length, ids: ids.map(|(wire, ids)| (*wire, ids.integers())), is_real })
}
