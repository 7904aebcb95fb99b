//! Writes a model in its own format: its files as they were, with the pruned weights overwritten.

use std::path::{Path, PathBuf};

use crate::error::{Context, Error, Result};
use crate::io::safetensors::Shards;
use crate::io::sink::Sink;
use crate::io::store::{Store, Zeroed};
use crate::io::{PendingFile, same_path, tflite};
use crate::model::onnx::OnnxFile;
use crate::model::stored_size;
use crate::model::weights::{Envelope, TensorModel, TfliteEnds, Weights, file_stem};
use crate::progress::Stage;

/// Writes `model`, which is that of `weights`, to `sink`. Returns the files that go beside the output.
pub(super) fn write(
    weights: &Weights,
    model: &TensorModel,
    zeroed: &Zeroed,
    sink: &mut Sink<'_>,
) -> Result<Vec<PendingFile>> {
    let store = &model.stored.store;
    let writer = ModelWriter { weights, store, zeroed };
    match &model.envelope {
        Envelope::Tflite(ends) if !ends.positions.is_empty() => writer.write_tflite(ends, sink).at(&weights.label)?,
        Envelope::Plain | Envelope::Tflite(_) => {
            writer.stage().count_writes(sink, |out| Ok(zeroed.write_file(store, 0, 0, out)?))?;
        }
        Envelope::Npz(members) => writer.stage().count_writes(sink, |out| members.write(store, zeroed, out))?,
        Envelope::Onnx(file) => return writer.write_onnx(file, sink),
        Envelope::Shards(shards) => return writer.write_shards(shards, sink),
    }
    Ok(Vec::new())
}

/// Writes the formats that may take several files.
struct ModelWriter<'a> {
    weights: &'a Weights,
    store: &'a Store,
    zeroed: &'a Zeroed,
}

impl ModelWriter<'_> {
    /// The progress of writing about as many bytes as were read.
    fn stage(&self) -> Stage<'_> {
        self.weights.options.progress.stage("writing", stored_size(self.store))
    }

    /// Writes a TFLite model whose ends have changed.
    fn write_tflite(&self, ends: &TfliteEnds, sink: &mut Sink<'_>) -> Result<()> {
        if ends.need_new_operators {
            return Err(tflite::needs_new_operators());
        }
        let mut pruned = Vec::new();
        self.zeroed.write_file(self.store, 0, 0, &mut pruned)?;
        let bytes = tflite::with_integer_ends(&pruned, &ends.positions, &self.weights.options.limits)?;
        self.stage().count_writes(sink, |out| Ok(out.write_all(&bytes)?))
    }

    /// Returns the file of external data, if the model has any.
    fn write_onnx(&self, file: &OnnxFile, sink: &mut Sink<'_>) -> Result<Vec<PendingFile>> {
        let Some(patcher) = file.patcher(self.store, self.zeroed) else {
            let bytes = file.to_bytes(self.store, self.zeroed).at(&self.weights.label)?;
            let stage = self.weights.options.progress.stage("writing", bytes.len());
            stage.count_writes(sink, |out| Ok(out.write_all(&bytes)?))?;
            return Ok(Vec::new());
        };
        let stage = self.stage();
        if file.data_files.is_empty() {
            stage.count_writes(sink, |out| patcher.write_model(None, out))?;
            return Ok(Vec::new());
        }
        let Some(model_path) = sink.path() else {
            return Err(Error::option("external data goes beside the model, so name a file with -o"));
        };
        require_unicode_name(model_path)?;
        let data_path = fresh_data_path(model_path, &self.weights.inputs);
        let mut data = PendingFile::create_unlinked(&data_path)?;
        stage.count_writes(&mut data, |out| Ok(patcher.write_data(out)?))?;
        stage.count_writes(sink, |out| patcher.write_model(Some(&file_name(&data_path)), out))?;
        Ok(vec![data])
    }

    /// If the output is an index, returns its shards. Any other output gets all the tensors itself.
    fn write_shards(&self, shards: &Shards, sink: &mut Sink<'_>) -> Result<Vec<PendingFile>> {
        let Self { store, zeroed, .. } = *self;
        let stage = self.stage();
        let is_index = |path: &&Path| path.extension().is_some_and(|extension| extension == "json");
        let Some(index) = sink.path().filter(is_index) else {
            stage.count_writes(sink, |out| Ok(shards.write_merged(store, zeroed, out)?))?;
            return Ok(Vec::new());
        };
        let names = shard_names(shards, index, &self.weights.inputs)?;
        let mut written = Vec::new();
        for (file, name) in names.iter().enumerate() {
            let mut shard = PendingFile::create_unlinked(&index.with_file_name(name))?;
            stage.count_writes(&mut shard, |out| Ok(zeroed.write_file(store, file, 0, out)?))?;
            written.push(shard);
        }
        shards.write_index(&names, sink)?;
        Ok(written)
    }
}

/// Fails unless the output's name is text, since side files are named after it and it lists them as text.
fn require_unicode_name(path: &Path) -> Result<()> {
    match path.file_name().unwrap_or_default().to_str() {
        Some(_) => Ok(()),
        None => {
            Err(Error::option(format!("{} must name the files beside it, so its name must be UTF-8", path.display())))
        }
    }
}

fn file_name(path: &Path) -> String {
    path.file_name().unwrap_or_default().to_string_lossy().into_owned()
}

fn is_input(path: &Path, inputs: &[PathBuf]) -> bool {
    inputs.iter().any(|input| same_path(input, path))
}

/// `F.data` for the model `F`. If the input reads that file, a number is added, since its data is never replaced.
fn fresh_data_path(model: &Path, inputs: &[PathBuf]) -> PathBuf {
    let name = file_name(model);
    let numbered = (1..).map(|number| format!("{name}.{number}.data"));
    let mut paths = std::iter::once(format!("{name}.data")).chain(numbered).map(|name| model.with_file_name(name));
    paths.find(|path| !is_input(path, inputs)).expect("there are only so many inputs")
}

/// The names of the shards that go with the `index` that is written.
///
/// They keep their names if the index does, and are otherwise named after it, as Hugging Face's are. They replace the
/// input's shards only if the index replaces the input's.
fn shard_names(shards: &Shards, index: &Path, inputs: &[PathBuf]) -> Result<Vec<String>> {
    let is_elsewhere = |name: &String| !name.contains('/') && !is_input(&index.with_file_name(name), inputs);
    let is_namesake = inputs[0].file_name() == index.file_name() && shards.names.iter().all(is_elsewhere);
    if is_input(index, inputs) || is_namesake {
        return Ok(shards.names.clone());
    }
    require_unicode_name(index)?;
    let stem = file_stem(index);
    let count = shards.names.len();
    let names: Vec<String> =
        (1..=count).map(|number| format!("{stem}-{number:05}-of-{count:05}.safetensors")).collect();
    match names.iter().find(|name| is_input(&index.with_file_name(name), inputs)) {
        Some(name) => Err(Error::option(format!(
            "will not replace {name}: it holds part of the input; choose another name with -o"
        ))),
        None => Ok(names),
    }
}
