//! The options that say how to prune, checked, and with their samples open.

use std::path::{Path, PathBuf};

use crate::calibrate::{Outcome, Samples};
use crate::error::{Error, Result};
use crate::folder::{Fields, fields};
use crate::io::{Saver, Weights};
use crate::pipeline::select::Plan;
use crate::prune::{Method, Recipe, Sparsity};
use crate::report::Accuracy;

/// How to prune, whatever the sparsity. The default is by magnitude.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Pruning {
    /// By default [`Method::Refit`] with calibration, and [`Method::Magnitude`] without.
    pub method: Option<Method>,
    /// A `.npz` file of samples: the inputs of an ONNX model, or else those of each layer.
    pub calibration: Option<PathBuf>,
    /// A file like that one, to measure errors on. By default a share of the calibration samples is held back.
    pub eval: Option<PathBuf>,
    /// First reorder the columns so that N:M keeps more.
    pub permute: bool,
    /// Reorder them, and then drop no weight.
    pub permute_only: bool,
    /// Give this many neighbouring rows one mask.
    pub share_rows: Option<usize>,
    /// Where to write the choice that [`Sparsity::MaxError`] makes, as rules. By default `OUTPUT.spc.toml`.
    pub save_config: Option<PathBuf>,
}

#[derive(Default)]
pub(in crate::pipeline) struct Pruner {
    pub(super) options: Pruning,
    pub(super) samples: Option<Samples>,
    /// What the model stage did to each layer.
    pub(super) outcomes: Vec<Outcome>,
    /// Whether that included the pruning.
    pub(super) is_pruned: bool,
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

    fn check(&self, plan: &Plan) -> Result<()> {
        let (method, has_samples) = (self.method(), self.calibration.is_some() || self.eval.is_some());
        let is_searching = matches!(plan.sparsity, Some(Sparsity::MaxError(_)));
        let has_groups = plan.sparsity.is_some_and(|sparsity| sparsity.pattern().is_some())
            || plan.choices.iter().any(|choice| choice.rule.sparsity().and_then(Sparsity::pattern).is_some());
        let complaint = match () {
            () if plan.sparsity.is_none() && *self != Self::default() => {
                "--method, --calibration, --eval, --permute and --share-rows are for pruning; add --nm or --sparsity"
                    .to_owned()
            }
            () if method != Method::Magnitude && self.calibration.is_none() => {
                format!("--method {method} needs samples; add --calibration")
            }
            () if is_searching && !has_samples => {
                "--max-error needs samples to measure on; add --calibration".to_owned()
            }
            () if is_searching && self.permute_only => {
                "--permute-only drops no weight, so give it --nm and not --max-error".to_owned()
            }
            () if !is_searching && self.save_config.is_some() => {
                "--save-config keeps the choice of --max-error; add that".to_owned()
            }
            () if self.permutes() && !(has_groups || is_searching || plan.rules.permute_for.is_some()) => {
                "--permute regroups columns for N:M, and --sparsity has no groups".to_owned()
            }
            () if self.share_rows == Some(0) => "--share-rows is 0; expected at least 1".to_owned(),
            () => return Ok(()),
        };
        Err(Error::option(complaint))
    }
}

impl Pruner {
    pub fn new(weights: &Weights, plan: &Plan, options: &Pruning) -> Result<Self> {
        options.check(plan)?;
        let (calibration, eval) = (options.calibration.as_deref(), options.eval.as_deref());
        let samples = Samples::open(calibration, eval, options.method(), &weights.options.limits)?;
        Ok(Self { options: options.clone(), samples, ..Self::default() })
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
        let (options, flag) = (&self.options, |is_set: bool| is_set.then_some(true));
        let [calibration, eval] = self.samples.as_ref().map(Samples::checksums).unwrap_or_default();
        fields! {
            "method": options.method(),
            "calibration": calibration,
            "eval": eval,
            "permute": flag(options.permute),
            "permute_only": flag(options.permute_only),
            "share_rows": options.share_rows,
        }
    }

    /// Where the choice of `--max-error` goes.
    pub fn choice_path(&self, output: Option<&Path>) -> Result<PathBuf> {
        let beside = |output: &Path| {
            let name = output.file_name().filter(|_| !output.exists() || output.is_file() || output.is_dir())?;
            Some(output.with_file_name(format!("{}.spc.toml", name.display())))
        };
        let path = self.options.save_config.clone().or_else(|| beside(output?));
        path.ok_or_else(|| Error::option("--max-error writes its choice to a file; name one with --save-config"))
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
