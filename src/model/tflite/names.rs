//! Names wires and operators. A TFLite file gives its operators no names, and its tensors' may be empty or repeat.

use std::collections::{HashMap, HashSet};

/// A longer name is cut, since every operator that is made of one of the file's has a copy.
const LONGEST_NAME: usize = 200;

#[derive(Default)]
pub(super) struct Names {
    taken: HashSet<String>,
    /// For each name that was wanted more than once, the last number that was put after it.
    repeats: HashMap<String, usize>,
}

impl Names {
    /// `wanted` if that is free, and otherwise `wanted` with a number.
    pub fn unique(&mut self, wanted: &str) -> String {
        let wanted = if wanted.is_empty() { "tensor" } else { wanted };
        let mut name = wanted.to_owned();
        while !self.taken.insert(name.clone()) {
            let number = self.repeats.entry(wanted.to_owned()).or_default();
            *number += 1;
            name = format!("{wanted}_{number}");
        }
        name
    }
}

/// What to call the operator that computes a tensor.
///
/// The converter names a tensor after all the operators that it fused, as in `dense/Relu;dense/BiasAdd;dense/MatMul`.
pub(super) fn operator_name(tensor_name: &str) -> String {
    shortened(tensor_name.split(';').find(|part| !part.is_empty()).unwrap_or("tensor"))
}

/// What to call a layer: the first product that the name of its weights or of its result mentions, if any does.
pub(super) fn layer_name(weights_name: &str, result_name: &str) -> String {
    const PRODUCTS: [&str; 5] = ["conv", "depthwise", "separable_conv", "matmul", "einsum"];
    let is_product = |part: &&str| {
        let last_word = part.rsplit('/').next().unwrap_or_default().to_ascii_lowercase();
        PRODUCTS.iter().any(|product| last_word.starts_with(product))
    };
    let product = weights_name.split(';').chain(result_name.split(';')).find(is_product);
    product.map_or_else(|| operator_name(result_name), shortened)
}

fn shortened(name: &str) -> String {
    name.chars().take(LONGEST_NAME).collect()
}
