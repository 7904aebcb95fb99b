//! What a run that prunes reads and leaves besides its weights: the depfile, the choice of amounts, the report.

use std::fs;
use std::io::Write;
use std::path::{Path, PathBuf};

use crate::calibrate::LayerOutcome;
use crate::error::{Error, Result};
use crate::io::{PendingFile, depfile, require_no_input, same_path};
use crate::model::{ModelFolder, Weights};
use crate::pipeline::select::Plan;
use crate::prune::Sparsity;
use crate::report::{LayerReport, Report};

/// How the comment starts that heads a file of chosen amounts.
const CHOICE_HEADING: &str = "The choice of";

/// The files that go with an output. They are opened before the work, and committed before the output.
pub(in crate::pipeline) struct Companions {
    depfile: Option<PendingFile>,
    choice: Option<PendingFile>,
}

impl Companions {
    /// `output` is the file or folder that the user named, and `written` the files that it means, the depfile's target first.
    /// `copy` is the model's folder that is written, if one is.
    pub fn open(
        weights: &Weights,
        plan: &Plan,
        depfile: Option<&Path>,
        output: Option<&Path>,
        written: &[&Path],
        copy: Option<&ModelFolder>,
    ) -> Result<Self> {
        let choice = plan.search_option().map(|(option, _)| plan.pruner.choice_path(option, output)).transpose()?;
        let copies: Vec<PathBuf> = copy.into_iter().flat_map(ModelFolder::targets).collect();
        let written: Vec<&Path> = written.iter().copied().chain(copies.iter().map(PathBuf::as_path)).collect();
        for path in &written {
            require_no_input(path, &plan.inputs)?;
        }
        let mut inputs = [&weights.inputs[..], &plan.inputs].concat();
        for source in copy.into_iter().flat_map(ModelFolder::sources) {
            if !inputs.contains(&source) {
                inputs.push(source);
            }
        }
        let mut taken: Vec<&Path> = inputs.iter().map(PathBuf::as_path).chain(written.iter().copied()).collect();
        let page = weights.options.page.as_deref();
        for (option, path) in [("--save-config", choice.as_deref()), ("--depfile", depfile), ("--report", page)] {
            if let Some(path) = path.filter(|path| taken.iter().any(|other| same_path(other, path))) {
                return Err(Error::option(format!(
                    "{option} {} is also an input or an output; choose another name",
                    path.display()
                )));
            }
            taken.extend(path);
        }
        if let Some(path) = choice.as_deref().filter(|_| plan.pruner.options.save_config.is_none()) {
            require_earlier_choice(path)?;
        }
        let stage = |path| match written.first() {
            Some(target) => depfile::stage(path, target, &inputs),
            None => Err(Error::option("--depfile needs a file to be its rule's target; add -o")),
        };
        Ok(Self {
            depfile: depfile.map(stage).transpose()?,
            choice: choice.as_deref().map(PendingFile::create).transpose()?,
        })
    }

    /// Completes `report`, whose layers are all there, and returns the files to commit.
    pub fn finish(mut self, weights: &Weights, plan: &Plan, report: &mut Report) -> Result<Vec<PendingFile>> {
        report.warnings.extend(plan.pruner.warnings.iter().map(|warning| format!("{}: {warning}", weights.label)));
        for layer in &mut report.layers {
            report
                .warnings
                .extend(layer.warnings.drain(..).map(|warning| format!("{}: {warning}", weights.place(layer.index))));
        }
        let is_pruned = report.layers.iter().any(|layer| layer.magnitude_kept.is_some());
        report.accuracy =
            (is_pruned || self.choice.is_some() || plan.pruner.quantises()).then(|| plan.pruner.accuracy());
        report.config = Some(plan.rules.label.clone()).filter(|label| !label.is_empty());
        if let (Some(file), Some((option, value))) = (&mut self.choice, plan.search_option()) {
            let mut choices: Vec<(Option<Sparsity>, Vec<&str>)> = Vec::new();
            for layer in report.layers.iter().filter(|layer| plan.sparsity_of(layer.index) == plan.sparsity) {
                match choices.iter_mut().find(|(amount, _)| *amount == layer.pruned_to) {
                    Some((_, names)) => names.push(&layer.name),
                    None => choices.push((layer.pruned_to, vec![&layer.name])),
                }
            }
            let kept = |amount: Option<Sparsity>| amount.map_or(1.0, Sparsity::kept_share);
            choices.sort_by(|a, b| kept(b.0).total_cmp(&kept(a.0)));
            let heading =
                format!("{CHOICE_HEADING} {option} {value}. Give it to --config, with the other options unchanged.");
            file.write_all(plan.rules.with_choices(&heading, plan.common_pattern(), &choices).as_bytes())?;
            report.saved_config = Some(file.path().display().to_string());
            if !is_pruned {
                report.warnings.push(format!(
                    "{}: no layer can be pruned within {option} {value}, so all stay dense",
                    weights.label
                ));
            }
        }
        Ok(self.depfile.into_iter().chain(self.choice).collect())
    }
}

/// Fails if the name that spc made up for its choice is that of the user's own rules.
fn require_earlier_choice(path: &Path) -> Result<()> {
    let start = format!("# {CHOICE_HEADING}");
    if fs::read(path).is_ok_and(|text| !text.starts_with(start.as_bytes())) {
        return Err(Error::option(format!(
            "will not replace {}: spc did not write it; name another file with --save-config",
            path.display()
        )));
    }
    Ok(())
}

impl Plan {
    /// Why the layer is still dense after `outcome`, if it is.
    pub(in crate::pipeline) fn left_dense(&self, index: usize, outcome: &LayerOutcome) -> Option<String> {
        let was_spared = self.sparsity_of(index).filter(|_| outcome.pruned.is_none());
        let reason = |sparsity: Sparsity| sparsity.search_option().map_or("--permute-only", |(option, _)| option);
        self.choices[index].left_dense.clone().or(was_spared.map(|sparsity| reason(sparsity).to_owned()))
    }
}

impl LayerReport {
    pub(in crate::pipeline) fn with_outcome(self, outcome: &LayerOutcome) -> Self {
        Self {
            magnitude_kept: outcome.pruned.map(|pruned| pruned.magnitude_kept),
            pruned_to: outcome.pruned.map(|pruned| pruned.sparsity),
            error: outcome.error,
            permutation_efficacy: outcome.efficacy,
            warnings: outcome.warnings.clone(),
            ..self
        }
    }
}
