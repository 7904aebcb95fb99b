//! Mixtures of experts: stacks of matrices in three dimensions, and the routers that choose among them.

use std::collections::{HashMap, HashSet};

use super::names;
use super::order::{Orders, Votes};

const EXPERT_WORDS: [&str; 4] = ["experts", "expert", "moe", "switch"];
const ROUTER_NAMES: [&str; 3] = ["gate", "router", "wg"];

/// The stacks that read the model's hidden state, and those that write it.
const READERS: [&str; 8] = ["gate_up_proj", "gate_proj", "up_proj", "w1", "w3", "w13", "fc1", "input_linear"];
const WRITERS: [&str; 4] = ["down_proj", "w2", "fc2", "output_linear"];

pub(super) fn is_stack(name: &str, shape: &[usize]) -> bool {
    let is_conv = names::telling_part(name).contains("conv");
    let is_in_mixture = names::has_word(names::split(name).0, &EXPERT_WORDS);
    shape.len() == 3 && !is_conv && (is_in_mixture || names::telling_part(name).starts_with("gate_up_proj"))
}

pub(super) struct Experts<'a> {
    routers: HashSet<&'a str>,
    /// By the innermost module that holds more than one stack.
    orders: HashMap<&'a str, Votes>,
}

impl<'a> Experts<'a> {
    /// `weights` are the name and shape of each.
    pub fn new(weights: &[(&'a str, &'a [usize])], orders: &Orders<'_>) -> Self {
        let mut mixtures = HashSet::new();
        for &(name, shape) in weights.iter().filter(|(name, _)| names::has_word(name, &EXPERT_WORDS)) {
            // The module around `experts`, or one like `moe` that holds its stacks itself.
            let holds = |module: &&str| names::has_word(names::split(&name[module.len()..]).0, &["experts", "switch"]);
            mixtures.extend(names::modules(name).find(holds));
            if is_stack(name, shape) {
                mixtures.insert(holder(name));
            }
        }

        let mut experts = Self { routers: HashSet::new(), orders: HashMap::new() };
        let mut router_shapes = HashMap::new();
        for &(name, shape) in weights {
            let &[first, second] = shape else { continue };
            let routes = |module: &&str| {
                let child = name[module.len()..].split(['.', '/']).next().unwrap_or_default();
                mixtures.contains(module) && ROUTER_NAMES.contains(&child)
            };
            if let Some(module) = names::modules(name).find(routes) {
                experts.routers.insert(name);
                router_shapes.insert(module, [first, second]);
            }
        }

        let stacks = || weights.iter().filter(|(name, shape)| is_stack(name, shape));
        let writers: HashMap<&str, &[usize]> =
            stacks().filter(|(name, _)| has_role(name, &WRITERS)).map(|&(name, shape)| (holder(name), shape)).collect();
        for &(name, shape) in stacks() {
            let router = names::modules(name).find_map(|module| router_shapes.get(module));
            let vote = (orders.by_bias(name, shape))
                .or_else(|| by_router(name, shape, *router?))
                .or_else(|| by_fused_gate(name, shape, writers.get(holder(name))?));
            if let Some(vote) = vote {
                experts.orders.entry(holder(name)).or_default().add(vote);
            }
        }
        experts
    }

    pub fn is_router(&self, name: &str) -> bool {
        self.routers.contains(name)
    }

    /// Whether a stack is [experts, K, M], if any of those beside it shows that. Libraries have it both ways.
    pub fn is_transposed(&self, name: &str) -> Option<bool> {
        self.orders.get(holder(name))?.agreed()
    }
}

/// The module that holds a stack, which may be a parameter or a module's weight.
fn holder(name: &str) -> &str {
    names::modules(name).nth(usize::from(names::own(name) == "weight")).unwrap_or_default()
}

fn has_role(name: &str, roles: &[&str]) -> bool {
    roles.contains(&names::telling_part(name).trim_end_matches("_weight"))
}

/// The router has an output for each expert, and reads the hidden state.
fn by_router(name: &str, shape: &[usize], router: [usize; 2]) -> Option<bool> {
    let &[count, first, second] = shape else { return None };
    let hidden = router[1 - router.iter().position(|&length| length == count)?];
    let is_reader = has_role(name, &READERS);
    let shows = first != second && (hidden == first || hidden == second) && (is_reader || has_role(name, &WRITERS));
    shows.then_some((hidden == first) == is_reader)
}

/// A gate and its projection together have twice as many outputs as the writer has inputs.
fn by_fused_gate(name: &str, shape: &[usize], writer: &[usize]) -> Option<bool> {
    let (&[_, first, second], &[_, writer_first, writer_second]) = (shape, writer) else { return None };
    let is_plain = first == 2 * writer_second && second == writer_first;
    let is_transposed = second == 2 * writer_first && first == writer_second;
    (has_role(name, &["gate_up_proj", "w13", "input_linear"]) && is_plain != is_transposed).then_some(is_transposed)
}
