//! The one description of quantised values: whole *levels*, with the scale and zero point that make them real.

use crate::error::{Result, bail};

/// How many levels a byte tells apart.
pub(super) const BYTE_LEVELS: f64 = 256.0;

/// A level stands for the real number `(level - zero_point) * scale`.
///
/// By default one scale and one zero point serve a whole tensor, as for an activation. Other types say how they vary or
/// where they are: a list for the channels of a layer, a table for the blocks of a stored tensor, or nodes of a graph.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Quantisation<Scale = f32, ZeroPoint = i32> {
    pub scale: Scale,
    pub zero_point: ZeroPoint,
}

/// A scale for each channel, such as each logical row of a layer. The zero points are `None` if they are all 0.
pub(crate) type ChannelQuantisation = Quantisation<Vec<f32>, Option<Vec<i16>>>;

impl<Scale: Copy + Into<f64>, ZeroPoint: Copy + Into<f64>> Quantisation<Scale, ZeroPoint> {
    /// The level nearest to a real number, before any clamp. It divides in f32, as ONNX's QuantizeLinear does.
    #[inline]
    pub fn quantise(self, real: f64) -> f64 {
        let steps = real as f32 / self.scale.into() as f32;
        f64::from(steps.round_ties_even()) + self.zero_point.into()
    }

    /// The real number that a level stands for.
    #[inline]
    pub fn dequantise(self, level: f64) -> f64 {
        (level - self.zero_point.into()) * self.scale.into()
    }
}

impl ChannelQuantisation {
    /// Channels with these scales, whose level 0 is the real 0.
    pub fn symmetric(scales: Vec<f32>) -> Self {
        Self { scale: scales, zero_point: None }
    }

    /// These scales, with the zero points nearest 0 that bring each channel's levels within an i8.
    ///
    /// `ranges` has the lowest and the highest level of each channel, for a zero point of 0.
    pub fn fitted_to_bytes(&self, ranges: &[(f64, f64)]) -> Result<Self> {
        let mut zero_points = Vec::new();
        for &(lowest, highest) in ranges {
            if highest - lowest >= BYTE_LEVELS {
                bail!("a row's levels run from {lowest} to {highest}, which i8 cannot hold; add --dtype f32");
            }
            let shift_down = (f64::from(i8::MAX) - highest).min(0.0);
            let shift_up = (f64::from(i8::MIN) - lowest).max(0.0);
            zero_points.push((shift_down + shift_up) as i16);
        }
        let is_shifted = zero_points.iter().any(|&point| point != 0);
        Ok(Self { scale: self.scale.clone(), zero_point: is_shifted.then_some(zero_points) })
    }

    /// What to add to each channel's levels to take their zero point off, if any channel needs that.
    pub fn offsets(&self) -> Option<Vec<i16>> {
        let zero_points = self.zero_point.as_ref()?;
        Some(zero_points.iter().map(|point| point.saturating_neg()).collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_tie_goes_to_the_even_step_whatever_the_zero_point() {
        let quantisation: Quantisation = Quantisation { scale: 0.5, zero_point: 3 };
        assert_eq!([0.25, 0.75, -0.25].map(|real| quantisation.quantise(real)), [3.0, 5.0, 3.0]);
        assert_eq!(quantisation.dequantise(5.0), 1.0);
    }

    #[test]
    fn only_channels_that_pass_an_i8_are_shifted() {
        let channels = ChannelQuantisation::symmetric(vec![1.0; 3]);
        let fitted = channels.fitted_to_bytes(&[(-128.0, 127.0), (0.0, 200.0), (-130.0, 5.0)]).unwrap();
        assert_eq!(fitted.offsets(), Some(vec![0, 73, -2]));
        assert_eq!(channels.fitted_to_bytes(&[(-3.0, 4.0); 3]).unwrap().offsets(), None);
        assert!(channels.fitted_to_bytes(&[(-128.0, 128.0)]).is_err());
    }
}
