//! Reads from the shape of a model's input how it takes images: where the channels go, how many, and at what size.

use crate::error::{Result, bail};
use crate::graph::{Length, Port};
use crate::io::images::{COLOURS, Size};

/// Where an image's channels are among its axes.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum ChannelAxis {
    First,
    Last,
    /// The image is grey, and has only a height and a width.
    Absent,
}

/// How a model takes images.
#[derive(Clone, Copy)]
pub(super) struct ImageInput {
    pub axis: ChannelAxis,
    /// 1 for grey, or [`COLOURS`].
    pub channels: usize,
    /// The height and the width, each if the model fixes it.
    sides: [Option<usize>; 2],
}

fn fixed(length: &Length) -> Option<usize> {
    length.fixed().filter(|&size| size > 0)
}

/// Returns how many channels an axis stands for, if its length or its name shows it to be theirs.
fn channel_count(length: &Length) -> Option<usize> {
    match length {
        Length::Fixed(count @ (1 | COLOURS)) => Some(*count),
        Length::Free(name) if name.to_ascii_lowercase().contains("channel") => Some(COLOURS),
        _ => None,
    }
}

impl ImageInput {
    /// `shape` is the one that the input is compiled for, if it is.
    pub fn new(name: &str, port: &Port, shape: Option<&[usize]>) -> Result<Self> {
        let lengths = match shape {
            Some(shape) => shape.iter().copied().map(Length::Fixed).collect(),
            None => port.lengths.clone().unwrap_or_default(),
        };
        match Self::of_lengths(&lengths) {
            Some(input) => Ok(input),
            None => bail!(
                "the samples are images, but the input `{name}` is {port}, which shows no axis of 1 or 3 channels beside a height and a width; supply a .npz file"
            ),
        }
    }

    fn of_lengths(lengths: &[Length]) -> Option<Self> {
        let with = |axis, channels, height, width| Self { axis, channels, sides: [fixed(height), fixed(width)] };
        match lengths {
            [_, first, middle, last] => match (channel_count(first), channel_count(last)) {
                (Some(channels), _) => Some(with(ChannelAxis::First, channels, middle, last)),
                (None, channels) => Some(with(ChannelAxis::Last, channels?, first, middle)),
            },
            // With three axes, either the samples or the one channel of grey have none.
            [Length::Fixed(COLOURS), height, width] => Some(with(ChannelAxis::First, COLOURS, height, width)),
            [height, width, last] => Some(match channel_count(last) {
                Some(channels) => with(ChannelAxis::Last, channels, height, width),
                None => with(ChannelAxis::Absent, 1, width, last),
            }),
            _ => None,
        }
    }

    /// Returns the size of the input, with any free side as `wanted` has it.
    pub fn size(&self, wanted: Option<Size>) -> Option<Size> {
        let [height, width] = self.sides;
        Some(Size {
            height: height.or(wanted.map(|size| size.height))?,
            width: width.or(wanted.map(|size| size.width))?,
        })
    }

    /// Returns the shape of an array of `count` images.
    pub fn shape(&self, count: usize, Size { height, width }: Size) -> Vec<usize> {
        match self.axis {
            ChannelAxis::First => vec![count, self.channels, height, width],
            ChannelAxis::Last => vec![count, height, width, self.channels],
            ChannelAxis::Absent => vec![count, height, width],
        }
    }
}
