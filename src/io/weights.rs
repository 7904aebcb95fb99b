//! An open file of weights: its layers are listed at once, and loaded when they are needed.

use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::Mutex;

use super::container::Container;
use super::tensor::{Model, Skip};
use super::{Bytes, FileFormat, mtx, onnx};
use crate::error::{Context, Error, Result};
use crate::limits::Limits;
use crate::matrix::{Layer, LayerInfo, Namer, prefixed};
use crate::progress::Progress;

/// How to read weights. The limits and the listener also serve the operation that takes them.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct ReadOptions {
    /// The name of a lone matrix. By default its file's, or the one that `prune` passed through a pipe.
    pub name: Option<String>,
    /// Goes before every layer's name, to keep two models apart.
    pub prefix: Option<String>,
    /// What to refuse as too large.
    pub limits: Limits,
    /// Who hears of progress.
    pub progress: Progress,
}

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
    pub(super) source: Source,
}

pub(super) enum Source {
    /// Parsed from text, and handed over by the one load.
    Lone {
        layer: Box<Mutex<Option<Layer>>>,
        has_maps: bool,
    },
    Container(Container),
    Model(Model, Envelope),
}

/// What lies around a model's tensors.
pub(super) enum Envelope {
    Onnx(onnx::Envelope),
}

impl Weights {
    /// Opens a file, whose format is recognised by its content.
    pub fn open(path: impl AsRef<Path>, options: &ReadOptions) -> Result<Self> {
        let (path, label) = (path.as_ref(), path.as_ref().display().to_string());
        let bytes = Bytes::open(path, &options.limits).at(&label)?;
        // A path like /dev/stdin says nothing of the weights' name, and has nothing beside it.
        let is_named = path.is_file() && !path.starts_with("/dev/fd") && !path.starts_with("/dev/stdin");
        Self::parse(bytes, is_named.then_some(path), label, options)
    }

    /// Reads a stream to its end. `label` names it in messages.
    pub fn read(reader: impl Read, label: &str, options: &ReadOptions) -> Result<Self> {
        Self::parse(Bytes::read(reader, "reading it", &options.limits).at(label)?, None, label.to_owned(), options)
    }

    fn parse(bytes: Bytes, path: Option<&Path>, label: String, options: &ReadOptions) -> Result<Self> {
        let mut weights = Self {
            format: FileFormat::of_content(&bytes).at(&label)?,
            label,
            inputs: path.map(Path::to_owned).into_iter().collect(),
            layers: Vec::new(),
            skipped: Vec::new(),
            warnings: Vec::new(),
            is_pattern: false,
            options: options.clone(),
            source: Source::Lone { layer: Box::default(), has_maps: false },
        };
        weights.list_layers(bytes, path).and_then(|()| weights.name_layers()).at(&weights.label)?;
        Ok(weights)
    }

    fn list_layers(&mut self, bytes: Bytes, path: Option<&Path>) -> Result<()> {
        let limits = self.options.limits;
        match self.format {
            FileFormat::Mtx => {
                let file = mtx::read(&mtx::to_ascii_compatible(&bytes), &limits, &self.options.progress)?;
                let source = path.map(file_stem).or(file.name).unwrap_or_else(|| "matrix".to_owned());
                let info =
                    LayerInfo { lone: true, ..LayerInfo::matrix(&source, file.matrix.rows(), file.matrix.cols()) };
                let mut layer = Layer::new(LayerInfo { name: source, ..info }, file.matrix);
                if let Some(comment) = file.maps {
                    self.inputs.extend(mtx::load_maps(&mut layer, &comment, path, &limits)?);
                }
                (self.warnings, self.is_pattern, self.layers) =
                    (file.warnings, file.is_pattern, vec![layer.info.clone()]);
                self.source = Source::Lone { has_maps: layer.has_maps(), layer: Box::new(Mutex::new(Some(layer))) };
            }
            FileFormat::Spc => {
                let (container, layers) = Container::open(bytes, &limits)?;
                (self.source, self.layers) = (Source::Container(container), layers);
            }
            FileFormat::Onnx => {
                let (model, envelope) = onnx::read(bytes, path, &limits)?;
                self.inputs.extend_from_slice(&envelope.data_files);
                self.adopt(model, Envelope::Onnx(envelope));
            }
        }
        Ok(())
    }

    fn adopt(&mut self, mut model: Model, envelope: Envelope) {
        let described = |info: &LayerInfo| LayerInfo { name: format!("{} {}", info.source, info.name), ..info.clone() };
        self.layers = model.sites.iter().map(|site| described(&site.info)).collect();
        self.skipped = std::mem::take(&mut model.skipped);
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
            info.name = namer.name(&info.name);
        }
        if let Some(prefix) = &self.options.prefix {
            let mut namer = Namer::default();
            self.layers.iter_mut().for_each(|info| info.name = namer.name(&prefixed(prefix, &info.name)));
        }
        Ok(())
    }

    /// Each layer can be loaded once.
    pub(crate) fn load(&self, index: usize) -> Result<Layer> {
        let (info, limits) = (&self.layers[index], &self.options.limits);
        match &self.source {
            Source::Lone { layer, .. } => {
                let layer = layer.lock().ok().and_then(|mut layer| layer.take()).expect("a layer is loaded once");
                Ok(Layer { info: info.clone(), ..layer })
            }
            Source::Container(container) => container.load(index, info, limits),
            Source::Model(model, _) => model.load(index, info, limits),
        }
    }

    /// Roughly how many bytes loading the layer takes.
    pub(crate) fn load_size(&self, index: usize) -> usize {
        match &self.source {
            Source::Lone { .. } => 1,
            Source::Container(container) => container.size(index),
            Source::Model(model, _) => model.sites[index].view.count().saturating_mul(4),
        }
    }

    /// The first of the layers that this one shares weights with, which may be itself.
    pub(crate) fn family(&self, index: usize) -> usize {
        match &self.source {
            Source::Model(model, _) => model.families[index],
            _ => index,
        }
    }

    /// How messages name a layer.
    pub(crate) fn place(&self, index: usize) -> String {
        match &self.layers[index] {
            info if info.lone => self.label.clone(),
            info => format!("{}: layer {}", self.label, info.name),
        }
    }
}

/// A file's name without its folder and extension.
pub(super) fn file_stem(path: &Path) -> String {
    path.file_stem().unwrap_or_default().to_string_lossy().into_owned()
}
