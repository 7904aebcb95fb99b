//! Calls a kernel as a C program would: lays out x and y, asks for the workspace, and reads y back.

use std::ops::RangeInclusive;

use super::cache::Cache;
use super::memory::{POISON, Region};
use super::scalar::{FIRST_ARGUMENT, Machine};
use super::{Assembly, Counts};
use crate::error::Result;
use crate::limits::Limits;
use crate::matrix::{Dtype, Layout};

/// Steps allowed for each column of x and each unit of the layer's size. Kernels take a few at most.
const STEPS_PER_UNIT: u64 = 32;

/// A layer's code, as a `P`, and what calls of it must know.
pub(crate) struct LoadedKernel<P = Assembly> {
    pub program: P,
    /// The layer's NAME.
    pub name: String,
    pub rows: usize,
    pub cols: usize,
    pub layout: Layout,
    /// A float type, which y has too, or the 8-bit type of an integer kernel, whose y is i32.
    pub x_dtype: Dtype,
    /// The side of MSE's registers, if that is the target.
    pub tile: Option<usize>,
    pub limits: Limits,
}

#[derive(Clone, Copy)]
pub(crate) struct KernelCall<'a> {
    /// K rows of n, whatever the kernel's layout.
    pub x: &'a [f64],
    pub n: usize,
    pub vlen: usize,
    /// Elements between the rows of x, which must not be touched. y has twice as many.
    pub gap: usize,
    pub zero_point: i32,
    /// Calls the fused entry with these.
    pub epilogue: Option<Epilogue<'a>>,
    pub models_cache: bool,
}

#[derive(Clone, Copy)]
pub(crate) struct Epilogue<'a> {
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
    /// Calls the fused entry with these bounds.
    pub clamp: Option<[f32; 2]>,
}

/// The entries of a kernel, wherever it runs.
pub(crate) trait Callable {
    /// Returns y as M rows of n.
    fn product(&self, call: &KernelCall<'_>) -> Result<Vec<f64>>;

    /// Returns this layer's channels of y.
    fn convolution(&self, call: &ConvCall<'_>) -> Result<Vec<f64>>;

    /// What a message says of the machine.
    fn machine(&self, vlen: usize) -> String;
}

/// How x or y lies in memory.
pub(crate) struct Placement {
    dtype: Dtype,
    layout: Layout,
    rows: usize,
    length: usize,
    pub stride: usize,
}

impl<'a> KernelCall<'a> {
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
    pub fn placements(&self, call: &KernelCall<'_>) -> [Placement; 2] {
        let x = Placement::new(self.x_dtype, self.layout, self.cols, call.n, call.gap);
        [x, Placement::new(self.y_dtype(), self.layout, self.rows, call.n, 2 * call.gap)]
    }

    /// The same for a call of the Conv entry, where each is one row.
    pub fn conv_placements(&self, call: &ConvCall<'_>) -> [Placement; 2] {
        let x = Placement::new(self.x_dtype, Layout::Kn, 1, call.x.len(), 0);
        [x, Placement::new(self.y_dtype(), Layout::Kn, 1, self.rows * call.outputs, 0)]
    }
}

impl LoadedKernel {
    /// Returns y as M rows of n.
    pub fn call(&self, call: &KernelCall<'_>) -> Result<(Vec<f64>, Counts)> {
        let KernelCall { n, gap, .. } = *call;
        let workspace = self.size("workspace", &[n as u64], call.vlen)?;
        let elements = (self.rows + self.cols + 3 * gap) as u128 * (n + 2 * gap) as u128;
        self.limits.check_memory("x, y and the workspace", 16 * elements + u128::from(workspace))?;
        let [x, y] = self.placements(call);

        let mut machine = Machine::new(&self.program, call.vlen, self.tile);
        x.map(Region::X, x.filled(call.x), &mut machine);
        y.map(Region::Y, y.blank(), &mut machine);
        machine.memory.map(Region::Workspace, vec![POISON; workspace as usize]);
        machine.memory.cache = call.models_cache.then(Cache::new);

        let ldx = x.stride as u64;
        let ldy = y.stride as u64;
        let mut arguments = vec![Region::X.base(), ldx, Region::Y.base(), ldy, n as u64, Region::Workspace.base()];
        let mut symbol = format!("spc_{}", self.name);
        if let Some(Epilogue { bias, low, high }) = call.epilogue {
            symbol += "_fused";
            machine.memory.map(Region::Bias, bytemuck::cast_slice::<f32, u8>(bias.unwrap_or_default()));
            arguments.push(bias.map_or(0, |_| Region::Bias.base()));
            machine.registers.set_single(FIRST_ARGUMENT, low.to_bits());
            machine.registers.set_single(FIRST_ARGUMENT + 1, high.to_bits());
        } else if self.is_integer() {
            arguments.push(i64::from(call.zero_point) as u64);
        }
        machine.call(&symbol, &arguments, self.step_budget(n))?;
        Ok((y.read(machine.memory.contents(Region::Y)), machine.counts()))
    }

    fn call_conv(&self, call: &ConvCall<'_>) -> Result<Vec<f64>> {
        let height = call.height as u64;
        let width = call.width as u64;
        let workspace = self.size("conv_workspace", &[height, width], call.vlen)?;
        self.limits.check_memory("the workspace", workspace.into())?;
        let [image, result] = self.conv_placements(call);

        let mut machine = Machine::new(&self.program, call.vlen, self.tile);
        let [x, y] = [(Region::X, image.filled(call.x)), (Region::Y, result.blank())].map(|(region, bytes)| {
            let before = (bytes.len() as u64).wrapping_mul(call.group as u64);
            machine.memory.map(region, bytes);
            region.base().wrapping_sub(before)
        });
        machine.memory.map(Region::Workspace, vec![POISON; workspace as usize]);
        let mut arguments = vec![x, y, height, width, Region::Workspace.base()];
        arguments.extend(self.is_integer().then_some(i64::from(call.zero_point) as u64));
        for (register, bound) in (FIRST_ARGUMENT..).zip(call.clamp.into_iter().flatten()) {
            machine.registers.set_single(register, bound.to_bits());
        }
        let symbol = format!("spc_{}_conv{}", self.name, if call.clamp.is_some() { "_fused" } else { "" });
        machine.call(&symbol, &arguments, self.step_budget(call.outputs))?;
        Ok(result.read(machine.memory.contents(Region::Y)))
    }

    /// Calls a function that gives a workspace's size.
    fn size(&self, function: &str, arguments: &[u64], vlen: usize) -> Result<u64> {
        let mut machine = Machine::new(&self.program, vlen, self.tile);
        machine.call(&format!("spc_{}_{function}", self.name), arguments, self.step_budget(0))?;
        Ok(machine.registers.get(FIRST_ARGUMENT))
    }

    fn step_budget(&self, n: usize) -> u64 {
        let size = self.program.data.len() + self.program.code.len() + self.rows + self.cols + 1024;
        (STEPS_PER_UNIT * size as u64).saturating_mul(n as u64 + 1)
    }
}

impl Callable for LoadedKernel {
    fn product(&self, call: &KernelCall<'_>) -> Result<Vec<f64>> {
        Ok(self.call(call)?.0)
    }

    fn convolution(&self, call: &ConvCall<'_>) -> Result<Vec<f64>> {
        self.call_conv(call)
    }

    fn machine(&self, vlen: usize) -> String {
        if self.tile.is_some() || !(self.is_integer() || self.x_dtype == Dtype::F32) {
            String::new()
        } else {
            format!(" and VLEN {vlen}")
        }
    }
}

impl Placement {
    /// For `features` rows of n.
    fn new(dtype: Dtype, layout: Layout, features: usize, n: usize, gap: usize) -> Self {
        let (rows, length) = if layout == Layout::Kn { (features, n) } else { (n, features) };
        Self { dtype, layout, rows, length, stride: length + gap }
    }

    pub fn blank(&self) -> Vec<u8> {
        vec![POISON; self.rows * self.stride * self.dtype.size()]
    }

    pub fn filled(&self, values: &[f64]) -> Vec<u8> {
        let mut bytes = self.blank();
        for (at, &value) in self.offsets().zip(values) {
            self.dtype.write(value, &mut bytes[at..]);
        }
        bytes
    }

    pub fn read(&self, bytes: &[u8]) -> Vec<f64> {
        self.offsets().map(|at| self.dtype.read(&bytes[at..])).collect()
    }

    fn map(&self, region: Region, bytes: Vec<u8>, machine: &mut Machine<'_>) {
        machine.memory.map_rows(region, bytes, self.length * self.dtype.size(), self.stride * self.dtype.size());
    }

    /// The byte offset of each element, with n running fastest.
    fn offsets(&self) -> impl Iterator<Item = usize> {
        let ((features, feature_step), (n, step)) = match self.layout {
            Layout::Kn => ((self.rows, self.stride), (self.length, 1)),
            Layout::Nk => ((self.length, 1), (self.rows, self.stride)),
        };
        let size = self.dtype.size();
        (0..features).flat_map(move |feature| (0..n).map(move |column| (feature * feature_step + column * step) * size))
    }
}
