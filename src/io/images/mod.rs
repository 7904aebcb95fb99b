//! Reads images: [`folder`] finds them, and [`decode`] gives the pixels of one.

mod decode;
mod folder;
mod orientation;

pub(crate) use decode::{COLOURS, Image, Size, is_image};
pub(crate) use folder::{ImageFile, ImageFolder};
