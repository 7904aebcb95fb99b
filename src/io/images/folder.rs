//! Finds the images in a folder and below it, among the other files that gather there.

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use walkdir::{DirEntry, WalkDir};

use super::decode::{SIGNATURE_BYTES, is_image};
use crate::error::{Context, Error, Result, bail};

const READ_EXTENSIONS: [&str; 5] = ["jpg", "jpeg", "jpe", "jfif", "png"];
/// The extensions of images that spc does not decode.
const UNREAD_EXTENSIONS: [&str; 20] = [
    "arw", "avif", "bmp", "cr2", "cr3", "dcm", "dng", "exr", "gif", "heic", "heif", "jp2", "jxl", "nef", "pgm", "ppm",
    "tga", "tif", "tiff", "webp",
];
/// The folders in which macOS's archives and Synology's disks keep metadata and thumbnails.
const SYSTEM_FOLDERS: [&str; 2] = ["__MACOSX", "@eaDir"];

/// One image of an [`ImageFolder`].
pub(crate) struct ImageFile {
    pub path: PathBuf,
    /// The index of the subfolder that it is in, or is below.
    pub subfolder: Option<usize>,
}

/// What a folder holds. Each list is sorted by name, whatever order the file system has.
#[derive(Default)]
pub(crate) struct ImageFolder {
    pub images: Vec<ImageFile>,
    /// The names of the folders directly in it.
    pub subfolders: Vec<OsString>,
    /// The images in formats that are not read.
    unread: Vec<PathBuf>,
}

impl ImageFolder {
    /// Lists a folder, following links, and fails if it has no image to read.
    pub fn open(path: &Path) -> Result<Self> {
        let mut folder = Self::default();
        let walk = WalkDir::new(path).min_depth(1).follow_links(true).sort_by_file_name();
        for entry in walk.into_iter().filter_entry(|entry| !is_hidden(entry.file_name())) {
            match entry {
                Ok(entry) => folder.add(entry)?,
                // A link is followed before the filter sees it, and editors leave hidden links that lead nowhere.
                Err(error) if error.depth() > 0 && error.path().and_then(Path::file_name).is_some_and(is_hidden) => {}
                Err(error) => return Err(Error::input(error.to_string())),
            }
        }
        if folder.images.is_empty() {
            let label = path.display();
            match folder.warning() {
                Some(complaint) => bail!("{label}: {complaint}"),
                None => bail!("{label}: found a folder with no JPEG or PNG image; supply those, or a .npz file"),
            }
        }
        Ok(folder)
    }

    fn add(&mut self, entry: DirEntry) -> Result<()> {
        let is_on_top = entry.depth() == 1;
        if entry.file_type().is_dir() && is_on_top {
            self.subfolders.push(entry.file_name().to_owned());
        }
        if !entry.file_type().is_file() {
            return Ok(());
        }
        let path = entry.into_path();
        if has_extension(&path, &READ_EXTENSIONS) || starts_as_image(&path).at(path.display())? {
            // The walk finishes each subfolder before it lists the next.
            let subfolder = (!is_on_top).then(|| self.subfolders.len() - 1);
            self.images.push(ImageFile { path, subfolder });
        } else if has_extension(&path, &UNREAD_EXTENSIONS) {
            self.unread.push(path);
        }
        Ok(())
    }

    /// Warns of the images that are left out for their format.
    pub fn warning(&self) -> Option<String> {
        let first = self.unread.first()?.display();
        let count = self.unread.len();
        Some(format!(
            "spc reads only JPEG and PNG, so it leaves out {count} of the images, such as {first}; convert them"
        ))
    }
}

fn is_hidden(name: &OsStr) -> bool {
    name.as_encoded_bytes().starts_with(b".") || SYSTEM_FOLDERS.iter().any(|system| name == *system)
}

fn has_extension(path: &Path, extensions: &[&str]) -> bool {
    path.extension().is_some_and(|found| extensions.iter().any(|known| found.eq_ignore_ascii_case(known)))
}

/// Whether the file has the signature of a JPEG or a PNG. Downloaded images often have any name.
fn starts_as_image(path: &Path) -> Result<bool> {
    let mut start = Vec::new();
    File::open(path)?.take(SIGNATURE_BYTES as u64).read_to_end(&mut start)?;
    Ok(is_image(&start))
}
