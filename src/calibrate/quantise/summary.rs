//! What a report says of quantising: how much of the work is in integers, and what was kept in float at what cost.

use std::collections::BTreeSet;
use std::fmt;

use serde::Serialize;

use crate::calibrate::calibrator::Calibrator;
use crate::calibrate::rounding::{FloatOperator, Rounding};
use crate::error::{Result, one_line};
use crate::limits::human_bytes;

/// The bytes that a weight takes as a float, beyond the one that it takes rounded.
const EXTRA_BYTES_PER_WEIGHT: u64 = size_of::<f32>() as u64 - 1;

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
        let is_float =
            |&layer: &usize| !scheme.has_layer(layer) && self.weights.layers[layer].quantised_input.is_none();
        let float_layers = (0..self.weights.layers.len()).filter(is_float);
        let float_operators: BTreeSet<usize> = float_layers.map(|layer| self.model.traced.operator_of(layer)).collect();
        Ok(QuantisationSummary {
            integer_macs: 1.0
                - float_operators.into_iter().map(|operator| sizes.share(operator).work).sum::<f64>().min(1.0),
            equalised: scheme.points.iter().filter(|point| rounding.levels_of(point).factors.is_some()).count(),
            tables: scheme.tables.iter().map(|table| self.operator_name(table.operator)).collect(),
            kept_float: rounding.kept_float.iter().map(describe).collect(),
        })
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
