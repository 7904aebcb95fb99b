//! Small networks for unit tests.

use super::layers::Traced;
use super::onnx::OnnxModel;
use crate::graph::{Length, NetworkBuilder, Tensor, WireId};
use crate::io::store::Store;
use crate::limits::Limits;
use crate::matrix::{Declared, Element};

/// A network of f32 under construction, with one input and one output.
#[derive(Default)]
pub(super) struct Example {
    pub builder: NetworkBuilder,
}

impl Example {
    pub fn input(&mut self, shape: &[usize]) -> WireId {
        self.builder.input("x", Declared::F32, shape.iter().copied().map(Length::Fixed).collect())
    }

    /// A constant whose elements count from 1.
    pub fn floats(&mut self, name: &str, shape: &[usize]) -> WireId {
        let values: Vec<f32> = (1..=shape.iter().product::<usize>()).map(|number| number as f32).collect();
        self.builder.constant(name, Tensor::from_f32(shape, &values))
    }

    pub fn integers(&mut self, name: &str, numbers: &[i64]) -> WireId {
        self.builder.constant(name, Tensor::from_integers(Element::I64, &[numbers.len()], numbers))
    }

    pub fn apply(&mut self, kind: &str, inputs: &[WireId]) -> WireId {
        self.builder.apply(kind, inputs, [])
    }

    /// Multiplies `x` by new weights, which are on the right.
    pub fn matmul(&mut self, x: WireId, name: &str, shape: &[usize]) -> WireId {
        let weights = self.floats(name, shape);
        self.apply("MatMul", &[x, weights])
    }

    pub fn finish(self, output: WireId) -> OnnxModel {
        self.finish_in_opset(output, 13)
    }

    /// The model, as one that is saved with this version of ONNX's operators.
    pub fn finish_in_opset(mut self, output: WireId, opset_version: u64) -> OnnxModel {
        self.builder.output(output, Declared::F32, vec![Length::Free("rows".to_owned())]);
        let mut store = Store::default();
        let network = self.builder.finish(&mut store);
        OnnxModel::of_built(network, store, opset_version, &Limits::default()).unwrap()
    }
}

impl OnnxModel {
    pub fn traced(&self) -> Traced<'_> {
        let graph = self.network.as_ref().unwrap();
        Traced::new(&graph.network, &self.stored, &graph.trace)
    }

    /// A layer's matrix, row by row.
    pub fn matrix(&self, layer: usize) -> Vec<f64> {
        self.stored.sites[layer].view.values(&self.stored.store)
    }
}
