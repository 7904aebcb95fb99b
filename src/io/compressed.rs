//! gzip, bzip2 and tar around a file of weights, with a guard against files built to expand without end.

use std::cell::Cell;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use super::Bytes;
use crate::error::{Context, Error, Result, bail};
use crate::limits::Limits;

/// The file inside any compression and archive, and its name if an archive gave it one.
pub(super) fn unwrap(mut bytes: Bytes, limits: &Limits) -> Result<(Bytes, Option<PathBuf>)> {
    let consumed = Cell::new(0);
    let compressed = Counted { rest: &bytes, consumed: &consumed };
    match *bytes {
        [0x1F, 0x8B, ..] => {
            bytes = expand(flate2::read::MultiGzDecoder::new(compressed), &consumed, limits).at("gzip")?
        }
        [b'B', b'Z', b'h', b'1'..=b'9', ..] => {
            bytes = expand(bzip2::read::MultiBzDecoder::new(compressed), &consumed, limits).at("bzip2")?
        }
        _ => {}
    }
    if bytes.get(257..262) != Some(b"ustar") {
        return Ok((bytes, None));
    }
    let (name, range) = main_matrix(&bytes).at("tar")?;
    Ok((Bytes::Part(bytes.into(), range), Some(name)))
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
fn expand(decoder: impl Read, consumed: &Cell<u64>, limits: &Limits) -> Result<Bytes> {
    Bytes::read_checked(decoder, |expanded| {
        limits.check_ratio(consumed.get(), expanded)?;
        limits.check_memory("expanding it", expanded.into())
    })
}

/// SuiteSparse archives hold `NAME/NAME.mtx`, and beside it right-hand sides and the like as `NAME_b.mtx`.
fn main_matrix(archive: &[u8]) -> Result<(PathBuf, std::ops::Range<usize>)> {
    let mut matrices = Vec::new();
    for entry in tar::Archive::new(io::Cursor::new(archive)).entries_with_seek()? {
        let entry = entry?;
        let path = entry.path()?.into_owned();
        // macOS adds a `._` twin of each file.
        let is_hidden = path.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(b"."));
        if entry.header().entry_type().is_file()
            && !is_hidden
            && path.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("mtx"))
        {
            let start = entry.raw_file_position();
            let end = start.checked_add(entry.size()).filter(|&end| end <= archive.len() as u64);
            let end = end.ok_or_else(|| Error::input(format!("{} is cut short", path.display())))?;
            matrices.push((path, start as usize..end as usize));
        }
    }
    let is_main = |path: &Path| path.parent().and_then(Path::file_name) == path.file_stem();
    if matrices.len() > 1 && matrices.iter().any(|(path, _)| is_main(path)) {
        matrices.retain(|(path, _)| is_main(path));
    }
    match &matrices[..] {
        [] => bail!("found no .mtx file in the archive"),
        [only] => Ok(only.clone()),
        [first, second, ..] => bail!(
            "found {} matrices, such as {} and {}; extract the one you want",
            matrices.len(),
            first.0.display(),
            second.0.display()
        ),
    }
}
