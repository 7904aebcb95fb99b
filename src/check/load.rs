//! Loads a built layer's assembly and blobs into the simulator, and checks them against the manifest's checksums.

use super::sim::{Assembly, LoadedKernel, Profile};
use crate::emit::{matrix_tile, real_dtype, usual_vlen};
use crate::error::{Result, bail};
use crate::io::folder::{BuiltLayer, EntryPoints};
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
        for blob in &kernel.program.blobs {
            if blob.comment != self.file(&blob.name)?.checksum {
                bail!("{} does not carry the checksum of {}", self.source_name(), blob.name);
            }
        }
        Ok(kernel)
    }

    /// The kernel in this text, with the layer's blobs. The text itself is not checked against the manifest.
    pub fn kernel_from(&self, source: &[u8]) -> Result<LoadedKernel> {
        let read_blob = |name: &str| self.folder.read(name, self.file(name)?);
        let text = String::from_utf8_lossy(source);
        self.kernel_of(Assembly::parse(&self.source_name(), &text, Profile::Full, &read_blob, &self.folder.limits)?)
    }

    /// Joins the layer's code, in any form, with what calls of it must know.
    pub fn kernel_of<P>(&self, program: P) -> Result<LoadedKernel<P>> {
        let record = self.record;
        let limits = self.folder.limits;
        let x_dtype = match self.encoding::<EntryPoints>()?.x_dtype {
            _ if record.dtype == Dtype::F64 => Dtype::F64,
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
            has_vector_code: usual_vlen(self.folder).is_some(),
            tile: matrix_tile(self.folder)?,
            limits,
        })
    }
}
