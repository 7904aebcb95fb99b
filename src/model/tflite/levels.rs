//! Goes between a TFLite tensor's integers and the real numbers that they stand for.

use super::importer::Importer;
use super::layout::AxisOrder;
use crate::error::{Result, bail};
use crate::graph::{Attribute, Stored, Tensor, WireId};
use crate::io::tflite::{TfliteLevels, TfliteTensor};
use crate::matrix::{Declared, Element, Quantisation};

/// How far a bias's scale may be from the product of its operands' scales, as a share, and be the same but for rounding.
const SCALE_TOLERANCE: f32 = 1e-6;

/// The real numbers to which an activation function holds a result.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Bounds(pub f32, pub f32);

impl Bounds {
    pub const NONE: Self = Self(f32::NEG_INFINITY, f32::INFINITY);
    pub const RELU: Self = Self(0.0, f32::INFINITY);
    pub const RELU_N1_TO_1: Self = Self(-1.0, 1.0);
    pub const RELU6: Self = Self(0.0, 6.0);

    /// The least and the greatest of a tensor's levels that LiteRT allows within the bounds.
    pub fn levels(self, tensor: &TfliteTensor) -> Result<[i32; 2]> {
        let Quantisation { scale, zero_point } = levels_of(tensor)?;
        let [least, greatest] = level_range(tensor)?;
        let level = |bound: f32| ((bound / scale).round() as i32).saturating_add(zero_point).clamp(least, greatest);
        Ok([level(self.0), level(self.1)])
    }
}

/// The least and the greatest level of a tensor of bytes.
pub(super) fn level_range(tensor: &TfliteTensor) -> Result<[i32; 2]> {
    match tensor.declared.element()? {
        Element::I8 => Ok([i8::MIN.into(), i8::MAX.into()]),
        Element::U8 => Ok([u8::MIN.into(), u8::MAX.into()]),
        other => bail!("found levels of {other}, expected i8 or u8"),
    }
}

/// The one scale and zero point of a tensor of bytes.
pub(super) fn levels_of(tensor: &TfliteTensor) -> Result<Quantisation> {
    let [least, greatest] = level_range(tensor)?;
    let (&[scale], &[zero_point]) = (&tensor.levels.scales[..], &tensor.levels.zero_points[..]) else {
        bail!("expected one scale and one zero point for `{}`", tensor.name);
    };
    if !(scale.is_normal() && scale > 0.0 && (least.into()..=greatest.into()).contains(&zero_point)) {
        bail!("found the scale {scale} and the zero point {zero_point} for {}", tensor.declared);
    }
    Ok(Quantisation { scale, zero_point: zero_point as i32 })
}

impl Importer<'_> {
    /// The wire of a tensor's real numbers. A tensor that is not quantised is its own.
    pub fn real(&mut self, tensor: &TfliteTensor, order: AxisOrder) -> Result<WireId> {
        let wire = self.wire(tensor, order)?;
        // Constants can share a wire and differ in their scales.
        if tensor.data.is_some() {
            return self.dequantise(wire, tensor);
        }
        let key = (tensor.index, wire);
        if !self.dequantised.contains_key(&key) {
            let real = self.dequantise(wire, tensor)?;
            self.dequantised.insert(key, real);
        }
        Ok(self.dequantised[&key])
    }

    /// The real numbers of `x`, which holds the elements of `tensor` in some arrangement.
    pub fn dequantise(&mut self, x: WireId, tensor: &TfliteTensor) -> Result<WireId> {
        if tensor.is_quantised() { self.convert("DequantizeLinear", x, tensor) } else { Ok(x) }
    }

    /// The elements of `tensor` that stand for the real numbers `x`, held within `bounds`.
    pub fn quantise(&mut self, mut x: WireId, tensor: &TfliteTensor, bounds: Bounds) -> Result<WireId> {
        if !tensor.is_quantised() {
            return self.clamp(x, tensor, bounds);
        }
        let held = bounds.levels(tensor)?;
        if held != level_range(tensor)? {
            let levels = levels_of(tensor)?;
            x = self.apply_numbers("Clip", x, Element::F32, &held.map(|level| levels.dequantise(level.into())));
        }
        self.convert("QuantizeLinear", x, tensor)
    }

    /// Holds `x`, which has the type and the levels of `tensor`, within `bounds`.
    pub fn clamp(&mut self, x: WireId, tensor: &TfliteTensor, bounds: Bounds) -> Result<WireId> {
        let element = tensor.declared.element()?;
        Ok(match bounds {
            Bounds::NONE => x,
            _ if tensor.is_quantised() => {
                self.apply_numbers("Clip", x, element, &bounds.levels(tensor)?.map(f64::from))
            }
            Bounds::RELU => self.apply("Relu", &[x]),
            Bounds(least, greatest) => self.apply_numbers("Clip", x, element, &[least.into(), greatest.into()]),
        })
    }

    fn convert(&mut self, kind: &str, x: WireId, tensor: &TfliteTensor) -> Result<WireId> {
        Ok(self.apply_levels(kind, x, tensor.declared.element()?, levels_of(tensor)?))
    }

    /// Adds a QuantizeLinear or a DequantizeLinear, whose levels are of the type `element`.
    pub fn apply_levels(&mut self, kind: &str, x: WireId, element: Element, levels: Quantisation) -> WireId {
        let scale = self.scalar(Element::F32, levels.scale.into());
        let zero_point = self.scalar(element, levels.zero_point.into());
        self.apply(kind, &[x, scale, zero_point])
    }

    /// The real numbers of a tensor that may have a scale for each index of the file's `axis`, with its axes permuted.
    pub fn real_weights(&mut self, tensor: &TfliteTensor, axis: usize, permutation: &[i64]) -> Result<WireId> {
        let mut wire = self.wire(tensor, AxisOrder::File)?;
        if !permutation.is_sorted() {
            wire = self.transpose(wire, permutation);
        }
        let TfliteLevels { scales, zero_points, .. } = &tensor.levels;
        if !tensor.is_quantised() || scales.len() == 1 {
            return self.dequantise(wire, tensor);
        }
        level_range(tensor)?;
        if scales.len() != tensor.shape[axis] || scales.iter().any(|scale| !scale.is_finite() || *scale < 0.0) {
            bail!("expected a scale for each of the {} channels of `{}`", tensor.shape[axis], tensor.name);
        }
        if zero_points.iter().any(|&zero_point| zero_point != 0) {
            bail!("found a zero point other than 0 with a scale for each channel");
        }
        let scales = self.scales_in_file(tensor);
        let position = permutation.iter().position(|&source| source == axis as i64).unwrap_or(axis);
        Ok(self.apply_with("DequantizeLinear", &[wire, scales], vec![("axis", Attribute::integer(position as i64))]))
    }

    /// The real numbers of the bias that is added to the products of `x` and `weights`.
    pub fn real_bias(&mut self, bias: &TfliteTensor, x: &TfliteTensor, weights: &TfliteTensor) -> Result<WireId> {
        let expected = if x.is_quantised() { Element::I32 } else { Element::F32 };
        if bias.declared != Declared::of_element(expected) {
            bail!("found a bias of {}, expected {expected}", bias.declared);
        }
        let mut wire = self.wire(bias, AxisOrder::File)?;
        if bias.rank() != 1 {
            wire = self.apply_lists("Reshape", wire, &[&[-1]]);
        }
        if !x.is_quantised() {
            return Ok(wire);
        }
        // LiteRT adds a bias's levels to the sums, whatever its scales say. Those serve if they agree, since they must
        // follow their channels to a new order.
        let input_scale = levels_of(x)?.scale;
        let products: Vec<f32> = weights.levels.scales.iter().map(|scale| scale * input_scale).collect();
        let stated = &bias.levels.scales;
        let is_close = |(stated, product): (&f32, &f32)| (stated - product).abs() <= SCALE_TOLERANCE * product;
        let scales = match products[..] {
            [only] => self.scalar(Element::F32, only.into()),
            _ if stated.len() == products.len() && stated.iter().zip(&products).all(is_close) => {
                self.scales_in_file(bias)
            }
            _ => self.literal(&Tensor::from_f32(&[products.len()], &products)),
        };
        Ok(self.apply_with("DequantizeLinear", &[wire, scales], vec![("axis", Attribute::integer(0))]))
    }

    fn scales_in_file(&mut self, tensor: &TfliteTensor) -> WireId {
        let TfliteLevels { scales, scale_bytes, .. } = &tensor.levels;
        let name = format!("{}/scales", tensor.name);
        let stored =
            Stored { name, shape: vec![scales.len()], declared: Declared::F32, slot: Ok(0), is_literal: false };
        self.constants.in_file(stored, scale_bytes.clone(), &mut self.names, &mut self.builder)
    }
}
