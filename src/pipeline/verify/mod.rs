//! `verify`: checks that a build folder is whole and consistent, and that it computes what its source does.

mod layers;
mod model;
mod samples;

use std::fmt;
use std::path::{Path, PathBuf};

use serde::Serialize;

use super::stages::select::Selection;
use super::stages::vlen::choose_vlen;
use crate::check::layer::Vlens;
use crate::emit::{has_one_vlen, usual_vlen};
use crate::error::{Error, ErrorKind, Result, one_line};
use crate::io::folder::Folder;
use crate::limits::Limits;
use crate::model::Weights;
use crate::progress::Progress;
use crate::table::table;
use layers::verify_layers;
use model::{VerifiedModel, give_same_ends, verify_model};

/// Code that runs at any width of vector register is tried at these two, besides the usual one.
const SHORT_VLEN: usize = 128;
const LONG_VLEN: usize = 1024;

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
    /// The largest error of those calls, as a multiple of f32's epsilon times |W| |x|.
    pub largest_error: f64,
    /// Whether its weights were compared with the source's.
    pub compared_with_source: bool,
}

/// Checks the files, blobs and kernels of `folder`, and that they hold the weights of `source` if that is given.
///
/// A check that fails is no error: see [`Verification::failure`].
pub fn verify(folder: &Path, mut source: Option<Weights>, options: &VerifyOptions) -> Result<Verification> {
    let folder = Folder::open(folder, &options.limits)?;
    let usual = choose_vlen(&folder, options.vlen)?;
    let is_fixed = options.vlen.is_some() || has_one_vlen(&folder);
    let vlens = if is_fixed {
        Vlens { usual, short: usual, long: usual }
    } else {
        Vlens { usual, short: SHORT_VLEN, long: LONG_VLEN }
    };
    let Some(record) = &folder.manifest.model else {
        return verify_layers(&folder, source.as_ref(), options, vlens);
    };

    if !(options.layers.only.is_empty() && options.layers.skip.is_empty()) {
        return Err(Error::option("--layer and --skip do not apply to a whole model"));
    }
    if let Some(source) = &mut source {
        source.attach_network()?;
        if folder.manifest.options.contains_key("integer_io") {
            give_same_ends(source, record)?;
        }
    }
    let has_vector_code = usual_vlen(&folder).is_some();
    let vlens = if is_fixed || !has_vector_code { vec![usual] } else { vec![usual, vlens.short, vlens.long] };
    let mut warnings = Vec::new();
    match verify_model(&folder, record, source.as_ref(), options, &vlens, &mut warnings) {
        Ok(model) => Ok(Verification { model: Some(model), warnings, ..Verification::default() }),
        Err(Fault::Failed(message)) => Ok(Verification { failure: Some(message), ..Verification::default() }),
        Err(Fault::Stopped(error)) => Err(error),
    }
}

/// Why a check did not pass. Bad input is the folder's fault, unless the caller knows better.
enum Fault {
    /// The folder is wrong.
    Failed(String),
    /// The check could not be made.
    Stopped(Error),
}

impl From<Error> for Fault {
    fn from(error: Error) -> Self {
        if error.kind() == ErrorKind::Input { Self::Failed(error.to_string()) } else { Self::Stopped(error) }
    }
}

impl Verification {
    /// Keeps the first failure. A check that could not be made is returned as an error.
    fn add_fault(&mut self, fault: Fault) -> Result<()> {
        match fault {
            Fault::Failed(message) => {
                self.failure.get_or_insert(message);
                Ok(())
            }
            Fault::Stopped(error) => Err(error),
        }
    }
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
