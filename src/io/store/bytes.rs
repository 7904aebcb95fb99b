//! The bytes of an input. A regular file is mapped, so that a model may be larger than memory. Anything else is read.

use std::fs::File;
use std::io::Read;
use std::ops::{Deref, Range};
use std::path::{Component, Path, PathBuf};
use std::sync::Arc;

use memmap2::Mmap;

use crate::error::{Error, Result, bail};
use crate::limits::{Limits, human_bytes};

/// A stream is read in steps that grow with it, between these sizes. The limits are checked after each.
const SMALLEST_READ: usize = 1 << 16;
const LARGEST_READ: usize = 1 << 23;

/// Bytes that do not change, wherever they are kept.
pub(crate) enum Bytes {
    Mapped(Mmap),
    Owned(Vec<u8>),
    /// A range of other bytes, such as a member of an archive.
    Part(Arc<Bytes>, Range<usize>),
}

impl Bytes {
    /// Maps a file, or reads it if it cannot be mapped.
    pub fn open(path: &Path, limits: &Limits) -> Result<Self> {
        let file = File::open(path)?;
        let metadata = file.metadata()?;
        if metadata.is_dir() {
            bail!("found a folder, expected a file of weights");
        }
        if !metadata.is_file() || metadata.len() == 0 {
            return Self::read(file, limits);
        }
        match Self::map(&file) {
            Ok(map) => Ok(map),
            Err(error) if error.kind() == std::io::ErrorKind::OutOfMemory => Err(Error::limit(format!(
                "its {} do not fit in the address space; raise `ulimit -v`",
                human_bytes(metadata.len() as f64)
            ))),
            // Some file systems cannot map.
            Err(_) => Self::read(file, limits),
        }
    }

    pub fn map(file: &File) -> std::io::Result<Self> {
        // SAFETY: the mapping is read-only, and spc replaces files by renaming, never by writing
        // into them. That no other program rewrites an input during the run is a documented limit.
        unsafe { Mmap::map(file) }.map(Self::Mapped)
    }

    /// Says that `part` has been read. If it lies in a mapped file, its pages stop counting as this process's memory.
    pub fn release(&self, part: &[u8]) {
        if let Self::Part(whole, _) = self {
            return whole.release(part);
        }
        #[cfg(unix)]
        if let Self::Mapped(map) = self
            && map.as_ptr_range().contains(&part.as_ptr())
        {
            let offset = part.as_ptr().addr() - map.as_ptr().addr();
            // SAFETY: the mapping is shared and read-only, so a later access finds the same bytes in the file.
            unsafe { map.unchecked_advise_range(memmap2::UncheckedAdvice::DontNeed, offset, part.len()) }.ok();
        }
    }

    /// Reads to the end, but never far past the memory limit.
    pub fn read(reader: impl Read, limits: &Limits) -> Result<Self> {
        Self::read_checked(reader, |length| limits.check_memory("reading it", length.into()))
    }

    /// Reads to the end, giving `check` the length so far after each few megabytes.
    pub fn read_checked(mut reader: impl Read, check: impl Fn(u64) -> Result<()>) -> Result<Self> {
        let mut bytes = Vec::new();
        loop {
            let step = bytes.len().clamp(SMALLEST_READ, LARGEST_READ);
            if bytes.capacity() - bytes.len() < step {
                // Doubling could ask for a gigabyte that is never used, which a capped address space refuses.
                bytes.reserve_exact(step.max(bytes.len() / 4));
            }
            let read = reader.by_ref().take(step as u64).read_to_end(&mut bytes)?;
            check(bytes.len() as u64)?;
            if read < step {
                return Ok(Self::Owned(bytes));
            }
        }
    }
}

impl Deref for Bytes {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        match self {
            Self::Mapped(map) => map,
            Self::Owned(bytes) => bytes,
            Self::Part(whole, range) => &whole[range.clone()],
        }
    }
}

/// The path of a file that `input` names as lying beside it.
///
/// It is relative to the input's path as given, not as resolved, because a Hugging Face cache
/// links each file to a blob elsewhere. A model from a stranger must not reach other folders.
pub(crate) fn beside(input: Option<&Path>, location: &str) -> Result<PathBuf> {
    let Some(input) = input else {
        bail!("`{location}` lies beside the model, so give the model's path instead of a pipe")
    };
    let stays_inside =
        Path::new(location).components().all(|part| matches!(part, Component::Normal(_) | Component::CurDir));
    if !stays_inside || location.is_empty() {
        bail!("found the location `{location}`, expected a relative path without `..`");
    }
    let path = input.with_file_name(location);
    if path.exists() && !path.is_file() {
        bail!("expected a regular file at {}", path.display());
    }
    Ok(path)
}
