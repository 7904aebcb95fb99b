//! The outputs of a command that writes a build folder: the folder, the file of `--save-weights`, and their companions.

use std::path::{Path, PathBuf};

use super::companions::{Companions, OutputPaths};
use crate::error::{Error, Result};
use crate::io::folder::{BuildFolder, MANIFEST, Manifest};
use crate::io::same_path;
use crate::model::{OpenedOutput, Output, SaveRequest, Saved, Saver, Weights};
use crate::pipeline::stages::build_options::BuildOptions;
use crate::pipeline::stages::prune::Pruner;
use crate::report::Report;

/// The outputs while the model is calibrated, which may replace the weights that the saver will borrow.
///
/// Here and in [`BuildOutputs`] the folder is the last to be dropped, since the other files may lie in it.
pub(crate) struct OpenedBuild<'a> {
    companions: Companions,
    saved_weights: Option<OpenedOutput<'a>>,
    folder: BuildFolder,
    selected: Vec<bool>,
    adds_maps: bool,
    /// Every file that the command reads.
    inputs: Vec<PathBuf>,
}

/// The outputs while they are written.
pub(crate) struct BuildOutputs<'a> {
    companions: Companions,
    /// The writer of the file that `--save-weights` names.
    pub saver: Option<Saver<'a>>,
    pub folder: BuildFolder,
    inputs: Vec<PathBuf>,
}

/// Returns what `--save-weights` writes: all the layers, in the format that its path implies.
fn save_request(selected: &[bool], adds_maps: bool) -> SaveRequest<'_> {
    SaveRequest { format: None, tag: "", selected, keeps_others: true, adds_maps }
}

impl<'a> OpenedBuild<'a> {
    /// Opens the folder at `path` and every other output. `more_inputs` are read besides what `pruner` reads.
    pub fn open(
        weights: &Weights,
        pruner: &Pruner,
        more_inputs: Vec<PathBuf>,
        options: &'a BuildOptions,
        path: &Path,
    ) -> Result<Self> {
        let folder = BuildFolder::open(path)?;
        let selected = pruner.choices.selected();
        let adds_maps = pruner.adds_maps(weights);
        let manifest = path.join(MANIFEST);
        let mut written = vec![manifest.as_path()];
        let mut saved_weights = None;
        if let Some(save_path) = &options.save_weights {
            if weights.inputs.iter().any(|input| same_path(input, save_path)) {
                let save_path = save_path.display();
                return Err(Error::option(format!(
                    "--save-weights {save_path} would replace the input; choose another name"
                )));
            }
            saved_weights = Some(Saver::open(weights, Output::File(save_path), &save_request(&selected, adds_maps))?);
            written.push(save_path);
        }

        let side_inputs = [pruner.inputs(), more_inputs].concat();
        let paths = OutputPaths {
            named: Some(path),
            written: &written,
            model_folder: saved_weights.as_ref().and_then(|opened| opened.folder.as_ref()),
            depfile: options.depfile.as_deref(),
        };
        let companions = Companions::open(weights, Some(pruner), &side_inputs, &paths)?;
        let inputs = [weights.inputs.clone(), side_inputs].concat();
        Ok(Self { companions, saved_weights, folder, selected, adds_maps, inputs })
    }

    /// Starts to write, now that `weights` are final but for the pruning of single layers.
    pub fn start(self, weights: &'a Weights) -> Result<BuildOutputs<'a>> {
        let saver = match self.saved_weights {
            Some(opened) => Some(Saver::start(weights, opened, &save_request(&self.selected, self.adds_maps))?),
            None => None,
        };
        Ok(BuildOutputs { companions: self.companions, saver, folder: self.folder, inputs: self.inputs })
    }
}

impl BuildOutputs<'_> {
    /// Completes the report, and puts every output in its place unless that would replace an input.
    pub fn commit(
        mut self,
        weights: &Weights,
        pruner: &Pruner,
        manifest: &Manifest,
        mut report: Report,
    ) -> Result<Report> {
        let mut saved = match self.saver {
            Some(saver) => saver.finish()?,
            None => Saved::default(),
        };
        pruner.complete_report(weights, &mut report);
        self.companions.write_choice(weights, pruner, &mut report)?;
        saved.files.extend(self.companions.into_files());

        saved.check(&self.inputs)?;
        let mut protected = self.inputs;
        protected.extend(saved.files.iter().map(|file| file.path().to_owned()));
        self.folder.check(manifest, &protected)?;

        // The manifest is Make's stamp, so everything else is in place before it.
        saved.commit()?;
        self.folder.commit(manifest, &protected)?;
        Ok(report)
    }
}
