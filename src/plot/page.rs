//! `--report`: gathers each layer's pictures while an operation runs, and writes them with its report.

use std::collections::BTreeMap;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};

use rayon::prelude::*;
use serde::Serialize;

use super::views::{Picture, of_built_layer, of_matrix};
use super::{create, html};
use crate::analyze::Inspection;
use crate::error::{Context, Error, Result};
use crate::io::{Folder, ReadOptions, Watcher};
use crate::limits::Limits;
use crate::matrix::Matrix;
use crate::report::Report;

const SIDE: usize = 256;

/// By the layer's index, then by the stage.
pub(super) type Gallery = BTreeMap<usize, Vec<(&'static str, Picture)>>;

/// One self-contained HTML page about an operation: its report, with pictures of each layer before and after.
///
/// [`watch`](Self::watch) the options that the weights are opened with, run the operation, and [`write`](Self::write) its report.
#[derive(Clone)]
pub struct Page {
    path: PathBuf,
    gallery: Arc<Mutex<Gallery>>,
}

impl Page {
    /// Checks that the page can be written to `path`, which must end in `.html`.
    pub fn new(path: impl Into<PathBuf>) -> Result<Self> {
        let path = path.into();
        create("--report", &path, "html")?;
        Ok(Self { path, gallery: Arc::default() })
    }

    /// Makes weights that are opened with `options` show their layers to this page.
    pub fn watch(&self, options: &mut ReadOptions) {
        let page = self.clone();
        options.watcher = Watcher::new(move |stage, index, matrix: &Matrix| {
            // Calibration may load a layer more than once.
            if page.gallery().get(&index).is_none_or(|seen| seen.iter().all(|&(name, _)| name != stage)) {
                let picture = of_matrix(matrix, SIDE);
                page.gallery().entry(index).or_default().push((stage, picture));
            }
        });
    }

    /// Writes the page. If the report's output is a build folder, it shows each layer's packed form too.
    pub fn write(&self, report: &Report) -> Result<()> {
        self.write_any(report, report.output.as_deref().filter(|output| output.is_dir()))
    }

    /// Writes the page for an inspection.
    pub fn write_inspection(&self, inspection: &Inspection) -> Result<()> {
        self.write_any(inspection, None)
    }

    fn write_any(&self, report: &impl Serialize, folder: Option<&Path>) -> Result<()> {
        let report = serde_json::to_value(report).map_err(|error| Error::input(error.to_string()))?;
        let (mut gallery, folder) =
            (self.gallery().clone(), folder.map(|path| Folder::open(path, &Limits::default())).transpose()?);
        if let Some(folder) = &folder {
            let draw = |index| of_built_layer(&folder.layer(index), SIDE).at(folder.layer(index).place());
            let drawn: Vec<_> = (0..folder.manifest.layers.len()).into_par_iter().map(draw).collect();
            for (record, pictures) in folder.manifest.layers.iter().zip(drawn) {
                gallery.entry(record.index).or_default().extend(pictures?.pop().map(|picture| ("packed", picture)));
            }
        }
        let text = html::render(&report, folder.as_ref().map(|folder| &folder.manifest.options), &gallery)?;
        let mut file = create("--report", &self.path, "html")?;
        file.write_all(text.as_bytes())?;
        file.commit()
    }

    fn gallery(&self) -> std::sync::MutexGuard<'_, Gallery> {
        self.gallery.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
