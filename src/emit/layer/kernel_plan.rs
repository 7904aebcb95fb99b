//! The plan of a layer whose kernel is RISC-V assembly. It states the kernel's footprint, and writes its files.

use super::{header, source};
use crate::emit::riscv::Function;
use crate::emit::{Contents, Cycles, Footprint, Kernel, LayerPlan, check_size};
use crate::error::Result;
use crate::io::folder::{Encoding, Fields, StagedFiles};
use crate::matrix::{Layer, Pattern, Sparse};
use crate::pack::{Encoded, write_side_arrays};

/// A layer's kernel, and all that its files and its record need besides.
pub(in crate::emit) struct KernelPlan {
    pub layer: Layer<Sparse>,
    pub kernel: Kernel,
    /// For integer weights that do not fit i8, what was subtracted from each row's weights.
    pub offsets: Option<Vec<i16>>,
    /// Whether the kernel has `spc_NAME_conv`.
    pub has_conv: bool,
    pub cycles: Option<Cycles>,
}

impl KernelPlan {
    /// Makes the layer's plan, with what the manifest says of it. `stats` are the figures that only this form of kernel
    /// has.
    pub fn described(self, pattern: Option<Pattern>, encoding: Encoding, mut stats: Fields) -> Result<LayerPlan> {
        check_size(&self.layer)?;
        let interface = &self.kernel.interface;
        let footprint = Footprint {
            workspace: interface.workspace_max,
            conv_workspace: self.has_conv.then_some(interface.conv_workspace_max),
            code_bytes: Some(self.kernel.functions.iter().map(Function::most_bytes).sum()),
            cycles: self.cycles,
            parts: interface.parts(),
        };
        stats.extend(footprint.stats());
        let encoded =
            Encoded { layout: Some(interface.layout), ..Encoded::new(&self.layer.matrix, pattern, encoding, stats) };
        Ok(LayerPlan { encoded, footprint, contents: Box::new(self) })
    }
}

impl Contents for KernelPlan {
    fn write(&self, files: &mut StagedFiles<'_>) -> Result<()> {
        let Self { layer, kernel, .. } = self;
        let name = &layer.info.name;
        for array in &kernel.arrays {
            array.write(name, files)?;
        }
        write_side_arrays(layer, self.offsets.as_deref(), files)?;
        files.text(format!("{name}.S"), &source::assembly(kernel, layer, &files.records))?;
        files.text(format!("{name}.h"), &header::layer_header(&kernel.interface, layer))
    }
}
