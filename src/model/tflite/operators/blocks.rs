//! SPACE_TO_BATCH_ND and its inverse, between which the converter puts a plain convolution to make a dilated one.
//!
//! An image's axes are cut into blocks. A pixel has a *position*, which is its block's, and a *phase* within the block.

use super::Arranged;
use super::call::{Call, require_rank};
use super::slices::{PAST_LAST, pad_with_zeros};
use crate::error::{Result, bail};
use crate::graph::WireId;
use crate::matrix::Element;
use crate::model::tflite::layout::AxisOrder::ChannelsFirst;
use crate::model::tflite::layout::LEAST_IMAGE_RANK;

/// The operands, with an entry for each axis of the image after its batch and its channels.
struct Blocks {
    image: WireId,
    sizes: Vec<i64>,
    /// What is padded or cropped before and after each axis.
    margins: Vec<[i64; 2]>,
}

impl Blocks {
    fn of(call: &mut Call<'_, '_>) -> Result<Self> {
        let x = call.alike(0)?;
        require_rank(x, x.rank().max(LEAST_IMAGE_RANK))?;
        require_rank(call.result, x.rank())?;
        let sizes = call.counted(1, x.rank() - 2)?;
        let margins = call.counted(2, 2 * sizes.len())?;
        if sizes.iter().any(|&size| size < 1) || margins.iter().any(|&margin| margin < 0) {
            bail!("found blocks of {sizes:?} and margins of {margins:?}");
        }
        Ok(Self { image: call.wire(x, ChannelsFirst)?, sizes, margins: margins.as_chunks().0.to_vec() })
    }
}

/// Takes `[batch, channels, (position, phase)...]` to `[(phase..., batch), channels, position...]`.
pub fn space_to_batch(call: &mut Call<'_, '_>) -> Result<Arranged> {
    let Blocks { image, sizes, margins } = Blocks::of(call)?;
    let padded = pad_with_zeros(call, image, &[&[[0; 2]; 2], &margins[..]].concat())?;
    let channels = call.length(padded, 1);
    let mut split = vec![call.length(padded, 0), channels];
    let mut merged = vec![call.list(&[-1]), channels];
    for (axis, &size) in (2..).zip(&sizes) {
        let length = call.length(padded, axis);
        let positions = call.apply_numbers("Div", length, Element::I64, &[size as f64]);
        split.extend([positions, call.list(&[size])]);
        merged.push(positions);
    }
    let positions = (2..split.len() as i64).step_by(2);
    let permutation: Vec<i64> = positions.clone().map(|axis| axis + 1).chain([0, 1]).chain(positions).collect();
    let apart = call.reshape(padded, &split);
    let permuted = call.transpose(apart, &permutation);
    Ok((call.reshape(permuted, &merged), ChannelsFirst))
}

/// Takes `[(phase..., batch), channels, position...]` to `[batch, channels, (position, phase)...]`.
pub fn batch_to_space(call: &mut Call<'_, '_>) -> Result<Arranged> {
    let Blocks { image, sizes, margins } = Blocks::of(call)?;
    let count = sizes.len() as i64;
    let leading = [call.list(&[-1]), call.length(image, 1)];
    let mut split = [&[call.list(&sizes)], &leading[..]].concat();
    let mut merged = leading.to_vec();
    let mut permutation = vec![count, count + 1];
    for (phase, &size) in (0..).zip(&sizes) {
        let positions = call.length(image, 2 + phase);
        split.push(positions);
        merged.push(call.apply_numbers("Mul", positions, Element::I64, &[size as f64]));
        permutation.extend([count + 2 + phase, phase]);
    }
    let apart = call.reshape(image, &split);
    let permuted = call.transpose(apart, &permutation);
    let whole = call.reshape(permuted, &merged);
    let starts: Vec<i64> = margins.iter().map(|&[before, _]| before).collect();
    let ends: Vec<i64> = margins.iter().map(|&[_, after]| if after == 0 { PAST_LAST } else { -after }).collect();
    let cropped: Vec<i64> = (2..2 + count).collect();
    Ok((call.apply_lists("Slice", whole, &[&starts, &ends, &cropped]), ChannelsFirst))
}
