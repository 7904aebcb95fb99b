//! Reads images: [`folder`] finds them, and [`decode`] gives the pixels of one.

mod decode;
mod folder;
mod orientation;
mod size;

pub(crate) use decode::{COLOURS, Image, is_image};
pub(crate) use folder::{ImageFile, ImageFolder};
pub(crate) use size::Size;
