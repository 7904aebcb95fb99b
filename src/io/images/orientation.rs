//! The orientation tag of Exif. A camera stores its pixels as the sensor saw them, and notes how it was held.

use exif::{In, Reader, Tag};

use super::size::Size;

/// How the stored pixels are turned upright: first mirrored as the flags say, and then transposed.
#[derive(Clone, Copy, Default)]
pub(crate) struct Orientation {
    reverses_rows: bool,
    reverses_columns: bool,
    is_transposed: bool,
}

impl Orientation {
    /// Reads the tag. Viewers show an image as it is stored if its tag is missing or unreadable, and so does this.
    pub(super) fn of_exif(exif: &[u8]) -> Self {
        let fields = Reader::new().continue_on_error(true).read_raw(exif.to_vec());
        let fields = fields.or_else(|error| error.distill_partial_result(drop)).ok();
        let tag = fields.and_then(|fields| fields.get_field(Tag::Orientation, In::PRIMARY)?.value.get_uint(0));
        Self {
            reverses_rows: matches!(tag, Some(3 | 4 | 6 | 7)),
            reverses_columns: matches!(tag, Some(2 | 3 | 7 | 8)),
            is_transposed: matches!(tag, Some(5..=8)),
        }
    }

    /// Turns the stored size into the upright one, or back.
    pub fn turn(self, size: Size) -> Size {
        if self.is_transposed { Size { height: size.width, width: size.height } } else { size }
    }

    /// Returns the index of an upright pixel among pixels of the size `stored`.
    pub fn stored_index(self, stored: Size, row: usize, column: usize) -> usize {
        let [row, column] = if self.is_transposed { [column, row] } else { [row, column] };
        let row = if self.reverses_rows { stored.height - 1 - row } else { row };
        let column = if self.reverses_columns { stored.width - 1 - column } else { column };
        row * stored.width + column
    }
}
