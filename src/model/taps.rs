//! Where a layer's inputs and outputs can be read while the model runs.

use super::layers::{Contraction, Traced, UNUSED, is_basic_product, other_input};
use crate::graph::{Operator, WireId};
use crate::matrix::Conv;

/// How the vectors that a layer reads or writes lie in a tensor.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Arrangement {
    /// Along the last axis.
    Rows,
    /// Along the last axis but one.
    Columns,
    /// As the patches of images, channels first.
    Patches(Conv),
}

pub(crate) struct Tap {
    pub operator: usize,
    pub input: WireId,
    pub input_arrangement: Arrangement,
    /// What the input holds where it means zero.
    pub zero_point: f32,
    /// For one matrix of a batch: along each leading axis of the weights, its index and the length.
    pub batch: Vec<(usize, usize)>,
    pub output: WireId,
    pub output_arrangement: Arrangement,
    /// If the output is alpha W x and a constant, that constant. Otherwise W x cannot be read from it.
    pub bias: Option<Vec<f32>>,
    /// The earlier value that the output is added to.
    pub residual: Option<WireId>,
}

impl Traced<'_> {
    /// The tap of a layer, or why it has none.
    pub fn tap(&self, layer: usize) -> Result<Tap, &'static str> {
        let origin = &self.trace.origins[layer];
        let site = &self.model.sites[layer];
        let operator = &self.network.operators[origin.operator];
        if operator.kind == UNUSED {
            return Err("the model's graph does not use it");
        }
        if operator.is_nested {
            return Err("it is inside an If, Loop or Scan");
        }
        if matches!(operator.kind.as_str(), "LSTM" | "GRU" | "RNN" | "com.microsoft.DynamicQuantizeLSTM") {
            return Err("it is recurrent");
        }
        let is_gemm = matches!(operator.kind.as_str(), "Gemm" | "com.microsoft.QGemm");
        if !is_basic_product(&operator.kind) && !is_gemm {
            return self.input_tap(layer).ok_or("its inputs are not whole vectors of one tensor");
        }
        const UNSEEN: &str = "its input cannot be read as real numbers";
        let is_left = origin.position == 0;
        let (input, zero_point, is_real) = self.real_input(operator, is_left).ok_or(UNSEEN)?;
        let output = operator.output().filter(|_| self.varies[input]).ok_or(UNSEEN)?;

        let flipped = is_gemm && operator.integer(if is_left { "transB" } else { "transA" }, 0) != 0;
        let along = |is_columns| if is_columns { Arrangement::Columns } else { Arrangement::Rows };
        let mut input_arrangement = along(is_left != flipped);
        let mut output_arrangement = along(is_left);
        let mut batch = Vec::new();
        if let Some(conv) = &site.info.conv {
            let pointwise = Conv::plain(site.info.rows, vec![1; conv.kernel.len()]);
            input_arrangement = Arrangement::Patches(conv.clone());
            output_arrangement = Arrangement::Patches(Conv { group: conv.group, groups: conv.groups, ..pointwise });
        } else if let Some(weights) = self.trace.constants.input(operator, origin.position) {
            let mut part = origin.part;
            for &length in weights.view.shape.iter().rev().skip(2) {
                batch.insert(0, (part % length, length));
                part /= length;
            }
        }

        let is_float = matches!(operator.kind.as_str(), "MatMul" | "Gemm" | "Conv");
        let is_direct = batch.is_empty() && site.info.alpha != 0.0;
        let has_addend = operator.input(2).is_some() && operator.float("beta", 1.0) != 0.0;
        let bias = if has_addend { site.bias.clone() } else { Some(vec![0.0; site.info.rows]) };
        let product = if is_float { Some(output) } else { self.rescaled(output).filter(|_| is_real) };
        let residual = product.filter(|_| is_direct).and_then(|product| self.residual(product, origin.operator));
        Ok(Tap {
            operator: origin.operator,
            input,
            input_arrangement,
            zero_point,
            batch,
            output,
            output_arrangement,
            bias: bias.filter(|_| is_float && is_direct),
            residual,
        })
    }

    /// The tap of an Einsum or a ConvTranspose, whose W x is worked out from x.
    fn input_tap(&self, layer: usize) -> Option<Tap> {
        let origin = &self.trace.origins[layer];
        let info = &self.model.sites[layer].info;
        let operator = &self.network.operators[origin.operator];
        let shape = &self.trace.constants.input(operator, origin.position)?.view.shape;
        let input_arrangement = match operator.kind.as_str() {
            "ConvTranspose" => {
                let pointwise = Conv::plain(info.cols, vec![1; shape.len() - 2]);
                Arrangement::Patches(Conv { group: origin.part, groups: shape[0] / info.cols, ..pointwise })
            }
            "Einsum" => {
                let contraction = Contraction::of(operator, origin.position, shape.len())?;
                match contraction.axes_after_inputs.filter(|_| contraction.batch.is_empty())? {
                    0 => Arrangement::Rows,
                    1 => Arrangement::Columns,
                    axes if contraction.axes_before_inputs == Some(1) => {
                        Arrangement::Patches(Conv::plain(info.cols, vec![1; axes]))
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
            output_arrangement: Arrangement::Rows,
            bias: None,
            residual: None,
        })
    }

    /// The value that x is read from, its zero point, and whether it has x's scale too.
    fn real_input(&self, operator: &Operator, is_left: bool) -> Option<(WireId, f32, bool)> {
        let (position, zero_point) = match operator.kind.as_str() {
            "MatMulInteger" | "ConvInteger" => (usize::from(is_left), operator.input(2 + usize::from(is_left))),
            "QLinearMatMul" | "QLinearConv" | "com.microsoft.QGemm" => {
                (3 * usize::from(is_left), operator.input(2 + 3 * usize::from(is_left)))
            }
            _ => return Some((operator.input(usize::from(is_left))?, 0.0, true)),
        };
        let input = operator.input(position)?;
        if let Some(quantiser) =
            self.network.producer(input).filter(|operator| operator.kind == "DynamicQuantizeLinear")
        {
            return Some((quantiser.input(0)?, 0.0, true));
        }
        let Some(zero_point) = zero_point else { return Some((input, 0.0, false)) };
        let view = &self.trace.constants.get(zero_point).filter(|constant| constant.view.count() == 1)?.view;
        Some((input, view.values(&self.model.store)[0] as f32, false))
    }

    /// The real product that `Mul(Cast(product), Mul(x_scale, w_scale))` makes of an integer one.
    fn rescaled(&self, product: WireId) -> Option<WireId> {
        let cast = self.network.sole_consumer(product).filter(|next| next.kind == "Cast")?.output()?;
        let rescale = self.network.sole_consumer(cast).filter(|next| next.kind == "Mul")?;
        let scales = self.network.producer(other_input(rescale, cast)?).filter(|scales| scales.kind == "Mul")?;
        scales.reads().any(|scale| self.trace.constants.get(scale).is_some()).then_some(rescale.output()?)
    }

    /// Follows `value` past its bias and its rounding, to a sum with something computed before `node`.
    fn residual(&self, mut value: WireId, operator: usize) -> Option<WireId> {
        for _ in 0..8 {
            let next = self.network.sole_consumer(value).filter(|next| !next.is_nested)?;
            match next.kind.as_str() {
                "Add" => {
                    let other = other_input(next, value)?;
                    if self.varies[other] {
                        return self.network.wires[other].producer.is_some_and(|from| from < operator).then_some(other);
                    }
                }
                "Identity" | "Dropout" | "QuantizeLinear" | "DequantizeLinear" => {}
                _ => return None,
            }
            value = next.output()?;
        }
        None
    }
}
