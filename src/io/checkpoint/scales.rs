//! Ties a table of scales or zero points to the weights that it serves.

use std::sync::Arc;

use super::decode::{Decoded, slot};
use super::layouts::{Parts, Scaling};
use super::tensors::{Named, Tensors};
use crate::store::{Parameter, Step, Store, View};

/// Stored weights, and what their axes mean.
pub(super) struct Scaled<'a> {
    pub decoded: &'a Decoded,
    /// How many of the first axes count matrices.
    pub stack_axes: usize,
    pub output_axis: usize,
    pub store: &'a Store,
}

impl Scaled<'_> {
    /// The real weights, or why the tables do not give them.
    pub fn real(&self, scaling: &Scaling, parts: &Parts<'_>, tensors: &Tensors<'_>) -> Result<View, String> {
        let (view, store) = (&self.decoded.view, self.store);
        let find = |end: Option<&str>| parts.find(end?, tensors);
        let is_zero = |tensor: &Named| tensor.numbers().is_some_and(|view| view.each_value(store).all(|at| at == 0.0));
        if let Some(arrangement) = find(scaling.arrangement).filter(|tensor| !is_zero(tensor)) {
            return Err(format!("`{}` says that it is rearranged for a GPU", arrangement.name));
        }

        let table = find(Some(scaling.scale)).expect("a scaling is only recognised with its scale");
        let is_real = |table: &View| store.tensors[slot(table)].dtype.is_float();
        let scale = table.view.as_ref().ok().filter(|table| is_real(table)).and_then(|table| self.parameter(table));
        let mut scale = scale.ok_or_else(|| format!("`{}` does not fit it as a table of scales", table.name))?;
        for value in &mut scale.values {
            *value /= scaling.divisor;
        }

        let has_levels = !is_real(view);
        let zero_point = match find(scaling.zero_point).filter(|tensor| !is_zero(tensor)) {
            None => Parameter::constant(self.decoded.offset),
            // Packed weights have packed zero points.
            Some(points) => (points.view.as_ref().ok())
                .filter(|_| has_levels && self.decoded.offset == 0.0 && points.shape == table.shape)
                .and_then(|points| self.parameter(points))
                .ok_or_else(|| format!("`{}` does not fit it as a table of zero points", points.name))?,
        };
        let step = if has_levels { Step::Dequantise { scale, zero_point } } else { Step::Scale(scale) };
        let real = view.then(&Arc::new(step)).filter(|real| real.leaves()[0].can_be_zeroed(store));
        real.ok_or_else(|| "its zero points leave no stored value that means zero".to_owned())
    }

    fn parameter(&self, table: &View) -> Option<Parameter> {
        let view = &self.decoded.view;
        let shape = self.spread_shape(table).filter(|shape| !shape.contains(&0))?;
        view.parameter(table.values(self.store), &shape, &self.blocks(&shape)?, self.store)
    }

    /// The table's shape in the weights' rank. A list has an entry for each output, wherever that axis is.
    fn spread_shape(&self, table: &View) -> Option<Vec<usize>> {
        let weights = &self.decoded.view.shape;
        let mut shape = vec![1; weights.len()];
        if table.count() == 1 {
            return Some(shape);
        }
        let (stack, rest) = table.shape.split_at_checked(self.stack_axes)?;
        shape[..stack.len()].copy_from_slice(stack);
        let count: usize = rest.iter().product();
        let is_list = rest.first() == Some(&weights[self.output_axis]) && count == weights[self.output_axis];
        // In the weights' own rank, a column runs along their first axis if that is as long.
        let is_column = table.rank() == weights.len() && count == weights[self.stack_axes];
        if count == 1 || (is_list && !is_column) {
            shape[self.output_axis] = count;
            return Some(shape);
        }
        (table.rank() == weights.len()).then(|| table.shape.clone())
    }

    /// How many weights along each axis share an entry of a table of this shape.
    fn blocks(&self, shape: &[usize]) -> Option<Vec<usize>> {
        let view = &self.decoded.view;
        let axes = || view.shape.iter().zip(shape);
        // FP8 comes in squares whose side is a power of two, and the last of them may be cut short.
        let is_float8 = self.store.tensors[slot(view)].dtype.is_float8();
        let fits = |&side: &usize| axes().skip(self.stack_axes).all(|(length, &count)| length.div_ceil(side) == count);
        if let Some(side) = (0..usize::BITS).map(|power| 1 << power).find(fits).filter(|_| is_float8) {
            return Some((0..shape.len()).map(|axis| if axis < self.stack_axes { 1 } else { side }).collect());
        }
        axes().map(|(&length, &count)| length.is_multiple_of(count).then_some(length / count)).collect()
    }
}
