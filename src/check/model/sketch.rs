//! Sums up all the rounds of an exercise in a few numbers for each channel. These are part of the folder's format.
//!
//! A *round* is one run on seeded operands. Round r belongs to *class* r modulo [`CLASSES`], and each class has sums of
//! its own.
//!
//! Each element is added with a seeded sign. A wrong weight then moves its channel's sum like a random walk. The errors
//! of right code move the sum too, but the bounds of the elements limit how far.

use super::operands::CLASSES;
use super::probe::ProbedChannels;
use crate::error::{Result, bail};
use crate::graph::Tensor;
use crate::io::folder::{ChannelSketch, Probe};
use crate::random::{Random, scramble};

/// By Hoeffding's inequality, a right sum is off by more than this many times the root of the sum of its squared radii
/// less than once in 10¹⁰ times.
const DEVIATIONS: f64 = 7.0;
/// Sums of integers are kept as remainders by this prime. It is below 2²³, so an f32 holds every remainder exactly,
/// even the middle of a range that ends in a half.
const MODULUS: f64 = 8_388_593.0;
/// The least scale of a class. It is large enough that numbers that underflow move a sum by less than [`LEAST_RADIUS`].
const LEAST_SCALE: f32 = 1e-20;
/// The least that right code may be off a recorded sum of floats.
const LEAST_RADIUS: f64 = 1e-9;

/// A [`ChannelSketch`] while its rounds are added.
pub(super) struct ChannelSums {
    channels: ProbedChannels,
    /// The number of groups of neighbouring channels. Each group has one sum in each class of rounds.
    groups: usize,
    is_float: bool,
    /// For each class so far, the size of a usual element.
    scales: Vec<f32>,
    /// The sums of the first class for each group, then those of the second class, and so on.
    sums: Vec<SignedSum>,
}

/// A sum of elements with seeded signs, each of which is known to lie within a radius of its middle.
#[derive(Clone, Copy, Default)]
struct SignedSum {
    middle: f64,
    radii: f64,
    squared_radii: f64,
}

impl ChannelSums {
    /// Empty sums for a probe. With more channels than `most_groups`, neighbours share a sum.
    pub fn new(probe: &Probe, most_groups: usize) -> Self {
        let channels = probe.channels();
        let groups = channels.count.min(most_groups);
        let sums = vec![SignedSum::default(); CLASSES * groups];
        Self { channels, groups, is_float: probe.dtype.is_float(), scales: Vec::new(), sums }
    }

    /// Empty sums to add the code's results to, which can then be compared with `recorded`.
    pub fn like(probe: &Probe, recorded: &ChannelSketch) -> Result<Self> {
        let sums = Self::new(probe, (recorded.sums.len() / CLASSES).max(1));
        if recorded.scales.len() != CLASSES || recorded.sums.len() != sums.sums.len() {
            bail!("the trial has a sketch that does not suit its tensor");
        }
        Ok(Self { scales: recorded.scales.clone(), ..sums })
    }

    /// Adds the range of each element. The first round of a class sets its scale.
    pub fn add_ranges(&mut self, round: usize, ranges: &[(f64, f64)]) {
        if self.scales.len() == round && round < CLASSES {
            self.scales.push(median_size(ranges));
        }
        self.add(round, ranges.iter().copied());
    }

    /// Adds a round in which any result is right.
    pub fn add_unknown(&mut self, round: usize) {
        self.add_ranges(round, &[]);
        let class_sums = &mut self.sums[round % CLASSES * self.groups..][..self.groups];
        class_sums.fill(SignedSum { middle: f64::NAN, ..SignedSum::default() });
    }

    /// Adds a result that the code gave.
    pub fn add_found(&mut self, round: usize, found: &Tensor) {
        self.add(round, found.reals().into_iter().map(|number| (number, number)));
    }

    fn add(&mut self, round: usize, ranges: impl Iterator<Item = (f64, f64)>) {
        let scale = f64::from(self.scales[round % CLASSES]);
        // Floats are pressed into -1 to 1, so that a mask of huge numbers does not hide the others.
        let pressed = |number: f64| {
            if !self.is_float {
                number
            } else if number.is_infinite() {
                number.signum()
            } else {
                number / (scale + number.abs())
            }
        };
        let group_of: Vec<usize> =
            (0..self.channels.count).map(|channel| channel * self.groups / self.channels.count).collect();
        let sums = &mut self.sums[round % CLASSES * self.groups..];
        let mut random = Random(scramble(round as u64));
        for ((low, high), channel) in ranges.zip(self.channels.of_elements()) {
            let radius = (pressed(high) - pressed(low)) / 2.0;
            let middle = pressed(low) + radius;
            let sum = &mut sums[group_of[channel]];
            let sign_bit = random.next() << 63;
            sum.middle += f64::from_bits(middle.to_bits() ^ sign_bit);
            sum.radii += radius;
            sum.squared_radii += radius * radius;
        }
    }

    pub fn finish(self) -> ChannelSketch {
        let sums = self.sums.iter().map(|sum| self.stored(sum)).collect();
        ChannelSketch { sums, scales: self.scales }
    }

    /// A sum as the folder holds it: its middle, and how far right code may be from that.
    fn stored(&self, sum: &SignedSum) -> [f32; 2] {
        if !sum.middle.is_finite() {
            // An infinite radius accepts any sum.
            return [0.0, f32::INFINITY];
        }
        let radius = sum.radii.min(DEVIATIONS * sum.squared_radii.sqrt());
        if !self.is_float {
            return [sum.middle.rem_euclid(MODULUS) as f32, radius as f32];
        }
        let rounding_of_middle = f64::from(f32::EPSILON) * sum.middle.abs();
        [sum.middle as f32, (radius + rounding_of_middle + LEAST_RADIUS) as f32]
    }

    /// How messages name the channels of a group.
    fn name_channels(&self, group: usize) -> String {
        let first_channel = |group: usize| (group * self.channels.count).div_ceil(self.groups);
        let first = first_channel(group);
        let last = first_channel(group + 1) - 1;
        if first == last { format!("channel {first}") } else { format!("channels {first} to {last}") }
    }

    /// Fails at the first sum that right code would not give.
    pub fn require(&self, recorded: &ChannelSketch) -> Result<()> {
        for (index, (found, &[right, radius])) in self.sums.iter().zip(&recorded.sums).enumerate() {
            let mut difference = found.middle - f64::from(right);
            if !self.is_float {
                difference -= (difference / MODULUS).round() * MODULUS;
            }
            if radius.is_finite() && (difference.is_nan() || difference.abs() > f64::from(radius)) {
                let channels = self.name_channels(index % self.groups);
                bail!("the code's result in {channels} is not the one that was recorded when the model was compiled");
            }
        }
        Ok(())
    }
}

impl ChannelSketch {
    /// Whether the sketch says anything of the class of this round.
    pub(super) fn judges(&self, round: usize) -> bool {
        let groups = self.sums.len() / CLASSES;
        self.sums[round % CLASSES * groups..][..groups].iter().any(|[_, radius]| radius.is_finite())
    }

    /// Whether some sum may be anything.
    pub(super) fn has_gaps(&self) -> bool {
        self.sums.iter().any(|[_, radius]| !radius.is_finite())
    }
}

/// The median size of some of the elements, leaving out the tiny and the huge. It is 1 if none is left.
fn median_size(ranges: &[(f64, f64)]) -> f32 {
    /// Only every `STEP`th element is read. A prime seldom divides the length of a row, so many columns are sampled.
    const STEP: usize = 13;
    /// Numbers above this are taken for a mask, even where they are the majority.
    const LARGEST: f32 = 1e8;
    let step = if ranges.len() > STEP * STEP { STEP } else { 1 };
    let sizes = ranges.iter().step_by(step).map(|&(low, _)| low.abs() as f32);
    let mut sizes: Vec<f32> = sizes.filter(|size| (LEAST_SCALE..LARGEST).contains(size)).collect();
    if sizes.is_empty() {
        return 1.0;
    }
    let middle = sizes.len() / 2;
    let (_, median, _) = sizes.select_nth_unstable_by(middle, f32::total_cmp);
    *median
}
