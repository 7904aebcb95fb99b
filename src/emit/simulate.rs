//! Loads a layer's assembly and blobs into the simulator.

use super::Target;
use super::target::Machine;
use crate::error::{Result, bail};
use crate::folder::{BuiltLayer, Entries, Folder};
use crate::matrix::{Dtype, Layout};
use crate::sim::{Kernel, Program};

fn machine(folder: &Folder) -> &'static Machine {
    folder.option::<Target>("target").map_or(&Machine::PLAIN, |target| &target.description().machine)
}

/// The VLEN to simulate by default, if the folder has vector code.
pub(crate) fn usual_vlen(folder: &Folder) -> Option<usize> {
    machine(folder).vlen.map(|vlen| vlen(folder))
}

/// Whether the folder's code runs at its usual VLEN alone.
pub(crate) fn has_one_vlen(folder: &Folder) -> bool {
    machine(folder).has_one_vlen
}

/// Whether the folder's code is C.
pub(crate) fn runs_on_host(folder: &Folder) -> bool {
    machine(folder).is_host
}

/// The side of the matrix registers, if the folder's code has any.
pub(crate) fn matrix_tile(folder: &Folder) -> Result<Option<usize>> {
    machine(folder).tile.map(|tile| tile(folder)).transpose()
}

impl BuiltLayer<'_> {
    /// The text of `NAME.S`, which must match its checksum.
    pub fn source(&self) -> Result<Vec<u8>> {
        let name = self.source_name();
        self.folder.read(&name, self.file(&name)?)
    }

    /// The kernel in `NAME.S`, which must carry its blobs' checksums.
    pub fn kernel(&self) -> Result<Kernel> {
        let kernel = self.kernel_from(&self.source()?)?;
        for (blob, comment) in &kernel.program.blobs {
            if *comment != self.file(blob)?.checksum {
                bail!("{} does not carry the checksum of {blob}", self.source_name());
            }
        }
        Ok(kernel)
    }

    pub fn kernel_from(&self, source: &[u8]) -> Result<Kernel> {
        let read_blob = |name: &str| self.folder.read(name, self.file(name)?);
        let text = String::from_utf8_lossy(source);
        self.kernel_of(Program::parse(&self.source_name(), &text, &read_blob, &self.folder.limits)?)
    }

    /// Its code in any form, with what calls of it must know.
    pub fn kernel_of<P>(&self, program: P) -> Result<Kernel<P>> {
        let (record, limits) = (self.record, self.folder.limits);
        let x_dtype = match self.encoding::<Entries>()?.x_dtype {
            _ if !record.is_quantised() => machine(self.folder).real,
            Some(Dtype::U8) => Dtype::U8,
            Some(_) => Dtype::I8,
            None => bail!("the manifest has no `x_dtype` in its encoding"),
        };
        Ok(Kernel {
            program,
            name: record.name.clone(),
            rows: record.rows,
            cols: record.cols,
            layout: record.layout.unwrap_or(Layout::Kn),
            x_dtype,
            tile: matrix_tile(self.folder)?,
            limits,
        })
    }
}
