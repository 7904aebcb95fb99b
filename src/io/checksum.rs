//! The checksum that manifests and Matrix Market comments carry.

use std::fmt::Write as _;

use sha2::{Digest, Sha256};

/// SHA-256, so that `sha256sum` can check a file.
#[derive(Default)]
pub(crate) struct Checksum(Sha256);

impl Checksum {
    pub fn of(bytes: &[u8]) -> String {
        let mut checksum = Self::default();
        checksum.update(bytes);
        checksum.finish()
    }

    pub fn update(&mut self, bytes: &[u8]) {
        self.0.update(bytes);
    }

    pub fn finish(self) -> String {
        self.0.finalize().iter().fold("sha256:".to_owned(), |mut text, byte| {
            write!(text, "{byte:02x}").expect("a String takes any text");
            text
        })
    }
}
