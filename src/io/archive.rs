//! Finds the one file of weights in a tar or zip archive, or in a folder.
//!
//! Downloads come with licences, samples and other files. Each file is ranked by its name, and the one with the best
//! rank is taken. If several share it, the user must choose.

use std::cell::Cell;
use std::io::Cursor;
use std::path::{Path, PathBuf};

use zip::ZipArchive;

use super::compressed::{self, decompress, expand};
use super::zip_archive::{self, damaged, is_zip};
use super::{Bytes, FileFormat, boeing, matlab, table};
use crate::error::{Context, Error, Result, bail};
use crate::limits::Limits;

/// The file inside any compression and archive, and its name if an archive gave it one.
pub(crate) fn unwrap(bytes: Bytes, limits: &Limits) -> Result<(Bytes, Option<PathBuf>)> {
    let packed_size = bytes.len() as u64;
    let bytes = decompress(bytes, limits)?;
    let (name, member) = if is_tar(&bytes) {
        from_tar(bytes).at("tar")?
    } else if is_zip(&bytes) && !holds_arrays(&bytes)? {
        from_zip(&bytes, limits).at("zip")?
    } else {
        return Ok((bytes, None));
    };
    let member = decompress(member, limits).at(name.display())?;
    limits.check_ratio(packed_size, member.len() as u64)?;
    Ok((member, Some(name)))
}

/// A tar archive has no signature at its start, but one in the header of its first member.
fn is_tar(bytes: &[u8]) -> bool {
    const MAGIC: &[u8] = b"ustar";
    const MAGIC_OFFSET: usize = 257;
    bytes.get(MAGIC_OFFSET..).is_some_and(|rest| rest.starts_with(MAGIC))
}

/// Whether a zip archive is a `.npz` file, which may be empty and may hold notes too.
fn holds_arrays(bytes: &[u8]) -> Result<bool> {
    let names = zip_names(&mut zip_archive::open(bytes)?);
    if names.iter().any(|name| name.ends_with("data.pkl")) {
        bail!("the input seems to be a PyTorch pickle; save it as safetensors, or export it to ONNX");
    }
    let has = |format| names.iter().any(|name| format_of(name) == Some(format));
    Ok(names.is_empty() || (has(FileFormat::Npy) && !has(FileFormat::Mtx)))
}

/// The name of each member, by its index. A member that is no file gets an empty name.
fn zip_names(archive: &mut ZipArchive<Cursor<&[u8]>>) -> Vec<PathBuf> {
    let mut names = Vec::new();
    for index in 0..archive.len() {
        names.push(match archive.by_index_raw(index) {
            Ok(member) if member.is_file() => String::from_utf8_lossy(member.name_raw()).into_owned().into(),
            _ => PathBuf::new(),
        });
    }
    names
}

/// The name and the expanded bytes of the file of weights in a zip archive.
fn from_zip(bytes: &[u8], limits: &Limits) -> Result<(PathBuf, Bytes)> {
    let mut archive = zip_archive::open(bytes)?;
    let mut names = zip_names(&mut archive);
    let index = choose(&names)?.ok_or_else(|| nothing_in(&names))?;
    let member = expand(archive.by_index(index).map_err(damaged)?, &Cell::new(bytes.len() as u64), limits);
    let name = names.swap_remove(index);
    let member = member.at(name.display())?;
    Ok((name, member))
}

/// The name and the bytes of the file of weights in a tar archive, which are not copied.
fn from_tar(archive: Bytes) -> Result<(PathBuf, Bytes)> {
    let mut names = Vec::new();
    let mut ranges = Vec::new();
    for entry in tar::Archive::new(Cursor::new(&archive[..])).entries_with_seek()? {
        let entry = entry?;
        if entry.header().entry_type().is_file() {
            let name = entry.path()?.into_owned();
            let start = entry.raw_file_position();
            let end = start.checked_add(entry.size()).filter(|&end| end <= archive.len() as u64);
            let end = end.ok_or_else(|| Error::input(format!("{} is cut short", name.display())))?;
            names.push(name);
            ranges.push(start as usize..end as usize);
        }
    }
    let index = choose(&names)?.ok_or_else(|| nothing_in(&names))?;
    Ok((names.swap_remove(index), Bytes::Part(archive.into(), ranges.swap_remove(index))))
}

/// The file of weights in a model's folder, if there is one.
pub(crate) fn weights_in(folder: &Path) -> Result<Option<PathBuf>> {
    let mut files = Vec::new();
    for entry in folder.read_dir()? {
        let path = entry?.path();
        if path.is_file() {
            files.push(path);
        }
    }
    files.sort();
    let foreign = files.iter().find(|path| is_foreign_model(path)).cloned();
    // Beside a model in another format, arrays are its samples, and an adapter is only a part of it.
    let worst = if foreign.is_some() { Rank::Weights } else { Rank::Arrays };
    files.retain(|path| rank(path).is_some_and(|rank| rank <= worst));
    if foreign.is_some() {
        files.retain(|path| path.file_stem().is_none_or(|stem| stem != "adapter_model"));
    }
    match (choose(&files)?, foreign) {
        (Some(index), _) => Ok(Some(files.swap_remove(index))),
        (None, Some(path)) => bail!(
            "spc does not read {}; save the model as safetensors, or export it to ONNX",
            path.file_name().unwrap_or_default().display()
        ),
        (None, None) => Ok(None),
    }
}

/// Whether the name is one that a framework gives to a whole model, in a format that spc does not read.
fn is_foreign_model(path: &Path) -> bool {
    const STARTS: [&str; 6] =
        ["pytorch_model", "diffusion_pytorch_model", "adapter_model", "tf_model", "flax_model", "consolidated"];
    const EXTENSIONS: [&str; 6] = ["bin", "pt", "pth", "ckpt", "h5", "msgpack"];
    let name = path.file_name().unwrap_or_default().to_string_lossy();
    let Some((stem, extension)) = name.rsplit_once('.') else { return false };
    let is_named = stem == "model" || STARTS.iter().any(|start| stem.starts_with(start));
    extension == "gguf" || (is_named && EXTENSIONS.contains(&extension))
}

/// How sure a name makes it that a file is the one that is meant. The surest comes first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Rank {
    /// SuiteSparse has `NAME/NAME.mtx`, and beside it right-hand sides and the like as `NAME_b.mtx`.
    MainMatrix,
    /// Hugging Face's name for a model, or for the index of its shards.
    MainModel,
    /// An index of safetensors shards under any other name.
    Index,
    /// SuiteSparse's `NAME/NAME.rb`, whose right-hand sides are Matrix Market all the same.
    MainBoeing,
    /// A matrix or a model.
    Weights,
    /// Arrays, which beside a model are its samples.
    Arrays,
    /// A file of Harwell-Boeing or of MATLAB. Ruby's files end in `.rb` too.
    Legacy,
    /// A file that may be a table of numbers.
    Text,
    Other,
}

/// The rank of a file's name, or `None` for a file that is never the weights.
fn rank(path: &Path) -> Option<Rank> {
    let name = path.file_name()?.to_string_lossy().to_ascii_lowercase();
    // macOS adds a `._` twin of each file.
    if [".", "readme", "license"].iter().any(|start| name.starts_with(start)) {
        return None;
    }
    let is_named_as_folder = path.parent().and_then(Path::file_name) == path.file_stem();
    let extension = extension(path).unwrap_or_default();
    let is_boeing = boeing::EXTENSIONS.contains(&extension.as_str());
    Some(match format_of(path) {
        Some(FileFormat::Mtx) if is_named_as_folder => Rank::MainMatrix,
        _ if name == "model.safetensors" || name == "model.safetensors.index.json" => Rank::MainModel,
        _ if name.ends_with(".safetensors.index.json") => Rank::Index,
        Some(FileFormat::Npy | FileFormat::Npz | FileFormat::Pb) => Rank::Arrays,
        Some(_) => Rank::Weights,
        None if is_boeing && is_named_as_folder => Rank::MainBoeing,
        None if is_boeing || extension == matlab::EXTENSION => Rank::Legacy,
        // KONECT's graphs are `out.NAME`.
        None if table::is_table_extension(&extension) || name.starts_with("out.") => Rank::Text,
        None => Rank::Other,
    })
}

/// A file's extension in lower case, ignoring any compression: `mtx` for `A.MTX.gz`.
pub(crate) fn extension(path: &Path) -> Option<String> {
    let name = path.file_name()?.to_string_lossy().to_ascii_lowercase();
    let (_, extensions) = name.split_once('.')?;
    extensions.rsplit('.').find(|part| !compressed::EXTENSIONS.contains(part)).map(str::to_owned)
}

fn format_of(path: &Path) -> Option<FileFormat> {
    extension(path)?.parse().ok()
}

/// The index of the one path of the best rank. A tie is an error, unless none of the names means anything.
fn choose(paths: &[PathBuf]) -> Result<Option<usize>> {
    let ranks: Vec<Option<Rank>> = paths.iter().map(|path| rank(path)).collect();
    let Some(best) = ranks.iter().flatten().min().copied() else { return Ok(None) };
    let best_indices: Vec<usize> = (0..paths.len()).filter(|&index| ranks[index] == Some(best)).collect();
    match best_indices[..] {
        [first, second, ..] if best < Rank::Other => bail!(
            "found {} matrices or models, such as {} and {}; give spc the one you want as a file",
            best_indices.len(),
            paths[first].display(),
            paths[second].display()
        ),
        [only] => Ok(Some(only)),
        _ => Ok(None),
    }
}

/// The error for an archive that has these members, and no weights among them.
fn nothing_in(paths: &[PathBuf]) -> Error {
    const MOST_LISTED: usize = 4;
    let files = paths.iter().filter(|path| path.file_name().is_some());
    let listed: Vec<String> = files.take(MOST_LISTED).map(|path| path.display().to_string()).collect();
    Error::input(format!("found no .mtx file or other weights in the archive, which has [{}]", listed.join(", ")))
}
