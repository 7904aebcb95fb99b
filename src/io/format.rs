//! The formats of weights, recognised by content for input and by name for output.

use std::path::Path;

use super::{container, edges, mtx, npy, onnx, safetensors, smtx, zip_archive};
use crate::error::{Error, Result, bail, excerpt};
use crate::named::named_enum;

named_enum! {
    /// A file format for weights. Its name is its usual extension, but for SciPy's.
    FileFormat {
        /// Matrix Market.
        Mtx = "mtx",
        /// An ONNX model.
        Onnx = "onnx",
        /// A safetensors file, or the index of several.
        Safetensors = "safetensors",
        /// One NumPy array.
        Npy = "npy",
        /// An archive of NumPy arrays.
        Npz = "npz",
        /// One ONNX `TensorProto`.
        Pb = "pb",
        /// The Deep Learning Matrix Collection's format, which has no values.
        Smtx = "smtx",
        /// spc's own container, which holds everything.
        Spc = "spc",
        /// A sparse matrix in a `.npz` file, as SciPy writes it.
        Scipy = "scipy",
    }
}

/// Enough of a file's start for the comments that can come before a banner.
pub(crate) const HEAD_BYTES: usize = 1 << 16;

/// The extensions of well-known formats that spc cannot write. A file so named must not hold something else.
const FOREIGN: [&str; 29] = [
    "gguf", "ggml", "pt", "pth", "ckpt", "pkl", "pickle", "h5", "hdf5", "h5ad", "keras", "tflite", "mlmodel", "ort",
    "engine", "pte", "msgpack", "pdparams", "mat", "rb", "hb", "rua", "csv", "tsv", "xlsx", "parquet", "arrow",
    "edges", "graphml",
];

const SEVEN_ZIP_MAGIC: &[u8] = b"7z\xBC\xAF";
const HDF5_MAGIC: &[u8] = b"\x89HDF";
/// The opcode that starts a Python pickle. The version of its protocol follows.
const PICKLE_PROTOCOL: u8 = 0x80;

impl FileFormat {
    pub(crate) fn extension(self) -> &'static str {
        if self == Self::Scipy { Self::Npz.name() } else { self.name() }
    }

    /// The format that a file's extension asks for.
    pub(crate) fn of_path(path: &Path) -> Result<Option<Self>> {
        let name = path.file_name().unwrap_or_default().to_string_lossy().to_ascii_lowercase();
        let extension = name.strip_suffix(".gz").unwrap_or(&name).rsplit_once('.').map(|(_, extension)| extension);
        if let Some(wrapper @ ("bz2" | "tar" | "tgz" | "xz" | "zst" | "zip" | "7z")) = extension {
            return Err(Error::option(format!(
                "cannot write {}: spc compresses with .gz, but writes no .{wrapper}",
                path.display()
            )));
        }
        if let Some(foreign) = extension.filter(|extension| FOREIGN.contains(extension)) {
            return Err(Error::option(format!(
                "cannot write {}: spc writes no .{foreign}; expected one of the formats {}",
                path.display(),
                format_names()
            )));
        }
        Ok(extension.and_then(|extension| extension.parse().ok()))
    }

    /// The format of a file with these bytes. Fails with a guess at what the file is instead.
    pub(crate) fn of_content(bytes: &[u8]) -> Result<Self> {
        let head = mtx::to_ascii_compatible(&bytes[..bytes.len().min(HEAD_BYTES)]);
        Ok(match bytes {
            _ if bytes.starts_with(container::MAGIC) => Self::Spc,
            _ if bytes.starts_with(npy::MAGIC) => Self::Npy,
            _ if zip_archive::is_zip(bytes) => Self::Npz,
            _ if mtx::has_banner(&head) => Self::Mtx,
            _ if safetensors::is_file(bytes) || safetensors::is_index(&head) => Self::Safetensors,
            _ if smtx::is_smtx(&head) => Self::Smtx,
            _ if onnx::is_model(bytes) => Self::Onnx,
            _ if onnx::is_tensor(bytes) => Self::Pb,
            // An edge list is written back as Matrix Market.
            _ if edges::is_edge_list(&mtx::to_ascii_compatible(bytes)) => Self::Mtx,
            _ => bail!("{}", describe_unknown(&head)),
        })
    }
}

/// The names of all the formats, for a message.
fn format_names() -> String {
    FileFormat::ALL.iter().map(|format| format.name()).collect::<Vec<_>>().join(", ")
}

/// Says what a file that spc cannot read seems to be, and what to do about it.
fn describe_unknown(head: &[u8]) -> String {
    let text = head.trim_ascii_start();
    let lines: Vec<&[u8]> = text.split(|byte| b"\r\n".contains(byte)).filter(|line| !line.is_empty()).take(4).collect();
    let is_numbers = |line: &[u8]| line.iter().all(|byte| byte.is_ascii_digit() || b" \t+-.eE".contains(byte));
    let seems = match lines[..] {
        [] => return "the input is empty".to_owned(),
        [first, ..] if first.starts_with(b"version https://git-lfs") => {
            "a Git LFS pointer; fetch the file with `git lfs pull`"
        }
        [first, ..] if first.starts_with(SEVEN_ZIP_MAGIC) || first.starts_with(b"Rar!") => {
            "a 7z or RAR archive; extract it first"
        }
        [first, ..] if first.starts_with(b"GGUF") => "GGUF; get the model as safetensors or ONNX",
        [first, ..] if first.starts_with(HDF5_MAGIC) => "HDF5; export it to ONNX or safetensors",
        [first, ..] if first.starts_with(b"MATLAB") => "a MATLAB file; get its Matrix Market form",
        [[PICKLE_PROTOCOL, 2..=5, ..], ..] => "a Python pickle; save it as safetensors, or export it to ONNX",
        [first, ..] if first.starts_with("%%MatrixMarket\u{a0}".as_bytes()) => {
            "Matrix Market with no-break spaces; replace them with plain ones"
        }
        [[b'<', ..], ..] => "an HTML page; download the file itself",
        [_, _, third, ..] if is_harwell_boeing_type(third) => {
            "a Harwell-Boeing or Rutherford-Boeing file; get its Matrix Market form"
        }
        [first, ..] if first[0] == b'%' || is_numbers(first) => {
            "Matrix Market with no banner; its first line should be like `%%MatrixMarket matrix coordinate real general`"
        }
        [first, ..] => {
            return format!("the input starts with {}; expected one of the formats {}", excerpt(first), format_names());
        }
    };
    format!("the input seems to be {seems}")
}

/// Whether a line starts with Harwell-Boeing's three letters for the values, the symmetry and the assembly, as in
/// `RUA`.
fn is_harwell_boeing_type(line: &[u8]) -> bool {
    matches!(
        line.to_ascii_uppercase()[..],
        [b'R' | b'C' | b'P' | b'I', b'S' | b'U' | b'H' | b'Z' | b'R', b'A' | b'E', b' ', ..]
    )
}
