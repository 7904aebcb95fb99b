//! Finds the layers that can be quantised: those of a suitable operator, whose inputs the samples give a range.

use super::QuantisingOptions;
use crate::calibrate::batch::Batch;
use crate::calibrate::batches::Batches;
use crate::calibrate::calibrator::Calibrator;
use crate::calibrate::state::State;
use crate::calibrate::stream::real_parts;
use crate::error::{Context, Result, bail};
use crate::graph::{Tensor, WireId};
use crate::io::store::Edits;
use crate::matrix::{Declared, Dtype, Element};
use crate::model::{EmbeddingTable, EndRoles, QuantisationScheme, Traced, Weights, WireContents, reads_only_shape};

/// A table with a larger value is a mask, and holds no weights.
const LARGEST_TABLE_VALUE: f32 = 1e30;
/// This many batches at a time are compared with the first.
const BATCHES_AT_A_TIME: usize = 3;
const NOTHING_TO_ROUND: &str = "--quantize changed nothing, since no layer is float";

/// The most of the model that `--quantize` may round. Returns `None` if no selected layer is float.
pub(in crate::calibrate) fn candidate_scheme(
    weights: &Weights,
    batches: &Batches,
    selected: &[bool],
    options: QuantisingOptions<'_>,
    warnings: &mut Vec<String>,
) -> Result<Option<QuantisationScheme>> {
    let calibrator = Calibrator::new(weights, batches);
    if options.is_integers_only {
        return calibrator.integer_candidates(options.ends, warnings);
    }
    let program = weights.require_runnable()?;
    let traced = program.traced();
    let layers = 0..selected.len();
    let is_wanted: Vec<bool> =
        layers.clone().map(|index| selected[index] && weights.layers[index].quantised_input.is_none()).collect();
    let plain_scheme = |operators: &[usize]| traced.scheme(operators, |_| false);
    let mut operators = roundable_products(&traced, &is_wanted);
    let unranged = calibrator.unranged_layers(&plain_scheme(&operators))?;
    operators.retain(|&operator| !traced.layers_of(operator).iter().any(|layer| unranged.contains(layer)));

    let mut tables = Vec::new();
    for table in traced.tables().filter(|_| options.keeps_graph) {
        let is_covered = (options.covers_table)(program.network().name(table.wire));
        if is_covered && calibrator.can_round_table(&table, &operators)? {
            tables.push(table.operator);
        }
    }
    operators.extend(tables);
    operators.sort_unstable();
    let scheme = plain_scheme(&operators);

    let still_float: Vec<usize> = layers.filter(|&index| is_wanted[index] && !scheme.has_layer(index)).collect();
    if let Some(&first) = still_float.first() {
        let reason = if unranged.contains(&first) {
            "its input is the same in every sample, so its range is not known"
        } else {
            traced.stays_float(first).unwrap_or("another layer of its node is not chosen")
        };
        let complaint = stay_float(weights, &still_float, reason);
        if scheme.products.is_empty() {
            bail!("{}: --quantize can round no layer: {complaint}", weights.label);
        }
        warnings.push(complaint);
    } else if operators.is_empty() {
        warnings.push(NOTHING_TO_ROUND.to_owned());
        return Ok(None);
    }
    Ok(Some(scheme))
}

/// Says that these layers stay float, with the `reason` of the first.
fn stay_float(weights: &Weights, layers: &[usize], reason: &str) -> String {
    format!("{} of the layers stay float, such as {} ({reason})", layers.len(), weights.layers[layers[0]].name)
}

/// The operators all of whose layers are wanted and can be quantised, in the order of the graph.
fn roundable_products(traced: &Traced<'_>, is_wanted: &[bool]) -> Vec<usize> {
    let mut operators: Vec<usize> = (0..is_wanted.len()).map(|layer| traced.operator_of(layer)).collect();
    operators.sort_unstable();
    operators.dedup();
    let is_roundable = |layer: usize| is_wanted[layer] && traced.stays_float(layer).is_none();
    operators.retain(|&operator| traced.layers_of(operator).into_iter().all(is_roundable));
    operators
}

/// Whether the samples all give a wire the same numbers.
///
/// A tensor is split into samples along its first axis if that has one entry for each. Otherwise it is compared whole.
pub(super) fn is_same_in_all(batches: &[Batch], wire: WireId) -> bool {
    let mut samples = Vec::new();
    for batch in batches {
        let Some(tensor) = batch.tensor(wire).filter(|tensor| tensor.count() > 0) else { return false };
        let count = if tensor.shape().first() == Some(&batch.facts.samples) { batch.facts.samples } else { 1 };
        samples.extend(tensor.bytes().chunks(tensor.bytes().len() / count));
    }
    samples.len() > 1 && samples.iter().all(|&sample| sample == samples[0])
}

/// Refuses a tensor of floats other than f32, which QuantizeLinear with a scale of f32 does not take.
fn require_f32(declared: Declared, name: &str) -> Result<()> {
    if declared.dtype().is_some_and(|dtype| dtype.is_float() && dtype != Dtype::F32) {
        bail!("the tensor `{name}` is {declared}, and only a model of f32 can be quantised to integers alone");
    }
    Ok(())
}

impl Calibrator<'_> {
    /// All of the model that is still float, for when no floats may stay. Returns `None` if nothing is.
    fn integer_candidates(&self, ends: EndRoles<'_>, warnings: &mut Vec<String>) -> Result<Option<QuantisationScheme>> {
        let weights = self.weights;
        let traced = &self.model.traced;
        let network = traced.network;
        let is_float: Vec<bool> = weights.layers.iter().map(|info| info.quantised_input.is_none()).collect();
        let contents = self.wire_contents(ends.frozen).at(&weights.label)?;
        let mut states = Vec::new();
        for (output, input) in ends.states {
            let (output, input) = State { output: output.clone(), input: input.clone() }.ports(network)?;
            states.push((output.wire, input.wire));
        }
        let scheme = traced.integer_scheme(&roundable_products(traced, &is_float), &contents, &states);

        let stays = |&layer: &usize| is_float[layer] && !scheme.has_operator(traced.operator_of(layer));
        let still_float: Vec<usize> = (0..is_float.len()).filter(stays).collect();
        if let Some(&first) = still_float.first() {
            let reason = traced.stays_float(first).unwrap_or("another layer of its node does");
            warnings.push(stay_float(weights, &still_float, reason));
        } else if scheme.points.is_empty() {
            warnings.push(NOTHING_TO_ROUND.to_owned());
            return Ok(None);
        }
        Ok(Some(scheme))
    }

    /// Finds what each wire carries, by running one sample. The inputs that are `frozen` count as constants.
    fn wire_contents(&self, frozen: &[String]) -> Result<Vec<WireContents>> {
        let network = self.model.network();
        let mut contents = vec![WireContents::Fixed; network.wires.len()];
        let mut stream = self.stream(&[self.fitted()[0].select(&[0])]);
        let contents_of = |batch: &Batch, wire: WireId| match batch.tensor(wire).map(Tensor::element) {
            Some(Element::F32) => WireContents::Reals,
            _ => WireContents::Other,
        };
        for port in network.inputs.iter().filter(|port| !frozen.iter().any(|name| name == network.name(port.wire))) {
            require_f32(port.declared, network.name(port.wire))?;
            contents[port.wire] = contents_of(&stream.batches[0], port.wire);
        }
        for index in network.schedule(&self.model.outputs(), |_| false)? {
            let operator = &network.operators[index];
            if reads_only_shape(operator) || operator.reads().all(|read| contents[read] == WireContents::Fixed) {
                continue;
            }
            let mut results: Vec<WireId> = operator.outputs.iter().flatten().copied().collect();
            results.retain(|&result| network.is_read(result));
            stream.advance(&results, &Edits::default())?;
            for result in results {
                if operator.kind == "Cast" {
                    require_f32(Declared(operator.integer("to", 0)), network.name(result))?;
                }
                contents[result] = contents_of(&stream.batches[0], result);
            }
        }
        Ok(contents)
    }

    /// Whether some input is not the same in all the fitted samples.
    pub(super) fn samples_differ(&self) -> bool {
        self.model.network().inputs.iter().any(|port| !is_same_in_all(self.fitted(), port.wire))
    }

    /// Whether a table can be rounded beside the `products`, and then leaves no floats behind.
    fn can_round_table(&self, table: &EmbeddingTable, products: &[usize]) -> Result<bool> {
        let traced = &self.model.traced;
        let tied_layers = self.model.program.layers_in(table.slot);
        let has_only_gathers =
            traced.network.wires[table.wire].consumers.iter().all(|&reader| traced.table_of(reader).is_some());
        let is_rounded = |&layer: &usize| products.contains(&traced.operator_of(layer));
        let is_wholly_rounded =
            if tied_layers.is_empty() { has_only_gathers } else { tied_layers.iter().all(is_rounded) };
        let is_ordinary = |value: &f32| value.abs() < LARGEST_TABLE_VALUE;
        Ok(is_wholly_rounded && self.model.constant(table.wire, &Edits::default())?.values().iter().all(is_ordinary))
    }

    /// Returns the scheme's layers for whose input the samples show no range. Such an input is all zeros, or is the
    /// same for all the samples although the samples differ.
    ///
    /// The state of a streaming model is often sampled like that. Its values in real use would then be clipped or
    /// rounded away.
    fn unranged_layers(&self, scheme: &QuantisationScheme) -> Result<Vec<usize>> {
        let samples_differ = self.samples_differ();
        // An input has a range as soon as some batch differs from the first, which the next few nearly always do.
        let fitted = self.fitted();
        let mut unranged = scheme.layers();
        for start in (1..fitted.len().max(2)).step_by(BATCHES_AT_A_TIME) {
            let others = fitted.iter().skip(start).take(BATCHES_AT_A_TIME);
            let batches: Vec<Batch> = fitted.iter().take(1).chain(others).cloned().collect();
            let still_unranged = self.unranged_on(&batches, scheme, samples_differ)?;
            unranged.retain(|layer| still_unranged.contains(layer));
            if unranged.is_empty() {
                break;
            }
        }
        Ok(unranged)
    }

    fn unranged_on(&self, batches: &[Batch], scheme: &QuantisationScheme, samples_differ: bool) -> Result<Vec<usize>> {
        let mut stream = self.stream(batches);
        let mut layers = Vec::new();
        for product in &scheme.products {
            let wire = scheme.points[product.point].wire;
            stream.advance(&[wire], &Edits::default()).at(&self.weights.label)?;
            let is_zero = real_parts(&stream.batches, wire)
                .is_ok_and(|parts| parts.iter().all(|part| part.iter().all(|&value| value == 0.0)));
            if is_zero || (samples_differ && is_same_in_all(&stream.batches, wire)) {
                layers.extend(&product.layers);
            }
        }
        Ok(layers)
    }
}
