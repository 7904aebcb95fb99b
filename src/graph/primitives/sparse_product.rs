//! The `MatMul` primitive where one operand is a sparse matrix. Its work follows the non-zeros.

use crate::graph::{Nonzero, Tensor, Type, View};
use crate::matrix::Element;

/// `a b`, if one of the two is a sparse matrix. `ty` is the type of the result.
pub(super) fn evaluate(operands: [&Tensor; 2], transposed: [bool; 2], ty: &Type) -> Option<Tensor> {
    let side = (0..2).find(|&side| operands[side].shape().len() == 2 && operands[side].nonzeros().is_some())?;
    let has_outputs_first = (side == 0) != transposed[side];
    let weights = if has_outputs_first { operands[side].clone() } else { operands[side].transposed() };

    // The other operand gets its terms first, and the sums have their outputs first.
    let other = operands[1 - side];
    let rank = other.shape().len();
    let has_terms_last = (side == 1) != transposed[1 - side];
    let mut order: Vec<usize> = (0..rank).collect();
    order[..=rank - if has_terms_last { 1 } else { 2 }].rotate_right(1);
    let x = View::whole(other.shape()).permuted(&order).evaluate(other);
    let sums = multiply(&weights, &x);

    let mut order: Vec<usize> = (0..rank).collect();
    order[..=rank - 2 + side].rotate_left(1);
    Some(View::whole(sums.shape()).permuted(&order).evaluate(&sums).reshaped(&ty.shape))
}

/// Multiplies the first axis of `x` by a sparse matrix.
fn multiply(weights: &Tensor, x: &Tensor) -> Tensor {
    let [outputs, terms] = *weights.shape() else { unreachable!("it is a matrix") };
    let positions = x.count() / terms;
    let x_rows: Vec<&[f32]> = x.values::<f32>().chunks(positions).collect();
    let mut sums = vec![0.0; outputs * positions];
    for &Nonzero { offset, value } in weights.nonzeros().expect("it is sparse") {
        for (sum, &input) in sums[offset / terms * positions..].iter_mut().zip(x_rows[offset % terms]) {
            *sum += f64::from(value) * f64::from(input);
        }
    }
    if x.values::<f32>().iter().any(|input| !input.is_finite()) {
        add_products_of_zeros(&mut sums, weights, &x_rows);
    }
    Tensor::from_reals(Element::F32, &[&[outputs], &x.shape()[1..]].concat(), &sums)
}

/// Zero times an infinity or a NaN is a NaN. So a sum becomes one unless its non-zeros meet all such inputs.
fn add_products_of_zeros(sums: &mut [f64], weights: &Tensor, x_rows: &[&[f32]]) {
    let count_in = |counts: &mut [usize], row: &[f32]| {
        for (count, input) in counts.iter_mut().zip(row) {
            *count += usize::from(!input.is_finite());
        }
    };
    let terms = x_rows.len();
    let positions = x_rows[0].len();
    let mut in_x = vec![0; positions];
    for row in x_rows {
        count_in(&mut in_x, row);
    }
    let mut met = vec![0; sums.len()];
    for nonzero in weights.nonzeros().expect("it is sparse") {
        count_in(&mut met[nonzero.offset / terms * positions..], x_rows[nonzero.offset % terms]);
    }
    for ((sum, met), all) in sums.iter_mut().zip(met).zip(in_x.iter().cycle()) {
        if met < *all {
            *sum = f64::NAN;
        }
    }
}

#[cfg(test)]
mod tests {
    use crate::graph::{Op, Tensor};

    /// Whole numbers, of which every third is zero.
    fn numbers(shape: &[usize]) -> Vec<f32> {
        (0..shape.iter().product()).map(|index: usize| (index % 3 * index) as f32).collect()
    }

    /// The elements of a product as text, in which all NaNs are equal.
    fn product(side: usize, transposed: [bool; 2], matrix: &Tensor, other: &Tensor) -> String {
        let operands = if side == 0 { [matrix, other] } else { [other, matrix] };
        let result = Op::MatMul { transposed }.apply(&operands).unwrap();
        format!("{} {:?}", result.ty, result.values::<f32>())
    }

    #[test]
    fn it_equals_the_dense_product_on_either_side_even_with_infinities() {
        for side in 0..2 {
            for transposed in [[false, false], [false, true], [true, false], [true, true]] {
                let matrix_shape = if (side == 0) == transposed[side] { [4, 5] } else { [5, 4] };
                let other_shape = if (side == 0) == transposed[1 - side] { [2, 3, 4] } else { [2, 4, 3] };
                let dense = Tensor::from_f32(&matrix_shape, &numbers(&matrix_shape));
                let sparse = Tensor::sparse(&matrix_shape, numbers(&matrix_shape).into_iter().enumerate());
                let mut other = Tensor::from_f32(&other_shape, &numbers(&other_shape));
                other.values_mut::<f32>()[7] = f32::INFINITY;
                assert_eq!(product(side, transposed, &sparse, &other), product(side, transposed, &dense, &other));
            }
        }
    }
}
