//! NumPy's `.npz`: a zip archive of `.npy` files.

use std::collections::HashSet;
use std::io::{self, Cursor, Read, Write};
use std::sync::Arc;

use zip::result::ZipError;
use zip::write::{SimpleFileOptions, StreamWriter};
use zip::{CompressionMethod, ZipArchive, ZipWriter};

use super::checkpoint::NamedTensor;
use super::{Bytes, npy};
use crate::error::{Context, Error, Result, bail};
use crate::io::store::{Store, Zeroed};
use crate::limits::Limits;

/// For each member of the archive, the file of the store that holds it, if it is an array.
pub(crate) struct Members(Vec<Option<usize>>);

pub(super) fn damaged(error: ZipError) -> Error {
    match error {
        ZipError::Io(error) => error.into(),
        other => Error::input(format!("the zip archive is damaged or unsupported: {other}")),
    }
}

/// The archive becomes the first file of `store`, which is empty, and its arrays follow.
pub(crate) fn read_arrays(bytes: Bytes, store: &mut Store, limits: &Limits) -> Result<(Vec<NamedTensor>, Members)> {
    let bytes = Arc::new(bytes);
    let mut archive = ZipArchive::new(Cursor::new(&bytes[..])).map_err(damaged)?;
    let mut arrays = Vec::new();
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
        let size = member.size();
        let is_stored = member.compression() == CompressionMethod::Stored;
        // Members may overlap, so the sum is held against the whole archive.
        total = total.saturating_add(size);
        expanded = expanded.saturating_add(if is_stored { 0 } else { size });
        limits.check_ratio(bytes.len() as u64, total)?;
        limits.check_memory("expanding it", expanded.into())?;
        let packed_size = member.compressed_size();
        let content = match member.data_start().filter(|_| is_stored) {
            Some(start) => {
                let range = start as usize..start.saturating_add(size) as usize;
                if bytes.get(range.clone()).map(crc32fast::hash) != Some(member.crc32()) {
                    bail!("{name}: its checksum is wrong");
                }
                Bytes::Part(Arc::clone(&bytes), range)
            }
            // The byte more lets the reader reach the end, where it checks the checksum.
            None => Bytes::read_checked(member.take(size + 1), |_| Ok(())).at(&name)?,
        };
        // Writing copies a member by its listed sizes, so they must be the ones that were read.
        if content.len() as u64 != size || (is_stored && packed_size != size) {
            bail!("{name}: found {} bytes, but the archive lists {size}, packed as {packed_size}", content.len());
        }
        arrays.push((array.to_owned(), content));
        members.push(Some(arrays.len()));
    }
    store.files.push(Bytes::Part(Arc::clone(&bytes), 0..bytes.len()));
    let add =
        |(name, content): (String, Bytes)| npy::add_file(&name, content, store).at(format_args!("array `{name}`"));
    Ok((arrays.into_iter().map(add).collect::<Result<_>>()?, Members(members)))
}

impl Members {
    /// Copies the archive. Pruned members are compressed as they were, and the others are not touched.
    pub fn write(&self, store: &Store, zeroed: &Zeroed, out: &mut dyn Write) -> Result<()> {
        // Even a raw copy rewrites a member's header, and weights that fit should give the same file.
        if !(0..store.tensors.len()).any(|tensor| zeroed.touches(tensor)) {
            return Ok(out.write_all(&store.files[0])?);
        }
        let mut archive = ZipArchive::new(Cursor::new(&store.files[0][..])).map_err(damaged)?;
        let mut writer = ZipWriter::new_stream(out);
        for (index, file) in self.0.iter().enumerate() {
            let member = archive.by_index_raw(index).map_err(damaged)?;
            match file.filter(|&file| zeroed.touches_file(store, file)) {
                Some(file) => {
                    let name = String::from_utf8_lossy(member.name_raw()).into_owned();
                    writer.start_file(name, member_options(member.compression(), member.size())).map_err(damaged)?;
                    zeroed.write_file(store, file, 0, &mut writer)?;
                }
                None => writer.raw_copy_file(member).map_err(damaged)?,
            }
        }
        writer.finish().map(drop).map_err(damaged)
    }
}

/// The date is zip's earliest, so that the bytes do not depend on the time.
fn member_options(method: CompressionMethod, size: u64) -> SimpleFileOptions {
    let options = SimpleFileOptions::default().compression_method(method).last_modified_time(zip::DateTime::DEFAULT);
    options.large_file(size >= 1 << 31)
}

/// Writes an archive of arrays, one at a time.
pub(crate) struct NpzWriter<W: Write> {
    zip: ZipWriter<StreamWriter<W>>,
    method: CompressionMethod,
}

impl<W: Write> NpzWriter<W> {
    pub fn new(out: W) -> Self {
        Self { zip: ZipWriter::new_stream(out), method: CompressionMethod::Stored }
    }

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
        let mut archive = ZipArchive::new(Cursor::new(archive)).map_err(damaged)?;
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
