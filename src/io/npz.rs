//! Reads and writes NumPy's `.npz`, which is a zip archive of `.npy` files.
//!
//! Arrays that are not compressed are used where they lie. Writing back copies every member that pruning left alone.

use std::collections::HashSet;
use std::io::{self, Read, Write};
use std::sync::Arc;

use zip::read::ZipFile;
use zip::write::{SimpleFileOptions, StreamWriter};
use zip::{CompressionMethod, ZipWriter};

use super::checkpoint::NamedTensor;
use super::zip_archive::{self, damaged};
use super::{Bytes, npy};
use crate::error::{Context, Result, bail};
use crate::io::store::{Store, Zeroed};
use crate::limits::Limits;

/// For each member of the archive, the file of the store that holds it, if it is an array.
pub(crate) struct Members(Vec<Option<usize>>);

/// Members of this size or more get zip's 64-bit sizes. It is half of what 32 bits hold, as a size may be an estimate.
const ZIP64_FROM_BYTES: u64 = 1 << 31;

/// Reads the arrays of an archive. The archive becomes the first file of the empty `store`, and each array a further
/// one.
pub(crate) fn read_arrays(bytes: Bytes, store: &mut Store, limits: &Limits) -> Result<(Vec<NamedTensor>, Members)> {
    let bytes = Arc::new(bytes);
    let mut archive = zip_archive::open(&bytes)?;
    let mut contents = Vec::new();
    let mut members = Vec::new();
    let mut total = 0u64;
    let mut expanded = 0u64;
    for index in 0..archive.len() {
        let member = archive.by_index(index).map_err(damaged)?;
        let name = String::from_utf8_lossy(member.name_raw()).into_owned();
        let Some(array) = name.strip_suffix(".npy") else {
            members.push(None);
            continue;
        };
        // Members may overlap in the archive, so it is the sum of their sizes that is checked against its length.
        total = total.saturating_add(member.size());
        if member.compression() != CompressionMethod::Stored {
            expanded = expanded.saturating_add(member.size());
        }
        limits.check_ratio(bytes.len() as u64, total)?;
        limits.check_memory("expanding it", expanded.into())?;
        contents.push((array.to_owned(), member_content(member, &name, &bytes)?));
        // File 0 of the store is the archive, so the first array is file 1.
        members.push(Some(contents.len()));
    }

    store.files.push(Arc::clone(&bytes));
    let mut arrays = Vec::new();
    for (name, content) in contents {
        arrays.push(npy::add_file(&name, content, store).at(format_args!("array `{name}`"))?);
    }
    Ok((arrays, Members(members)))
}

/// The checked bytes of one member of `archive`. They are copied only if they are compressed.
fn member_content(member: ZipFile<'_, impl Read>, name: &str, archive: &Arc<Bytes>) -> Result<Bytes> {
    let size = member.size();
    let packed_size = member.compressed_size();
    let is_stored = member.compression() == CompressionMethod::Stored;
    let content = match member.data_start() {
        Some(start) if is_stored => {
            let range = start as usize..start.saturating_add(size) as usize;
            if archive.get(range.clone()).map(crc32fast::hash) != Some(member.crc32()) {
                bail!("{name}: its checksum is wrong");
            }
            Bytes::Part(Arc::clone(archive), range)
        }
        // One more byte lets the reader reach the end, where it checks the checksum.
        _ => Bytes::read_checked(member.take(size + 1), |_| Ok(())).at(name)?,
    };
    // Writing copies a member by its listed sizes, so they must be the ones that were read.
    if content.len() as u64 != size || (is_stored && packed_size != size) {
        bail!("{name}: found {} bytes, but the archive lists {size}, packed as {packed_size}", content.len());
    }
    Ok(content)
}

impl Members {
    /// Copies the archive. Pruned members are compressed as they were, and the others are not touched.
    pub fn write(&self, store: &Store, zeroed: &Zeroed, out: &mut dyn Write) -> Result<()> {
        // Even a raw copy rewrites a member's header, and if pruning changed nothing the file should be identical.
        if !(0..store.tensors.len()).any(|tensor| zeroed.touches(tensor)) {
            return Ok(out.write_all(&store.files[0])?);
        }
        let mut archive = zip_archive::open(&store.files[0])?;
        let mut writer = ZipWriter::new_stream(out);
        for (index, file) in self.0.iter().enumerate() {
            let member = archive.by_index_raw(index).map_err(damaged)?;
            match *file {
                Some(file) if zeroed.touches_file(store, file) => {
                    let name = String::from_utf8_lossy(member.name_raw()).into_owned();
                    writer.start_file(name, member_options(member.compression(), member.size())).map_err(damaged)?;
                    zeroed.write_file(store, file, 0, &mut writer)?;
                }
                _ => writer.raw_copy_file(member).map_err(damaged)?,
            }
        }
        writer.finish().map_err(damaged)?;
        Ok(())
    }
}

/// How to write a member of about `size` bytes. The date is zip's earliest, so that the bytes do not depend on the
/// time.
fn member_options(method: CompressionMethod, size: u64) -> SimpleFileOptions {
    let options = SimpleFileOptions::default().compression_method(method).last_modified_time(zip::DateTime::DEFAULT);
    options.large_file(size >= ZIP64_FROM_BYTES)
}

/// Writes an archive of arrays, one at a time.
pub(crate) struct NpzWriter<W: Write> {
    zip: ZipWriter<StreamWriter<W>>,
    method: CompressionMethod,
}

impl<W: Write> NpzWriter<W> {
    /// A writer that stores the arrays as they are, like `numpy.savez`.
    pub fn new(out: W) -> Self {
        Self { zip: ZipWriter::new_stream(out), method: CompressionMethod::Stored }
    }

    /// A writer that deflates the arrays, like `numpy.savez_compressed`.
    pub fn compressing(out: W) -> Self {
        Self { method: CompressionMethod::Deflated, ..Self::new(out) }
    }

    /// Returns where the array's `.npy` file, of about `size` bytes, goes.
    pub fn start(&mut self, name: &str, size: u64) -> Result<&mut dyn Write> {
        self.zip.start_file(format!("{name}.npy"), member_options(self.method, size)).map_err(damaged)?;
        Ok(&mut self.zip)
    }

    /// Copies the members of another archive, but for the `replaced` arrays.
    pub fn copy_others(&mut self, archive: &[u8], replaced: &HashSet<String>) -> Result<()> {
        let mut archive = zip_archive::open(archive)?;
        for index in 0..archive.len() {
            let member = archive.by_index_raw(index).map_err(damaged)?;
            let name = String::from_utf8_lossy(member.name_raw()).into_owned();
            if !name.strip_suffix(".npy").is_some_and(|array| replaced.contains(array)) {
                self.zip.raw_copy_file(member).map_err(damaged)?;
            }
        }
        Ok(())
    }

    pub fn finish(self) -> io::Result<W> {
        Ok(self.zip.finish()?.into_inner())
    }
}
