//! Reads an Einsum of two operands as products of matrices with vectors.

use crate::graph::Operator;

/// Stands for an ellipsis among a term's letters.
const ELLIPSIS: char = '.';

/// What each axis of the weights is to the product.
pub(in crate::model) struct Contraction {
    pub batch: Vec<usize>,
    pub outputs: Vec<usize>,
    pub inputs: Vec<usize>,
    /// If K is one axis of the other operand, how many follow it there.
    pub axes_after_inputs: Option<usize>,
    /// And how many come before it.
    pub axes_before_inputs: Option<usize>,
    /// If M is one axis of the result, how many follow it there.
    pub axes_after_rows: Option<usize>,
}

impl Contraction {
    /// The weights are input `position`, and have `rank` axes.
    pub fn of(operator: &Operator, position: usize, rank: usize) -> Option<Self> {
        let equation = operator.text("equation", "").replace(' ', "").replace("...", ".");
        let (left, right) = equation.split_once("->").map_or((&*equation, None), |(left, right)| (left, Some(right)));
        let (first, second) = left.split_once(',').filter(|(_, second)| !second.contains(','))?;
        let (own, other) = if position == 0 { (first, second) } else { (second, first) };
        let result = right.map_or_else(|| implied_result(left), str::to_owned);

        let hidden_axes = rank.checked_sub(own.replace(ELLIPSIS, "").len())?;
        let labels = own.replacen(ELLIPSIS, &ELLIPSIS.to_string().repeat(hidden_axes), 1);
        let is_distinct = |label: char| label == ELLIPSIS || own.matches(label).count() == 1;
        if labels.len() != rank || !labels.is_ascii() || !labels.chars().all(is_distinct) {
            return None;
        }
        let axes = |in_other: bool, in_result: bool| -> Vec<usize> {
            let fits = |label: char| other.contains(label) == in_other && result.contains(label) == in_result;
            labels.match_indices(fits).map(|(axis, _)| axis).collect()
        };
        let batch = axes(true, true);
        let outputs = axes(false, true);
        let inputs = axes(true, false);
        let around = |axes: &[usize], term: &str| {
            let &[axis] = axes else { return (None, None) };
            let count = |part: &str| (!part.contains(ELLIPSIS)).then_some(part.len());
            term.split_once(&labels[axis..=axis]).map_or((None, None), |(before, after)| (count(before), count(after)))
        };
        let (axes_before_inputs, axes_after_inputs) = around(&inputs, other);
        let (_, axes_after_rows) = around(&outputs, &result);
        let is_product = !outputs.is_empty() && !inputs.is_empty() && axes(false, false).is_empty();
        is_product.then_some(Self { batch, outputs, inputs, axes_after_inputs, axes_before_inputs, axes_after_rows })
    }
}

/// Any ellipsis, and then the letters that occur once, in the order of their codes.
fn implied_result(terms: &str) -> String {
    let once = ('A'..='z').filter(|&letter| terms.matches(letter).count() == 1);
    terms.contains(ELLIPSIS).then_some(ELLIPSIS).into_iter().chain(once).collect()
}
