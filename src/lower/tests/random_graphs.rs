//! Seeded random graphs give the right numbers on every machine.

use super::models::{ModelBuilder, graph_of};
use super::{assert_computes, assert_computes_on, seeded_inputs};
use crate::error::Result;
use crate::graph::{Graph, Op, Reduction, Unary, Value, View, Window};
use crate::matrix::Element;
use crate::random::Random;

/// Grows a graph whose values are all images of floats.
struct RandomGraph<'a> {
    model: &'a ModelBuilder,
    random: Random,
    values: Vec<Value>,
}

impl RandomGraph<'_> {
    fn between(&mut self, least: usize, most: usize) -> usize {
        least + self.random.below(most - least + 1)
    }

    /// Mostly the newest value, so that there are chains to fuse, and sometimes an old one, so that lives overlap.
    fn operand(&mut self) -> Value {
        let newest = self.values.len() - 1;
        let index = if self.random.below(3) == 0 { self.between(0, newest) } else { newest };
        self.values[index].clone()
    }

    /// A value with the shape of x, which may be x itself.
    fn partner(&mut self, x: &Value) -> Value {
        let alike: Vec<&Value> = self.values.iter().filter(|value| value.shape() == x.shape()).collect();
        alike.get(self.random.below(alike.len())).copied().unwrap_or(x).clone()
    }

    /// A window that fits an image. Half of them keep its size.
    fn window(&mut self, image: &Value) -> Window {
        let mut window = super::models::window(2 * self.random.below(2) + 1, 1);
        if self.random.below(2) == 0 {
            return window;
        }
        for axis in 0..2 {
            window.kernel[axis] = self.between(1, 3);
            window.strides[axis] = self.between(1, 2);
            window.dilations[axis] = self.between(1, 2);
            let reach = (window.kernel[axis] - 1) * window.dilations[axis];
            let before = self.between(0, reach);
            let least_after = (reach + 1).saturating_sub(before + image.shape()[2 + axis]);
            window.pads[axis] = (before, self.between(least_after, reach));
        }
        window
    }

    /// The outputs and the groups of a convolution: plain, depthwise, or in two groups.
    fn outputs_and_groups(&mut self, image: &Value) -> (usize, usize) {
        let channels = image.shape()[1];
        match self.random.below(6) {
            0 | 1 => (channels, channels),
            2 if channels.is_multiple_of(2) => (2 * self.between(1, 3), 2),
            3 => (channels, 1),
            _ => (self.between(1, 9), 1),
        }
    }

    fn conv(&mut self, x: &Value) -> Result<Value> {
        let (outputs, groups) = self.outputs_and_groups(x);
        let mut y = self.model.conv(x, outputs, self.window(x), groups)?;
        for _ in 0..self.random.below(4) {
            // A later operator may want what the layer's epilogue would like to replace.
            self.values.push(y.clone());
            y = self.elementwise(&y)?;
        }
        Ok(y)
    }

    fn elementwise(&mut self, x: &Value) -> Result<Value> {
        let model = self.model;
        match self.random.below(10) {
            0 => model.add(x, model.by_channel(x)),
            1 => model.sub(model.by_channel(x), x),
            2 => model.sub(x, model.by_channel(x)),
            3 => model.mul(x, model.by_channel(x)),
            4 => model.max(x, -0.25),
            5 => model.min(x, 0.5),
            6 => model.unary(Unary::Tanh, x),
            7 => model.mul(x, model.weights(&x.shape()[2..], 4)),
            _ => model.add(x, self.partner(x)),
        }
    }

    fn movement(&mut self, x: &Value) -> Result<Value> {
        let model = self.model;
        let axis = self.between(1, 3);
        let length = x.shape()[axis];
        match self.random.below(6) {
            0 => {
                let mut order = [0, 1, 2, 3];
                self.random.shuffle(&mut order[1..]);
                model.transpose(x, &order)
            }
            1 => model.view(x, View::whole(x.shape()).sliced(axis, length - 1, length.div_ceil(2), -2)),
            2 => model.reshape(x, &[x.shape()[0], x.shape()[2], x.shape()[1], x.shape()[3]]),
            3 => model.concat(&[x.clone(), self.partner(x)], axis),
            4 => model.apply(Op::Pad(vec![(0, 0), (0, 1), (1, 0), (0, 2)]), &[x, &model.scalar(Element::F32, 0.5)]),
            _ => model.gather(x, &model.indices(&[3], &[-1, 0, length as i64 / 2]), axis),
        }
    }

    fn reduction(&mut self, x: &Value) -> Result<Value> {
        let model = self.model;
        let axis = self.between(1, 3);
        match self.random.below(5) {
            0 => model.softmax(x, axis),
            1 => model.sub(x, &model.mul(&model.reduce(Reduction::Sum, x, &[axis])?, 0.125)?),
            2 => model.apply(Op::CumSum(axis), &[x]),
            3 => model.apply(Op::Pool(Reduction::Max, super::models::window(3, 2)), &[x]),
            _ => model.apply(Op::Pool(Reduction::Sum, self.window(x)), &[x]),
        }
    }

    fn matmul(&mut self, x: &Value) -> Result<Value> {
        let model = self.model;
        let [_, _, height, width] = *x.shape() else { unreachable!("it is an image") };
        match self.random.below(4) {
            0 => model.matmul(x, &model.weights(&[width, self.between(1, 8)], width), [false, false]),
            1 => model.matmul(&model.weights(&[height, self.between(1, 8)], height), x, [true, false]),
            2 => model.unary(Unary::Tanh, &model.matmul(x, &self.partner(x), [false, true])?),
            _ => model.unary(Unary::Tanh, &model.matmul(x, &self.partner(x), [true, false])?),
        }
    }

    /// One or two integer layers on an input of bytes, whose result becomes floats.
    fn quantised_start(&mut self, shape: &[usize]) -> Result<Value> {
        let byte = if self.random.below(2) == 0 { Element::U8 } else { Element::I8 };
        let mut bytes = self.model.input_of(byte, shape)?;
        for _ in 0..self.between(1, 2) {
            let (outputs, groups) = self.outputs_and_groups(&bytes);
            bytes = self.model.quantised_conv(&bytes, outputs, self.window(&bytes), groups)?;
        }
        self.model.mul(&self.model.cast(&bytes, Element::F32)?, 1.0 / 128.0)
    }

    fn grow(&mut self) -> Result<()> {
        let x = self.operand();
        let value = match self.random.below(8) {
            0..3 => self.conv(&x),
            3 => self.elementwise(&x),
            4 | 5 => self.movement(&x),
            6 => self.reduction(&x),
            _ => self.matmul(&x),
        };
        self.values.push(value?);
        Ok(())
    }
}

/// A graph of so many operators, whose input has `least` to twice as many channels, lines and columns.
pub(super) fn random_graph(seed: u64, operators: usize, least: usize) -> Graph {
    graph_of(|model| {
        let mut graph = RandomGraph { model, random: Random(seed), values: Vec::new() };
        let mut shape = [0; 4].map(|_| graph.between(least, 2 * least));
        shape[0] = graph.between(1, 2);
        let first = if seed.is_multiple_of(3) { graph.quantised_start(&shape)? } else { model.floats(&shape)? };
        graph.values.push(first);
        for _ in 0..operators {
            graph.grow()?;
        }
        let last = graph.values[graph.values.len() - 1].clone();
        let earlier = [0; 2].map(|_| graph.between(0, graph.values.len() - 1));
        Ok(vec![last, graph.values[earlier[0]].clone(), graph.values[earlier[1]].clone()])
    })
}

#[test]
fn small_random_graphs_give_the_right_numbers() {
    for seed in 0..60 {
        println!("seed {seed}");
        assert_computes(&random_graph(seed, 8, 3));
    }
}

#[test]
fn larger_random_graphs_give_the_right_numbers_on_several_cores() {
    for seed in 100..104 {
        println!("seed {seed}");
        let graph = random_graph(seed, 3, 9);
        assert_computes_on(&graph, &seeded_inputs(&graph), 2 + seed as usize % 3);
    }
}
