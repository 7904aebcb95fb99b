//! Carries samples into a model whose inputs are integers, and reads such a model's outputs as real numbers.
//!
//! So a model with integer ends is measured on float samples, and against a model with float ends.

use crate::error::Result;
use crate::graph::{Port, Tensor};
use crate::matrix::{Element, Quantisation};
use crate::model::Traced;

/// The levels of an input, if it is narrow integers with one scale.
fn levels_of_input(traced: &Traced<'_>, input: &Port) -> Option<(Element, Quantisation)> {
    let element = input.declared.element().ok().filter(|element| element.size() <= size_of::<i16>())?;
    Some((element, traced.levels_of_port(input.wire)?))
}

fn to_levels(reals: &Tensor, element: Element, levels: Quantisation) -> Tensor {
    let (least, greatest) = element.range();
    let level = |real: f64| levels.quantise(real).clamp(least, greatest);
    Tensor::from_reals(element, reals.shape(), &reals.reals().into_iter().map(level).collect::<Vec<_>>())
}

/// Converts another model's input to this one's type. Floats are quantised if the input has a scale.
pub(super) fn from_other_model(traced: &Traced<'_>, input: &Port, tensor: &Tensor) -> Result<Tensor> {
    match levels_of_input(traced, input) {
        Some((element, levels)) if tensor.element().is_float() => Ok(to_levels(tensor, element, levels)),
        _ => input.convert(tensor),
    }
}

/// Converts an array that the user gave to an input's type.
///
/// An array of the input's own type holds levels. Any other holds real numbers, unless its numbers can only be levels:
/// they are all whole and fit the type, and as real numbers some would lie beyond the input's range.
pub(super) fn from_array(traced: &Traced<'_>, input: &Port, array: &Tensor) -> Result<Tensor> {
    let as_levels = input.convert(array);
    let Some((element, levels)) = levels_of_input(traced, input) else { return as_levels };
    let (least, greatest) = element.range();
    let is_in_range = |&real: &f64| (least - 1.0..=greatest + 1.0).contains(&levels.quantise(real));
    if array.element() == element || (as_levels.is_ok() && !array.reals().iter().all(is_in_range)) {
        return as_levels;
    }
    Ok(to_levels(array, element, levels))
}

/// The real numbers that integers stand for.
pub(super) fn to_reals(integers: &Tensor, levels: Quantisation) -> Tensor {
    let reals: Vec<f64> = integers.reals().into_iter().map(|level| levels.dequantise(level)).collect();
    Tensor::from_reals(Element::F32, integers.shape(), &reals)
}
