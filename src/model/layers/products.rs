//! From a product's node to its layers: which operand is W, its real values, and its bias.

use std::sync::Arc;

use super::activations::Activations;
use super::constants::Constants;
use super::levels::Finder;
use super::rescaling::Rescaling;
use super::signatures::{Bias, Form, Signature, Slot, is_basic_product, signature};
use crate::graph::{Network, Operator, WireId};
use crate::io::store::{Conversion, Site, Store, StoredView};
use crate::matrix::Dtype;

/// A tensor of more matrices than this is data of some other kind.
pub(super) const MOST_MATRICES: usize = 1 << 16;

/// Why a constant operand of a product is no layer.
pub(super) type Refusal = &'static str;
pub(super) const MISFIT: Refusal = "its shape does not suit its operator";
pub(super) const UNKNOWN_SCALE: Refusal = "its scale or zero point is not a constant of a known shape";

/// The layers that one input of a node gives.
pub(super) struct Operand {
    pub position: usize,
    pub sites: Result<Vec<Site>, Refusal>,
    /// Its kind is numbered after the others.
    pub is_later_kind: bool,
}

/// A node, with one of its operands taken for the weights.
pub(super) struct Product<'a> {
    pub operator: &'a Operator,
    pub signature: Signature,
    pub weights: Slot,
    pub input: Slot,
    pub is_left: bool,
    /// The weights as the node gets them.
    pub view: &'a StoredView,
}

pub(super) struct Products<'a> {
    pub network: &'a Network,
    pub constants: &'a Constants,
    pub store: &'a Store,
}

impl Signature {
    /// Whether the left operand, the right or either can be weights.
    pub fn sides(self) -> &'static [usize] {
        match self.form {
            Form::Conv | Form::ConvChannelsLast | Form::ConvTranspose | Form::Blocks => &[1],
            _ => &[0, 1],
        }
    }

    /// Whether its two slots are multiplied by each other, and not each by something else.
    pub fn pairs_slots(self) -> bool {
        matches!(self.form, Form::MatMul | Form::FusedMatMul | Form::Gemm | Form::Einsum)
    }
}

impl Products<'_> {
    /// The node's constant operands, if it is a product.
    pub fn operands(&self, operator: &Operator) -> Vec<Operand> {
        let Some(signature) = signature(&operator.kind) else { return Vec::new() };
        let operand = |&side: &usize| {
            let weights = signature.slots[side];
            let input = signature.slots[1 - side];
            let view = self.view(operator, weights.value)?;
            let product = Product { operator, signature, weights, input, is_left: side == 0, view };
            let parts = [Some(weights.value), weights.scale, weights.zero_point];
            let mut wires = parts.into_iter().filter_map(|position| operator.input(position?));
            let is_later_kind =
                !is_basic_product(&operator.kind) || wires.any(|wire| self.constants.is_later_kind(wire));
            Some(Operand { position: weights.value, sites: self.sites(&product), is_later_kind })
        };
        signature.sides().iter().filter_map(operand).collect()
    }

    fn sites(&self, product: &Product<'_>) -> Result<Vec<Site>, Refusal> {
        let Product { operator, signature, view, .. } = *product;
        let mut sites = match signature.form {
            _ if signature.pairs_slots() && self.view(operator, product.input.value).is_some() => {
                Err("both operands of its product are constant")
            }
            _ if self.constants.holds_bools(view) => Err("it holds bools, which are a mask and not weights"),
            _ if view.count() == 0 => Err("it is empty"),
            Form::MatMul | Form::FusedMatMul | Form::Gemm => self.matmul(product),
            Form::Einsum => self.einsum(product),
            Form::Blocks => self.blocks(product),
            Form::Recurrent | Form::QuantisedRecurrent => self.recurrent(product),
            Form::Conv | Form::ConvChannelsLast => self.convolution(product),
            Form::ConvTranspose => self.transposed_convolution(product),
        }?;
        // The layers of one operand are parts of one view.
        let leaves = sites.first().map(|site| site.view.leaves()).unwrap_or_default();
        let can_be_zeroed = leaves.iter().all(|leaf| leaf.can_be_zeroed(self.store));
        let finder = Finder { network: self.network, constants: self.constants, store: self.store };
        let levels = [finder.of_input(operator, product.input.value), finder.of_output(operator)];
        for site in &mut sites {
            site.info.activation_levels = levels;
            if !can_be_zeroed {
                let reason = "its scales and zero points leave no stored value that reaches the product as zero";
                site.info.pinned = Some(reason.to_owned());
            }
            let first_tensor = &self.store.tensors[site.view.leaves()[0].tensor];
            site.info.source.clone_from(if operator.name.is_empty() { &first_tensor.name } else { &operator.name });
        }
        Ok(sites)
    }

    pub(super) fn view(&self, operator: &Operator, position: usize) -> Option<&StoredView> {
        self.constants.input(operator, position).map(|constant| &constant.view)
    }

    /// The weights as real numbers, and the bias that the nodes after the product add.
    ///
    /// The layer's rows are axis `outputs` of the weights, and have `axes_after_rows` behind them in the product.
    pub(super) fn real_weights(
        &self,
        product: &Product<'_>,
        outputs: usize,
        axes_after_rows: usize,
    ) -> Result<(StoredView, Option<Vec<f32>>), Refusal> {
        let Product { operator, weights: slot, view, .. } = *product;
        let following_add = |result| self.following_add(result, view.shape[outputs], axes_after_rows);
        let result = operator.output().filter(|_| product.signature.is_linear);
        let Some(zero_point) = slot.zero_point else { return Ok((view.clone(), following_add(result))) };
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
            Some(scale) => (parameter(operator.input(scale), 1.0), following_add(result)),
            None => later_scale().unwrap_or_else(|| (parameter(None, 1.0), None)),
        };
        let step = scale
            .zip(parameter(operator.input(zero_point), 0.0))
            .map(|(scale, zero_point)| Conversion::Dequantise { scale, zero_point });
        let real = step.and_then(|step| view.then(&Arc::new(step)));
        Ok((real.ok_or(UNKNOWN_SCALE)?, bias))
    }

    /// The type of the activations, if they come in as 8-bit integers and the weights are quantised too.
    pub(super) fn quantised_input(&self, product: &Product<'_>, weights: &StoredView) -> Option<Dtype> {
        let Product { operator, input, .. } = *product;
        let activations = Activations { network: self.network, constants: self.constants };
        let value = operator.input(input.value)?;
        match input.zero_point {
            Some(zero_point) => activations.integers(value, operator.input(zero_point)),
            // It is a DynamicQuantizeLinear and a MatMulInteger in one.
            None if operator.kind == "com.microsoft.DynamicQuantizeMatMul" => Some(Dtype::U8),
            None if weights.leaves().iter().all(|leaf| leaf.is_quantised()) => activations.dequantised_from(value),
            None => None,
        }
    }

    /// `factor` times the bias among the node's inputs.
    ///
    /// The outer `None` is a node that has none, and the inner one a bias that is no constant for each output.
    pub(super) fn own_bias(
        &self,
        product: &Product<'_>,
        rows: usize,
        axes_after_rows: usize,
        factor: f64,
    ) -> Option<Option<Vec<f32>>> {
        let operator = product.operator;
        let (Bias::Real(position) | Bias::Levels(position)) = product.signature.bias else { return None };
        let bias = self.per_output(operator.input(position)?, rows, axes_after_rows, factor);
        if matches!(product.signature.bias, Bias::Real(_)) {
            return Some(bias);
        }
        let scaled = |bias: Option<Vec<f32>>, slot: Slot| {
            let scales = self.per_output(operator.input(slot.scale?)?, rows, 0, 1.0)?;
            Some(bias?.iter().zip(scales).map(|(bias, scale)| bias * scale).collect())
        };
        Some(scaled(scaled(bias, product.input), product.weights))
    }

    pub(super) fn following_add(
        &self,
        result: Option<WireId>,
        rows: usize,
        axes_after_rows: usize,
    ) -> Option<Vec<f32>> {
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
