//! The steps and the plans of a few small models, as `--dump` prints them. A change here is not always a mistake.

use super::backend::ReferenceBackend;
use super::{assert_computes, fused, models, planned};
use crate::graph::Graph;

/// The steps of a graph and its plan for a backend, once the graph is known to give the right numbers.
fn dump(graph: &Graph, mut backend: ReferenceBackend) -> String {
    assert_computes(graph);
    format!("{}\n{}", fused(graph), planned(graph, &mut backend, 1))
}

#[test]
fn residual_block() {
    insta::assert_snapshot!(dump(&models::residual_block(), ReferenceBackend::roomy()));
}

#[test]
fn classifier() {
    insta::assert_snapshot!(dump(&models::classifier(), ReferenceBackend::roomy()));
}

#[test]
fn depthwise_block() {
    insta::assert_snapshot!(dump(&models::depthwise_block(), ReferenceBackend::cramped()));
}

#[test]
fn large_layer() {
    insta::assert_snapshot!(dump(&models::large_layer(), ReferenceBackend::cramped()));
}

#[test]
fn quantised_layer() {
    insta::assert_snapshot!(dump(&models::quantised_layer(), ReferenceBackend::roomy()));
}
