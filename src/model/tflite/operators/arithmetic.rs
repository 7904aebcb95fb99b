//! The operators on pairs of elements, and those that reduce or normalise along axes.

use super::Arranged;
use super::call::{Call, require_rank};
use crate::error::{Result, bail};
use crate::graph::operators::axis;
use crate::graph::{Attribute, WireId};
use crate::io::tflite::TfliteTensor;
use crate::matrix::{Element, Quantisation};
use crate::model::tflite::layout::AxisOrder::{self, ChannelsFirst, File};
use crate::model::tflite::levels::level_range;

/// The order in which two operands meet. An image that has its channels first keeps them so.
fn common_order(call: &Call<'_, '_>, operands: [&TfliteTensor; 2]) -> Result<AxisOrder> {
    let rank = operands[0].rank().max(operands[1].rank());
    require_rank(call.result, rank)?;
    let has_image = operands.iter().any(|operand| operand.rank() == rank && call.order_of(operand) == ChannelsFirst);
    Ok(if has_image { ChannelsFirst } else { File })
}

/// Whether an operand needs more axes before it can broadcast against the result in this order.
fn lacks_axes(call: &Call<'_, '_>, tensor: &TfliteTensor, order: AxisOrder) -> bool {
    order == ChannelsFirst && (1..call.result.rank()).contains(&tensor.rank())
}

/// An operand's elements, arranged to broadcast against the result in this order.
fn aligned(call: &mut Call<'_, '_>, tensor: &TfliteTensor, order: AxisOrder) -> Result<WireId> {
    if !lacks_axes(call, tensor, order) {
        return call.wire(tensor, order);
    }
    let rank = call.result.rank();
    let wire = call.wire(tensor, File)?;
    let added: Vec<i64> = (0..(rank - tensor.rank()) as i64).collect();
    let raised = call.apply_lists("Unsqueeze", wire, &[&added]);
    Ok(call.transpose(raised, &order.permutation_from(File, rank)))
}

/// The real numbers of both operands, arranged to broadcast, and their order.
fn real_pair(call: &mut Call<'_, '_>) -> Result<([WireId; 2], AxisOrder)> {
    let operands = [call.number(0)?, call.number(1)?];
    let order = common_order(call, operands)?;
    let mut wires = [0; 2];
    for (wire, tensor) in wires.iter_mut().zip(operands) {
        *wire = if lacks_axes(call, tensor, order) {
            let elements = aligned(call, tensor, order)?;
            call.dequantise(elements, tensor)?
        } else {
            call.real(tensor, order)?
        };
    }
    Ok((wires, order))
}

pub fn binary(call: &mut Call<'_, '_>, kind: &str) -> Result<Arranged> {
    let (operands, order) = real_pair(call)?;
    let real = call.apply(kind, &operands);
    call.finish(real, order)
}

pub fn unquantised(call: &mut Call<'_, '_>, kind: &str) -> Result<Arranged> {
    call.unquantised(0)?;
    binary(call, kind)
}

pub fn squared_difference(call: &mut Call<'_, '_>) -> Result<Arranged> {
    let (operands, order) = real_pair(call)?;
    let difference = call.apply("Sub", &operands);
    let square = call.apply("Mul", &[difference, difference]);
    call.finish(square, order)
}

/// MAXIMUM and MINIMUM. LiteRT compares levels, whatever their scales.
pub fn extreme(call: &mut Call<'_, '_>, kind: &str) -> Result<Arranged> {
    let operands = [call.alike(0)?, call.alike(1)?];
    let order = common_order(call, operands)?;
    let wires = [aligned(call, operands[0], order)?, aligned(call, operands[1], order)?];
    Ok((call.apply(kind, &wires), order))
}

/// The axes that an operator reduces, and the order in which it does.
struct ReducedAxes {
    positions: Vec<i64>,
    order: AxisOrder,
}

impl ReducedAxes {
    fn of(call: &Call<'_, '_>, x: &TfliteTensor) -> Result<Self> {
        let rank = x.rank();
        let mut axes = call.integers(1)?.into_iter().map(|given| axis(given, rank)).collect::<Result<Vec<_>>>()?;
        axes.sort_unstable();
        axes.dedup();
        let keeps_axes = call.operator.flag("keep_dims");
        require_rank(call.result, if keeps_axes { rank } else { rank - axes.len() })?;
        let keeps_batch_and_channels = keeps_axes || axes.iter().all(|&axis| axis != 0 && axis + 1 != rank);
        let order = if keeps_batch_and_channels { call.order_of(x) } else { File };
        Ok(Self { positions: axes.iter().map(|&axis| order.position(axis, rank)).collect(), order })
    }

    fn reduce(&self, call: &mut Call<'_, '_>, kind: &str, x: WireId) -> WireId {
        let axes = call.list(&self.positions);
        let keeps_axes = Attribute::integer(call.operator.flag("keep_dims").into());
        call.apply_with(
            kind,
            &[x, axes],
            vec![("keepdims", keeps_axes), ("noop_with_empty_axes", Attribute::integer(1))],
        )
    }
}

/// MEAN and SUM.
pub fn total(call: &mut Call<'_, '_>, kind: &str) -> Result<Arranged> {
    let x = call.number(0)?;
    let axes = ReducedAxes::of(call, x)?;
    let real = call.real(x, axes.order)?;
    let totals = axes.reduce(call, kind, real);
    call.finish(totals, axes.order)
}

pub fn reduce_product(call: &mut Call<'_, '_>) -> Result<Arranged> {
    call.unquantised(0)?;
    total(call, "ReduceProd")
}

pub fn reduce_extreme(call: &mut Call<'_, '_>, kind: &str) -> Result<Arranged> {
    let x = call.alike(0)?;
    let axes = ReducedAxes::of(call, x)?;
    let elements = call.wire(x, axes.order)?;
    Ok((axes.reduce(call, kind, elements), axes.order))
}

/// ARG_MAX and ARG_MIN.
pub fn index_of(call: &mut Call<'_, '_>, kind: &str) -> Result<Arranged> {
    let x = call.operand(0)?;
    let along = call.axis(1, x.rank())?;
    require_rank(call.result, x.rank() - 1)?;
    let elements = call.wire(x, File)?;
    let attributes = vec![("axis", Attribute::integer(along as i64)), ("keepdims", Attribute::integer(0))];
    let indices = call.apply_with(kind, &[elements], attributes);
    let element = call.result.declared.element()?;
    Ok((call.cast(indices, element), File))
}

pub fn softmax(call: &mut Call<'_, '_>) -> Result<Arranged> {
    /// LiteRT writes probabilities in 256ths from the least level, whatever the result's scale and zero point say.
    const STEPS: f32 = 256.0;
    let x = call.number(0)?;
    require_rank(call.result, x.rank())?;
    let beta = call.operator.float("beta");
    if !(beta.is_finite() && beta > 0.0) {
        bail!("found a beta of {beta}");
    }
    let mut real = call.real(x, File)?;
    if beta != 1.0 {
        real = call.apply_numbers("Mul", real, Element::F32, &[beta.into()]);
    }
    let shares = call.apply("Softmax", &[real]);
    if !x.is_quantised() {
        return Ok((shares, File));
    }
    let element = x.declared.element()?;
    Ok((
        call.apply_levels(
            "QuantizeLinear",
            shares,
            element,
            Quantisation { scale: STEPS.recip(), zero_point: level_range(x)?[0] },
        ),
        File,
    ))
}
