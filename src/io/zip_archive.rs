//! What `.npz` files and other zip archives share: recognising one, opening it, and wording its errors.

use std::io::Cursor;

use zip::ZipArchive;
use zip::result::ZipError;

use crate::error::{Error, Result};

/// The signature before each member, with which an archive usually starts.
const MEMBER_MAGIC: &[u8] = b"PK\x03\x04";
/// The signature of the record that ends an archive. An empty archive starts with it.
const END_MAGIC: &[u8] = b"PK\x05\x06";

pub(super) fn is_zip(bytes: &[u8]) -> bool {
    bytes.starts_with(MEMBER_MAGIC) || bytes.starts_with(END_MAGIC)
}

pub(super) fn open(bytes: &[u8]) -> Result<ZipArchive<Cursor<&[u8]>>> {
    ZipArchive::new(Cursor::new(bytes)).map_err(damaged)
}

pub(super) fn damaged(error: ZipError) -> Error {
    match error {
        ZipError::Io(error) => error.into(),
        other => Error::input(format!("the zip archive is damaged or unsupported: {other}")),
    }
}
