//! Samples from a folder of images.
//!
//! [`preparation`] settles what happens to each image. The images are then held as bytes at the size of the model's
//! input, and become an array of floats when batches are cut.

mod classes;
mod config;
mod framing;
mod input;
mod preparation;

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

pub use preparation::ImageSampling;

use super::inputs::BoundInputs;
use crate::error::{Context, Error, Result, bail};
use crate::graph::{Port, Tensor};
use crate::io::images::{Image, ImageFile, ImageFolder};
use crate::model::Weights;
use crate::parallel;
use config::PreprocessorConfig;
use input::ImageInput;
use preparation::Preparation;

/// Unless `--samples` says otherwise, a folder gives as many images as take this many bytes as the model's input.
/// Pruning holds the activations of them all, so it gets fewer than `eval`, and at most [`MOST_TO_PRUNE_ON`].
const BYTES_TO_PRUNE_ON: u128 = 384 << 20;
const BYTES_TO_EVALUATE_ON: u128 = 1 << 30;
const MOST_TO_PRUNE_ON: usize = 2048;
/// A folder gives this many images however large they are.
const FEWEST_DRAWN: usize = 16;

/// How to read folders of images.
#[derive(Clone, Copy)]
pub(crate) struct ImageOptions<'a> {
    pub sampling: &'a ImageSampling,
    /// How many images to draw from a folder, at most.
    pub samples: Option<usize>,
    /// Whether the images only go through a finished model, a few at a time.
    pub only_evaluates: bool,
}

/// Reads folders of images for one model.
pub(super) struct ImageReader<'a> {
    weights: &'a Weights,
    preparation: Preparation,
    config_path: Option<PathBuf>,
    most_images: usize,
    /// Whether the images are consecutive frames.
    are_frames: bool,
}

/// The images of one folder, at the size of the model's input.
pub(super) struct ImageSet {
    pub label: String,
    /// The right class of each image.
    pub labels: Option<Vec<i64>>,
    /// The files that were read, and the folders that they are in.
    pub sources: Vec<PathBuf>,
    images: Vec<Vec<u8>>,
    preparation: Preparation,
}

impl<'a> ImageReader<'a> {
    /// `dense` is the model that `weights` came from, which may have the `preprocessor_config.json` beside it instead.
    pub fn new(
        options: ImageOptions<'_>,
        weights: &'a Weights,
        dense: Option<&Weights>,
        bound: &BoundInputs,
    ) -> Result<Self> {
        let Some(network) = weights.program().map(|program| program.network()) else {
            bail!("the samples are images, which need an ONNX or TFLite model, and {} has no graph", weights.label);
        };
        let sampled: Vec<&Port> = bound.sampled(network);
        let &[port] = &sampled[..] else {
            bail!("the samples are images, but the model has {} inputs to supply; use a .npz file", sampled.len());
        };
        let name = network.name(port.wire);
        let input = ImageInput::new(name, port, bound.shapes.get(name).map(Vec::as_slice))?;
        let config_path = PreprocessorConfig::beside(weights).or_else(|| PreprocessorConfig::beside(dense?));
        let config =
            config_path.as_deref().map(|path| PreprocessorConfig::open(path, &weights.options.limits)).transpose()?;
        let preparation = Preparation::new(options.sampling, config.as_ref(), input)?;

        let fitting_in = |bytes: u128| ((bytes / preparation.bytes_per_image()) as usize).max(FEWEST_DRAWN);
        let most_images = match options.samples {
            Some(0) => return Err(Error::option("--samples is 0; expected at least 1")),
            Some(samples) => samples,
            None if options.only_evaluates => fitting_in(BYTES_TO_EVALUATE_ON),
            None => fitting_in(BYTES_TO_PRUNE_ON).min(MOST_TO_PRUNE_ON),
        };
        Ok(Self { weights, preparation, config_path, most_images, are_frames: !bound.states.is_empty() })
    }

    /// Decodes the images of the folder at `path`, or some of them if there are too many.
    pub fn read(&self, path: &Path, folder: &ImageFolder, warnings: &mut Vec<String>) -> Result<ImageSet> {
        let label = path.display().to_string();
        let mut warn = |warning: String| warnings.push(format!("{label}: {warning}"));
        if let Some(warning) = folder.warning() {
            warn(warning);
        }
        let total = folder.images.len();
        let count = total.min(self.most_images);
        if count < total {
            warn(format!("{count} of its {total} images are used; --samples sets how many"));
        }
        let files = self.choose(&folder.images, count);

        let classes = classes::classes(folder, self.weights.require_runnable()?.network(), &mut warn);
        let labels = classes.and_then(|classes| files.iter().map(|file| Some(classes[file.subfolder?])).collect());
        let images = self.decode(&files, &label)?;
        let folders: BTreeSet<&Path> =
            files.iter().filter_map(|file| file.path.parent()).filter(|&folder| folder != path).collect();
        let paths = files.iter().map(|file| file.path.as_path());
        let sources = folders.into_iter().chain(paths).chain(self.config_path.as_deref()).map(Path::to_owned).collect();
        Ok(ImageSet { label, labels, sources, images, preparation: self.preparation.clone() })
    }

    /// Returns an even spread of `count` images, or the first of them if they are frames.
    fn choose<'f>(&self, images: &'f [ImageFile], count: usize) -> Vec<&'f ImageFile> {
        if !self.are_frames {
            return (0..count).map(|number| &images[number * images.len() / count]).collect();
        }
        // Shorter names come first, so that frame 9 is before frame 10.
        let mut frames: Vec<&ImageFile> = images.iter().collect();
        frames.sort_by_key(|frame| (frame.path.parent(), frame.path.as_os_str().len()));
        frames.truncate(count);
        frames
    }

    fn decode(&self, files: &[&ImageFile], label: &str) -> Result<Vec<Vec<u8>>> {
        let limits = &self.weights.options.limits;
        let bytes = self.preparation.bytes_per_image().saturating_mul(files.len() as u128);
        limits.check_memory(&format!("{} images of {label}, which --samples can make fewer,", files.len()), bytes)?;
        let stage = self.weights.options.progress.stage("reading images", files.len());
        let framed = |file: &&ImageFile| {
            let pixels =
                Image::open(&file.path, limits).and_then(|image| self.preparation.framing.apply(image, limits));
            stage.advance(1);
            pixels.at(file.path.display())
        };
        // Collecting first makes the error that of the earliest image, whatever the threads do.
        let outcomes: Vec<Result<Vec<u8>>> = parallel::map(files, framed);
        outcomes.into_iter().collect()
    }
}

impl ImageSet {
    /// Returns the images as the model takes them, along the first axis.
    pub fn tensor(&self) -> Tensor {
        self.preparation.tensor(&self.images)
    }

    /// A checksum of what the model is given, and of the classes.
    pub fn checksum(&self) -> String {
        let mut checksum = crc32fast::Hasher::new();
        for image in &self.images {
            checksum.update(image);
        }
        checksum.update(bytemuck::cast_slice(self.labels.as_deref().unwrap_or_default()));
        self.preparation.add_to(&mut checksum);
        format!("crc32:{:08x}", checksum.finalize())
    }

    /// Whether `other` has every one of these images too.
    pub fn is_within(&self, other: &Self) -> bool {
        let others: BTreeSet<&Vec<u8>> = other.images.iter().collect();
        self.images.iter().all(|image| others.contains(image))
    }
}
