//! An open file of weights: its layers are listed at once, and loaded when they are needed.

use std::any::Any;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::Mutex;

use super::{hub, onnx};
use crate::error::{Context, Error, Result};
use crate::io::checkpoint::{Origin, Stated};
use crate::io::container::Container;
use crate::io::format::HEAD_BYTES;
use crate::io::store::{Skip, Store, StoredModel};
use crate::io::{
    Bytes, FileFormat, ReadOptions, archive, checkpoint, compressed, edges, mtx, npy, npz, safetensors, scipy, smtx,
};
use crate::matrix::{Layer, LayerInfo, Matrix, Namer, prefixed};

/// The name of a lone matrix that came through a pipe with none.
const UNNAMED: &str = "matrix";

/// The layers of a matrix file or a model, ready for one operation.
pub struct Weights {
    /// How messages name the input.
    pub(crate) label: String,
    /// The files that were read, the one that the user named first.
    pub(crate) inputs: Vec<PathBuf>,
    pub(crate) layers: Vec<LayerInfo>,
    pub(crate) skipped: Vec<Skip>,
    pub(crate) warnings: Vec<String>,
    /// The file has positions and no values.
    pub(crate) is_pattern: bool,
    pub(crate) options: ReadOptions,
    pub(super) format: FileFormat,
    /// The user named a model's folder, and not the file in it.
    pub(super) is_model_folder: bool,
    pub(super) source: Source,
    /// The `config.json` beside a checkpoint, and the graph that it names once that is needed.
    pub(super) config: Option<PathBuf>,
    pub(super) described: Option<Box<hub::Described>>,
}

#[allow(clippy::large_enum_variant, reason = "there is one for each input")]
pub(super) enum Source {
    /// Read whole, and each handed over by its one load. Sparse arrays come with the file that they are in.
    Parsed(Vec<Mutex<Option<Layer>>>, Option<scipy::Archive>),
    Container(Container),
    Model(StoredModel, Envelope),
    Folder(Box<dyn StoredLayers>),
}

/// The layers of a build folder, which only their targets and formats can decode.
pub(crate) trait StoredLayers: Any + Send + Sync {
    fn infos(&self) -> Vec<LayerInfo>;
    /// The files that it reads.
    fn files(&self) -> Vec<PathBuf>;
    fn nonzeros(&self, index: usize) -> usize;
    fn load(&self, index: usize) -> Result<Layer>;
}

/// What lies around a model's tensors.
pub(super) enum Envelope {
    /// Nothing that pruning changes: the file is copied.
    Plain,
    Onnx(onnx::Envelope),
    Npz(npz::Members),
    Shards(safetensors::Shards),
}

impl Weights {
    pub(crate) fn open_file(path: &Path, options: &ReadOptions) -> Result<Self> {
        let label = path.display().to_string();
        let bytes = Bytes::open(path, &options.limits).at(&label)?;
        // A path like /dev/stdin says nothing of the weights' name, and has nothing beside it.
        let is_named = path.is_file() && !path.starts_with("/dev/fd") && !path.starts_with("/dev/stdin");
        Self::parse(bytes, is_named.then_some(path), label, options)
    }

    /// Opens the file of weights in a folder that is no build folder, if it has one.
    pub(crate) fn open_in(folder: &Path, options: &ReadOptions) -> Result<Option<Self>> {
        let Some(file) = archive::weights_in(folder).at(folder.display())? else { return Ok(None) };
        let mut weights = Self::open_file(&file, options)?;
        weights.is_model_folder = matches!(weights.format, FileFormat::Safetensors | FileFormat::Onnx);
        Ok(Some(weights))
    }

    /// Reads a stream to its end. `label` names it in messages.
    pub fn read(reader: impl Read, label: &str, options: &ReadOptions) -> Result<Self> {
        Self::parse(Bytes::read(reader, &options.limits).at(label)?, None, label.to_owned(), options)
    }

    pub(crate) fn open_folder(path: &Path, folder: impl StoredLayers, options: &ReadOptions) -> Result<Self> {
        if !(options.transposed.is_empty() && options.not_transposed.is_empty()) {
            return Err(Error::option("--transposed and --not-transposed do not apply to a build folder"));
        }
        let layers = folder.infos();
        let mut weights = Self {
            format: if layers.len() == 1 { FileFormat::Mtx } else { FileFormat::Spc },
            label: path.display().to_string(),
            inputs: [vec![path.to_owned()], folder.files()].concat(),
            layers,
            skipped: Vec::new(),
            warnings: Vec::new(),
            is_pattern: false,
            is_model_folder: false,
            options: options.clone(),
            config: None,
            described: None,
            source: Source::Folder(Box::new(folder)),
        };
        weights.name_layers().at(&weights.label)?;
        Ok(weights)
    }

    pub(super) fn parse(bytes: Bytes, path: Option<&Path>, label: String, options: &ReadOptions) -> Result<Self> {
        let (bytes, member) = archive::unwrap(bytes, &options.limits).at(&label)?;
        let stem = member.as_deref().or(path).map(file_stem);
        let mut weights = Self {
            format: FileFormat::of_content(&bytes).at(&label)?,
            label,
            inputs: path.map(Path::to_owned).into_iter().collect(),
            layers: Vec::new(),
            skipped: Vec::new(),
            warnings: Vec::new(),
            is_pattern: false,
            is_model_folder: false,
            options: options.clone(),
            config: None,
            described: None,
            source: Source::Parsed(Vec::new(), None),
        };
        // What lies beside an archive is no part of its member.
        let path = path.filter(|_| member.is_none());
        weights.config = path.filter(|_| weights.format == FileFormat::Safetensors).and_then(hub::config_beside);
        weights.list_layers(bytes, stem, path).and_then(|()| weights.name_layers()).at(&weights.label)?;
        Ok(weights)
    }

    /// `stem` is the file's name, if it has one, and `path` is where its side files are looked for.
    fn list_layers(&mut self, bytes: Bytes, stem: Option<String>, path: Option<&Path>) -> Result<()> {
        let options = &self.options.clone();
        let limits = &options.limits;
        let name = stem.as_deref().unwrap_or(UNNAMED);
        if matches!(self.format, FileFormat::Mtx | FileFormat::Smtx | FileFormat::Spc | FileFormat::Onnx) {
            self.refuse_transposing()?;
        }
        match self.format {
            FileFormat::Mtx => {
                let file = if mtx::has_banner(&mtx::to_ascii_compatible(&bytes[..bytes.len().min(HEAD_BYTES)])) {
                    mtx::read(&bytes, limits, &options.progress)?
                } else {
                    edges::read(&mtx::to_ascii_compatible(&bytes), limits)?
                };
                let mut layer = lone_layer(stem.or(file.name).as_deref().unwrap_or(UNNAMED), file.matrix);
                if let Some(comment) = file.maps {
                    self.inputs.extend(mtx::load_maps(&mut layer, &comment, path, limits)?);
                }
                self.warnings = file.warnings;
                self.is_pattern = file.is_pattern;
                self.adopt_layer(layer);
            }
            FileFormat::Smtx => {
                self.is_pattern = true;
                self.adopt_layer(lone_layer(
                    name,
                    Matrix::Sparse(smtx::read(&mtx::to_ascii_compatible(&bytes), limits)?),
                ));
            }
            FileFormat::Spc => {
                let (container, layers) = Container::open(bytes, limits)?;
                self.source = Source::Container(container);
                self.layers = layers;
            }
            FileFormat::Onnx | FileFormat::Pb => {
                let (model, envelope) = match self.format {
                    FileFormat::Onnx => onnx::read(bytes, path, limits)?,
                    _ => onnx::read_tensor(bytes, name, path, options)?,
                };
                self.inputs.extend_from_slice(&envelope.data_files);
                self.adopt(model, Envelope::Onnx(envelope));
            }
            FileFormat::Safetensors => self.list_safetensors(bytes, path)?,
            FileFormat::Npy => {
                let mut store = Store::default();
                let array = npy::add_file(name, bytes, &mut store)?;
                self.adopt(checkpoint::lone(store, array, options)?, Envelope::Plain);
            }
            FileFormat::Npz | FileFormat::Scipy => self.list_arrays(bytes, name)?,
        }
        Ok(())
    }

    /// One file or an index of shards, with what a `config.json` beside it says of the tensors.
    fn list_safetensors(&mut self, bytes: Bytes, path: Option<&Path>) -> Result<()> {
        let options = &self.options.clone();
        // Python writes configs that are not JSON, such as one with `Infinity`, and their weights can still be read.
        let (stated, complaint) = match self.config.as_ref().map(|config| hub::read_stated(config, &options.limits)) {
            None => (Stated::default(), None),
            Some(Ok(stated)) => (stated, None),
            Some(Err(error)) => (Stated::unread(), Some(format!("{} was not read: {error}", hub::CONFIG))),
        };
        if safetensors::is_file(&bytes) {
            self.adopt(safetensors::read(bytes, stated, options)?, Envelope::Plain);
        } else {
            let (model, shards) = safetensors::read_shards(&mtx::to_ascii_compatible(&bytes), path, stated, options)?;
            self.inputs.extend_from_slice(&shards.paths);
            self.adopt(model, Envelope::Shards(shards));
        }
        self.inputs.extend(self.config.clone());
        self.warnings.extend(complaint);
        Ok(())
    }

    /// A `.npz` file is sparse matrices, or else a checkpoint.
    fn list_arrays(&mut self, bytes: Bytes, name: &str) -> Result<()> {
        let mut store = Store::default();
        let (arrays, members) = npz::read_arrays(bytes, &mut store, &self.options.limits)?;
        let Some(mut sparse) = scipy::read(&store, &arrays, name, &self.options.limits)? else {
            let model = checkpoint::many(store, &arrays, &Origin::NumPy, &self.options)?;
            self.adopt(model, Envelope::Npz(members));
            return Ok(());
        };
        self.format = FileFormat::Scipy;
        let archive = sparse.archive(store);
        self.adopt_layers(sparse.layers, Some(archive));
        self.skipped = sparse.skipped;
        self.warnings = sparse.warnings;
        self.is_pattern = sparse.is_pattern;
        self.refuse_transposing()
    }

    fn refuse_transposing(&self) -> Result<()> {
        if self.options.transposed.is_empty() && self.options.not_transposed.is_empty() {
            return Ok(());
        }
        Err(Error::option(format!(
            "--transposed and --not-transposed do not apply to .{}, which says how its weights lie",
            self.format.extension()
        )))
    }

    fn adopt_layer(&mut self, layer: Layer) {
        self.adopt_layers(vec![layer], None);
    }

    fn adopt_layers(&mut self, layers: Vec<Layer>, archive: Option<scipy::Archive>) {
        self.layers = layers.iter().map(|layer| layer.info.clone()).collect();
        self.source = Source::Parsed(layers.into_iter().map(|layer| Mutex::new(Some(layer))).collect(), archive);
    }

    fn adopt(&mut self, mut model: StoredModel, envelope: Envelope) {
        let described = |info: &LayerInfo| LayerInfo { name: format!("{} {}", info.source, info.name), ..info.clone() };
        self.layers = model.sites.iter().map(|site| described(&site.info)).collect();
        self.skipped = std::mem::take(&mut model.skipped);
        self.warnings = std::mem::take(&mut model.warnings);
        self.source = Source::Model(model, envelope);
    }

    /// Turns each layer's `name`, so far any text, into its NAME.
    fn name_layers(&mut self) -> Result<()> {
        match (&self.options.name, &mut self.layers[..]) {
            (Some(name), [only]) if only.lone => (only.name, only.source) = (name.clone(), name.clone()),
            (Some(_), _) => return Err(Error::option("--name is for a lone matrix; for a model, use --prefix")),
            (None, _) => {}
        }
        let mut namer = Namer::default();
        for info in &mut self.layers {
            info.name = namer.name(&info.name, info.conv.is_some());
        }
        if let Some(prefix) = &self.options.prefix {
            let mut namer = Namer::default();
            for info in &mut self.layers {
                info.name = namer.name(&prefixed(prefix, &info.name), info.conv.is_some());
            }
        }
        Ok(())
    }

    /// Each layer can be loaded once.
    pub(crate) fn load(&self, index: usize) -> Result<Layer> {
        let info = &self.layers[index];
        let limits = &self.options.limits;
        let layer = match &self.source {
            Source::Parsed(layers, _) => {
                let layer =
                    layers[index].lock().ok().and_then(|mut layer| layer.take()).expect("a layer is loaded once");
                Ok(Layer { info: info.clone(), ..layer })
            }
            Source::Container(container) => container.load(index, info, limits),
            Source::Model(model, _) => model.load(index, info, limits),
            Source::Folder(folder) => Ok(Layer { info: info.clone(), ..folder.load(index)? }),
        }?;
        self.options.watcher.show("input", index, &layer.matrix);
        Ok(layer)
    }

    /// The build folder that the weights are, if they are one.
    pub(crate) fn stored_layers(&self) -> Option<&dyn Any> {
        if let Source::Folder(folder) = &self.source { Some(folder.as_ref()) } else { None }
    }

    /// The logical matrix of a file that should hold just one.
    pub(crate) fn only_matrix(self) -> Result<Matrix> {
        match self.layers.len() {
            1 => self.load(0).map(Layer::into_logical),
            count => Err(Error::input(format!("found {count} matrices, expected one"))),
        }
    }

    /// Roughly how many bytes loading the layer takes.
    pub(crate) fn load_size(&self, index: usize) -> usize {
        match &self.source {
            Source::Parsed(..) => 1,
            Source::Container(container) => container.size(index),
            Source::Model(model, _) => model.sites[index].view.count().saturating_mul(4),
            Source::Folder(folder) => folder.nonzeros(index).saturating_mul(12),
        }
    }

    /// The first of the layers that this one shares weights with, which may be itself.
    pub(crate) fn family(&self, index: usize) -> usize {
        match &self.source {
            Source::Model(model, _) => model.families[index],
            _ => index,
        }
    }

    /// The `tokenizer.json` beside the model, or else above it: repositories keep ONNX files in a folder of their own.
    pub(crate) fn tokenizer_beside(&self) -> Option<PathBuf> {
        let folders = self.inputs.first()?.ancestors().skip(1).take(2);
        folders.map(|folder| folder.join("tokenizer.json")).find(|path| path.is_file())
    }

    /// How messages name a layer.
    pub(crate) fn place(&self, index: usize) -> String {
        match &self.layers[index] {
            info if info.lone => self.label.clone(),
            info => format!("{}: layer {}", self.label, info.name),
        }
    }
}

fn lone_layer(name: &str, matrix: Matrix) -> Layer {
    let info = LayerInfo::matrix(name, matrix.rows(), matrix.cols());
    Layer::new(LayerInfo { name: name.to_owned(), lone: true, ..info }, matrix)
}

/// A file's name without its folder and its extensions: `w` for `w.mtx.gz`.
pub(super) fn file_stem(path: &Path) -> String {
    let name = path.file_name().unwrap_or_default().to_string_lossy();
    let mut name = Path::new(name.strip_suffix(".index.json").unwrap_or(&name));
    while let (Some(stem), Some(extension)) = (name.file_stem(), name.extension()) {
        name = Path::new(stem);
        // An archive's name has no other extension, and `w.mtx.gz` has one more.
        if !compressed::EXTENSIONS.iter().any(|wrapper| extension.eq_ignore_ascii_case(wrapper)) {
            break;
        }
    }
    name.to_string_lossy().into_owned()
}
