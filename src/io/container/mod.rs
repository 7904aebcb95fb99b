//! `.spc`, the container that holds layers with everything that spc knows about them.
//!
//! A bincode header describes the layers. Their arrays follow, each behind a descriptor of its own,
//! so that a model can be written to a pipe one layer at a time. `docs/formats.md` gives the bytes.

mod header;
mod read;
mod write;

use bincode::config::{self, Config};

pub(crate) use read::Container;
pub(crate) use write::{write_end, write_header, write_layer};

pub(crate) const MAGIC: &[u8; 8] = b"\x89SPC\r\n\x1a\n";
const VERSION: u32 = 1;
/// The header, each descriptor and each array are padded with zeros to a multiple of this.
const ALIGNMENT: usize = 64;
/// Bounds what bincode allocates on the word of a damaged header.
const LARGEST_HEADER: usize = 256 << 20;

/// The offsets of the fields that follow the magic number, before the header.
mod preamble {
    /// The format's version, as a u32.
    pub const VERSION: usize = 8;
    /// The header's CRC-32.
    pub const CHECKSUM: usize = 12;
    /// The header's length in bytes, as a u64.
    pub const LENGTH: usize = 16;
    pub const END: usize = 24;
}

/// The offsets of the fields in the descriptor before an array.
mod descriptor {
    /// The array's role, as a u32.
    pub const ROLE: usize = 0;
    /// The CRC-32 of the role and the array.
    pub const CHECKSUM: usize = 4;
    /// The array's length in bytes, as a u64.
    pub const LENGTH: usize = 8;
    pub const END: usize = 16;
}

/// What an array is to its layer. The numbers are part of the format.
#[derive(Clone, Copy, PartialEq)]
enum ArrayRole {
    /// The stored rows and columns, as two u64. It opens a layer.
    Shape = 0,
    DenseF32 = 1,
    DenseF64 = 2,
    RowIds = 3,
    Starts = 4,
    Columns = 5,
    Values = 6,
    RowMap = 7,
    ColMap = 8,
    Bias = 9,
    /// An empty array that closes the file, which shows that nothing was cut off.
    End = 10,
    Scales = 11,
}

/// How many roles there are.
const ROLES: usize = ArrayRole::Scales as usize + 1;

fn header_encoding() -> impl Config {
    config::standard().with_limit::<LARGEST_HEADER>()
}

/// The checksum in an array's descriptor. It covers the role too, so that damage cannot swap two arrays.
fn array_checksum(role: u32, bytes: &[u8]) -> u32 {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(&role.to_le_bytes());
    hasher.update(bytes);
    hasher.finalize()
}
