//! Makes layers of a product's operator: finds which operand is W, its real values, and its bias.
//!
//! A layer is always y = W x + bias, where W has M rows and K columns. Each family of operators has its own way to
//! bring its weights to that form: see `matrices` and `convolutions`.

mod bias;
mod convolutions;
mod matrices;
mod rescaling;

use super::activations::ActivationTypes;
use super::constants::{ScaleAxis, StoredConstants, converted};
use super::levels::LevelFinder;
use super::signatures::{OperandInputs, Signature, WeightForm, is_basic_product, signature};
use crate::graph::{Network, Operator, WireId};
use crate::io::store::{Conversion, ElementTable, Site, Store, StoredView};
use crate::matrix::{Dtype, Quantisation};

/// A tensor of more matrices than this is assumed to be data of some other kind.
const MOST_MATRICES: usize = 1 << 16;

/// Why a constant operand of a product is no layer.
pub(super) type Refusal = &'static str;
const MISFIT: Refusal = "its shape does not suit its operator";
const UNKNOWN_SCALE: Refusal = "its scale or zero point is not a constant of a known shape";

/// An input of a product that is constant, and the layers that it gives.
pub(super) struct WeightInput {
    pub position: usize,
    pub sites: Result<Vec<Site>, Refusal>,
    /// Whether those layers are numbered after the others.
    pub is_numbered_late: bool,
}

/// A product's operator, with one of its operands taken for the weights.
struct WeightedProduct<'a> {
    operator: &'a Operator,
    signature: Signature,
    weights: OperandInputs,
    /// The other operand.
    input: OperandInputs,
    /// Whether the weights are the left operand.
    is_left: bool,
    /// The weights as the operator gets them.
    view: &'a StoredView,
}

/// Where a layer's rows lie in its product's result.
#[derive(Clone, Copy)]
struct ResultRows {
    count: usize,
    /// How many axes of the result follow that of the rows. Broadcasting counts from the last.
    axes_after: usize,
}

impl ResultRows {
    /// Rows along the last axis, as in a plain vector.
    fn last(count: usize) -> Self {
        Self { count, axes_after: 0 }
    }
}

/// A product's weights as real numbers.
struct RealWeights {
    view: StoredView,
    /// The bias that the operators after the product add.
    later_bias: Option<Vec<f32>>,
}

/// Reads the products of a network as layers.
pub(super) struct ProductReader<'a> {
    pub network: &'a Network,
    pub constants: &'a StoredConstants,
    pub store: &'a Store,
}

impl ProductReader<'_> {
    /// The operator's constant operands, if it is a product.
    pub fn weight_inputs(&self, operator: &Operator) -> Vec<WeightInput> {
        let Some(signature) = signature(&operator.kind) else { return Vec::new() };
        let mut found = Vec::new();
        for &side in signature.weight_sides() {
            let weights = signature.operands[side];
            let input = signature.operands[1 - side];
            let Some(view) = self.view(operator, weights.value) else { continue };
            let product = WeightedProduct { operator, signature, weights, input, is_left: side == 0, view };
            let positions = [Some(weights.value), weights.scale, weights.zero_point];
            let mut wires = positions.into_iter().filter_map(|position| operator.input(position?));
            let is_numbered_late =
                !is_basic_product(&operator.kind) || wires.any(|wire| self.constants.is_numbered_late(wire));
            found.push(WeightInput { position: weights.value, sites: self.sites(&product), is_numbered_late });
        }
        found
    }

    fn sites(&self, product: &WeightedProduct<'_>) -> Result<Vec<Site>, Refusal> {
        let WeightedProduct { operator, signature, view, .. } = *product;
        if signature.multiplies_operands_together() && self.view(operator, product.input.value).is_some() {
            return Err("both operands of its product are constant");
        }
        if self.constants.holds_bools(view) {
            return Err("it holds bools, which are a mask and not weights");
        }
        if view.count() == 0 {
            return Err("it is empty");
        }
        let mut sites = match signature.form {
            WeightForm::MatMul | WeightForm::FusedMatMul | WeightForm::Gemm => self.matmul(product),
            WeightForm::Einsum => self.einsum(product),
            WeightForm::Blocks => self.blocks(product),
            WeightForm::Recurrent | WeightForm::QuantisedRecurrent => self.recurrent(product),
            WeightForm::Conv | WeightForm::ConvChannelsLast => self.convolution(product),
            WeightForm::ConvTranspose => self.transposed_convolution(product),
        }?;
        self.complete_infos(product, &mut sites);
        Ok(sites)
    }

    /// Fills in what is the same for layers of every form: their source, their activations' levels, and any pin.
    fn complete_infos(&self, product: &WeightedProduct<'_>, sites: &mut [Site]) {
        let operator = product.operator;
        // The layers of one operand are parts of one view, so the first speaks for all.
        let leaves = sites.first().map(|site| site.view.leaves()).unwrap_or_default();
        let can_be_zeroed = leaves.iter().all(|leaf| leaf.can_be_zeroed(self.store));
        let finder = LevelFinder { network: self.network, constants: self.constants, store: self.store };
        let levels = [finder.of_input(operator, product.input.value), finder.of_output(operator)];
        for site in sites {
            site.info.activation_levels = levels;
            if !can_be_zeroed {
                let reason = "its scales and zero points leave no stored value that reaches the product as zero";
                site.info.pinned = Some(reason.to_owned());
            }
            let first_tensor = &self.store.tensors[site.view.leaves()[0].tensor];
            site.info.source.clone_from(if operator.name.is_empty() { &first_tensor.name } else { &operator.name });
        }
    }

    /// The view that an operator has as this input, if that is constant.
    fn view(&self, operator: &Operator, position: usize) -> Option<&StoredView> {
        self.constants.input(operator, position).map(|constant| &constant.view)
    }

    /// The weights as real numbers. The layer's rows are their axis `row_axis`.
    fn real_weights(
        &self,
        product: &WeightedProduct<'_>,
        row_axis: usize,
        rows: ResultRows,
    ) -> Result<RealWeights, Refusal> {
        let WeightedProduct { operator, weights, view, .. } = *product;
        let linear_result = if product.signature.is_linear { operator.output() } else { None };
        let Some(zero_point) = weights.zero_point else {
            return Ok(RealWeights { view: view.clone(), later_bias: self.following_add(linear_result, rows) });
        };
        let along = ScaleAxis { axis: Some(row_axis), block: 1 };
        let table =
            |position, default| self.constants.parameter(operator.input(position), default, view, along, self.store);
        let (scale, later_bias) = match weights.scale {
            Some(scale) => (table(scale, 1.0).ok_or(UNKNOWN_SCALE)?, self.following_add(linear_result, rows)),
            None => self.later_scale(product, row_axis, rows).unwrap_or((ElementTable::constant(1.0), None)),
        };
        let zero_point = table(zero_point, 0.0).ok_or(UNKNOWN_SCALE)?;
        let view = converted(view, Conversion::Dequantise(Quantisation { scale, zero_point })).ok_or(UNKNOWN_SCALE)?;
        Ok(RealWeights { view, later_bias })
    }

    /// For a product of integers, the scale of the weights and any bias, which the operators after it apply.
    fn later_scale(
        &self,
        product: &WeightedProduct<'_>,
        row_axis: usize,
        rows: ResultRows,
    ) -> Option<(ElementTable, Option<Vec<f32>>)> {
        let view = product.view;
        let rescaling = self.rescaling(product.operator, rows)?;
        // These scales broadcast against the result, whose axes are not the weights'.
        let mut shape = vec![1; view.rank()];
        shape[row_axis] = rescaling.scales.len();
        let scale = view.parameter(rescaling.scales, &shape, &vec![1; view.rank()], self.store)?;
        Some((scale, rescaling.bias.or_else(|| self.following_add(rescaling.result, rows))))
    }

    /// The type of the activations, if they come in as 8-bit integers and the `weights` are quantised too.
    fn quantised_input(&self, product: &WeightedProduct<'_>, weights: &StoredView) -> Option<Dtype> {
        let WeightedProduct { operator, input, .. } = *product;
        let types = ActivationTypes { network: self.network, constants: self.constants };
        let wire = operator.input(input.value)?;
        match input.zero_point {
            Some(zero_point) => types.of_integers(wire, operator.input(zero_point)),
            // This operator is a DynamicQuantizeLinear and a MatMulInteger in one.
            None if operator.kind == "com.microsoft.DynamicQuantizeMatMul" => Some(Dtype::U8),
            None if weights.leaves().iter().all(|leaf| leaf.is_quantised()) => types.dequantised_from(wire),
            None => None,
        }
    }
}

/// The first input of an operator that is not `known`.
pub(in crate::model) fn other_input(operator: &Operator, known: WireId) -> Option<WireId> {
    operator.inputs.iter().flatten().copied().find(|&wire| wire != known)
}
