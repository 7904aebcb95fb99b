//! Loads a layer's assembly and blobs into the simulator.

use crate::error::{Result, bail};
use crate::io::BuiltLayer;
use crate::matrix::{Dtype, Layout};
use crate::sim::{Kernel, Program};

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
        let (record, limits) = (self.record, self.folder.limits);
        let read_blob = |name: &str| self.folder.read(name, self.file(name)?);
        let x_dtype = match record.dtype {
            Dtype::I8 if self.parameter::<Dtype>("x_dtype")? == Dtype::U8 => Dtype::U8,
            Dtype::I8 => Dtype::I8,
            _ => Dtype::F32,
        };
        let tile = match (self.option::<String>("target").as_deref(), self.option("tile")) {
            (Some("mse"), tile @ Some(4 | 8 | 16)) => tile,
            (Some("mse"), _) => bail!("expected a `tile` of 4, 8 or 16 in the manifest's options"),
            _ => None,
        };
        Ok(Kernel {
            program: Program::parse(&self.source_name(), &String::from_utf8_lossy(source), &read_blob, &limits)?,
            name: record.name.clone(),
            rows: record.rows,
            cols: record.cols,
            layout: record.layout.unwrap_or(Layout::Kn),
            x_dtype,
            tile,
            limits,
        })
    }
}
