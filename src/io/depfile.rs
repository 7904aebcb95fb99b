//! Writes the dependency file of `--depfile`, from which Make and Ninja learn every file that a build read.
//!
//! Make gives many characters a meaning, so most of this file is about the paths that Make can take: it escapes those
//! in the rule, and warns of a build folder whose path would break the generated `spc.mk`.

use std::io::Write;
use std::path::{Path, PathBuf};

use super::PendingFile;
use crate::error::{Error, Result, one_line};

/// The side of a rule's colon on which a path stands. Make treats special characters differently on each.
#[derive(Clone, Copy, PartialEq)]
enum RuleSide {
    Target,
    Prerequisite,
}

/// Prepares a depfile with the rule that `target` depends on `inputs`. The first input is the one that the user named.
///
/// Nothing appears at `path` until the caller commits the returned file.
pub(crate) fn stage(path: &Path, target: &Path, inputs: &[PathBuf]) -> Result<PendingFile> {
    let mut text = escape(target, RuleSide::Target)?;
    text.push(b':');
    for input in inputs {
        text.push(b' ');
        text.extend(escape(input, RuleSide::Prerequisite)?);
    }
    text.push(b'\n');
    // An empty rule lets Make go on when a model stops using one of its side files.
    for input in inputs.iter().skip(1) {
        text.extend(escape(input, RuleSide::Prerequisite)?);
        text.extend(b":\n");
    }
    let mut file = PendingFile::create(path)?;
    file.write_all(&text)?;
    Ok(file)
}

/// A warning, if `spc.mk` cannot pass the folder's path through Make and the shell.
pub(crate) fn awkward_for_make(folder: &Path) -> Option<String> {
    let is_special = |character: &char| character.is_whitespace() || r#"$'"`\#%:;=&|<>()*?["#.contains(*character);
    let special = folder.to_string_lossy().chars().find(is_special)?;
    let advice = "include it by a path without that, or build without spc.mk";
    Some(one_line(&format!(
        "{}: spc.mk will not work in Make, as its path holds `{special}`; {advice}",
        folder.display()
    )))
}

/// Spells a path so that Make reads it back, or fails if there is no spelling that is safe for Ninja too.
///
/// Ninja reads back the same path, except for a prerequisite that holds `[` or ends in a space. There it looks for a
/// file that does not exist, and so always builds again.
fn escape(path: &Path, side: RuleSide) -> Result<Vec<u8>> {
    let is_target = side == RuleSide::Target;
    let bytes = path.as_os_str().as_encoded_bytes();
    let refuse =
        |why: String| Err(Error::option(format!("--depfile: a Make rule cannot name {}, which {why}", path.display())));
    if bytes.ends_with(b")") && bytes.contains(&b'(') {
        return refuse("it would take for a member of an archive".to_owned());
    }
    let mut escaped = Vec::new();
    for (index, &byte) in bytes.iter().enumerate() {
        match byte {
            // Make drops a space at the end of a line even if it is escaped, but not one in a wildcard's brackets.
            b' ' if index + 1 == bytes.len() && !is_target => {
                escaped.extend(br"[\ ]");
                continue;
            }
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
