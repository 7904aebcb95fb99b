//! Kernel generators, one folder to a target, and the files that every kernel comes with.

mod header;
pub(crate) mod mse;
pub(crate) mod rvv;
mod source;

pub(crate) use header::write_folder_files;

use crate::error::{Result, bail};
use crate::io::StagedFiles;
use crate::matrix::{Dtype, Layer, Layout, Sparse};
use crate::named::named_enum;
use crate::pack::{blob_name, write_side_arrays};
use crate::riscv::registers::{A, X, X_NAMES};
use crate::riscv::{Cpu, Function};

named_enum! {
    /// Which form of RVV kernel to emit.
    Optimize {
        /// Short loops that an index blob steers. The code stays within 16 KiB for any layer.
        Size = "size",
        /// Straight-line code with no index blob: about 8 bytes of code for each non-zero.
        Speed = "speed",
    }
}

named_enum! {
    /// Whose RVV kernel to emit.
    KernelKind {
        /// spc's own, which shares each load of x between the rows of a panel.
        Panels = "panels",
        /// That of Titopoulos and others, which loads x once for each multiply-add. It is for comparison.
        Rowwise = "rowwise",
    }
}

/// How to generate kernels. Setting an option that the target does not have is an error.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct KernelOptions {
    /// The layout of x and y. By default `nk` for MatMul and Gemm, and `kn` for the rest.
    pub layout: Option<Layout>,
    /// RVV: the core to tune for. By default [`Cpu::Generic`].
    pub cpu: Option<Cpu>,
    /// RVV: the form of the kernel. By default [`Optimize::Size`].
    pub optimize: Option<Optimize>,
    /// RVV: the most bytes of code for one layer under [`Optimize::Speed`]. By default 1 MiB.
    pub max_code: Option<u64>,
    /// RVV: whose kernel. By default [`KernelKind::Panels`].
    pub kernel: Option<KernelKind>,
    /// RVV: the usual n. The kernel is tuned for it, and stays correct for every n.
    pub batch: Option<usize>,
    /// RVV: also emit `spc_NAME_fused`, which adds a bias and clamps.
    pub fuse: bool,
    /// RVV: the type of x for i8 weights, i8 or u8. By default the model's, else i8.
    pub x_dtype: Option<Dtype>,
    /// MSE: the side of a matrix register, 4, 8 or 16. It must match the engine. By default 4.
    pub tile: Option<usize>,
    /// MSE: emit the dense baseline, which needs no 2:4 pattern.
    pub dense: bool,
    /// MSE: how many tiles of W and of x a register window spans. By default the best for each layer.
    pub reg_window: Option<(usize, usize)>,
}

impl KernelOptions {
    /// The command-line names of the options that are set.
    pub(crate) fn given(&self) -> impl Iterator<Item = &'static str> {
        let all = [
            ("--layout", self.layout.is_some()),
            ("--cpu", self.cpu.is_some()),
            ("--optimize", self.optimize.is_some()),
            ("--max-code", self.max_code.is_some()),
            ("--kernel", self.kernel.is_some()),
            ("--batch", self.batch.is_some()),
            ("--fuse", self.fuse),
            ("--x-dtype", self.x_dtype.is_some()),
            ("--tile", self.tile.is_some()),
            ("--dense", self.dense),
            ("--reg-window", self.reg_window.is_some()),
        ];
        all.into_iter().filter(|&(_, is_set)| is_set).map(|(name, _)| name)
    }
}

// Every kernel's arguments. Strides are turned into bytes on entry.
const X_POINTER: X = A[0];
const X_STRIDE: X = A[1];
const Y_POINTER: X = A[2];
const Y_STRIDE: X = A[3];
const N_LEFT: X = A[4];
const WORKSPACE: X = A[5];
/// The bias of a fused kernel, or the zero point of an integer one.
const EXTRA: X = A[6];

/// An array that a kernel includes, under the label of its name.
struct Blob {
    array: &'static str,
    /// How many bytes the kernel may read past the end, and what they must hold.
    overrun: (usize, u8),
}

/// A generated kernel, ready to be printed.
struct Kernel {
    layout: Layout,
    /// The options, for the head comment.
    options: String,
    /// Lines of the head comment that explain the method and the register plan.
    notes: Vec<String>,
    /// Lines that go before any code.
    preamble: String,
    /// Constants for the header, besides those that every kernel has.
    defines: Vec<(&'static str, usize)>,
    /// If it is an integer type, y is `int32_t`.
    x_dtype: Dtype,
    fuse: bool,
    workspace_max: usize,
    blobs: Vec<Blob>,
    functions: Vec<Function>,
}

impl Kernel {
    fn code_bytes(&self) -> usize {
        self.functions.iter().map(Function::most_bytes).sum()
    }

    /// Writes `NAME.S`, `NAME.h` and the side arrays. The kernel's own blobs must be in `files` already.
    fn write(&self, layer: &Layer<Sparse>, offsets: Option<&[i16]>, files: &mut StagedFiles<'_>) -> Result<()> {
        if layer.matrix.rows.max(layer.matrix.cols).max(layer.info.rows).max(layer.info.cols) > i32::MAX as usize {
            bail!("a kernel takes fewer than 2^31 rows and columns");
        }
        write_side_arrays(layer, offsets, files)?;
        let name = &layer.info.name;
        files.text(format!("{name}.S"), &source::assembly(self, layer, &files.records))?;
        files.text(format!("{name}.h"), &header::layer_header(self, layer))
    }
}

/// Writes unsigned `numbers` in the narrowest type that holds them, and returns that type.
fn write_narrowest(
    files: &mut StagedFiles<'_>,
    layer: &str,
    array: &str,
    shape: Vec<usize>,
    numbers: &[u32],
) -> Result<Dtype> {
    let dtype = narrowest(numbers);
    files.array(blob_name(layer, array), dtype, shape, numbers).map(|()| dtype)
}

fn narrowest(numbers: &[u32]) -> Dtype {
    Dtype::unsigned_for(numbers.iter().copied().max().unwrap_or(0))
}

/// Assembler symbols that number the integer registers and those of another `file`, for macros that encode by hand.
fn register_numbers(prefix: &str, file: &str) -> String {
    let numbers = |(number, name)| {
        format!(
            "    .set .L{prefix}_{name}, {number}; .set .L{prefix}_x{number}, {number}; .set .L{prefix}_{file}{number}, {number}\n"
        )
    };
    X_NAMES.iter().enumerate().map(numbers).collect()
}

/// Makes a name from a model safe inside a C or assembly comment.
fn comment_safe(text: &str) -> String {
    let escape = |byte: u8| match byte {
        b'*' | b'?' | b'\\' | b'"' | b'\'' | ..b' ' | 0x7F.. => format!("%{byte:02X}"),
        _ => char::from(byte).to_string(),
    };
    text.bytes().take(200).map(escape).collect()
}
