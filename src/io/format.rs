//! The formats of weights, recognised by content for input and by name for output.

use std::path::Path;

use super::{container, mtx, onnx};
use crate::error::{Result, bail, excerpt};
use crate::named::named_enum;

named_enum! {
    /// A file format for weights. Its name is its usual extension.
    FileFormat {
        /// Matrix Market.
        Mtx = "mtx",
        /// An ONNX model.
        Onnx = "onnx",
        /// spc's own container, which holds everything.
        Spc = "spc",
    }
}

impl FileFormat {
    /// The format that a file's extension asks for.
    pub(super) fn of_path(path: &Path) -> Option<Self> {
        path.extension()?.to_str()?.to_ascii_lowercase().parse().ok()
    }

    /// Fails with a guess at what the file is instead.
    pub(super) fn of_content(bytes: &[u8]) -> Result<Self> {
        if bytes.starts_with(container::MAGIC) {
            return Ok(Self::Spc);
        }
        let head = mtx::to_ascii_compatible(&bytes[..bytes.len().min(1 << 16)]);
        if mtx::has_banner(&head) {
            Ok(Self::Mtx)
        } else if onnx::is_model(bytes) {
            Ok(Self::Onnx)
        } else {
            bail!("{}", describe_stranger(&head))
        }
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
