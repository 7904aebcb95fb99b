//! Sparse matrices in `.npz` files. The target zips the arrays itself, so that no checksum stops a change to them.
#![no_main]

use std::io::{Cursor, Write};

use libfuzzer_sys::fuzz_target;
use zip::result::ZipResult;
use zip::write::SimpleFileOptions;

/// `members` has a line with a name, then a length in two bytes, then that many bytes, and so on.
fn zipped(mut members: &[u8]) -> ZipResult<Vec<u8>> {
    let mut archive = zip::ZipWriter::new(Cursor::new(Vec::new()));
    let options = SimpleFileOptions::default().compression_method(zip::CompressionMethod::Stored);
    while let Some(end) = members.iter().position(|&byte| byte == b'\n') {
        let Some((&length, rest)) = members[end + 1..].split_first_chunk() else { break };
        let (content, rest) = rest.split_at(rest.len().min(u16::from_le_bytes(length).into()));
        archive.start_file(String::from_utf8_lossy(&members[..end]), options)?;
        archive.write_all(content)?;
        members = rest;
    }
    Ok(archive.finish()?.into_inner())
}

fuzz_target!(|members: &[u8]| {
    if let Ok(archive) = zipped(members) {
        spc_fuzz::exercise(&archive);
    }
});
