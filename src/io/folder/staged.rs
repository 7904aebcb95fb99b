//! Writes the files of a build into its staging folder, and notes each one's size and checksum for the manifest.

use std::fs::File;
use std::io::{self, BufReader, BufWriter, Write};

use std::path::Path;

use super::{BuildFolder, FileRecord, Files, GENERATED, HexWidth};
use crate::error::Result;
use crate::io::{Checksum, WRITE_BUFFER_BYTES, cannot_write, write_elements};
use crate::matrix::Dtype;
use crate::parallel;

/// Files staged for one layer, or for the folder as a whole.
pub(crate) struct StagedFiles<'a> {
    /// Where the files go. With no folder they are only measured.
    folder: Option<&'a BuildFolder>,
    pub records: Files,
}

impl BuildFolder {
    /// A place to add files, from any thread.
    pub fn files(&self) -> StagedFiles<'_> {
        StagedFiles { folder: Some(self), records: Files::new() }
    }
}

impl StagedFiles<'_> {
    /// Files that are only measured, from their shapes. Their contents are never asked for.
    pub fn measured() -> Self {
        Self { folder: None, records: Files::new() }
    }

    /// The bytes of the arrays that hold the weights.
    pub fn weight_bytes(&self) -> u64 {
        let mut bytes = 0u64;
        for (name, file) in &self.records {
            // The bias, and the arrays that describe the input x, are blobs too.
            if name.ends_with(".bin") && !name.ends_with(".bias.bin") && !name.contains(".x_") {
                bytes = bytes.saturating_add(file.size);
            }
        }
        bytes
    }

    /// Streams an array to disk, checksumming it on the way.
    pub fn stream(
        &mut self,
        name: String,
        dtype: Dtype,
        shape: Vec<usize>,
        fill: impl FnOnce(&mut dyn Write) -> io::Result<()>,
    ) -> Result<()> {
        let Some(folder) = self.folder else {
            let size = shape.iter().fold(dtype.size() as u64, |size, &length| size.saturating_mul(length as u64));
            self.records.insert(name, FileRecord { dtype, shape, size, checksum: String::new() });
            return Ok(());
        };
        let written = write_checksummed(&folder.staging().join(&name), fill);
        let Checksummed { checksum, size, .. } =
            written.map_err(|error| cannot_write(&folder.path.join(&name), &error))?;
        debug_assert_eq!(size as usize, shape.iter().product::<usize>() * dtype.size(), "{name}");
        self.records.insert(name, FileRecord { dtype, shape, size, checksum: checksum.finish() });
        Ok(())
    }

    /// Writes `count` arrays at once. `stage(number, files)` writes one of them.
    pub fn in_parallel(&mut self, count: usize, stage: impl Fn(usize, &mut Self) -> Result<()> + Sync) -> Result<()> {
        let write = |number| {
            let mut files = Self { folder: self.folder, records: Files::new() };
            stage(number, &mut files).map(|()| files.records)
        };
        let written: Vec<_> = parallel::map(0..count, write);
        for records in written {
            self.records.extend(records?);
        }
        Ok(())
    }

    /// Writes `values`, which `dtype` must hold exactly.
    pub fn array<T: Copy + Into<f64>>(
        &mut self,
        name: String,
        dtype: Dtype,
        shape: Vec<usize>,
        values: &[T],
    ) -> Result<()> {
        self.stream(name, dtype, shape, |out| write_elements(dtype, values, out))
    }

    /// Writes each array so far once more, as hexadecimal words, if a width is given.
    pub fn add_hex(&mut self, width: Option<HexWidth>) -> Result<()> {
        let Some(width) = width else { return Ok(()) };
        let Some(folder) = self.folder else { return Ok(()) };
        for (blob, record) in self.records.clone() {
            let Some(name) = HexWidth::name_for(&blob) else { continue };
            let fill =
                |out: &mut dyn Write| width.write(BufReader::new(File::open(folder.staging().join(&blob))?), out);
            self.stream(name, Dtype::U8, vec![width.text_bytes(record.size as usize)], fill)?;
        }
        Ok(())
    }

    /// Writes a text file, which must say that spc generated it.
    pub fn text(&mut self, name: String, text: &str) -> Result<()> {
        debug_assert!(text.contains(GENERATED));
        self.stream(name, Dtype::U8, vec![text.len()], |out| out.write_all(text.as_bytes()))
    }
}

/// Creates a file, and lets `fill` write its content.
fn write_checksummed(path: &Path, fill: impl FnOnce(&mut dyn Write) -> io::Result<()>) -> io::Result<Checksummed> {
    let file = Checksummed { file: File::create(path)?, checksum: Checksum::default(), size: 0 };
    let mut out = BufWriter::with_capacity(WRITE_BUFFER_BYTES, file);
    fill(&mut out)?;
    out.into_inner().map_err(io::IntoInnerError::into_error)
}

/// A file that keeps the size and the checksum of what is written to it.
struct Checksummed {
    file: File,
    checksum: Checksum,
    size: u64,
}

impl Write for Checksummed {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let written = self.file.write(bytes)?;
        self.checksum.update(&bytes[..written]);
        self.size += written as u64;
        Ok(written)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
