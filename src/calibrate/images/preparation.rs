//! Settles how images become a model's input, from the options, the model's `preprocessor_config.json` and its input.

use super::config::{PreprocessorConfig, WHITE};
use super::framing::{Filter, Framing, Halving, Resize};
use super::input::{ChannelAxis, ImageInput};
use crate::error::{Context, Error, Result, bail};
use crate::graph::{Tensor, Type};
use crate::io::images::{COLOURS, Size};
use crate::matrix::Element;

/// The shares of red, green and blue in grey, from ITU-R BT.601, as Pillow has them.
const GREY_SHARES: [f32; COLOURS] = [0.299, 0.587, 0.114];

/// How a folder of images becomes samples. A `preprocessor_config.json` beside the model supplies what is not set.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct ImageSampling {
    /// What the shorter side is resized to before the middle is cropped. By default just enough to cover the input.
    pub resize: Option<usize>,
    /// What is subtracted from pixels that run from 0 to 1: one number, or one for each channel.
    pub mean: Option<Vec<f64>>,
    /// What the pixels are then divided by: one number, or one for each channel.
    pub std: Option<Vec<f64>>,
    /// Give the model pixels from 0 to 255, as they are.
    pub raw: bool,
}

/// All that happens to an image between its file and the model.
#[derive(Clone)]
pub(super) struct Preparation {
    pub framing: Framing,
    input: ImageInput,
    reverses_channels: bool,
    /// For each of the model's channels, the value that each byte stands for.
    values: Vec<Vec<f32>>,
}

impl Preparation {
    pub fn new(options: &ImageSampling, config: Option<&PreprocessorConfig>, input: ImageInput) -> Result<Self> {
        Ok(Self {
            values: channel_values(options, config, input.channels)?,
            framing: framing(options, config, input)?,
            input,
            reverses_channels: config.is_some_and(PreprocessorConfig::reverses_channels),
        })
    }

    /// The bytes of one image as the model's input.
    pub fn bytes_per_image(&self) -> u128 {
        self.framing.crop.area().saturating_mul((self.input.channels * size_of::<f32>()) as u128)
    }

    /// Turns images that are framed into an array, with the images along its first axis.
    pub fn tensor(&self, images: &[Vec<u8>]) -> Tensor {
        let channels = self.input.channels;
        let area = self.framing.crop.area() as usize;
        let [channel_stride, pixel_stride] =
            if self.input.axis == ChannelAxis::First { [area, 1] } else { [1, channels] };
        let mut tensor = Tensor::zeros(Type::new(Element::F32, &self.input.shape(images.len(), self.framing.crop)));
        for (sample, image) in tensor.values_mut::<f32>().chunks_mut(area * channels).zip(images) {
            for (channel, values) in self.values.iter().enumerate() {
                for (index, pixel) in image.as_chunks().0.iter().enumerate() {
                    sample[channel * channel_stride + index * pixel_stride] =
                        values[usize::from(self.byte(pixel, channel))];
                }
            }
        }
        tensor
    }

    /// Returns what a pixel gives one of the model's channels.
    fn byte(&self, pixel: &[u8; COLOURS], channel: usize) -> u8 {
        if self.input.channels == 1 {
            pixel.iter().zip(GREY_SHARES).map(|(&colour, share)| f32::from(colour) * share).sum::<f32>().round() as u8
        } else if self.reverses_channels {
            pixel[COLOURS - 1 - channel]
        } else {
            pixel[channel]
        }
    }

    /// Adds all that decides [`Self::tensor`] besides the images to a checksum.
    pub fn add_to(&self, checksum: &mut crc32fast::Hasher) {
        checksum.update(&[u8::from(self.reverses_channels)]);
        checksum.update(bytemuck::cast_slice(&self.values.concat()));
    }
}

fn framing(options: &ImageSampling, config: Option<&PreprocessorConfig>, input: ImageInput) -> Result<Framing> {
    let stated_size = config.and_then(PreprocessorConfig::final_size);
    let mut framing_of_config = None;
    if let Some(config) = config.filter(|_| options.resize.is_none()) {
        framing_of_config = config.resize()?;
    }
    let resize = options.resize.map(Resize::ShorterSide).or(framing_of_config).unwrap_or(Resize::Cover);
    let square = if let Resize::ShorterSide(side) = resize { Some(Size::square(side)) } else { None };
    let Some(crop) = input.size(stated_size.or(square)).filter(|crop| crop.area() > 0) else {
        return Err(Error::option("the model takes images of any size; choose one with --image-resize, such as 224"));
    };
    if let Some(side) = options.resize.filter(|&side| side < crop.height.min(crop.width)) {
        return Err(Error::option(format!("--image-resize is {side}, which is too small to crop {crop} from")));
    }
    if let (Some(config), Some(stated), None) = (config, stated_size.filter(|&stated| stated != crop), options.resize) {
        bail!("{} gives {stated}, but the model takes {crop}; add --image-resize", config.path.display());
    }
    let filter = config.map_or(Ok(Filter::Bilinear), PreprocessorConfig::filter)?;
    let halving = if framing_of_config.is_some() { Halving::Down } else { Halving::ToEven };
    Ok(Framing { resize, filter, halving, crop })
}

/// Returns for each channel the value that each byte stands for.
fn channel_values(
    options: &ImageSampling,
    config: Option<&PreprocessorConfig>,
    channels: usize,
) -> Result<Vec<Vec<f32>>> {
    let is_normalised = options.mean.is_some() || options.std.is_some();
    if options.raw && is_normalised {
        return Err(Error::option(
            "--image-raw leaves the pixels as they are, so it does not go with --image-mean or --image-std",
        ));
    }
    if options.raw {
        return Ok(vec![(0..=u8::MAX).map(f32::from).collect(); channels]);
    }
    if let Some(mean) = options.mean.iter().flatten().find(|mean| mean.abs() > 1.0) {
        return Err(Error::option(format!(
            "--image-mean has {mean}, but it applies to pixels from 0 to 1; divide it and --image-std by 255"
        )));
    }
    let stated_means = config.and_then(PreprocessorConfig::mean);
    let stated_deviations = config.and_then(PreprocessorConfig::deviation);
    if !is_normalised && (stated_means.is_none() || stated_deviations.is_none()) {
        return Err(Error::option(
            "say how the model takes pixels: add --image-mean and --image-std, which for most ImageNet models are 0.485,0.456,0.406 and 0.229,0.224,0.225, or --image-raw for 0 to 255, or put its preprocessor_config.json beside it",
        ));
    }
    // A message names the option or the key, whichever gave the numbers.
    let source = |given: &Option<Vec<f64>>, name: &str| match config {
        Some(config) if given.is_none() => format!("{}: `image_{name}`", config.path.display()),
        _ => format!("--image-{name}"),
    };
    let means = options.mean.clone().or(stated_means).unwrap_or(vec![0.0]);
    let means = for_each_channel(&means, channels).at(source(&options.mean, "mean"))?;
    let deviations = options.std.clone().or(stated_deviations).unwrap_or(vec![1.0]);
    let deviations = for_each_channel(&deviations, channels).at(source(&options.std, "std"))?;
    if let Some(deviation) = deviations.iter().find(|&&deviation| deviation <= 0.0) {
        return Err(Error::option(format!("{}: found {deviation}, expected more than 0", source(&options.std, "std"))));
    }
    let of_channel = |(mean, deviation): (&f64, &f64)| {
        (0..=u8::MAX).map(|byte| ((f64::from(byte) / WHITE - mean) / deviation) as f32).collect()
    };
    Ok(means.iter().zip(&deviations).map(of_channel).collect())
}

/// Returns a number for each channel, from one for all or one for each.
fn for_each_channel(numbers: &[f64], channels: usize) -> Result<Vec<f64>> {
    if let Some(number) = numbers.iter().find(|number| !number.is_finite()) {
        return Err(Error::option(format!("found {number}, expected finite numbers")));
    }
    match numbers {
        [first, others @ ..] if others.iter().all(|other| other == first) => Ok(vec![*first; channels]),
        _ if numbers.len() == channels => Ok(numbers.to_vec()),
        _ => Err(Error::option(format!(
            "found {} numbers; expected one, or one for each channel, of which the model takes {channels}",
            numbers.len()
        ))),
    }
}
