//! gzip, bzip2, xz and zstd around a file, with a guard against files built to expand without end.

use std::cell::Cell;
use std::io::{self, Read};

use super::Bytes;
use crate::error::{Context, Result};
use crate::limits::Limits;

/// The extensions of compressed files, which come after their own.
pub(crate) const EXTENSIONS: [&str; 4] = ["gz", "bz2", "xz", "zst"];

/// The file inside the compression, or else the file itself.
pub(super) fn decompress(bytes: Bytes, limits: &Limits) -> Result<Bytes> {
    let consumed = &Cell::new(0);
    let compressed = Counted { rest: &bytes, consumed };
    match *bytes {
        [0x1F, 0x8B, ..] => expand(flate2::read::MultiGzDecoder::new(compressed), consumed, limits).at("gzip"),
        [b'B', b'Z', b'h', b'1'..=b'9', ..] => {
            expand(bzip2::read::MultiBzDecoder::new(compressed), consumed, limits).at("bzip2")
        }
        [0xFD, b'7', b'z', b'X', b'Z', 0, ..] => {
            let most_kib = u32::try_from(limits.max_memory >> 10).unwrap_or(u32::MAX);
            expand(lzma_rust2::XzReader::new_mem_limit(compressed, true, most_kib), consumed, limits).at("xz")
        }
        [0x28, 0xB5, 0x2F, 0xFD, ..] => expand(zstd::Decoder::new(compressed)?, consumed, limits).at("zstd"),
        _ => Ok(bytes),
    }
}

struct Counted<'a> {
    rest: &'a [u8],
    consumed: &'a Cell<u64>,
}

impl Read for Counted<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.rest.read(buffer).inspect(|&read| self.consumed.set(self.consumed.get() + read as u64))
    }
}

/// The ratio is checked as it goes, so a bomb of any size is refused after the same short while.
pub(super) fn expand(decoder: impl Read, consumed: &Cell<u64>, limits: &Limits) -> Result<Bytes> {
    Bytes::read_checked(decoder, |expanded| {
        limits.check_ratio(consumed.get(), expanded)?;
        limits.check_memory("expanding it", expanded.into())
    })
}
