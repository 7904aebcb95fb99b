//! The outputs of a command that writes weights: their file, folder or stream, and its companions.

use std::path::{Path, PathBuf};

use super::companions::{Companions, OutputPaths};
use crate::error::Result;
use crate::model::{ModelFolder, Output, SaveRequest, Saver, Weights};
use crate::pipeline::stages::select::LayerChoices;
use crate::report::{LayerReport, Report};

/// The outputs while they are written.
pub(crate) struct WeightsOutput<'a> {
    pub companions: Companions,
    pub saver: Saver<'a>,
}

impl<'a> WeightsOutput<'a> {
    /// Opens the outputs of a command that does not prune, and so reads no file but the weights.
    pub fn open<'output: 'a>(
        weights: &'a Weights,
        output: Output<'output>,
        request: &SaveRequest<'_>,
        depfile: Option<&Path>,
    ) -> Result<Self> {
        let saver = Saver::new(weights, output, request)?;
        let file = saver.path.as_deref();
        let paths = OutputPaths { named: file, written: file.as_slice(), model_folder: saver.folder.as_ref(), depfile };
        let companions = Companions::open(weights, None, &[], &paths)?;
        Ok(Self { companions, saver })
    }

    /// Reports what was written of `layers`, where it went, and what was skipped.
    pub fn report(&self, weights: &Weights, choices: &LayerChoices, layers: Vec<LayerReport>) -> Report {
        let output = match &self.saver.folder {
            Some(folder) => Some(folder.path.clone()),
            None => self.saver.path.clone(),
        };
        let mut report = Report { layers, output, ..choices.report(weights) };
        report.warnings.extend(self.saver.folder.as_ref().and_then(ModelFolder::warning));
        report
    }

    /// Puts every output in its place, unless that would replace one of `protected`.
    pub fn commit(self, protected: &[PathBuf]) -> Result<()> {
        let saved = self.saver.finish()?;
        let companions = self.companions.into_files();
        saved.check(protected)?;
        for file in companions {
            file.commit()?;
        }
        saved.commit()
    }
}
