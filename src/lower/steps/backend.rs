//! What tiling asks of a target: routines that take pointers, with every size built in.

use super::{Bounds, ByteBackend, Constants, LayerStep, Machine, Routine};
use crate::error::Result;
use crate::lower::loops::Nest;
use crate::matrix::{Dtype, Element, Sparse};

/// A target that gathers routines while a model is tiled.
pub(crate) trait Backend {
    fn machine(&self) -> Machine;

    /// The most bytes of the arena, of the constants, and of a tensor.
    ///
    /// No object on RV32 can pass 2 GiB, and `lla` reaches no farther on RV64. The code needs some of that distance.
    fn reach(&self) -> usize {
        const ROOM_FOR_CODE: usize = 64 << 20;
        i32::MAX as usize - ROOM_FOR_CODE
    }

    /// A routine that runs a nest. It takes a pointer for each of the nest's cursors.
    fn nest(&mut self, nest: &Nest) -> Result<Routine>;

    /// The routines of its integer layers, if it multiplies signed bytes as they are.
    fn byte_backend(&mut self) -> Option<&mut dyn ByteBackend> {
        None
    }

    /// How the product of an integer layer wants its bytes, if not as i16.
    fn packing(&self, _layer: &LayerStep) -> Option<CellLayout> {
        None
    }

    /// For each block of a product, a routine for each extent. They take x, y, and in the first block any addend.
    fn multiplication(&mut self, task: &Multiplication<'_>, constants: &mut Constants) -> Result<Vec<Vec<Routine>>>;

    /// Whether an integer layer is for [`Self::whole_layer`], and not to be cut into tiles.
    fn takes_whole(&self, _layer: &LayerStep) -> bool {
        false
    }

    /// A routine that runs an integer layer on one image. It takes x, the finish's cursors but that of the sums, and
    /// its workspace.
    fn whole_layer(&mut self, _task: &WholeLayer<'_>, _constants: &mut Constants) -> LayerRoutine {
        unreachable!("this target has no whole layers")
    }

    /// A routine that runs a stencil. It takes x, y, and the parameters: for each channel, its bias and its weights.
    ///
    /// Only a machine that `has_masks` is asked.
    fn stencil(&mut self, _stencil: &Stencil, _constants: &mut Constants) -> Routine {
        unreachable!("this target has no masks")
    }
}

/// What the passes over a graph know of a target.
#[derive(Clone, Copy)]
pub(crate) struct Traits {
    /// Whether the target gains from zeros only in weights that fit 2:4, with two of each group of four kept.
    pub needs_two_of_four: bool,
    /// Whether the target has products of integers.
    pub has_integers: bool,
    /// Whether the target may have no floating point, so that a quantised model is to compute in integers alone.
    pub fixed_point: bool,
    /// Whether the results of integer layers lie with their channels last, so that a line of an image is one run.
    pub has_channels_last: bool,
}

impl Traits {
    pub const USUAL: Self =
        Self { needs_two_of_four: false, has_integers: true, fixed_point: false, has_channels_last: false };
}

/// The layouts of a product that multiplies bytes several at a time. It adds no bias.
///
/// An element of x is then a *cell*: the unsigned bytes of neighbouring channels at one position.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct CellLayout {
    /// The bytes of a cell, which are a multiple of four. Each is one term of a sum.
    pub terms: usize,
    /// An element of y has the sums of this many outputs.
    pub outputs: usize,
    /// Lines are rounded up to a multiple of this. What lies past their ends is read, and then ignored.
    pub positions: usize,
    /// The rows of y are rounded up to a multiple of this.
    pub panel_rows: usize,
    /// The weights fit 2:4, and only two of each four are stored.
    pub is_sparse: bool,
}

impl CellLayout {
    /// The layout of a product that packs nothing.
    pub const NONE: Self = Self { terms: 1, outputs: 1, positions: 1, panel_rows: 1, is_sparse: false };

    /// The words that a tap's channels take, if they are so few that several taps share a long cell.
    pub fn words_of_tap(self, layer: &LayerStep) -> Option<usize> {
        /// The bytes of the shortest cell that taps share.
        const SHORTEST_SHARED: usize = 16;
        let words = layer.group_channels().div_ceil(size_of::<u32>());
        let holds_two_taps = self.terms >= 2 * words * size_of::<u32>();
        (holds_two_taps && self.terms >= SHORTEST_SHARED && layer.taps() > 1).then_some(words)
    }

    /// The cells that all the taps take together, if several taps share a cell.
    pub fn cells_of_taps(self, layer: &LayerStep) -> Option<usize> {
        let bytes_of_tap = self.words_of_tap(layer)? * size_of::<u32>();
        Some((bytes_of_tap * layer.taps()).div_ceil(self.terms))
    }
}

/// y = W x, where each row of x and of y is a run of neighbouring elements.
pub(crate) struct Multiplication<'a> {
    /// W, in equal blocks of columns. The first starts the sums, the others add to y, and the last applies the bounds.
    pub matrix: &'a Sparse,
    /// For each column of a block, where the row of x that it multiplies starts, as a multiple of `unit` elements.
    pub places: &'a [u32],
    /// The elements of x in a unit of `places`.
    pub unit: usize,
    /// The elements between the rows of y.
    pub y_stride: usize,
    /// The sizes of the layer's tiles, each of which needs its routines.
    pub extents: &'a [Extent],
    /// How many strips of positions the whole layer has. The more there are, the more code a faster routine is worth.
    pub strips: usize,
    /// The elements of x between the lines of an extent.
    pub x_line_stride: usize,
    /// The elements of y between the lines of an extent.
    pub y_line_stride: usize,
    /// f32, or for sums of i32 the type that holds the weights. x is then i16, unless it is packed.
    pub weight_type: Dtype,
    pub packing: Option<CellLayout>,
    /// For each row, the bits of the f32 or i32 at which its sums start.
    pub bias: &'a [u32],
    pub has_addend: bool,
    pub bounds: Bounds,
}

/// The positions of one call: some lines of an image.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Extent {
    pub lines: usize,
    pub width: usize,
}

impl Multiplication<'_> {
    /// With fewer positions than this, x is one block whose columns are in order, so vectors can run along the outputs.
    pub const FEWEST_WIDE: usize = 4;

    pub fn rows(&self) -> usize {
        self.matrix.rows
    }

    pub fn is_integer(&self) -> bool {
        !self.weight_type.is_float()
    }

    /// How many blocks the matrix's columns are cut into.
    pub fn blocks(&self) -> usize {
        let columns_per_place = self.packing.unwrap_or(CellLayout::NONE).terms;
        self.matrix.cols / (self.places.len() * columns_per_place)
    }

    /// Whether there are so few positions that vectors should run along the outputs.
    pub fn is_narrow(&self) -> bool {
        let is_in_order = self.places.iter().enumerate().all(|(column, &place)| column == place as usize);
        let is_short = |extent: &Extent| extent.lines == 1 && extent.width < Self::FEWEST_WIDE;
        self.blocks() == 1 && self.extents.iter().all(is_short) && is_in_order
    }
}

/// An integer layer on one image, for a target that goes through the positions itself.
pub(crate) struct WholeLayer<'a> {
    pub layer: &'a LayerStep,
    /// The elements between the channels of x, between its lines, and between its columns.
    pub x_strides: [isize; 3],
    pub zero_point: i32,
    /// What becomes of the sums. Its two loops are the outputs and the positions.
    pub finish: &'a Nest,
    /// The cursor through which the finish loads the sums. It has no stride between the outputs.
    pub sums_cursor: usize,
    /// About the most bytes that the routine should need besides x and its results.
    pub room: usize,
}

/// The routine of a [`WholeLayer`], and the order of its work, which says where its results may lie.
#[derive(Clone, Copy)]
pub(crate) struct LayerRoutine {
    pub routine: Routine,
    /// The routine takes the positions in order, in strips of this many.
    pub strip: usize,
    pub order: StripOrder,
}

/// How much of what a strip needs of x is read before any of its results is written.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum StripOrder {
    AllFirst,
    /// Each output is written once its own group's channels are read.
    ByGroup,
}

/// A depthwise convolution in which each tap is the same distance from every output, and masked where it is padding.
///
/// At least two taps lie inside the image. The inputs and the parameters of one more channel may be read.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Stencil {
    /// The type of x: f32, or i16 for sums of i32 with no bias.
    pub element: Element,
    /// The type of the parameters. It is that of x, or for a [`ByteBackend`] i8 if that holds them.
    pub parameter: Element,
    pub channels: usize,
    pub positions: usize,
    /// The elements between the channels of x, and of y.
    pub x_stride: usize,
    pub y_stride: usize,
    pub taps: Vec<StencilTap>,
    pub bounds: Bounds,
}

/// One element of a stencil's window.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct StencilTap {
    /// How many elements past an output's own position the tap reads x.
    pub offset: isize,
    /// For each position, whether the tap lies inside the image.
    pub is_inside: Vec<bool>,
}
