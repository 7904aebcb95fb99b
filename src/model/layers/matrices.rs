//! The layers of products of matrices: MatMul and its relatives, Einsum, and the recurrent operators.

use std::sync::Arc;

use super::einsum::Contraction;
use super::products::{MISFIT, MOST_MATRICES, Product, Products, Refusal, UNKNOWN_SCALE};
use super::signatures::{Bias, Form};
use crate::io::store::{Conversion, Parameter, Site, StoredView};
use crate::matrix::Layout;

impl Products<'_> {
    pub(super) fn matmul(&self, product: &Product<'_>) -> Result<Vec<Site>, Refusal> {
        let Product { operator, is_left, .. } = *product;
        let rank = product.view.rank();
        let form = product.signature.form;
        if rank < 2 || (form == Form::Gemm && rank != 2) {
            return Err(MISFIT);
        }
        let side = if is_left { "A" } else { "B" };
        let is_set = |name: &str| form != Form::MatMul && operator.integer(&format!("{name}{side}"), 0) != 0;
        let mut order: Vec<usize> = (0..rank).collect();
        if is_set("transBatch") {
            order[..rank - 1].rotate_left(1);
        }
        if is_left == is_set("trans") {
            order.swap(rank - 2, rank - 1);
        }
        let outputs = order[rank - 2];
        let axes_after_rows = usize::from(is_left);
        let (view, later_bias) = self.real_weights(product, outputs, axes_after_rows)?;

        let alpha = if form == Form::MatMul { 1.0 } else { f64::from(operator.float("alpha", 1.0)) };
        if !alpha.is_finite() {
            return Err("its Gemm's alpha is not finite");
        }
        // Levels are added to the sums before alpha multiplies them.
        let has_levels = matches!(product.signature.bias, Bias::Levels(_));
        let factor = if has_levels { alpha } else { operator.float("beta", 1.0).into() };
        let own_bias = self.own_bias(product, view.shape[outputs], axes_after_rows, factor).filter(|_| factor != 0.0);
        let mut sites = self.batch(product, &view.permuted(order.into_iter()), own_bias.unwrap_or(later_bias))?;
        for site in &mut sites {
            site.info.alpha = alpha;
        }
        Ok(sites)
    }

    /// A layer for each matrix of `view`, whose shape is [batch..., M, K].
    fn batch(&self, product: &Product<'_>, view: &StoredView, bias: Option<Vec<f32>>) -> Result<Vec<Site>, Refusal> {
        let leading = &view.shape[..view.rank() - 2];
        if leading.iter().product::<usize>() > MOST_MATRICES {
            return Err("it is a batch of more than 65536 matrices");
        }
        let mut matrices = vec![view.clone()];
        for &length in leading {
            matrices = matrices.iter().flat_map(|batch| (0..length).map(|index| batch.at(index))).collect();
        }
        let is_batch = matrices.len() > 1;
        let quantised_input = self.quantised_input(product, view);
        let site = |(index, matrix)| {
            let mut site = Site { bias: bias.clone(), ..Site::matrix("", matrix, Layout::Nk) };
            site.info.quantised_input = quantised_input;
            site.info.name = if is_batch { format!("b{index}") } else { String::new() };
            site
        };
        Ok(matrices.into_iter().enumerate().map(site).collect())
    }

    /// M and K may each be several axes, which keep the order that they have in the weights.
    pub(super) fn einsum(&self, product: &Product<'_>) -> Result<Vec<Site>, Refusal> {
        let view = product.view;
        let contraction = Contraction::of(product.operator, product.weights.value, view.rank());
        let Contraction { batch, outputs, inputs, axes_after_rows, .. } =
            contraction.ok_or("its Einsum is no product of a matrix of weights with one other operand")?;
        let length = |axes: &[usize]| axes.iter().map(|&axis| view.shape[axis]).product::<usize>();
        let rows = length(&outputs);
        let cols = length(&inputs);
        let shape = batch.iter().map(|&axis| view.shape[axis]).chain([rows, cols]).collect();
        let matrices = view.permuted([batch, outputs, inputs].concat().into_iter()).reshaped(shape).ok_or(MISFIT)?;
        let bias = axes_after_rows.and_then(|after| self.following_add(product.operator.output(), rows, after));
        self.batch(product, &matrices, bias)
    }

    /// MatMulNBits: each row is blocks of unsigned levels, and each block has a scale and a zero point.
    pub(super) fn blocks(&self, product: &Product<'_>) -> Result<Vec<Site>, Refusal> {
        const GROUP_INDICES: usize = 4;
        let operator = product.operator;
        let bits = operator.integer("bits", 4);
        if !matches!(bits, 4 | 8) {
            return Err("its MatMulNBits has neither 4 nor 8 bits to a weight");
        }
        if operator.input(GROUP_INDICES).is_some() || operator.integer("weight_prepacked", 0) != 0 {
            return Err("its MatMulNBits has its weights in an order of its own");
        }
        let size = |name| usize::try_from(operator.integer(name, 0)).ok().filter(|&size| size > 0).ok_or(MISFIT);
        let rows = size("N")?;
        let cols = size("K")?;
        let block = size("block_size")?;
        let count = cols.div_ceil(block);
        let width = count.checked_mul(block).filter(|width| width.checked_mul(rows) == Some(product.view.count()));
        let levels = width.and_then(|width| product.view.reshaped(vec![rows, width])).ok_or(MISFIT)?;

        let tied = |values: Vec<f64>| {
            let values = Some(values).filter(|values| values.len() == rows * count)?;
            levels.parameter(values, &[rows, count], &[1, block], self.store)
        };
        let table = |position: Option<usize>| self.constants.input(operator, position?);
        let numbers = |view| self.constants.numbers(view, self.store);
        let scale = table(product.weights.scale).and_then(|scales| tied(numbers(&scales.view)));
        let zero_point = match table(product.weights.zero_point) {
            Some(points) if bits == 4 && !points.is_float() => tied(unpack_nibbles(&numbers(&points.view), count)),
            Some(points) => tied(numbers(&points.view)),
            None if product.weights.zero_point.and_then(|position| operator.input(position)).is_some() => None,
            None => Some(Parameter::constant(f64::from(1 << (bits - 1)))),
        };
        let step =
            scale.zip(zero_point).map(|(scale, zero_point)| Arc::new(Conversion::Dequantise { scale, zero_point }));
        let real = step.and_then(|step| levels.then(&step)).ok_or(UNKNOWN_SCALE)?;
        let bias =
            self.own_bias(product, rows, 0, 1.0).unwrap_or_else(|| self.following_add(operator.output(), rows, 0));
        self.batch(product, &real.sliced(1, 0, cols, 1), bias)
    }

    /// The left slot is W and the right one R. B holds W's bias and then R's.
    pub(super) fn recurrent(&self, product: &Product<'_>) -> Result<Vec<Site>, Refusal> {
        const BIASES: usize = 3;
        let operator = product.operator;
        let side = usize::from(!product.is_left);
        if product.view.rank() != 3 || product.view.shape[0] > 2 {
            return Err(MISFIT);
        }
        let view = match product.signature.form {
            Form::Recurrent => product.view.clone(),
            _ => self.dequantised_gates(product).ok_or(UNKNOWN_SCALE)?,
        };
        let directions = view.shape[0];
        let rows = view.shape[1];
        let biases = self.view(operator, BIASES).filter(|biases| biases.shape == [directions, 2 * rows]);
        let site = |direction: usize| {
            let mut site = Site::matrix("", view.at(direction), Layout::Nk);
            let suffix = if directions == 1 { "" } else { ["_forward", "_reverse"][direction] };
            // Without a node name, the tensor's already tells W from R.
            let letter = if operator.name.is_empty() { "" } else { ["W", "R"][side] };
            site.info.name = format!("{letter}{suffix}").trim_start_matches('_').to_owned();
            let bias = biases.map(|biases| biases.at(direction).sliced(0, side * rows, rows, 1).values(self.store));
            site.bias = bias.map(|bias| bias.into_iter().map(|value| value as f32).collect());
            site
        };
        Ok((0..directions).map(site).collect())
    }

    /// Each direction has one scale and zero point, or one for each of its outputs.
    fn dequantised_gates(&self, product: &Product<'_>) -> Option<StoredView> {
        let view = product.view.permuted([0, 2, 1].into_iter());
        let parameter = |position: Option<usize>| {
            let table = self.view(product.operator, position?).filter(|table| table.rank() <= 2)?;
            let mut shape = table.shape.clone();
            shape.resize(3, 1);
            view.parameter(self.constants.numbers(table, self.store), &shape, &[1; 3], self.store)
        };
        let scale = parameter(product.weights.scale)?;
        let zero_point = parameter(product.weights.zero_point)?;
        view.then(&Arc::new(Conversion::Dequantise { scale, zero_point }))
    }
}

/// Rows of `count` numbers from rows of whole bytes, the low half of each first.
fn unpack_nibbles(bytes: &[f64], count: usize) -> Vec<f64> {
    let halves = |&byte: &f64| [byte as u8 & 0xF, byte as u8 >> 4].map(f64::from);
    bytes.chunks(count.div_ceil(2)).flat_map(|row| row.iter().flat_map(halves).take(count)).collect()
}
