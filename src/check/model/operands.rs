//! Draws an exercise's operands. These numbers are part of the folder's format, so they may never change.

use crate::graph::{Tensor, Type};
use crate::io::folder::{Draw, Exercise};
use crate::matrix::Element;
use crate::random::{Random, scramble};

/// Rounds take turns among this many classes. The results of one class have about one size, and share their sketches.
pub(super) const CLASSES: usize = 4;

/// What each class multiplies the size of floats by. Large ones overcome any bias, and tiny ones show little but the bias.
const FLOAT_FACTORS: [f64; CLASSES] = [1.0, 32.0, 1024.0, 1.0 / 256.0];

/// How far levels go from the zero point, as a share of their range, and one in how many leaves it at all.
/// Levels after a Relu have one sign, so only sparse ones can fire a channel whose weights are mostly negative.
const LEVEL_PATTERNS: [(f64, usize); 8] =
    [(0.25, 1), (1.0, 8), (1.0, 1), (0.1, 1), (0.5, 2), (1.0, 32), (0.5, 1), (1.0, 3)];

/// The least and the greatest of other integers, for each class. Only small ones are likely to be valid as indices.
const INTEGER_RANGES: [(f64, f64); CLASSES] = [(0.0, 1.0), (0.0, 7.0), (-1000.0, 1000.0), (-3.0, 3.0)];

impl Exercise {
    /// The operands of one round, which have these types.
    pub(super) fn draw(&self, types: &[Type], round: usize) -> Vec<Tensor> {
        let first_result = self.results.first().map_or(0, |&probe| probe as u64);
        let draw = |(place, ty): (usize, &Type)| {
            let seed = scramble(scramble(first_result) + place as u64);
            Tensor::from_reals(ty.element, &ty.shape, &numbers(self.operands[place].draw, ty, seed, round))
        };
        types.iter().enumerate().map(draw).collect()
    }
}

fn numbers(draw: Draw, ty: &Type, seed: u64, round: usize) -> Vec<f64> {
    let generator = |round: usize| Random(scramble(seed.wrapping_add(round as u64)));
    let mut random = generator(round);
    let (least, greatest) = ty.element.range();
    let elements = 0..ty.count();
    match draw {
        Draw::Floats { size, is_positive } => {
            // Every other round of a class negates the one before it, so each sum is positive in one of them.
            let is_mirrored = !is_positive && (round / CLASSES) % 2 == 1;
            let mut random = if is_mirrored { generator(round - CLASSES) } else { random };
            let reach = 2.0 * f64::from(size) * FLOAT_FACTORS[round % CLASSES];
            let (start, end) = match (is_positive, is_mirrored) {
                (true, _) => (reach / 16.0, reach),
                (false, false) => (-reach, reach),
                (false, true) => (reach, -reach),
            };
            elements.map(|_| start + (end - start) * f64::from(random.share())).collect()
        }
        Draw::Levels { zero_point } => {
            let (share, rarity) = LEVEL_PATTERNS[round % LEVEL_PATTERNS.len()];
            let centre = f64::from(zero_point);
            let reach = (share * (greatest - least)).floor();
            let range = ((centre - reach).max(least), (centre + reach).min(greatest));
            elements.map(|_| if random.below(rarity) == 0 { integer(&mut random, range) } else { centre }).collect()
        }
        Draw::Indices { count } => {
            let index = |element: usize| {
                let turn = round as u64 * ty.count() as u64 + element as u64;
                // Each pass over the table starts somewhere else, so that an element does not always get one index.
                let start = scramble(seed.wrapping_add(turn / count.max(1))) >> u32::BITS;
                (start.wrapping_add(turn) % count.max(1)) as f64
            };
            elements.map(index).collect()
        }
        Draw::Integers => {
            let (low, high) = INTEGER_RANGES[if ty.element == Element::Bool { 0 } else { round % CLASSES }];
            elements.map(|_| integer(&mut random, (low.max(least), high))).collect()
        }
    }
}

fn integer(random: &mut Random, (low, high): (f64, f64)) -> f64 {
    low + random.below((high - low + 1.0) as usize) as f64
}
