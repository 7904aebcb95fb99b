//! The target `rvv-indexmac`: the kernel in [`paper`] that uses the proposed instruction `vindexmac`.
//!
//! No assembler knows that instruction, so the target also writes a macro that encodes it.

use std::mem::take;

use super::plan::CommonOptions;
use super::{MARCH, paper};
use crate::emit::options::KernelSignature;
use crate::emit::{Compiled, Description, Generator, KernelOptions, LayerPlan, register_numbers, write_folder_files};
use crate::error::Result;
use crate::io::folder::{Fields, GENERATED, StagedFiles, fields};
use crate::matrix::Dtype;
use crate::pack::LayerJob;

pub(in crate::emit) const TARGET: Description =
    Description { dtypes: &[Dtype::F32], configure, configure_model: None, ..super::TARGET };

/// The macro, for the file `indexmac.inc`.
const INDEXMAC_INC: &str = r"/* vindexmac.vx vd, vs2, rs1: vd[i] += vs2[0] * v[rs1 mod 32][i]
 *
 * The encoding is provisional. The paper gives none, so this is an R-type in the custom-0 opcode.
 * To use another, replace this file, or name one with -DSPC_INDEXMAC_INC.
 */
    .macro vindexmac.vx vd, vs2, rs1
    .4byte 0x0B | (.Lindexmac_\vd << 7) | (6 << 12) | (.Lindexmac_\rs1 << 15) | (.Lindexmac_\vs2 << 20)
    .endm
";
/// The lines with which a kernel includes that file, or another that the user names.
const INCLUDE: &str = "#ifdef SPC_INDEXMAC_INC\n#include SPC_INDEXMAC_INC\n#else\n#include \"indexmac.inc\"\n#endif\n";

/// The checked options of the target.
struct IndexmacOptions(CommonOptions);

fn configure(options: &mut KernelOptions) -> Result<Box<dyn Generator>> {
    let signature = KernelSignature { layout: options.layout.take(), fuse: take(&mut options.fuse), x_dtype: None };
    let cpu = options.take_layer_cpu()?;
    Ok(Box::new(IndexmacOptions(CommonOptions { signature, cpu, batch: None, cores: 1 })))
}

impl Generator for IndexmacOptions {
    fn settings(&self) -> Fields {
        let CommonOptions { signature, cpu, .. } = self.0;
        fields! { "layout": signature.layout, "cpu": cpu, "fuse": signature.fuse }
    }

    fn stores_groups(&self) -> bool {
        true
    }

    fn plan(&self, job: LayerJob<'_>) -> Result<LayerPlan> {
        paper::plan(job, &self.0, Some(INCLUDE))
    }

    fn finish(&self, layers: &[Compiled], files: &mut StagedFiles<'_>) -> Result<()> {
        write_folder_files(layers, Some(MARCH), self.0.signature.fuse, &[], files)?;
        let registers = register_numbers("indexmac", "v");
        files.text("indexmac.inc".to_owned(), &format!("/* {GENERATED}. */\n{INDEXMAC_INC}\n{registers}"))
    }
}
