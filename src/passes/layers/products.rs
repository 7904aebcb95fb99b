//! The operators that multiply by weights: which input is W, which way its K runs, and its bias.

use std::sync::Arc;

use super::activations::Activations;
use super::constants::Constants;
use super::rescaling::Rescaling;
use crate::graph::{Network, Operator, WireId};
use crate::matrix::{Conv, Dtype, Layout};
use crate::store::{Site, Step, Store, View};

/// A tensor of more matrices than this is data of some other kind.
const MOST_MATRICES: usize = 1 << 16;

/// Why a constant operand of a product is no layer.
type Refusal = &'static str;

/// The layers that one input of a node gives.
pub(super) struct Operand {
    pub position: usize,
    pub sites: Result<Vec<Site>, Refusal>,
}

/// Where an operator has its operands. Each scale and zero point is optional.
#[derive(Clone, Copy)]
struct Slot {
    value: usize,
    scale: Option<usize>,
    zero_point: Option<usize>,
}

/// The slots of the left and right operands of a MatMul or Conv, in its three flavours.
fn slots(op: &str) -> [Slot; 2] {
    let slot = |value, scale, zero_point| Slot { value, scale, zero_point };
    match op {
        "MatMulInteger" | "ConvInteger" => [slot(0, None, Some(2)), slot(1, None, Some(3))],
        "QLinearMatMul" | "QLinearConv" => [slot(0, Some(1), Some(2)), slot(3, Some(4), Some(5))],
        _ => [slot(0, None, None), slot(1, None, None)],
    }
}

pub(super) struct Products<'a> {
    pub network: &'a Network,
    pub constants: &'a Constants,
    pub store: &'a Store,
}

impl Products<'_> {
    /// The node's constant operands, if it is a product.
    pub fn operands(&self, operator: &Operator) -> Vec<Operand> {
        let [left, right] = slots(&operator.kind);
        let is_constant = |position: usize| self.constants.input(operator, position).is_some();
        let operand = |position, sites| Operand { position, sites };
        let mut operands = match operator.kind.as_str() {
            "MatMul" | "MatMulInteger" | "QLinearMatMul" | "Gemm" => {
                match (is_constant(left.value), is_constant(right.value)) {
                    (true, true) => [left, right]
                        .map(|slot| operand(slot.value, Err("both operands of its product are constant")))
                        .into(),
                    (true, false) => vec![operand(left.value, self.matmul(operator, left, right, true))],
                    (false, true) => vec![operand(right.value, self.matmul(operator, right, left, false))],
                    (false, false) => Vec::new(),
                }
            }
            "Conv" | "ConvInteger" | "QLinearConv" if is_constant(right.value) => {
                vec![operand(right.value, self.convolution(operator, right, left))]
            }
            "LSTM" | "GRU" | "RNN" => [1, 2]
                .into_iter()
                .filter(|&at| is_constant(at))
                .map(|at| operand(at, self.recurrent(operator, at)))
                .collect(),
            _ => Vec::new(),
        };
        for sites in operands.iter_mut().flat_map(|operand| &mut operand.sites) {
            // The layers of one operand are parts of one view.
            if sites.first().is_some_and(|site| !site.view.leaves().iter().all(|leaf| leaf.can_be_zeroed(self.store))) {
                let reason = "its scales and zero points leave no stored value that reaches the product as zero";
                sites.iter_mut().for_each(|site| site.info.pinned = Some(reason.to_owned()));
            }
        }
        for site in operands.iter_mut().flat_map(|operand| &mut operand.sites).flatten() {
            let first_tensor = site.view.leaves()[0].tensor;
            site.info.source.clone_from(if operator.name.is_empty() {
                &self.store.tensors[first_tensor].name
            } else {
                &operator.name
            });
        }
        operands
    }

    fn view(&self, operator: &Operator, position: usize) -> Option<&View> {
        self.constants.input(operator, position).map(|constant| &constant.view)
    }

    fn matmul(&self, operator: &Operator, weights: Slot, input: Slot, is_left: bool) -> Result<Vec<Site>, Refusal> {
        let rank = self.view(operator, weights.value).map_or(0, View::rank);
        let is_gemm = operator.kind == "Gemm";
        if rank < 2 || (is_gemm && rank != 2) {
            return Err("its shape does not suit its operator");
        }
        let is_transposed = is_gemm && operator.integer(if is_left { "transA" } else { "transB" }, 0) != 0;
        let (outputs, inputs) = if is_left != is_transposed { (rank - 2, rank - 1) } else { (rank - 1, rank - 2) };
        let axes_after_rows = usize::from(is_left);
        let (view, later_bias) = self.real_weights(operator, weights, outputs, axes_after_rows)?;
        let rows = view.shape[outputs];
        let bias = match operator.input(2).filter(|_| is_gemm && operator.float("beta", 1.0) != 0.0) {
            Some(addend) => self.per_output(addend, rows, axes_after_rows, operator.float("beta", 1.0).into()),
            None => later_bias,
        };
        let alpha = if is_gemm { operator.float("alpha", 1.0).into() } else { 1.0f64 };
        if !alpha.is_finite() {
            return Err("its Gemm's alpha is not finite");
        }

        let mut matrices = vec![view.permuted((0..rank - 2).chain([outputs, inputs]))];
        if view.shape[..rank - 2].iter().product::<usize>() > MOST_MATRICES {
            return Err("it is a batch of more than 65536 matrices");
        }
        for _ in 2..rank {
            matrices = matrices.iter().flat_map(|batch| (0..batch.shape[0]).map(|index| batch.at(index))).collect();
        }
        let (is_batch, quantised_input) = (matrices.len() > 1, self.quantised_input(operator, input, &view));
        let site = |(index, matrix)| {
            let mut site = Site { bias: bias.clone(), ..Site::matrix("", matrix, Layout::Nk) };
            (site.info.alpha, site.info.quantised_input) = (alpha, quantised_input);
            site.info.name = if is_batch { format!("b{index}") } else { String::new() };
            site
        };
        Ok(matrices.into_iter().enumerate().map(site).collect())
    }

    fn convolution(&self, operator: &Operator, weights: Slot, input: Slot) -> Result<Vec<Site>, Refusal> {
        let shape = self.view(operator, weights.value).map_or(&[][..], |view| &view.shape);
        let geometry = geometry(operator, shape).ok_or("its shape does not suit its Conv's attributes")?;
        let (view, later_bias) = self.real_weights(operator, weights, 0, shape.len() - 2)?;
        let (bias, is_own) = match (operator.kind.as_str(), operator.input(2), operator.input(8)) {
            ("Conv", Some(bias), _) => (self.per_output(bias, shape[0], 0, 1.0), true),
            ("QLinearConv", _, Some(bias)) => (self.integer_bias(operator, bias, shape[0]), true),
            _ => (later_bias, false),
        };
        let mut sites = Site::convolution("", &view, Conv { computed_bias: is_own && bias.is_none(), ..geometry });
        let quantised_input = self.quantised_input(operator, input, &view);
        for (group, site) in sites.iter_mut().enumerate() {
            site.info.quantised_input = quantised_input;
            site.bias = bias.as_ref().map(|bias| bias[group * site.info.rows..][..site.info.rows].to_vec());
        }
        Ok(sites)
    }

    /// W is input 1 and R input 2, each [directions, gates x hidden, K]. B holds W's bias and then R's.
    fn recurrent(&self, operator: &Operator, position: usize) -> Result<Vec<Site>, Refusal> {
        let view =
            self.view(operator, position).filter(|view| view.rank() == 3 && view.shape[0] <= 2 && view.count() > 0);
        let view = view.ok_or("its shape does not suit its operator")?;
        let (directions, rows) = (view.shape[0], view.shape[1]);
        let biases = self.view(operator, 3).filter(|biases| biases.shape == [directions, 2 * rows]);
        let site = |direction: usize| {
            let mut site = Site::matrix("", view.at(direction), Layout::Nk);
            let suffix = if directions == 1 { "" } else { ["_forward", "_reverse"][direction] };
            // Without a node name, the tensor's already tells W from R.
            let letter = if operator.name.is_empty() { "" } else { ["W", "R"][position - 1] };
            site.info.name = format!("{letter}{suffix}").trim_start_matches('_').to_owned();
            let bias =
                biases.map(|biases| biases.at(direction).sliced(0, (position - 1) * rows, rows, 1).values(self.store));
            site.bias = bias.map(|bias| bias.into_iter().map(|value| value as f32).collect());
            site
        };
        Ok((0..directions).map(site).collect())
    }

    /// The weights as real numbers, and the bias that the nodes after the product add.
    ///
    /// The layer's rows are axis `outputs` of the weights, and have `axes_after_rows` behind them in the product.
    fn real_weights(
        &self,
        operator: &Operator,
        slot: Slot,
        outputs: usize,
        axes_after_rows: usize,
    ) -> Result<(View, Option<Vec<f32>>), Refusal> {
        let view = self.view(operator, slot.value).filter(|view| view.count() > 0).ok_or("it is empty")?;
        let following_add = |result| self.following_add(result, view.shape[outputs], axes_after_rows);
        let Some(zero_point) = slot.zero_point else { return Ok((view.clone(), following_add(operator.output()))) };
        let parameter = |value, default| self.constants.parameter(value, default, view, (Some(outputs), 1), self.store);
        // This scale broadcasts against the product, whose axes are not the weights'.
        let later_scale = || {
            let Rescaling { scales, bias, result } = self.rescaling(operator, view.shape[outputs], axes_after_rows)?;
            let mut shape = vec![1; view.rank()];
            shape[outputs] = scales.len();
            let scale = view.parameter(scales, &shape, &vec![1; view.rank()], self.store)?;
            Some((Some(scale), bias.or_else(|| following_add(result))))
        };
        let (scale, bias) = match slot.scale {
            Some(scale) => (parameter(operator.input(scale), 1.0), None),
            None => later_scale().unwrap_or_else(|| (parameter(None, 1.0), None)),
        };
        let step = scale
            .zip(parameter(operator.input(zero_point), 0.0))
            .map(|(scale, zero_point)| Step::Dequantise { scale, zero_point });
        let real = step.and_then(|step| view.then(&Arc::new(step)));
        Ok((real.ok_or("its scale or zero point is not a constant of a known shape")?, bias))
    }

    /// The type of the activations, if they come in as 8-bit integers and the weights are quantised too.
    fn quantised_input(&self, operator: &Operator, input: Slot, weights: &View) -> Option<Dtype> {
        let (activations, value) =
            (Activations { network: self.network, constants: self.constants }, operator.input(input.value)?);
        match input.zero_point {
            Some(zero_point) => activations.integers(value, operator.input(zero_point)),
            None if weights.leaves().iter().all(|leaf| leaf.is_quantised()) => activations.dequantised_from(value),
            None => None,
        }
    }

    /// QLinearConv's bias is in units of the input's scale times the weights'.
    fn integer_bias(&self, operator: &Operator, bias: WireId, rows: usize) -> Option<Vec<f32>> {
        let [bias, input, weights] =
            [bias, operator.input(1)?, operator.input(4)?].map(|value| self.per_output(value, rows, 0, 1.0));
        Some(bias?.iter().zip(input?).zip(weights?).map(|((bias, input), weights)| bias * input * weights).collect())
    }

    fn following_add(&self, result: Option<WireId>, rows: usize, axes_after_rows: usize) -> Option<Vec<f32>> {
        let add = self.network.sole_consumer(result?).filter(|next| next.kind == "Add")?;
        self.per_output(other_input(add, result?)?, rows, axes_after_rows, 1.0)
    }

    /// `factor` times a constant that broadcasts to one number for each of `rows` outputs.
    fn per_output(&self, value: WireId, rows: usize, axes_after_rows: usize, factor: f64) -> Option<Vec<f32>> {
        let values = self.along_rows(value, rows, axes_after_rows)?;
        Some(values.iter().cycle().take(rows).map(|value| (factor * value) as f32).collect())
    }

    /// The numbers of a constant that has one for all `rows` outputs, or one for each.
    pub(super) fn along_rows(&self, value: WireId, rows: usize, axes_after_rows: usize) -> Option<Vec<f64>> {
        let view = &self.constants.get(value)?.view;
        let runs_along_rows = view.count() == rows && view.shape.iter().rev().nth(axes_after_rows) == Some(&rows);
        (view.count() == 1 || runs_along_rows).then(|| self.constants.numbers(view, self.store))
    }
}

pub(crate) fn other_input(operator: &Operator, known: WireId) -> Option<WireId> {
    operator.inputs.iter().flatten().copied().find(|&value| value != known)
}

/// The geometry of a Conv whose weights have `shape`, if its attributes agree with that.
fn geometry(operator: &Operator, shape: &[usize]) -> Option<Conv> {
    let [outputs, channels, kernel @ ..] = shape else { return None };
    let mut conv = Conv::plain(*channels, kernel.to_vec());
    for (name, values) in [("strides", &mut conv.strides), ("pads", &mut conv.pads), ("dilations", &mut conv.dilations)]
    {
        if let Some(attribute) = operator.attribute(name).filter(|attribute| !attribute.integers.is_empty()) {
            let given: Vec<usize> =
                attribute.integers.iter().map(|&value| usize::try_from(value).ok()).collect::<Option<_>>()?;
            *values = Some(given).filter(|given| given.len() == values.len())?;
        }
    }
    conv.auto_pad = operator.text("auto_pad", &conv.auto_pad).to_owned();
    conv.groups =
        usize::try_from(operator.integer("group", 1)).ok().filter(|&groups| groups > 0 && outputs % groups == 0)?;
    (!kernel.is_empty() && (conv.groups <= MOST_MATRICES || *channels == 1)).then_some(conv)
}
