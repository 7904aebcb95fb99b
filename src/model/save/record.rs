//! The record of what spc wrote to a model's folder, by which a rerun tells its own files from the user's.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, Write};
use std::path::Path;

use serde::{Deserialize, Serialize};

use super::needed::is_inside;
use crate::error::{Context, Error, Result};
use crate::io::PendingFile;

pub(super) const RECORD: &str = ".spc-files.json";

/// The files that spc wrote. While a run is among its renames, a name is listed with both its old content and its new.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct FolderRecord {
    pub files: BTreeSet<RecordedFile>,
}

/// One file, with enough of its content to tell whether it has changed.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) struct RecordedFile {
    /// Its path from the folder.
    pub name: String,
    size: u64,
    crc32: u32,
}

impl RecordedFile {
    /// The entry for `name` if it held what the file at `content` does.
    pub fn of(name: &str, content: &Path) -> Result<Self> {
        Self::read(name, content).at(content.display())
    }

    fn read(name: &str, content: &Path) -> io::Result<Self> {
        const BLOCK_BYTES: usize = 1 << 18;
        let mut reader = BufReader::with_capacity(BLOCK_BYTES, File::open(content)?);
        let mut hasher = crc32fast::Hasher::new();
        let mut size = 0;
        loop {
            let block = reader.fill_buf()?;
            if block.is_empty() {
                return Ok(Self { name: name.to_owned(), size, crc32: hasher.finalize() });
            }
            hasher.update(block);
            let length = block.len();
            size += length as u64;
            reader.consume(length);
        }
    }
}

impl FolderRecord {
    /// Reads a folder's record, which is empty if the folder has none.
    pub fn read(folder: &Path) -> Result<Self> {
        let path = folder.join(RECORD);
        if !path.exists() {
            return Ok(Self::default());
        }
        let parsed = serde_json::from_slice(&fs::read(&path).at(path.display())?);
        let mut record: Self = parsed
            .map_err(|error| Error::input(format!("{} is damaged ({error}); choose another folder", path.display())))?;
        // The list comes from disk, so it must not be able to point outside the folder.
        record.files.retain(|entry| is_inside(&entry.name));
        Ok(record)
    }

    pub fn lists(&self, name: &str) -> bool {
        self.files.iter().any(|entry| entry.name == name)
    }

    pub fn write(&self, folder: &Path) -> Result<()> {
        let mut file = PendingFile::create_unlinked(&folder.join(RECORD))?;
        let text = serde_json::to_string_pretty(self).expect("a record has only text and numbers");
        file.write_all(format!("{text}\n").as_bytes())?;
        file.commit()
    }
}
