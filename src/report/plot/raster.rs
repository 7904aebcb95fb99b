//! Counts a grid's entries into a few pixels, in time that follows the entries and not the grid.

use std::ops::Range;

pub(super) type Color = [u8; 3];

pub(super) const PAPER: Color = [255, 255, 255];
pub(super) const WEIGHT: Color = [23, 78, 166];
pub(super) const PADDING: Color = [245, 166, 76];
const GRID: Color = [205, 208, 214];

/// How one side of the grid falls on pixels.
#[derive(Clone, Copy)]
struct Axis {
    cells: usize,
    bins: usize,
    /// The pixels that a bin takes.
    zoom: usize,
    bins_per_cell: f64,
}

impl Axis {
    fn new(cells: usize, pixels: f64) -> Self {
        let cells = cells.max(1);
        let pixels = pixels.max(1.0) as usize;
        // Bins of unequal sizes would show as stripes, so each has the same whole number of cells.
        let cells_per_bin = cells.div_ceil(pixels);
        let bins = cells.div_ceil(cells_per_bin);
        Self { cells, bins, zoom: pixels / bins, bins_per_cell: 1.0 / cells_per_bin as f64 }
    }

    #[inline]
    fn bin(self, cell: usize) -> usize {
        (((cell as f64 + 0.5) * self.bins_per_cell) as usize).min(self.bins - 1)
    }

    fn cells_of(self, bin: usize) -> Range<usize> {
        let size = self.bins_per_cell.recip().round() as usize;
        bin * size..self.cells.min((bin + 1) * size)
    }

    /// Whether a line between blocks of `size` cells runs along this pixel. Lines too close to tell apart are left out.
    fn has_line(self, pixel: usize, size: usize) -> bool {
        let block = |pixel: usize| self.cells_of(pixel / self.zoom).start / size;
        size as f64 * self.bins_per_cell * self.zoom as f64 >= 8.0 && pixel > 0 && block(pixel) != block(pixel - 1)
    }
}

pub(super) struct Raster {
    down: Axis,
    across: Axis,
    /// By bin: its weights, and its stored cells if padding is stored too.
    weights: Vec<u64>,
    stored: Vec<u64>,
    /// The rows and columns of the blocks to outline.
    pub blocks: Option<(usize, usize)>,
}

/// Rows of pixels.
#[derive(Clone)]
pub(super) struct Image {
    pub width: usize,
    pub height: usize,
    pub pixels: Vec<Color>,
}

impl Raster {
    /// Keeps the grid's proportions within `side` pixels, but stretches a very thin one to a quarter of that.
    pub fn new(rows: usize, cols: usize, side: usize) -> Self {
        let pixels = |cells: usize| side as f64 * (cells as f64 / rows.max(cols).max(1) as f64).max(0.25);
        Self::with_axes(Axis::new(rows, pixels(rows)), Axis::new(cols, pixels(cols)))
    }

    /// A square, for axes that measure different things.
    pub fn stretched(rows: usize, cols: usize, side: usize) -> Self {
        Self::with_axes(Axis::new(rows, side as f64), Axis::new(cols, side as f64))
    }

    fn with_axes(down: Axis, across: Axis) -> Self {
        let bins = vec![0; down.bins * across.bins];
        Self { down, across, weights: bins.clone(), stored: bins, blocks: None }
    }

    #[inline]
    pub fn add_weight(&mut self, row: usize, column: usize) {
        self.weights[self.down.bin(row) * self.across.bins + self.across.bin(column)] += 1;
    }

    /// Says that these cells are stored. Those that get no weight are padding.
    pub fn add_stored(&mut self, row: usize, columns: Range<usize>) {
        let start = self.down.bin(row) * self.across.bins;
        for bin in self.across.bin(columns.start)..=self.across.bin(columns.end.saturating_sub(1)) {
            let cells = self.across.cells_of(bin);
            self.stored[start + bin] +=
                cells.end.min(columns.end).saturating_sub(cells.start.max(columns.start)) as u64;
        }
    }

    pub fn render(&self) -> Image {
        let Self { down, across, .. } = *self;
        let share = |bin: usize| {
            let area = down.cells_of(bin / across.bins).len() as f64 * across.cells_of(bin % across.bins).len() as f64;
            self.weights[bin].max(self.stored[bin]) as f64 / area
        };
        let fullest = (0..self.weights.len()).map(share).fold(f64::MIN_POSITIVE, f64::max);
        // Shades compare between pictures unless even the fullest bin would be faint.
        let fullest = if fullest < 0.1 { fullest } else { 1.0 };
        let color = |bin: usize| match self.weights[bin].max(self.stored[bin]) {
            0 => None,
            cells => {
                // A lone entry among millions of cells must still show.
                let depth = 0.2 + 0.8 * (share(bin) / fullest).sqrt();
                Some(mix(PAPER, mix(PADDING, WEIGHT, self.weights[bin] as f64 / cells as f64), depth))
            }
        };
        let colors: Vec<Option<Color>> = (0..self.weights.len()).map(color).collect();
        let width = across.bins * across.zoom;
        let height = down.bins * down.zoom;
        let pixel = |at: usize| {
            let y = at / width;
            let x = at % width;
            let is_line = self.blocks.is_some_and(|(rows, cols)| down.has_line(y, rows) || across.has_line(x, cols));
            let color = colors[y / down.zoom * across.bins + x / across.zoom];
            // A line must not hide a cell that has only that one pixel.
            color.filter(|_| !is_line || down.zoom.min(across.zoom) < 4).unwrap_or(if is_line { GRID } else { PAPER })
        };
        Image { width, height, pixels: (0..width * height).map(pixel).collect() }
    }
}

fn mix(from: Color, to: Color, share: f64) -> Color {
    [0, 1, 2].map(|channel| (f64::from(from[channel]) * (1.0 - share) + f64::from(to[channel]) * share).round() as u8)
}

impl Image {
    pub fn to_png(&self) -> std::io::Result<Vec<u8>> {
        let mut bytes = Vec::new();
        let mut encoder = png::Encoder::new(&mut bytes, self.width as u32, self.height as u32);
        encoder.set_color(png::ColorType::Rgb);
        // Flat colours and noise both compress best unfiltered.
        encoder.set_filter(png::Filter::NoFilter);
        let mut writer = encoder.write_header()?;
        writer.write_image_data(self.pixels.as_flattened())?;
        writer.finish()?;
        Ok(bytes)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_entry_of_a_huge_grid_shows_where_it_lies() {
        let mut raster = Raster::new(400_000_000, 400_000_000, 100);
        raster.add_weight(399_999_999, 4_000_000);
        let image = raster.render();
        let inked: Vec<usize> = (0..image.pixels.len()).filter(|&at| image.pixels[at] != PAPER).collect();
        assert_eq!((image.width, image.height, inked), (100, 100, vec![9901]));
    }

    #[test]
    fn a_stored_cell_with_no_weight_is_padding() {
        let mut raster = Raster::new(3, 3, 3);
        raster.add_stored(1, 0..2);
        raster.add_weight(1, 0);
        assert_eq!(raster.render().pixels[3..6], [WEIGHT, PADDING, PAPER]);
    }
}
