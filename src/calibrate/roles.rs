//! The usual inputs of a text model, which are known by their names.

use super::batch::Tokens;
use crate::graph::{Length, Network, Port, Tensor, Type, WireId};
use crate::matrix::Element;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Role {
    Ids,
    Mask,
    Types,
    Positions,
    /// The keys or values of earlier tokens, or the flag that says that there are some.
    Cache,
}

fn role_by_name(name: &str) -> Option<Role> {
    Some(match name.trim_end_matches(":0").to_ascii_lowercase().as_str() {
        "input_ids" | "input_word_ids" | "ids" | "tokens" | "token_ids" => Role::Ids,
        "attention_mask" | "input_mask" | "attn_mask" | "mask" => Role::Mask,
        "token_type_ids" | "segment_ids" | "input_type_ids" => Role::Types,
        "position_ids" | "positions" | "cache_position" => Role::Positions,
        other if other.contains("past") || other.contains("cache") => Role::Cache,
        _ => return None,
    })
}

/// The role of each input. With no other for the tokens, it is the first of wide integers.
pub(super) fn roles(network: &Network) -> Vec<Option<Role>> {
    let mut roles: Vec<_> = network.inputs.iter().map(|port| role_by_name(network.name(port.wire))).collect();
    let is_wide = |port: &Port| matches!(port.declared.element(), Ok(Element::I32 | Element::I64));
    if !roles.contains(&Some(Role::Ids))
        && let Some(at) = (0..roles.len()).find(|&at| roles[at].is_none() && is_wide(&network.inputs[at]))
    {
        roles[at] = Some(Role::Ids);
    }
    roles
}

impl Role {
    /// The input for tokens `[samples, length]`, with no tokens before them.
    pub(super) fn filled(self, port: &Port, ids: &Tensor, is_real: &[bool]) -> Option<Tensor> {
        let (element, &[samples, length]) = (port.declared.element().ok()?, ids.shape()) else { return None };
        let numbers: Vec<i64> = match self {
            Self::Ids => ids.integers(),
            Self::Mask => is_real.iter().copied().map(i64::from).collect(),
            Self::Types => Vec::new(),
            Self::Positions => (0..samples * length).map(|at| (at % length) as i64).collect(),
            Self::Cache => {
                let mut free = [samples].into_iter().chain(std::iter::repeat(0));
                let length = |own: &Length| own.fixed().or_else(|| free.next());
                let shape: Vec<usize> = port.lengths.as_ref()?.iter().map(length).collect::<Option<_>>()?;
                // A cache of a fixed size is not empty, and zeros would count as earlier tokens.
                return Some(Type::new(element, &shape)).filter(|ty| ty.count() <= 1).map(Tensor::zeros);
            }
        };
        let is_list = port.lengths.as_ref().is_some_and(|lengths| lengths.len() == 1);
        let shape = if is_list { &[length][..] } else { &[samples, length] };
        Some(Tensor::from_integers(element, shape, &numbers)).filter(|own| port.admits(own.shape()))
    }
}

/// What a text model's input holds if it is not given: a mask of ones, or token types of zero.
pub(crate) fn usual_input(name: &str, port: &Port, ids: &Tensor) -> Option<Tensor> {
    let role = role_by_name(name).filter(|role| matches!(role, Role::Mask | Role::Types))?;
    role.filled(port, ids, &vec![true; ids.count()])
}

/// The tokens of some samples, if the inputs have a matrix of them or an attention mask.
pub(super) fn tokens_of(network: &Network, inputs: &[(WireId, Tensor)], samples: usize) -> Option<Tokens> {
    let roles = roles(network);
    let find = |role: Role| {
        let input = &inputs[roles.iter().position(|&own| own == Some(role))?];
        matches!(*input.1.shape(), [first, length] if first == samples && length > 0).then_some(input)
    };
    let ids = find(Role::Ids).filter(|(_, ids)| !ids.element().is_float());
    // Alone, a matrix called `mask` may be anything.
    let is_mask = |(wire, mask): &&(WireId, Tensor)| {
        (ids.is_some() || network.name(*wire) != "mask") && mask.reals().iter().all(|&flag| flag == 0.0 || flag == 1.0)
    };
    let mask = find(Role::Mask).filter(is_mask).map(|(_, mask)| mask);
    let length = ids.map(|(_, ids)| ids).or(mask)?.shape()[1];
    // With a cache, the mask covers the earlier tokens too.
    let own_flags = |mask: &Tensor| -> Vec<bool> {
        let flags = mask.integers();
        flags.chunks(mask.shape()[1]).flat_map(|row| &row[row.len() - length..]).map(|&flag| flag != 0).collect()
    };
    let is_real = mask.filter(|mask| mask.shape()[1] >= length).map_or(vec![true; samples * length], own_flags);
    Some(Tokens { length, ids: ids.map(|(wire, ids)| (*wire, ids.integers())), is_real })
}
