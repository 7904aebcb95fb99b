//! The nodes that make an integer product real, which hold its layer's scale and perhaps its bias.

use super::products::{Products, other_input};
use crate::graph::{Operator, WireId};

/// The scale of x and that of W. A further factor is the model's own business.
const MOST_FACTORS: usize = 2;

pub(super) struct Rescaling {
    /// The product of the constant factors: one for all outputs, or one for each.
    pub scales: Vec<f64>,
    /// What was added before scaling, as real numbers.
    pub bias: Option<Vec<f32>>,
    /// The value to which a bias may yet be added.
    pub result: Option<WireId>,
}

impl Products<'_> {
    /// Follows an integer bias, and then a DequantizeLinear or a Cast with its factors.
    pub(super) fn rescaling(&self, operator: &Operator, rows: usize, axes_after_rows: usize) -> Option<Rescaling> {
        let constant = |value| self.along_rows(value, rows, axes_after_rows);
        let next = |value, op: &str| self.network.sole_consumer(value).filter(|next| next.kind == op);
        let mut value = operator.output()?;
        let mut levels = None;
        if let Some(add) = next(value, "Add") {
            levels = Some(constant(other_input(add, value)?)?);
            value = add.output()?;
        }
        // `None` is a factor that is known only at run time.
        let mut factors: Vec<Option<Vec<f64>>> = Vec::new();
        if let Some(dequantiser) = next(value, "DequantizeLinear") {
            factors.push(Some(self.dequantised_by(dequantiser, rows, axes_after_rows)?));
            value = dequantiser.output()?;
        } else if let Some(cast) = next(value, "Cast") {
            value = cast.output()?;
        }
        while let Some(mul) = next(value, "Mul").filter(|_| factors.len() < MOST_FACTORS) {
            let factor = |value| match self.constants.get(value) {
                Some(_) => constant(value).map(Some),
                None => Some(None),
            };
            let operand = other_input(mul, value)?;
            let found = match self.network.producer(operand).map(|source| (source.kind.as_str(), source)) {
                Some(("Mul", both)) if factors.is_empty() => both.reads().map(factor).collect(),
                None | Some(("DynamicQuantizeLinear", _)) => factor(operand).map(|factor| vec![factor]),
                Some(_) => constant(operand).map(|factor| vec![Some(factor)]),
            };
            let Some(found) = found else { break };
            factors.extend(found);
            value = mul.output()?;
        }
        let scales = factors.iter().flatten().fold(vec![1.0], |scales, factor| times(&scales, factor));
        let real =
            |levels: &Vec<f64>| times(levels, &scales).iter().cycle().take(rows).map(|&bias| bias as f32).collect();
        let bias = levels.as_ref().filter(|_| factors.iter().all(Option::is_some)).map(real);
        Some(Rescaling { scales, bias, result: levels.is_none().then_some(value) })
    }

    /// The scales of a DequantizeLinear with no offset, if there is one for all outputs or one for each.
    fn dequantised_by(&self, operator: &Operator, rows: usize, axes_after_rows: usize) -> Option<Vec<f64>> {
        let is_zero =
            |zero_point| self.along_rows(zero_point, rows, 0).is_some_and(|all| all.iter().all(|&at| at == 0.0));
        let scales = self.along_rows(operator.input(1)?, rows, 0)?;
        let axis = operator.integer("axis", 1);
        // The product's rank is not known, so an axis that counts from the first is taken to be the one of this length.
        let fits = scales.len() == 1 || axis >= 0 || axis == -1 - axes_after_rows as i64;
        (fits && operator.input(2).is_none_or(is_zero)).then_some(scales)
    }
}

/// A list of one serves every entry of the other.
fn times(a: &[f64], b: &[f64]) -> Vec<f64> {
    a.iter().cycle().zip(b.iter().cycle()).map(|(a, b)| a * b).take(a.len().max(b.len())).collect()
}
