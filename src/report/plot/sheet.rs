//! `--plot`: every layer's pictures on one sheet, with their captions and a key.

use std::convert::Infallible;
use std::io::{self, Write};

use embedded_graphics::mono_font::{MonoTextStyle, ascii::FONT_7X13};
use embedded_graphics::pixelcolor::Rgb888;
use embedded_graphics::prelude::*;
use embedded_graphics::text::{Baseline, Text};

use super::Picture;
use super::raster::{Bitmap, Color, PADDING, PAPER, WEIGHT};

/// The pixels around the sheet, and between its pictures.
const MARGIN: usize = 16;
const LINE_HEIGHT: usize = 16;
const LETTER_WIDTH: usize = 7;
/// A layer's name and a caption stand above each picture.
const HEADING_HEIGHT: usize = 2 * LINE_HEIGHT;
/// However narrow the pictures are, their headings have room for so many letters.
const LEAST_LETTERS: usize = 36;
/// The side of a colour's square in the key, and the pixels from one such square to the next.
const SWATCH_SIDE: usize = 11;
const KEY_SPACING: usize = 96;

const FRAME: Color = [150, 154, 162];
const BLACK: Color = [0, 0, 0];
const GREY: Color = [90, 94, 102];

/// The pixels of a picture's longer side, on a sheet of `count`.
pub(crate) fn side_for(count: usize) -> usize {
    match count {
        ..=1 => 1024,
        2..=4 => 512,
        5..=256 => 256,
        _ => 128,
    }
}

/// Writes a PNG with the pictures in a roughly square grid. Each picture comes with its layer's name.
pub(crate) fn write_sheet(pictures: &[(&str, Picture)], out: &mut impl Write) -> io::Result<()> {
    // A row has an even number of pictures, so that a layer's two stay side by side.
    let across = pictures.len().isqrt().next_multiple_of(2).min(pictures.len()).max(1);
    let widest = pictures.iter().map(|(_, picture)| picture.image.width).max().unwrap_or(0);
    let column_width = widest.max(LEAST_LETTERS * LETTER_WIDTH);
    let width = MARGIN + across * (column_width + MARGIN);
    let grid_height: usize = pictures.chunks(across).map(row_height).sum();
    let height = MARGIN + grid_height + LINE_HEIGHT + MARGIN / 2;
    let mut sheet = Bitmap { width, height, pixels: vec![PAPER; width * height] };

    let mut top = MARGIN;
    for row in pictures.chunks(across) {
        for (column, (name, picture)) in row.iter().enumerate() {
            let left = MARGIN + column * (column_width + MARGIN);
            draw_heading(&mut sheet, name, &picture.caption, left, top, column_width / LETTER_WIDTH);
            sheet.paste_framed(&picture.image, left, top + HEADING_HEIGHT);
        }
        top += row_height(row);
    }
    draw_key(&mut sheet, pictures, top);
    out.write_all(&sheet.to_png()?)
}

/// The height of a row of pictures, with their headings and the margin below.
fn row_height(row: &[(&str, Picture)]) -> usize {
    let tallest = row.iter().map(|(_, picture)| picture.image.height).max().unwrap_or(0);
    HEADING_HEIGHT + tallest + MARGIN
}

/// Writes a name and a caption, each cut to so many `letters`.
fn draw_heading(sheet: &mut Bitmap, name: &str, caption: &str, left: usize, top: usize, letters: usize) {
    // A model's names differ at their ends, so a long one loses its start.
    let name: String = name.chars().skip(name.chars().count().saturating_sub(letters)).collect();
    let caption: String = caption.chars().take(letters).collect();
    sheet.write(&name, left, top, BLACK);
    sheet.write(&caption, left, top + LINE_HEIGHT - 1, GREY);
}

/// Says what the colours mean. Padding goes by the name that the first picture with any gives it.
fn draw_key(sheet: &mut Bitmap, pictures: &[(&str, Picture)], top: usize) {
    let mut entries = vec![("non-zero", WEIGHT)];
    if let Some(name) = pictures.iter().find_map(|(_, picture)| picture.padding) {
        entries.push((name, PADDING));
    }
    for (number, (name, color)) in entries.into_iter().enumerate() {
        let left = MARGIN + number * KEY_SPACING;
        sheet.fill(left, top + 1, SWATCH_SIDE, SWATCH_SIDE, color);
        sheet.write(name, left + LINE_HEIGHT, top, BLACK);
    }
}

impl Bitmap {
    /// Copies another image into this one, with a frame of one pixel around it.
    fn paste_framed(&mut self, image: &Bitmap, left: usize, top: usize) {
        self.fill(left - 1, top - 1, image.width + 2, image.height + 2, FRAME);
        for (y, pixels) in (top..).zip(image.pixels.chunks(image.width)) {
            self.pixels[y * self.width + left..][..image.width].copy_from_slice(pixels);
        }
    }

    fn fill(&mut self, left: usize, top: usize, width: usize, height: usize, color: Color) {
        for y in top..top + height {
            self.pixels[y * self.width + left..][..width].fill(color);
        }
    }

    fn write(&mut self, text: &str, left: usize, top: usize, [red, green, blue]: Color) {
        let style = MonoTextStyle::new(&FONT_7X13, Rgb888::new(red, green, blue));
        let Ok(_) = Text::with_baseline(text, Point::new(left as i32, top as i32), style, Baseline::Top).draw(self);
    }
}

// These two traits let embedded-graphics draw text on an image.
impl OriginDimensions for Bitmap {
    fn size(&self) -> Size {
        Size::new(self.width as u32, self.height as u32)
    }
}

impl DrawTarget for Bitmap {
    type Color = Rgb888;
    type Error = Infallible;

    fn draw_iter<I: IntoIterator<Item = Pixel<Rgb888>>>(&mut self, pixels: I) -> Result<(), Infallible> {
        let bounds = self.bounding_box();
        for Pixel(Point { x, y }, color) in pixels.into_iter().filter(|pixel| bounds.contains(pixel.0)) {
            self.pixels[y as usize * self.width + x as usize] = [color.r(), color.g(), color.b()];
        }
        Ok(())
    }
}
