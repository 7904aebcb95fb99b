//! The options that say how to prune, checked, and with their samples open.

use std::path::{Path, PathBuf};

use crate::calibrate::{Frozen, LayerOutcome, Samples};
use crate::error::{Error, Result};
use crate::io::folder::{Fields, fields};
use crate::matrix::Dtype;
use crate::model::{Saver, Weights};
use crate::pipeline::TextSampling;
use crate::pipeline::select::Plan;
use crate::prune::{Method, Recipe, Sparsity};
use crate::report::Accuracy;

/// How to prune, whatever the sparsity. The default is by magnitude.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Pruning {
    /// By default [`Method::Refit`] with calibration, and [`Method::Magnitude`] without.
    pub method: Option<Method>,
    /// A `.npz` file of samples, which are the inputs of a model or else those of each layer, or a file of text.
    pub calibration: Option<PathBuf>,
    /// A file like that one, to measure errors on. By default a share of the calibration samples is held back.
    pub eval: Option<PathBuf>,
    /// First reorder the columns so that N:M keeps more.
    pub permute: bool,
    /// Reorder them, and then drop no weight.
    pub permute_only: bool,
    /// Give this many neighbouring rows one mask.
    pub share_rows: Option<usize>,
    /// Where to write the amounts that spc chooses for the layers, as rules. By default `OUTPUT.spc.toml`.
    pub save_config: Option<PathBuf>,
    /// Then train the weights that stay toward the dense model's outputs.
    pub recover: bool,
    /// For this many steps. By default as many as suit the model's size.
    pub recover_steps: Option<usize>,
    /// Round the weights and the activations to this type, [`Dtype::I8`]. The result is a QDQ model.
    pub quantize: Option<Dtype>,
    /// For files of samples that are text.
    pub text: TextSampling,
}

#[derive(Default)]
pub(in crate::pipeline) struct Pruner {
    pub(super) options: Pruning,
    pub(super) samples: Option<Samples>,
    /// What the model stage did to each layer.
    pub(super) outcomes: Vec<LayerOutcome>,
    /// Whether that included the pruning.
    pub is_pruned: bool,
    pub(super) accuracy: Option<Accuracy>,
    pub warnings: Vec<String>,
}

impl Pruning {
    pub(super) fn method(&self) -> Method {
        self.method.unwrap_or(if self.calibration.is_some() { Method::Refit } else { Method::Magnitude })
    }

    pub(in crate::pipeline) fn permutes(&self) -> bool {
        self.permute || self.permute_only
    }

    /// The option that runs the model on the calibration samples, whatever the method.
    fn fitting_option(&self) -> Option<&'static str> {
        self.quantize.map(|_| "--quantize").or(self.recover.then_some("--recover"))
    }

    fn check(&self, plan: &Plan) -> Result<()> {
        let method = self.method();
        let has_samples = self.calibration.is_some() || self.eval.is_some();
        let search = plan.search_option().map(|(option, _)| option);
        let is_searching = search.is_some();
        let search = search.unwrap_or_default();
        let chooses_patterns = is_searching && (plan.needs_pattern || search == "--max-error");
        let has_groups = plan.sparsity.is_some_and(|sparsity| sparsity.pattern().is_some())
            || plan.choices.iter().any(|choice| choice.rule.sparsity().and_then(Sparsity::pattern).is_some());
        let complaint = match () {
            () if plan.sparsity.is_none() && *self != Self::default() => {
                "--method, --calibration, --eval, --permute, --recover and --share-rows are for pruning; add --nm or --sparsity"
                    .to_owned()
            }
            () if self.quantize.is_some_and(|dtype| dtype != Dtype::I8) => "--quantize takes only i8".to_owned(),
            () if self.fitting_option().is_some() && self.calibration.is_none() => {
                format!("{} needs samples; add --calibration", self.fitting_option().unwrap_or_default())
            }
            () if self.fitting_option().is_some() && self.permute_only => {
                format!("--permute-only changes no weight, so it does not go with {}", self.fitting_option().unwrap_or_default())
            }
            () if self.recover_steps.is_some() && !self.recover => "--recover-steps is for --recover; add that".to_owned(),
            () if self.recover_steps == Some(0) => "--recover-steps is 0; expected at least 1".to_owned(),
            () if method != Method::Magnitude && self.calibration.is_none() => {
                format!("--method {method} needs samples; add --calibration")
            }
            () if is_searching && !has_samples => {
                format!("{search} needs samples to measure on; add --calibration")
            }
            () if is_searching && self.permute_only => {
                format!("--permute-only drops no weight, so give it --nm and not {search}")
            }
            () if !is_searching && self.save_config.is_some() => {
                "--save-config keeps the choice of --max-error, --keep-macs or --max-drop; add one of those".to_owned()
            }
            () if self.permutes() && !(has_groups || chooses_patterns || plan.rules.permute_for.is_some()) => {
                format!("--permute regroups columns for N:M, and {} has no groups", if is_searching { search } else { "--sparsity" })
            }
            () if self.share_rows == Some(0) => "--share-rows is 0; expected at least 1".to_owned(),
            () => return Ok(()),
        };
        Err(Error::option(complaint))
    }
}

impl Pruner {
    /// Opens the samples, and gives a checkpoint its graph if the options need one.
    pub fn open(weights: &mut Weights, options: &Pruning) -> Result<Self> {
        let files = [options.calibration.as_deref(), options.eval.as_deref()];
        let is_fitted = options.method() != Method::Magnitude || options.fitting_option().is_some();
        let samples = Samples::open(files, is_fitted, options.text.options(), weights)?;
        if options.quantize.is_some() {
            weights.become_onnx()?;
        } else if samples.as_ref().is_some_and(Samples::are_tokens) {
            weights.describe()?;
        }
        Ok(Self { options: options.clone(), samples, ..Self::default() })
    }

    /// Refuses options that do not go with each other, or with the plan and its weights.
    pub fn check(&self, weights: &Weights, plan: &Plan) -> Result<()> {
        self.options.check(plan)?;
        let search = plan.search_option().map(|(option, _)| option).filter(|&option| option != "--max-error");
        let runs_model = self.samples.as_ref().is_some_and(|samples| samples.are_for_graph(weights));
        match self.options.fitting_option().or(search).filter(|_| !runs_model) {
            Some(option) => Err(Error::option(format!(
                "{option} runs the model, so it needs an ONNX model or a folder with a config.json, and samples of its own inputs"
            ))),
            None => Ok(()),
        }
    }

    /// The model runs on its samples with these inputs fixed.
    pub fn freeze(&mut self, inputs: Frozen) {
        if let Some(samples) = &mut self.samples {
            samples.frozen = inputs;
        }
    }

    pub fn quantises(&self) -> bool {
        self.options.quantize.is_some()
    }

    /// The files that it reads.
    pub fn inputs(&self) -> impl Iterator<Item = PathBuf> {
        let tokenizer = self.samples.as_ref().and_then(Samples::tokenizer);
        self.options.calibration.iter().chain(&self.options.eval).cloned().chain(tokenizer)
    }

    /// Whether layers may get a `col_map`. In a graph the order is folded into the neighbours instead.
    pub fn adds_maps(&self, weights: &Weights) -> bool {
        self.options.permutes() && !weights.has_graph()
    }

    /// A warning, if channels were reordered in a graph that is not written.
    pub fn lost_order(&self, saver: Option<&Saver<'_>>) -> Option<String> {
        let is_lost =
            self.outcomes.iter().any(|outcome| outcome.efficacy.is_some()) && !saver.is_some_and(Saver::writes_back);
        is_lost.then(|| {
            "--permute reordered the channels between layers, so any norm or other parameter there must come from \
             the pruned model; keep that as .onnx, with -o or --save-weights"
                .to_owned()
        })
    }

    /// The options that affect the output. The samples go by their content, since a path depends on the folder.
    pub fn settings(&self) -> Fields {
        let options = &self.options;
        let flag = |is_set: bool| is_set.then_some(true);
        let [calibration, eval, tokenizer] = self.samples.as_ref().map(Samples::checksums).unwrap_or_default();
        fields! {
            "method": options.method(),
            "calibration": calibration,
            "eval": eval,
            "permute": flag(options.permute),
            "permute_only": flag(options.permute_only),
            "share_rows": options.share_rows,
            "recover": flag(options.recover),
            "recover_steps": options.recover_steps,
            "quantize": options.quantize,
            "tokenizer": tokenizer,
            "samples": options.text.samples,
            "max_tokens": options.text.max_tokens,
        }
    }

    /// Where the choice that `option` makes goes.
    pub fn choice_path(&self, option: &str, output: Option<&Path>) -> Result<PathBuf> {
        let beside = |output: &Path| {
            let name = output.file_name().filter(|_| !output.exists() || output.is_file() || output.is_dir())?;
            Some(output.with_file_name(format!("{}.spc.toml", name.display())))
        };
        let path = self.options.save_config.clone().or_else(|| beside(output?));
        path.ok_or_else(|| Error::option(format!("{option} writes its choice to a file; name one with --save-config")))
    }

    /// What was measured of the model's outputs.
    pub fn accuracy(&self) -> Accuracy {
        let held_back = self.samples.as_ref().is_some_and(Samples::holds_back);
        self.accuracy.clone().unwrap_or_else(|| Accuracy { held_back, ..Accuracy::unchecked(self.options.method()) })
    }

    pub(super) fn recipe(&self, sparsity: Sparsity) -> Recipe {
        Recipe { sparsity, method: self.options.method(), share_rows: self.options.share_rows.unwrap_or(1) }
    }
}
