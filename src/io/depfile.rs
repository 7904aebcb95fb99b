//! Dependency files for Make and Ninja.

use std::io::Write;
use std::path::{Path, PathBuf};

use super::PendingFile;
use crate::error::{Error, Result};

/// Writes the rule that `target` depends on `inputs`, of which the first is the one the user named.
pub(crate) fn stage(path: &Path, target: &Path, inputs: &[PathBuf]) -> Result<PendingFile> {
    let mut text = escape(target, true)?;
    text.push(b':');
    for input in inputs {
        text.push(b' ');
        text.extend(escape(input, false)?);
    }
    text.push(b'\n');
    // An empty rule lets Make go on when a model stops using one of its side files.
    for input in inputs.iter().skip(1) {
        text.extend(escape(input, false)?);
        text.extend(b":\n");
    }
    let mut file = PendingFile::create(path)?;
    file.write_all(&text)?;
    Ok(file)
}

fn escape(path: &Path, is_target: bool) -> Result<Vec<u8>> {
    let bytes = path.as_os_str().as_encoded_bytes();
    let refuse =
        |why: String| Err(Error::option(format!("--depfile: a Make rule cannot name {}, which {why}", path.display())));
    if bytes.ends_with(b")") && bytes.contains(&b'(') {
        return refuse("it would take for a member of an archive".to_owned());
    }
    let mut escaped = Vec::new();
    for &byte in bytes {
        match byte {
            b' ' | b'#' | b':' => escaped.push(b'\\'),
            // Make would watch whichever other file this matches as a wildcard. Ninja keeps the
            // backslash, finds no such file and builds again, which is the safe mistake.
            b'[' if !is_target => escaped.push(b'\\'),
            b'$' => escaped.push(b'$'),
            // Make has no escape for these that Ninja reads too. `%` would make a pattern rule, and `=` set a variable.
            b'%' if is_target => return refuse("holds `%`".to_owned()),
            b'\n' | b'\r' | b'\t' | b';' | b'|' | b'=' | b'\\' if !std::path::is_separator(byte.into()) => {
                return refuse(format!("holds `{}`", byte as char));
            }
            _ => {}
        }
        escaped.push(byte);
    }
    Ok(escaped)
}
