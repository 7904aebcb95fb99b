//! The primitives that convert between real numbers and *levels*, the integers that stand for them.
//!
//! Each is defined by the arithmetic that it spells out to. Its shape rule, its evaluation and its compiled code all
//! come from that one definition, so they agree to the bit. They are primitives of their own so that the pass
//! `integers` can tell them from other arithmetic.

use super::{Binary, Op, Unary};
use crate::error::{Error, Result, bail};
use crate::graph::{Tensor, Type};
use crate::matrix::{Element, Quantisation};

/// The operands of an [`Op::Quantise`] or an [`Op::Dequantise`], as types, tensors or nodes.
#[derive(Clone, Copy)]
pub(crate) struct LevelConversion<T> {
    /// The real numbers to quantise, or the levels to dequantise.
    pub x: T,
    /// The zero point is a float of the scale's type. `None` means 0.
    pub quantisation: Quantisation<T, Option<T>>,
}

impl<T: Copy> LevelConversion<T> {
    pub fn new(x: T, scale: T, zero_point: Option<T>) -> Self {
        Self { x, quantisation: Quantisation { scale, zero_point } }
    }

    /// Names a primitive's list of operands.
    pub fn of(operands: &[T]) -> Result<Self> {
        match *operands {
            [x, scale] => Ok(Self::new(x, scale, None)),
            [x, scale, zero_point] => Ok(Self::new(x, scale, Some(zero_point))),
            _ => Err(Error::internal(format_args!("a conversion of levels has {} operands", operands.len()))),
        }
    }

    /// The operands in the order that the primitives take them.
    pub fn operands(self) -> Vec<T> {
        let mut operands = vec![self.x, self.quantisation.scale];
        operands.extend(self.quantisation.zero_point);
        operands
    }
}

impl Op {
    /// Whether this is a Quantise or a Dequantise.
    pub fn converts_levels(&self) -> bool {
        matches!(self, Self::Quantise(_) | Self::Dequantise)
    }

    /// Computes a Quantise or a Dequantise from plain arithmetic. The operands have these `types`.
    ///
    /// `apply` gives the result of one plain primitive: its type, its elements, or a new node of a graph.
    pub fn spell_out<T: Clone>(
        &self,
        types: &[&Type],
        operands: &[&T],
        mut apply: impl FnMut(Self, &[&T]) -> Result<T>,
    ) -> Result<T> {
        let types = LevelConversion::of(types)?;
        let float = types.quantisation.scale.element;
        let LevelConversion { x, quantisation: Quantisation { scale, zero_point } } = LevelConversion::of(operands)?;
        if let Self::Quantise(element) = *self {
            let steps = apply(Self::Binary(Binary::Div), &[x, scale])?;
            let levels = round_and_clamp(&steps, zero_point, element.range(), float, &mut apply)?;
            return apply(Self::Cast(element), &[&levels]);
        }
        let mut centred = if types.x.element == float { x.clone() } else { apply(Self::Cast(float), &[x])? };
        if let Some(zero_point) = zero_point {
            centred = apply(Self::Binary(Binary::Sub), &[&centred, zero_point])?;
        }
        apply(Self::Binary(Binary::Mul), &[&centred, scale])
    }
}

/// Spells out `min(max(round(steps) + zero_point, least), greatest)`, in the type `float`.
pub(crate) fn round_and_clamp<T>(
    steps: &T,
    zero_point: Option<&T>,
    (least, greatest): (f64, f64),
    float: Element,
    mut apply: impl FnMut(Op, &[&T]) -> Result<T>,
) -> Result<T> {
    let mut levels = apply(Op::Unary(Unary::Round), &[steps])?;
    if let Some(zero_point) = zero_point {
        levels = apply(Op::Binary(Binary::Add), &[&levels, zero_point])?;
    }
    for (function, bound) in [(Binary::Max, least), (Binary::Min, greatest)] {
        let bound = apply(Op::Constant(Tensor::from_reals(float, &[], &[bound])), &[])?;
        levels = apply(Op::Binary(function), &[&levels, &bound])?;
    }
    Ok(levels)
}

pub(super) fn result_type(op: &Op, operands: &[&Type]) -> Result<Type> {
    if let Op::Quantise(element) = *op
        && (element.is_float() || element.size() > size_of::<i16>())
    {
        bail!("spc does not quantise to {element}");
    }
    let scale = LevelConversion::of(operands)?.quantisation.scale;
    if !scale.element.is_float() {
        bail!("found a scale of {}, expected a float", scale.element);
    }
    op.spell_out(operands, operands, |plain, types| plain.result_type(types))
}

pub(super) fn evaluate(op: &Op, operands: &[&Tensor]) -> Result<Tensor> {
    let types: Vec<&Type> = operands.iter().map(|operand| &operand.ty).collect();
    op.spell_out(&types, operands, |plain, tensors| plain.apply(tensors))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn scalar(number: f32) -> Tensor {
        Tensor::from_f32(&[], &[number])
    }

    #[test]
    fn quantising_rounds_ties_to_even_and_saturates() {
        let x = Tensor::from_f32(&[5], &[0.25, 0.75, -1.0, -100.0, f32::INFINITY]);
        let levels = Op::Quantise(Element::U8).apply(&[&x, &scalar(0.5), &scalar(3.0)]).unwrap();
        assert_eq!(levels.values::<u8>(), [3, 5, 1, 0, 255]);
    }

    #[test]
    fn dequantising_broadcasts_a_scale_for_each_row() {
        let levels = Tensor::from_integers(Element::I8, &[2, 2], &[-128, 1, 2, 127]);
        let scales = Tensor::from_f32(&[2, 1], &[0.5, 2.0]);
        assert_eq!(Op::Dequantise.apply(&[&levels, &scales]).unwrap().values::<f32>(), [-64.0, 0.5, 4.0, 254.0]);
    }

    #[test]
    fn the_shape_rule_refuses_what_has_no_levels() {
        let x = scalar(1.0);
        let integer = x.cast(Element::I32);
        let complaint = |op: Op, operands: &[&Tensor]| op.apply(operands).unwrap_err().to_string();
        assert_eq!(complaint(Op::Quantise(Element::I32), &[&x, &x]), "spc does not quantise to i32");
        assert_eq!(complaint(Op::Dequantise, &[&integer, &integer]), "found a scale of i32, expected a float");
        assert!(complaint(Op::Dequantise, &[&integer, &x, &integer]).contains("expected one type"));
        assert!(complaint(Op::Dequantise, &[&integer]).contains("cannot take 1 operands"));
    }
}
