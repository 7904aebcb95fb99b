//! Writes weights: back into a copy of the input's own file, or layer by layer in another format.
//!
//! A [`Saver`] is opened before the work starts, is told of each layer as it is done, and ends in files that are
//! [`Saved`] but not yet in place. So a run that fails leaves nothing behind.

mod destination;
mod folder;
mod needed;
mod record;
mod write_back;

use std::path::PathBuf;

use super::weights::{LayerSource, TensorModel, Weights};
use crate::error::Result;
use crate::io::export::Exporter;
use crate::io::sink::Sink;
use crate::io::store::Zeroed;
use crate::io::{FileFormat, PendingFile, refuse_to_overwrite_input, same_path};
use crate::matrix::{Layer, LayerInfo};
pub use destination::Output;
pub(crate) use destination::{OpenedOutput, SaveRequest};
pub(crate) use folder::ModelFolder;

/// Files that are written but not yet in place. The one that the user named is last.
#[derive(Default)]
pub(crate) struct Saved {
    pub files: Vec<PendingFile>,
    /// The model's folder that they go to. It is declared after the files, so that it is dropped after them.
    folder: Option<ModelFolder>,
}

impl Saved {
    /// Fails if committing would replace one of `inputs`.
    pub fn check(&self, inputs: &[PathBuf]) -> Result<()> {
        for file in &self.files {
            refuse_to_overwrite_input(file.path(), inputs)?;
        }
        Ok(())
    }

    /// Puts the files in place.
    pub fn commit(self) -> Result<()> {
        let publish = || self.files.into_iter().try_for_each(PendingFile::commit);
        match self.folder {
            Some(folder) => folder.commit(publish),
            None => publish(),
        }
    }
}

enum SaveMode<'a> {
    /// The output is the input's `model` with the changes that `zeroed` collects.
    WriteBack { model: &'a TensorModel, zeroed: Zeroed, sink: Sink<'a> },
    /// The output is made of the layers that are `wanted`, as they are appended.
    Export { wanted: Vec<bool>, exporter: Exporter<'a> },
}

/// An output that is being written.
pub(crate) struct Saver<'a> {
    weights: &'a Weights,
    mode: SaveMode<'a>,
    pub format: FileFormat,
    /// The file being written, unless it is a stream.
    pub path: Option<PathBuf>,
    /// The model's folder around that file, if one was asked for.
    pub folder: Option<ModelFolder>,
}

impl<'a> Saver<'a> {
    /// Opens an output and starts on it at once.
    pub fn new<'o: 'a>(weights: &'a Weights, output: Output<'o>, request: &SaveRequest<'_>) -> Result<Self> {
        Self::start(weights, Self::open(weights, output, request)?, request)
    }

    /// Opens an output without borrowing the weights, which may then change before [`Self::start`].
    pub fn open<'o: 'a>(weights: &Weights, output: Output<'o>, request: &SaveRequest<'_>) -> Result<OpenedOutput<'a>> {
        OpenedOutput::new(weights, output, request)
    }

    pub fn start(weights: &'a Weights, opened: OpenedOutput<'a>, request: &SaveRequest<'_>) -> Result<Self> {
        let OpenedOutput { format, sink, path, folder } = opened;
        let mode = match weights.model() {
            Some(model) if format == weights.format && request.is_whole() => {
                SaveMode::WriteBack { model, zeroed: Zeroed::new(&model.stored.store), sink }
            }
            _ => start_export(weights, format, sink, request)?,
        };
        Ok(Self { weights, mode, format, path, folder })
    }

    /// Whether the layer has to be loaded and passed to [`Self::append`].
    pub fn wants(&self, index: usize) -> bool {
        matches!(&self.mode, SaveMode::Export { wanted, .. } if wanted[index])
    }

    /// A function that takes note of a pruned layer, and of whether it has new values besides zeros, from any thread.
    pub fn recorder(&self) -> impl Fn(usize, &Layer, bool) + Sync + use<'_> {
        let written_back = match &self.mode {
            SaveMode::WriteBack { model, zeroed, .. } => Some((&model.stored, zeroed)),
            SaveMode::Export { .. } => None,
        };
        move |index, layer, is_refitted| {
            let Some((stored, zeroed)) = written_back else { return };
            let view = &stored.sites[index].view;
            if is_refitted {
                zeroed.refitted.write(&stored.store, view, &layer.matrix);
            } else {
                zeroed.record(&stored.store, view, &layer.matrix);
            }
        }
    }

    /// Whether the whole input is written, with its graph if it has one.
    pub fn writes_back(&self) -> bool {
        matches!(self.mode, SaveMode::WriteBack { .. })
    }

    /// Writes the next layer that it wants.
    pub fn append(&mut self, layer: Layer) -> Result<()> {
        match &mut self.mode {
            SaveMode::Export { exporter, .. } => exporter.append(layer),
            SaveMode::WriteBack { .. } => Ok(()),
        }
    }

    /// Writes all that is left.
    pub fn finish(self) -> Result<Saved> {
        let (sink, mut files) = match self.mode {
            SaveMode::WriteBack { model, zeroed, mut sink } => {
                let beside = write_back::write(self.weights, model, &zeroed, &mut sink)?;
                (sink, beside)
            }
            SaveMode::Export { exporter, .. } => exporter.finish()?,
        };
        // Files beside the output may replace an input's only when the output itself replaces that input.
        let inputs = &self.weights.inputs;
        let is_in_place = matches!((&self.path, inputs.first()), (Some(path), Some(input)) if same_path(path, input));
        if !is_in_place {
            for file in &files {
                refuse_to_overwrite_input(file.path(), inputs)?;
            }
        }
        if let Some(folder) = &self.folder {
            files.extend(folder.copied()?);
        }
        files.extend(sink.finish()?);
        if is_in_place {
            // The input is about to be replaced, so its successor must be on the disk first.
            for file in &files {
                file.sync()?;
            }
        }
        let mut saved = Saved { files, folder: self.folder };
        if let Some(folder) = &mut saved.folder {
            folder.expect(&saved.files)?;
        }
        Ok(saved)
    }
}

/// Starts on an output that is made layer by layer.
fn start_export<'a>(
    weights: &'a Weights,
    format: FileFormat,
    sink: Sink<'a>,
    request: &SaveRequest<'_>,
) -> Result<SaveMode<'a>> {
    let keeps_file = format == weights.format && request.format.is_none() && request.is_whole();
    let original = match &weights.source {
        LayerSource::Parsed { archive, .. } if keeps_file => archive.as_ref(),
        _ => None,
    };
    let holds_many =
        original.is_some() || matches!(format, FileFormat::Spc | FileFormat::Npz | FileFormat::Safetensors);
    let wants_all = request.is_whole() && holds_many;
    let wanted: Vec<bool> = request.selected.iter().map(|&is_selected| is_selected || wants_all).collect();
    let indices = (0..wanted.len()).filter(|&index| wanted[index]);
    let layers: Vec<&LayerInfo> = indices.map(|index| &weights.layers[index]).collect();
    let exporter = Exporter::new(format, sink, &layers, original, &weights.options)?;
    Ok(SaveMode::Export { wanted, exporter })
}
