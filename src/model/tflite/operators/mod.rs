//! TFLite's operators, each as a rule that adds ONNX's operators to the network.
//!
//! A rule for quantised tensors gives exactly the levels of LiteRT's reference kernel, or else fails.

mod arithmetic;
mod blocks;
mod call;
mod functions;
mod products;
mod resize;
mod shapes;
mod slices;
mod tables;

use super::layout::AxisOrder;
use super::levels::Bounds;
use crate::error::Result;
use crate::graph::WireId;
pub(super) use call::Call;

/// The wire of an operator's result, and the order of its axes there.
type Arranged = (WireId, AxisOrder);

#[derive(Clone, Copy)]
pub(super) enum Rule {
    One(fn(&mut Call<'_, '_>) -> Result<Arranged>),
    Many(fn(&mut Call<'_, '_>) -> Result<Vec<Arranged>>),
}

pub(super) fn rule(kind: &str) -> Option<Rule> {
    use Rule::{Many, One};
    Some(match kind {
        "CONV_2D" => One(products::convolution),
        "DEPTHWISE_CONV_2D" => One(products::depthwise),
        "TRANSPOSE_CONV" => One(products::transposed_convolution),
        "FULLY_CONNECTED" => One(products::fully_connected),
        "BATCH_MATMUL" => One(products::batch_matmul),
        "AVERAGE_POOL_2D" => One(products::average_pool),
        "MAX_POOL_2D" => One(products::max_pool),

        "ADD" => One(|call| arithmetic::binary(call, "Add")),
        "SUB" => One(|call| arithmetic::binary(call, "Sub")),
        "MUL" => One(|call| arithmetic::binary(call, "Mul")),
        "DIV" => One(|call| arithmetic::unquantised(call, "Div")),
        "POW" => One(|call| arithmetic::unquantised(call, "Pow")),
        "SQUARED_DIFFERENCE" => One(arithmetic::squared_difference),
        "MAXIMUM" => One(|call| arithmetic::extreme(call, "Max")),
        "MINIMUM" => One(|call| arithmetic::extreme(call, "Min")),
        "PRELU" => One(|call| arithmetic::binary(call, "PRelu")),
        "MEAN" => One(|call| arithmetic::total(call, "ReduceMean")),
        "SUM" => One(|call| arithmetic::total(call, "ReduceSum")),
        "REDUCE_PROD" => One(arithmetic::reduce_product),
        "REDUCE_MAX" => One(|call| arithmetic::reduce_extreme(call, "ReduceMax")),
        "REDUCE_MIN" => One(|call| arithmetic::reduce_extreme(call, "ReduceMin")),
        "ARG_MAX" => One(|call| arithmetic::index_of(call, "ArgMax")),
        "ARG_MIN" => One(|call| arithmetic::index_of(call, "ArgMin")),
        "SOFTMAX" => One(arithmetic::softmax),

        "RELU" => One(|call| functions::relu(call, Bounds::RELU)),
        "RELU6" => One(|call| functions::relu(call, Bounds::RELU6)),
        "RELU_N1_TO_1" => One(|call| functions::relu(call, Bounds::RELU_N1_TO_1)),
        "RELU_0_TO_1" => One(|call| functions::relu(call, Bounds(0.0, 1.0))),
        "LEAKY_RELU" => One(functions::leaky_relu),
        "HARD_SWISH" => One(functions::hard_swish),
        "LOGISTIC" => One(|call| functions::curve(call, "Sigmoid", |x| 1.0 / (1.0 + libm::expf(-x)))),
        "TANH" => One(|call| functions::curve(call, "Tanh", libm::tanhf)),
        "ELU" => One(|call| functions::curve(call, "Elu", |x| if x < 0.0 { libm::expm1f(x) } else { x })),
        "EXP" => One(|call| functions::curve(call, "Exp", libm::expf)),
        "GELU" => One(functions::gelu),
        "ABS" => One(functions::absolute),
        "RSQRT" => One(functions::inverse_root),
        "SQUARE" => One(functions::square),
        "NEG" => One(|call| functions::unquantised(call, "Neg")),
        "LOG" => One(|call| functions::unquantised(call, "Log")),
        "SQRT" => One(|call| functions::unquantised(call, "Sqrt")),
        "FLOOR" => One(|call| functions::unquantised(call, "Floor")),
        "ROUND" => One(|call| functions::unquantised(call, "Round")),
        "SIN" => One(|call| functions::unquantised(call, "Sin")),
        "COS" => One(|call| functions::unquantised(call, "Cos")),
        "CAST" => One(functions::cast),
        "QUANTIZE" => One(functions::quantise),
        "DEQUANTIZE" => One(functions::dequantise),

        "RESHAPE" => One(shapes::reshape),
        "SQUEEZE" => One(shapes::squeeze),
        "EXPAND_DIMS" => One(shapes::expand_dims),
        "TRANSPOSE" => One(shapes::transpose),
        "SHAPE" => One(shapes::shape),
        "CONCATENATION" => One(shapes::concatenate),
        "PACK" => One(shapes::pack),
        "TILE" => One(shapes::tile),
        "DEPTH_TO_SPACE" => One(|call| shapes::move_blocks(call, "DepthToSpace")),
        "SPACE_TO_DEPTH" => One(|call| shapes::move_blocks(call, "SpaceToDepth")),
        "SPACE_TO_BATCH_ND" => One(blocks::space_to_batch),
        "BATCH_TO_SPACE_ND" => One(blocks::batch_to_space),
        "PAD" | "PADV2" => One(slices::pad),
        "MIRROR_PAD" => One(slices::mirror_pad),
        "SLICE" => One(slices::slice),
        "STRIDED_SLICE" => One(slices::strided_slice),
        "GATHER" => One(slices::gather),
        "SPLIT" => Many(slices::split_evenly),
        "SPLIT_V" => Many(slices::split_by_sizes),
        "UNPACK" => Many(slices::unpack),
        "RESIZE_NEAREST_NEIGHBOR" => One(resize::nearest),
        "RESIZE_BILINEAR" => One(resize::bilinear),
        _ => return None,
    })
}
