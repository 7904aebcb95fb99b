//! MatMul and Gemm, which differ from the primitive in that they also take vectors.

use super::maps::scaled;
use super::{NONE_TRANSPOSED, exact_shape};
use crate::error::Result;
use crate::graph::operators::call::Call;
use crate::graph::{Builder, Value};

/// NumPy's product: a vector counts as a matrix, and loses the axis that it gained.
pub fn matmul(builder: &Builder, a: &Value, b: &Value) -> Result<Value> {
    let left = if a.rank() == 1 { builder.reshape(a, &[1, a.count()])? } else { a.clone() };
    let right = if b.rank() == 1 { builder.reshape(b, &[b.count(), 1])? } else { b.clone() };
    let product = builder.matmul(&left, &right, NONE_TRANSPOSED)?;
    let mut shape = product.shape().to_vec();
    if a.rank() == 1 {
        shape.remove(shape.len() - 2);
    }
    if b.rank() == 1 {
        shape.pop();
    }
    builder.reshape(&product, &shape)
}

/// `alpha * a * b + beta * c`, where a and b may be transposed first.
pub fn gemm(call: &Call<'_>) -> Result<Value> {
    let a = call.operand(0)?;
    let b = call.operand(1)?;
    exact_shape::<2>(b)?;
    let is_vector = a.rank() == 1;
    let rows = if is_vector { call.reshape(a, &[1, a.count()])? } else { a.clone() };
    let mut product = call.matmul(&rows, b, [call.flag("transA", false) && !is_vector, call.flag("transB", false)])?;
    if is_vector {
        product = call.reshape(&product, &[product.count()])?;
    }
    let product = scaled(call, &product, call.float("alpha", 1.0))?;
    let beta = call.float("beta", 1.0);
    match call.optional(2)? {
        Some(addend) if beta != 0.0 => {
            let sum = call.add(&product, &scaled(call, addend, beta)?)?;
            // This fails if the addend has broadcast the product to more elements.
            call.reshape(&sum, product.shape())
        }
        _ => Ok(product),
    }
}
