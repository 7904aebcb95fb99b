//! What tiling knows of a target: what its routines can do, its cache, and what its loops cost.

/// A target, as tiling sees it. The cache and the costs only steer choices, so the code is right whatever they say.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Machine {
    /// The f32 elements of a register.
    pub lanes: usize,
    /// How many positions of an output a product sums at once.
    pub strip: usize,
    pub cache: MachineCache,
    pub costs: MachineCosts,
    /// Whether vectors can be masked, which a stencil needs.
    pub has_masks: bool,
    /// How many bytes a product may read past the end of x.
    pub overrun: usize,
    /// Whether a product takes a table of where each row of x starts, and can add to the sums of an earlier call.
    ///
    /// If so, taps share their copies of x, channels go in blocks, and tensors are laid out for the cache. If not, a
    /// product takes one plain matrix of patches.
    pub has_indexed_products: bool,
    /// Whether a product applies the bias, the addend and the bounds. If not, a sweep over y does so afterwards, and
    /// the target can have no products of integers.
    pub has_product_epilogue: bool,
}

/// The nearest cache that vector loads go through.
#[derive(Clone, Copy, Debug)]
pub(crate) struct MachineCache {
    pub bytes: usize,
    /// The bytes of a line. Buffers in the arena start at multiples of this.
    pub line: usize,
    pub ways: usize,
    /// The cycles lost when a line comes from the next level.
    pub miss_cycles: f64,
}

impl MachineCache {
    /// The cycles lost when `bytes` bytes come from the next level.
    pub fn misses(&self, bytes: f64) -> f64 {
        bytes / self.line as f64 * self.miss_cycles
    }
}

/// The cycles by which tiling ranks the ways to cut a layer and to order a sweep's loops.
#[derive(Clone, Copy, Debug)]
pub(crate) struct MachineCosts {
    /// A product's multiply-add, for each register of positions.
    pub multiply_add: f64,
    /// The least that a multiply-add takes, however few its registers.
    pub least_multiply_add: f64,
    /// A packed product's work for one cell of x and one output.
    pub packed_multiply_add: f64,
    /// Starting and storing a row of sums, with its share of the short loops' branches.
    pub row: f64,
    /// About how many rows of a product share one pass over x. This one is no number of cycles.
    pub rows_per_pass: f64,
    /// Calling a routine.
    pub call: f64,
    /// Copying a register of neighbouring elements of x.
    pub copy: f64,
    /// Starting to copy a line of x.
    pub copy_line: f64,
    /// Packing a register of words from the bytes of x.
    pub pack: f64,
    /// Finishing a register of integer sums.
    pub finish: f64,
    /// Starting to finish a vector of integer sums.
    pub finish_vector: f64,
    /// A sweep's load or store of a register of neighbouring elements.
    pub contiguous_access: f64,
    /// A sweep's strided load or store, for each lane.
    pub strided_lane: f64,
    /// Starting a vector of a sweep.
    pub sweep_vector: f64,
    /// Combining the lanes of a total.
    pub lane_reduction: f64,
}

impl MachineCosts {
    /// Tuned for RISC-V cores with vectors, and assumed for the other targets.
    pub const USUAL: Self = Self {
        multiply_add: 1.2,
        least_multiply_add: 2.9,
        packed_multiply_add: 0.11,
        row: 70.0,
        rows_per_pass: 5.0,
        call: 50.0,
        copy: 4.4,
        copy_line: 5.0,
        pack: 14.0,
        finish: 10.0,
        finish_vector: 20.0,
        contiguous_access: 2.0,
        strided_lane: 1.1,
        sweep_vector: 6.0,
        lane_reduction: 50.0,
    };
}
