//! Reads a build folder that may be damaged or hostile. Nothing outside it is opened.

use std::fs;
use std::io;
use std::path::{Path, PathBuf};

use serde::de::DeserializeOwned;

use super::{FileRecord, Files, LayerRecord, MANIFEST, Manifest, is_bare_name};
use crate::error::{Context, Result, bail};
use crate::io::Checksum;
use crate::limits::Limits;

/// A build folder whose manifest has been read. Its other files are checked as they are read.
pub(crate) struct Folder {
    pub path: PathBuf,
    pub manifest: Manifest,
    pub limits: Limits,
}

impl Folder {
    pub fn open(path: &Path, limits: &Limits) -> Result<Self> {
        if !fs::metadata(path).at(path.display())?.is_dir() {
            bail!("{}: found a file, expected a build folder", path.display());
        }
        if !path.join(MANIFEST).exists() {
            bail!("{}: found a folder with no {MANIFEST}, expected one from pack or compile", path.display());
        }
        let bytes = read_inside(path, MANIFEST, limits).at(path.display())?;
        let manifest = Manifest::read(&bytes).at(path.join(MANIFEST).display())?;
        for layer in &manifest.layers {
            check_shape(layer, limits).at(path.display())?;
        }
        Ok(Self { path: path.to_owned(), manifest, limits: *limits })
    }

    /// An option of the build, if it was set.
    pub fn option<T: DeserializeOwned>(&self, key: &str) -> Option<T> {
        T::deserialize(self.manifest.options.get(key)?).ok()
    }

    /// The manifest, then every file that it lists.
    pub fn paths(&self) -> Vec<PathBuf> {
        let names = self.manifest.file_names().map(String::as_str);
        [MANIFEST].into_iter().chain(names).map(|name| self.path.join(name)).collect()
    }

    /// Reads a file, which must be as its record says.
    pub fn read(&self, name: &str, record: &FileRecord) -> Result<Vec<u8>> {
        let bytes = self.read_unchecked(name)?;
        if bytes.len() as u64 != record.size {
            bail!("{name} has {} bytes, and the manifest says {}", bytes.len(), record.size);
        }
        let size = record.shape.iter().try_fold(record.dtype.size(), |size, &length| size.checked_mul(length));
        if size != Some(bytes.len()) {
            bail!("{name} has {} bytes, which is no {:?} of {}", bytes.len(), record.shape, record.dtype);
        }
        if Checksum::of(&bytes) != record.checksum {
            bail!("{name} does not match its checksum in the manifest");
        }
        Ok(bytes)
    }

    /// Reads and checks a file that belongs to no layer.
    pub fn read_listed(&self, name: &str) -> Result<Vec<u8>> {
        let Some(record) = self.manifest.files.get(name) else { bail!("the manifest does not list `{name}`") };
        self.read(name, record)
    }

    /// Refuses a folder that holds a whole model.
    pub fn require_layers(self) -> Result<Self> {
        if self.manifest.model.is_some() {
            bail!("{}: found a whole model, whose layers are fused; expected a folder of layers", self.path.display());
        }
        Ok(self)
    }

    /// Reads a file without comparing it with the manifest.
    pub fn read_unchecked(&self, name: &str) -> Result<Vec<u8>> {
        read_inside(&self.path, name, &self.limits)
    }

    /// Fails unless each of `files` is as its record says.
    pub fn check(&self, files: &Files) -> Result<()> {
        for (name, record) in files {
            self.read(name, record)?;
        }
        Ok(())
    }
}

/// Fails if a layer is past the limits, or if its Conv does not fit its matrix.
fn check_shape(layer: &LayerRecord, limits: &Limits) -> Result<()> {
    limits.check_dimension("rows", layer.rows.max(layer.stored_rows) as u64)?;
    limits.check_dimension("columns", layer.cols.max(layer.stored_cols) as u64)?;
    if let Some(conv) = &layer.conv {
        let inputs = conv.kernel.iter().try_fold(conv.channels, |inputs, &size| inputs.checked_mul(size));
        if conv.channels == 0 || inputs != Some(layer.cols) {
            bail!("the Conv of layer {} does not have its {} columns", layer.name, layer.cols);
        }
    }
    Ok(())
}

/// Reads a regular file that lies directly in `folder`.
fn read_inside(folder: &Path, name: &str, limits: &Limits) -> Result<Vec<u8>> {
    if !is_bare_name(name) {
        bail!("found the file name `{name}`, expected one with no folder in it");
    }
    let path = folder.join(name);
    let metadata = match fs::symlink_metadata(&path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => bail!("{name} is missing"),
        metadata => metadata.at(name)?,
    };
    // A link could lead outside the folder, and a pipe could block for ever.
    if !metadata.is_file() {
        bail!("{name} is not a regular file");
    }
    limits.check_memory(name, metadata.len().into())?;
    fs::read(path).at(name)
}
