//! The formats of weights, recognised by content for input and by name for output.

use std::path::Path;

use super::{container, mtx, npy, onnx, safetensors, smtx};
use crate::error::{Error, Result, bail, excerpt};
use crate::named::named_enum;

named_enum! {
    /// A file format for weights. Its name is its usual extension.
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
    }
}

impl FileFormat {
    /// The format that a file's extension asks for.
    pub(super) fn of_path(path: &Path) -> Result<Option<Self>> {
        let name = path.file_name().unwrap_or_default().to_string_lossy().to_ascii_lowercase();
        let extension = name.strip_suffix(".gz").unwrap_or(&name).rsplit_once('.').map(|(_, extension)| extension);
        if let Some(wrapper @ ("bz2" | "tar" | "tgz" | "xz" | "zst" | "zip")) = extension {
            return Err(Error::option(format!(
                "cannot write {}: spc compresses with .gz, but writes no .{wrapper}",
                path.display()
            )));
        }
        Ok(extension.and_then(|extension| extension.parse().ok()))
    }

    /// Fails with a guess at what the file is instead.
    pub(super) fn of_content(bytes: &[u8]) -> Result<Self> {
        // Enough for the comments that can come before a banner.
        let head = mtx::to_ascii_compatible(&bytes[..bytes.len().min(1 << 16)]);
        Ok(match bytes {
            _ if bytes.starts_with(container::MAGIC) => Self::Spc,
            _ if bytes.starts_with(npy::MAGIC) => Self::Npy,
            [b'P', b'K', 3, 4, ..] | [b'P', b'K', 5, 6, ..] => Self::Npz,
            _ if mtx::has_banner(&head) => Self::Mtx,
            _ if safetensors::is_file(bytes) || safetensors::is_index(&head) => Self::Safetensors,
            _ if smtx::is_smtx(&head) => Self::Smtx,
            _ if onnx::is_model(bytes) => Self::Onnx,
            _ if onnx::is_tensor(bytes) => Self::Pb,
            _ => bail!("{}", describe_stranger(&head)),
        })
    }
}

fn describe_stranger(head: &[u8]) -> String {
    let text = head.trim_ascii_start();
    let lines: Vec<&[u8]> = text.split(|byte| b"\r\n".contains(byte)).filter(|line| !line.is_empty()).take(4).collect();
    let is_numbers = |line: &[u8]| line.iter().all(|byte| byte.is_ascii_digit() || b" \t+-.eE".contains(byte));
    let is_matrix_type = |line: &[u8]| {
        matches!(
            line.to_ascii_uppercase()[..],
            [b'R' | b'C' | b'P' | b'I', b'S' | b'U' | b'H' | b'Z' | b'R', b'A' | b'E', b' ', ..]
        )
    };
    let seems = match lines[..] {
        [] => return "the input is empty".to_owned(),
        [first, ..] if first.starts_with(b"version https://git-lfs") => {
            "a Git LFS pointer; fetch the file with `git lfs pull`"
        }
        [[0xFD, b'7', b'z', ..] | [0x28, 0xB5, 0x2F, 0xFD, ..], ..] => {
            "compressed with xz or zstd; decompress it first"
        }
        [[0x89, b'H', b'D', b'F', ..], ..] => "HDF5; export it to ONNX or safetensors",
        [first, ..] if first.starts_with(b"MATLAB") => "a MATLAB file; get its Matrix Market form",
        [[0x80, 2..=5, ..], ..] => "a Python pickle; save it as safetensors, or export it to ONNX",
        [first, ..] if first.starts_with("%%MatrixMarket\u{a0}".as_bytes()) => {
            "Matrix Market with no-break spaces; replace them with plain ones"
        }
        [[b'<', ..], ..] => "an HTML page; download the file itself",
        [_, _, third, ..] if is_matrix_type(third) => {
            "a Harwell-Boeing or Rutherford-Boeing file; get its Matrix Market form"
        }
        [first, ..] if first[0] == b'%' || is_numbers(first) => {
            "Matrix Market with no banner; its first line should be like `%%MatrixMarket matrix coordinate real general`"
        }
        [first, ..] => {
            let formats: Vec<&str> = FileFormat::ALL.iter().map(|format| format.name()).collect();
            return format!(
                "the input starts with {}; expected one of the formats {}",
                excerpt(first),
                formats.join(", ")
            );
        }
    };
    format!("the input seems to be {seems}")
}
