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
/// The converter names that tensor after all the operators that it fused, such as `Relu;BiasAdd;Conv2D`. The last of
/// them is the product.
pub(super) fn operator_name(tensor_name: &str) -> String {
    let last = tensor_name.rsplit(';').find(|part| !part.is_empty());
    last.unwrap_or("tensor").chars().take(LONGEST_NAME).collect()
}
