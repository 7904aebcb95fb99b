//! An open file of weights: its layers are listed at once, and loaded when they are needed.
//!
//! [`Weights`] is the one face that every command sees, whatever the format. The work is done behind it: `contents`
//! lists a file, `source` loads a layer, and `tensor_model` changes and runs a model. `model::save` writes the result.

mod contents;
mod names;
mod rounding;
mod source;
mod tensor_model;
mod transpose;

use std::any::Any;
use std::io::Read;
use std::path::{Path, PathBuf};

use super::layers::EndRoles;
use super::onnx::Qdq;
use super::program::RunnableModel;
use crate::error::{Context, Error, Result, bail};
use crate::io::store::{Edits, Skip, StoredModel, gather, round_to_stored};
use crate::io::{Bytes, FileFormat, ReadOptions, archive};
use crate::matrix::{Dense, Dtype, Layer, LayerInfo, Matrix};
use contents::{FileContents, WeightsFile};
pub(super) use names::file_stem;
pub(super) use source::LayerSource;
pub(crate) use source::StoredLayers;
pub(super) use tensor_model::{Envelope, TensorModel, TfliteEnds};

/// The layers of a matrix file or a model, ready for one operation.
pub struct Weights {
    /// How messages name the input.
    pub(crate) label: String,
    /// The files that were read, the one that the user named first.
    pub(crate) inputs: Vec<PathBuf>,
    pub(crate) layers: Vec<LayerInfo>,
    /// The tensors that are no layers.
    pub(crate) skipped: Vec<Skip>,
    pub(crate) warnings: Vec<String>,
    /// Whether the file has positions and no values.
    pub(crate) is_pattern: bool,
    pub(crate) options: ReadOptions,
    pub(super) format: FileFormat,
    /// Whether the user named a model's folder, and not the file in it.
    pub(super) is_model_folder: bool,
    pub(super) source: LayerSource,
    /// The `config.json` beside a checkpoint.
    config: Option<PathBuf>,
}

impl Weights {
    // Opening.

    /// Reads a stream to its end. `label` names it in messages.
    pub fn read(reader: impl Read, label: &str, options: &ReadOptions) -> Result<Self> {
        Self::parse(Bytes::read(reader, &options.limits).at(label)?, None, label, options)
    }

    pub(crate) fn open_file(path: &Path, options: &ReadOptions) -> Result<Self> {
        let label = path.display().to_string();
        let bytes = Bytes::open(path, &options.limits).at(&label)?;
        Self::of_file(bytes, path, &label, options)
    }

    /// Lists the `bytes` that were read from `path`.
    pub(crate) fn of_file(bytes: Bytes, path: &Path, label: &str, options: &ReadOptions) -> Result<Self> {
        // A path like /dev/stdin says nothing of the weights' name, and has nothing beside it.
        let is_named = path.is_file() && !path.starts_with("/dev/fd") && !path.starts_with("/dev/stdin");
        Self::parse(bytes, is_named.then_some(path), label, options)
    }

    /// Opens the file of weights in a folder that is no build folder, if it has one.
    pub(crate) fn open_in(folder: &Path, options: &ReadOptions) -> Result<Option<Self>> {
        let Some(file) = archive::weights_in(folder).at(folder.display())? else { return Ok(None) };
        let mut weights = Self::open_file(&file, options)?;
        weights.is_model_folder = weights.format == FileFormat::Safetensors || weights.format.has_graph();
        Ok(Some(weights))
    }

    /// Opens the build folder at `path`, whose layers `folder` decodes.
    pub(crate) fn open_folder(path: &Path, folder: impl StoredLayers, options: &ReadOptions) -> Result<Self> {
        let contents = FileContents::of_folder(folder, options)?;
        Self::new(contents, vec![path.to_owned()], &path.display().to_string(), options)
    }

    fn parse(bytes: Bytes, path: Option<&Path>, label: &str, options: &ReadOptions) -> Result<Self> {
        let (bytes, member) = archive::unwrap(bytes, &options.limits).at(label)?;
        let file = WeightsFile {
            stem: member.as_deref().or(path).map(file_stem),
            extension: member.as_deref().or(path).and_then(archive::extension),
            // What lies beside an archive is no part of its member.
            path: if member.is_some() { None } else { path },
            options,
        };
        let contents = file.list(bytes).at(label)?;
        Self::new(contents, path.into_iter().map(Path::to_owned).collect(), label, options)
    }

    /// `inputs` are the files that were read, apart from the side files of `contents`.
    fn new(contents: FileContents, mut inputs: Vec<PathBuf>, label: &str, options: &ReadOptions) -> Result<Self> {
        let FileContents { format, mut layers, source, side_files, skipped, warnings, is_pattern, config } = contents;
        names::name_layers(&mut layers, options).at(label)?;
        inputs.extend(side_files);
        Ok(Self {
            label: label.to_owned(),
            inputs,
            layers,
            skipped,
            warnings,
            is_pattern,
            options: options.clone(),
            format,
            is_model_folder: false,
            source,
            config,
        })
    }

    /// An ONNX model that was made from these weights, and takes their place as the input.
    fn succeeded_by(&self, model: TensorModel) -> Result<Self> {
        Self::new(FileContents::of_model(FileFormat::Onnx, model), self.inputs.clone(), &self.label, &self.options)
    }

    // What is known of the files and their layers.

    /// How messages name a layer.
    pub(crate) fn place(&self, index: usize) -> String {
        let info = &self.layers[index];
        if info.lone { self.label.clone() } else { format!("{}: layer {}", self.label, info.name) }
    }

    /// Whether this is a checkpoint with a `config.json`.
    pub(crate) fn has_config(&self) -> bool {
        self.config.is_some()
    }

    /// The `tokenizer.json` beside the model, or else above it: repositories keep ONNX files in a folder of their own.
    pub(crate) fn tokenizer_beside(&self) -> Option<PathBuf> {
        let folders = self.inputs.first()?.ancestors().skip(1).take(2);
        folders.map(|folder| folder.join("tokenizer.json")).find(|path| path.is_file())
    }

    /// The build folder that the weights are, if they are one.
    pub(crate) fn stored_layers(&self) -> Option<&dyn Any> {
        if let LayerSource::Folder(folder) = &self.source { Some(folder.as_ref()) } else { None }
    }

    /// The model that the weights are, if their layers are views of stored tensors.
    pub(super) fn model(&self) -> Option<&TensorModel> {
        if let LayerSource::Model(model) = &self.source { Some(model) } else { None }
    }

    fn stored(&self) -> Option<&StoredModel> {
        self.model().map(|model| &model.stored)
    }

    /// The first of the layers that this one shares weights with, which may be itself.
    pub(crate) fn family(&self, index: usize) -> usize {
        self.stored().map_or(index, |stored| stored.families[index])
    }

    /// Whether two layers are the very same stored weights.
    pub(crate) fn are_twins(&self, a: usize, b: usize) -> bool {
        a == b || self.stored().is_some_and(|stored| stored.sites[a].view == stored.sites[b].view)
    }

    // Loading.

    /// Loads a layer. Unless the weights are a model, each can be loaded only once.
    pub(crate) fn load(&self, index: usize) -> Result<Layer> {
        let layer = self.source.load(index, &self.layers[index], &self.options.limits)?;
        self.options.watcher.show("input", index, &layer.matrix);
        Ok(layer)
    }

    /// Roughly how many bytes loading the layer takes.
    pub(crate) fn load_size(&self, index: usize) -> usize {
        self.source.load_size(index)
    }

    /// Loads a model's layer as `edits` has it. A depthwise one has only each output's own taps.
    pub(crate) fn load_compact(&self, index: usize, edits: &Edits) -> Result<Layer<Dense<f32>>> {
        let stored = self.stored().ok_or_else(|| Error::internal("only a model has edits"))?;
        let layer = self.load(index)?;
        layer.matrix.require_within(Dtype::F32, 1.0)?;
        let values = self.edited(edits, index).unwrap_or_else(|| gather(&stored.store, &stored.sites[index].view));
        Ok(layer.map(|_| values))
    }

    /// The logical matrix of a file that should hold just one.
    pub(crate) fn only_matrix(self) -> Result<Matrix> {
        match self.layers.len() {
            1 => self.load(0).map(Layer::into_logical),
            count => bail!("found {count} matrices, expected one"),
        }
    }

    /// Weights whose layers are the transposes of these. Only the ones that are `selected` can then be loaded.
    pub(crate) fn transposed(self, selected: &[bool]) -> Result<Self> {
        let mut layers = Vec::new();
        for (index, &is_selected) in selected.iter().enumerate() {
            let layer = if is_selected { Some(self.load(index).at(self.place(index))?) } else { None };
            layers.push(layer.map(transpose::transposed_layer));
        }
        Ok(Self {
            layers: self.layers.iter().map(transpose::transposed_info).collect(),
            source: LayerSource::parsed(layers, None),
            format: if self.format.has_graph() { FileFormat::Spc } else { self.format },
            config: None,
            ..self
        })
    }

    // Changing values. New values are first noted in `Edits`, so that several trials can be made on one model.

    /// Moves each of `values`, which are new weights for `layer`, to the nearest that its file can hold.
    pub(crate) fn round_to_stored(&self, index: usize, layer: &Layer, values: &mut Dense<f32>) {
        match self.stored() {
            Some(stored) => round_to_stored(&stored.store, &stored.sites[index].view, values),
            None => rounding::round_like(layer, values),
        }
    }

    /// [`Self::round_to_stored`] for one layer, as a function.
    pub(crate) fn rounding_of(&self, index: usize) -> impl Fn(&Layer, &mut Dense<f32>) {
        move |layer, values| self.round_to_stored(index, layer, values)
    }

    /// Notes new weights for a model's layer in `edits`.
    pub(crate) fn edit(&self, edits: &Edits, index: usize, matrix: &Matrix) {
        if let Some(stored) = self.stored() {
            edits.write(&stored.store, &stored.sites[index].view, matrix);
        }
    }

    /// Notes in `edits` all the values of one of a model's tensors.
    pub(crate) fn edit_tensor(&self, edits: &Edits, slot: usize, values: &[f32]) {
        if let Some(stored) = self.stored() {
            edits.write_tensor(&stored.store, slot, values);
        }
    }

    /// A model's layer as `edits` has it, if they changed it.
    pub(crate) fn edited(&self, edits: &Edits, index: usize) -> Option<Dense<f32>> {
        let stored = self.stored()?;
        edits.read(&stored.store, &stored.sites[index].view)
    }

    /// Makes the edits permanent: from now on a model is loaded, and written back, as edited.
    pub(crate) fn apply(&mut self, edits: Edits) -> Result<()> {
        match &mut self.source {
            LayerSource::Model(model) => model.apply(edits, &self.options.limits),
            _ => Ok(()),
        }
    }

    // Running, and the networks that it takes.

    /// The model as something to run, if this is an ONNX or TFLite model, or a checkpoint that was described.
    pub(crate) fn program(&self) -> Option<RunnableModel<'_>> {
        self.model()?.program(&self.options.limits)
    }

    pub(crate) fn has_network(&self) -> bool {
        self.program().is_some()
    }

    /// The model as something to run, for a command that takes nothing else.
    pub(crate) fn require_runnable(&self) -> Result<RunnableModel<'_>> {
        let Some(program) = self.program() else {
            let Self { label, format, .. } = self;
            bail!(
                "{label}: found .{format}, which has no graph; expected an ONNX or TFLite model, or a folder with a config.json"
            );
        };
        Ok(program)
    }

    /// Gives a checkpoint the network that its `config.json` names. Its layers keep their order and their names.
    pub(crate) fn attach_network(&mut self) -> Result<()> {
        match (&mut self.source, &self.config) {
            (LayerSource::Model(model), Some(config)) => model.describe(&self.inputs[0], config, &self.options.limits),
            _ => Ok(()),
        }
    }

    /// The most tokens that a described checkpoint takes.
    pub(crate) fn most_positions(&self) -> Option<usize> {
        self.model()?.most_positions
    }

    /// Turns a TFLite model, or a checkpoint with a `config.json`, into an ONNX model of f32, in memory.
    pub(crate) fn become_onnx(&mut self) -> Result<()> {
        let Some(model) = self.model() else { return Ok(()) };
        let onnx = match &self.config {
            Some(config) => Some(model.to_onnx(&self.inputs[0], config, &self.options.limits)?),
            None => model.tflite_as_onnx(&self.options.limits).at(&self.label)?,
        };
        if let Some(onnx) = onnx {
            *self = self.succeeded_by(onnx)?;
        }
        Ok(())
    }

    /// Fails unless [`Self::give_integer_ends`] has a scale for each input and output.
    pub(crate) fn require_rounded_ends(&self, roles: EndRoles<'_>) -> Result<()> {
        let program = self.require_runnable()?;
        let may_quantise = !program.network().fixed_point;
        program.traced().integer_ends(roles, may_quantise).at(&self.label)?;
        Ok(())
    }

    /// Makes the float inputs and outputs of a quantised model integers.
    pub(crate) fn give_integer_ends(&mut self, roles: EndRoles<'_>) -> Result<()> {
        let may_quantise = false;
        let ends = self.require_runnable()?.traced().integer_ends(roles, may_quantise).at(&self.label)?;
        match &mut self.source {
            LayerSource::Model(model) if !ends.is_empty() => {
                model.give_integer_ends(&ends, &self.options.limits).at(&self.label)
            }
            _ => Ok(()),
        }
    }

    /// This ONNX model as `edits` has it, quantised. Its layers keep their order and their names.
    pub(crate) fn with_qdq(&self, qdq: &Qdq<'_>, edits: &Edits) -> Result<Self> {
        let model = self.model().ok_or_else(|| Error::internal("only a model can be quantised"))?;
        let mut quantised = self.succeeded_by(model.quantised(qdq, edits, &self.options.limits)?)?;
        let shape = |info: &LayerInfo| (info.rows, info.cols);
        if !quantised.layers.iter().map(shape).eq(self.layers.iter().map(shape)) {
            bail!("its layers cannot be found again once it is quantised");
        }
        for (new, old) in quantised.layers.iter_mut().zip(&self.layers) {
            new.name.clone_from(&old.name);
        }
        // The tables and the factors that rounding has added were not passed over.
        quantised.skipped.retain(|new| self.skipped.iter().any(|old| old.source == new.source));
        Ok(quantised)
    }
}
