//! Finds out what a file of weights holds: recognises its format, and has that format's reader list its layers.

use std::path::{Path, PathBuf};

use super::source::{LayerSource, StoredLayers};
use super::tensor_model::{Envelope, TensorModel};
use crate::error::{Error, Result};
use crate::io::checkpoint::{CheckpointOrigin, Stated};
use crate::io::container::Container;
use crate::io::format::InputFormat;
use crate::io::mtx::MatrixFile;
use crate::io::store::{Skip, Store};
use crate::io::table::TableSource;
use crate::io::text::to_ascii_compatible;
use crate::io::variables::SavedMatrices;
use crate::io::{
    Bytes, FileFormat, ReadOptions, boeing, checkpoint, matlab, mtx, npy, npz, octave, safetensors, scipy, smtx, table,
};
use crate::matrix::{Layer, LayerInfo, Matrix};
use crate::model::hub;
use crate::model::onnx::OnnxModel;

/// The name of a lone matrix that came through a pipe with none.
const UNNAMED: &str = "matrix";

/// What was found in a file or a folder of weights.
pub(super) struct FileContents {
    pub format: FileFormat,
    /// So far, a layer's `name` may be any text.
    pub layers: Vec<LayerInfo>,
    pub source: LayerSource,
    /// The further files that were read, such as shards or external data.
    pub side_files: Vec<PathBuf>,
    pub skipped: Vec<Skip>,
    pub warnings: Vec<String>,
    /// Whether the file has positions and no values.
    pub is_pattern: bool,
    /// The `config.json` beside a checkpoint.
    pub config: Option<PathBuf>,
}

impl FileContents {
    fn new(format: FileFormat, layers: Vec<LayerInfo>, source: LayerSource) -> Self {
        Self {
            format,
            layers,
            source,
            side_files: Vec::new(),
            skipped: Vec::new(),
            warnings: Vec::new(),
            is_pattern: false,
            config: None,
        }
    }

    fn of_parsed(format: FileFormat, layers: Vec<Layer>, archive: Option<scipy::Archive>) -> Self {
        let infos = layers.iter().map(|layer| layer.info.clone()).collect();
        Self::new(format, infos, LayerSource::parsed(layers.into_iter().map(Some), archive))
    }

    pub fn of_model(format: FileFormat, mut model: TensorModel) -> Self {
        let mut layers = Vec::new();
        for site in &model.stored.sites {
            // A site's own name only tells it from the other layers of its source.
            layers.push(LayerInfo { name: format!("{} {}", site.info.source, site.info.name), ..site.info.clone() });
        }
        let skipped = std::mem::take(&mut model.stored.skipped);
        let warnings = std::mem::take(&mut model.stored.warnings);
        Self { skipped, warnings, ..Self::new(format, layers, LayerSource::Model(model)) }
    }

    fn of_saved(SavedMatrices { layers, skipped, warnings, is_pattern }: SavedMatrices) -> Self {
        Self { skipped, warnings, is_pattern, ..Self::of_parsed(stand_in_format(layers.len()), layers, None) }
    }

    /// The contents of a build folder. Its format is the one that its layers are written in by default.
    pub fn of_folder(folder: impl StoredLayers, options: &ReadOptions) -> Result<Self> {
        if asks_to_transpose(options) {
            return Err(Error::option("--transposed and --not-transposed do not apply to a build folder"));
        }
        if options.from.is_some() {
            return Err(Error::option("--from is for a bare table of numbers, and does not apply to a build folder"));
        }
        let layers = folder.infos();
        let format = stand_in_format(layers.len());
        let side_files = folder.files();
        Ok(Self { side_files, ..Self::new(format, layers, LayerSource::Folder(Box::new(folder))) })
    }
}

/// What is known of a file of weights, besides its bytes.
pub(super) struct WeightsFile<'a> {
    /// Its name without extensions, if it has one.
    pub stem: Option<String>,
    /// Its extension in lower case, after any that says how it is compressed.
    pub extension: Option<String>,
    /// Where it is, if side files can be looked for there.
    pub path: Option<&'a Path>,
    pub options: &'a ReadOptions,
}

impl WeightsFile<'_> {
    pub fn list(&self, bytes: Bytes) -> Result<FileContents> {
        let &ReadOptions { from, is_side_input, ref limits, .. } = self.options;
        let format = InputFormat::of_content(&bytes, from.is_some())?;
        if from.is_some() && format != InputFormat::Table {
            return Err(Error::option("--from is for a bare table of numbers, and this input says what it is"));
        }
        if asks_to_transpose(self.options) && !matches!(format, InputFormat::Writable(_)) {
            return Err(Error::option(
                "--transposed and --not-transposed apply only to checkpoints and arrays; see `spc convert --transpose`",
            ));
        }
        match format {
            InputFormat::Writable(format) => self.list_writable(bytes, format),
            InputFormat::Boeing => self.list_text(boeing::read(&to_ascii_compatible(&bytes), limits)?),
            InputFormat::Matlab => matlab::read(&bytes, self.name(), limits).map(FileContents::of_saved),
            InputFormat::Octave => {
                octave::read(&to_ascii_compatible(&bytes), self.name(), limits).map(FileContents::of_saved)
            }
            InputFormat::Table => {
                let source = TableSource { kind: from, extension: self.extension.as_deref(), is_side_input, limits };
                self.list_text(table::read(&to_ascii_compatible(&bytes), &source)?)
            }
        }
    }

    fn list_writable(&self, bytes: Bytes, format: FileFormat) -> Result<FileContents> {
        let limits = &self.options.limits;
        if matches!(format, FileFormat::Mtx | FileFormat::Smtx | FileFormat::Spc) || format.has_graph() {
            self.refuse_transposing(format)?;
        }
        match format {
            FileFormat::Mtx => self.list_text(mtx::read(&bytes, limits, &self.options.progress)?),
            FileFormat::Smtx => {
                let matrix = Matrix::Sparse(smtx::read(&to_ascii_compatible(&bytes), limits)?);
                let layer = lone_layer(self.name(), matrix);
                Ok(FileContents { is_pattern: true, ..FileContents::of_parsed(format, vec![layer], None) })
            }
            FileFormat::Spc => {
                let (container, layers) = Container::open(bytes, limits)?;
                Ok(FileContents::new(format, layers, LayerSource::Container(container)))
            }
            FileFormat::Onnx => Ok(of_onnx(format, OnnxModel::read(bytes, self.path, limits)?)),
            FileFormat::Tflite => Ok(FileContents::of_model(format, TensorModel::read_tflite(bytes, limits)?)),
            FileFormat::Pb => Ok(of_onnx(format, OnnxModel::read_tensor(bytes, self.name(), self.path, self.options)?)),
            FileFormat::Safetensors => self.list_safetensors(bytes),
            FileFormat::Npy => {
                let mut store = Store::default();
                let array = npy::add_file(self.name(), bytes, &mut store)?;
                let stored = checkpoint::lone(store, array, self.options)?;
                Ok(FileContents::of_model(format, TensorModel::checkpoint(stored, Envelope::Plain)))
            }
            FileFormat::Npz | FileFormat::Scipy => self.list_arrays(bytes, format),
        }
    }

    /// The name of the matrix, if the file holds one alone.
    fn name(&self) -> &str {
        self.stem.as_deref().unwrap_or(UNNAMED)
    }

    /// Lists a matrix that was read from text. It is written back as Matrix Market.
    fn list_text(&self, file: MatrixFile) -> Result<FileContents> {
        let limits = &self.options.limits;
        let name = self.stem.as_deref().or(file.name.as_deref()).unwrap_or(UNNAMED);
        let mut layer = lone_layer(name, file.matrix);
        let mut side_files = Vec::new();
        if let Some(comment) = file.maps {
            side_files.extend(mtx::load_maps(&mut layer, &comment, self.path, limits)?);
        }
        let contents = FileContents::of_parsed(FileFormat::Mtx, vec![layer], None);
        Ok(FileContents { side_files, warnings: file.warnings, is_pattern: file.is_pattern, ..contents })
    }

    /// Lists one file or an index of shards, with what a `config.json` beside it says of the tensors.
    fn list_safetensors(&self, bytes: Bytes) -> Result<FileContents> {
        let options = self.options;
        let config = self.path.and_then(hub::config_beside);
        // Python writes configs that are not JSON, such as one with `Infinity`, and their weights can still be read.
        let (stated, complaint) = match config.as_ref().map(|config| hub::read_stated(config, &options.limits)) {
            None => (Stated::default(), None),
            Some(Ok(stated)) => (stated, None),
            Some(Err(error)) => (Stated::unread(), Some(format!("{} was not read: {error}", hub::CONFIG))),
        };
        let mut side_files = Vec::new();
        let model = if safetensors::is_file(&bytes) {
            TensorModel::checkpoint(safetensors::read(bytes, stated, options)?, Envelope::Plain)
        } else {
            let (stored, shards) = safetensors::read_shards(&to_ascii_compatible(&bytes), self.path, stated, options)?;
            side_files.extend_from_slice(&shards.paths);
            TensorModel::checkpoint(stored, Envelope::Shards(shards))
        };
        side_files.extend(config.clone());
        let mut contents =
            FileContents { side_files, config, ..FileContents::of_model(FileFormat::Safetensors, model) };
        contents.warnings.extend(complaint);
        Ok(contents)
    }

    /// Lists a `.npz` file, which holds sparse matrices or else a checkpoint.
    fn list_arrays(&self, bytes: Bytes, format: FileFormat) -> Result<FileContents> {
        let limits = &self.options.limits;
        let mut store = Store::default();
        let (arrays, members) = npz::read_arrays(bytes, &mut store, limits)?;
        let Some(mut sparse) = scipy::read(&store, &arrays, self.name(), limits)? else {
            let stored = checkpoint::many(store, &arrays, &CheckpointOrigin::NumPy, self.options)?;
            return Ok(FileContents::of_model(format, TensorModel::checkpoint(stored, Envelope::Npz(members))));
        };
        self.refuse_transposing(FileFormat::Scipy)?;
        let archive = sparse.archive(store);
        let contents = FileContents::of_parsed(FileFormat::Scipy, sparse.layers, Some(archive));
        Ok(FileContents {
            skipped: sparse.skipped,
            warnings: sparse.warnings,
            is_pattern: sparse.is_pattern,
            ..contents
        })
    }

    fn refuse_transposing(&self, format: FileFormat) -> Result<()> {
        if !asks_to_transpose(self.options) {
            return Ok(());
        }
        Err(Error::option(format!(
            "--transposed and --not-transposed do not apply to .{}, which says how its weights lie",
            format.extension()
        )))
    }
}

/// The format that so many layers are written in by default, if spc cannot write the one that they came in.
fn stand_in_format(layers: usize) -> FileFormat {
    if layers == 1 { FileFormat::Mtx } else { FileFormat::Spc }
}

fn asks_to_transpose(options: &ReadOptions) -> bool {
    !options.transposed.is_empty() || !options.not_transposed.is_empty()
}

fn of_onnx(format: FileFormat, model: OnnxModel) -> FileContents {
    FileContents { side_files: model.file.data_files.clone(), ..FileContents::of_model(format, model.into()) }
}

fn lone_layer(name: &str, matrix: Matrix) -> Layer {
    let info = LayerInfo::matrix(name, matrix.rows(), matrix.cols());
    Layer::new(LayerInfo { name: name.to_owned(), lone: true, ..info }, matrix)
}
