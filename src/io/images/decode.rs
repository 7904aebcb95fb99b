//! Decodes a JPEG or PNG file to red, green and blue bytes, and refuses one that is damaged.

use std::fmt::Display;
use std::io::Cursor;
use std::path::Path;

use zune_jpeg::JpegDecoder;
use zune_jpeg::errors::DecodeErrors;
use zune_jpeg::zune_core::bytestream::ZCursor;
use zune_jpeg::zune_core::colorspace::ColorSpace;
use zune_jpeg::zune_core::options::DecoderOptions;

use super::orientation::Orientation;
use super::size::Size;
use crate::error::{Error, Result, bail};
use crate::io::Bytes;
use crate::limits::Limits;

/// Red, green and blue.
pub(crate) const COLOURS: usize = 3;

const JPEG_MAGIC: &[u8] = b"\xFF\xD8\xFF";
const PNG_MAGIC: &[u8] = b"\x89PNG";
/// How many bytes [`is_image`] looks at.
pub(super) const SIGNATURE_BYTES: usize = PNG_MAGIC.len();

/// The most memory that decoding takes for a pixel: four coefficients of 16 bits in a progressive JPEG, and the result.
const WORKING_BYTES_PER_PIXEL: u128 = 11;

/// An image as it is stored, which may be on its side.
pub(crate) struct Image {
    pub size: Size,
    /// The [`COLOURS`] of each pixel, row by row.
    pub pixels: Vec<u8>,
    pub orientation: Orientation,
}

impl Image {
    /// Decodes a file by its content, whatever its name says.
    pub fn open(path: &Path, limits: &Limits) -> Result<Self> {
        let bytes = Bytes::open(path, limits)?;
        if bytes.starts_with(JPEG_MAGIC) {
            decode_jpeg(&bytes, limits)
        } else if bytes.starts_with(PNG_MAGIC) {
            decode_png(&bytes, limits)
        } else if bytes.is_empty() {
            bail!("the file is empty; replace or remove it")
        } else {
            bail!("it is neither a JPEG nor a PNG image, despite its name; convert or remove it")
        }
    }
}

/// Whether a file starts as a JPEG or a PNG does.
pub(crate) fn is_image(start: &[u8]) -> bool {
    start.starts_with(JPEG_MAGIC) || start.starts_with(PNG_MAGIC)
}

/// Refuses an image whose header claims too many pixels, before there is memory for them.
fn check_size(size: Size, file: &[u8], limits: &Limits) -> Result<()> {
    limits.check_memory(&format!("decoding its {size}"), size.area() * WORKING_BYTES_PER_PIXEL)?;
    limits.check_ratio(file.len() as u64, (size.area() * COLOURS as u128) as u64)
}

fn damaged(reason: impl Display) -> Error {
    Error::input(format!("the image is damaged ({}); replace or remove it", reason.to_string().trim()))
}

fn jpeg_error(error: DecodeErrors) -> Error {
    match error {
        DecodeErrors::Unsupported(kind) => Error::input(format!("spc cannot read this kind of JPEG ({kind:?})")),
        _ if error.is_recoverable_eof() => damaged("it is cut short"),
        _ => damaged(error),
    }
}

fn decode_jpeg(file: &[u8], limits: &Limits) -> Result<Image> {
    let options = DecoderOptions::default().set_max_width(usize::MAX).set_max_height(usize::MAX);
    let options = options.jpeg_set_out_colorspace(ColorSpace::RGB);
    // Cameras leave stray bytes between the headers, which harm no pixel.
    let mut decoder = JpegDecoder::new_with_options(ZCursor::new(file), options.set_strict_mode(false));
    decoder.decode_headers().map_err(jpeg_error)?;
    let header = decoder.info().expect("the headers are decoded");
    let size = Size { height: header.height.into(), width: header.width.into() };
    check_size(size, file, limits)?;

    // A lenient decoder would fill whatever it cannot read with grey.
    decoder.set_options(options.set_strict_mode(true));
    let pixels = decoder.decode().map_err(jpeg_error)?;
    if pixels.is_empty() || pixels.len() as u128 != size.area() * COLOURS as u128 {
        return Err(damaged("its header does not give its size"));
    }
    let orientation = decoder.exif().map(|exif| Orientation::of_exif(exif)).unwrap_or_default();
    Ok(Image { size, pixels, orientation })
}

fn decode_png(file: &[u8], limits: &Limits) -> Result<Image> {
    let mut decoder = png::Decoder::new(Cursor::new(file));
    decoder.set_transformations(png::Transformations::normalize_to_color8());
    decoder.set_ignore_text_chunk(true);
    decoder.set_ignore_iccp_chunk(true);
    let header = decoder.read_header_info().map_err(damaged)?;
    let size = Size { height: header.height as usize, width: header.width as usize };
    check_size(size, file, limits)?;

    let mut reader = decoder.read_info().map_err(damaged)?;
    let mut stored = vec![0; reader.output_buffer_size().ok_or_else(|| damaged("it is too large"))?];
    let frame = reader.next_frame(&mut stored).map_err(damaged)?;
    if frame.buffer_size() != stored.len() {
        return Err(damaged("its first frame does not fill it"));
    }
    // The orientation may come after the pixels.
    reader.finish().map_err(damaged)?;
    let orientation = reader.info().exif_metadata.as_deref().map(Orientation::of_exif).unwrap_or_default();

    // Alpha is dropped, as by the loaders that models are trained with.
    let colours_of = |pixel: &[u8]| match *pixel {
        [red, green, blue, ..] => [red, green, blue],
        _ => [pixel[0]; COLOURS],
    };
    let pixels = stored.chunks_exact(frame.color_type.samples()).flat_map(colours_of).collect();
    Ok(Image { size, pixels, orientation })
}
