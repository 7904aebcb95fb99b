//! The entries of a layer's kernel, and the bias and the bounds that it applies according to which one was called.
//!
//! `spc_NAME`, `spc_NAME_fused` and `spc_NAME_conv` share one body. In a float kernel with an epilogue, the body tells
//! them apart by the register [`EXTRA`]:
//!
//! | `EXTRA` | What is done to the sums |
//! |---|---|
//! | The address of a bias | The bias is added, and a fused kernel then clamps |
//! | [`NO_BIAS`] | A fused kernel clamps |
//! | [`NOT_FUSED_BIT`] | Nothing |
//!
//! An integer kernel has no epilogue, and its `EXTRA` is the zero point of x.

use super::{LayerTask, RvvEpilogue};
use crate::emit::riscv::Condition::{Equal, NotEqual};
use crate::emit::riscv::Inst::*;
use crate::emit::riscv::registers::{FA, V, X, ZERO};
use crate::emit::riscv::{Function, Inst};
use crate::emit::{EXTRA, PRODUCT_LABEL};

/// The null pointer, which stands for no bias.
const NO_BIAS: i64 = 0;
/// What the plain entry of a fused kernel passes for the bias. The body tests this one bit, which is clear in the
/// address of any real bias, since floats are aligned.
const NOT_FUSED_BIT: i64 = 1;

/// The functions that compute a layer's product.
pub(super) struct RvvEntryPoints {
    /// With `--fuse`, the plain entry, which only jumps to the body.
    plain: Option<Function>,
    /// The function that does the work, which the caller is to write.
    pub body: Function,
}

impl RvvEntryPoints {
    pub fn new(task: &LayerTask<'_>) -> Self {
        let mut plain = Function::new(format!("spc_{}", task.name));
        match task.epilogue {
            RvvEpilogue::None => Self { plain: None, body: plain.also_entered_at(PRODUCT_LABEL) },
            // `spc_NAME` has no argument for a bias, so it must clear the register. `spc_NAME_conv` enters after that.
            RvvEpilogue::Bias => {
                Self { plain: None, body: plain.also_entered_after(Li(EXTRA, NO_BIAS), PRODUCT_LABEL) }
            }
            RvvEpilogue::Fused => {
                plain.extend([Li(EXTRA, NOT_FUSED_BIT), Jump(PRODUCT_LABEL.into())]);
                let fused = Function::new(format!("spc_{}_fused", task.name));
                Self { plain: Some(plain), body: fused.also_entered_at(PRODUCT_LABEL) }
            }
        }
    }

    /// All the functions of the kernel, in the order of its file. The first gives the size of the workspace.
    pub fn into_functions(self, workspace: Function) -> Vec<Function> {
        [workspace].into_iter().chain(self.plain).chain([self.body]).collect()
    }
}

/// Runs `add_bias` if the call has a bias, and clamps `sums` if it came through the fused entry. It overwrites `spare`.
pub(super) fn finish_sums(
    task: &LayerTask<'_>,
    sums: &[V],
    add_bias: impl IntoIterator<Item = Inst>,
    spare: X,
    f: &mut Function,
) {
    let biased = f.fresh_label("biased");
    let plain = f.fresh_label("plain");
    let can_clamp = task.epilogue == RvvEpilogue::Fused;
    if can_clamp {
        f.extend([Andi(spare, EXTRA, NOT_FUSED_BIT), Branch(NotEqual, spare, ZERO, plain.clone())]);
    }
    f.push(Branch(Equal, EXTRA, ZERO, biased.clone()));
    f.extend(add_bias);
    f.label(biased);
    if can_clamp {
        // The bounds are the fused entry's two float arguments.
        f.extend(sums.iter().map(|&sum| VfmaxVf(sum, sum, FA[0])));
        f.extend(sums.iter().map(|&sum| VfminVf(sum, sum, FA[1])));
        f.label(plain);
    }
}
