//! One interface over targets and storage formats, so that `compile`, `pack` and `advise` can treat them alike.

use std::path::PathBuf;

use serde_json::Value;

use crate::emit::{Compiled, Footprint, Generator, KernelOptions, Target};
use crate::error::{Context, Error, Result, bail};
use crate::io::ReadOptions;
use crate::io::folder::{Fields, StagedFiles, fields};
use crate::limits::Limits;
use crate::matrix::{Dtype, Layer, LayerInfo};
use crate::model::Weights;
use crate::pack::{Encoded, Format, LayerJob, PackOptions};

/// What a build is asked to write, with the options that only it has.
#[derive(Clone)]
pub(crate) enum BuildBackend {
    Pack(Format, PackOptions),
    Compile(Target, KernelOptions),
}

/// A backend whose options are checked.
pub(crate) enum Encoder {
    Pack(Format, PackOptions),
    Compile(Target, Box<dyn Generator>),
}

impl BuildBackend {
    /// Returns the files that the backend reads besides the weights.
    pub fn inputs(&self) -> Vec<PathBuf> {
        match self {
            Self::Pack(_, options) => options.activations.iter().cloned().collect(),
            Self::Compile(..) => Vec::new(),
        }
    }

    /// Refuses options that do not apply, and a `dtype` that it cannot store.
    pub fn check(&self, dtype: Option<Dtype>) -> Result<Encoder> {
        let encoder = match self {
            Self::Pack(format, options) => {
                let mut flags = given(options).into_iter().map(|(key, _)| format!("--{}", key.replace('_', "-")));
                if let Some(flag) = flags.find(|flag| !format.codec().options.contains(&flag.as_str())) {
                    return Err(Error::option(format!("{flag} does not apply to --format {format}")));
                }
                Encoder::Pack(*format, options.clone())
            }
            Self::Compile(target, options) => Encoder::Compile(*target, target.configure(options)?),
        };
        if let Some(dtype) = dtype.filter(|dtype| !encoder.dtypes().contains(dtype)) {
            let (flag, name) = encoder.choice();
            let names: Vec<&str> = encoder.dtypes().iter().map(|dtype| dtype.name()).collect();
            return Err(Error::option(format!(
                "--dtype {dtype} does not apply to --{flag} {name}, which takes {}",
                names.join(", ")
            )));
        }
        Ok(encoder)
    }
}

impl Encoder {
    /// Returns the name of the flag that chooses this encoder, and the flag's value.
    fn choice(&self) -> (&'static str, &'static str) {
        match self {
            Self::Pack(format, _) => ("format", format.name()),
            Self::Compile(target, _) => ("target", target.name()),
        }
    }

    /// Returns the types that the encoder can store weights in.
    pub fn dtypes(&self) -> &'static [Dtype] {
        match self {
            Self::Pack(format, _) => format.codec().dtypes,
            Self::Compile(target, _) => target.dtypes(),
        }
    }

    /// Whether the encoder stores N:M groups, so that the order of the columns decides whether the weights fit.
    pub fn stores_groups(&self) -> bool {
        match self {
            Self::Pack(format, _) => matches!(format, Format::Nm | Format::CutlassSm80),
            Self::Compile(_, generator) => generator.stores_groups(),
        }
    }

    /// Returns the encoder's options, for the manifest.
    pub fn settings(&self) -> Fields {
        let (flag, name) = self.choice();
        let mut settings = fields! { flag: name };
        settings.extend(match self {
            // A path would make the manifest depend on the working folder.
            Self::Pack(_, options) => given(&PackOptions { activations: None, ..options.clone() }),
            Self::Compile(_, generator) => generator.settings(),
        });
        settings.retain(|_, value| !value.is_null());
        settings
    }

    /// What `--activations` holds for a layer: the file's only matrix, or the one named after the layer.
    pub fn activations_for(&self, info: &LayerInfo, limits: &Limits) -> Result<Option<Layer>> {
        let Self::Pack(_, PackOptions { activations: Some(path), .. }) = self else { return Ok(None) };
        let file = Weights::open_file(path, &ReadOptions::of_side_input(limits))?;
        let is_for_layer = |name: &String| file.layers.len() == 1 || [&info.name, &info.source].contains(&name);
        let Some(index) = file.layers.iter().position(|array| is_for_layer(&array.source)) else {
            bail!("{}: expected one matrix, or one named {}", path.display(), info.name);
        };
        file.load(index).at(path.display()).map(Some)
    }

    /// Writes one layer's blobs, and its code if the encoder is a target.
    pub fn encode(&self, job: LayerJob<'_>, files: &mut StagedFiles<'_>) -> Result<(Encoded, Footprint)> {
        match self {
            Self::Pack(format, options) => Ok(((format.codec().encode)(&job, options, files)?, Footprint::default())),
            Self::Compile(_, generator) => {
                let plan = generator.plan(job)?;
                plan.contents.write(files)?;
                Ok((plan.encoded, plan.footprint))
            }
        }
    }

    /// Writes the files that the layers share.
    pub fn finish(&self, layers: &[Compiled], files: &mut StagedFiles<'_>) -> Result<()> {
        match self {
            Self::Pack(..) => Ok(()),
            Self::Compile(_, generator) => generator.finish(layers, files),
        }
    }
}

/// The options that are set, by the names of their fields.
fn given(options: &PackOptions) -> Fields {
    let Ok(Value::Object(mut fields)) = serde_json::to_value(options) else { return Fields::new() };
    fields.retain(|_, value| !matches!(value, Value::Null | Value::Bool(false)));
    fields
}
