//! Hands out zeros, a little at a time, to the layer where they add the least error for what they gain.
//!
//! Each layer has a curve of its error against its share of zeros, and one of its gain. The squares of the layers'
//! errors are assumed to add up. *Work* is counted in multiply-adds for one sample, and so is a gain in cycles, at the
//! model's mean rate.

use super::sensitivity::LEAST_SQUARED_ERROR;

/// The shares of zeros at which each layer's error is measured.
pub(super) const PROBED_SHARES: [f64; 3] = [0.4, 0.65, 0.85];
/// The shares of zeros at which each layer's cycles are modelled.
pub(super) const PRICED_SHARES: [f64; 8] = [0.15, 0.3, 0.45, 0.6, 0.68, 0.76, 0.87, GREATEST_SHARE];
/// No layer gets a greater share of zeros than this.
const GREATEST_SHARE: f64 = 0.97;
/// A share of zeros is a multiple of one over this number, so that a file of rules can state it exactly.
const SHARE_PARTS: f64 = 1e4;
/// Zeros are handed out in steps of this many parts.
const STEP_PARTS: usize = 50;

/// What is known of a family of layers, at any share of zeros.
pub(super) struct Curve<'a> {
    /// The squared error at each of [`PROBED_SHARES`].
    pub errors: &'a [f64],
    /// The gain at each of [`PRICED_SHARES`].
    pub gains: Vec<f64>,
    pub work: f64,
    /// The share that is zero already.
    pub zeros: f64,
}

/// More zeros for one family.
#[derive(Clone, Copy)]
struct Move {
    share: f64,
    /// The error that it adds for each unit that it gains.
    price: f64,
}

impl Curve<'_> {
    /// Predicts the squared error, which is roughly a power of the odds `share / (1 - share)`.
    ///
    /// The logarithm of the error is therefore taken to be linear in the logarithm of the odds. The line goes through
    /// the middle one of [`PROBED_SHARES`], and its neighbour on the side of `share`.
    fn error(&self, share: f64) -> f64 {
        const LEAST_POWER: f64 = 1.0;
        const MIDDLE: usize = 1;
        let log_odds = |share: f64| (share / (1.0 - share)).ln();
        let x = |probe: usize| log_odds(PROBED_SHARES[probe]);
        let y = |probe: usize| self.errors[probe].max(LEAST_SQUARED_ERROR).ln();
        let low = if share > PROBED_SHARES[MIDDLE] { MIDDLE } else { MIDDLE - 1 };
        let power = ((y(low + 1) - y(low)) / (x(low + 1) - x(low))).max(LEAST_POWER);
        (y(MIDDLE) + power * (log_odds(share) - x(MIDDLE))).exp()
    }

    /// Predicts the squared error that the zeros beyond the family's own add.
    pub fn added_error(&self, share: f64) -> f64 {
        if share > self.zeros { self.error(share) - self.error(self.zeros) } else { 0.0 }
    }

    /// Interpolates the gain, which starts from none at the family's own zeros.
    fn gain(&self, share: f64) -> f64 {
        let mut before = (self.zeros, 0.0);
        for (&priced, &gain) in PRICED_SHARES.iter().zip(&self.gains).filter(|&(&priced, _)| priced > self.zeros) {
            if share <= priced {
                return before.1 + (gain - before.1) * (share - before.0) / (priced - before.0);
            }
            before = (priced, gain);
        }
        before.1
    }

    /// Returns the best move from the share `from` that saves little more work than is `needed`, if any move gains.
    ///
    /// A kernel may gain nothing until it has many zeros. So a move is one step, or else a leap to a priced share.
    fn best_move(&self, from: f64, needed: f64) -> Option<Move> {
        let start = (from * SHARE_PARTS).round();
        // The share is rounded up to whole parts, and grows by at least one so that handing out ends.
        let enough = ((from + needed / self.work) * SHARE_PARTS).ceil().max(start + 1.0) / SHARE_PARTS;
        let step = (start + STEP_PARTS as f64) / SHARE_PARTS;
        let shares = [step].into_iter().chain(PRICED_SHARES).map(|share| share.min(enough).min(GREATEST_SHARE));
        let priced = |share: f64| {
            let gain = self.gain(share) - self.gain(from);
            (gain > 0.0).then(|| Move { share, price: (self.error(share) - self.error(from)) / gain })
        };
        shares.filter(|&share| share > from).filter_map(priced).min_by(|a, b| a.price.total_cmp(&b.price))
    }
}

/// Returns a share of zeros for each curve. Together they save `needed` multiply-adds, or else all that gain anything.
pub(super) fn allot(curves: &[Curve<'_>], mut needed: f64) -> Vec<f64> {
    let mut shares: Vec<f64> = curves.iter().map(|curve| curve.zeros).collect();
    let mut moves: Vec<Option<Move>> = curves.iter().map(|curve| curve.best_move(curve.zeros, needed)).collect();
    while needed > 0.0 {
        let open = moves.iter().enumerate().filter_map(|(index, next)| Some((index, (*next)?)));
        let Some((index, next)) = open.min_by(|(_, a), (_, b)| a.price.total_cmp(&b.price)) else { break };
        let curve = &curves[index];
        // A move that was found while more was needed may now go too far. A shorter one then has its own price.
        let still_best = curve.best_move(shares[index], needed);
        if still_best.is_some_and(|best| best.share == next.share) {
            needed -= (next.share - shares[index]) * curve.work;
            shares[index] = next.share;
            moves[index] = curve.best_move(next.share, needed);
        } else {
            moves[index] = still_best;
        }
    }
    shares
}

#[cfg(test)]
mod tests {
    use super::*;

    fn errors(harm: f64) -> [f64; 3] {
        PROBED_SHARES.map(|share| harm * (share / (1.0 - share)).powi(2))
    }

    /// A layer whose kernel gains only from the zeros beyond `threshold`.
    fn curve(errors: &[f64], work: f64, threshold: f64) -> Curve<'_> {
        let gains = PRICED_SHARES.map(|share| work * (share - threshold).max(0.0) / (1.0 - threshold)).to_vec();
        Curve { errors, gains, work, zeros: 0.0 }
    }

    #[test]
    fn zeros_go_where_they_cost_least_and_save_what_is_needed() {
        let [mild, harsh] = [1.0, 30.0].map(errors);
        let shares = allot(&[curve(&mild, 100.0, 0.0), curve(&harsh, 100.0, 0.0), curve(&mild, 10.0, 0.0)], 105.0);
        assert!(shares[0] > shares[2] && shares[2] > shares[1], "{shares:?}");
        assert!((105.0..105.1).contains(&(100.0 * (shares[0] + shares[1]) + 10.0 * shares[2])));
    }

    #[test]
    fn a_layer_gets_enough_zeros_to_gain_or_none() {
        let errors = errors(1.0);
        let curves = [curve(&errors, 100.0, 0.0), curve(&errors, 100.0, 0.3)];
        assert_eq!(allot(&curves, 40.0)[1], 0.0);
        for needed in (10..190).step_by(10) {
            let share = allot(&curves, needed.into())[1];
            assert!(share == 0.0 || share > 0.3, "{share} of {needed}");
        }
    }
}
