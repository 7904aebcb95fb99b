//! Keeps in float the few operators whose rounding hurts the outputs, and refuses a model that is ruined all the same.
//!
//! The rounded model is measured against the one before rounding. While it is not good, the operators that do the most
//! [damage](crate::calibrate::damage) for their size go back to float, and it is measured again.

use super::cost::{OperatorSizes, Share};
use super::verdict::{GREATEST_DAMAGE, Judge, Judgement, REMEDY, Verdict};
use super::walk::RoundedModel;
use crate::calibrate::calibrator::Calibrator;
use crate::calibrate::damage::{ModelChange, ProbingEffort};
use crate::calibrate::rounding::FloatOperator;
use crate::error::{Error, Result};
use crate::io::store::Edits;

/// What may stay float in a model that is only harmed. It is then still mostly integer work, in a third of its bytes.
const ALLOWANCE: Share = Share { work: 0.095, weights: 0.05 };

/// An operator that is rounded, and could be left in float.
#[derive(Clone, Copy)]
struct Suspect {
    operator: usize,
    damage: f64,
    share: Share,
}

impl Suspect {
    /// The squared damage that keeping it in float avoids, for the part of the allowance that this takes.
    fn merit(&self) -> f64 {
        self.damage.powi(2) / (self.share.work / ALLOWANCE.work + self.share.weights / ALLOWANCE.weights)
    }
}

/// The operators that are still rounded, by their merit, and those that have gone back to float.
struct Suspects {
    rounded: Vec<Suspect>,
    float: Vec<Suspect>,
    /// An operator hurts if it has more damage than this.
    hurtful_damage: f64,
}

impl Suspects {
    fn new(operators: &[usize], damages: Vec<Option<f64>>, sizes: &OperatorSizes, hurtful_damage: f64) -> Self {
        let suspect = |(&operator, damage): (&usize, Option<f64>)| Suspect {
            operator,
            damage: damage.unwrap_or(0.0).min(GREATEST_DAMAGE),
            share: sizes.share(operator),
        };
        let mut rounded: Vec<Suspect> = operators.iter().zip(damages).map(suspect).collect();
        rounded.sort_by(|a, b| b.merit().total_cmp(&a.merit()));
        Self { rounded, float: Vec::new(), hurtful_damage }
    }

    fn squared_damage(&self) -> f64 {
        self.rounded.iter().map(|suspect| suspect.damage.powi(2)).sum()
    }

    fn float_share_with(&self, suspect: &Suspect) -> Share {
        self.float.iter().chain([suspect]).map(|suspect| suspect.share).sum()
    }

    fn is_within_allowance(&self, suspect: &Suspect) -> bool {
        let share = self.float_share_with(suspect);
        let hurts = suspect.damage > self.hurtful_damage;
        hurts && share.work <= ALLOWANCE.work && share.weights <= ALLOWANCE.weights
    }

    /// Whether the model would still count as quantised, by having most of its operators or of its work in integers.
    fn leaves_it_quantised(&self, suspect: &Suspect) -> bool {
        self.float.len() + 1 < self.rounded.len() || self.float_share_with(suspect).work <= 0.5
    }

    /// Moves operators that are allowed to float, until the squared damage is halved. Returns whether it moved any.
    fn spare(&mut self, is_allowed: impl Fn(&Self, &Suspect) -> bool) -> bool {
        let count_before = self.float.len();
        let aim = self.squared_damage() / 2.0;
        while self.squared_damage() > aim
            && self.rounded.len() > 1
            && let Some(next) = self.rounded.iter().position(|suspect| is_allowed(self, suspect))
        {
            self.float.push(self.rounded.remove(next));
        }
        self.float.len() > count_before
    }
}

impl Calibrator<'_> {
    /// Returns `all_rounded` with the operators that hurt as they are in `float`.
    pub(super) fn protect(
        &self,
        float: &Edits,
        all_rounded: RoundedModel,
        max_drop: Option<f64>,
    ) -> Result<RoundedModel> {
        let judge = Judge::new(self, float, max_drop)?;
        let mut judgement = judge.judge(&all_rounded)?;
        if judgement.verdict == Verdict::Good {
            return Ok(all_rounded);
        }

        let operators = all_rounded.rounding.scheme.operators();
        let change = ModelChange { before: float, after: &all_rounded.edits, rounding: Some(&all_rounded.rounding) };
        let damages = self.damages(&change, &operators, judge.batches, ProbingEffort::FOR_CHOICE)?;
        let hurtful_damage = judgement.hurtful_damage();
        let mut suspects = Suspects::new(&operators, damages, &self.operator_sizes()?, hurtful_damage);
        // A model that is unfit may be so by many small damages, and then any operator is worth sparing.
        let is_last_resort = |verdict: Verdict, suspects: &Suspects, suspect: &Suspect| {
            let is_worth_it = verdict == Verdict::Unfit || suspect.damage > hurtful_damage;
            max_drop.is_some() || (is_worth_it && suspects.leaves_it_quantised(suspect))
        };
        let mut protected = None;
        while judgement.verdict != Verdict::Good {
            let verdict = judgement.verdict;
            let has_moved = suspects.spare(Suspects::is_within_allowance)
                || (verdict >= Verdict::GravelyHarmed
                    && suspects.spare(|suspects, next| is_last_resort(verdict, suspects, next)));
            if !has_moved {
                break;
            }
            let model = protected.insert(self.with_float(&suspects, float, &all_rounded)?);
            judgement = judge.judge(model)?;
        }
        if judgement.verdict == Verdict::Unfit {
            return Err(self.refusal(&judgement, &suspects));
        }
        Ok(protected.unwrap_or(all_rounded))
    }

    fn with_float(&self, suspects: &Suspects, float: &Edits, all_rounded: &RoundedModel) -> Result<RoundedModel> {
        let edits = float.clone();
        for suspect in &suspects.rounded {
            self.copy_weights(suspect.operator, &all_rounded.edits, &edits)?;
            edits.spill()?;
        }
        let is_rounded = |operator: usize| suspects.rounded.iter().any(|suspect| suspect.operator == operator);
        let mut rounding = all_rounded.rounding.of_only(&self.model.traced, is_rounded);
        for &Suspect { operator, damage, .. } in &suspects.float {
            rounding.kept_float.push(FloatOperator { operator, damage });
        }
        Ok(RoundedModel { edits, rounding })
    }

    fn refusal(&self, judgement: &Judgement, suspects: &Suspects) -> Error {
        let complaint = judgement.complaint(u8::BITS);
        let worst = suspects.rounded.iter().max_by(|a, b| a.damage.total_cmp(&b.damage)).expect("one stays rounded");
        Error::input(format!(
            "{}: {complaint}, with {} of its layers in float; of the others, {} does the most damage; {REMEDY}",
            self.weights.label,
            suspects.float.len(),
            self.operator_name(worst.operator),
        ))
    }
}
