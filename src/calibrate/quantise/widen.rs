//! Rounds a model that may keep no floats, and gives 16 bits to the few parts of it that 8 hurt.
//!
//! A part is the weights of one product, or the activations that share one range. While the rounded model is not good,
//! the parts that do the most [damage](crate::calibrate::damage) for their cost are widened, and it is measured again.
//! The sums that an activation function reads are widened by not rounding them at all.

use std::collections::HashMap;

use super::cost::OperatorSizes;
use super::ranges::TensorRange;
use super::verdict::{GREATEST_DAMAGE, HURTFUL_DAMAGE, Judge, REMEDY, Verdict};
use super::walk::RoundedModel;
use crate::calibrate::batch::Batch;
use crate::calibrate::calibrator::Calibrator;
use crate::calibrate::damage::{Probe, ProbingEffort};
use crate::calibrate::rounding::{Part, Quantising, Rounding, WidePart};
use crate::error::{Result, bail};
use crate::graph::WireId;
use crate::io::store::Edits;
use crate::matrix::Matrix;
use crate::model::{QuantisationScheme, QuantisedProduct, RoundingPoint};

/// What it costs to widen all the activations, apart from the layers that read them, beside doubling all the layers' work.
const COST_OF_ALL_TENSORS: f64 = 0.25;
/// Damage that would hurt is worth this cost. Less damage is worth less, and a slight one nothing.
const FAIR_COST: f64 = 0.05;
const SLIGHT_DAMAGE: f64 = 0.01;

/// A part that has 8 bits, and could have 16.
struct Suspect {
    part: Part,
    damage: f64,
    /// Roughly the share of the model's time and size that widening it adds.
    cost: f64,
}

impl Suspect {
    fn merit(&self) -> f64 {
        self.damage.powi(2) / self.cost.max(f64::MIN_POSITIVE)
    }

    fn is_bargain(&self) -> bool {
        self.damage > SLIGHT_DAMAGE && self.merit() > HURTFUL_DAMAGE.powi(2) / FAIR_COST
    }
}

/// A model whose every part can be had in either width.
struct Widths<'a> {
    calibrator: &'a Calibrator<'a>,
    scheme: &'a QuantisationScheme,
    ranges: HashMap<WireId, TensorRange>,
    /// The model's tensors before rounding, and with all the weights on the levels of bytes.
    float: &'a Edits,
    bytes: Edits,
}

impl Calibrator<'_> {
    /// Rounds all of the model whose tensors are `float`.
    pub(super) fn round_to_integers(&self, float: &Edits, quantising: &Quantising) -> Result<RoundedModel> {
        let scheme = &quantising.candidates;
        let ranges = self.find_ranges(float, quantising)?;
        let mut levels =
            scheme.points.iter().map(|point| (point.wire, ranges[&point.observed].narrow.clone())).collect();
        let bytes = self.round_weights(float, quantising, &mut levels)?;
        let widths = Widths { calibrator: self, scheme, ranges, float, bytes };

        let mut widened: Vec<WidePart> = widths
            .parts()
            .into_iter()
            .filter(|&part| !widths.is_known(part))
            .map(|part| WidePart { part, damage: None })
            .collect();
        let judge = Judge::new(self, float, quantising.max_drop)?;
        let mut model = widths.model(&widened)?;
        let mut judgement = judge.judge(&model)?;
        if judgement.verdict == Verdict::Good {
            return Ok(model);
        }

        let mut suspects = widths.suspects(judge.batches)?;
        while judgement.verdict != Verdict::Good {
            // The parts that would hurt any model go first. One that is unfit may be so by many small damages.
            let worth_it: [&dyn Fn(&Suspect) -> bool; 3] = [
                &|suspect| suspect.damage > HURTFUL_DAMAGE,
                &|suspect| suspect.damage > judgement.hurtful_damage() || suspect.is_bargain(),
                &|_| judgement.verdict == Verdict::Unfit,
            ];
            let Some(is_worth_it) = worth_it.into_iter().find(|test| suspects.iter().any(test)) else { break };
            widened.extend(take_worst(&mut suspects, is_worth_it));
            model = widths.model(&widened)?;
            judgement = judge.judge(&model)?;
        }
        if judgement.verdict == Verdict::Unfit {
            bail!("{}: {}; {REMEDY}", self.weights.label, judgement.complaint(i16::BITS));
        }
        Ok(model)
    }
}

/// Takes the first suspects that are worth widening, until the squared damage of the rest is halved.
///
/// If no damage is left, it takes them all, since a probe cannot see what adds up in a model's state.
fn take_worst(suspects: &mut Vec<Suspect>, is_worth_it: &dyn Fn(&Suspect) -> bool) -> Vec<WidePart> {
    let squared_damage = |suspects: &[Suspect]| suspects.iter().map(|suspect| suspect.damage.powi(2)).sum::<f64>();
    let aim = squared_damage(suspects) / 2.0;
    let mut taken = Vec::new();
    while squared_damage(suspects) >= aim
        && let Some(next) = suspects.iter().position(is_worth_it)
    {
        let Suspect { part, damage, .. } = suspects.remove(next);
        taken.push(WidePart { part, damage: Some(damage) });
    }
    taken
}

impl Widths<'_> {
    /// All the parts, in the order of the graph.
    fn parts(&self) -> Vec<Part> {
        let mut wires: Vec<WireId> = self.ranges.keys().copied().collect();
        wires.sort_unstable();
        let weights = self.scheme.products.iter().filter(|product| product.axis.is_some());
        let mut parts: Vec<Part> = wires.into_iter().map(Part::Tensor).collect();
        parts.extend(weights.map(|product| Part::Weights(product.operator)));
        // This is how many operators run before the part is met.
        parts.sort_by_cached_key(|&part| match part {
            Part::Tensor(observed) => self.operators_before(self.first_point(observed).wire),
            Part::Weights(operator) => operator,
        });
        parts
    }

    fn operators_before(&self, wire: WireId) -> usize {
        self.calibrator.model.network().wires[wire].producer.map_or(0, |producer| producer + 1)
    }

    fn points(&self, observed: WireId) -> impl Iterator<Item = &RoundingPoint> {
        self.scheme.points.iter().filter(move |point| point.observed == observed)
    }

    fn first_point(&self, observed: WireId) -> &RoundingPoint {
        self.points(observed).min_by_key(|point| self.operators_before(point.wire)).expect("a point observes it")
    }

    fn is_known(&self, part: Part) -> bool {
        !matches!(part, Part::Tensor(observed) if !self.ranges[&observed].is_known)
    }

    /// The model in which only these parts have 16 bits.
    fn model(&self, widened: &[WidePart]) -> Result<RoundedModel> {
        let is_wide = |part: Part| widened.iter().any(|wide| wide.part == part);
        let edits = self.float.clone();
        for product in &self.scheme.products {
            if is_wide(Part::Weights(product.operator)) {
                self.equalise(product, &edits)?;
            } else {
                self.calibrator.copy_weights(product.operator, &self.bytes, &edits)?;
            }
            edits.spill()?;
        }
        let mut scheme = self.scheme.clone();
        for point in scheme.points.iter_mut().filter(|point| point.is_optional && is_wide(Part::Tensor(point.wire))) {
            point.readers.clear();
        }
        let mut rounding = Rounding::of_points(scheme, |observed| {
            let range = &self.ranges[&observed];
            if is_wide(Part::Tensor(observed)) { &range.wide } else { &range.narrow }
        });
        rounding.widened = Some(widened.to_vec());
        Ok(RoundedModel { edits, rounding })
    }

    /// Gives a product in `edits` its float weights, divided by the factors of its input.
    fn equalise(&self, product: &QuantisedProduct, edits: &Edits) -> Result<()> {
        let input = &self.ranges[&self.scheme.points[product.point].observed].narrow;
        for &layer in product.layers.iter().filter(|_| input.factors.is_some()) {
            let weights = self.calibrator.equalised_weights(layer, input, self.float)?;
            self.calibrator.weights.edit(edits, layer, &Matrix::F32(weights));
        }
        Ok(())
    }

    /// The parts that have 8 bits, with those first that are the most worth widening.
    fn suspects(&self, batches: &[Batch]) -> Result<Vec<Suspect>> {
        let mut parts = self.parts();
        parts.retain(|&part| self.is_known(part));
        let probe_of = |index: usize| self.probe(parts[index]);
        let damages =
            self.calibrator.run_probes(self.float, parts.len(), &probe_of, batches, ProbingEffort::FOR_CHOICE)?;
        let sizes = self.calibrator.operator_sizes()?;
        let all_elements: f64 = self.parts().into_iter().map(|part| self.elements(part)).sum();
        let suspect = |(part, damage): (Part, Option<f64>)| Suspect {
            part,
            damage: damage.unwrap_or(0.0).min(GREATEST_DAMAGE),
            cost: self.cost_to_layers(part, &sizes) + COST_OF_ALL_TENSORS * self.elements(part) / all_elements.max(1.0),
        };
        let mut suspects: Vec<Suspect> = parts.into_iter().zip(damages).map(suspect).collect();
        suspects.sort_by(|a, b| b.merit().total_cmp(&a.merit()));
        Ok(suspects)
    }

    /// How many elements of activations a part has for one sample.
    fn elements(&self, part: Part) -> f64 {
        match part {
            Part::Tensor(observed) => self.ranges[&observed].size,
            Part::Weights(_) => 0.0,
        }
    }

    /// The shares of the layers' work and of their weights that widening a part doubles.
    fn cost_to_layers(&self, part: Part, sizes: &OperatorSizes) -> f64 {
        match part {
            Part::Tensor(observed) => {
                self.scheme.products_on(observed).map(|product| sizes.share(product.operator).work).sum()
            }
            Part::Weights(operator) => sizes.share(operator).work + sizes.share(operator).weights,
        }
    }

    /// The float model in which one part alone has 8 bits.
    fn probe(&self, part: Part) -> Result<Probe> {
        let edits = self.float.clone();
        let only = |points: Vec<RoundingPoint>| QuantisationScheme { points, ..QuantisationScheme::default() };
        Ok(match part {
            Part::Tensor(observed) => {
                for product in self.scheme.products_on(observed) {
                    self.equalise(product, &edits)?;
                }
                let scheme = only(self.points(observed).cloned().collect());
                let rounding = Rounding::of_points(scheme, |observed| &self.ranges[&observed].narrow);
                Probe { start: vec![self.first_point(observed).wire], edits, rounding: Some(rounding) }
            }
            Part::Weights(operator) => {
                self.calibrator.copy_weights(operator, &self.bytes, &edits)?;
                // The weights expect the factors of their input, which come with its rounding.
                let input = &self.scheme.points[self.scheme.product_of(operator).expect("it has weights").point];
                let scheme = only(vec![RoundingPoint { readers: vec![operator], is_output: false, ..input.clone() }]);
                let rounding = Rounding::of_points(scheme, |observed| &self.ranges[&observed].wide);
                Probe { start: self.calibrator.varying_inputs(operator), edits, rounding: Some(rounding) }
            }
        })
    }
}
