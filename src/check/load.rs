//! Loads a layer's assembly and blobs into the simulator.

use super::sim::{Assembly, LoadedKernel};
use crate::emit::{matrix_tile, real_dtype};
use crate::error::{Result, bail};
use crate::io::folder::{BuiltLayer, Entries};
use crate::matrix::{Dtype, Layout};

impl BuiltLayer<'_> {
    /// The text of `NAME.S`, which must match its checksum.
    pub fn source(&self) -> Result<Vec<u8>> {
        let name = self.source_name();
        self.folder.read(&name, self.file(&name)?)
    }

    /// The kernel in `NAME.S`, which must carry its blobs' checksums.
    pub fn kernel(&self) -> Result<LoadedKernel> {
        let kernel = self.kernel_from(&self.source()?)?;
        for (blob, comment) in &kernel.program.blobs {
            if *comment != self.file(blob)?.checksum {
                bail!("{} does not carry the checksum of {blob}", self.source_name());
            }
        }
        Ok(kernel)
    }

    pub fn kernel_from(&self, source: &[u8]) -> Result<LoadedKernel> {
        let read_blob = |name: &str| self.folder.read(name, self.file(name)?);
        let text = String::from_utf8_lossy(source);
        self.kernel_of(Assembly::parse(&self.source_name(), &text, &read_blob, &self.folder.limits)?)
    }

    /// Its code in any form, with what calls of it must know.
    pub fn kernel_of<P>(&self, program: P) -> Result<LoadedKernel<P>> {
        let record = self.record;
        let limits = self.folder.limits;
        let x_dtype = match self.encoding::<Entries>()?.x_dtype {
            _ if !record.is_quantised() => real_dtype(self.folder),
            Some(Dtype::U8) => Dtype::U8,
            Some(_) => Dtype::I8,
            None => bail!("the manifest has no `x_dtype` in its encoding"),
        };
        Ok(LoadedKernel {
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
