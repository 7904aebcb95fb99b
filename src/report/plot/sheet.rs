//! `--plot`: every layer's pictures on one sheet, with their captions and a key.

use std::convert::Infallible;
use std::io::{self, Write};

use embedded_graphics::mono_font::{MonoTextStyle, ascii::FONT_7X13};
use embedded_graphics::pixelcolor::Rgb888;
use embedded_graphics::prelude::*;
use embedded_graphics::text::{Baseline, Text};

use super::Picture;
use super::raster::{Color, Image, PADDING, PAPER, WEIGHT};

const MARGIN: usize = 16;
const LINE: usize = 16;
const LETTER: usize = 7;
const FRAME: Color = [150, 154, 162];

/// The pixels of a picture's longer side, on a sheet of `count`.
pub(crate) fn side_for(count: usize) -> usize {
    match count {
        ..=1 => 1024,
        2..=4 => 512,
        5..=256 => 256,
        _ => 128,
    }
}

/// Each picture comes with its layer's name.
pub(crate) fn write_sheet(pictures: &[(&str, Picture)], out: &mut impl Write) -> io::Result<()> {
    // An even number, so that a layer's two pictures stay side by side.
    let across = pictures.len().isqrt().next_multiple_of(2).min(pictures.len()).max(1);
    let cell = pictures.iter().map(|(_, picture)| picture.image.width).fold(36 * LETTER, usize::max) + MARGIN;
    let height = |row: &[(&str, Picture)]| {
        2 * LINE + row.iter().map(|(_, picture)| picture.image.height).fold(0, usize::max) + MARGIN
    };
    let width = MARGIN + across * cell;
    let total = MARGIN + pictures.chunks(across).map(height).sum::<usize>() + LINE + MARGIN / 2;
    let mut sheet = Image { width, height: total, pixels: vec![PAPER; width * total] };

    let mut top = MARGIN;
    for row in pictures.chunks(across) {
        for (place, (name, Picture { caption, image, .. })) in row.iter().enumerate() {
            let left = MARGIN + place * cell;
            let letters = (cell - MARGIN) / LETTER;
            let y = top + 2 * LINE;
            // A model's names differ at their ends.
            let name: String = name.chars().skip(name.chars().count().saturating_sub(letters)).collect();
            sheet.write(&name, left, top, [0; 3]);
            sheet.write(&caption.chars().take(letters).collect::<String>(), left, top + LINE - 1, [90, 94, 102]);
            sheet.fill(left - 1, y - 1, image.width + 2, image.height + 2, FRAME);
            for (line, pixels) in image.pixels.chunks(image.width).enumerate() {
                sheet.pixels[(y + line) * width + left..][..image.width].copy_from_slice(pixels);
            }
        }
        top += height(row);
    }
    let padding = pictures.iter().find_map(|(_, picture)| picture.padding).map(|name| (name, PADDING));
    for (place, (name, color)) in [("non-zero", WEIGHT)].into_iter().chain(padding).enumerate() {
        sheet.fill(MARGIN + place * 96, top + 1, 11, 11, color);
        sheet.write(name, MARGIN + place * 96 + LINE, top, [0; 3]);
    }
    out.write_all(&sheet.to_png()?)
}

impl Image {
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

impl OriginDimensions for Image {
    fn size(&self) -> Size {
        Size::new(self.width as u32, self.height as u32)
    }
}

impl DrawTarget for Image {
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
