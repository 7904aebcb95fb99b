//! Code generation: a folder for each target, and the table that lists them.
//!
//! Four folders are shared. [`layer`] has what a kernel for one layer needs, [`model`] what a whole model needs,
//! [`parallel`] what both need on several cores, and [`riscv`] the instructions. Every kernel computes y = W x, where W
//! has M rows and K columns, and x is n vectors.

mod build_files;
mod c;
mod ime;
pub(crate) mod layer;
mod mcu;
mod mentor;
mod model;
pub(crate) mod mse;
mod options;
mod parallel;
mod platform;
pub(crate) mod riscv;
mod rvv;
mod scg;
mod sextans;
mod snitch;
mod sparse_t;
mod target;

pub(crate) use layer::plan::{Compiled, Footprint};
pub(crate) use layer::reader::{BlobReader, Packed, Timetable, walked};
pub(crate) use model::{ModelCode, ModelGenerator};
pub use options::{KernelKind, KernelOptions, Optimize};
pub(crate) use parallel::{MOST_CORES, checked_cores};
pub(crate) use platform::{built_traits, has_one_vlen, matrix_tile, real_dtype, runs_on_host, usual_vlen};
pub(crate) use target::{Estimate, Generator};

use crate::error::{Result, bail};
use crate::matrix::{Dtype, Layer, Sparse};
use layer::header::write_folder_files;
use layer::interface::Interface;
use layer::kernel::{Array, Blob, Kernel};
use layer::kernel_plan::KernelPlan;
use layer::plan::{Contents, Cycles, LayerPlan};
use riscv::registers::{A, X, X_NAMES};
use target::{Description, targets};

targets! {
    /// RV64GC or RV32GC with the vector extension 1.0, at any VLEN.
    Rvv = "rvv" => rvv::TARGET,
    /// RVV with the `vindexmac` instruction that Titopoulos and others propose.
    RvvIndexmac = "rvv-indexmac" => rvv::indexmac::TARGET,
    /// RV64GC or RV32GC with the MSE matrix extension.
    Mse = "mse" => mse::TARGET,
    /// Portable C99, for the host and for cores with no vector unit.
    C = "c" => c::TARGET,
    /// Hazard-free streams for the Sextans FPGA engine, with C routines for its host.
    Sextans = "sextans" => sextans::TARGET,
    /// The pointer-free column stream of the Mentor engine.
    Mentor = "mentor" => mentor::TARGET,
    /// RVV with the int8 matrix instruction of SpacemiT's X60, at VLEN 256.
    Ime = "ime" => ime::TARGET,
    /// RVV with the int8 matrix instructions of SpacemiT's A100, dense and 2:4, at VLEN 1024.
    Ime2 = "ime2" => ime::TARGET_2,
    /// RV32 with the stream registers and the FREP of a Snitch core, in f64.
    Snitch = "snitch" => snitch::TARGET,
    /// RV64 with the seven instructions of SCG, in f16.
    Scg = "scg" => scg::TARGET,
    /// C for a microcontroller with the Sparse-T gather engine, in i8.
    SparseT = "sparse-t" => sparse_t::TARGET,
    /// C for a 32-bit core with no vector unit, such as rv32imc or a Cortex-M, with integer kernels for whole models.
    Mcu = "mcu" => mcu::TARGET,
}

// The registers in which every RISC-V kernel gets its arguments. Strides are turned into bytes on entry.
const X_POINTER: X = A[0];
const X_STRIDE: X = A[1];
const Y_POINTER: X = A[2];
const Y_STRIDE: X = A[3];
const N_LEFT: X = A[4];
const WORKSPACE: X = A[5];
/// The bias of a fused kernel, or the zero point of an integer one.
const EXTRA: X = A[6];
/// The local label at which `spc_NAME_conv` calls the kernel, so that a shared library needs no PLT for it.
const PRODUCT_LABEL: &str = "product";

/// A caller aligns the workspace to this many bytes, and every size of one is a multiple of it.
const WORKSPACE_ALIGNMENT: usize = 64;
/// The most bytes of a name that a comment quotes.
const LONGEST_QUOTED_NAME: usize = 200;

/// Refuses a layer whose row or column numbers, stored or logical, would not fit an `i32`.
fn check_size(layer: &Layer<Sparse>) -> Result<()> {
    let lengths = [layer.matrix.rows, layer.matrix.cols, layer.info.rows, layer.info.cols];
    if lengths.iter().any(|&length| length > i32::MAX as usize) {
        bail!("a kernel takes fewer than 2^31 rows and columns");
    }
    Ok(())
}

/// The smallest unsigned type that holds all of `numbers`.
fn narrowest(numbers: &[u32]) -> Dtype {
    Dtype::unsigned_for(numbers.iter().copied().max().unwrap_or(0))
}

/// Assembler symbols that give each register's number, for macros that encode instructions by hand.
///
/// The symbols cover the integer registers, and the registers whose names start with `letter`.
fn register_numbers(prefix: &str, letter: &str) -> String {
    let mut text = String::new();
    for (number, abi_name) in X_NAMES.iter().enumerate() {
        let names = [abi_name.to_string(), format!("x{number}"), format!("{letter}{number}")];
        let definitions = names.map(|name| format!(".set .L{prefix}_{name}, {number}"));
        text += &format!("    {}\n", definitions.join("; "));
    }
    text
}

/// Makes a name from a model safe inside a C or assembly comment.
fn comment_safe(text: &str) -> String {
    let escape = |byte: u8| match byte {
        b'*' | b'?' | b'\\' | b'"' | b'\'' | ..b' ' | 0x7F.. => format!("%{byte:02X}"),
        _ => char::from(byte).to_string(),
    };
    text.bytes().take(LONGEST_QUOTED_NAME).map(escape).collect()
}
