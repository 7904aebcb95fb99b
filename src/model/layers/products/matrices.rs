//! The layers of products of matrices: MatMul and its relatives, Einsum, and the recurrent operators.

use super::bias::OwnBias;
use super::{MISFIT, MOST_MATRICES, ProductReader, RealWeights, Refusal, ResultRows, UNKNOWN_SCALE, WeightedProduct};
use crate::io::store::{Conversion, ElementTable, Site, StoredView};
use crate::matrix::{Layout, Quantisation};
use crate::model::layers::constants::converted;
use crate::model::layers::einsum::Contraction;
use crate::model::layers::signatures::{BiasInput, WeightForm};

/// The input of MatMulNBits that says which block each column belongs to.
const GROUP_INDICES: usize = 4;
/// The input of a recurrent operator that holds W's bias and then R's.
const RECURRENT_BIASES: usize = 3;

/// How MatMulNBits cuts its weights into blocks.
#[derive(Clone, Copy)]
struct BlockShape {
    bits: i64,
    rows: usize,
    blocks_per_row: usize,
    /// The weights in a block.
    block_size: usize,
}

impl ProductReader<'_> {
    pub(super) fn matmul(&self, product: &WeightedProduct<'_>) -> Result<Vec<Site>, Refusal> {
        let operator = product.operator;
        let rank = product.view.rank();
        let form = product.signature.form;
        if rank < 2 || (form == WeightForm::Gemm && rank != 2) {
            return Err(MISFIT);
        }
        let order = matmul_axes(product);
        let row_axis = order[rank - 2];
        let rows = ResultRows { count: product.view.shape[row_axis], axes_after: usize::from(product.is_left) };
        let RealWeights { view, later_bias } = self.real_weights(product, row_axis, rows)?;

        let alpha = if form == WeightForm::MatMul { 1.0 } else { f64::from(operator.float("alpha", 1.0)) };
        if !alpha.is_finite() {
            return Err("its Gemm's alpha is not finite");
        }
        // A bias of levels is added to the sums before alpha multiplies them. A real bias is multiplied by beta.
        let has_levels = matches!(product.signature.bias, BiasInput::Levels(_));
        let factor = if has_levels { alpha } else { operator.float("beta", 1.0).into() };
        let own_bias = if factor == 0.0 { OwnBias::Absent } else { self.own_bias(product, rows, factor) };
        let mut sites = self.batch(product, &view.permuted(order.into_iter()), own_bias.or_later(|| later_bias))?;
        for site in &mut sites {
            site.info.alpha = alpha;
        }
        Ok(sites)
    }

    /// A layer for each matrix of `view`, whose shape is `[batch..., M, K]`.
    fn batch(
        &self,
        product: &WeightedProduct<'_>,
        view: &StoredView,
        bias: Option<Vec<f32>>,
    ) -> Result<Vec<Site>, Refusal> {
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
        let mut sites = Vec::new();
        for (index, matrix) in matrices.into_iter().enumerate() {
            let mut site = Site { bias: bias.clone(), ..Site::matrix("", matrix, Layout::Nk) };
            site.info.quantised_input = quantised_input;
            site.info.name = if is_batch { format!("b{index}") } else { String::new() };
            sites.push(site);
        }
        Ok(sites)
    }

    /// The layers of an Einsum. M and K may each be several axes, which keep the order that they have in the weights.
    pub(super) fn einsum(&self, product: &WeightedProduct<'_>) -> Result<Vec<Site>, Refusal> {
        let view = product.view;
        let Contraction { batch, outputs, inputs, axes_after_rows, .. } =
            Contraction::of(product.operator, product.weights.value, view.rank())
                .ok_or("its Einsum is no product of a matrix of weights with one other operand")?;
        let length = |axes: &[usize]| axes.iter().map(|&axis| view.shape[axis]).product::<usize>();
        let rows = length(&outputs);
        let cols = length(&inputs);
        let shape = batch.iter().map(|&axis| view.shape[axis]).chain([rows, cols]).collect();
        let order = [batch, outputs, inputs].concat();
        let matrices = view.permuted(order.into_iter()).reshaped(shape).ok_or(MISFIT)?;
        let bias = match axes_after_rows {
            Some(axes_after) => self.following_add(product.operator.output(), ResultRows { count: rows, axes_after }),
            None => None,
        };
        self.batch(product, &matrices, bias)
    }

    /// The layer of a MatMulNBits. Each row is blocks of unsigned levels, and each block has a scale and a zero point.
    pub(super) fn blocks(&self, product: &WeightedProduct<'_>) -> Result<Vec<Site>, Refusal> {
        let operator = product.operator;
        let bits = operator.integer("bits", 4);
        if !matches!(bits, 4 | 8) {
            return Err("its MatMulNBits has neither 4 nor 8 bits to a weight");
        }
        if operator.input(GROUP_INDICES).is_some() || operator.integer("weight_prepacked", 0) != 0 {
            return Err("its MatMulNBits has its weights in an order of its own");
        }
        let size = |name| match usize::try_from(operator.integer(name, 0)) {
            Ok(size) if size > 0 => Ok(size),
            _ => Err(MISFIT),
        };
        let rows = size("N")?;
        let cols = size("K")?;
        let block_size = size("block_size")?;
        let blocks_per_row = cols.div_ceil(block_size);
        // The last block of each row is padded.
        let padded_cols = blocks_per_row.checked_mul(block_size).ok_or(MISFIT)?;
        if padded_cols.checked_mul(rows) != Some(product.view.count()) {
            return Err(MISFIT);
        }
        let levels = product.view.reshaped(vec![rows, padded_cols]).ok_or(MISFIT)?;
        let shape = BlockShape { bits, rows, blocks_per_row, block_size };
        let real = self.dequantised_blocks(product, &levels, shape).ok_or(UNKNOWN_SCALE)?;
        let rows = ResultRows::last(rows);
        let bias = self.own_bias(product, rows, 1.0).or_later(|| self.following_add(operator.output(), rows));
        self.batch(product, &real.sliced(1, 0, cols, 1), bias)
    }

    /// The real weights of a MatMulNBits, whose `levels` are a matrix with padded rows.
    fn dequantised_blocks(
        &self,
        product: &WeightedProduct<'_>,
        levels: &StoredView,
        shape: BlockShape,
    ) -> Option<StoredView> {
        let BlockShape { bits, rows, blocks_per_row, block_size } = shape;
        let operator = product.operator;
        let by_block = |values: Vec<f64>| {
            if values.len() != rows * blocks_per_row {
                return None;
            }
            levels.parameter(values, &[rows, blocks_per_row], &[1, block_size], self.store)
        };
        let scales = self.view(operator, product.weights.scale?)?;
        let scale = by_block(self.constants.numbers(scales, self.store))?;
        let zero_point = match operator.input(product.weights.zero_point?) {
            None => ElementTable::constant(f64::from(1 << (bits - 1))),
            Some(wire) => {
                let table = self.constants.get(wire)?;
                let numbers = self.constants.numbers(&table.view, self.store);
                let is_packed = bits == 4 && !table.is_float();
                by_block(if is_packed { unpack_nibbles(&numbers, blocks_per_row) } else { numbers })?
            }
        };
        converted(levels, Conversion::Dequantise(Quantisation { scale, zero_point }))
    }

    /// A layer for each direction of a recurrent operator.
    ///
    /// ONNX calls the weights for the input W, and those for the hidden state R. They count as the left and the right
    /// operand, and each has the shape `[directions, M, K]`.
    pub(super) fn recurrent(&self, product: &WeightedProduct<'_>) -> Result<Vec<Site>, Refusal> {
        let operator = product.operator;
        let side = usize::from(!product.is_left);
        if product.view.rank() != 3 || product.view.shape[0] > 2 {
            return Err(MISFIT);
        }
        let view = match product.signature.form {
            WeightForm::Recurrent => product.view.clone(),
            _ => self.dequantised_gates(product).ok_or(UNKNOWN_SCALE)?,
        };
        let directions = view.shape[0];
        let rows = view.shape[1];
        let biases = self.view(operator, RECURRENT_BIASES).filter(|biases| biases.shape == [directions, 2 * rows]);
        // If the operator has no name, that of the tensor already tells W from R.
        let letter = if operator.name.is_empty() { "" } else { ["W", "R"][side] };
        let mut sites = Vec::new();
        for direction in 0..directions {
            let mut site = Site::matrix("", view.at(direction), Layout::Nk);
            let suffix = if directions == 1 { "" } else { ["_forward", "_reverse"][direction] };
            site.info.name = format!("{letter}{suffix}").trim_start_matches('_').to_owned();
            if let Some(biases) = biases {
                let bias = biases.at(direction).sliced(0, side * rows, rows, 1).values(self.store);
                site.bias = Some(bias.into_iter().map(|value| value as f32).collect());
            }
            sites.push(site);
        }
        Ok(sites)
    }

    /// The real weights of a quantised LSTM. Each direction has one scale and zero point, or one for each of its rows.
    fn dequantised_gates(&self, product: &WeightedProduct<'_>) -> Option<StoredView> {
        // The quantised operator stores `[directions, K, M]`.
        let view = product.view.permuted([0, 2, 1].into_iter());
        let parameter = |position: usize| {
            let table = self.view(product.operator, position).filter(|table| table.rank() <= 2)?;
            let mut shape = table.shape.clone();
            shape.resize(3, 1);
            view.parameter(self.constants.numbers(table, self.store), &shape, &[1; 3], self.store)
        };
        let scale = parameter(product.weights.scale?)?;
        let zero_point = parameter(product.weights.zero_point?)?;
        converted(&view, Conversion::Dequantise(Quantisation { scale, zero_point }))
    }
}

/// The order of axes that makes the weights of a MatMul or a Gemm `[batch..., M, K]`.
fn matmul_axes(product: &WeightedProduct<'_>) -> Vec<usize> {
    let rank = product.view.rank();
    let side = if product.is_left { "A" } else { "B" };
    let has_attributes = product.signature.form != WeightForm::MatMul;
    let is_set = |name: &str| has_attributes && product.operator.integer(&format!("{name}{side}"), 0) != 0;
    let mut order: Vec<usize> = (0..rank).collect();
    // With FusedMatMul's `transBatch`, the matrix's first axis is stored before the axes of the batch.
    if is_set("transBatch") {
        order[..rank - 1].rotate_left(1);
    }
    // A left operand is `[M, K]` already and a right one is `[K, M]`, unless it is transposed.
    if product.is_left == is_set("trans") {
        order.swap(rank - 2, rank - 1);
    }
    order
}

/// Unpacks rows of `count` 4-bit numbers. Each row starts at a new byte, and a byte's low half comes first.
fn unpack_nibbles(bytes: &[f64], count: usize) -> Vec<f64> {
    let halves = |&byte: &f64| [byte as u8 & 0xF, byte as u8 >> 4].map(f64::from);
    bytes.chunks(count.div_ceil(2)).flat_map(|row| row.iter().flat_map(halves).take(count)).collect()
}
