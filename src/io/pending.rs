//! Writes files so that they appear whole or not at all, and never replace an input by accident.
//!
//! A file is written under a temporary name in the same folder, and renamed once everything has succeeded.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use same_file::Handle;

use crate::error::{Context, Error, Result};

/// A file being written under a temporary name. Dropping it without `commit` leaves no trace.
///
/// No existing file is ever written into, so the other names of a hard link keep their content.
pub(crate) struct PendingFile {
    file: File,
    /// The path as the user wrote it, for messages.
    path: PathBuf,
    /// The temporary name and the final one. A device or a pipe is written directly.
    rename: Option<(PathBuf, PathBuf)>,
}

impl PendingFile {
    /// Starts a file that the user named. It is written through a symbolic link, as a shell does.
    pub fn create(path: &Path) -> Result<Self> {
        if has_link(path) && is_standard_input(path) {
            return Err(links_to_input(path, "the file on standard input"));
        }
        let target = fs::canonicalize(path).unwrap_or_else(|_| path.to_owned());
        Self::open(path, target).at(format_args!("cannot write {}", path.display()))
    }

    /// Starts a file whose name spc chose. It takes the place of a link, so whatever that leads to stays as it is.
    pub fn create_unlinked(path: &Path) -> Result<Self> {
        Self::open(path, path.to_owned()).at(format_args!("cannot write {}", path.display()))
    }

    /// Starts a file that the user named, which may replace one of `inputs` only under that input's own name.
    pub fn create_over(path: &Path, inputs: &[PathBuf]) -> Result<Self> {
        let mut reached = inputs.iter().filter(|input| same_path(input, path)).peekable();
        if reached.peek().is_none() {
            return Self::create(path);
        }
        match reached.find(|input| !is_named_alike(input, path)) {
            Some(input) => Err(links_to_input(path, &format!("the input {}", input.display()))),
            // An input that is a link shares its file with others, as in a Hugging Face cache.
            None => Self::create_unlinked(path),
        }
    }

    /// Starts the file that will become `target`. `path` leads there, perhaps through a link.
    fn open(path: &Path, target: PathBuf) -> io::Result<Self> {
        let existing = fs::metadata(path).ok();
        if existing.as_ref().is_some_and(|metadata| !metadata.is_file()) {
            return Ok(Self { file: File::options().write(true).open(path)?, path: path.to_owned(), rename: None });
        }
        let name = target.file_name().ok_or(io::ErrorKind::InvalidFilename)?;
        // One name per target, so that a rerun finds and removes what a killed run left.
        let temporary = target.with_file_name(format!(".spc-{:08x}.tmp", crc32fast::hash(name.as_encoded_bytes())));
        let pending = Self { file: claim(&temporary)?, path: path.to_owned(), rename: Some((temporary, target)) };
        if let Some(metadata) = existing {
            // Some file systems have no permissions to copy.
            pending.file.set_permissions(metadata.permissions()).ok();
        }
        Ok(pending)
    }

    /// Waits for the disk. This is for a file that will replace the only copy of its source.
    pub fn sync(&self) -> Result<()> {
        self.file.sync_all().at(format_args!("cannot write {}", self.path.display()))
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Where what has been written can be read before the commit.
    pub fn content(&self) -> &Path {
        match &self.rename {
            Some((temporary, _)) => temporary,
            None => &self.path,
        }
    }

    /// Gives the file its final name.
    pub fn commit(mut self) -> Result<()> {
        if let Some((temporary, target)) = &self.rename {
            fs::rename(temporary, target).at(format_args!("cannot write {}", self.path.display()))?;
        }
        self.rename = None;
        Ok(())
    }
}

/// Creates and locks `temporary`. If it exists, waits for its writer, and removes it if there is none.
fn claim(temporary: &Path) -> io::Result<File> {
    loop {
        match File::create_new(temporary) {
            Ok(file) if lock_if_still_at(&file, temporary)? => return Ok(file),
            Ok(_) => {}
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => match File::open(temporary) {
                Ok(leftover) if lock_if_still_at(&leftover, temporary)? => fs::remove_file(temporary)?,
                Err(_) if temporary.is_symlink() => fs::remove_file(temporary)?,
                Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(error),
                _ => {}
            },
            Err(error) => return Err(error),
        }
    }
}

/// Waits for the lock on `file`, and says whether `path` still names it. Its last writer may have renamed it.
fn lock_if_still_at(file: &File, path: &Path) -> io::Result<bool> {
    // Where there are no locks, two runs with one output race, as they would in any tool.
    file.lock().ok();
    Ok(Handle::from_path(path).ok() == Some(Handle::from_file(file.try_clone()?)?))
}

impl Write for PendingFile {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.file.write(bytes).map_err(|error| cannot_write(&self.path, &error))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Adds the file's name to an error in writing it.
pub(crate) fn cannot_write(path: &Path, error: &io::Error) -> io::Error {
    io::Error::new(error.kind(), format!("cannot write {}: {error}", path.display()))
}

impl Drop for PendingFile {
    fn drop(&mut self) {
        if let Some((temporary, _)) = &self.rename {
            fs::remove_file(temporary).ok();
        }
    }
}

/// The error for an output that is an input under another name.
fn links_to_input(path: &Path, input: &str) -> Error {
    Error::option(format!("will not replace {}: a link makes it {input}; choose another name", path.display()))
}

fn is_standard_input(path: &Path) -> bool {
    path.is_file() && Handle::stdin().is_ok_and(|input| Handle::from_path(path).is_ok_and(|file| file == input))
}

fn has_link(path: &Path) -> bool {
    path.ancestors().any(Path::is_symlink)
}

/// Whether two paths to one file are the same but for their spelling, and not because of a link.
fn is_named_alike(a: &Path, b: &Path) -> bool {
    let is_spelled_alike = std::path::absolute(a).ok() == std::path::absolute(b).ok();
    is_spelled_alike || !(has_link(a) || has_link(b))
}

/// Fails if writing `path` would replace one of `inputs`, under any name.
pub(crate) fn refuse_to_overwrite_input(path: &Path, inputs: &[PathBuf]) -> Result<()> {
    if inputs.iter().any(|input| same_path(input, path)) {
        return Err(Error::option(format!("will not replace {}: it is an input", path.display())));
    }
    Ok(())
}

/// Whether two paths name one file, which need not exist yet.
pub(crate) fn same_path(a: &Path, b: &Path) -> bool {
    resolve(a).is_some_and(|a| Some(a) == resolve(b))
}

/// The absolute path with no links in it. Of a file that does not exist, only the folder is resolved.
fn resolve(path: &Path) -> Option<PathBuf> {
    if let Ok(resolved) = fs::canonicalize(path) {
        return Some(resolved);
    }
    let absolute = std::path::absolute(path).ok()?;
    let folder = absolute.parent()?;
    let folder = fs::canonicalize(folder).unwrap_or_else(|_| folder.to_owned());
    Some(folder.join(absolute.file_name()?))
}
