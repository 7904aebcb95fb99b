//! What Snitch and SCG share: their options, and the way from a layer to a kernel.

use crate::emit::{
    Compiled, Estimate, Generator, Kernel, KernelKind, KernelOptions, KernelPlan, LayerPlan, check_size,
};
use crate::error::Result;
use crate::io::folder::{Encoding, Fields, StagedFiles, fields};
use crate::matrix::{Layer, Layout, Sparse};
use crate::pack::LayerJob;

/// A generous bound on the memory that a row or a non-zero takes while a kernel is generated.
const BYTES_PER_ITEM: u128 = 64;

/// A target that has a kernel of spc's own and the published one.
#[derive(Clone, Copy)]
pub(in crate::emit) struct ScalarTarget {
    /// Generates either kernel for a layer whose maps are folded in.
    pub generate: fn(&Layer<Sparse>, Layout, KernelKind) -> Result<ScalarKernel>,
    /// The modelled cycles of its own kernel for n vectors.
    pub cycles: fn(&Sparse, usize) -> Result<f64>,
    /// Writes the files that the layers share.
    pub write_shared: fn(&[Compiled], &mut StagedFiles<'_>) -> Result<()>,
}

/// A layer's kernel, and what the manifest says of it.
pub(in crate::emit) struct ScalarKernel {
    pub kernel: Kernel,
    pub encoding: Encoding,
    /// How many stored entries are not weights.
    pub padding: usize,
}

/// The target with its checked options.
struct ScalarGenerator {
    target: ScalarTarget,
    layout: Option<Layout>,
    kind: KernelKind,
}

impl ScalarTarget {
    pub fn configure(self, options: &mut KernelOptions) -> Result<Box<dyn Generator>> {
        let kind = options.kernel.take().unwrap_or(KernelKind::Panels);
        Ok(Box::new(ScalarGenerator { target: self, layout: options.layout.take(), kind }))
    }
}

impl Generator for ScalarGenerator {
    fn settings(&self) -> Fields {
        fields! { "layout": self.layout, "kernel": self.kind }
    }

    fn plan(&self, mut job: LayerJob<'_>) -> Result<LayerPlan> {
        let pattern = job.pattern_that_holds();
        job.fold_maps()?;
        check_size(&job.layer)?;
        let mut layer = job.layer;
        job.limits
            .check_memory("its kernel's arrays", BYTES_PER_ITEM * (layer.matrix.rows + layer.matrix.nnz()) as u128)?;
        // There is no entry for a Conv, so its header declares none.
        layer.info.conv = None;
        let layout = self.layout.unwrap_or(layer.info.layout);
        let ScalarKernel { kernel, encoding, padding } = (self.target.generate)(&layer, layout, self.kind)?;
        let plan = KernelPlan { layer, kernel, offsets: None, has_conv: false, cycles: None };
        plan.described(pattern, encoding, fields! { "padding": padding })
    }

    fn finish(&self, layers: &[Compiled], files: &mut StagedFiles<'_>) -> Result<()> {
        (self.target.write_shared)(layers, files)
    }

    fn estimate(&self, job: &LayerJob<'_>, n: usize) -> Result<Vec<Estimate>> {
        Ok(vec![Estimate::new("", (self.target.cycles)(&job.layer.matrix, n)? as u64)])
    }
}
