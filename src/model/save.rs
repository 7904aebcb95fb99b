//! Decides how weights are written: back into the input's own file, or layer by layer in another format.

use std::io::Write;
use std::path::{Path, PathBuf};

use super::hub::ModelFolder;
use super::weights::{Source, Weights, file_stem};
use super::write_back;
use crate::error::{Error, Result};
use crate::io::export::Exporter;
use crate::io::sink::Sink;
use crate::io::store::Zeroed;
use crate::io::{FileFormat, PendingFile, require_no_input, same_path};
use crate::matrix::{Layer, LayerInfo};

/// Where weights go.
#[non_exhaustive]
pub enum Output<'a> {
    /// A file, which appears whole or not at all. Its extension picks the format, else the input's does.
    ///
    /// For a checkpoint with a `config.json`, a folder or a path that ends in `/` gets the whole model. So does any
    /// path that names no format, if the input is a model's folder.
    File(&'a Path),
    /// A stream, in the input's format, or as `.spc` if that cannot hold the result.
    Stream(&'a mut (dyn Write + Send)),
    /// A file in this folder, named after the input and the operation, such as `w.2of4.mtx`.
    Folder(&'a Path),
}

/// What to write.
pub(crate) struct Request<'a> {
    /// It overrides what the output and the input suggest.
    pub format: Option<FileFormat>,
    /// It goes into a file name that spc makes up.
    pub tag: &'a str,
    pub selected: &'a [bool],
    /// Whether layers that are not selected are written too, where the format has room for them.
    pub keeps_others: bool,
    /// Whether the operation gives layers index maps, which only `.spc` and a `.mtx` with side files can hold.
    pub adds_maps: bool,
}

impl Request<'_> {
    fn is_whole(&self) -> bool {
        self.keeps_others || self.selected.iter().all(|&is_selected| is_selected)
    }

    /// Whether the result is the input's own model, which is what a model's folder holds.
    fn keeps_model(&self, weights: &Weights) -> bool {
        let keeps_format = self.format.is_none_or(|format| format == weights.format);
        matches!(weights.source, Source::Model(..)) && keeps_format && self.is_whole() && !self.adds_maps
    }
}

/// Files that are written but not yet in place. The one that the user named is last.
#[derive(Default)]
pub(crate) struct Saved {
    pub files: Vec<PendingFile>,
    /// It comes after the files, so that it is dropped after them.
    folder: Option<ModelFolder>,
}

impl Saved {
    /// Fails if committing would replace one of `inputs`.
    pub fn check(&self, inputs: &[PathBuf]) -> Result<()> {
        for file in &self.files {
            require_no_input(file.path(), inputs)?;
        }
        Ok(())
    }

    pub fn commit(self) -> Result<()> {
        let publish = || self.files.into_iter().try_for_each(PendingFile::commit);
        match self.folder {
            Some(folder) => folder.commit(publish),
            None => publish(),
        }
    }
}

enum Mode<'a> {
    /// The output is the input with some weights zeroed.
    WriteBack(Zeroed, Sink<'a>),
    /// The output is made of the layers that are marked.
    Export(Vec<bool>, Exporter<'a>),
}

pub(crate) struct Saver<'a> {
    weights: &'a Weights,
    mode: Mode<'a>,
    /// The file being written, unless it is a stream.
    pub path: Option<PathBuf>,
    /// The model's folder around it, if that was asked for.
    pub folder: Option<ModelFolder>,
}

/// An open output. Opening it first lets a bad path fail before a model is calibrated.
pub(crate) struct Opened<'a> {
    format: FileFormat,
    sink: Sink<'a>,
    /// The file being written, unless it is a stream.
    pub path: Option<PathBuf>,
    pub folder: Option<ModelFolder>,
}

impl<'a> Saver<'a> {
    pub fn new<'o: 'a>(weights: &'a Weights, output: Output<'o>, request: &Request<'_>) -> Result<Self> {
        Self::start(weights, Self::open(weights, output, request)?, request)
    }

    pub fn open<'o: 'a>(weights: &Weights, output: Output<'o>, request: &Request<'_>) -> Result<Opened<'a>> {
        let holds_result = |format| !request.adds_maps || matches!(format, FileFormat::Mtx | FileFormat::Spc);
        let usual = if holds_result(weights.format) { weights.format } else { FileFormat::Spc };
        let mut folder = None;
        let may_be_folder = request.format.is_none() && request.keeps_model(weights);
        let is_folder =
            |path| ModelFolder::is_named(path, weights) || (may_be_folder && ModelFolder::is_implied(path, weights));
        let (format, sink) = match output {
            Output::File(path) if is_folder(path) => {
                if !request.keeps_model(weights) {
                    return Err(Error::option(format!(
                        "{} is a folder, which only the whole model in its own format can go to",
                        path.display()
                    )));
                }
                let folder = folder.insert(ModelFolder::open(path, weights)?);
                (usual, Sink::of_file(PendingFile::create_unlinked(&folder.weights)?))
            }
            Output::File(path) => {
                // A sparse matrix from a .npz file stays sparse in one.
                let named = FileFormat::of_path(path)?.filter(|named| named.name() != usual.extension());
                (request.format.or(named).unwrap_or(usual), Sink::of_file(create_named(path, weights)?))
            }
            Output::Folder(folder) => {
                let format = request.format.unwrap_or(usual);
                let path = made_up_path(weights, folder, request.tag, format)?;
                (format, Sink::of_file(PendingFile::create_unlinked(&path)?))
            }
            Output::Stream(stream) => {
                // Shards and blobs can be merged into one stream, but maps and external data cannot.
                let needs_side_files = weights.inputs.len() > 1
                    && weights.format != FileFormat::Safetensors
                    && !matches!(weights.source, Source::Folder(_));
                (
                    request.format.unwrap_or(if needs_side_files || request.adds_maps {
                        FileFormat::Spc
                    } else {
                        weights.format
                    }),
                    Sink::Stream(stream),
                )
            }
        };
        if !holds_result(format) {
            return Err(Error::option(format!(
                ".{} cannot hold the result's index maps; write .spc or .mtx",
                format.extension()
            )));
        }
        let path = sink.path().map(Path::to_owned);
        Ok(Opened { format, sink, path, folder })
    }

    pub fn start(
        weights: &'a Weights,
        Opened { format, sink, path, folder }: Opened<'a>,
        request: &Request<'_>,
    ) -> Result<Self> {
        let is_whole = request.is_whole();
        let mode = match &weights.source {
            Source::Model(model, _) if format == weights.format && is_whole => {
                Mode::WriteBack(Zeroed::new(&model.store), sink)
            }
            _ => {
                let original = match &weights.source {
                    Source::Parsed(_, archive) if format == weights.format && request.format.is_none() && is_whole => {
                        archive.as_ref()
                    }
                    _ => None,
                };
                let has_room =
                    original.is_some() || matches!(format, FileFormat::Spc | FileFormat::Npz | FileFormat::Safetensors);
                let wanted: Vec<bool> =
                    request.selected.iter().map(|&is_selected| is_selected || (is_whole && has_room)).collect();
                let layers: Vec<&LayerInfo> = weights
                    .layers
                    .iter()
                    .zip(&wanted)
                    .filter(|(_, is_wanted)| **is_wanted)
                    .map(|(info, _)| info)
                    .collect();
                let exporter = Exporter::new(format, sink, &layers, original, &weights.options)?;
                Mode::Export(wanted, exporter)
            }
        };
        Ok(Self { weights, mode, path, folder })
    }

    /// Whether the layer has to be loaded and passed to [`Self::append`].
    pub fn wants(&self, index: usize) -> bool {
        matches!(&self.mode, Mode::Export(wanted, _) if wanted[index])
    }

    /// A function that takes note of a pruned layer, and of whether it has new values besides zeros, from any thread.
    pub fn recorder(&self) -> impl Fn(usize, &Layer, bool) + Sync + use<'_> {
        let target = match (&self.mode, &self.weights.source) {
            (Mode::WriteBack(zeroed, _), Source::Model(model, _)) => Some((zeroed, model)),
            _ => None,
        };
        let weights = self.weights;
        move |index, layer, is_refitted| match target {
            Some((zeroed, _)) if is_refitted => weights.edit(&zeroed.refitted, index, &layer.matrix),
            Some((zeroed, model)) => zeroed.record(&model.store, &model.sites[index].view, &layer.matrix),
            None => {}
        }
    }

    /// Whether the whole input is written, with its graph if it has one.
    pub fn writes_back(&self) -> bool {
        matches!(self.mode, Mode::WriteBack(..))
    }

    /// Writes the next layer that it wants.
    pub fn append(&mut self, layer: Layer) -> Result<()> {
        if let Mode::Export(_, exporter) = &mut self.mode { exporter.append(layer) } else { Ok(()) }
    }

    pub fn finish(self) -> Result<Saved> {
        let (sink, mut files) = match (self.mode, &self.weights.source) {
            (Mode::WriteBack(zeroed, mut sink), Source::Model(model, envelope)) => {
                let beside = write_back::write(self.weights, &model.store, envelope, &zeroed, &mut sink)?;
                (sink, beside)
            }
            (Mode::Export(_, exporter), _) => exporter.finish()?,
            (Mode::WriteBack(..), _) => unreachable!("only a model is written back"),
        };
        // Files beside the output may replace an input's only when the output itself replaces that input.
        let inputs = &self.weights.inputs;
        let is_in_place = self.path.as_ref().zip(inputs.first()).is_some_and(|(path, input)| same_path(path, input));
        if !is_in_place {
            for file in &files {
                require_no_input(file.path(), inputs)?;
            }
        }
        files.extend(self.folder.as_ref().map(ModelFolder::copied).transpose()?.into_iter().flatten());
        files.extend(sink.finish()?);
        files.iter().filter(|_| is_in_place).try_for_each(PendingFile::sync)?;
        let mut saved = Saved { files, folder: self.folder };
        if let Some(folder) = &mut saved.folder {
            folder.expect(&saved.files)?;
        }
        Ok(saved)
    }
}

/// The file that the user named. It may be the input itself, but no other file that the input needs.
fn create_named(path: &Path, weights: &Weights) -> Result<PendingFile> {
    if weights.inputs.iter().skip(1).any(|input| same_path(input, path)) {
        return Err(Error::option(format!("will not replace {}: it holds part of the input", path.display())));
    }
    PendingFile::create_over(path, &weights.inputs)
}

fn made_up_path(weights: &Weights, folder: &Path, tag: &str, format: FileFormat) -> Result<PathBuf> {
    let stem = weights.inputs.first().map(|path| file_stem(path)).unwrap_or_else(|| match &weights.layers[..] {
        [only] if only.lone => only.name.clone(),
        _ => "model".to_owned(),
    });
    let path = folder.join(format!("{stem}.{tag}.{}", format.extension()));
    if weights.inputs.iter().any(|input| same_path(input, &path)) {
        return Err(Error::option(format!("will not replace the input {}; name the output with -o", path.display())));
    }
    Ok(path)
}
