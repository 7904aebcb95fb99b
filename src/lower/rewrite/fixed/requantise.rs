//! Rounds integers to levels, by one piece of arithmetic whose constants may differ from channel to channel.

use super::FixedRewriter;
use super::grid::Grid;
use super::nodes::{SIGN_SHIFT, fits_i32};
use super::quantise::Rounding;
use super::scaled::{Meaning, Scaled, whole};
use super::staircase::{Fit, Form, Rule, Staircase};
use crate::graph::{Binary, NodeId};
use crate::matrix::Element;

/// If more elements than this have meanings of their own, no exact fits are sought that are not required.
const MOST_FITS: usize = 4096;

/// How the integers of one channel become levels.
#[derive(Clone, Copy, PartialEq)]
struct Channel {
    /// What is added to each integer to give the staircase's sum.
    bias: i64,
    staircase: Staircase,
}

impl Channel {
    fn new(meaning: Meaning, bias: i64, rule: Rule, rounding: Rounding) -> Self {
        let sums = [meaning.low + bias, meaning.high + bias];
        Self { bias, staircase: Staircase { rule, zero_point: rounding.zero_point, levels: rounding.levels, sums } }
    }
}

/// The distinct staircases of some channels, each of which needs a fit.
///
/// Channels with one rule share a staircase unless their sums are huge, so that they need no tables of constants.
fn shared_staircases(channels: &Grid<Channel>) -> (Vec<Staircase>, Grid<usize>) {
    const HUGE: i64 = 1 << 28;
    let is_moderate = |staircase: &Staircase| staircase.sums.iter().all(|sum| sum.abs() < HUGE);
    let mut shared: Vec<Staircase> = Vec::new();
    let indices = channels.map(|Channel { staircase, .. }| {
        let suits = |other: &Staircase| other.rule == staircase.rule && is_moderate(other) && is_moderate(&staircase);
        let index = shared.iter().position(suits).unwrap_or(shared.len());
        match shared.get_mut(index) {
            Some(Staircase { sums, .. }) => *sums = [sums[0].min(staircase.sums[0]), sums[1].max(staircase.sums[1])],
            None => shared.push(staircase),
        }
        index
    });
    (shared, indices)
}

/// An exact fit for each staircase that has one. All have the same form if they can, which keeps tables uniform.
fn exact_fits(staircases: &[Staircase]) -> Vec<Option<Fit>> {
    let all_of = |form: Form| staircases.iter().map(|staircase| staircase.exact_fit(form).map(Some)).collect();
    let any_for = |staircase: &Staircase| Form::ALL.into_iter().find_map(|form| staircase.exact_fit(form));
    Form::ALL[..Form::WITH_FIXED_FACTORS]
        .iter()
        .copied()
        .find_map(all_of)
        .unwrap_or_else(|| staircases.iter().map(any_for).collect())
}

impl FixedRewriter {
    /// The levels nearest to x.
    pub(super) fn rounded(&mut self, x: &Scaled, rounding: Rounding) -> Option<NodeId> {
        let channels = x.meanings.map(|meaning| {
            let rule = Rule::Nearest { slope: meaning.scale / rounding.scale, offset: meaning.offset / rounding.scale };
            Channel::new(meaning, 0, rule, rounding)
        });
        if let Some(levels) = self.without_fractions(x.node, &channels, rounding) {
            return Some(levels);
        }
        let seeks_exact = x.is_exact() && rounding.element.size() == 1 && channels.items().len() <= MOST_FITS;
        let fits = channels.try_map(|Channel { staircase, .. }| {
            let rises = seeks_exact && staircase.rule.slope() > 0.0;
            rises.then(|| staircase.exact_fit(Form::PLAIN)).flatten().or_else(|| staircase.near_fit())
        })?;
        let levels = self.fitted(x.node, &channels, &fits, rounding);
        Some(self.cast(levels, rounding.element))
    }

    /// The bytes that a rule gives for the exact integers of x, with their offsets as biases.
    pub(super) fn rounded_by(&mut self, x: &Scaled, rules: &Grid<Rule>, rounding: Rounding) -> Option<NodeId> {
        let channels = x.meanings.zip(rules, |meaning, rule| {
            let is_usable = meaning.error == 0.0 && rule.slope().is_finite() && rule.slope() >= 0.0;
            meaning.bias().filter(|_| is_usable).map(|bias| Channel::new(meaning, bias, rule, rounding))
        });
        let channels = channels.try_map(|channel| channel).filter(|_| rounding.element.size() == 1)?;
        if let Some(levels) = self.without_fractions(x.node, &channels, rounding) {
            return Some(levels);
        }
        let (staircases, indices) = shared_staircases(&channels);
        let fits = exact_fits(&staircases);
        let levels = match indices.try_map(|index| fits[index]) {
            Some(fits) => self.fitted(x.node, &channels, &fits, rounding),
            None => self.by_thresholds(x.node, &channels, &fits, rounding)?,
        };
        Some(self.cast(levels, rounding.element))
    }

    /// The levels, if they are just the integers plus a whole number.
    fn without_fractions(&mut self, x: NodeId, channels: &Grid<Channel>, rounding: Rounding) -> Option<NodeId> {
        let Channel { bias, staircase } =
            channels.only().filter(|channel| whole(channel.staircase.rule.slope()) == Some(1))?;
        let addend = whole(staircase.rule.offset())? + rounding.zero_point;
        let range = staircase.sums.map(|sum| sum + addend);
        if !range.into_iter().all(fits_i32) {
            return None;
        }
        let moved = self.with(Binary::Add, x, bias + addend);
        let levels = self.within_levels(moved, range, rounding);
        Some(self.cast(levels, rounding.element))
    }

    /// Clamps integers that lie in `range` to the levels, on each side where that is needed.
    pub(super) fn within_levels(&mut self, mut x: NodeId, range: [i64; 2], rounding: Rounding) -> NodeId {
        if range[0] < rounding.levels[0] {
            x = self.with(Binary::Max, x, rounding.levels[0]);
        }
        if range[1] > rounding.levels[1] {
            x = self.with(Binary::Min, x, rounding.levels[1]);
        }
        x
    }

    /// Adds the arithmetic of the fits, without the parts that no channel needs.
    fn fitted(&mut self, sums: NodeId, channels: &Grid<Channel>, fits: &Grid<Fit>, rounding: Rounding) -> NodeId {
        let mut x = self.with_each(Binary::Add, sums, &channels.zip(fits, |channel, fit| channel.bias + fit.bias));
        if !fits.all(|fit| fit.window.is_none()) {
            let windows = fits.map(|fit| fit.window.unwrap_or([i32::MIN.into(), i32::MAX.into()]));
            x = self.with_each(Binary::Max, x, &windows.map(|[low, _]| low));
            x = self.with_each(Binary::Min, x, &windows.map(|[_, high]| high));
        }
        let raised = self.with_each(Binary::Mul, x, &fits.map(|fit| fit.factor));
        let mut product = self.with_each(Binary::MulHigh, raised, &fits.map(|fit| fit.multiplier));
        if !fits.all(|fit| fit.correction == 0) {
            let sign = self.with(Binary::ShiftRight, x, SIGN_SHIFT);
            let correction = self.with_each(Binary::Mul, sign, &fits.map(|fit| fit.correction));
            product = self.binary(Binary::Add, product, correction);
        }
        let placed = self.with_each(Binary::Add, product, &fits.map(|fit| fit.offset));
        let levels = self.with_each(Binary::ShiftRight, placed, &fits.map(|fit| fit.shift.into()));

        let ends = channels.zip(fits, |channel, fit| channel.staircase.sums.map(|sum| fit.apply(sum)));
        let ends = ends.items().iter().flatten().map(|end| end.expect("a fit is safe for its sums"));
        let range = ends.fold(rounding.levels, |[low, high], end| [low.min(end), high.max(end)]);
        self.within_levels(levels, range, rounding)
    }

    /// The levels where some staircases have no exact fit. Each of those is estimated as its level or the one below, and
    /// a table has the last sum of each level.
    fn by_thresholds(
        &mut self,
        sums: NodeId,
        channels: &Grid<Channel>,
        exact: &[Option<Fit>],
        rounding: Rounding,
    ) -> Option<NodeId> {
        let (staircases, indices) = shared_staircases(channels);
        let [low, high] = rounding.levels;
        // The first row is for the exact fits, whose levels never rise.
        let mut table = vec![i64::from(i32::MAX); (high - low + 1) as usize];
        let mut fits = Vec::new();
        let mut starts = Vec::new();
        for (&staircase, &exact) in staircases.iter().zip(exact) {
            let below = Staircase { rule: Rule::Nearest { slope: staircase.rule.slope(), offset: -0.5 }, ..staircase };
            fits.push(exact.or_else(|| below.near_fit())?);
            starts.push(if exact.is_some() { 0 } else { table.len() as i64 });
            if exact.is_none() {
                table.extend((low..=high).map(|level| staircase.last_sum(level)));
            }
        }
        if !table.iter().chain(staircases.iter().flat_map(|staircase| &staircase.sums)).all(|&sum| fits_i32(sum)) {
            return None;
        }
        let estimate = self.fitted(sums, channels, &indices.map(|index| fits[index]), rounding);
        let estimate = self.clamped(estimate, low, high);
        let index = self.with_each(Binary::Add, estimate, &indices.map(|index| starts[index] - low));
        let last_sum = self.look_up(Element::I32, &table, index);
        let biased = self.with_each(Binary::Add, sums, &channels.map(|channel| channel.bias));
        let rises = self.binary(Binary::Less, last_sum, biased);
        Some(self.binary(Binary::Add, estimate, rises))
    }
}
