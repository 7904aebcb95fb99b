//! Counts a grid's entries into a few pixels, in time that follows the entries and not the grid.
//!
//! The cells of the grid are grouped into bins. A large grid has many cells to a bin and one pixel for each bin, and a
//! small one has one cell to a bin and many pixels for it. A bin is the darker the more of its cells are stored, and
//! its hue says how many of those are weights and how many padding.

use std::ops::Range;

pub(super) type Color = [u8; 3];

pub(super) const PAPER: Color = [255, 255, 255];
pub(super) const WEIGHT: Color = [23, 78, 166];
pub(super) const PADDING: Color = [245, 166, 76];
const GRID: Color = [205, 208, 214];

/// Lines between blocks are left out if they would be fewer pixels apart than this.
const LEAST_LINE_SPACING: f64 = 8.0;
/// A line is drawn over a bin only if that has this many pixels a side, so that the line cannot hide it.
const LEAST_ZOOM_UNDER_LINES: usize = 4;
/// A very thin grid is stretched until its shorter side is this share of the longer.
const LEAST_ASPECT: f64 = 0.25;
/// If no bin is this full, the picture would be faint, and its shades are scaled to the fullest.
const FAINT_SHARE: f64 = 0.1;
/// The depth of colour of a bin that is nearly empty. A lone entry among millions of cells must still show.
const LEAST_DEPTH: f64 = 0.2;

/// How one side of the grid falls on pixels.
#[derive(Clone, Copy)]
struct PixelAxis {
    cells: usize,
    bins: usize,
    /// The pixels that a bin takes.
    zoom: usize,
    bins_per_cell: f64,
}

impl PixelAxis {
    fn new(cells: usize, pixels: f64) -> Self {
        let cells = cells.max(1);
        let pixels = pixels.max(1.0) as usize;
        // Bins of unequal sizes would show as stripes, so each has the same whole number of cells.
        let cells_per_bin = cells.div_ceil(pixels);
        let bins = cells.div_ceil(cells_per_bin);
        Self { cells, bins, zoom: pixels / bins, bins_per_cell: 1.0 / cells_per_bin as f64 }
    }

    /// The bin of a cell. Multiplying is faster than dividing, and the half keeps rounding away from the bin's edges.
    #[inline]
    fn bin(self, cell: usize) -> usize {
        (((cell as f64 + 0.5) * self.bins_per_cell) as usize).min(self.bins - 1)
    }

    fn cells_of(self, bin: usize) -> Range<usize> {
        let size = self.bins_per_cell.recip().round() as usize;
        bin * size..self.cells.min((bin + 1) * size)
    }

    /// Whether a line between blocks of `size` cells runs along this pixel.
    fn has_line(self, pixel: usize, size: usize) -> bool {
        let spacing = size as f64 * self.bins_per_cell * self.zoom as f64;
        let block = |pixel: usize| self.cells_of(pixel / self.zoom).start / size;
        spacing >= LEAST_LINE_SPACING && pixel > 0 && block(pixel) != block(pixel - 1)
    }
}

/// The counts of each bin, row after row, from which a picture is made.
pub(super) struct Raster {
    down: PixelAxis,
    across: PixelAxis,
    /// The weights in each bin.
    weights: Vec<u64>,
    /// The stored cells in each bin. They are counted only for a picture that shows padding.
    stored: Vec<u64>,
    /// The rows and columns of the blocks to outline.
    pub blocks: Option<(usize, usize)>,
}

/// Rows of pixels.
#[derive(Clone)]
pub(super) struct Bitmap {
    pub width: usize,
    pub height: usize,
    pub pixels: Vec<Color>,
}

impl Raster {
    /// A raster that keeps the grid's proportions within `side` pixels, unless it is very thin.
    pub fn new(rows: usize, cols: usize, side: usize) -> Self {
        let pixels = |cells: usize| side as f64 * (cells as f64 / rows.max(cols).max(1) as f64).max(LEAST_ASPECT);
        Self::with_axes(PixelAxis::new(rows, pixels(rows)), PixelAxis::new(cols, pixels(cols)))
    }

    /// A square, for axes that measure different things.
    pub fn stretched(rows: usize, cols: usize, side: usize) -> Self {
        Self::with_axes(PixelAxis::new(rows, side as f64), PixelAxis::new(cols, side as f64))
    }

    fn with_axes(down: PixelAxis, across: PixelAxis) -> Self {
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
            let overlap = cells.start.max(columns.start)..cells.end.min(columns.end);
            self.stored[start + bin] += overlap.len() as u64;
        }
    }

    pub fn render(&self) -> Bitmap {
        let Self { down, across, .. } = *self;
        let colors = self.bin_colors();
        let lines_cover_bins = down.zoom.min(across.zoom) >= LEAST_ZOOM_UNDER_LINES;
        let width = across.bins * across.zoom;
        let height = down.bins * down.zoom;
        let mut pixels = Vec::with_capacity(width * height);
        for y in 0..height {
            for x in 0..width {
                let is_line =
                    self.blocks.is_some_and(|(rows, cols)| down.has_line(y, rows) || across.has_line(x, cols));
                let bin = y / down.zoom * across.bins + x / across.zoom;
                pixels.push(match colors[bin] {
                    Some(_) if is_line && lines_cover_bins => GRID,
                    Some(color) => color,
                    None if is_line => GRID,
                    None => PAPER,
                });
            }
        }
        Bitmap { width, height, pixels }
    }

    /// The colour of each bin, or `None` for an empty one.
    fn bin_colors(&self) -> Vec<Option<Color>> {
        let bins = 0..self.weights.len();
        let fullest = bins.clone().map(|bin| self.filled_share(bin)).fold(f64::MIN_POSITIVE, f64::max);
        // Shades compare between pictures unless even the fullest bin would be faint.
        let darkest_share = if fullest < FAINT_SHARE { fullest } else { 1.0 };
        bins.map(|bin| self.bin_color(bin, darkest_share)).collect()
    }

    fn bin_color(&self, bin: usize, darkest_share: f64) -> Option<Color> {
        let filled = self.filled_cells(bin);
        if filled == 0 {
            return None;
        }
        let hue = mix(PADDING, WEIGHT, self.weights[bin] as f64 / filled as f64);
        let depth = LEAST_DEPTH + (1.0 - LEAST_DEPTH) * (self.filled_share(bin) / darkest_share).sqrt();
        Some(mix(PAPER, hue, depth))
    }

    /// The cells of a bin that hold a weight or padding.
    fn filled_cells(&self, bin: usize) -> u64 {
        self.weights[bin].max(self.stored[bin])
    }

    fn filled_share(&self, bin: usize) -> f64 {
        let rows = self.down.cells_of(bin / self.across.bins).len();
        let cols = self.across.cells_of(bin % self.across.bins).len();
        self.filled_cells(bin) as f64 / (rows as f64 * cols as f64)
    }
}

/// The colour that is `share` of the way from one to another.
fn mix(from: Color, to: Color, share: f64) -> Color {
    [0, 1, 2].map(|channel| (f64::from(from[channel]) * (1.0 - share) + f64::from(to[channel]) * share).round() as u8)
}

impl Bitmap {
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
        let inked: Vec<usize> = (0..image.pixels.len()).filter(|&index| image.pixels[index] != PAPER).collect();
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
