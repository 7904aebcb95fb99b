//! What a report says of quantising: how much of the work is in integers, and what got more than 8 bits at what cost.

use std::collections::BTreeSet;
use std::fmt;

use serde::Serialize;

use super::cost::OperatorSizes;
use crate::calibrate::calibrator::Calibrator;
use crate::calibrate::rounding::{FloatOperator, Part, Rounding, WidePart};
use crate::error::{Result, one_line};
use crate::graph::WireId;
use crate::limits::human_bytes;
use crate::matrix::Element;
use crate::model::{OtherWeights, QuantisationScheme};

/// The bytes that a weight takes as a float, beyond the one that it takes rounded.
const EXTRA_BYTES_PER_WEIGHT: u64 = size_of::<f32>() as u64 - 1;
/// The part of a model that is an activation which no layer reads, or an embedding table.
const TENSOR: &str = "tensor";

/// The outcome of `--quantize`.
#[derive(Clone, Debug, Serialize)]
pub(crate) struct QuantisationSummary {
    /// The share of the layers' multiply-adds that is integer work.
    integer_macs: f64,
    /// How many activations have a factor for each channel.
    equalised: usize,
    /// The embedding tables that were rounded.
    tables: BTreeSet<String>,
    kept_float: Vec<KeptFloat>,
    /// What has more than 8 bits, if no floats may stay.
    #[serde(skip_serializing_if = "Option::is_none")]
    widened: Option<Vec<Widened>>,
}

/// The input or the weights of a layer, or a tensor that no layer reads, which has more than 8 bits.
#[derive(Clone, Debug, Serialize)]
struct Widened {
    /// The name of the layer, or else of the tensor.
    name: String,
    /// `input`, `weights` or `tensor`.
    part: &'static str,
    /// 16, or 32 for sums that are not rounded.
    bits: u32,
    /// The error that 8 bits for it alone would give the outputs, if they were tried.
    damage: Option<f64>,
    /// The layer's share of the multiply-adds.
    macs: f64,
}

impl fmt::Display for Widened {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { name, part, bits, damage, macs } = self;
        let of = if *part == TENSOR { "" } else { " of" };
        write!(f, "gave {bits} bits to the {part}{of} {}", one_line(name))?;
        if let Some(damage) = damage {
            write!(f, ", since 8 do a damage of {damage:.4}")?;
        }
        if *part != TENSOR {
            write!(f, "; the layer has {:.1}% of the multiply-adds", 100.0 * macs)?;
        }
        Ok(())
    }
}

/// A layer or a table that stays float because rounding it would hurt.
#[derive(Clone, Debug, Serialize)]
struct KeptFloat {
    name: String,
    /// The error that rounding it alone would give the outputs.
    damage: f64,
    /// Its share of the layers' multiply-adds.
    macs: f64,
    /// How much smaller it would be if it were rounded.
    extra_bytes: u64,
}

impl fmt::Display for QuantisationSummary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for name in &self.tables {
            writeln!(f, "rounded the embedding table {}", one_line(name))?;
        }
        for KeptFloat { name, damage, macs, extra_bytes } in &self.kept_float {
            writeln!(
                f,
                "kept {} in float, since rounding it does a damage of {damage:.4}; it has {:.1}% of the multiply-adds, and takes {} more",
                one_line(name),
                100.0 * macs,
                human_bytes(*extra_bytes as f64)
            )?;
        }
        for widened in self.widened.iter().flatten() {
            writeln!(f, "{widened}")?;
        }
        writeln!(f, "{:.1}% of the layers' multiply-adds are in integers", 100.0 * self.integer_macs)
    }
}

impl Calibrator<'_> {
    pub(in crate::calibrate) fn summarise(&self, rounding: &Rounding) -> Result<QuantisationSummary> {
        let scheme = &rounding.scheme;
        let sizes = self.operator_sizes()?;
        let describe = |&FloatOperator { operator, damage }: &FloatOperator| KeptFloat {
            name: self.operator_name(operator),
            damage,
            macs: sizes.share(operator).work,
            extra_bytes: EXTRA_BYTES_PER_WEIGHT * sizes.weights(operator),
        };
        let is_float = |&layer: &usize| {
            !scheme.has_operator(self.model.traced.operator_of(layer))
                && self.weights.layers[layer].quantised_input.is_none()
        };
        let float_layers = (0..self.weights.layers.len()).filter(is_float);
        let float_operators: BTreeSet<usize> = float_layers.map(|layer| self.model.traced.operator_of(layer)).collect();
        Ok(QuantisationSummary {
            integer_macs: 1.0
                - float_operators.into_iter().map(|operator| sizes.share(operator).work).sum::<f64>().min(1.0),
            equalised: scheme.points.iter().filter(|point| rounding.levels_of(point).factors.is_some()).count(),
            tables: scheme.tables.iter().map(|table| self.operator_name(table.operator)).collect(),
            kept_float: rounding.kept_float.iter().map(describe).collect(),
            widened: rounding.widened.as_ref().map(|widened| self.describe_widened(scheme, widened, &sizes)),
        })
    }

    fn describe_widened(
        &self,
        scheme: &QuantisationScheme,
        widened: &[WidePart],
        sizes: &OperatorSizes,
    ) -> Vec<Widened> {
        let network = self.model.network();
        let of_layer = |operator: usize, part, damage| Widened {
            name: self.operator_name(operator),
            part,
            bits: i16::BITS,
            damage,
            macs: sizes.share(operator).work,
        };
        let of_tensor = |wire: WireId, damage| {
            let is_unrounded = scheme.points.iter().any(|point| point.wire == wire && point.is_optional);
            let bits = if is_unrounded { i32::BITS } else { i16::BITS };
            Widened { name: network.name(wire).to_owned(), part: TENSOR, bits, damage, macs: 0.0 }
        };
        let mut all = Vec::new();
        for &WidePart { part, damage } in widened {
            match part {
                Part::Weights(operator) => all.push(of_layer(operator, "weights", damage)),
                Part::Tensor(wire) if scheme.products_on(wire).next().is_none() => all.push(of_tensor(wire, damage)),
                Part::Tensor(wire) => {
                    all.extend(scheme.products_on(wire).map(|product| of_layer(product.operator, "input", damage)));
                }
            }
        }
        for &OtherWeights { operator, position } in &scheme.other_weights {
            if self.model.traced.layers_of(operator).is_empty() {
                all.extend(network.operators[operator].input(position).map(|table| of_tensor(table, None)));
            } else {
                all.push(of_layer(operator, "weights", None));
            }
        }
        all.sort_by(|a, b| b.damage.unwrap_or(0.0).total_cmp(&a.damage.unwrap_or(0.0)));
        all
    }

    /// Returns a warning if the levels of some tensors are a guess.
    pub(in crate::calibrate) fn unranged_warning(&self, rounding: &Rounding) -> Option<String> {
        let unranged: Vec<&WidePart> = rounding.widened.iter().flatten().filter(|wide| wide.damage.is_none()).collect();
        let Part::Tensor(first) = unranged.first()?.part else { return None };
        let [_, reach] = rounding
            .levels_of(rounding.scheme.points.iter().find(|point| point.observed == first)?)
            .quantisation
            .ends(Element::I16);
        Some(format!(
            "the samples show no range for {} of the tensors, such as `{}`, which is 0 or the same in each; it has 16 bits, \
             and is clipped at ±{reach:.0}; a model's state needs --state",
            unranged.len(),
            one_line(self.model.network().name(first)),
        ))
    }

    /// The name of an operator's embedding table, or else of its first layer.
    pub(super) fn operator_name(&self, operator: usize) -> String {
        let traced = &self.model.traced;
        match traced.table_of(operator) {
            Some(table) => self.model.network().name(table.wire).to_owned(),
            None => self.weights.layers[traced.layers_of(operator)[0]].name.clone(),
        }
    }
}
