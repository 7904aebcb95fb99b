//! The options that say how to prune, and the checks that they go together.

use std::path::{Path, PathBuf};

use crate::calibrate::{BoundInputs, ImageOptions, ImageSampling, SampleOptions, SamplePaths, Samples, TextOptions};
use crate::error::{Error, Result};
use crate::matrix::Dtype;
use crate::model::Weights;
use crate::pipeline::stages::select::LayerChoices;
use crate::prune::{Method, Sparsity};

/// How to prune, whatever the sparsity. The default is by magnitude.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Pruning {
    /// By default [`Method::Refit`] with calibration, and [`Method::Magnitude`] without.
    pub method: Option<Method>,
    /// A `.npz` file of samples, which are the inputs of a model or else those of each layer, a file of text, or a
    /// folder of images.
    pub calibration: Option<PathBuf>,
    /// A file like `calibration`, to measure errors on. By default a share of the calibration samples is held back.
    pub eval: Option<PathBuf>,
    /// First reorder the columns so that N:M keeps more.
    pub permute: bool,
    /// Reorder the columns, and then drop no weight.
    pub permute_only: bool,
    /// Give this many neighbouring rows one mask.
    pub share_rows: Option<usize>,
    /// Where to write the amounts that spc chooses for the layers, as rules. By default `OUTPUT.spc.toml`.
    pub save_config: Option<PathBuf>,
    /// After pruning, train the weights that stay toward the dense model's outputs.
    pub recover: bool,
    /// How many steps to train for. By default as many as suit the model's size.
    pub recover_steps: Option<usize>,
    /// Round the weights and the activations to this type, [`Dtype::I8`]. The result is a QDQ model.
    pub quantize: Option<Dtype>,
    /// The most points of top-1 that `quantize` may lose. Layers stay float to meet it.
    pub max_rounding_drop: Option<f64>,
    /// Give a quantised model integer inputs and outputs in the place of float ones. `quantize` then leaves no floats.
    pub integer_io: bool,
    /// How files of samples are read if they are text.
    pub text: TextSampling,
    /// How samples are read if they are a folder of images.
    pub images: ImageSampling,
    /// Pairs of an output and the input that it is fed back to. The samples are then consecutive frames.
    /// A whole model needs no samples for this, and lets its caller pass one buffer for both.
    pub states: Vec<(String, String)>,
}

/// How a file of text becomes samples.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct TextSampling {
    /// A `tokenizer.json`. By default the one beside the model.
    pub tokenizer: Option<PathBuf>,
    /// How many samples to draw, at most. By default 256, or 1024 for a small model. It bounds a folder of images too.
    pub samples: Option<usize>,
    /// The tokens of the longest sample. By default 256, or as many as the model takes.
    pub max_tokens: Option<usize>,
}

impl TextSampling {
    pub(crate) fn options(&self) -> TextOptions<'_> {
        TextOptions { tokenizer: self.tokenizer.as_deref(), samples: self.samples, max_tokens: self.max_tokens }
    }
}

impl Pruning {
    pub(super) fn method(&self) -> Method {
        self.method.unwrap_or(if self.calibration.is_some() { Method::Refit } else { Method::Magnitude })
    }

    pub(crate) fn permutes(&self) -> bool {
        self.permute || self.permute_only
    }

    /// Returns how many neighbouring rows get one mask.
    pub(super) fn rows_per_mask(&self) -> usize {
        self.share_rows.unwrap_or(1)
    }

    /// Returns an option that is set and that fits the model to the calibration samples, whatever the method.
    pub(super) fn fitting_option(&self) -> Option<&'static str> {
        if self.quantize.is_some() {
            Some("--quantize")
        } else if self.recover {
            Some("--recover")
        } else {
            None
        }
    }

    /// Opens the files of samples, if there are any.
    ///
    /// This also gives a checkpoint its graph if the options need one. That may change its layers, so it comes before
    /// they are selected.
    pub(crate) fn open_samples(&self, weights: &mut Weights) -> Result<Option<Samples>> {
        if !self.states.is_empty() && self.calibration.is_none() && self.eval.is_none() {
            return Err(Error::option(
                "--state says how to run the samples; add --calibration, or compile with --whole-model",
            ));
        }
        let bound = BoundInputs::default().with_states(&self.states, weights)?;
        self.open_samples_for(weights, bound)
    }

    /// Opens the samples as [`Self::open_samples`] does, for a whole model whose inputs are `bound`.
    pub(crate) fn open_samples_for(&self, weights: &mut Weights, bound: BoundInputs) -> Result<Option<Samples>> {
        let paths = SamplePaths {
            calibration: self.calibration.as_deref(),
            eval: self.eval.as_deref(),
            is_fitted: self.method() != Method::Magnitude || self.fitting_option().is_some(),
        };
        let images = ImageOptions { sampling: &self.images, samples: self.text.samples, only_evaluates: false };
        let options = SampleOptions { text: self.text.options(), images, bound, dense: None };
        let samples = Samples::open(paths, options, weights)?;
        if self.quantize.is_some() {
            weights.become_onnx()?;
        } else if samples.as_ref().is_some_and(Samples::are_tokens) {
            weights.attach_network()?;
        }
        Ok(samples)
    }

    /// Returns the file in which the search that `option` asks for saves its choice.
    pub(crate) fn choice_path(&self, option: &str, output: Option<&Path>) -> Result<PathBuf> {
        if let Some(path) = &self.save_config {
            return Ok(path.clone());
        }
        // A device or a pipe has no place beside it.
        if let Some(output) = output
            && let Some(name) = output.file_name()
            && (!output.exists() || output.is_file() || output.is_dir())
        {
            return Ok(output.with_file_name(format!("{}.spc.toml", name.display())));
        }
        Err(Error::option(format!("{option} writes its choice to a file; name one with --save-config")))
    }

    /// Refuses options that do not go with each other, or with what is to be pruned.
    pub(super) fn check(&self, choices: &LayerChoices, needs_pattern: bool) -> Result<()> {
        let without_pruning = Self { states: self.states.clone(), integer_io: self.integer_io, ..Self::default() };
        if choices.sparsity.is_none() && *self != without_pruning {
            return refuse(
                "--method, --calibration, --eval, --permute, --recover and --share-rows are for pruning; add --nm or --sparsity",
            );
        }
        self.check_fitting()?;
        let search = choices.search_option().map(|(option, _)| option);
        self.check_search(search)?;
        if self.permutes() && !has_groups(choices, needs_pattern) {
            let option = search.unwrap_or("--sparsity");
            return refuse(format!("--permute regroups columns for N:M, and {option} has no groups"));
        }
        if self.share_rows == Some(0) {
            return refuse("--share-rows is 0; expected at least 1");
        }
        Ok(())
    }

    /// Checks the options that fit weights to samples.
    fn check_fitting(&self) -> Result<()> {
        if self.quantize.is_some_and(|dtype| dtype != Dtype::I8) {
            return refuse("--quantize takes only i8");
        }
        if let Some(points) = self.max_rounding_drop {
            Sparsity::MaxDrop(points).check()?;
            if self.quantize.is_none() {
                return refuse("a limit on what rounding may lose needs --quantize");
            }
        }
        if let Some(option) = self.fitting_option() {
            if self.calibration.is_none() {
                return refuse(format!("{option} needs samples; add --calibration"));
            }
            if self.permute_only {
                return refuse(format!("--permute-only changes no weight, so it does not go with {option}"));
            }
        }
        if self.recover_steps.is_some() && !self.recover {
            return refuse("--recover-steps is for --recover; add that");
        }
        if self.recover_steps == Some(0) {
            return refuse("--recover-steps is 0; expected at least 1");
        }
        let method = self.method();
        if method != Method::Magnitude && self.calibration.is_none() {
            return refuse(format!("--method {method} needs samples; add --calibration"));
        }
        Ok(())
    }

    /// Checks the options against `search`, the option that has spc choose each layer's amount.
    fn check_search(&self, search: Option<&str>) -> Result<()> {
        let has_samples = self.calibration.is_some() || self.eval.is_some();
        match search {
            Some(search) if !has_samples => refuse(format!("{search} needs samples to measure on; add --calibration")),
            Some(search) if self.permute_only => {
                refuse(format!("--permute-only drops no weight, so give it --nm and not {search}"))
            }
            None if self.save_config.is_some() => {
                refuse("--save-config keeps the choice of --max-error, --keep-macs or --max-drop; add one of those")
            }
            _ => Ok(()),
        }
    }
}

fn refuse(complaint: impl Into<String>) -> Result<()> {
    Err(Error::option(complaint))
}

/// Whether some layer may end up with an N:M pattern, without which there is nothing to permute for.
fn has_groups(choices: &LayerChoices, needs_pattern: bool) -> bool {
    let by_option = match choices.sparsity {
        Some(Sparsity::MaxError(_)) => true,
        Some(Sparsity::KeepMacs(_) | Sparsity::MaxDrop(_)) => needs_pattern,
        Some(sparsity) => sparsity.pattern().is_some(),
        None => false,
    };
    let by_rule = choices.layers.iter().any(|choice| choice.rule.sparsity().and_then(Sparsity::pattern).is_some());
    by_option || by_rule || choices.rules.permute_for.is_some()
}
