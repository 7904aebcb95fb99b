//! Writes a model's folder for `-o DIR`: the weights under their own names, and copies of the other files it needs.
//!
//! The folder may exist, from an earlier run or as the user's own. So spc keeps a record of what it wrote there, and
//! replaces or removes a file only if the record shows that it is spc's and unchanged.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};

use super::needed::{names_in, needed_files};
use super::record::{FolderRecord, RecordedFile};
use crate::error::{Context, Error, Result};
use crate::io::{FileFormat, PendingFile, refuse_to_overwrite_input, same_path};
use crate::model::hub::{ADAPTER_CONFIG, refuse_adapter};
use crate::model::weights::Weights;

/// The extensions of files that a library could load as the model's weights.
const WEIGHT_EXTENSIONS: [&str; 11] =
    ["safetensors", "bin", "pt", "pth", "ckpt", "h5", "msgpack", "ot", "onnx", "gguf", "tflite"];
/// How many of the files that were not copied a warning names.
const MOST_LISTED: usize = 12;

/// The folder that a model is being written to. Dropping it removes the folders that it made, if they are still empty.
pub(crate) struct ModelFolder {
    pub path: PathBuf,
    /// Where the file that lists or holds the weights goes.
    pub weights: PathBuf,
    /// The folder that the model was read from.
    source: PathBuf,
    /// The files to copy, as paths from either folder.
    copies: BTreeSet<String>,
    /// Every file that this run reads. Those that it copies are last.
    inputs: Vec<PathBuf>,
    /// The names in the source folder that are neither read nor copied.
    left_out: Vec<String>,
    /// What an earlier run wrote.
    earlier: FolderRecord,
    /// What this run writes.
    written: FolderRecord,
    /// The files of the earlier run that are still as it left them.
    owned: BTreeSet<String>,
    /// The folders that this run created, outermost first.
    made: Vec<PathBuf>,
}

/// Whether a library that loads a folder may take its weights from this file, or change them because of it.
fn decides_weights(name: &str) -> bool {
    let extension = name.trim_end_matches(".index.json").rsplit_once('.').map_or("", |(_, extension)| extension);
    name == ADAPTER_CONFIG || (WEIGHT_EXTENSIONS.contains(&extension) && name != "training_args.bin")
}

/// Whether `target` is a file that equals the one at `content`, if that is known yet.
fn holds_already(target: &Path, content: Option<&Path>) -> Result<bool> {
    let Some(content) = content else { return Ok(false) };
    Ok(target.is_file() && RecordedFile::of("", target)? == RecordedFile::of("", content)?)
}

impl ModelFolder {
    /// Whether `path` can only be a folder, and the weights have one to copy.
    pub fn is_named(path: &Path, weights: &Weights) -> bool {
        let is_folder = path.is_dir() || path.as_os_str().as_encoded_bytes().ends_with(b"/");
        is_folder && (weights.has_config() || weights.is_model_folder)
    }

    /// Whether `path` is a folder because the input is one: it names no format, and is no device or pipe.
    pub fn is_implied(path: &Path, weights: &Weights) -> bool {
        let is_index_or_gzip = path.extension().is_some_and(|extension| extension == "json" || extension == "gz");
        let names_format = is_index_or_gzip || !matches!(FileFormat::of_path(path), Ok(None));
        let is_descriptor = path.starts_with("/dev/fd") || path.starts_with("/dev/stdout");
        let is_stream = is_descriptor || (path.exists() && !path.is_file() && !path.is_dir());
        weights.is_model_folder && !names_format && !is_stream
    }

    /// Prepares the folder. It fails before any work if the model would replace an input, or a file that is not spc's.
    pub fn open(path: &Path, weights: &Weights) -> Result<Self> {
        let file = &weights.inputs[0];
        let source = file.with_file_name(".");
        if same_path(&source, path) {
            return Err(Error::option(format!(
                "will not replace the model in {}; choose another folder",
                path.display()
            )));
        }
        if path.is_file() {
            return Err(Error::option(format!("cannot write to the folder {}: it is a file", path.display())));
        }
        refuse_adapter(file)?;
        let copies = needed_files(&source)?;
        let copied = copies.iter().map(|name| file.with_file_name(name));
        let mut folder = Self {
            path: path.to_owned(),
            weights: path.join(file.file_name().unwrap_or_default()),
            inputs: weights.inputs.iter().cloned().chain(copied).collect(),
            source,
            copies,
            left_out: Vec::new(),
            earlier: FolderRecord::read(path)?,
            written: FolderRecord::default(),
            owned: BTreeSet::new(),
            made: Vec::new(),
        };
        folder.left_out = folder.find_left_out()?;
        folder.owned = folder.find_owned()?;
        folder.make(path)?;
        folder.check(&folder.name_of(&folder.weights), None)?;
        for name in folder.copies.clone() {
            folder.check(&name, Some(&folder.source.join(&name)))?;
            folder.make_parents(&name)?;
        }
        folder.refuse_other_weights()?;
        Ok(folder)
    }

    /// The files that are copied.
    pub fn sources(&self) -> impl Iterator<Item = PathBuf> {
        self.inputs[self.inputs.len() - self.copies.len()..].iter().cloned()
    }

    /// Where the copies go, in the order of [`Self::sources`].
    pub fn targets(&self) -> impl Iterator<Item = PathBuf> {
        self.copies.iter().map(|name| self.path.join(name))
    }

    /// A file's path from the folder.
    fn name_of(&self, file: &Path) -> String {
        file.strip_prefix(&self.path).unwrap_or(file).to_string_lossy().into_owned()
    }

    /// Whether the file, or a subfolder on the way to it, is a link.
    fn is_linked(&self, name: &str) -> bool {
        let mut parts = Path::new(name).ancestors().filter(|part| !part.as_os_str().is_empty());
        parts.any(|part| self.path.join(part).is_symlink())
    }

    /// The files of the earlier run that are still as it left them.
    fn find_owned(&self) -> Result<BTreeSet<String>> {
        let mut owned = BTreeSet::new();
        for entry in &self.earlier.files {
            let file = self.path.join(&entry.name);
            if file.is_file() && !self.is_linked(&entry.name) && RecordedFile::of(&entry.name, &file)? == *entry {
                owned.insert(entry.name.clone());
            }
        }
        Ok(owned)
    }

    /// The names that are not copied, apart from hidden ones, which belong to tools such as Git.
    fn find_left_out(&self) -> Result<Vec<String>> {
        let is_left_out = |name: &String| {
            let path = self.source.join(name);
            let is_copied = self.copies.iter().any(|copy| Path::new(copy).starts_with(name));
            let is_read = self.inputs.iter().any(|input| same_path(input, &path));
            !(name.starts_with('.') || is_copied || is_read || same_path(&path, &self.path))
        };
        let names = names_in(&self.source)?.into_iter().map(|name| name.to_string_lossy().into_owned());
        Ok(names.filter(is_left_out).collect())
    }

    /// Fails if writing `name` would lose anything. It would not if that equals its new `content` already.
    fn check(&self, name: &str, content: Option<&Path>) -> Result<()> {
        let target = self.path.join(name);
        refuse_to_overwrite_input(&target, &self.inputs)?;
        let problem = if self.is_linked(name) {
            "a link leads from it to somewhere else"
        } else if !target.exists() || self.owned.contains(name) || holds_already(&target, content)? {
            return Ok(());
        } else if self.earlier.lists(name) {
            "it has changed since spc wrote it"
        } else {
            "spc did not write it"
        };
        Err(Error::option(format!("will not replace {}: {problem}; choose another folder", target.display())))
    }

    /// Fails if the folder has weights that would stay beside the new ones.
    fn refuse_other_weights(&self) -> Result<()> {
        for name in names_in(&self.path)? {
            let name = name.to_string_lossy();
            let is_replaced = self.owned.contains(&*name) || self.copies.contains(&*name);
            if decides_weights(&name) && !is_replaced {
                return Err(Error::option(format!(
                    "{} could be loaded in the place of the new weights; remove it, or choose another folder",
                    self.path.join(&*name).display()
                )));
            }
        }
        Ok(())
    }

    /// Creates a folder, unless it exists.
    fn make(&mut self, path: &Path) -> Result<()> {
        if !path.is_dir() {
            fs::create_dir(path).at(format_args!("cannot write {}", path.display()))?;
            self.made.push(path.to_owned());
        }
        Ok(())
    }

    fn make_parents(&mut self, name: &str) -> Result<()> {
        let mut folder = self.path.clone();
        for part in Path::new(name).parent().into_iter().flat_map(Path::components) {
            folder.push(part);
            self.make(&folder)?;
        }
        Ok(())
    }

    /// Makes the copies, which are still to be committed.
    pub fn copied(&self) -> Result<Vec<PendingFile>> {
        let mut copies = Vec::new();
        for (from, to) in self.sources().zip(self.targets()) {
            let mut copy = PendingFile::create_unlinked(&to)?;
            let mut source = File::open(&from).at(from.display())?;
            io::copy(&mut source, &mut copy).at(from.display())?;
            copies.push(copy);
        }
        Ok(copies)
    }

    /// Takes note of all the files that are about to go into the folder.
    pub fn expect(&mut self, files: &[PendingFile]) -> Result<()> {
        for file in files {
            let name = self.name_of(file.path());
            self.check(&name, Some(file.content()))?;
            self.written.files.insert(RecordedFile::of(&name, file.content())?);
        }
        Ok(())
    }

    /// Calls `publish`, which puts the files in place, and then removes what is left of the earlier run.
    pub fn commit(self, publish: impl FnOnce() -> Result<()>) -> Result<()> {
        // A run that is killed among its renames leaves old files and new ones, and the next must know both.
        let both = FolderRecord { files: self.earlier.files.union(&self.written.files).cloned().collect() };
        both.write(&self.path)?;
        publish()?;
        for name in self.owned.iter().filter(|name| !self.written.lists(name)) {
            let stale = self.path.join(name);
            if !self.inputs.iter().any(|input| same_path(input, &stale)) {
                fs::remove_file(&stale).at(format_args!("cannot remove {}", stale.display()))?;
            }
        }
        self.written.write(&self.path)
    }

    /// Tells the user which files were not copied, if any.
    pub fn warning(&self) -> Option<String> {
        if self.left_out.is_empty() {
            return None;
        }
        let mut names: Vec<&str> = self.left_out.iter().take(MOST_LISTED).map(String::as_str).collect();
        if self.left_out.len() > MOST_LISTED {
            names.push("and others");
        }
        Some(format!("these are not known to be needed, so they were not copied: {}", names.join(", ")))
    }
}

impl Drop for ModelFolder {
    fn drop(&mut self) {
        for folder in self.made.iter().rev() {
            fs::remove_dir(folder).ok();
        }
    }
}
