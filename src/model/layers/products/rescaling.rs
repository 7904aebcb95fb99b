//! Follows the operators that make a product of integers real, since they hold its layer's scale and perhaps its bias.
//!
//! MatMulInteger and ConvInteger take no scales. Quantisers follow them with, for example,
//! `Mul(Cast(Add(product, bias)), Mul(x_scale, w_scale))`, in which any part may be missing.

use super::{ProductReader, ResultRows, other_input};
use crate::graph::{Operator, WireId};

/// Two factors are followed: the scale of the input x, and the scale of the weights W. A third is no part of the layer.
const MOST_FACTORS: usize = 2;

/// What happens to a product of integers on its way to real numbers.
pub(super) struct Rescaling {
    /// The product of the constant factors: one for all rows, or one for each.
    pub scales: Vec<f64>,
    /// What was added before scaling, as real numbers.
    pub bias: Option<Vec<f32>>,
    /// The real result, if a bias may yet be added to it.
    pub result: Option<WireId>,
}

/// Something that the product is multiplied by.
enum Factor {
    /// One number for all rows, or one for each.
    Constant(Vec<f64>),
    /// A number that is known only at run time, such as the scale of a dynamically quantised input.
    Computed,
}

impl ProductReader<'_> {
    /// Follows an integer bias, and then a DequantizeLinear or a Cast with its factors.
    pub(super) fn rescaling(&self, product: &Operator, rows: ResultRows) -> Option<Rescaling> {
        let next = |wire, kind: &str| self.network.sole_consumer(wire).filter(|next| next.kind == kind);
        let mut wire = product.output()?;
        let mut bias_levels = None;
        if let Some(add) = next(wire, "Add") {
            bias_levels = Some(self.along_rows(other_input(add, wire)?, rows)?);
            wire = add.output()?;
        }
        let mut factors = Vec::new();
        if let Some(dequantiser) = next(wire, "DequantizeLinear") {
            factors.push(Factor::Constant(self.scales_of(dequantiser, rows)?));
            wire = dequantiser.output()?;
        } else if let Some(cast) = next(wire, "Cast") {
            wire = cast.output()?;
        }
        while factors.len() < MOST_FACTORS
            && let Some(mul) = next(wire, "Mul")
        {
            let Some(found) = self.factors_in(other_input(mul, wire)?, &factors, rows) else { break };
            factors.extend(found);
            wire = mul.output()?;
        }

        let mut scales = vec![1.0];
        let mut are_all_constant = true;
        for factor in &factors {
            match factor {
                Factor::Constant(values) => scales = times(&scales, values),
                Factor::Computed => are_all_constant = false,
            }
        }
        let Some(bias_levels) = bias_levels else { return Some(Rescaling { scales, bias: None, result: Some(wire) }) };
        let real_bias = times(&bias_levels, &scales).into_iter().cycle().take(rows.count).map(|bias| bias as f32);
        // With a factor that is known only at run time, the real bias is no constant.
        let bias = are_all_constant.then(|| real_bias.collect());
        Some(Rescaling { scales, bias, result: None })
    }

    /// The scales that the operand of a Mul stands for, after the `earlier` ones. `None` if it is something else.
    fn factors_in(&self, operand: WireId, earlier: &[Factor], rows: ResultRows) -> Option<Vec<Factor>> {
        let factor = |wire| match self.constants.get(wire) {
            Some(_) => self.along_rows(wire, rows).map(Factor::Constant),
            None => Some(Factor::Computed),
        };
        // The operand is `x_scale * w_scale`, or one scale. A scale that is no constant counts only if it is a
        // DynamicQuantizeLinear's or has no producer. Any other computed value is taken for data.
        match self.network.producer(operand) {
            Some(both) if both.kind == "Mul" && earlier.is_empty() => both.reads().map(factor).collect(),
            Some(producer) if producer.kind != "DynamicQuantizeLinear" => {
                Some(vec![Factor::Constant(self.along_rows(operand, rows)?)])
            }
            _ => Some(vec![factor(operand)?]),
        }
    }

    /// The scales of a DequantizeLinear with no offset, if there is one for all rows or one for each.
    fn scales_of(&self, dequantiser: &Operator, rows: ResultRows) -> Option<Vec<f64>> {
        let vector = ResultRows::last(rows.count);
        let scales = self.along_rows(dequantiser.input(1)?, vector)?;
        let axis = dequantiser.integer("axis", 1);
        // The product's rank is not known, so an axis that counts from the first is taken to be the one of this length.
        let runs_along_rows = axis >= 0 || axis == -1 - rows.axes_after as i64;
        if scales.len() != 1 && !runs_along_rows {
            return None;
        }
        let Some(zero_points) = dequantiser.input(2) else { return Some(scales) };
        let has_no_offset = self.along_rows(zero_points, vector)?.iter().all(|&zero_point| zero_point == 0.0);
        has_no_offset.then_some(scales)
    }
}

/// The products of two lists, entry by entry. A list of one serves every entry of the other.
fn times(a: &[f64], b: &[f64]) -> Vec<f64> {
    let pairs = a.iter().cycle().zip(b.iter().cycle());
    pairs.take(a.len().max(b.len())).map(|(a, b)| a * b).collect()
}
