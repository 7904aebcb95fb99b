//! Writes a model in its own format: its files as they were, with the pruned weights overwritten.

use std::path::{Path, PathBuf};

use super::weights::{Envelope, Weights, file_stem};
use crate::error::{Error, Result};
use crate::io::safetensors::Shards;
use crate::io::sink::Sink;
use crate::io::store::{Store, Zeroed};
use crate::io::{PendingFile, same_path};
use crate::progress::Stage;

/// Returns the files that go beside the output.
pub(super) fn write(
    weights: &Weights,
    store: &Store,
    envelope: &Envelope,
    zeroed: &Zeroed,
    sink: &mut Sink<'_>,
) -> Result<Vec<PendingFile>> {
    let stage = weights.options.progress.stage("writing", store.files.iter().map(|file| file.len()).sum());
    let mut beside = Vec::new();
    match envelope {
        Envelope::Plain => stage.count_writes(sink, |out| Ok(zeroed.write_file(store, 0, 0, out)?))?,
        Envelope::Npz(members) => stage.count_writes(sink, |out| members.write(store, zeroed, out))?,
        Envelope::Onnx(onnx) => {
            let mut location = String::new();
            if !onnx.data_files.is_empty() {
                let model = sink
                    .path()
                    .ok_or_else(|| Error::option("external data goes beside the model, so name a file with -o"))?;
                require_unicode_name(model)?;
                let path = fresh_data_path(model, &weights.inputs);
                location = file_name(&path);
                let mut data = PendingFile::create_unlinked(&path)?;
                stage.count_writes(&mut data, |out| Ok(onnx.write_data(store, zeroed, out)?))?;
                beside.push(data);
            }
            stage.count_writes(sink, |out| onnx.write_model(store, zeroed, Some(&location), out))?;
        }
        Envelope::Shards(shards) => {
            match sink.path().filter(|path| path.extension().is_some_and(|extension| extension == "json")) {
                Some(index) => {
                    let names = shard_names(shards, index, &weights.inputs)?;
                    beside = write_shards(store, zeroed, names.iter().map(|name| index.with_file_name(name)), &stage)?;
                    shards.write_index(&names, sink)?;
                }
                None => stage.count_writes(sink, |out| Ok(shards.write_merged(store, zeroed, out)?))?,
            }
        }
    }
    Ok(beside)
}

/// Side files are named after the output, which lists them as text.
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

/// `F.data` for the model `F`, unless the input reads that file: its data is never replaced.
fn fresh_data_path(model: &Path, inputs: &[PathBuf]) -> PathBuf {
    let name = file_name(model);
    let numbered = (1..).map(|number| format!("{name}.{number}.data"));
    let mut paths = std::iter::once(format!("{name}.data")).chain(numbered).map(|name| model.with_file_name(name));
    paths.find(|path| !is_input(path, inputs)).expect("there are only so many inputs")
}

/// Shards are named after their index, as Hugging Face's are, and keep their names if it does. They replace the input's only if the index does.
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

fn write_shards(
    store: &Store,
    zeroed: &Zeroed,
    paths: impl Iterator<Item = PathBuf>,
    stage: &Stage<'_>,
) -> Result<Vec<PendingFile>> {
    let write = |(file, path): (usize, PathBuf)| {
        let mut shard = PendingFile::create_unlinked(&path)?;
        stage.count_writes(&mut shard, |out| Ok(zeroed.write_file(store, file, 0, out)?))?;
        Ok(shard)
    };
    paths.enumerate().map(write).collect()
}
