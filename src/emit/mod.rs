//! Kernel generators, one folder to a target, and the files that every kernel comes with.

pub(crate) mod c;
pub(crate) mod conv;
mod header;
pub(crate) mod mse;
mod options;
mod panels;
pub(crate) mod rvv;
mod source;
pub(crate) mod streams;

pub(crate) use header::write_folder_files;
pub use options::{KernelKind, KernelOptions, Optimize};

use crate::error::{Error, Result, bail};
use crate::io::StagedFiles;
use crate::matrix::{Dtype, Layer, Layout, Sparse};
use crate::pack::{Job, blob_name, write_side_arrays};
use crate::riscv::Function;
use crate::riscv::registers::{A, X, X_NAMES};

// Every kernel's arguments. Strides are turned into bytes on entry.
const X_POINTER: X = A[0];
const X_STRIDE: X = A[1];
const Y_POINTER: X = A[2];
const Y_STRIDE: X = A[3];
const N_LEFT: X = A[4];
const WORKSPACE: X = A[5];
/// The bias of a fused kernel, or the zero point of an integer one.
const EXTRA: X = A[6];
/// The local label at which `spc_NAME_conv` calls the kernel, so that a shared library needs no PLT for it.
const PRODUCT: &str = "product";

/// An array that a kernel includes, under the label of its name.
struct Blob {
    array: &'static str,
    /// How many bytes the kernel may read past the end, and what they must hold.
    overrun: (usize, u8),
}

/// What a layer's header declares.
struct Interface {
    layout: Layout,
    /// Constants, besides those that every kernel has.
    defines: Vec<(&'static str, usize)>,
    /// If it is an integer type, y is `int32_t`.
    x_dtype: Dtype,
    fuse: bool,
    workspace_max: usize,
    conv_workspace_max: usize,
}

impl Interface {
    /// The plain f32 product alone.
    fn new(layout: Layout, workspace_max: usize) -> Self {
        Self { layout, defines: Vec::new(), x_dtype: Dtype::F32, fuse: false, workspace_max, conv_workspace_max: 0 }
    }
}

/// A generated kernel, ready to be printed.
struct Kernel {
    interface: Interface,
    /// The options, for the head comment.
    options: String,
    /// Lines of the head comment that explain the method and the register plan.
    notes: Vec<String>,
    /// Lines that go before any code.
    preamble: String,
    blobs: Vec<Blob>,
    functions: Vec<Function>,
}

impl Kernel {
    fn code_bytes(&self) -> usize {
        self.functions.iter().map(Function::most_bytes).sum()
    }

    /// Adds `spc_NAME_conv`, which takes up to `widest_strip` outputs at a time.
    fn add_conv(&mut self, name: &str, plan: &conv::Plan, unit: conv::Unit, widest_strip: usize) {
        let Interface { layout, x_dtype, fuse, workspace_max: kernel_workspace, .. } = self.interface;
        let generator = conv::Generator { name, plan, unit, widest_strip, layout, x_dtype, fuse, kernel_workspace };
        self.interface.conv_workspace_max = generator.workspace_max();
        self.notes.extend(generator.notes());
        self.functions.extend(generator.functions());
        self.blobs.extend(plan.taps.as_ref().map(|_| Blob { array: "taps", overrun: (0, 0) }));
    }

    /// Writes `NAME.S`, `NAME.h` and the side arrays. The kernel's own blobs must be in `files` already.
    fn write(&self, layer: &Layer<Sparse>, offsets: Option<&[i16]>, files: &mut StagedFiles<'_>) -> Result<()> {
        check_size(layer)?;
        write_side_arrays(layer, offsets, files)?;
        let name = &layer.info.name;
        files.text(format!("{name}.S"), &source::assembly(self, layer, &files.records))?;
        files.text(format!("{name}.h"), &header::layer_header(&self.interface, layer))
    }
}

fn check_size(layer: &Layer<Sparse>) -> Result<()> {
    if layer.matrix.rows.max(layer.matrix.cols).max(layer.info.rows).max(layer.info.cols) > i32::MAX as usize {
        bail!("a kernel takes fewer than 2^31 rows and columns");
    }
    Ok(())
}

/// Refuses an `--x-dtype` that no kernel has.
fn check_x_dtype(options: &KernelOptions) -> Result<()> {
    match options.x_dtype.filter(|dtype| !matches!(dtype, Dtype::I8 | Dtype::U8)) {
        Some(dtype) => Err(Error::option(format!("--x-dtype is {dtype}; expected i8 or u8"))),
        None => Ok(()),
    }
}

/// The type of x: f32, or 8 bits if the weights are i8.
fn x_dtype(job: &Job<'_>, options: &KernelOptions) -> Result<Dtype> {
    match job.dtype {
        Dtype::I8 if options.fuse => Err(Error::option(
            "--fuse adds a float bias, so it does not apply to an i8 kernel; drop it, or add --dtype f32",
        )),
        Dtype::I8 => Ok(options.x_dtype.or(job.layer.info.quantised_input).unwrap_or(Dtype::I8)),
        _ => Ok(Dtype::F32),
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
