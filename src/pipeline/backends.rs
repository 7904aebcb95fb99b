//! The table of targets, and what a build asks of a target or of a storage format.

use std::path::PathBuf;

use serde::Serialize;
use serde_json::Value;

use crate::emit::{KernelKind, KernelOptions, c, mse, rvv, streams, write_folder_files};
use crate::error::{Error, Result};
use crate::io::{Fields, LayerRecord, StagedFiles, fields};
use crate::matrix::Dtype;
use crate::named::named_enum;
use crate::pack::{Encoded, Format, Job, PackOptions};
use crate::riscv::Cpu;

named_enum! {
    /// What [`compile`](crate::compile) emits kernels for.
    Target {
        /// RV64GC or RV32GC with the vector extension 1.0, at any VLEN.
        Rvv = "rvv",
        /// The same, with the `vindexmac` instruction that Titopoulos and others propose.
        RvvIndexmac = "rvv-indexmac",
        /// RV64GC or RV32GC with the MSE matrix extension.
        Mse = "mse",
        /// Portable C99, for the host and for cores with no vector unit.
        C = "c",
        /// Hazard-free streams for the Sextans FPGA engine, with C routines for its host.
        Sextans = "sextans",
        /// The pointer-free column stream of the Mentor engine.
        Mentor = "mentor",
    }
}

struct Generator {
    /// The kernel options that it has.
    options: &'static [&'static str],
    /// The types that it can store weights in.
    dtypes: &'static [Dtype],
    /// Checks its own options, and returns those that affect the output.
    settings: fn(&KernelOptions) -> Result<Fields>,
    encode: fn(Job<'_>, &KernelOptions, &mut StagedFiles<'_>) -> Result<Encoded>,
    /// Writes the files that the layers share.
    finish: fn(&[LayerRecord], &KernelOptions, &mut StagedFiles<'_>) -> Result<()>,
}

impl Target {
    fn generator(self) -> Generator {
        match self {
            Self::Rvv => Generator {
                options: &[
                    "--layout",
                    "--cpu",
                    "--optimize",
                    "--max-code",
                    "--kernel",
                    "--batch",
                    "--fuse",
                    "--x-dtype",
                ],
                dtypes: &[Dtype::F32, Dtype::F16, Dtype::Bf16, Dtype::I8],
                settings: rvv::settings,
                encode: rvv::emit,
                finish: |layers, options, files| write_folder_files(layers, Some("rv64gcv"), options, "", files),
            },
            Self::RvvIndexmac => Generator {
                options: &["--layout", "--cpu", "--fuse"],
                dtypes: &[Dtype::F32],
                settings: |options| Ok(fields! { "cpu": options.cpu.unwrap_or(Cpu::Generic), "fuse": options.fuse }),
                encode: rvv::emit_indexmac,
                finish: rvv::write_indexmac_files,
            },
            Self::Mse => Generator {
                options: &["--layout", "--tile", "--dense", "--reg-window"],
                dtypes: &[Dtype::F32],
                settings: mse::settings,
                encode: mse::emit,
                finish: mse::write_support_files,
            },
            Self::C => Generator {
                options: &["--layout", "--fuse", "--x-dtype"],
                dtypes: &[Dtype::F32, Dtype::F16, Dtype::Bf16, Dtype::I8],
                settings: c::settings,
                encode: c::emit,
                finish: |layers, options, files| write_folder_files(layers, None, options, "", files),
            },
            Self::Sextans => Generator {
                options: &[
                    "--scheduler",
                    "--balance",
                    "--compare-designs",
                    "--pes",
                    "--window",
                    "--distance",
                    "--rows-per-pe",
                ],
                dtypes: &[Dtype::F32],
                settings: streams::sextans_settings,
                encode: streams::emit_sextans,
                finish: |layers, _, files| streams::write_sextans_files(layers, files),
            },
            Self::Mentor => Generator {
                options: &["--pes", "--distance", "--rows-per-pe"],
                dtypes: &[Dtype::F32],
                settings: streams::mentor_settings,
                encode: streams::emit_mentor,
                finish: |_, _, _| Ok(()),
            },
        }
    }
}

/// What a build writes, with the options that only it has.
#[derive(Clone)]
pub(super) enum Backend {
    Pack(Format, PackOptions),
    Compile(Target, KernelOptions),
}

impl Backend {
    /// The types that it can store weights in.
    pub fn dtypes(&self) -> &'static [Dtype] {
        match self {
            Self::Pack(format, _) => format.codec().dtypes,
            Self::Compile(target, _) => target.generator().dtypes,
        }
    }

    /// Whether it stores N:M groups, so that the order of the columns decides whether the weights fit.
    pub fn stores_groups(&self) -> bool {
        match self {
            Self::Pack(format, _) => matches!(format, Format::Nm | Format::CutlassSm80),
            Self::Compile(target, options) => {
                matches!(target, Target::Mse | Target::RvvIndexmac) || options.kernel == Some(KernelKind::Rowwise)
            }
        }
    }

    /// The files that it reads besides the weights.
    pub fn inputs(&self) -> Option<PathBuf> {
        if let Self::Pack(_, options) = self { options.activations.clone() } else { None }
    }

    /// Refuses options that do not apply, and returns the backend's own for the manifest.
    pub fn check(&self, dtype: Option<Dtype>) -> Result<Fields> {
        let (flag, name, given, known) = match self {
            Self::Pack(format, options) => ("format", format.name(), given(options), format.codec().options),
            Self::Compile(target, options) => ("target", target.name(), given(options), target.generator().options),
        };
        let mut flags = given.keys().map(|key| format!("--{}", key.replace('_', "-")));
        if let Some(option) = flags.find(|option| !known.contains(&option.as_str())) {
            return Err(Error::option(format!("{option} does not apply to --{flag} {name}")));
        }
        if let Some(dtype) = dtype.filter(|dtype| !self.dtypes().contains(dtype)) {
            let names: Vec<&str> = self.dtypes().iter().map(|dtype| dtype.name()).collect();
            return Err(Error::option(format!(
                "--dtype {dtype} does not apply to --{flag} {name}, which takes {}",
                names.join(", ")
            )));
        }
        let mut settings = fields! { flag: name };
        match self {
            // A path would make the manifest depend on the working folder.
            Self::Pack(..) => settings.extend(given.into_iter().filter(|(key, _)| key != "activations")),
            Self::Compile(target, options) => {
                settings.extend(options.layout.map(|layout| ("layout".to_owned(), layout.name().into())));
                settings.extend((target.generator().settings)(options)?);
            }
        }
        Ok(settings)
    }

    pub fn encode(&self, job: Job<'_>, files: &mut StagedFiles<'_>) -> Result<Encoded> {
        match self {
            Self::Pack(format, options) => (format.codec().encode)(&job, options, files),
            Self::Compile(target, options) => (target.generator().encode)(job, options, files),
        }
    }

    /// Writes the files that the layers share.
    pub fn finish(&self, layers: &[LayerRecord], files: &mut StagedFiles<'_>) -> Result<()> {
        let Self::Compile(target, options) = self else { return Ok(()) };
        if options.x_dtype.is_some() && layers.iter().all(|layer| layer.dtype != Dtype::I8) {
            return Err(Error::option("--x-dtype applies to i8 kernels, and no layer has one; add --dtype i8"));
        }
        (target.generator().finish)(layers, options, files)
    }
}

/// The options that are set, by the names of their fields.
fn given(options: &impl Serialize) -> Fields {
    let Ok(Value::Object(mut fields)) = serde_json::to_value(options) else { return Fields::new() };
    fields.retain(|_, value| !matches!(value, Value::Null | Value::Bool(false)));
    fields
}
