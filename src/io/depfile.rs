//! Dependency files for Make and Ninja.

use std::io::Write;
use std::path::{Path, PathBuf};

use super::PendingFile;
use crate::error::{Error, Result};

/// Writes the rule that `target` depends on `inputs`, of which the first is the one the user named.
pub(crate) fn stage(path: &Path, target: &Path, inputs: &[PathBuf]) -> Result<PendingFile> {
    let mut text = escape(target)?;
    text.push(b':');
    for input in inputs {
        text.push(b' ');
        text.extend(escape(input)?);
    }
    text.push(b'\n');
    // An empty rule lets Make go on when a model stops using one of its side files.
    for input in inputs.iter().skip(1) {
        text.extend(escape(input)?);
        text.extend(b":\n");
    }
    let mut file = PendingFile::create(path)?;
    file.write_all(&text)?;
    Ok(file)
}

fn escape(path: &Path) -> Result<Vec<u8>> {
    let mut escaped = Vec::new();
    for &byte in path.as_os_str().as_encoded_bytes() {
        match byte {
            b' ' | b'#' | b':' => escaped.push(b'\\'),
            b'$' => escaped.push(b'$'),
            // Make has no escape for these that Ninja reads too. With `=`, a rule would set a variable.
            b'\n' | b'\r' | b'\t' | b';' | b'|' | b'=' | b'\\' if !std::path::is_separator(byte.into()) => {
                return Err(Error::option(format!(
                    "--depfile: a Make rule cannot name {}, which holds `{}`",
                    path.display(),
                    byte as char
                )));
            }
            _ => {}
        }
        escaped.push(byte);
    }
    Ok(escaped)
}
