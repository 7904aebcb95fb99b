//! Finds a layer's tap: where its inputs x and its outputs can be read while the model runs.
//!
//! Calibration needs each layer's real inputs, to judge and to refit its pruned weights. They are somewhere in the
//! tensors that its operator reads, and a tap says in which, and how the vectors lie there. A layer computes W x
//! for each vector x, where W is its weights.

use super::layers::{Contraction, Traced, UNUSED, is_basic_product, other_input};
use crate::graph::{Operator, WireId};
use crate::matrix::Conv;

/// How many operators may lie between a product and the sum that it is a residual branch of.
const FARTHEST_SUM: usize = 8;

/// The input of a Gemm or a Conv that is added to the product.
const ADDEND_INPUT: usize = 2;

const UNREADABLE_INPUT: &str = "its input cannot be read as real numbers";

/// How the vectors that a layer reads or writes lie in a tensor.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum VectorArrangement {
    /// Along the last axis.
    Rows,
    /// Along the last axis but one.
    Columns,
    /// As the patches of images, channels first.
    Patches(Conv),
}

impl VectorArrangement {
    /// How a product of matrices has its vectors: as columns if they are on the right of the weights.
    fn of_vectors(are_columns: bool) -> Self {
        if are_columns { Self::Columns } else { Self::Rows }
    }
}

/// The wires that carry a layer's inputs and outputs.
pub(crate) struct Tap {
    /// The index of the layer's operator.
    pub operator: usize,
    pub input: WireId,
    pub input_arrangement: VectorArrangement,
    /// What the input holds where it means zero.
    pub zero_point: f32,
    /// Which matrix the layer is, if its operator's weights are a batch of matrices. For each leading axis of the
    /// weights, this has the matrix's index and the axis's length.
    pub batch: Vec<(usize, usize)>,
    pub output: WireId,
    pub output_arrangement: VectorArrangement,
    /// If the output is alpha W x plus a constant, that constant. Otherwise W x cannot be read from it.
    pub bias: Option<Vec<f32>>,
    /// The earlier value that the output is added to, if the layer ends a residual branch.
    pub residual: Option<WireId>,
}

impl Tap {
    /// The wires that are known before the layer runs: its input, and its residual if it has one.
    pub fn reads(&self) -> Vec<WireId> {
        [self.input].into_iter().chain(self.residual).collect()
    }

    /// The wires of [`Self::reads`], and the output.
    pub fn wires(&self) -> Vec<WireId> {
        [self.reads(), vec![self.output]].concat()
    }
}

/// The value that a product's x is read from.
struct TappedInput {
    wire: WireId,
    zero_point: f32,
    /// Whether it is x itself. Otherwise it is integers, which lack x's scale.
    is_real: bool,
}

impl TappedInput {
    fn real(wire: WireId) -> Self {
        Self { wire, zero_point: 0.0, is_real: true }
    }
}

impl Traced<'_> {
    /// The tap of a layer, or why it has none.
    pub fn tap(&self, layer: usize) -> Result<Tap, &'static str> {
        let operator = &self.network.operators[self.operator_of(layer)];
        if operator.kind == UNUSED {
            return Err("the model's graph does not use it");
        }
        if operator.is_nested {
            return Err("it is inside an If, Loop or Scan");
        }
        if matches!(operator.kind.as_str(), "LSTM" | "GRU" | "RNN" | "com.microsoft.DynamicQuantizeLSTM") {
            return Err("it is recurrent");
        }
        if is_basic_product(&operator.kind) || is_gemm(operator) {
            self.product_tap(layer).ok_or(UNREADABLE_INPUT)
        } else {
            self.input_only_tap(layer).ok_or("its inputs are not whole vectors of one tensor")
        }
    }

    /// The tap of a MatMul, a Gemm or a Conv, or of one of their quantised forms.
    fn product_tap(&self, layer: usize) -> Option<Tap> {
        let origin = &self.trace.origins[layer];
        let site = &self.model.sites[layer];
        let operator = &self.network.operators[origin.operator];
        let input = self.tapped_input(operator, origin.position).filter(|input| self.varies[input.wire])?;
        let output = operator.output()?;
        let (input_arrangement, output_arrangement) = self.arrangements(layer);
        let batch = if site.info.conv.is_some() { Vec::new() } else { self.index_in_batch(layer) };

        let is_float = matches!(operator.kind.as_str(), "MatMul" | "Gemm" | "Conv");
        // A batch's output holds the other matrices' results too, and an alpha of 0 leaves nothing of W x.
        let output_shows_layer = batch.is_empty() && site.info.alpha != 0.0;
        let mut bias = None;
        let mut residual = None;
        if output_shows_layer && is_float {
            let has_addend = operator.input(ADDEND_INPUT).is_some() && operator.float("beta", 1.0) != 0.0;
            bias = if has_addend { site.bias.clone() } else { Some(vec![0.0; site.info.rows]) };
            residual = self.residual(output, origin.operator);
        } else if output_shows_layer && input.is_real {
            residual = self.rescaled(output).and_then(|real_output| self.residual(real_output, origin.operator));
        }
        Some(Tap {
            operator: origin.operator,
            input: input.wire,
            input_arrangement,
            zero_point: input.zero_point,
            batch,
            output,
            output_arrangement,
            bias,
            residual,
        })
    }

    /// How the vectors lie in the input of a layer's product, and in its output.
    fn arrangements(&self, layer: usize) -> (VectorArrangement, VectorArrangement) {
        let origin = &self.trace.origins[layer];
        let info = &self.model.sites[layer].info;
        if let Some(conv) = &info.conv {
            // An output vector is one pixel's channels, which is a patch of size 1.
            let pointwise = Conv::plain(info.rows, vec![1; conv.kernel.len()]);
            // A depthwise Conv is one layer, which has the outputs of all its groups.
            let groups = if conv.depthwise { 1 } else { conv.groups };
            let output = Conv { group: conv.group, groups, ..pointwise };
            return (VectorArrangement::Patches(conv.clone()), VectorArrangement::Patches(output));
        }
        let operator = &self.network.operators[origin.operator];
        let is_left = origin.position == 0;
        let transposes_input = is_gemm(operator) && operator.integer(if is_left { "transB" } else { "transA" }, 0) != 0;
        (VectorArrangement::of_vectors(is_left != transposes_input), VectorArrangement::of_vectors(is_left))
    }

    /// Along each leading axis of a batch of matrices, the layer's index and the axis's length.
    fn index_in_batch(&self, layer: usize) -> Vec<(usize, usize)> {
        let origin = &self.trace.origins[layer];
        let operator = &self.network.operators[origin.operator];
        let Some(weights) = self.trace.constants.input(operator, origin.position) else { return Vec::new() };
        let mut index = Vec::new();
        // `part` numbers the matrices in row-major order. The last two axes are those of one matrix.
        let mut part = origin.part;
        for &length in weights.view.shape.iter().rev().skip(2) {
            index.insert(0, (part % length, length));
            part /= length;
        }
        index
    }

    /// The tap of an Einsum or a ConvTranspose, whose output is not read: W x is worked out from x.
    fn input_only_tap(&self, layer: usize) -> Option<Tap> {
        let origin = &self.trace.origins[layer];
        let info = &self.model.sites[layer].info;
        let operator = &self.network.operators[origin.operator];
        let shape = &self.trace.constants.input(operator, origin.position)?.view.shape;
        let input_arrangement = match operator.kind.as_str() {
            "ConvTranspose" => {
                let pointwise = Conv::plain(info.cols, vec![1; shape.len() - 2]);
                VectorArrangement::Patches(Conv { group: origin.part, groups: shape[0] / info.cols, ..pointwise })
            }
            "Einsum" => {
                let contraction = Contraction::of(operator, origin.position, shape.len())?;
                if !contraction.batch.is_empty() {
                    return None;
                }
                match contraction.axes_after_inputs? {
                    0 => VectorArrangement::Rows,
                    1 => VectorArrangement::Columns,
                    axes if contraction.axes_before_inputs == Some(1) => {
                        VectorArrangement::Patches(Conv::plain(info.cols, vec![1; axes]))
                    }
                    _ => return None,
                }
            }
            _ => return None,
        };
        Some(Tap {
            operator: origin.operator,
            input: operator.input(1 - origin.position).filter(|&input| self.varies[input])?,
            input_arrangement,
            zero_point: 0.0,
            batch: Vec::new(),
            output: operator.output()?,
            output_arrangement: VectorArrangement::Rows,
            bias: None,
            residual: None,
        })
    }

    /// Where to read x for a product whose weights are its input `weights_position`.
    fn tapped_input(&self, operator: &Operator, weights_position: usize) -> Option<TappedInput> {
        let input_is_right = weights_position == 0;
        let (position, zero_point_position) = match (operator.kind.as_str(), input_is_right) {
            // These take both operands, and then both zero points.
            ("MatMulInteger" | "ConvInteger", false) => (0, 2),
            ("MatMulInteger" | "ConvInteger", true) => (1, 3),
            // These take each operand with its scale and its zero point.
            ("QLinearMatMul" | "QLinearConv" | "com.microsoft.QGemm", false) => (0, 2),
            ("QLinearMatMul" | "QLinearConv" | "com.microsoft.QGemm", true) => (3, 5),
            _ => return operator.input(usize::from(input_is_right)).map(TappedInput::real),
        };
        let wire = operator.input(position)?;
        if let Some(quantiser) = self.network.producer(wire)
            && quantiser.kind == "DynamicQuantizeLinear"
        {
            return quantiser.input(0).map(TappedInput::real);
        }
        let zero_point = match operator.input(zero_point_position) {
            Some(zero_point) => self.trace.constants.scalar(zero_point, &self.model.store)? as f32,
            None => 0.0,
        };
        Some(TappedInput { wire, zero_point, is_real: false })
    }

    /// The real product that `Mul(Cast(product), Mul(x_scale, w_scale))` makes of an integer one.
    fn rescaled(&self, product: WireId) -> Option<WireId> {
        let cast = self.network.sole_consumer(product).filter(|next| next.kind == "Cast")?.output()?;
        let rescale = self.network.sole_consumer(cast).filter(|next| next.kind == "Mul")?;
        let scales = self.network.producer(other_input(rescale, cast)?).filter(|scales| scales.kind == "Mul")?;
        let has_constant_scale = scales.reads().any(|scale| self.trace.constants.get(scale).is_some());
        if has_constant_scale { rescale.output() } else { None }
    }

    /// Follows `wire` past its bias and its rounding to a sum with a value from before the operator `product`.
    fn residual(&self, mut wire: WireId, product: usize) -> Option<WireId> {
        for _ in 0..FARTHEST_SUM {
            let next = self.network.sole_consumer(wire).filter(|next| !next.is_nested)?;
            match next.kind.as_str() {
                "Add" => {
                    let other = other_input(next, wire)?;
                    if self.varies[other] {
                        let is_earlier = self.network.wires[other].producer.is_some_and(|producer| producer < product);
                        return is_earlier.then_some(other);
                    }
                }
                "Identity" | "Dropout" | "QuantizeLinear" | "DequantizeLinear" => {}
                _ => return None,
            }
            wire = next.output()?;
        }
        None
    }
}

fn is_gemm(operator: &Operator) -> bool {
    matches!(operator.kind.as_str(), "Gemm" | "com.microsoft.QGemm")
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::graph::Attribute;
    use crate::model::examples::Example;

    #[test]
    fn a_residual_branch_is_tapped_with_the_value_that_it_is_added_to() {
        let mut example = Example::default();
        let x = example.input(&[1, 4]);
        let stream = example.apply("Relu", &[x]);
        let product = example.matmul(stream, "w", &[4, 4]);
        let bias = example.floats("b", &[4]);
        let biased = example.apply("Add", &[product, bias]);
        let y = example.apply("Add", &[stream, biased]);
        let tap = example.finish(y).traced().tap(0).unwrap();
        assert_eq!((tap.input, tap.output, tap.residual), (stream, product, Some(stream)));
        assert_eq!((tap.input_arrangement, tap.output_arrangement), (VectorArrangement::Rows, VectorArrangement::Rows));
        // The bias is added after the tapped output.
        assert_eq!(tap.bias, Some(vec![0.0; 4]));
    }

    #[test]
    fn weights_on_the_left_read_columns_unless_the_input_is_transposed() {
        for (transposed, expected) in [(0, VectorArrangement::Columns), (1, VectorArrangement::Rows)] {
            let mut example = Example::default();
            let x = example.input(&[4, 4]);
            let weights = example.floats("w", &[2, 4]);
            let y = example.builder.apply("Gemm", &[weights, x], [("transB", Attribute::integer(transposed))]);
            let tap = example.finish(y).traced().tap(0).unwrap();
            assert_eq!((tap.input_arrangement, tap.output_arrangement), (expected, VectorArrangement::Columns));
        }
    }

    #[test]
    fn a_matrix_of_a_batch_knows_its_place() {
        let mut example = Example::default();
        let x = example.input(&[2, 3, 1, 4]);
        let y = example.matmul(x, "w", &[2, 3, 4, 5]);
        let tap = example.finish(y).traced().tap(5).unwrap();
        assert_eq!(tap.batch, [(1, 2), (2, 3)]);
        assert_eq!(tap.bias, None);
    }

    #[test]
    fn a_recurrent_layer_has_no_tap() {
        let mut example = Example::default();
        let x = example.input(&[5, 1, 4]);
        let weights = example.floats("w", &[1, 3, 4]);
        let recurrence = example.floats("r", &[1, 3, 3]);
        let y = example.apply("RNN", &[x, weights, recurrence]);
        assert_eq!(example.finish(y).traced().tap(1).err(), Some("it is recurrent"));
    }
}
