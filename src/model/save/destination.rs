//! Decides where weights go and in which format, from what the user named and what the result needs, and opens that.

use std::io::Write;
use std::path::{Path, PathBuf};

use super::folder::ModelFolder;
use crate::error::{Error, Result};
use crate::io::sink::Sink;
use crate::io::{FileFormat, PendingFile, same_path};
use crate::model::weights::{LayerSource, Weights, file_stem};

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

/// What an operation wants written.
pub(crate) struct SaveRequest<'a> {
    /// The format that the user asked for, which overrides what the output and the input suggest.
    pub format: Option<FileFormat>,
    /// A word for the operation, which goes into a file name that spc makes up.
    pub tag: &'a str,
    /// For each layer, whether the operation works on it.
    pub selected: &'a [bool],
    /// Whether layers that are not selected are written too, where the format has room for them.
    pub keeps_others: bool,
    /// Whether the operation gives layers index maps, which only `.spc` and a `.mtx` with side files can hold.
    pub adds_maps: bool,
}

impl SaveRequest<'_> {
    /// Whether no layer is to be left out.
    pub(super) fn is_whole(&self) -> bool {
        self.keeps_others || self.selected.iter().all(|&is_selected| is_selected)
    }

    /// Whether the result is the input's own model, which is what a model's folder holds.
    fn keeps_model(&self, weights: &Weights) -> bool {
        let keeps_format = self.format.is_none_or(|format| format == weights.format);
        weights.model().is_some() && keeps_format && self.is_whole() && !self.adds_maps
    }

    fn fits_in(&self, format: FileFormat) -> bool {
        !self.adds_maps || matches!(format, FileFormat::Mtx | FileFormat::Spc)
    }

    /// Whether `path`, which the user named as the output, stands for a model's folder.
    fn means_folder(&self, path: &Path, weights: &Weights) -> bool {
        let may_be_implied = self.format.is_none() && self.keeps_model(weights);
        ModelFolder::is_named(path, weights) || (may_be_implied && ModelFolder::is_implied(path, weights))
    }

    fn format_of_stream(&self, weights: &Weights) -> FileFormat {
        // Shards and blobs can be merged into one stream, but maps and external data cannot.
        let can_be_merged =
            weights.format == FileFormat::Safetensors || matches!(weights.source, LayerSource::Folder(_));
        let needs_side_files = self.adds_maps || (weights.inputs.len() > 1 && !can_be_merged);
        self.format.unwrap_or(if needs_side_files { FileFormat::Spc } else { weights.format })
    }
}

/// An open output. Opening it first lets a bad path fail before a model is calibrated.
pub(crate) struct OpenedOutput<'a> {
    pub(super) format: FileFormat,
    pub(super) sink: Sink<'a>,
    /// The file being written, unless it is a stream.
    pub path: Option<PathBuf>,
    /// The model's folder around that file, if one was asked for.
    pub folder: Option<ModelFolder>,
}

impl OpenedOutput<'_> {
    pub fn has_graph(&self) -> bool {
        self.format.has_graph()
    }
}

impl<'a> OpenedOutput<'a> {
    pub(super) fn new<'o: 'a>(weights: &Weights, output: Output<'o>, request: &SaveRequest<'_>) -> Result<Self> {
        let usual = if request.fits_in(weights.format) { weights.format } else { FileFormat::Spc };
        let mut folder = None;
        let (format, sink) = match output {
            Output::File(path) if request.means_folder(path, weights) => {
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
            Output::Stream(stream) => (request.format_of_stream(weights), Sink::Stream(stream)),
        };
        if format == FileFormat::Tflite && weights.format != format {
            return Err(Error::option(
                "spc writes .tflite only as a copy of a .tflite input with other weights; \
                 --quantize changes the graph, so its result is .onnx",
            ));
        }
        if format == FileFormat::Onnx && weights.format == FileFormat::Tflite {
            return Err(Error::option(
                "spc turns a TFLite model into ONNX only when it quantises a float one; \
                 write .tflite, or the layers alone as .safetensors or .npz",
            ));
        }
        if !request.fits_in(format) {
            let extension = format.extension();
            return Err(Error::option(format!(".{extension} cannot hold the result's index maps; write .spc or .mtx")));
        }
        let path = sink.path().map(Path::to_owned);
        Ok(Self { format, sink, path, folder })
    }
}

/// Creates the file that the user named. It may be the input itself, but no other file that the input needs.
fn create_named(path: &Path, weights: &Weights) -> Result<PendingFile> {
    if weights.inputs.iter().skip(1).any(|input| same_path(input, path)) {
        return Err(Error::option(format!("will not replace {}: it holds part of the input", path.display())));
    }
    PendingFile::create_over(path, &weights.inputs)
}

/// A path in `folder` that is named after the input and the operation's `tag`.
fn made_up_path(weights: &Weights, folder: &Path, tag: &str, format: FileFormat) -> Result<PathBuf> {
    let stem = match (weights.inputs.first(), &weights.layers[..]) {
        (Some(input), _) => file_stem(input),
        (None, [only]) if only.lone => only.name.clone(),
        (None, _) => "model".to_owned(),
    };
    let path = folder.join(format!("{stem}.{tag}.{}", format.extension()));
    if weights.inputs.iter().any(|input| same_path(input, &path)) {
        return Err(Error::option(format!("will not replace the input {}; name the output with -o", path.display())));
    }
    Ok(path)
}
