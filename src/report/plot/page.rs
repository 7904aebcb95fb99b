//! `--report`: gathers each layer's pictures while an operation runs, and writes them with its report.

use std::fs;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use serde::Serialize;

use super::document::{self, Gallery};
use super::views::{of_built_layer, of_matrix};
use super::{MOST_LAYERS, check_name};
use crate::error::{Context, Error, Result};
use crate::io::folder::{Folder, MANIFEST};
use crate::io::{PendingFile, ReadOptions, Watcher};
use crate::limits::Limits;
use crate::matrix::Matrix;
use crate::parallel;
use crate::report::Report;
use crate::report::analyze::Inspection;

/// The pixels of a picture's longer side.
const SIDE: usize = 256;

/// One self-contained HTML page about an operation: its report, with pictures of each layer before and after.
///
/// [`watch`](Self::watch) the options that the weights are opened with, run the operation, and
/// [`write`](Self::write) its report.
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
        options.watcher = Watcher::new(move |stage, index, matrix: &Matrix| page.draw(stage, index, matrix));
    }

    /// Adds a picture of the layer with this index, as it is at `stage`, if the gallery wants one.
    fn draw(&self, stage: &'static str, index: usize, matrix: &Matrix) {
        if !is_wanted(&self.gallery(), stage, index) {
            return;
        }
        // The gallery is not locked meanwhile, so that other threads can draw too.
        let picture = of_matrix(matrix, SIDE);
        let mut gallery = self.gallery();
        gallery.entry(index).or_default().push((stage, picture));
        // Layers come in any order, and the first ones stay.
        if gallery.len() > MOST_LAYERS {
            gallery.pop_last();
        }
    }

    /// Writes the page. If the report's output is a build folder, it shows each layer's packed form too.
    pub fn write(&self, report: &Report) -> Result<()> {
        let build_folder = report.output.as_deref().filter(|output| output.join(MANIFEST).exists());
        self.write_any(report, build_folder)
    }

    /// Writes the page for an inspection.
    pub fn write_inspection(&self, inspection: &Inspection) -> Result<()> {
        self.write_any(inspection, None)
    }

    fn write_any(&self, report: &impl Serialize, folder: Option<&Path>) -> Result<()> {
        let report = serde_json::to_value(report).map_err(Error::internal)?;
        let mut gallery = self.gallery().clone();
        let folder = folder.map(|path| Folder::open(path, &Limits::default())).transpose()?;
        if let Some(folder) = &folder {
            draw_packed_layers(folder, &mut gallery)?;
        }
        let options = folder.as_ref().map(|folder| &folder.manifest.options);
        let text = document::render(&report, options, &gallery)?;
        if let Some(missing) = missing_folder(&self.path) {
            fs::create_dir_all(missing).at(format_args!("cannot write {}", self.path.display()))?;
        }
        let mut file = PendingFile::create(&self.path)?;
        file.write_all(text.as_bytes())?;
        file.commit()
    }

    fn gallery(&self) -> MutexGuard<'_, Gallery> {
        self.gallery.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// Whether the gallery lacks this picture, and has room for its layer.
fn is_wanted(gallery: &Gallery, stage: &str, index: usize) -> bool {
    match gallery.get(&index) {
        // Calibration may load a layer more than once.
        Some(pictures) => pictures.iter().all(|&(drawn_stage, _)| drawn_stage != stage),
        None => gallery.len() < MOST_LAYERS || gallery.last_key_value().is_some_and(|(&last, _)| index < last),
    }
}

/// Adds a picture of how each layer of a build folder is stored.
fn draw_packed_layers(folder: &Folder, gallery: &mut Gallery) -> Result<()> {
    let records = &folder.manifest.layers;
    let draw = |index| of_built_layer(&folder.layer(index), SIDE).at(folder.layer(index).place());
    let drawn: Vec<_> = parallel::map(0..records.len().min(MOST_LAYERS), draw);
    for (record, pictures) in records.iter().zip(drawn) {
        if let Some(packed) = pictures?.pop() {
            gallery.entry(record.index).or_default().push(("packed", packed));
        }
    }
    Ok(())
}

/// The folder that `path` is in, if that does not exist yet.
fn missing_folder(path: &Path) -> Option<&Path> {
    path.parent().filter(|folder| !folder.as_os_str().is_empty() && !folder.exists())
}
