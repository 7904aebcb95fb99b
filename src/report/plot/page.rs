//! `--report`: gathers each layer's pictures while an operation runs, and writes them with its report.

use std::collections::BTreeMap;
use std::fs;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};

use rayon::prelude::*;
use serde::Serialize;

use super::views::{Picture, of_built_layer, of_matrix};
use super::{MOST_LAYERS, check_name, html};
use crate::error::{Context, Error, Result};
use crate::io::folder::{Folder, MANIFEST};
use crate::io::{PendingFile, ReadOptions, Watcher};
use crate::limits::Limits;
use crate::matrix::Matrix;
use crate::report::Report;
use crate::report::analyze::Inspection;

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
    /// Checks that the page can be written to `path`, which must end in `.html`. Its folder is made if need be.
    pub fn new(path: impl Into<PathBuf>) -> Result<Self> {
        let path = path.into();
        check_name("--report", &path, "html")?;
        // Its folder may be the build folder, which is not there yet.
        if missing_folder(&path).is_none() {
            PendingFile::create(&path)?;
        }
        Ok(Self { path, gallery: Arc::default() })
    }

    /// Makes weights that are opened with `options` show their layers to this page.
    pub fn watch(&self, options: &mut ReadOptions) {
        options.page = Some(self.path.clone());
        let page = self.clone();
        options.watcher = Watcher::new(move |stage, index, matrix: &Matrix| {
            let is_wanted = |gallery: &Gallery| match gallery.get(&index) {
                // Calibration may load a layer more than once.
                Some(seen) => seen.iter().all(|&(name, _)| name != stage),
                None => gallery.len() < MOST_LAYERS || gallery.keys().next_back() > Some(&index),
            };
            if is_wanted(&page.gallery()) {
                let picture = of_matrix(matrix, SIDE);
                let mut gallery = page.gallery();
                gallery.entry(index).or_default().push((stage, picture));
                // Layers come in any order, and the first ones stay.
                if gallery.len() > MOST_LAYERS {
                    gallery.pop_last();
                }
            }
        });
    }

    /// Writes the page. If the report's output is a build folder, it shows each layer's packed form too.
    pub fn write(&self, report: &Report) -> Result<()> {
        self.write_any(report, report.output.as_deref().filter(|output| output.join(MANIFEST).exists()))
    }

    /// Writes the page for an inspection.
    pub fn write_inspection(&self, inspection: &Inspection) -> Result<()> {
        self.write_any(inspection, None)
    }

    fn write_any(&self, report: &impl Serialize, folder: Option<&Path>) -> Result<()> {
        let report = serde_json::to_value(report).map_err(|error| Error::input(error.to_string()))?;
        let mut gallery = self.gallery().clone();
        let folder = folder.map(|path| Folder::open(path, &Limits::default())).transpose()?;
        if let Some(folder) = &folder {
            let draw = |index| of_built_layer(&folder.layer(index), SIDE).at(folder.layer(index).place());
            let drawn: Vec<_> = (0..folder.manifest.layers.len().min(MOST_LAYERS)).into_par_iter().map(draw).collect();
            for (record, pictures) in folder.manifest.layers.iter().zip(drawn) {
                gallery.entry(record.index).or_default().extend(pictures?.pop().map(|picture| ("packed", picture)));
            }
        }
        let text = html::render(&report, folder.as_ref().map(|folder| &folder.manifest.options), &gallery)?;
        missing_folder(&self.path)
            .map_or(Ok(()), fs::create_dir_all)
            .at(format_args!("cannot write {}", self.path.display()))?;
        let mut file = PendingFile::create(&self.path)?;
        file.write_all(text.as_bytes())?;
        file.commit()
    }

    fn gallery(&self) -> std::sync::MutexGuard<'_, Gallery> {
        self.gallery.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

fn missing_folder(path: &Path) -> Option<&Path> {
    path.parent().filter(|folder| !folder.as_os_str().is_empty() && !folder.exists())
}
