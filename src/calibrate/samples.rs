//! The files of samples: arrays, text or images, one to fit and one to measure on.

use std::path::{Path, PathBuf};

use super::images::{ImageOptions, ImageReader, ImageSampling, ImageSet};
use super::inputs::BoundInputs;
use super::split::{Split, Unit, hold_back, hold_back_last};
use super::text::{Corpus, Sampler, TextOptions};
use crate::error::{Context, Error, Result, bail};
use crate::io::Bytes;
use crate::io::images::{ImageFolder, is_image};
use crate::matrix::LayerInfo;
use crate::model::{NamedArrays, Weights};

pub(super) enum SampleFile {
    Arrays(NamedArrays),
    Text(Corpus),
    Images(ImageSet),
}

/// The files of samples that the user named.
#[derive(Clone, Copy)]
pub(crate) struct SamplePaths<'a> {
    pub calibration: Option<&'a Path>,
    pub eval: Option<&'a Path>,
    /// Whether anything is fitted to the calibration file. If not, all of it will do to measure on.
    pub is_fitted: bool,
}

/// How to read the files of samples.
pub(crate) struct SampleOptions<'a> {
    pub text: TextOptions<'a>,
    pub images: ImageOptions<'a>,
    pub bound: BoundInputs,
    /// The model that this one came from. A pruned model may have been written far from the files that describe its input.
    pub dense: Option<&'a Weights>,
}

/// The checksums of the files, which stand for them in a manifest.
#[derive(Default)]
pub(crate) struct SampleChecksums {
    pub fitted: Option<String>,
    pub measured: Option<String>,
    pub tokenizer: Option<String>,
}

/// The open files of samples, of which there is at least one.
pub(crate) struct Samples {
    pub(super) fit: Option<SampleFile>,
    pub(super) eval: Option<SampleFile>,
    /// The tokenizer and its options, if either file is text.
    pub(super) sampler: Option<Sampler>,
    pub(super) warnings: Vec<String>,
    pub(super) bound: BoundInputs,
}

impl SampleFile {
    fn open(path: &Path, options: &SampleOptions<'_>, weights: &Weights, warnings: &mut Vec<String>) -> Result<Self> {
        let label = path.display().to_string();
        let limits = &weights.options.limits;
        if path.is_dir() {
            let folder = ImageFolder::open(path)?;
            let reader = ImageReader::new(options.images, weights, options.dense, &options.bound)?;
            return reader.read(path, &folder, warnings).map(Self::Images);
        }
        if path.extension().is_some_and(|found| found == "npz" || found == "npy") {
            return NamedArrays::open(path, limits).map(Self::Arrays);
        }
        let bytes = Bytes::open(path, limits).at(&label)?;
        if NamedArrays::are_in(&bytes) {
            NamedArrays::parse(bytes, label, limits).map(Self::Arrays)
        } else if is_image(&bytes) {
            bail!("{label}: found one image; name a folder of them")
        } else {
            Corpus::parse(&bytes, label).map(Self::Text)
        }
    }

    pub fn arrays(&self) -> Option<&NamedArrays> {
        if let Self::Arrays(arrays) = self { Some(arrays) } else { None }
    }

    fn checksum(&self) -> String {
        match self {
            Self::Arrays(arrays) => arrays.checksum(),
            Self::Text(text) => text.checksum(),
            Self::Images(images) => images.checksum(),
        }
    }
}

impl SampleOptions<'_> {
    /// Refuses the options for a kind of samples of which there are none.
    fn refuse_unused(&self, has_text: bool, has_images: bool) -> Result<()> {
        let TextOptions { tokenizer, samples, max_tokens } = self.text;
        if !has_text && (tokenizer.is_some() || max_tokens.is_some() || (samples.is_some() && !has_images)) {
            return Err(Error::option(
                "--tokenizer, --samples and --max-tokens apply to a file of text, and --samples to a folder of images too",
            ));
        }
        if has_text && !self.bound.states.is_empty() {
            return Err(Error::option("--state needs consecutive frames, as arrays or images, and not text"));
        }
        if !has_images && *self.images.sampling != ImageSampling::default() {
            return Err(Error::option(
                "--image-resize, --image-mean, --image-std and --image-raw apply to a folder of images",
            ));
        }
        Ok(())
    }
}

impl Samples {
    /// Opens the files. Returns `None` if there are none.
    pub fn open(paths: SamplePaths<'_>, options: SampleOptions<'_>, weights: &Weights) -> Result<Option<Self>> {
        let mut warnings = Vec::new();
        let mut open =
            |path: Option<&Path>| path.map(|path| SampleFile::open(path, &options, weights, &mut warnings)).transpose();
        let mut fit = open(paths.calibration)?;
        let mut eval = open(paths.eval)?;
        let has_images = fit.iter().chain(&eval).any(|file| matches!(file, SampleFile::Images(_)));
        if !paths.is_fitted {
            eval = eval.or(fit.take());
        }
        if let (Some(fit), Some(eval)) = (&fit, &mut eval) {
            keep_apart(fit, eval, &mut warnings)?;
        }
        let has_text = fit.iter().chain(&eval).any(|file| matches!(file, SampleFile::Text(_)));
        options.refuse_unused(has_text, has_images)?;
        if fit.is_none() && eval.is_none() {
            return Ok(None);
        }
        let tokenizer_owner = match options.dense {
            Some(dense) if weights.tokenizer_beside().is_none() && dense.tokenizer_beside().is_some() => dense,
            _ => weights,
        };
        let sampler = if has_text { Some(Sampler::open(options.text, tokenizer_owner)?) } else { None };
        Ok(Some(Self { fit, eval, sampler, warnings, bound: options.bound }))
    }

    fn first_arrays(&self) -> Option<&NamedArrays> {
        self.fit.as_ref().or(self.eval.as_ref()).and_then(SampleFile::arrays)
    }

    /// Whether the samples are the inputs of a text model.
    pub fn are_tokens(&self) -> bool {
        self.sampler.is_some() || self.first_arrays().is_some_and(|arrays| arrays.find("input_ids").is_some())
    }

    /// Whether these are the inputs of a model that can be run, and not those of its layers.
    pub fn are_for_graph(&self, weights: &Weights) -> bool {
        let Some(network) = weights.program().map(|program| program.network()) else { return false };
        let Some(arrays) = self.first_arrays().filter(|_| self.sampler.is_none() && self.bound.states.is_empty())
        else {
            return true;
        };
        network.inputs.iter().any(|input| arrays.find(network.name(input.wire)).is_some())
            || !weights.layers.iter().any(|info| array_of_layer(arrays, info).is_some())
    }

    /// Returns the files that were read besides those that the user named: the tokenizer, or the images and their settings.
    pub fn found_files(&self) -> Vec<PathBuf> {
        let mut files: Vec<PathBuf> = self.sampler.iter().map(|sampler| sampler.path.clone()).collect();
        for file in self.fit.iter().chain(&self.eval) {
            if let SampleFile::Images(images) = file {
                files.extend_from_slice(&images.sources);
            }
        }
        files
    }

    pub fn checksums(&self) -> SampleChecksums {
        SampleChecksums {
            fitted: self.fit.as_ref().map(SampleFile::checksum),
            measured: self.eval.as_ref().map(SampleFile::checksum),
            tokenizer: self.sampler.as_ref().map(|sampler| sampler.checksum.clone()),
        }
    }

    /// Whether errors are measured on a part of the calibration file.
    pub fn holds_back(&self) -> bool {
        self.eval.is_none()
    }

    /// Divides the units of the calibration file into those to fit and those to measure on.
    pub(super) fn split(&self, units: &[Unit]) -> Split<usize> {
        if !self.holds_back() {
            Split::all_fitted(units.len())
        } else if self.bound.states.is_empty() {
            hold_back(units)
        } else {
            hold_back_last(units)
        }
    }
}

/// Drops the lines of a text to measure on that are fitted too, and refuses a file that has nothing else.
fn keep_apart(fit: &SampleFile, eval: &mut SampleFile, warnings: &mut Vec<String>) -> Result<()> {
    let label = match (fit, eval) {
        (SampleFile::Arrays(fit), SampleFile::Arrays(eval)) if fit.is_copy_of(eval) => &eval.label,
        (SampleFile::Images(fit), SampleFile::Images(eval)) if eval.is_within(fit) => &eval.label,
        (SampleFile::Text(fit), SampleFile::Text(eval)) => {
            let lines = eval.drop_lines_of(fit);
            if lines > 0 {
                warnings.push(format!(
                    "{lines} lines of {} are also in {}, so no error counts them",
                    eval.label, fit.label
                ));
            }
            if !eval.is_empty() {
                return Ok(());
            }
            &eval.label
        }
        _ => return Ok(()),
    };
    Err(Error::option(format!(
        "--eval {label} holds the calibration samples, on which the error looks too low; supply others, or drop --eval"
    )))
}

/// Finds the array under the layer's NAME, or under the name of its node, its tensor or its module.
pub(super) fn array_of_layer(arrays: &NamedArrays, info: &LayerInfo) -> Option<usize> {
    let module = info.source.strip_suffix(".weight");
    let names = [&info.name, &info.source].into_iter().chain(&info.tensors).map(String::as_str);
    names.chain(module).find_map(|name| arrays.find(name))
}
