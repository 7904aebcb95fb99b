//! Tests of small arenas: buffers that overlap, and steps that run in bands.

use std::collections::BTreeSet;

use super::backend::ReferenceBackend;
use super::random_graphs::random_graph;
use super::{assert_plan_computes, seeded_inputs};
use crate::error::Result;
use crate::graph::Graph;
use crate::lower::memory::{StepUse, smallest_arena};
use crate::lower::plan_within;
use crate::lower::steps::{Buffers, Home, ModelPlan, Overwrite};
use crate::matrix::Element;

/// The arena of steps in a row, which make tensors of these sizes. Each may overwrite the one before with this lead.
fn arena_of_row(sizes: &[usize], leads: &[usize]) -> usize {
    let mut buffers = Buffers::default();
    for &bytes in sizes {
        buffers.add(Element::U8, bytes, Home::Arena);
    }
    let mut uses = vec![StepUse { buffers: BTreeSet::from([0]), overwrites: Vec::new() }];
    for (old, &lead) in leads.iter().enumerate() {
        let new = old + 1;
        uses.push(StepUse { buffers: BTreeSet::from([old, new]), overwrites: vec![Overwrite { new, old, lead }] });
    }
    smallest_arena(&buffers, &uses, 4)
}

#[test]
fn tensors_of_different_sizes_overlap_as_far_as_their_leads_allow() {
    assert_eq!(arena_of_row(&[1000, 2000], &[1100]), 2100);
    assert_eq!(arena_of_row(&[1000, 1000, 2000, 500], &[40, 1100, 20]), 2120);
}

#[test]
fn leads_add_up_only_until_a_tensor_fits_above_its_operand() {
    assert_eq!(arena_of_row(&[1000; 4], &[100; 3]), 1300);
    assert_eq!(arena_of_row(&[1000; 30], &[100; 29]), 2000);
}

fn within(
    budget: usize,
    graph: &Graph,
    make_backend: fn() -> ReferenceBackend,
) -> Result<(ModelPlan, ReferenceBackend)> {
    let mut backend = make_backend();
    let plan = plan_within(Some(budget), graph, backend.traits(), &[], 1, &mut backend, &mut make_backend())?;
    Ok((plan, backend))
}

#[test]
fn random_graphs_give_the_right_numbers_within_the_least_budget() {
    let mut groups = 0;
    for seed in 200..224 {
        println!("seed {seed}");
        let graph = random_graph(seed, 5, 5);
        let make_backend =
            [ReferenceBackend::roomy, ReferenceBackend::cramped, ReferenceBackend::plain][seed as usize / 8 % 3];
        let message = within(0, &graph, make_backend).err().expect("no arena is empty").to_string();
        let least = message.split(' ').filter_map(|word| word.parse().ok()).nth(1).expect("the least is named");
        let (plan, backend) = within(least, &graph, make_backend).unwrap();
        assert!(plan.arena_bytes <= least);
        assert!(within(least - 1, &graph, make_backend).is_err());
        assert_plan_computes(&graph, &seeded_inputs(&graph), &plan, &backend);
        groups += plan.steps.iter().filter(|step| !step.banded.is_empty()).count();
    }
    assert!(groups > 0);
}
