//! Reads the `preprocessor_config.json` of a model from Hugging Face, as the image processors of transformers do.
//!
//! What a key means, and what holds if it is missing, depends on the processor's class. Older files have few keys.

use std::path::{Path, PathBuf};

use serde::Deserialize;

use super::framing::{Filter, Resize};
use crate::error::{Context, Error, Result, bail};
use crate::io::Bytes;
use crate::io::images::Size;
use crate::io::text::to_ascii_compatible;
use crate::limits::Limits;
use crate::model::Weights;

const FILE_NAME: &str = "preprocessor_config.json";
/// The value of a white pixel.
pub(super) const WHITE: f64 = 255.0;
/// The classes for which a `size` of one number is the shorter side. For the others it is a square.
const SHORTER_SIDE_CLASSES: [&str; 11] = [
    "Bit",
    "CLIP",
    "ChineseCLIP",
    "ConvNext",
    "Detr",
    "Levit",
    "MobileNetV1",
    "MobileNetV2",
    "MobileViT",
    "PoolFormer",
    "Yolos",
];
/// The share of the shorter side that ImageNet's usual crop keeps.
const USUAL_CROP_SHARE: f64 = 224.0 / 256.0;
const POOLFORMER_CROP_SHARE: f64 = 0.9;
/// From this size on, ConvNext's processor squeezes an image into a square and crops nothing.
const CONVNEXT_SQUEEZED_SIDE: usize = 384;

/// The keys that say what happens to pixels, under their own names.
#[derive(Deserialize)]
pub(super) struct PreprocessorConfig {
    #[serde(skip)]
    pub path: PathBuf,
    image_processor_type: Option<String>,
    feature_extractor_type: Option<String>,
    do_resize: Option<bool>,
    size: Option<StatedSize>,
    resample: Option<u8>,
    crop_pct: Option<f64>,
    do_center_crop: Option<bool>,
    crop_size: Option<StatedSize>,
    do_rescale: Option<bool>,
    rescale_factor: Option<f64>,
    rescale_offset: Option<bool>,
    do_normalize: Option<bool>,
    image_mean: Option<PerChannel>,
    image_std: Option<PerChannel>,
    include_top: Option<bool>,
    do_flip_channel_order: Option<bool>,
}

#[derive(Clone, Copy, Deserialize)]
#[serde(untagged, expecting = "expected a size: a number, a list of two, or an object")]
enum StatedSize {
    Side(usize),
    Sides([usize; 2]),
    Named { height: Option<usize>, width: Option<usize>, shortest_edge: Option<usize> },
}

#[derive(Deserialize)]
#[serde(untagged, expecting = "expected a number, or a list of one for each channel")]
enum PerChannel {
    One(f64),
    Each(Vec<f64>),
}

impl StatedSize {
    /// Returns the height and the width, if they are both given. One number gives both.
    fn exact(self) -> Option<Size> {
        match self {
            Self::Side(side) => Some(Size::square(side)),
            Self::Sides([height, width]) => Some(Size { height, width }),
            Self::Named { height, width, .. } => Some(Size { height: height?, width: width? }),
        }
    }
}

impl PerChannel {
    fn values(&self) -> Vec<f64> {
        match self {
            Self::One(value) => vec![*value],
            Self::Each(values) => values.clone(),
        }
    }
}

impl PreprocessorConfig {
    /// Finds the file beside a model, or above the folder `onnx` in which a repository keeps its exports.
    pub fn beside(weights: &Weights) -> Option<PathBuf> {
        let folder = weights.inputs.first()?.parent()?;
        let above = folder.parent().filter(|_| folder.ends_with("onnx"));
        [folder].into_iter().chain(above).map(|folder| folder.join(FILE_NAME)).find(|path| path.is_file())
    }

    pub fn open(path: &Path, limits: &Limits) -> Result<Self> {
        let bytes = Bytes::open(path, limits).at(path.display())?;
        let config: Self = serde_json::from_slice(&to_ascii_compatible(&bytes))
            .map_err(|error| Error::input(format!("{}: {error}", path.display())))?;
        Ok(Self { path: path.to_owned(), ..config })
    }

    /// The processor's class without its ending, such as `ConvNext`.
    fn class(&self) -> &str {
        let name = self.image_processor_type.as_ref().or(self.feature_extractor_type.as_ref());
        let name = name.map_or("", |name| name.trim_end_matches("Fast").trim_end_matches("Pil"));
        name.trim_end_matches("ImageProcessor").trim_end_matches("FeatureExtractor")
    }

    /// Returns `size`, if it is the length of the shorter side.
    fn shorter_side(&self) -> Option<usize> {
        match self.size? {
            StatedSize::Side(side) if SHORTER_SIDE_CLASSES.contains(&self.class()) => Some(side),
            StatedSize::Named { shortest_edge, .. } => shortest_edge,
            _ => None,
        }
    }

    /// Returns what an image is resized to, if the file says.
    pub fn resize(&self) -> Result<Option<Resize>> {
        if self.do_resize == Some(false) {
            return Ok(Some(Resize::Keep));
        }
        let Some(size) = self.size else { return Ok(None) };
        let before_crop = |side: usize, usual_share: f64| {
            Resize::ShorterSide((side as f64 / self.crop_pct.unwrap_or(usual_share)) as usize)
        };
        Ok(Some(match (self.class(), self.shorter_side(), size.exact()) {
            ("ConvNext", Some(side), _) if side >= CONVNEXT_SQUEEZED_SIDE => Resize::Exact(Size::square(side)),
            ("ConvNext" | "Levit", Some(side), _) => before_crop(side, USUAL_CROP_SHARE),
            ("PoolFormer", Some(side), _) => before_crop(side, POOLFORMER_CROP_SHARE),
            ("PoolFormer", None, Some(size)) => before_crop(size.height.min(size.width), POOLFORMER_CROP_SHARE),
            (_, Some(side), _) => before_crop(side, 1.0),
            (_, None, Some(size)) => Resize::Exact(size),
            (_, None, None) => {
                bail!(
                    "{}: `size` has no `shortest_edge`, nor `height` and `width`; add --image-resize",
                    self.path.display()
                )
            }
        }))
    }

    /// Returns the size that all images end up with, if they have one.
    pub fn final_size(&self) -> Option<Size> {
        let crops = self.do_center_crop.unwrap_or(!matches!(self.class(), "Beit" | "EfficientNet" | "ConvNext"));
        if let Some(crop) = self.crop_size.filter(|_| crops) {
            return crop.exact();
        }
        let size = self.size.filter(|_| self.do_resize != Some(false))?;
        match self.shorter_side() {
            Some(side) => (self.class() == "ConvNext" || self.crop_pct.is_some()).then_some(Size::square(side)),
            None => size.exact(),
        }
    }

    /// Returns the filter that `resample` names by Pillow's number for it.
    pub fn filter(&self) -> Result<Filter> {
        Ok(match self.resample {
            Some(0) => Filter::Nearest,
            Some(1) => Filter::Lanczos,
            Some(2) | None => Filter::Bilinear,
            Some(3) => Filter::Bicubic,
            Some(other) => bail!("{}: `resample` is {other}; expected 0, 1, 2 or 3", self.path.display()),
        })
    }

    /// Whether the channels go as blue, green and red.
    pub fn reverses_channels(&self) -> bool {
        self.do_flip_channel_order.unwrap_or(self.class() == "MobileViT")
    }

    fn normalises(&self) -> bool {
        self.do_normalize.unwrap_or(self.class() != "MobileViT")
    }

    /// The value that white has after rescaling, and before any offset.
    fn rescaled_white(&self) -> f64 {
        if self.do_rescale == Some(false) { WHITE } else { self.rescale_factor.map_or(1.0, |factor| factor * WHITE) }
    }

    /// Returns the mean for pixels from 0 to 1, if the file says.
    pub fn mean(&self) -> Option<Vec<f64>> {
        let stated = if self.normalises() { self.image_mean.as_ref()?.values() } else { vec![0.0] };
        let offset = f64::from(self.rescale_offset == Some(true) && self.do_rescale != Some(false));
        Some(stated.iter().map(|mean| (mean + offset) / self.rescaled_white()).collect())
    }

    /// Returns the standard deviation for pixels from 0 to 1, if the file says.
    pub fn deviation(&self) -> Option<Vec<f64>> {
        // EfficientNet's processor divides by it once more, as the model's first layers in Keras did.
        let divisions =
            i32::from(self.normalises()) + i32::from(self.include_top.unwrap_or(self.class() == "EfficientNet"));
        let stated = if divisions > 0 { self.image_std.as_ref()?.values() } else { vec![1.0] };
        Some(stated.iter().map(|deviation| deviation.powi(divisions) / self.rescaled_white()).collect())
    }
}
