//! MatMul and Gemm.

use super::exact_shape;
use super::maps::scaled;
use crate::error::Result;
use crate::graph::operators::call::Call;
use crate::graph::{Builder, Value};

/// NumPy's product: a vector counts as a matrix, and loses the axis that it gained.
pub fn matmul(builder: &Builder, a: &Value, b: &Value) -> Result<Value> {
    let left = if a.rank() == 1 { builder.reshape(a, &[1, a.count()])? } else { a.clone() };
    let right = if b.rank() == 1 { builder.reshape(b, &[b.count(), 1])? } else { b.clone() };
    let product = builder.matmul(&left, &right, [false, false])?;
    let mut shape = product.shape().to_vec();
    if a.rank() == 1 {
        shape.remove(shape.len() - 2);
    }
    if b.rank() == 1 {
        shape.pop();
    }
    builder.reshape(&product, &shape)
}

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
    let Some(addend) = call.optional(2)?.filter(|_| beta != 0.0) else { return Ok(product) };
    call.reshape(&call.add(&product, &scaled(call, addend, beta)?)?, product.shape())
}
