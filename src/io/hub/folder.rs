//! `-o DIR/` for a checkpoint: its weights under their own names, and the rest of its folder copied.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};

use crate::error::{Context, Error, Result};
use crate::io::{PendingFile, Weights, same_path};

/// Files and folders that hold the same weights in another form. A copy would still be dense.
const OTHER_EXTENSIONS: [&str; 11] =
    ["safetensors", "bin", "pt", "pth", "ckpt", "h5", "msgpack", "ot", "onnx", "gguf", "tflite"];
const OTHER_FOLDERS: [&str; 4] = ["onnx", "openvino", "coreml", "original"];
/// Links can make a circle of folders.
const DEEPEST: usize = 8;

/// Dropping it removes the folders that it made, unless files were committed to them.
pub(crate) struct ModelFolder {
    pub path: PathBuf,
    /// Where the file that lists or holds the weights goes.
    pub weights: PathBuf,
    /// Each file to copy, and where to.
    copies: Vec<(PathBuf, PathBuf)>,
    left_out: Vec<String>,
    made: Vec<PathBuf>,
}

fn holds_weights(name: &str) -> bool {
    let extension = name.trim_end_matches(".index.json").rsplit_once('.').map_or("", |(_, extension)| extension);
    OTHER_EXTENSIONS.contains(&extension) && name != "training_args.bin"
}

fn names_in(folder: &Path) -> Result<Vec<std::ffi::OsString>> {
    let entries = folder.read_dir().and_then(|entries| entries.map(|entry| Ok(entry?.file_name())).collect());
    let mut names: Vec<_> = entries.at(folder.display())?;
    names.sort();
    Ok(names)
}

impl ModelFolder {
    /// Whether this is how a user asks for a folder.
    pub fn is_asked(path: &Path, weights: &Weights) -> bool {
        weights.has_config() && (path.is_dir() || path.as_os_str().as_encoded_bytes().ends_with(b"/"))
    }

    pub fn open(path: &Path, weights: &Weights) -> Result<Self> {
        let file = &weights.inputs[0];
        let source = file.with_file_name(".");
        if same_path(&source, path) {
            return Err(Error::option(format!(
                "will not replace the model in {}; choose another folder",
                path.display()
            )));
        }
        let weights_path = path.join(file.file_name().unwrap_or_default());
        let mut folder = Self {
            path: path.to_owned(),
            weights: weights_path,
            copies: Vec::new(),
            left_out: Vec::new(),
            made: Vec::new(),
        };
        folder.make(path)?;
        let is_written = |name: &std::ffi::OsStr| weights.inputs.iter().any(|input| input.file_name() == Some(name));
        if let Some(other) =
            names_in(path)?.iter().find(|name| holds_weights(&name.to_string_lossy()) && !is_written(name))
        {
            let other = path.join(other);
            return Err(Error::option(format!(
                "{} could be loaded in the place of the new weights; remove it",
                other.display()
            )));
        }
        for name in names_in(&source)? {
            let text = name.to_string_lossy();
            if !holds_weights(&text) && !OTHER_FOLDERS.contains(&&*text) {
                folder.add(&source.join(&name), &path.join(&name), 0)?;
            } else if !is_written(&name) {
                folder.left_out.push(text.into_owned());
            }
        }
        Ok(folder)
    }

    fn make(&mut self, path: &Path) -> Result<()> {
        if !path.is_dir() {
            fs::create_dir(path).at(format_args!("cannot write {}", path.display()))?;
            self.made.push(path.to_owned());
        }
        Ok(())
    }

    /// Hidden folders are those of tools, such as Git.
    fn add(&mut self, from: &Path, to: &Path, depth: usize) -> Result<()> {
        let is_hidden = from.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(b"."));
        // A folder with a configuration and a tokenizer of its own is another model, such as an earlier output.
        let is_model = || [super::CONFIG, "tokenizer.json"].iter().all(|name| from.join(name).exists());
        if from.is_file() {
            self.copies.push((from.to_owned(), to.to_owned()));
        } else if from.is_dir() && depth < DEEPEST && !is_hidden && !same_path(from, &self.path) && !is_model() {
            self.make(to)?;
            for name in names_in(from)? {
                self.add(&from.join(&name), &to.join(&name), depth + 1)?;
            }
        }
        Ok(())
    }

    /// The copies, which are still to be committed.
    pub fn copied(&self) -> Result<Vec<PendingFile>> {
        let copy = |(from, to): &(PathBuf, PathBuf)| {
            let mut file = PendingFile::create(to)?;
            File::open(from).and_then(|mut source| io::copy(&mut source, &mut file)).at(from.display())?;
            Ok(file)
        };
        self.copies.iter().map(copy).collect()
    }

    pub fn warning(&self) -> Option<String> {
        let names = self.left_out.join(", ");
        (!names.is_empty()).then(|| format!("these hold the old weights, so they were not copied: {names}"))
    }
}

impl Drop for ModelFolder {
    fn drop(&mut self) {
        for folder in self.made.iter().rev() {
            fs::remove_dir(folder).ok();
        }
    }
}
