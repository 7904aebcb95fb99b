//! GridSample. Each output is a weighted sum of the inputs around a point that the data gives.
//!
//! The terms of that sum are its *taps*. The points may be known only when the model runs, so each tap's index and
//! weight are computed by primitives. The taps are found for one axis at a time, and combined: two linear axes give
//! 2 × 2 taps.

use super::{counting, require_rank};
use crate::error::{Result, bail};
use crate::graph::operators::call::Call;
use crate::graph::{Unary, Value};
use crate::matrix::Element;

/// The limit on the taps of one output. Their number multiplies with each axis: cubic sampling in three axes has 64.
const MOST_TAPS: usize = 4096;

/// One term of every output's sum: the index of an input and its weight, each of shape `[batch, points, 1]`.
struct GridTap {
    index: Value,
    weight: Value,
}

/// What a point outside the image reads.
#[derive(Clone, Copy, PartialEq)]
enum Outside {
    Zeros,
    Border,
    Reflection,
}

/// One axis of the image.
struct ImageAxis<'a> {
    call: &'a Call<'a>,
    length: f64,
    outside: Outside,
    /// How far the image reaches past the centres of its first and last pixels.
    margin: f64,
}

pub fn sample(call: &Call<'_>) -> Result<Value> {
    let x = call.operand(0)?;
    let grid = call.operand(1)?;
    require_rank(x, 3)?;
    let batch = x.shape()[0];
    let channels = x.shape()[1];
    let lengths = &x.shape()[2..];
    if grid.rank() != x.rank() || grid.shape()[0] != batch || grid.shape()[x.rank() - 1] != lengths.len() {
        bail!("the grid {} does not suit {}", grid.ty(), x.ty());
    }
    let outside = match call.text("padding_mode", "zeros") {
        "zeros" => Outside::Zeros,
        "border" => Outside::Border,
        "reflection" => Outside::Reflection,
        other => bail!("found padding_mode = `{other}`, expected zeros, border or reflection"),
    };
    let margin = if call.flag("align_corners", false) { 0.0 } else { 0.5 };
    let outputs = &grid.shape()[1..x.rank() - 1];
    let points = call.reshape(grid, &[batch, outputs.iter().product(), lengths.len()])?;

    // An index starts as the sample's number. Each axis turns it into `index * length + pixel`, so it ends as a row of
    // `pixels` below.
    let mut taps = vec![GridTap { index: counting(call, 0, batch, 3)?, weight: call.scalar(grid.element(), 1.0) }];
    for (number, &length) in lengths.iter().enumerate() {
        // A point lists its coordinates from the last axis to the first.
        let coordinates = call.slice(&points, 2, lengths.len() - 1 - number, 1)?;
        let axis = ImageAxis { call, length: length as f64, outside, margin };
        taps = axis.extend(&taps, &coordinates)?;
        if taps.len() > MOST_TAPS {
            bail!("each point of its {} axes takes over {MOST_TAPS} inputs, which is the limit", lengths.len());
        }
    }
    // With a row of channels for each pixel of each sample, one gather serves a tap.
    let plane = lengths.iter().product();
    let pixels = call.transpose(&call.reshape(x, &[batch, channels, plane])?, &[0, 2, 1])?;
    let pixels = call.cast(&call.reshape(&pixels, &[batch * plane, channels])?, grid.element())?;
    let mut sum = call.scalar(grid.element(), 0.0);
    for GridTap { index, weight } in &taps {
        let found = call.gather(&pixels, &call.reshape(index, &points.shape()[..2])?, 0)?;
        sum = call.add(&sum, &call.mul(&found, weight)?)?;
    }
    let y = call.reshape(&call.transpose(&sum, &[0, 2, 1])?, &[&[batch, channels], outputs].concat())?;
    call.cast(&y, x.element())
}

impl ImageAxis<'_> {
    /// Combines each of the taps over the earlier axes with each of this axis's taps.
    fn extend(&self, earlier: &[GridTap], coordinates: &Value) -> Result<Vec<GridTap>> {
        let call = self.call;
        let mut taps = Vec::new();
        for tap in self.taps(coordinates)? {
            for GridTap { index, weight } in earlier {
                let index = call.add(&call.mul(index, self.length)?, &tap.index)?;
                taps.push(GridTap { index, weight: call.mul(weight, &tap.weight)? });
            }
        }
        Ok(taps)
    }

    /// The distance in pixels from the coordinate -1 to the coordinate 1.
    fn span(&self) -> f64 {
        self.length - 1.0 + 2.0 * self.margin
    }

    /// The taps along this axis, for coordinates that run from -1 to 1 over the image.
    fn taps(&self, coordinates: &Value) -> Result<Vec<GridTap>> {
        let call = self.call;
        let from_edge = call.mul(&call.add(coordinates, 1.0)?, self.span() / 2.0)?;
        let pixel = call.sub(&from_edge, self.margin)?;
        let below = call.unary(Unary::Floor, &pixel)?;
        // A neighbour is named by its `shift` from the pixel below the point.
        let distance = |shift: f64| call.unary(Unary::Abs, &call.sub(&call.sub(&pixel, &below)?, shift)?);
        let neighbour = |shift: f64, weight: Value| self.tap(&call.add(&below, shift)?, weight);
        // Operator set 16 says `bilinear` and `bicubic`.
        match call.text("mode", "linear") {
            "nearest" => Ok(vec![self.tap(&call.unary(Unary::Round, &pixel)?, call.scalar(pixel.element(), 1.0))?]),
            "linear" | "bilinear" => {
                [0.0, 1.0].into_iter().map(|shift| neighbour(shift, call.sub(1.0, &distance(shift)?)?)).collect()
            }
            "cubic" | "bicubic" => CUBIC_PIECES
                .iter()
                .map(|(shift, piece)| neighbour(*shift, cubic(call, piece, &distance(*shift)?)?))
                .collect(),
            other => bail!("found mode = `{other}`, expected nearest, linear or cubic"),
        }
    }

    /// The tap for a pixel that may lie outside the image.
    fn tap(&self, pixel: &Value, mut weight: Value) -> Result<GridTap> {
        let call = self.call;
        let reflects = self.outside == Outside::Reflection && self.span() > 0.0;
        let moved = if reflects { self.reflected(pixel)? } else { pixel.clone() };
        let inside = call.min(&call.max(&moved, 0.0)?, self.length - 1.0)?;
        if self.outside == Outside::Zeros {
            weight = call.select(&call.equal(&inside, pixel)?, &weight, 0.0)?;
        }
        Ok(GridTap { index: call.cast(&inside, Element::I64)?, weight })
    }

    /// Mirrors a pixel at the image's edges until it lies inside.
    fn reflected(&self, pixel: &Value) -> Result<Value> {
        let call = self.call;
        let period = 2.0 * self.span();
        let from_edge = call.remainder(&call.unary(Unary::Abs, &call.add(pixel, self.margin)?)?, period)?;
        call.sub(&call.min(&from_edge, &call.sub(period, &from_edge)?)?, self.margin)
    }
}

/// Keys' cubic kernel with a = -3/4, for distances up to 1: a polynomial in the distance, highest power first.
const NEAR: [f64; 4] = [1.25, -2.25, 0.0, 1.0];
/// The same kernel's piece for distances from 1 to 2.
const FAR: [f64; 4] = [-0.75, 3.75, -6.0, 3.0];
/// For each of the four neighbours, its distance from the pixel below the point, and its piece of the kernel.
const CUBIC_PIECES: [(f64, [f64; 4]); 4] = [(-1.0, FAR), (0.0, NEAR), (1.0, NEAR), (2.0, FAR)];

/// Evaluates a polynomial by Horner's rule.
fn cubic(call: &Call<'_>, coefficients: &[f64; 4], x: &Value) -> Result<Value> {
    let mut sum = call.scalar(x.element(), coefficients[0]);
    for &coefficient in &coefficients[1..] {
        sum = call.add(&call.mul(&sum, x)?, coefficient)?;
    }
    Ok(sum)
}
