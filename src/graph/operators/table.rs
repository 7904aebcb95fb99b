//! The table of operators: for each of ONNX's names, its class and the rule that lowers it.

use std::collections::BTreeMap;

use super::call::{Call, Item};
use super::rules::recurrent::{self, Cell};
use super::rules::reductions::{self, reduce};
use super::rules::{
    attention, einsum, grid, indexing, maps, norms, products, quantised, random, requantised, resize, scatter,
    searches, sequences, shapes, transformers, trigonometry, windows,
};
use crate::error::Result;
use crate::graph::{Binary, Network, Reduction, Unary, Value};

/// What the passes that find layers and channels may assume of an operator, whatever the shapes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Class {
    /// The operator treats every element alike, and its inputs broadcast. It may also sum along axes that it keeps
    /// whole, as Softmax does, since no order changes such a sum.
    Elementwise,
    /// The operator reduces the axes that its second input lists, in no particular order.
    Reducing,
    /// The operator's result is its first input's elements, each once.
    Rearranging,
    /// The operator's result has its first input's element type.
    TypeKeeping,
    /// Nothing may be assumed.
    Other,
}

/// The function that lowers an operator to primitives.
#[derive(Clone, Copy)]
pub(super) enum Rule {
    /// Gives the operator's one output.
    One(fn(&Call<'_>) -> Result<Value>),
    /// Gives its outputs, at least up to the last that is wanted.
    Many(fn(&Call<'_>) -> Result<Vec<Value>>),
    /// Gives one output, which may be a sequence.
    Item(fn(&Call<'_>) -> Result<Item>),
}

/// The class and the rule of an operator. If and Loop are not here, since running bodies is the interpreter's work.
#[allow(clippy::too_many_lines, reason = "a table with a line for each operator")]
pub(super) fn entry(kind: &str) -> Option<(Class, Rule)> {
    use Class::{Elementwise, Other, Rearranging, Reducing, TypeKeeping};
    use Reduction::{Max, Min, Product};
    use Rule::{Item, Many, One};
    Some(match kind {
        "Abs" => (Elementwise, One(|call| maps::unary(call, Unary::Abs))),
        "Ceil" => (Elementwise, One(|call| maps::unary(call, Unary::Ceil))),
        "Cos" => (Elementwise, One(|call| maps::unary(call, Unary::Cos))),
        "Erf" => (Elementwise, One(|call| maps::unary(call, Unary::Erf))),
        "Exp" => (Elementwise, One(|call| maps::unary(call, Unary::Exp))),
        "Floor" => (Elementwise, One(|call| maps::unary(call, Unary::Floor))),
        "Log" => (Elementwise, One(|call| maps::unary(call, Unary::Log))),
        "Neg" => (Elementwise, One(|call| maps::unary(call, Unary::Neg))),
        "Round" => (Elementwise, One(|call| maps::unary(call, Unary::Round))),
        "Sigmoid" => (Elementwise, One(|call| maps::unary(call, Unary::Sigmoid))),
        "Sin" => (Elementwise, One(|call| maps::unary(call, Unary::Sin))),
        "Sqrt" => (Elementwise, One(|call| maps::unary(call, Unary::Sqrt))),
        "Tanh" => (Elementwise, One(|call| maps::unary(call, Unary::Tanh))),
        "Acos" => (Elementwise, One(|call| maps::formula(call, trigonometry::acos))),
        "Acosh" => (Elementwise, One(|call| maps::formula(call, trigonometry::acosh))),
        "Asin" => (Elementwise, One(|call| maps::formula(call, trigonometry::asin))),
        "Asinh" => (Elementwise, One(|call| maps::formula(call, trigonometry::asinh))),
        "Atan" => (Elementwise, One(|call| maps::formula(call, trigonometry::atan))),
        "Atanh" => (Elementwise, One(|call| maps::formula(call, trigonometry::atanh))),
        "Cosh" => (Elementwise, One(|call| maps::formula(call, trigonometry::cosh))),
        "Sinh" => (Elementwise, One(|call| maps::formula(call, trigonometry::sinh))),
        "Tan" => (Elementwise, One(|call| maps::formula(call, trigonometry::tan))),
        "IsNaN" => (Elementwise, One(|call| maps::formula(call, maps::is_nan))),
        "IsInf" => (Elementwise, One(maps::is_infinite)),
        "Add" => (Elementwise, One(|call| maps::binary(call, Binary::Add))),
        "Sub" => (Elementwise, One(|call| maps::binary(call, Binary::Sub))),
        "Mul" => (Elementwise, One(|call| maps::binary(call, Binary::Mul))),
        "Div" => (Elementwise, One(|call| maps::binary(call, Binary::Div))),
        "And" => (Elementwise, One(|call| maps::binary(call, Binary::Min))),
        "Or" => (Elementwise, One(|call| maps::binary(call, Binary::Max))),
        "Equal" => (Elementwise, One(|call| maps::binary(call, Binary::Equal))),
        "Less" => (Elementwise, One(|call| maps::binary(call, Binary::Less))),
        "LessOrEqual" => (Elementwise, One(|call| maps::binary(call, Binary::LessOrEqual))),
        "Greater" => (Elementwise, One(|call| maps::mirrored(call, Binary::Less))),
        "GreaterOrEqual" => (Elementwise, One(|call| maps::mirrored(call, Binary::LessOrEqual))),
        "Sum" => (Elementwise, One(|call| maps::chain(call, Binary::Add))),
        "Max" => (Elementwise, One(|call| maps::chain(call, Binary::Max))),
        "Min" => (Elementwise, One(|call| maps::chain(call, Binary::Min))),
        "Mean" => (Elementwise, One(maps::mean)),
        "Xor" => (Elementwise, One(maps::xor)),
        "Cast" => (Elementwise, One(maps::cast)),
        "Clip" => (Elementwise, One(maps::clip)),
        "Sign" => (Elementwise, One(maps::sign)),
        "Mod" => (Elementwise, One(maps::modulo)),
        "Pow" => (Elementwise, One(maps::pow)),
        "LeakyRelu" => (Elementwise, One(maps::leaky_relu)),
        "Celu" => (Elementwise, One(maps::celu)),
        "Selu" => (Elementwise, One(maps::selu)),
        "Gelu" => (Elementwise, One(maps::gelu)),
        "HardSwish" => (Elementwise, One(maps::hard_swish)),
        "Swish" => (Elementwise, One(maps::swish)),
        "Mish" => (Elementwise, One(maps::mish)),
        "Not" => (Elementwise, One(|call| maps::formula(call, maps::not))),
        "Relu" => (Elementwise, One(|call| call.max(call.operand(0)?, 0.0))),
        "Reciprocal" => (Elementwise, One(|call| call.div(1.0, call.operand(0)?))),
        "PRelu" => (Elementwise, One(|call| maps::leaky(call, call.operand(0)?, call.operand(1)?))),
        "Elu" => (Elementwise, One(|call| maps::elu(call, call.operand(0)?, call.float("alpha", 1.0)))),
        "HardSigmoid" => (
            Elementwise,
            One(|call| maps::hard_sigmoid(call, call.operand(0)?, call.float("alpha", 0.2), call.float("beta", 0.5))),
        ),
        "Softplus" => (Elementwise, One(|call| maps::formula(call, maps::softplus))),
        "Softsign" => (Elementwise, One(|call| maps::formula(call, maps::softsign))),
        "ThresholdedRelu" => {
            (Elementwise, One(|call| maps::thresholded(call, call.operand(0)?, call.float("alpha", 1.0))))
        }
        "Where" => (Elementwise, One(|call| call.select(call.operand(0)?, call.operand(1)?, call.operand(2)?))),
        "Dropout" => (Elementwise, Many(maps::dropout)),
        "CastLike" => (Other, One(|call| call.cast(call.operand(0)?, call.operand(1)?.element()))),
        "BitCast" => (Other, One(maps::bit_cast)),
        "spc.Align" => (Other, One(maps::align)),

        "ReduceL1" => (Reducing, One(|call| reduce(call, reductions::l1))),
        "ReduceL2" => (Reducing, One(|call| reduce(call, reductions::l2))),
        "ReduceMean" => (Reducing, One(|call| reduce(call, reductions::mean))),
        "ReduceSum" => (Reducing, One(|call| reduce(call, reductions::sum))),
        "ReduceSumSquare" => (Reducing, One(|call| reduce(call, reductions::sum_of_squares))),
        "ReduceLogSum" => (Reducing, One(|call| reduce(call, reductions::log_sum))),
        "ReduceLogSumExp" => (Reducing, One(|call| reduce(call, reductions::log_sum_exp))),
        "ReduceMax" => (Reducing, One(|call| reduce(call, |builder, x, axes| builder.reduce(Max, x, axes)))),
        "ReduceMin" => (Reducing, One(|call| reduce(call, |builder, x, axes| builder.reduce(Min, x, axes)))),
        "ReduceProd" => (Reducing, One(|call| reduce(call, |builder, x, axes| builder.reduce(Product, x, axes)))),
        "ArgMax" => (Other, One(|call| reductions::index_of(call, Max))),
        "ArgMin" => (Other, One(|call| reductions::index_of(call, Min))),
        "CumSum" => (Other, One(reductions::running_sum)),
        "Softmax" => (Elementwise, One(|call| reductions::normalise(call, reductions::softmax))),
        "LogSoftmax" => (Elementwise, One(|call| reductions::normalise(call, reductions::log_softmax))),

        "BatchNormalization" => (Other, Many(norms::batch)),
        "GroupNormalization" => (Other, One(norms::group)),
        "InstanceNormalization" => (Other, One(norms::instance)),
        "LayerNormalization" => (Elementwise, Many(norms::layer)),
        "LpNormalization" => (Elementwise, One(norms::unit_length)),
        "LRN" => (Other, One(norms::local_response)),
        "RMSNormalization" => (Elementwise, One(norms::root_mean_square)),

        "MatMul" => (Other, One(|call| products::matmul(call, call.operand(0)?, call.operand(1)?))),
        "Gemm" => (Other, One(products::gemm)),
        "Einsum" => (Other, One(einsum::einsum)),
        "RotaryEmbedding" => (Other, One(attention::rotary_embedding)),
        "Conv" => (Other, One(windows::conv)),
        "ConvTranspose" => (Other, One(windows::conv_transpose)),
        "AveragePool" => (Other, One(windows::average_pool)),
        "GlobalAveragePool" => (Other, One(windows::global_average)),
        "GlobalMaxPool" => (Other, One(windows::global_max)),
        "Resize" => (Other, One(resize::resize)),
        "GridSample" => (Other, One(grid::sample)),
        "MaxPool" => (TypeKeeping, Many(windows::max_pool)),
        "Attention" => (Other, Many(attention::attention)),
        "RNN" => (Other, Many(|call| recurrent::unroll(call, Cell::Plain))),
        "GRU" => (Other, Many(|call| recurrent::unroll(call, Cell::Gated))),
        "LSTM" => (Other, Many(|call| recurrent::unroll(call, Cell::LongShortTerm))),

        "Identity" => (Rearranging, Item(shapes::identity)),
        "Reshape" => (Rearranging, One(shapes::reshape)),
        "Flatten" => (Rearranging, One(shapes::flatten)),
        "Squeeze" => (Rearranging, One(shapes::squeeze)),
        "Unsqueeze" => (Rearranging, One(shapes::unsqueeze)),
        "Transpose" => (Rearranging, One(shapes::transpose)),
        "DepthToSpace" => (Rearranging, One(shapes::depth_to_space)),
        "SpaceToDepth" => (Rearranging, One(shapes::space_to_depth)),
        "Concat" => (TypeKeeping, One(shapes::concat)),
        "Expand" => (TypeKeeping, One(shapes::expand)),
        "Tile" => (TypeKeeping, One(shapes::tile)),
        "Split" => (TypeKeeping, Many(shapes::split)),
        "Shape" => (Other, One(shapes::shape)),
        "Size" => (Other, One(shapes::size)),
        "ConstantOfShape" => (Other, One(shapes::filled)),
        "Range" => (Other, One(shapes::range)),
        "Slice" => (TypeKeeping, One(indexing::slice)),
        "Gather" => (TypeKeeping, One(indexing::gather)),
        "GatherElements" => (TypeKeeping, One(indexing::gather_elements)),
        "GatherND" => (TypeKeeping, One(indexing::gather_nd)),
        "Pad" => (TypeKeeping, One(indexing::pad)),
        "Trilu" => (TypeKeeping, One(indexing::triangle)),
        "ReverseSequence" => (TypeKeeping, One(indexing::reverse_sequences)),
        "OneHot" => (Other, One(indexing::one_hot)),
        "EyeLike" => (Other, One(indexing::eye)),
        "ScatterElements" => (TypeKeeping, One(scatter::elements)),
        "ScatterND" => (TypeKeeping, One(scatter::slices)),
        "NonZero" => (Other, One(searches::non_zero)),
        "NonMaxSuppression" => (Other, One(searches::suppress_overlaps)),
        "TopK" => (Other, Many(searches::top)),
        "RandomNormal" | "RandomNormalLike" => (Other, One(random::normal)),
        "RandomUniform" | "RandomUniformLike" => (Other, One(random::uniform)),

        "SequenceConstruct" | "SequenceEmpty" => (Other, Item(sequences::construct)),
        "SequenceErase" => (Other, Item(sequences::erase)),
        "SequenceInsert" => (Other, Item(sequences::insert)),
        "SplitToSequence" => (Other, Item(sequences::split)),
        "SequenceAt" => (Other, One(sequences::at)),
        "SequenceLength" => (Other, One(sequences::length)),
        "ConcatFromSequence" => (Other, One(sequences::concat)),

        "QuantizeLinear" | "com.microsoft.QuantizeLinear" => (Other, One(quantised::quantise)),
        "DequantizeLinear" | "com.microsoft.DequantizeLinear" => (Other, One(quantised::dequantise)),
        "DynamicQuantizeLinear" => (Other, Many(quantised::quantise_dynamically)),
        "MatMulInteger" => (Other, One(quantised::matmul_integer)),
        "ConvInteger" => (Other, One(quantised::conv_integer)),
        "QLinearMatMul" => (Other, One(quantised::linear_matmul)),
        "QLinearConv" => (Other, One(quantised::linear_conv)),
        _ => return Some((Other, rule_of_onnx_runtime(kind.strip_prefix("com.microsoft.")?)?)),
    })
}

/// The operators that ONNX Runtime's quantiser writes, and the fused ones that it reads or leaves beside them.
fn rule_of_onnx_runtime(name: &str) -> Option<Rule> {
    use Rule::{Many, One};
    Some(match name {
        "QGemm" => One(quantised::gemm),
        "QLinearAdd" => One(requantised::add),
        "QLinearMul" => One(requantised::mul),
        "QLinearSigmoid" => One(requantised::sigmoid),
        "QLinearLeakyRelu" => One(requantised::leaky_relu),
        "QLinearSoftmax" => One(requantised::softmax),
        "QLinearWhere" => One(requantised::select),
        "QLinearConcat" => One(requantised::concat),
        "QLinearAveragePool" => One(requantised::average_pool),
        "QLinearGlobalAveragePool" => One(requantised::global_average),
        "DynamicQuantizeLSTM" => Many(|call| recurrent::unroll(call, Cell::Quantised)),

        "Attention" => Many(transformers::attention),
        "QAttention" => Many(transformers::quantised_attention),
        "EmbedLayerNormalization" => Many(transformers::embeddings),
        "QEmbedLayerNormalization" => Many(transformers::quantised_embeddings),
        "SkipLayerNormalization" => Many(transformers::skip_layer_norm),
        "Gelu" | "BiasGelu" => One(transformers::gelu),
        "FastGelu" => One(transformers::fast_gelu),
        _ => return None,
    })
}

/// The class of an operator. Nothing is assumed of one that spc does not know.
pub(crate) fn class_of(kind: &str) -> Class {
    entry(kind).map_or(Class::Other, |(class, _)| class)
}

/// One operator of each kind that spc has no rule for, among `operators` and in their bodies, as messages name it.
pub(crate) fn unknown_operators(network: &Network, operators: &[usize]) -> Vec<String> {
    let mut unknown = BTreeMap::new();
    let mut waiting: Vec<usize> = operators.iter().rev().copied().collect();
    while let Some(index) = waiting.pop() {
        let operator = &network.operators[index];
        match operator.kind.as_str() {
            "Constant" => {}
            // Only the branch that is taken needs rules, and that shows when it runs.
            "If" => {}
            "Loop" => waiting.extend(operator.bodies().flat_map(|body| &body.operators)),
            kind if entry(kind).is_none() => {
                unknown.entry(kind).or_insert_with(|| network.place(operator));
            }
            _ => {}
        }
    }
    unknown.into_values().collect()
}
