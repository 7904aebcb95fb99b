//! Reads an Einsum of two operands as products of matrices with vectors.
//!
//! Each axis of the weights is sorted by where else its letter occurs. In `bsk,hkd->bshd` with the weights second, `k`
//! is only in the other operand, so it is summed over and is K. `h` and `d` are only in the result, so together they
//! are M.

use crate::graph::Operator;

/// Stands for an ellipsis among a term's letters.
const ELLIPSIS: char = '.';

/// What each axis of the weights is to the product.
pub(in crate::model) struct Contraction {
    /// The axes that are in the other operand and in the result too. Each entry of them has a matrix of its own.
    pub batch: Vec<usize>,
    /// The axes that make up M.
    pub outputs: Vec<usize>,
    /// The axes that make up K.
    pub inputs: Vec<usize>,
    /// If K is one axis of the other operand, how many axes follow it there. `None` too if an ellipsis hides that.
    pub axes_after_inputs: Option<usize>,
    /// If K is one axis of the other operand, how many axes come before it there.
    pub axes_before_inputs: Option<usize>,
    /// If M is one axis of the result, how many axes follow it there.
    pub axes_after_rows: Option<usize>,
}

impl Contraction {
    /// Reads an Einsum whose input `position` is weights of `rank` axes. `None` if it is no such product.
    pub fn of(operator: &Operator, position: usize, rank: usize) -> Option<Self> {
        let equation = operator.text("equation", "").replace(' ', "").replace("...", ".");
        let (operands, result) = match equation.split_once("->") {
            Some((operands, result)) => (operands, result.to_owned()),
            None => (equation.as_str(), implied_result(&equation)),
        };
        let (first, second) = operands.split_once(',')?;
        if second.contains(',') {
            return None;
        }
        let (weights, other) = if position == 0 { (first, second) } else { (second, first) };
        let labels = label_of_each_axis(weights, rank)?;

        let mut batch = Vec::new();
        let mut outputs = Vec::new();
        let mut inputs = Vec::new();
        for (axis, &label) in labels.iter().enumerate() {
            match (other.contains(label), result.contains(label)) {
                (true, true) => batch.push(axis),
                (false, true) => outputs.push(axis),
                (true, false) => inputs.push(axis),
                (false, false) => return None,
            }
        }
        if outputs.is_empty() || inputs.is_empty() {
            return None;
        }
        let around_inputs = if let [axis] = inputs[..] { other.split_once(labels[axis]) } else { None };
        let around_rows = if let [axis] = outputs[..] { result.split_once(labels[axis]) } else { None };
        Some(Self {
            batch,
            outputs,
            inputs,
            axes_after_inputs: around_inputs.and_then(|(_, after)| count_axes(after)),
            axes_before_inputs: around_inputs.and_then(|(before, _)| count_axes(before)),
            axes_after_rows: around_rows.and_then(|(_, after)| count_axes(after)),
        })
    }
}

/// A term's labels, with its ellipsis once for each axis that it hides. `None` if a letter repeats, or if
/// the term does not fit `rank` axes.
fn label_of_each_axis(term: &str, rank: usize) -> Option<Vec<char>> {
    let hidden_axes = rank.checked_sub(term.replace(ELLIPSIS, "").len())?;
    let labels = term.replacen(ELLIPSIS, &ELLIPSIS.to_string().repeat(hidden_axes), 1);
    let is_distinct = |label: char| label == ELLIPSIS || term.matches(label).count() == 1;
    let is_valid = labels.len() == rank && labels.is_ascii() && labels.chars().all(is_distinct);
    is_valid.then(|| labels.chars().collect())
}

/// How many axes a part of a term has, unless an ellipsis hides that.
fn count_axes(part: &str) -> Option<usize> {
    (!part.contains(ELLIPSIS)).then_some(part.len())
}

/// The result of an equation that states none: any ellipsis, and then the letters that occur once, in ASCII order.
fn implied_result(terms: &str) -> String {
    let mut result = String::new();
    if terms.contains(ELLIPSIS) {
        result.push(ELLIPSIS);
    }
    result.extend(('A'..='z').filter(|&letter| terms.matches(letter).count() == 1));
    result
}
