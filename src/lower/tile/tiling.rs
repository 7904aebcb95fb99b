//! The ways to cut a layer into tiles of positions and blocks of channels. `costs` ranks them.

use super::staging::{StagedAxis, StagingLayout, TapCopies};
use crate::lower::steps::{CellLayout, Extent, LayerStep, Machine, Multiplication};

/// A block has a multiple of this many channels, so that it splits no four channels of a 2:4 pattern.
const CHANNEL_STEP: usize = 4;
/// A block of packed x has a multiple of this many cells.
const CELL_STEP: usize = 2;

/// One way to cut a layer.
#[derive(Clone)]
pub(super) struct LayerTiling {
    /// The size of a tile and of a block, and how their copy lies.
    pub staging: StagingLayout,
    /// If the products read x where it is, the elements between its channels. Nothing is copied then.
    pub direct_stride: Option<usize>,
}

impl LayerTiling {
    pub fn is_direct(&self) -> bool {
        self.direct_stride.is_some()
    }

    /// What a product sees of a tile of this size. Lines that follow each other in x and in y are one long line.
    pub fn extent(&self, lines: usize, width: usize) -> Extent {
        let across = &self.staging.across;
        if width == across.output && width == across.extent() {
            Extent { lines: 1, width: lines * width }
        } else {
            Extent { lines, width }
        }
    }

    /// The distinct extents of all the tiles.
    pub fn extents(&self) -> Vec<Extent> {
        let mut extents = Vec::new();
        for lines in self.staging.down.tiles() {
            for columns in self.staging.across.tiles() {
                let extent = self.extent(lines.len(), columns.len());
                if !extents.contains(&extent) {
                    extents.push(extent);
                }
            }
        }
        extents
    }
}

/// All that the choice of a layer's tiling depends on.
pub(super) struct TilingProblem<'a> {
    pub layer: &'a LayerStep,
    pub packing: Option<CellLayout>,
    pub machine: Machine,
    /// The share of the weights that are not zero.
    pub density: f64,
    /// The elements between the channels of x, if products can read it in place.
    pub direct_stride: Option<usize>,
}

/// The lengths that cut `whole` into one, two, three and ever more parts, each a multiple of `step`.
fn part_lengths(whole: usize, step: usize) -> Vec<usize> {
    /// The number of parts grows by itself divided by this, rounded up, so that a long axis has few candidates.
    const GROWTH: usize = 8;
    let mut lengths = Vec::new();
    let mut parts = 1;
    while lengths.last().is_none_or(|&last| last > step) {
        lengths.push(whole.div_ceil(parts).next_multiple_of(step).min(whole));
        parts += parts.div_ceil(GROWTH);
    }
    lengths.dedup();
    lengths
}

impl TilingProblem<'_> {
    /// The channels of a group, or its cells if x is packed.
    pub fn channels(&self) -> usize {
        self.layer.group_channels().div_ceil(self.packing.unwrap_or(CellLayout::NONE).terms)
    }

    /// The tilings that the machine can run. There is at least one.
    pub fn candidates(&self) -> Vec<LayerTiling> {
        let [height, width] = self.layer.output_lengths();
        let is_narrow = height * width < Multiplication::FEWEST_WIDE;
        let taps_share_cells = self.packing.is_some_and(|packing| packing.words_of_tap(self.layer).is_some());
        if is_narrow || taps_share_cells || !self.machine.has_indexed_products {
            return vec![self.patches()];
        }

        // A tile is some whole lines, or else a piece of the only line.
        let mut tiles: Vec<Extent> = part_lengths(height, 1).into_iter().map(|lines| Extent { lines, width }).collect();
        if height == 1 {
            tiles.extend(part_lengths(width, self.machine.strip).into_iter().map(|width| Extent { lines: 1, width }));
        }
        let step = if self.packing.is_some() { CELL_STEP } else { CHANNEL_STEP };
        let mut candidates = Vec::new();
        for channels in part_lengths(self.channels(), step) {
            for &tile in &tiles {
                for across in [TapCopies::Shared, TapCopies::Separate] {
                    let staging = self.staging(tile, [TapCopies::Shared, across], channels);
                    candidates.push(LayerTiling { staging, direct_stride: None });
                }
            }
            if self.direct_stride.is_some() {
                let staging = self.staging(Extent { lines: height, width }, [TapCopies::Shared; 2], channels);
                candidates.push(LayerTiling { staging, direct_stride: self.direct_stride });
            }
        }
        candidates
    }

    /// The tiling that makes x a plain matrix: one block, with a copy for each tap.
    fn patches(&self) -> LayerTiling {
        let [height, width] = self.layer.output_lengths();
        let strip = self.machine.strip;
        let tile = if self.direct_stride.is_none() && height * width > strip {
            Extent { lines: (strip / width).clamp(1, height), width: width.min(strip) }
        } else {
            Extent { lines: height, width }
        };
        let staging = self.staging(tile, [TapCopies::Separate; 2], self.channels());
        LayerTiling { staging, direct_stride: self.direct_stride }
    }

    /// `copies` has an entry for the way down, and one for the way across.
    fn staging(&self, tile: Extent, copies: [TapCopies; 2], channels: usize) -> StagingLayout {
        let down = StagedAxis::new(self.layer, 0, tile.lines, copies[0]);
        let across = StagedAxis::new(self.layer, 1, tile.width, copies[1]);
        StagingLayout { down, across, channels }
    }
}
