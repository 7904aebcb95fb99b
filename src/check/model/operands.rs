//! Draws the operands for each round of an exercise. These numbers are part of the folder's format, so they may never
//! change.

use crate::graph::{Tensor, Type};
use crate::io::folder::{Draw, Exercise};
use crate::matrix::Element;
use crate::random::{Random, scramble};

/// A round is one run of an exercise. Round r is in class r modulo this number, and each class draws numbers of another
/// size. The results of one class have about one size, and share their sketches.
pub(super) const CLASSES: usize = 4;

/// What each class multiplies the size of floats by. Large operands outweigh any bias, and tiny operands show
/// little but the bias.
const FLOAT_FACTORS: [f64; CLASSES] = [1.0, 32.0, 1024.0, 1.0 / 256.0];

/// How to draw quantised levels, round by round. In a pair (share, rarity), one element in `rarity` is drawn, and the
/// others are the zero point. A drawn level is within `share` of the type's range from the zero point.
///
/// Levels after a Relu have one sign, so only a sparse operand can fire a channel whose weights are mostly negative.
const LEVEL_PATTERNS: [(f64, usize); 8] =
    [(0.25, 1), (1.0, 8), (1.0, 1), (0.1, 1), (0.5, 2), (1.0, 32), (0.5, 1), (1.0, 3)];

/// The least and the greatest of other integers, for each class. Only small integers are likely to be valid as indices.
const INTEGER_RANGES: [(f64, f64); CLASSES] = [(0.0, 1.0), (0.0, 7.0), (-1000.0, 1000.0), (-3.0, 3.0)];

impl Exercise {
    /// The operands of one round, which have these types.
    pub(super) fn draw(&self, types: &[Type], round: usize) -> Vec<Tensor> {
        let first_result = self.results.first().map_or(0, |&probe| probe as u64);
        let draw = |(position, ty): (usize, &Type)| {
            let seed = scramble(scramble(first_result) + position as u64);
            Tensor::from_reals(ty.element, &ty.shape, &numbers(self.operands[position].draw, ty, seed, round))
        };
        types.iter().enumerate().map(draw).collect()
    }
}

/// The elements of one operand in one round.
fn numbers(draw: Draw, ty: &Type, seed: u64, round: usize) -> Vec<f64> {
    let operand = OperandRound { ty, seed, round };
    match draw {
        Draw::Floats { size, is_positive: true } => operand.positive_floats(size),
        Draw::Floats { size, is_positive: false } => operand.signed_floats(size),
        Draw::Levels { zero_point } => operand.levels(zero_point),
        Draw::Indices { count } => operand.indices(count.max(1)),
        Draw::Integers => operand.integers(),
    }
}

/// One operand in one round.
struct OperandRound<'a> {
    ty: &'a Type,
    /// The operand's seed, which is the same in every round.
    seed: u64,
    round: usize,
}

impl OperandRound<'_> {
    fn generator(&self, round: usize) -> Random {
        Random(scramble(self.seed.wrapping_add(round as u64)))
    }

    /// The greatest size in this round of floats whose usual size is `size`.
    fn greatest_size(&self, size: f32) -> f64 {
        2.0 * f64::from(size) * FLOAT_FACTORS[self.round % CLASSES]
    }

    fn floats_between(&self, start: f64, end: f64, mut random: Random) -> Vec<f64> {
        (0..self.ty.count()).map(|_| start + (end - start) * f64::from(random.share())).collect()
    }

    /// Floats that keep away from zero, for a step that takes a root or a logarithm.
    fn positive_floats(&self, size: f32) -> Vec<f64> {
        const LEAST_SHARE: f64 = 1.0 / 16.0;
        let reach = self.greatest_size(size);
        self.floats_between(reach * LEAST_SHARE, reach, self.generator(self.round))
    }

    /// Floats of either sign. Every other round of a class negates the class's previous round, so that each sum of
    /// products is positive in one of the two.
    fn signed_floats(&self, size: f32) -> Vec<f64> {
        let reach = self.greatest_size(size);
        let is_mirrored = (self.round / CLASSES) % 2 == 1;
        if is_mirrored {
            self.floats_between(reach, -reach, self.generator(self.round - CLASSES))
        } else {
            self.floats_between(-reach, reach, self.generator(self.round))
        }
    }

    fn levels(&self, zero_point: i32) -> Vec<f64> {
        let (least, greatest) = self.ty.element.range();
        let (share, rarity) = LEVEL_PATTERNS[self.round % LEVEL_PATTERNS.len()];
        let centre = f64::from(zero_point);
        let reach = (share * (greatest - least)).floor();
        let range = ((centre - reach).max(least), (centre + reach).min(greatest));
        let mut random = self.generator(self.round);
        let level = |_| if random.below(rarity) == 0 { integer(&mut random, range) } else { centre };
        (0..self.ty.count()).map(level).collect()
    }

    /// Indices into a table. The elements of all rounds count through its `rows` again and again, so that each row is
    /// read.
    fn indices(&self, rows: u64) -> Vec<f64> {
        let elements = self.ty.count() as u64;
        let index = |element: u64| {
            let drawn_before = self.round as u64 * elements + element;
            // Each pass over the table starts somewhere else, so that an element does not always get one index.
            let start = scramble(self.seed.wrapping_add(drawn_before / rows)) >> u32::BITS;
            (start.wrapping_add(drawn_before) % rows) as f64
        };
        (0..elements).map(index).collect()
    }

    fn integers(&self) -> Vec<f64> {
        let class = if self.ty.element == Element::Bool { 0 } else { self.round % CLASSES };
        let (low, high) = INTEGER_RANGES[class];
        let (least, _) = self.ty.element.range();
        let mut random = self.generator(self.round);
        (0..self.ty.count()).map(|_| integer(&mut random, (low.max(least), high))).collect()
    }
}

/// A whole number from `low` to `high`, both included.
fn integer(random: &mut Random, (low, high): (f64, f64)) -> f64 {
    low + random.below((high - low + 1.0) as usize) as f64
}
