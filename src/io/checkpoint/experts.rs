//! Recognises mixtures of experts: stacks of matrices in three dimensions, and the routers that choose among them.
//!
//! Libraries store a stack as [experts, M, K] or as [experts, K, M] under the same names, so shapes must show which.

use std::collections::{HashMap, HashSet};

use super::names;
use super::order::{AxisOrders, OrderVotes};

const EXPERT_WORDS: [&str; 4] = ["experts", "expert", "moe", "switch"];
const ROUTER_NAMES: [&str; 3] = ["gate", "router", "wg"];

/// The names of the stacks that read the model's hidden state.
const READERS: [&str; 8] = ["gate_up_proj", "gate_proj", "up_proj", "w1", "w3", "w13", "fc1", "input_linear"];
/// The names of the stacks that write the hidden state.
const WRITERS: [&str; 4] = ["down_proj", "w2", "fc2", "output_linear"];

/// Whether a tensor holds a matrix for each expert.
pub(super) fn is_stack(name: &str, shape: &[usize]) -> bool {
    let is_conv = names::descriptive_part(name).contains("conv");
    let is_in_mixture = names::has_word(names::split(name).0, &EXPERT_WORDS);
    shape.len() == 3 && !is_conv && (is_in_mixture || names::descriptive_part(name).starts_with("gate_up_proj"))
}

/// What is known of a checkpoint's mixtures of experts.
pub(super) struct Experts<'a> {
    routers: HashSet<&'a str>,
    /// The votes of the stacks, by the module that holds them.
    orders: HashMap<&'a str, OrderVotes>,
}

impl<'a> Experts<'a> {
    /// Looks through `weights`, each given by its name and shape.
    pub fn new(weights: &[(&'a str, &'a [usize])], orders: &AxisOrders<'_>) -> Self {
        let mixtures = mixture_modules(weights);
        let mut routers = HashSet::new();
        let mut router_shapes = HashMap::new();
        for &(name, shape) in weights {
            let &[first, second] = shape else { continue };
            let is_router_of = |module: &&str| {
                let child = name[module.len()..].split(['.', '/']).next().unwrap_or_default();
                mixtures.contains(module) && ROUTER_NAMES.contains(&child)
            };
            if let Some(module) = names::modules(name).find(is_router_of) {
                routers.insert(name);
                router_shapes.insert(module, [first, second]);
            }
        }
        Self { routers, orders: vote_on_stacks(weights, &router_shapes, orders) }
    }

    pub fn is_router(&self, name: &str) -> bool {
        self.routers.contains(name)
    }

    /// Whether a stack is [experts, K, M], if any of those beside it shows that. Libraries have it both ways.
    pub fn is_transposed(&self, name: &str) -> Option<bool> {
        self.orders.get(holder(name))?.agreed()
    }
}

/// The modules that are mixtures of experts.
fn mixture_modules<'a>(weights: &[(&'a str, &[usize])]) -> HashSet<&'a str> {
    let mut mixtures = HashSet::new();
    for &(name, shape) in weights.iter().filter(|(name, _)| names::has_word(name, &EXPERT_WORDS)) {
        // A mixture is the module around `experts`, or one like `moe` that holds its stacks itself.
        let holds = |module: &&str| names::has_word(names::split(&name[module.len()..]).0, &["experts", "switch"]);
        mixtures.extend(names::modules(name).find(holds));
        if is_stack(name, shape) {
            mixtures.insert(holder(name));
        }
    }
    mixtures
}

/// What each stack shows of its order, gathered by the module that holds it. `router_shapes` are by their mixture.
fn vote_on_stacks<'a>(
    weights: &[(&'a str, &[usize])],
    router_shapes: &HashMap<&str, [usize; 2]>,
    orders: &AxisOrders<'_>,
) -> HashMap<&'a str, OrderVotes> {
    let stacks = || weights.iter().filter(|(name, shape)| is_stack(name, shape));
    let mut writer_shapes = HashMap::new();
    for &(name, shape) in stacks() {
        if has_role(name, &WRITERS) {
            writer_shapes.insert(holder(name), shape);
        }
    }
    let mut votes: HashMap<&str, OrderVotes> = HashMap::new();
    for &(name, shape) in stacks() {
        let router = names::modules(name).find_map(|module| router_shapes.get(module));
        let vote = (orders.by_bias(name, shape))
            .or_else(|| by_router(name, shape, *router?))
            .or_else(|| by_fused_gate(name, shape, writer_shapes.get(holder(name))?));
        if let Some(vote) = vote {
            votes.entry(holder(name)).or_default().add(vote);
        }
    }
    votes
}

/// The module that holds a stack, which may be a parameter or a module's weight.
fn holder(name: &str) -> &str {
    names::modules(name).nth(usize::from(names::last_part(name) == "weight")).unwrap_or_default()
}

/// Whether a stack has one of these names.
fn has_role(name: &str, roles: &[&str]) -> bool {
    roles.contains(&names::descriptive_part(name).trim_end_matches("_weight"))
}

/// Whether a stack is transposed, going by its router, which has an output for each expert and reads the hidden state.
fn by_router(name: &str, shape: &[usize], router: [usize; 2]) -> Option<bool> {
    let &[count, first, second] = shape else { return None };
    let expert_axis = router.iter().position(|&length| length == count)?;
    let hidden = router[1 - expert_axis];
    let is_reader = has_role(name, &READERS);
    let shows = first != second && (hidden == first || hidden == second) && (is_reader || has_role(name, &WRITERS));
    shows.then_some((hidden == first) == is_reader)
}

/// Whether a stack is transposed, going by the writer beside it.
///
/// A gate and its projection together have twice as many outputs as the writer has inputs.
fn by_fused_gate(name: &str, shape: &[usize], writer: &[usize]) -> Option<bool> {
    let &[_, first, second] = shape else { return None };
    let &[_, writer_first, writer_second] = writer else { return None };
    let is_plain = first == 2 * writer_second && second == writer_first;
    let is_transposed = second == 2 * writer_first && first == writer_second;
    (has_role(name, &["gate_up_proj", "w13", "input_linear"]) && is_plain != is_transposed).then_some(is_transposed)
}
