//! The small files that go with a command's output: the depfile for Make, and the amounts that a search chose.

use std::fs;
use std::io::Write;
use std::path::{Path, PathBuf};

use crate::error::{Error, Result};
use crate::io::{PendingFile, depfile, refuse_to_overwrite_input, same_path};
use crate::model::{ModelFolder, Weights};
use crate::pipeline::stages::prune::{Pruner, has_pruned_layer};
use crate::pipeline::stages::select::{ChosenAmount, LayerChoices};
use crate::prune::Sparsity;
use crate::report::Report;

/// How the comment starts that heads a file of chosen amounts.
const CHOICE_HEADING: &str = "The choice of";

/// Where a command writes.
pub(crate) struct OutputPaths<'a> {
    /// The file or folder that the user named.
    pub named: Option<&'a Path>,
    /// The files that the name stands for. The first is the target of the depfile's rule.
    pub written: &'a [&'a Path],
    /// The model's folder that is written, if one is. It gets copies of the files beside the weights.
    pub model_folder: Option<&'a ModelFolder>,
    pub depfile: Option<&'a Path>,
}

/// The files that go with an output. They are opened before the work, and committed before the output.
pub(crate) struct Companions {
    depfile: Option<PendingFile>,
    choice: Option<PendingFile>,
}

impl Companions {
    /// Opens the files, and refuses any output with the name of an input or of another output.
    ///
    /// `side_inputs` are the files that the command reads besides the weights.
    pub fn open(
        weights: &Weights,
        pruner: Option<&Pruner>,
        side_inputs: &[PathBuf],
        paths: &OutputPaths<'_>,
    ) -> Result<Self> {
        let mut choice_path = None;
        if let Some(pruner) = pruner
            && let Some((option, _)) = pruner.choices.search_option()
        {
            choice_path = Some(pruner.options.choice_path(option, paths.named)?);
        }
        let mut written: Vec<PathBuf> = paths.written.iter().map(PathBuf::from).collect();
        let mut inputs = [&weights.inputs[..], side_inputs].concat();
        if let Some(folder) = paths.model_folder {
            written.extend(folder.targets());
            for source in folder.sources() {
                if !inputs.contains(&source) {
                    inputs.push(source);
                }
            }
        }
        for path in &written {
            refuse_to_overwrite_input(path, side_inputs)?;
        }
        let named_by_options = [
            ("--save-config", choice_path.as_deref()),
            ("--depfile", paths.depfile),
            ("--report", weights.options.page.as_deref()),
        ];
        require_distinct(&named_by_options, inputs.iter().chain(&written).map(PathBuf::as_path).collect())?;
        if let Some(path) = &choice_path
            && pruner.is_some_and(|pruner| pruner.options.save_config.is_none())
        {
            require_earlier_choice(path)?;
        }

        let depfile = match (paths.depfile, written.first()) {
            (Some(path), Some(target)) => Some(depfile::stage(path, target, &inputs)?),
            (Some(_), None) => return Err(Error::option("--depfile needs a file to be its rule's target; add -o")),
            (None, _) => None,
        };
        let choice = choice_path.as_deref().map(PendingFile::create).transpose()?;
        Ok(Self { depfile, choice })
    }

    /// If there was a search, writes the amounts of the layers in `report` as rules that repeat its choice.
    pub fn write_choice(&mut self, weights: &Weights, pruner: &Pruner, report: &mut Report) -> Result<()> {
        let (Some(file), Some((option, value))) = (&mut self.choice, pruner.choices.search_option()) else {
            return Ok(());
        };
        let heading =
            format!("{CHOICE_HEADING} {option} {value}. Give it to --config, with the other options unchanged.");
        let amounts = chosen_amounts(&pruner.choices, report);
        let text = pruner.choices.rules.with_choices(&heading, pruner.common_pattern(), &amounts);
        file.write_all(text.as_bytes())?;

        report.saved_config = Some(file.path().display().to_string());
        if !has_pruned_layer(report) {
            let label = &weights.label;
            report.warnings.push(format!("{label}: no layer can be pruned within {option} {value}, so all stay dense"));
        }
        Ok(())
    }

    pub fn into_files(self) -> Vec<PendingFile> {
        self.depfile.into_iter().chain(self.choice).collect()
    }
}

/// Refuses an option whose path is `taken`, or is that of an option before it.
fn require_distinct<'a>(options: &[(&str, Option<&'a Path>)], mut taken: Vec<&'a Path>) -> Result<()> {
    for &(option, path) in options {
        let Some(path) = path else { continue };
        if taken.iter().any(|other| same_path(other, path)) {
            let path = path.display();
            return Err(Error::option(format!("{option} {path} is also an input or an output; choose another name")));
        }
        taken.push(path);
    }
    Ok(())
}

/// Groups the layers that the search decided by the amount that it gave them, the densest first.
fn chosen_amounts<'a>(choices: &LayerChoices, report: &'a Report) -> Vec<ChosenAmount<'a>> {
    let mut amounts: Vec<ChosenAmount<'_>> = Vec::new();
    for layer in &report.layers {
        let was_searched = choices.sparsity_of(layer.index) == choices.sparsity;
        if !was_searched {
            continue;
        }
        match amounts.iter_mut().find(|amount| amount.sparsity == layer.pruned_to) {
            Some(amount) => amount.layer_names.push(&layer.name),
            None => amounts.push(ChosenAmount { sparsity: layer.pruned_to, layer_names: vec![&layer.name] }),
        }
    }
    let kept = |amount: &ChosenAmount<'_>| amount.sparsity.map_or(1.0, Sparsity::kept_share);
    amounts.sort_by(|first, second| kept(second).total_cmp(&kept(first)));
    amounts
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
