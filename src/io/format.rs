//! The formats of weights, and how an input is recognised by its content.

use super::text::to_ascii_compatible;
use super::{boeing, container, matlab, mtx, npy, octave, onnx, safetensors, smtx, table, tflite, zip_archive};
use crate::error::{Result, bail, excerpt};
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
        /// A TensorFlow Lite model, which LiteRT and TFLite Micro run.
        Tflite = "tflite",
    }
}

/// The format of an input, which may be one that spc only reads.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum InputFormat {
    Writable(FileFormat),
    /// Harwell-Boeing or Rutherford-Boeing.
    Boeing,
    Matlab,
    /// Octave's text.
    Octave,
    /// A bare table of numbers.
    Table,
}

/// Enough of a file's start for the comments that can come before a banner.
const HEAD_BYTES: usize = 1 << 16;

const SEVEN_ZIP_MAGIC: &[u8] = b"7z\xBC\xAF";
const HDF5_MAGIC: &[u8] = b"\x89HDF";
/// The number of PETSc's class of matrices, big-endian.
const PETSC_MAGIC: &[u8] = &1_211_216u32.to_be_bytes();
/// The opcode that starts a Python pickle. The version of its protocol follows.
const PICKLE_PROTOCOL: u8 = 0x80;

impl FileFormat {
    pub(crate) fn extension(self) -> &'static str {
        if self == Self::Scipy { Self::Npz.name() } else { self.name() }
    }

    /// Whether a file of this format is a model with its graph, so that it cannot be made of layers alone.
    pub(crate) fn has_graph(self) -> bool {
        matches!(self, Self::Onnx | Self::Tflite)
    }

    /// The names of all the formats, for a message.
    pub(super) fn names() -> String {
        Self::ALL.iter().map(|format| format.name()).collect::<Vec<_>>().join(", ")
    }
}

impl InputFormat {
    /// The format of a file with these bytes. Fails with a guess at what the file is instead.
    ///
    /// If the user says that it `is_table`, only a signature can show that it is none.
    pub fn of_content(bytes: &[u8], is_table: bool) -> Result<Self> {
        let head = to_ascii_compatible(&bytes[..bytes.len().min(HEAD_BYTES)]);
        let writable = match bytes {
            _ if bytes.starts_with(container::MAGIC) => FileFormat::Spc,
            _ if bytes.starts_with(npy::MAGIC) => FileFormat::Npy,
            _ if tflite::is_model(bytes) => FileFormat::Tflite,
            _ if zip_archive::is_zip(bytes) => FileFormat::Npz,
            _ if mtx::has_banner(&head) => FileFormat::Mtx,
            _ if head.trim_ascii_start().starts_with("%%MatrixMarket\u{a0}".as_bytes()) => {
                bail!("the input seems to be Matrix Market with no-break spaces; replace them with plain ones")
            }
            _ if matlab::is_mat(bytes) => return Ok(Self::Matlab),
            _ if boeing::is_boeing(&head) => return Ok(Self::Boeing),
            _ if octave::is_octave(&head) => return Ok(Self::Octave),
            _ if is_table && table::is_text(&head) => return Ok(Self::Table),
            _ if safetensors::is_index(&head) => FileFormat::Safetensors,
            _ if smtx::is_smtx(&head) => FileFormat::Smtx,
            // The binary formats below have no signature, and a table can happen to start as they do.
            _ if table::is_text(&head) && table::is_table(&to_ascii_compatible(bytes)) => return Ok(Self::Table),
            _ if safetensors::is_file(bytes) => FileFormat::Safetensors,
            _ if onnx::is_model(bytes) => FileFormat::Onnx,
            _ if onnx::is_tensor(bytes) => FileFormat::Pb,
            _ => bail!("{}", describe_unknown(&head)),
        };
        Ok(Self::Writable(writable))
    }
}

/// Says what a file that spc cannot read seems to be, and what to do about it.
fn describe_unknown(head: &[u8]) -> String {
    let text = head.trim_ascii_start();
    let first = text.split(|byte| b"\r\n".contains(byte)).next().unwrap_or_default();
    let seems = match first {
        [] => return "the input is empty".to_owned(),
        _ if first.starts_with(b"version https://git-lfs") => "a Git LFS pointer; fetch the file with `git lfs pull`",
        _ if first.starts_with(SEVEN_ZIP_MAGIC) || first.starts_with(b"Rar!") => {
            "a 7z or RAR archive; extract it first"
        }
        _ if first.starts_with(b"GGUF") => "GGUF; get the model as safetensors or ONNX",
        _ if first.starts_with(HDF5_MAGIC) => "HDF5; export it to ONNX or safetensors",
        _ if first.starts_with(b"Octave-1-") => "Octave's binary format; save it again with -v7 or -text",
        _ if matlab::is_level_4(head) => "a MAT-file of version 4; save it again with -v7",
        _ if head.starts_with(PETSC_MAGIC) => "a PETSc binary; view it as ascii_matrixmarket",
        _ if first.starts_with(b"MATLAB") => "a MAT-file that is cut short or damaged",
        [PICKLE_PROTOCOL, 2..=5, ..] => "a Python pickle; save it as safetensors, or export it to ONNX",
        [b'<', ..] => "an HTML page; download the file itself",
        [b'%', ..] => table::NO_BANNER,
        _ => {
            let formats = format!("{}, Harwell-Boeing, MATLAB or Octave", FileFormat::names());
            return format!(
                "the input starts with {}; expected one of the formats {formats}, or a table of numbers",
                excerpt(first)
            );
        }
    };
    format!("the input seems to be {seems}")
}
