//! Einsum, as a chain of matrix products.
//!
//! The operands are multiplied from left to right. For each pair, a letter that both have is a batch axis if it is
//! needed later, and is summed over if not. The other letters become the rows and the columns of one MatMul.

use super::NONE_TRANSPOSED;
use super::reductions::sum;
use crate::error::{Result, bail};
use crate::graph::operators::call::Call;
use crate::graph::{Builder, Value, View};
use crate::limits::HIGHEST_RANK;

/// The name of an axis. A letter's label is its ASCII code. The axes that `...` stands for count up from [`ELLIPSIS`],
/// starting at the last, so that operands of different ranks line up as in broadcasting.
type Label = usize;
/// The first label that is no letter's code.
const ELLIPSIS: Label = 256;

/// A tensor with a different label for each axis.
struct Labelled {
    value: Value,
    labels: Vec<Label>,
}

pub fn einsum(call: &Call<'_>) -> Result<Value> {
    let equation: String = call.text("equation", "").split_whitespace().collect();
    let (left, right) = match equation.split_once("->") {
        Some((left, right)) => (left, Some(right)),
        None => (&*equation, None),
    };
    if left.split(',').count() != call.inputs.len() {
        bail!("the equation `{equation}` does not have {} operands", call.inputs.len());
    }
    let mut terms = Vec::new();
    // The labels of all operands, with repeats.
    let mut mentions = Vec::new();
    for (position, text) in left.split(',').enumerate() {
        let value = call.operand(position)?;
        let letters = text.replace("...", "").len();
        let labels = labels_of(text, value.rank().saturating_sub(letters))?;
        if labels.len() != value.rank() {
            bail!("`{text}` does not suit {}", value.ty());
        }
        terms.push(diagonal(call, value, &labels)?);
        mentions.extend(labels);
    }
    let wanted = result_labels(right, &mentions)?;

    let mut result = terms.remove(0);
    while !terms.is_empty() {
        let next = terms.remove(0);
        let needed: Vec<Label> = terms.iter().flat_map(|term| &term.labels).chain(&wanted).copied().collect();
        result = multiply(call, &result, &next, &needed)?;
    }
    result.summed(call, &wanted)?.arranged(call, &wanted)
}

/// The labels of one operand's or the result's `text`, in which an ellipsis stands for `hidden_axes` axes.
fn labels_of(text: &str, hidden_axes: usize) -> Result<Vec<Label>> {
    let (before, after) = text.split_once("...").unwrap_or((text, ""));
    if !before.chars().chain(after.chars()).all(|letter| letter.is_ascii_alphabetic()) {
        bail!("found `{text}` in the equation, expected letters and at most one ellipsis");
    }
    let mut labels: Vec<Label> = before.bytes().map(Label::from).collect();
    if text.contains("...") {
        labels.extend((ELLIPSIS..ELLIPSIS + hidden_axes).rev());
    }
    labels.extend(after.bytes().map(Label::from));
    Ok(labels)
}

/// The labels of the result. With no `text` for it, they are the ellipsis and then the letters that occur once, in
/// order.
fn result_labels(text: Option<&str>, mentions: &[Label]) -> Result<Vec<Label>> {
    let hidden_axes = (ELLIPSIS..ELLIPSIS + HIGHEST_RANK).filter(|label| mentions.contains(label)).count();
    let count_in = |labels: &[Label], label: Label| labels.iter().filter(|&&other| other == label).count();
    let Some(text) = text else {
        let mut labels = labels_of("...", hidden_axes)?;
        labels.extend((0..ELLIPSIS).filter(|&label| count_in(mentions, label) == 1));
        return Ok(labels);
    };
    let labels = labels_of(text, hidden_axes)?;
    if labels.iter().any(|&label| !mentions.contains(&label) || count_in(&labels, label) > 1) {
        bail!("the result `{text}` has a letter twice, or one that no operand has");
    }
    Ok(labels)
}

/// Labels an operand. Axes that share a label become one, which runs along their diagonal.
fn diagonal(builder: &Builder, value: &Value, labels: &[Label]) -> Result<Labelled> {
    let whole = View::whole(value.shape());
    let mut view = View::whole(&[]);
    let mut distinct = Vec::new();
    for (axis, label) in labels.iter().enumerate() {
        match distinct.iter().position(|other| other == label) {
            Some(first) if view.shape[first] == whole.shape[axis] => view.strides[first] += whole.strides[axis],
            Some(_) => bail!("axes of {} that share a letter differ in length", value.ty()),
            None => {
                distinct.push(*label);
                view.shape.push(whole.shape[axis]);
                view.strides.push(whole.strides[axis]);
            }
        }
    }
    Ok(Labelled { value: builder.view(value, view)?, labels: distinct })
}

impl Labelled {
    fn axis(&self, label: Label) -> Option<usize> {
        self.labels.iter().position(|&other| other == label)
    }

    /// The lengths of the axes that have these labels.
    fn lengths(&self, labels: &[Label]) -> Vec<usize> {
        labels.iter().filter_map(|&label| self.axis(label)).map(|axis| self.value.shape()[axis]).collect()
    }

    /// Sums over every axis whose label is not in `kept`.
    fn summed(&self, builder: &Builder, kept: &[Label]) -> Result<Self> {
        let (labels, lost): (Vec<Label>, Vec<Label>) = self.labels.iter().partition(|label| kept.contains(label));
        let axes: Vec<usize> = lost.iter().filter_map(|&label| self.axis(label)).collect();
        let value = builder.reshape(&sum(builder, &self.value, &axes)?, &self.lengths(&labels))?;
        Ok(Self { value, labels })
    }

    /// Transposes the axes to the order of `labels`.
    fn arranged(&self, builder: &Builder, labels: &[Label]) -> Result<Value> {
        let order: Vec<usize> = labels.iter().filter_map(|&label| self.axis(label)).collect();
        builder.transpose(&self.value, &order)
    }

    /// Repeats each axis of length 1 among `labels` to the length that `other` gives its label.
    fn stretched(&self, builder: &Builder, other: &Self, labels: &[Label]) -> Result<Self> {
        let mut shape = self.value.shape().to_vec();
        for (&label, length) in labels.iter().zip(other.lengths(labels)) {
            if let Some(axis) = self.axis(label).filter(|&axis| shape[axis] == 1) {
                shape[axis] = length;
            }
        }
        Ok(Self { value: builder.broadcast(&self.value, &shape)?, labels: self.labels.clone() })
    }

    /// The tensor as an operand of MatMul, with the axes of `rows` merged into one, and those of `columns` too.
    fn matrices(&self, builder: &Builder, batch: &[Label], rows: &[Label], columns: &[Label]) -> Result<Value> {
        let mut shape = self.lengths(batch);
        shape.extend([rows, columns].map(|labels| self.lengths(labels).iter().product::<usize>()));
        builder.reshape(&self.arranged(builder, &[batch, rows, columns].concat())?, &shape)
    }
}

/// The product, summed over the labels that are not `needed` later.
fn multiply(builder: &Builder, a: &Labelled, b: &Labelled, needed: &[Label]) -> Result<Labelled> {
    // A label that only one operand has, and that is not needed later, is summed over before the product.
    let a = a.summed(builder, &[needed, &b.labels].concat())?;
    let b = b.summed(builder, &[needed, &a.labels].concat())?;
    let (shared, rows): (Vec<Label>, Vec<Label>) = a.labels.iter().partition(|label| b.labels.contains(label));
    let (batch, inner): (Vec<Label>, Vec<Label>) = shared.iter().partition(|label| needed.contains(label));
    let columns: Vec<Label> = b.labels.iter().copied().filter(|label| !shared.contains(label)).collect();
    // MatMul broadcasts its batch axes, but not the axis that it sums over.
    let a = a.stretched(builder, &b, &inner)?;
    let b = b.stretched(builder, &a, &inner)?;
    if a.lengths(&inner) != b.lengths(&inner) {
        bail!("the axes of {} and {} that are summed over differ in length", a.value.ty(), b.value.ty());
    }
    let left = a.matrices(builder, &batch, &rows, &inner)?;
    let right = b.matrices(builder, &batch, &inner, &columns)?;
    let product = builder.matmul(&left, &right, NONE_TRANSPOSED)?;
    let shape = [&product.shape()[..batch.len()], &a.lengths(&rows), &b.lengths(&columns)].concat();
    Ok(Labelled { value: builder.reshape(&product, &shape)?, labels: [batch, rows, columns].concat() })
}
