//! Muon's direction, from "Muon: An optimizer for hidden layers in neural networks" by Jordan and others.
//!
//! A layer's gradient is dominated by a few directions. Giving all its singular values about the same size lets the
//! weak directions learn as fast as the strong ones.

use crate::matrix::Dense;
use crate::prune::{dot, product, view};

/// The coefficients of s, s³ and s⁵ in a Newton-Schulz iteration, which takes each singular value s toward 1.
const POLYNOMIAL: [f32; 3] = [3.4445, -4.7750, 2.0315];
const ITERATIONS: usize = 5;

/// The multiply-adds of [`orthogonalise`].
pub(super) fn work(rows: usize, cols: usize) -> f64 {
    let short = rows.min(cols) as f64;
    let long = rows.max(cols) as f64;
    ITERATIONS as f64 * short * short * (2.0 * long + short)
}

/// Keeps the singular vectors, and brings the singular values near to 1.
pub(super) fn orthogonalise(matrix: &mut Dense<f32>) {
    // Dividing by the Frobenius norm leaves no singular value above 1, as the iteration needs.
    let size = dot(&matrix.values, &matrix.values).sqrt().max(f32::MIN_POSITIVE);
    for value in &mut matrix.values {
        *value /= size;
    }
    let [linear, cubic, quintic] = POLYNOMIAL;
    // With G = X Xᵀ, an iteration makes X into (linear I + cubic G + quintic G²) X. For a tall X, the same product is
    // taken from the right with G = Xᵀ X, which is the smaller matrix.
    let is_wide = matrix.rows <= matrix.cols;
    for _ in 0..ITERATIONS {
        let x = view(matrix);
        let gram = if is_wide { product(x, x.transpose()) } else { product(x.transpose(), x) };
        let mut factor = product(view(&gram), view(&gram));
        for (entry, gram) in factor.values.iter_mut().zip(&gram.values) {
            *entry = quintic * *entry + cubic * gram;
        }
        for diagonal in factor.values.iter_mut().step_by(gram.cols + 1) {
            *diagonal += linear;
        }
        *matrix = if is_wide { product(view(&factor), x) } else { product(x, view(&factor)) };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn strong_and_weak_directions_end_near_to_one() {
        for (rows, cols, places) in [(2, 3, [1, 5]), (3, 2, [1, 4])] {
            let mut matrix = Dense { rows, cols, values: vec![0.0; 6] };
            matrix.values[places[0]] = 50.0;
            matrix.values[places[1]] = -1.0;
            orthogonalise(&mut matrix);
            assert!((0.6..1.3).contains(&matrix.values[places[0]]), "{:?}", matrix.values);
            assert!((-1.3..-0.6).contains(&matrix.values[places[1]]), "{:?}", matrix.values);
        }
    }
}
