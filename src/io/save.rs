//! Writes weights: the input's own file with its pruned weights overwritten, or layers in another format.

use std::fs::File;
use std::io::{self, BufWriter, Seek, Write};
use std::path::{Path, PathBuf};

use super::tensor::{Model, Zeroed};
use super::weights::{Envelope, Source, file_stem};
use super::{FileFormat, PendingFile, Weights, container, mtx, same_path};
use crate::error::{Context, Error, Result};
use crate::matrix::{Layer, Matrix};

/// Where weights go.
#[non_exhaustive]
pub enum Output<'a> {
    /// A file, which appears whole or not at all. Its extension picks the format, else the input's does.
    File(&'a Path),
    /// A stream, in the input's format, or as `.spc` if that cannot hold the result.
    Stream(&'a mut (dyn Write + Send)),
    /// A file in this folder, named after the input and the operation, such as `w.2of4.mtx`.
    Folder(&'a Path),
}

/// Files that are written but not yet in place. The one that the user named is last.
#[derive(Default)]
pub(crate) struct Saved {
    pub files: Vec<PendingFile>,
}

impl Saved {
    pub fn path(&self) -> Option<PathBuf> {
        self.files.last().map(|file| file.path().to_owned())
    }

    pub fn commit(self) -> Result<()> {
        self.files.into_iter().try_for_each(PendingFile::commit)
    }
}

enum Sink<'a> {
    File(PendingFile),
    Stream(&'a mut (dyn Write + Send)),
    /// Holds a stream's bytes back, because a later layer may still fail.
    Spool(File, &'a mut (dyn Write + Send)),
}

impl Sink<'_> {
    fn writer(&mut self) -> &mut (dyn Write + Send) {
        match self {
            Self::File(file) => file,
            Self::Stream(stream) => stream,
            Self::Spool(spool, _) => spool,
        }
    }

    fn path(&self) -> Option<&Path> {
        if let Self::File(file) = self { Some(file.path()) } else { None }
    }
}

enum Mode {
    /// The output is the input with some weights zeroed.
    Patch(Zeroed),
    /// The output is written from these layers, in order.
    Layers(Vec<bool>),
}

pub(crate) struct Saver<'a> {
    weights: &'a Weights,
    format: FileFormat,
    mode: Mode,
    sink: Sink<'a>,
    beside: Vec<PendingFile>,
}

impl<'a> Saver<'a> {
    /// `tag` goes into a file name that spc makes up. A format for one matrix takes the one `selected` layer.
    pub fn new<'o: 'a>(weights: &'a Weights, output: Output<'o>, tag: &str, selected: &[bool]) -> Result<Self> {
        let is_model = matches!(weights.source, Source::Model(..));
        let (format, mut sink) = match output {
            Output::File(path) => {
                (FileFormat::of_path(path).unwrap_or(weights.format), Sink::File(PendingFile::create(path)?))
            }
            Output::Folder(folder) => {
                let stem = weights.inputs.first().map(|path| file_stem(path));
                let stem = stem.unwrap_or_else(|| match &weights.layers[..] {
                    [only] if only.lone => only.name.clone(),
                    _ => "model".to_owned(),
                });
                (
                    weights.format,
                    Sink::File(PendingFile::create(&folder.join(format!("{stem}.{tag}.{}", weights.format)))?),
                )
            }
            Output::Stream(stream) => {
                let needs_side_files = match &weights.source {
                    Source::Lone { has_maps, .. } => *has_maps,
                    _ => weights.inputs.len() > 1,
                };
                (if needs_side_files { FileFormat::Spc } else { weights.format }, Sink::Stream(stream))
            }
        };
        let named = weights.inputs.first().map(PathBuf::as_path);
        if let Some(path) = sink
            .path()
            .filter(|path| weights.inputs.iter().any(|input| Some(&**input) != named && same_path(input, path)))
        {
            return Err(Error::option(format!("will not replace {}: it holds part of the input", path.display())));
        }
        let mode = match (&weights.source, format) {
            (Source::Model(model, _), _) if format == weights.format => Mode::Patch(Zeroed::new(&model.store)),
            (_, FileFormat::Spc) => Mode::Layers(vec![true; selected.len()]),
            (_, FileFormat::Mtx) => match selected.iter().filter(|&&is_selected| is_selected).count() {
                1 => Mode::Layers(selected.to_vec()),
                count => {
                    return Err(Error::option(format!(
                        "a .{format} file holds one matrix, not {count}; choose one with --layer"
                    )));
                }
            },
            (_, FileFormat::Onnx) => {
                let holds = if is_model { "another kind of model" } else { "no graph" };
                return Err(Error::option(format!("cannot write .{format}: {} holds {holds}", weights.label)));
            }
        };
        if format == FileFormat::Spc {
            if let Sink::Stream(stream) = sink {
                sink = Sink::Spool(tempfile::tempfile().at("cannot make a temporary file")?, stream);
            }
            container::write_header(&weights.layers.iter().collect::<Vec<_>>(), sink.writer())?;
        }
        Ok(Self { weights, format, mode, sink, beside: Vec::new() })
    }

    /// The file being written, unless it is a stream.
    pub fn path(&self) -> Option<&Path> {
        self.sink.path()
    }

    /// Whether the layer has to be loaded and passed to [`Self::append`].
    pub fn wants(&self, index: usize) -> bool {
        matches!(&self.mode, Mode::Layers(wanted) if wanted[index])
    }

    /// Takes note of a pruned layer, from any thread. The returned function borrows no writer.
    pub fn recorder(&self) -> impl Fn(usize, &Layer) + Sync + use<'_, 'a> {
        let (mode, source) = (&self.mode, &self.weights.source);
        move |index, layer| {
            if let (Mode::Patch(zeroed), Source::Model(model, _)) = (mode, source) {
                zeroed.record(&model.store, &model.sites[index].view, &layer.matrix);
            }
        }
    }

    /// Writes the next layer that it wants.
    pub fn append(&mut self, mut layer: Layer) -> Result<()> {
        if self.format == FileFormat::Spc {
            let mut out = BufWriter::new(self.sink.writer());
            return Ok(container::write_layer(&layer, &mut out).and_then(|()| out.flush())?);
        }
        if layer.info.alpha != 1.0 {
            layer.matrix = Matrix::Sparse(layer.matrix.to_sparse(|value| layer.info.alpha * value));
        }
        let maps = match self.sink.path() {
            _ if !layer.has_maps() => None,
            Some(path) => {
                let (comment, files) = mtx::stage_maps(&layer, path)?;
                self.beside = files;
                Some(comment)
            }
            None => return Err(Error::option("index maps go beside a .mtx file, so name one with -o")),
        };
        let progress = &self.weights.options.progress;
        Ok(mtx::write(&layer.matrix, &layer.info.name, maps.as_deref(), progress, self.sink.writer())?)
    }

    pub fn finish(mut self) -> Result<Saved> {
        if let (Mode::Patch(zeroed), Source::Model(model, envelope)) = (&self.mode, &self.weights.source) {
            self.beside = write_patched(self.weights, model, envelope, zeroed, &mut self.sink)?;
        } else if self.format == FileFormat::Spc {
            container::write_end(self.sink.writer())?;
        }
        let mut files = self.beside;
        match self.sink {
            Sink::File(file) => {
                let replaces_input = self.weights.inputs.iter().any(|input| same_path(input, file.path()));
                files.push(file);
                files.iter().filter(|_| replaces_input).try_for_each(PendingFile::sync)?;
            }
            Sink::Stream(stream) => stream.flush()?,
            Sink::Spool(mut spool, stream) => {
                spool.rewind()?;
                io::copy(&mut io::BufReader::with_capacity(1 << 18, spool), stream)?;
                stream.flush()?;
            }
        }
        Ok(Saved { files })
    }
}

/// Returns the files that go beside the output.
fn write_patched(
    weights: &Weights,
    model: &Model,
    envelope: &Envelope,
    zeroed: &Zeroed,
    sink: &mut Sink<'_>,
) -> Result<Vec<PendingFile>> {
    let stage = weights.options.progress.stage("writing", model.store.files.iter().map(|file| file.len()).sum());
    let mut beside = Vec::new();
    match envelope {
        Envelope::Onnx(onnx) => {
            let mut location = String::new();
            if let Some(path) = sink.path().filter(|_| !onnx.data_files.is_empty()) {
                let path = fresh_data_path(path, &weights.inputs);
                location = path.file_name().unwrap_or_default().to_string_lossy().into_owned();
                let mut data = PendingFile::create(&path)?;
                stage.count_writes(&mut data, |out| Ok(onnx.write_data(&model.store, zeroed, out)?))?;
                beside.push(data);
            }
            stage.count_writes(sink.writer(), |out| onnx.write_model(&model.store, zeroed, &location, out))?;
        }
    }
    Ok(beside)
}

/// `F.data` for the model `F`, unless the input reads that file: its data is never replaced.
fn fresh_data_path(model: &Path, inputs: &[PathBuf]) -> PathBuf {
    let name = model.file_name().unwrap_or_default().to_string_lossy();
    let numbered = (1..).map(|number| format!("{name}.{number}.data"));
    let mut paths = std::iter::once(format!("{name}.data")).chain(numbered).map(|name| model.with_file_name(name));
    paths.find(|path| !inputs.iter().any(|input| same_path(input, path))).expect("there are only so many inputs")
}
