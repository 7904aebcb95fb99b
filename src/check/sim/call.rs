//! Calls a layer's kernel as a C program would: lays out x and y, asks for the workspace, and reads y back.
//!
//! The descriptions of a call and of its operands serve kernels in C too.

use std::ops::RangeInclusive;

use super::cache::DataCaches;
use super::machine::SimulatedCore;
use super::memory::{MemoryRegion, POISON};
use super::registers::FIRST_ARGUMENT;
use super::{Assembly, Counts};
use crate::error::Result;
use crate::limits::Limits;
use crate::matrix::{Dtype, Layout};

/// The instructions allowed for each column of x and each unit of the layer's size. Kernels take a few at most.
const INSTRUCTIONS_PER_UNIT: u64 = 32;
/// The units that are added to every layer's size, so that a tiny one has room for its fixed costs.
const SPARE_UNITS: usize = 1024;

/// A layer's code, and what calls of it must know. `P` is the code's form: parsed assembly, or a built program.
pub(crate) struct LoadedKernel<P = Assembly> {
    pub program: P,
    /// The layer's NAME.
    pub name: String,
    pub rows: usize,
    pub cols: usize,
    pub layout: Layout,
    /// A float type, which y has too, or the 8-bit type of an integer kernel, whose y is i32.
    pub x_dtype: Dtype,
    /// Whether what it does may depend on the VLEN.
    pub has_vector_code: bool,
    /// The side of MSE's registers, if that is the target.
    pub tile: Option<usize>,
    pub limits: Limits,
}

/// A call of `spc_NAME` or `spc_NAME_fused`, which compute y = W x.
#[derive(Clone, Copy)]
pub(crate) struct KernelCall<'a> {
    /// The input as K rows of n, whatever the kernel's layout.
    pub x: &'a [f64],
    pub n: usize,
    pub vlen: usize,
    /// Elements between the rows of x, which must not be touched. y has twice as many.
    pub gap: usize,
    /// The level of x that stands for 0, for an integer kernel.
    pub zero_point: i32,
    /// If there is an epilogue, the fused entry is called with it.
    pub epilogue: Option<FusedArguments<'a>>,
    /// Whether to count cache misses, and to model MSE's time.
    pub models_cache: bool,
}

/// What a fused entry does after the product: it adds the bias, and clamps to `low..=high`.
#[derive(Clone, Copy)]
pub(crate) struct FusedArguments<'a> {
    pub bias: Option<&'a [f32]>,
    pub low: f32,
    pub high: f32,
}

/// A call of `spc_NAME_conv`.
pub(crate) struct ConvCall<'a> {
    /// This layer's channels of the image. Those of other groups are not there to be touched.
    pub x: &'a [f64],
    pub height: usize,
    pub width: usize,
    /// The outputs in each channel of y.
    pub outputs: usize,
    /// How many layers' channels lie before this one's in x and y.
    pub group: usize,
    pub vlen: usize,
    pub zero_point: i32,
    /// If there are a lower and an upper bound, the fused entry is called with them.
    pub clamp: Option<[f32; 2]>,
}

/// What one call of `spc_NAME_part` left in memory that was all poison before it.
pub(crate) struct PartResult {
    /// y as M rows of n. An element that is still poison is `None`.
    pub y: Vec<Option<f64>>,
    pub workspace: Vec<u8>,
}

/// The entries of a kernel, wherever it runs.
pub(crate) trait Callable {
    /// Returns y as M rows of n.
    fn product(&self, call: &KernelCall<'_>) -> Result<Vec<f64>>;

    /// Calls one part of a kernel for several cores. The call has no epilogue.
    fn part(&self, call: &KernelCall<'_>, part: usize) -> Result<PartResult>;

    /// Returns this layer's channels of y.
    fn convolution(&self, call: &ConvCall<'_>) -> Result<Vec<f64>>;

    /// The words that a message about a failed call adds to describe the machine, if any are needed.
    fn machine(&self, vlen: usize) -> String;
}

/// How x or y lies in memory.
pub(crate) struct OperandPlacement {
    dtype: Dtype,
    layout: Layout,
    /// The rows in memory: one for each feature or for each column, as the layout says.
    rows: usize,
    /// The elements of a row.
    length: usize,
    /// The elements from the start of one row to the start of the next.
    pub stride: usize,
}

/// How both operands of a call lie in memory.
pub(crate) struct OperandPlacements {
    pub x: OperandPlacement,
    pub y: OperandPlacement,
}

impl<'a> KernelCall<'a> {
    /// A call with no gaps, zero point or epilogue.
    pub fn plain(x: &'a [f64], n: usize, vlen: usize) -> Self {
        Self { x, n, vlen, gap: 0, zero_point: 0, epilogue: None, models_cache: false }
    }
}

impl<P> LoadedKernel<P> {
    pub fn is_integer(&self) -> bool {
        !self.x_dtype.is_float()
    }

    /// The values of an integer kernel's x.
    pub fn x_range(&self) -> RangeInclusive<i32> {
        if self.x_dtype == Dtype::U8 { 0..=255 } else { -128..=127 }
    }

    pub fn y_dtype(&self) -> Dtype {
        if self.is_integer() { Dtype::I32 } else { self.x_dtype }
    }

    /// How x and y lie in memory for this call.
    pub fn placements(&self, call: &KernelCall<'_>) -> OperandPlacements {
        let x = OperandPlacement::new(self.x_dtype, self.layout, self.cols, call.n, call.gap);
        let y = OperandPlacement::new(self.y_dtype(), self.layout, self.rows, call.n, 2 * call.gap);
        OperandPlacements { x, y }
    }

    /// How x and y lie in memory for a call of the Conv entry, where each is one row.
    pub fn conv_placements(&self, call: &ConvCall<'_>) -> OperandPlacements {
        let x = OperandPlacement::new(self.x_dtype, Layout::Kn, 1, call.x.len(), 0);
        let y = OperandPlacement::new(self.y_dtype(), Layout::Kn, 1, self.rows * call.outputs, 0);
        OperandPlacements { x, y }
    }
}

impl LoadedKernel {
    /// Runs the kernel. Returns y as M rows of n, and what the call did.
    pub fn call(&self, call: &KernelCall<'_>) -> Result<(Vec<f64>, Counts)> {
        let core = self.core_after(call, None)?;
        Ok((self.placements(call).y.read(core.memory.contents(MemoryRegion::Y)), core.counts()))
    }

    /// Makes the call, or one part of it, and returns the core that ran it.
    fn core_after(&self, call: &KernelCall<'_>, part: Option<usize>) -> Result<SimulatedCore<'_>> {
        let KernelCall { n, gap, .. } = *call;
        let workspace = self.workspace_bytes("workspace", &[n as u64], call.vlen)?;
        // An element takes at most 8 bytes in the simulator's memory, and 8 as an f64 outside it.
        let most_elements = (self.rows + self.cols + 3 * gap) as u128 * (n + 2 * gap) as u128;
        self.limits.check_memory("x, y and the workspace", 16 * most_elements + u128::from(workspace))?;
        let OperandPlacements { x, y } = self.placements(call);

        let mut core = SimulatedCore::new(&self.program, call.vlen, self.tile);
        x.map(MemoryRegion::X, x.filled(call.x), &mut core);
        y.map(MemoryRegion::Y, y.blank(), &mut core);
        core.memory.map(MemoryRegion::Workspace, vec![POISON; workspace as usize]);
        core.memory.cache = call.models_cache.then(DataCaches::new);

        let ldx = x.stride as u64;
        let ldy = y.stride as u64;
        let mut arguments =
            vec![MemoryRegion::X.base(), ldx, MemoryRegion::Y.base(), ldy, n as u64, MemoryRegion::Workspace.base()];
        let mut symbol = format!("spc_{}", self.name);
        if let Some(FusedArguments { bias, low, high }) = call.epilogue {
            symbol += "_fused";
            core.memory.map(MemoryRegion::Bias, bytemuck::cast_slice::<f32, u8>(bias.unwrap_or_default()).to_vec());
            arguments.push(if bias.is_some() { MemoryRegion::Bias.base() } else { 0 });
            pass_bounds(&mut core, low, high);
        } else if self.is_integer() {
            arguments.push(i64::from(call.zero_point) as u64);
        }
        if let Some(part) = part {
            symbol += "_part";
            arguments.push(part as u64);
        }
        core.call(&symbol, &arguments, self.instruction_budget(n))?;
        Ok(core)
    }

    fn call_conv(&self, call: &ConvCall<'_>) -> Result<Vec<f64>> {
        let height = call.height as u64;
        let width = call.width as u64;
        let workspace = self.workspace_bytes("conv_workspace", &[height, width], call.vlen)?;
        self.limits.check_memory("the workspace", workspace.into())?;
        let OperandPlacements { x, y } = self.conv_placements(call);

        let mut core = SimulatedCore::new(&self.program, call.vlen, self.tile);
        let x_address = map_group(&mut core, MemoryRegion::X, x.filled(call.x), call.group);
        let y_address = map_group(&mut core, MemoryRegion::Y, y.blank(), call.group);
        core.memory.map(MemoryRegion::Workspace, vec![POISON; workspace as usize]);

        let mut arguments = vec![x_address, y_address, height, width, MemoryRegion::Workspace.base()];
        if self.is_integer() {
            arguments.push(i64::from(call.zero_point) as u64);
        }
        let mut symbol = format!("spc_{}_conv", self.name);
        if let Some([low, high]) = call.clamp {
            symbol += "_fused";
            pass_bounds(&mut core, low, high);
        }
        core.call(&symbol, &arguments, self.instruction_budget(call.outputs))?;
        Ok(y.read(core.memory.contents(MemoryRegion::Y)))
    }

    /// Calls a function that gives a workspace's size.
    fn workspace_bytes(&self, function: &str, arguments: &[u64], vlen: usize) -> Result<u64> {
        let mut core = SimulatedCore::new(&self.program, vlen, self.tile);
        core.call(&format!("spc_{}_{function}", self.name), arguments, self.instruction_budget(0))?;
        Ok(core.registers.get(FIRST_ARGUMENT))
    }

    /// How many instructions a call with `n` columns may run before it is taken to be endless.
    fn instruction_budget(&self, n: usize) -> u64 {
        let size = self.program.data.len() + self.program.code.len() + self.rows + self.cols + SPARE_UNITS;
        (INSTRUCTIONS_PER_UNIT * size as u64).saturating_mul(n as u64 + 1)
    }
}

/// Whether these bytes are as they were before anything was written.
pub(crate) fn is_poison(bytes: &[u8]) -> bool {
    // Comparing a slice with itself, one byte on, is a single call of `memcmp`.
    bytes.first().is_none_or(|&first| first == POISON && bytes[1..] == bytes[..bytes.len() - 1])
}

/// Passes a fused entry its bounds, in fa0 and fa1.
fn pass_bounds(core: &mut SimulatedCore<'_>, low: f32, high: f32) {
    core.registers.set_single(FIRST_ARGUMENT, low.to_bits());
    core.registers.set_single(FIRST_ARGUMENT + 1, high.to_bits());
}

/// Maps the channels of one group alone, and returns the address at which the whole tensor would start.
fn map_group(core: &mut SimulatedCore<'_>, region: MemoryRegion, bytes: Vec<u8>, group: usize) -> u64 {
    let earlier_bytes = (bytes.len() as u64).wrapping_mul(group as u64);
    core.memory.map(region, bytes);
    region.base().wrapping_sub(earlier_bytes)
}

impl Callable for LoadedKernel {
    fn product(&self, call: &KernelCall<'_>) -> Result<Vec<f64>> {
        Ok(self.call(call)?.0)
    }

    fn part(&self, call: &KernelCall<'_>, part: usize) -> Result<PartResult> {
        let mut core = self.core_after(call, Some(part))?;
        let y = self.placements(call).y.read_written(core.memory.contents(MemoryRegion::Y));
        Ok(PartResult { y, workspace: core.memory.unmap(MemoryRegion::Workspace) })
    }

    fn convolution(&self, call: &ConvCall<'_>) -> Result<Vec<f64>> {
        self.call_conv(call)
    }

    fn machine(&self, vlen: usize) -> String {
        if self.has_vector_code { format!(" and VLEN {vlen}") } else { String::new() }
    }
}

impl OperandPlacement {
    /// Places a matrix of `features` rows of n, with `gap` elements after each row in memory.
    fn new(dtype: Dtype, layout: Layout, features: usize, n: usize, gap: usize) -> Self {
        let (rows, length) = if layout == Layout::Kn { (features, n) } else { (n, features) };
        Self { dtype, layout, rows, length, stride: length + gap }
    }

    /// The operand's memory before anything is written to it.
    pub fn blank(&self) -> Vec<u8> {
        vec![POISON; self.bytes()]
    }

    pub fn bytes(&self) -> usize {
        self.rows * self.stride * self.dtype.size()
    }

    /// The operand's memory with these values, which have n running fastest. The gaps stay poisoned.
    pub fn filled(&self, values: &[f64]) -> Vec<u8> {
        let mut bytes = self.blank();
        for (offset, &value) in self.offsets().zip(values) {
            self.dtype.write(value, &mut bytes[offset..]);
        }
        bytes
    }

    /// The values in the operand's memory, with n running fastest.
    pub fn read(&self, bytes: &[u8]) -> Vec<f64> {
        self.offsets().map(|offset| self.dtype.read(&bytes[offset..])).collect()
    }

    /// The same, with `None` for each element that is still poison.
    pub fn read_written(&self, bytes: &[u8]) -> Vec<Option<f64>> {
        let elements = self.offsets().map(|offset| &bytes[offset..][..self.dtype.size()]);
        elements.map(|element| (!is_poison(element)).then(|| self.dtype.read(element))).collect()
    }

    /// Whether the gaps between the rows in the operand's memory are still poison.
    pub fn has_blank_gaps(&self, bytes: &[u8]) -> bool {
        let size = self.dtype.size();
        self.stride == self.length || bytes.chunks(self.stride * size).all(|row| is_poison(&row[self.length * size..]))
    }

    /// Maps the operand's memory so that a touch of its gaps traps.
    fn map(&self, region: MemoryRegion, bytes: Vec<u8>, core: &mut SimulatedCore<'_>) {
        core.memory.map_rows(region, bytes, self.length * self.dtype.size(), self.stride * self.dtype.size());
    }

    /// The byte offset of each element, with n running fastest.
    fn offsets(&self) -> impl Iterator<Item = usize> {
        let (features, n) = match self.layout {
            Layout::Kn => (self.rows, self.length),
            Layout::Nk => (self.length, self.rows),
        };
        let size = self.dtype.size();
        let (feature_bytes, column_bytes) = match self.layout {
            Layout::Kn => (self.stride * size, size),
            Layout::Nk => (size, self.stride * size),
        };
        (0..features).flat_map(move |feature| (0..n).map(move |column| feature * feature_bytes + column * column_bytes))
    }
}
