//! The height and the width of an image, which decoding, turning and resizing all speak of.

use std::fmt::{self, Display};

/// The size of an image, in pixels.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Size {
    pub height: usize,
    pub width: usize,
}

impl Size {
    pub fn square(side: usize) -> Self {
        Self { height: side, width: side }
    }

    /// The number of pixels, in a type that cannot overflow.
    pub fn area(self) -> u128 {
        self.height as u128 * self.width as u128
    }
}

impl Display for Size {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} x {} pixels", self.width, self.height)
    }
}
