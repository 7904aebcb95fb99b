//! `verify`: that a build folder is whole, consistent, and computes its source's product.

use std::fmt;
use std::path::{Path, PathBuf};

use rayon::prelude::*;
use serde::Serialize;

use super::Selection;
use super::compare::compare_with_source;
use super::model::{BuiltModel, VerifiedModel};
use super::simulate::{choose_layers, choose_vlen};
use super::trials::{try_engine, try_kernel};
use crate::check::native::NO_COMPILER;
use crate::check::{decode, is_own_witness};
use crate::emit::{BlobReader, has_one_vlen, runs_on_host, usual_vlen};
use crate::error::{Context, Error, ErrorKind, Result, one_line};
use crate::io::folder::{BuiltLayer, Decoded, Folder, ModelRecord};
use crate::limits::Limits;
use crate::model::Weights;
use crate::progress::Progress;
use crate::table::table;

/// How to [`verify`].
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct VerifyOptions {
    /// Which of the folder's layers to check.
    pub layers: Selection,
    /// The only VLEN to simulate. By default there are several.
    pub vlen: Option<usize>,
    /// A `.npz` or `.npy` file with samples of a whole model's inputs, to try besides the seeded ones.
    pub input: Option<PathBuf>,
    /// What to refuse as too large.
    pub limits: Limits,
    /// Who hears of progress.
    pub progress: Progress,
}

/// The outcome of [`verify`]. It serialises as `--json` prints it, and displays as a table.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct Verification {
    /// The layers that passed.
    pub layers: Vec<VerifiedLayer>,
    #[serde(skip_serializing_if = "Option::is_none")]
    model: Option<VerifiedModel>,
    /// The first check that failed, in one line.
    pub failure: Option<String>,
    /// What the user should know, though it stopped nothing.
    pub warnings: Vec<String>,
}

/// One layer in a [`Verification`].
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct VerifiedLayer {
    /// Its NAME.
    pub name: String,
    /// M: its outputs.
    pub rows: usize,
    /// K: its inputs.
    pub cols: usize,
    /// The kind of its blobs.
    pub kind: String,
    /// How many calls of its kernel or engine were made.
    pub calls: usize,
    /// Their largest error, as a multiple of f32's epsilon times |W| |x|.
    pub largest_error: f64,
    /// Whether its weights were compared with the source's.
    pub compared_with_source: bool,
}

/// Checks the files, blobs and kernels of `folder`, and that they hold the weights of `source` if that is given.
///
/// A check that fails is no error: see [`Verification::failure`].
pub fn verify(folder: &Path, mut source: Option<Weights>, options: &VerifyOptions) -> Result<Verification> {
    let folder = Folder::open(folder, &options.limits)?;
    let vlen = choose_vlen(&folder, options.vlen)?;
    let is_fixed = options.vlen.is_some() || has_one_vlen(&folder);
    let vlens = if is_fixed { [vlen; 3] } else { [vlen, 128, 1024] };
    if let Some(record) = &folder.manifest.model {
        if !(options.layers.only.is_empty() && options.layers.skip.is_empty()) {
            return Err(Error::option("--layer and --skip do not apply to a whole model"));
        }
        source.iter_mut().try_for_each(Weights::describe)?;
        let mut vlens = vlens.to_vec();
        if is_fixed || usual_vlen(&folder).is_none() {
            vlens.truncate(1);
        }
        let mut warnings = Vec::new();
        return match verify_model(&folder, record, source.as_ref(), options.input.as_deref(), &vlens, &mut warnings) {
            Ok(model) => Ok(Verification { model: Some(model), warnings, ..Verification::default() }),
            Err(Fault::Failed(message)) => Ok(Verification { failure: Some(message), ..Verification::default() }),
            Err(Fault::Stopped(error)) => Err(error),
        };
    }
    if options.input.is_some() {
        return Err(Error::option("--input applies only to a whole model; a layer's weights are compared one by one"));
    }
    let chosen = choose_layers(&folder, &options.layers)?;

    let shared = folder.check(&folder.manifest.files).at(folder.path.display());
    let stage = options.progress.stage("verifying", chosen.len());
    let check = |&index: &usize| {
        let layer = folder.layer(index);
        let outcome = verify_layer(&layer, source.as_ref(), vlens);
        stage.advance(1);
        outcome
    };
    let outcomes: Vec<_> = chosen.par_iter().with_max_len(1).map(check).collect();

    let mut verification = Verification::default();
    for outcome in shared.err().map(|error| Err(Fault::from(error))).into_iter().chain(outcomes) {
        match outcome {
            Ok(layer) => verification.layers.push(layer),
            Err(Fault::Failed(message)) => drop(verification.failure.get_or_insert(message)),
            Err(Fault::Stopped(error)) => return Err(error),
        }
    }
    if let Some(source) = source {
        verification.warnings = source.warnings.iter().map(|warning| format!("{}: {warning}", source.label)).collect();
    } else {
        let unchecked = chosen.iter().map(|&index| folder.layer(index)).filter(is_own_witness);
        verification.warnings = unchecked.map(|layer| unchecked_weights(&layer)).collect();
    }
    if runs_on_host(&folder) && verification.layers.iter().any(|layer| layer.calls == 0) {
        verification.warnings.push(one_line(&format!("{}: {NO_COMPILER}", folder.path.display())));
    }
    Ok(verification)
}

fn verify_model(
    folder: &Folder,
    record: &ModelRecord,
    source: Option<&Weights>,
    input: Option<&Path>,
    vlens: &[usize],
    warnings: &mut Vec<String>,
) -> Result<VerifiedModel, Fault> {
    let place = folder.path.display();
    folder.check(&folder.manifest.files).at(&place)?;
    let model = BuiltModel::open(folder, record).at(&place)?;
    if let Some(source) = source {
        source.require_program().map_err(Fault::Stopped)?;
    }
    let fills = source.is_some_and(Weights::has_config);
    let samples = input.map_or(Ok(Vec::new()), |path| model.read_samples(path, fills)).map_err(Fault::Stopped)?;
    let graphs = source.map(|source| model.lower_source(source)).transpose().at(&place)?;
    let was_pruned = ["nm", "sparsity", "max_error", "keep_macs", "max_drop", "quantize", "config"]
        .iter()
        .any(|&key| folder.manifest.options.contains_key(key));
    match model.verify(graphs.as_ref(), &samples, vlens, warnings).at(&place).map_err(Fault::from) {
        Err(Fault::Failed(message)) if was_pruned && source.is_some() => {
            Err(Fault::Failed(format!("{message}; the source of a pruned model is the file from --save-weights")))
        }
        outcome => outcome,
    }
}

fn unchecked_weights(layer: &BuiltLayer<'_>) -> String {
    one_line(&format!(
        "{}: could not check that its kernel has the right weights, since the folder records them nowhere else; \
         name the source as well, or compile it again",
        layer.place()
    ))
}

enum Fault {
    /// The folder is wrong.
    Failed(String),
    /// The check could not be made.
    Stopped(crate::Error),
}

impl From<crate::Error> for Fault {
    fn from(error: crate::Error) -> Self {
        if error.kind() == ErrorKind::Input { Self::Failed(error.to_string()) } else { Self::Stopped(error) }
    }
}

fn verify_layer(layer: &BuiltLayer<'_>, source: Option<&Weights>, vlens: [usize; 3]) -> Result<VerifiedLayer, Fault> {
    let record = layer.record;
    let place = layer.place();
    layer.folder.check(&record.files).at(&place)?;
    let decoded = decode(layer).at(&place)?;
    if let Some(check) = BlobReader::of(layer).check {
        check(layer, &decoded).at(&place)?;
    }
    let errors = try_code(layer, &decoded, vlens).at(&place)?;
    if let Some(source) = source {
        let index = counterpart(layer, source).at(&place)?;
        let original = source.load(index).at(source.place(index)).map_err(Fault::Stopped)?;
        compare_with_source(decoded, record.dtype, original, &source.label).at(&place)?;
    }
    Ok(VerifiedLayer {
        name: record.name.clone(),
        rows: record.rows,
        cols: record.cols,
        kind: layer.kind().to_owned(),
        calls: errors.len(),
        largest_error: errors.into_iter().fold(0.0, f64::max),
        compared_with_source: source.is_some(),
    })
}

/// The largest error of each call that was made.
fn try_code(layer: &BuiltLayer<'_>, decoded: &Decoded, vlens: [usize; 3]) -> Result<Vec<f64>> {
    if layer.has_kernel() {
        return try_kernel(layer, &layer.kernel()?, decoded, vlens);
    }
    if runs_on_host(layer.folder) {
        return layer.native_kernel()?.map_or(Ok(Vec::new()), |kernel| try_kernel(layer, &kernel, decoded, vlens));
    }
    try_engine(layer, decoded)
}

/// The source's layer of the same NAME. A lone matrix is named after its file, so there the name does not matter.
fn counterpart(layer: &BuiltLayer<'_>, source: &Weights) -> Result<usize> {
    let layers = &source.layers;
    let name = &layer.record.name;
    let is_lone = matches!(&layers[..], [only] if only.lone) && layer.folder.manifest.layers.len() == 1;
    layers.iter().position(|info| is_lone || info.name == *name).ok_or_else(|| {
        let has_prefix = source.options.prefix.is_some();
        let hint = layer
            .folder
            .option::<String>("prefix")
            .filter(|_| !has_prefix)
            .map(|prefix| format!("; add --prefix {prefix}"));
        crate::Error::input(format!("{} has no such layer{}", source.label, hint.unwrap_or_default()))
    })
}

impl fmt::Display for Verification {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(model) = &self.model {
            return model.fmt(f);
        }
        let cells = |layer: &VerifiedLayer| {
            vec![
                one_line(&layer.name),
                format!("{} x {}", layer.rows, layer.cols),
                one_line(&layer.kind),
                layer.calls.to_string(),
                if layer.calls == 0 { "-".to_owned() } else { format!("{:.2} eps", layer.largest_error) },
                if layer.compared_with_source { "same" } else { "not given" }.to_owned(),
            ]
        };
        let rows: Vec<_> = self.layers.iter().map(cells).collect();
        table(&["layer", ">shape", "kind", ">calls", ">largest error", "source"], &rows, f)
    }
}
