//! A layer's kernel in RISC-V assembly, with its arrays. A target builds one, and [`super::source`] prints it.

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
    /// The type that the elements are written as.
    pub dtype: Dtype,
    pub shape: Vec<usize>,
    pub data: ArrayData,
}

/// An array's elements, in whichever type the generator had them.
pub(in crate::emit) enum ArrayData {
    Weights(Vec<f32>),
    Numbers(Vec<f64>),
    Counts(Vec<u32>),
    Bytes(Vec<u8>),
}

impl Array {
    /// The array `values`, which holds the weights.
    pub fn values(dtype: Dtype, values: Vec<f32>) -> Self {
        Self { name: "values", dtype, shape: vec![values.len()], data: ArrayData::Weights(values) }
    }

    /// The array `values`, from weights that have not passed through f32. It suits any `dtype`.
    pub fn exact_values(dtype: Dtype, values: Vec<f64>) -> Self {
        Self { name: "values", dtype, shape: vec![values.len()], data: ArrayData::Numbers(values) }
    }

    /// An array of unsigned whole numbers.
    pub fn counts(name: &'static str, dtype: Dtype, shape: Vec<usize>, counts: Vec<u32>) -> Self {
        Self { name, dtype, shape, data: ArrayData::Counts(counts) }
    }

    /// A list of `counts`, in the narrowest type that holds them.
    pub fn narrowest(name: &'static str, counts: Vec<u32>) -> Self {
        Self::counts(name, narrowest(&counts), vec![counts.len()], counts)
    }

    pub fn bytes(name: &'static str, bytes: Vec<u8>) -> Self {
        Self { name, dtype: Dtype::U8, shape: vec![bytes.len()], data: ArrayData::Bytes(bytes) }
    }

    /// Writes the array as a blob of the layer with this name.
    pub fn write(&self, layer: &str, files: &mut StagedFiles<'_>) -> Result<()> {
        files.stream(blob_name(layer, self.name), self.dtype, self.shape.clone(), |out| self.write_to(out))
    }

    pub fn write_to(&self, out: &mut dyn Write) -> io::Result<()> {
        match &self.data {
            ArrayData::Weights(values) => write_elements(self.dtype, values, out),
            ArrayData::Numbers(numbers) => write_elements(self.dtype, numbers, out),
            ArrayData::Counts(counts) => write_elements(self.dtype, counts, out),
            ArrayData::Bytes(bytes) => write_elements(self.dtype, bytes, out),
        }
    }
}

/// An array that a kernel includes, under the label of its name.
pub(in crate::emit) struct Blob {
    pub array: &'static str,
    /// How many bytes the kernel may read past the end.
    pub overrun: usize,
    /// What each of the bytes past the end must hold.
    pub filler: u8,
}

impl Blob {
    /// A blob that is not read past its end.
    pub fn exact(array: &'static str) -> Self {
        Self { array, overrun: 0, filler: 0 }
    }

    /// A blob that is followed by `overrun` bytes of zeros, which the kernel may read.
    pub fn overread(array: &'static str, overrun: usize) -> Self {
        Self { array, overrun, filler: 0 }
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
    /// The arrays that the target made for this kernel. The layer's maps, bias and scales are not among them.
    pub arrays: Vec<Array>,
    /// The arrays that the code names, from `arrays` or from the layer, in their order in memory.
    pub blobs: Vec<Blob>,
    pub functions: Vec<Function>,
}

impl Kernel {
    /// A kernel with no code and no arrays yet.
    pub fn new(interface: Interface, options: String, preamble: String) -> Self {
        Self {
            interface,
            options,
            notes: Vec::new(),
            preamble,
            arrays: Vec::new(),
            blobs: Vec::new(),
            functions: Vec::new(),
        }
    }

    /// Adds `spc_NAME_conv`, which takes up to `widest_strip` outputs at a time.
    pub fn add_conv(&mut self, name: &str, plan: &conv::ConvPlan, unit: conv::ConvUnit, widest_strip: usize) {
        let Interface { layout, x_dtype, fuse, workspace_max: kernel_workspace, .. } = self.interface;
        let writer = conv::ConvWriter { name, plan, unit, widest_strip, layout, x_dtype, fuse, kernel_workspace };
        self.interface.conv_workspace_max = writer.workspace_max();
        self.notes.extend(writer.notes());
        self.functions.extend(writer.functions());
    }
}
