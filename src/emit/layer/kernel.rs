//! A kernel in RISC-V assembly with its arrays, as a value.

use std::io::{self, Write};

use super::conv;
use crate::emit::riscv::Function;
use crate::emit::{Interface, narrowest};
use crate::error::Result;
use crate::io::folder::{StagedFiles, blob_name};
use crate::io::write_elements;
use crate::matrix::Dtype;

/// The contents of a blob.
pub(in crate::emit) struct Array {
    pub name: &'static str,
    pub dtype: Dtype,
    pub shape: Vec<usize>,
    pub data: Data,
}

pub(in crate::emit) enum Data {
    Weights(Vec<f32>),
    Numbers(Vec<f64>),
    Counts(Vec<u32>),
    Bytes(Vec<u8>),
}

impl Array {
    pub fn values(dtype: Dtype, values: Vec<f32>) -> Self {
        Self { name: "values", dtype, shape: vec![values.len()], data: Data::Weights(values) }
    }

    pub fn counts(name: &'static str, dtype: Dtype, shape: Vec<usize>, counts: Vec<u32>) -> Self {
        Self { name, dtype, shape, data: Data::Counts(counts) }
    }

    /// A list of `counts`, in the narrowest type that holds them.
    pub fn narrowest(name: &'static str, counts: Vec<u32>) -> Self {
        Self::counts(name, narrowest(&counts), vec![counts.len()], counts)
    }

    pub fn bytes(name: &'static str, bytes: Vec<u8>) -> Self {
        Self { name, dtype: Dtype::U8, shape: vec![bytes.len()], data: Data::Bytes(bytes) }
    }

    pub fn write(&self, layer: &str, files: &mut StagedFiles<'_>) -> Result<()> {
        files.stream(blob_name(layer, self.name), self.dtype, self.shape.clone(), |out| self.write_to(out))
    }

    pub fn write_to(&self, out: &mut dyn Write) -> io::Result<()> {
        match &self.data {
            Data::Weights(values) => write_elements(self.dtype, values, out),
            Data::Numbers(numbers) => write_elements(self.dtype, numbers, out),
            Data::Counts(counts) => write_elements(self.dtype, counts, out),
            Data::Bytes(bytes) => write_elements(self.dtype, bytes, out),
        }
    }
}

/// An array that a kernel includes, under the label of its name.
pub(in crate::emit) struct Blob {
    pub array: &'static str,
    /// How many bytes the kernel may read past the end, and what they must hold.
    pub overrun: (usize, u8),
}

impl Blob {
    /// One that is not read past its end.
    pub fn exact(array: &'static str) -> Self {
        Self { array, overrun: (0, 0) }
    }
}

/// A generated kernel, ready to be printed.
pub(in crate::emit) struct Kernel {
    pub interface: Interface,
    /// The options, for the head comment.
    pub options: String,
    /// Lines of the head comment that explain the method and the register plan.
    pub notes: Vec<String>,
    /// Lines that go before any code.
    pub preamble: String,
    /// Its own arrays. The maps, bias and scales are the layer's.
    pub arrays: Vec<Array>,
    /// The arrays that the code names, its own or the layer's, in their order in memory.
    pub blobs: Vec<Blob>,
    pub functions: Vec<Function>,
}

impl Kernel {
    /// One with no code and no arrays yet.
    pub fn new(interface: Interface, options: String, preamble: String) -> Self {
        let (notes, arrays, blobs, functions) = Default::default();
        Self { interface, options, notes, preamble, arrays, blobs, functions }
    }

    /// Adds `spc_NAME_conv`, which takes up to `widest_strip` outputs at a time.
    pub fn add_conv(&mut self, name: &str, plan: &conv::Plan, unit: conv::Unit, widest_strip: usize) {
        let Interface { layout, x_dtype, fuse, workspace_max: kernel_workspace, .. } = self.interface;
        let generator = conv::Generator { name, plan, unit, widest_strip, layout, x_dtype, fuse, kernel_workspace };
        self.interface.conv_workspace_max = generator.workspace_max();
        self.notes.extend(generator.notes());
        self.functions.extend(generator.functions());
    }
}
