//! The table of storage formats and targets. A new one is a module and an entry here.

use super::BuildOptions;
use crate::emit::{KernelOptions, mse, rvv, write_folder_files};
use crate::error::{Error, Result};
use crate::io::{Fields, StagedFiles, fields};
use crate::matrix::Dtype;
use crate::named::named_enum;
use crate::pack::{Encoded, Job, nm};
use crate::riscv::Cpu;

named_enum! {
    /// A storage format for [`pack`](crate::pack()).
    Format {
        /// N values for each group of M, and each value's position in its group.
        Nm = "nm",
    }
}

named_enum! {
    /// What [`compile`](crate::compile) emits kernels for.
    Target {
        /// RV64GC or RV32GC with the vector extension 1.0, at any VLEN.
        Rvv = "rvv",
        /// The same, with the `vindexmac` instruction that Titopoulos and others propose.
        RvvIndexmac = "rvv-indexmac",
        /// RV64GC or RV32GC with the MSE matrix extension.
        Mse = "mse",
    }
}

pub(super) struct Backend {
    /// The option that chose it, without dashes, and that option's value.
    choice: (&'static str, &'static str),
    /// The kernel options that it has.
    options: &'static [&'static str],
    /// The types that it can store weights in.
    pub dtypes: &'static [Dtype],
    /// Checks its own options, and returns those that affect the output.
    settings: fn(&KernelOptions) -> Result<Fields>,
    pub encode: fn(Job<'_>, &KernelOptions, &mut StagedFiles<'_>) -> Result<Encoded>,
    /// Writes the files that the named layers share.
    pub finish: fn(&[&str], &KernelOptions, &mut StagedFiles<'_>) -> Result<()>,
}

impl Format {
    pub(super) fn backend(self) -> Backend {
        Backend {
            choice: ("format", self.name()),
            options: &[],
            dtypes: &[Dtype::F32, Dtype::F64, Dtype::F16, Dtype::Bf16, Dtype::I8],
            settings: |_| Ok(Fields::new()),
            encode: match self {
                Self::Nm => |job, _, files| nm::encode(job, files),
            },
            finish: |_, _, _| Ok(()),
        }
    }
}

impl Target {
    pub(super) fn backend(self) -> Backend {
        let choice = ("target", self.name());
        match self {
            Self::Rvv => Backend {
                choice,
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
                finish: |names, _, files| write_folder_files(names, "rv64gcv", "", files),
            },
            Self::RvvIndexmac => Backend {
                choice,
                options: &["--layout", "--cpu", "--fuse"],
                dtypes: &[Dtype::F32],
                settings: |options| Ok(fields! { "cpu": options.cpu.unwrap_or(Cpu::Generic), "fuse": options.fuse }),
                encode: rvv::emit_indexmac,
                finish: |names, _, files| rvv::write_indexmac_files(names, files),
            },
            Self::Mse => Backend {
                choice,
                options: &["--layout", "--tile", "--dense", "--reg-window"],
                dtypes: &[Dtype::F32],
                settings: mse::settings,
                encode: mse::emit,
                finish: mse::write_support_files,
            },
        }
    }
}

impl Backend {
    /// Refuses options that do not apply, and returns the backend's own for the manifest.
    pub fn check(&self, kernel: &KernelOptions, options: &BuildOptions) -> Result<Fields> {
        let (flag, name) = self.choice;
        if let Some(option) = kernel.given().find(|option| !self.options.contains(option)) {
            return Err(Error::option(format!("{option} does not apply to --{flag} {name}")));
        }
        if let Some(dtype) = options.dtype.filter(|dtype| !self.dtypes.contains(dtype)) {
            let names: Vec<&str> = self.dtypes.iter().map(|dtype| dtype.name()).collect();
            return Err(Error::option(format!(
                "--dtype {dtype} does not apply to --{flag} {name}, which takes {}",
                names.join(", ")
            )));
        }
        let mut settings = fields! { flag: name };
        settings.extend(kernel.layout.map(|layout| ("layout".to_owned(), layout.name().into())));
        settings.extend((self.settings)(kernel)?);
        Ok(settings)
    }
}
