//! Brings an image to the size of a model's input: resizes it, turns it upright, and crops its middle.
//!
//! The sizes and offsets are rounded as in torchvision or transformers, so that the model sees the pixels that it will in use.

use rgb::FromSlice;

use crate::error::{Error, Result};
use crate::io::images::{COLOURS, Image, Size};
use crate::limits::Limits;

/// What an image is resized to, before it is cropped.
#[derive(Clone, Copy)]
pub(super) enum Resize {
    /// The least size of the same proportions that covers the crop.
    Cover,
    /// The size of the same proportions with this shorter side.
    ShorterSide(usize),
    Exact(Size),
    Keep,
}

/// How pixels are interpolated. All but `Nearest` widen when they shrink an image, so that it does not alias.
#[derive(Clone, Copy)]
pub(super) enum Filter {
    Nearest,
    Bilinear,
    Bicubic,
    Lanczos,
}

/// How a margin of an odd number of pixels is halved.
#[derive(Clone, Copy)]
pub(super) enum Halving {
    /// As in torchvision.
    ToEven,
    /// As in transformers.
    Down,
}

/// How any image becomes one of the size `crop`.
#[derive(Clone, Copy)]
pub(super) struct Framing {
    pub resize: Resize,
    pub filter: Filter,
    pub halving: Halving,
    pub crop: Size,
}

impl Framing {
    /// Returns the [`COLOURS`] of each pixel of the crop, row by row. It is black where the image does not reach.
    pub fn apply(&self, image: Image, limits: &Limits) -> Result<Vec<u8>> {
        let orientation = image.orientation;
        let upright = self.resized_size(orientation.turn(image.size));
        let stored = orientation.turn(upright);
        let resized = self.resized(image, stored, limits)?;

        let rows = self.middle(upright.height, self.crop.height);
        let columns = self.middle(upright.width, self.crop.width);
        let mut pixels = Vec::with_capacity(rows.len() * columns.len() * COLOURS);
        for &row in &rows {
            for &column in &columns {
                let index = row.zip(column).map(|(row, column)| orientation.stored_index(stored, row, column));
                pixels.extend(index.map_or([0; COLOURS], |index| resized.as_chunks().0[index]));
            }
        }
        Ok(pixels)
    }

    fn resized_size(&self, Size { height, width }: Size) -> Size {
        let covering = |least: Size| {
            let scaled = |side: usize, to: usize, from: usize| side.saturating_mul(to) / from;
            Size {
                height: least.height.max(scaled(height, least.width, width)),
                width: least.width.max(scaled(width, least.height, height)),
            }
        };
        match self.resize {
            Resize::Cover => covering(self.crop),
            Resize::ShorterSide(side) => covering(Size::square(side)),
            Resize::Exact(size) => size,
            Resize::Keep => Size { height, width },
        }
    }

    fn resized(&self, image: Image, to: Size, limits: &Limits) -> Result<Vec<u8>> {
        let from = image.size;
        if from == to {
            return Ok(image.pixels);
        }
        // The rows are resized first, and held as floats.
        let halfway = Size { height: from.height, width: to.width };
        let values = to.area().saturating_add(halfway.area().saturating_mul(size_of::<f32>() as u128));
        limits.check_memory(&format!("resizing it to {to}"), values.saturating_mul(COLOURS as u128))?;
        let filter = match self.filter {
            Filter::Nearest => resize::Type::Point,
            Filter::Bilinear => resize::Type::Triangle,
            Filter::Bicubic => resize::Type::Catrom,
            Filter::Lanczos => resize::Type::Lanczos3,
        };
        let mut pixels = vec![0; to.height * to.width * COLOURS];
        resize::new(from.width, from.height, to.width, to.height, resize::Pixel::RGB8, filter)
            .and_then(|mut resizer| resizer.resize(image.pixels.as_rgb(), pixels.as_rgb_mut()))
            .map_err(|error| Error::input(format!("cannot resize it to {to}: {error}")))?;
        Ok(pixels)
    }

    /// Returns the `wanted` indices around the middle of `length`, with `None` for those past its ends.
    fn middle(&self, length: usize, wanted: usize) -> Vec<Option<usize>> {
        let margin = length.saturating_sub(wanted);
        let skipped = match self.halving {
            Halving::ToEven => (margin as f64 / 2.0).round_ties_even() as usize,
            Halving::Down => margin / 2,
        };
        let padding = wanted.saturating_sub(length) / 2;
        (0..wanted).map(|index| (index + skipped).checked_sub(padding).filter(|&index| index < length)).collect()
    }
}
