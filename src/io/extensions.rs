//! The format that an output's extension asks for. A file that is named after a format must not hold another.

use std::path::Path;

use super::{FileFormat, boeing, table};
use crate::error::{Error, Result};

/// The extensions of well-known formats that spc cannot write: of models, arrays, sparse matrices, graphs, and anything.
///
/// Those of Harwell-Boeing and of tables are listed beside their readers.
const FOREIGN: [&str; 5] = [
    "gguf ggml pt pth ckpt keras mlmodel mlpackage ort engine pte pdparams caffemodel pbtxt",
    "mat h5 hdf5 hdf h5ad loom nc zarr fits jld jld2 rds rda rdata xls xlsx ods parquet arrow feather arff",
    "petsc bsp ttx sms ijv coo csr csc grb lagraph svm libsvm mps",
    "graphml gml gexf dot gv net pajek gr dimacs hgr adjlist g6 s6 sg wsg",
    "pkl pickle joblib msgpack json jsonl yaml yml toml xml html png pdf",
];

impl FileFormat {
    /// The format that a file's extension asks for.
    pub(crate) fn of_path(path: &Path) -> Result<Option<Self>> {
        let name = path.file_name().unwrap_or_default().to_string_lossy().to_ascii_lowercase();
        let Some((_, extension)) = name.strip_suffix(".gz").unwrap_or(&name).rsplit_once('.') else { return Ok(None) };
        let problem = match extension {
            "bz2" | "tar" | "tgz" | "xz" | "zst" | "zip" | "7z" => {
                format!("spc compresses with .gz, but writes no .{extension}")
            }
            "mm" => return Ok(Some(Self::Mtx)),
            // An index of shards is the one file of JSON that spc writes.
            _ if is_foreign(extension) && !name.ends_with(".index.json") => {
                format!("spc writes no .{extension}; expected one of the formats {}", Self::names())
            }
            _ => return Ok(extension.parse().ok()),
        };
        Err(Error::option(format!("cannot write {}: {problem}", path.display())))
    }
}

fn is_foreign(extension: &str) -> bool {
    // Tables are often `.txt`, but so is any other text.
    let is_table = table::is_table_extension(extension) && extension != "txt";
    let is_listed = FOREIGN.iter().flat_map(|group| group.split(' ')).any(|foreign| foreign == extension);
    is_table || is_listed || boeing::EXTENSIONS.contains(&extension)
}
