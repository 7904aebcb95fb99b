//! The checksum with which a manifest or a Matrix Market comment notices that another file has changed.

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

    /// The checksum as it is stored: `sha256:` and the digest in hexadecimal.
    pub fn finish(self) -> String {
        let mut text = "sha256:".to_owned();
        for byte in self.0.finalize() {
            write!(text, "{byte:02x}").expect("a String takes any text");
        }
        text
    }
}
