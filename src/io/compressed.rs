//! Expands a file that is compressed with gzip, bzip2, xz or zstd, and refuses one that is built to expand without end.

use std::cell::Cell;
use std::io::{self, Read};

use super::Bytes;
use crate::error::{Context, Result};
use crate::limits::Limits;

/// The extensions of compressed files, which come after their own.
pub(crate) const EXTENSIONS: [&str; 4] = ["gz", "bz2", "xz", "zst"];

const GZIP_MAGIC: &[u8] = b"\x1F\x8B";
const XZ_MAGIC: &[u8] = b"\xFD7zXZ\0";
const ZSTD_MAGIC: &[u8] = b"\x28\xB5\x2F\xFD";

/// The file inside the compression, or else the file itself.
pub(super) fn decompress(bytes: Bytes, limits: &Limits) -> Result<Bytes> {
    let consumed = &Cell::new(0);
    let compressed = CountingReader { rest: &bytes, consumed };
    if bytes.starts_with(GZIP_MAGIC) {
        expand(flate2::read::MultiGzDecoder::new(compressed), consumed, limits).at("gzip")
    } else if is_bzip2(&bytes) {
        expand(bzip2::read::MultiBzDecoder::new(compressed), consumed, limits).at("bzip2")
    } else if bytes.starts_with(XZ_MAGIC) {
        let most_kib = u32::try_from(limits.max_memory / 1024).unwrap_or(u32::MAX);
        expand(lzma_rust2::XzReader::new_mem_limit(compressed, true, most_kib), consumed, limits).at("xz")
    } else if bytes.starts_with(ZSTD_MAGIC) {
        expand(zstd::Decoder::new(compressed)?, consumed, limits).at("zstd")
    } else {
        Ok(bytes)
    }
}

/// bzip2's magic number ends in a digit, which gives the size of its blocks.
fn is_bzip2(bytes: &[u8]) -> bool {
    matches!(bytes, [b'B', b'Z', b'h', b'1'..=b'9', ..])
}

/// Gives a decoder its input, and counts the bytes that it has taken.
struct CountingReader<'a> {
    rest: &'a [u8],
    consumed: &'a Cell<u64>,
}

impl Read for CountingReader<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.rest.read(buffer)?;
        self.consumed.set(self.consumed.get() + count as u64);
        Ok(count)
    }
}

/// Reads all that `decoder` gives. `consumed` is how much of its input it has taken so far.
///
/// The ratio of the two is checked as it goes, so a bomb of any size is refused after the same short while.
pub(super) fn expand(decoder: impl Read, consumed: &Cell<u64>, limits: &Limits) -> Result<Bytes> {
    Bytes::read_checked(decoder, |expanded| {
        limits.check_ratio(consumed.get(), expanded)?;
        limits.check_memory("expanding it", expanded.into())
    })
}
