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
//!
//! With several cores, `spc_NAME_part` shares the body too. The body then starts with the part's number in [`PART`].
//! The other entries pass the number of cores there, which stands for the whole layer.

use super::{LayerTask, RvvEpilogue};
use crate::emit::riscv::Condition::{Equal, NotEqual};
use crate::emit::riscv::Inst::*;
use crate::emit::riscv::registers::{A, FA, T, V, X, ZERO};
use crate::emit::riscv::{Function, Inst};
use crate::emit::{EXTRA, PRODUCT_LABEL};

/// The null pointer, which stands for no bias.
const NO_BIAS: i64 = 0;
/// What the plain entry of a fused kernel passes for the bias. The body tests this one bit, which is clear in the
/// address of any real bias, since floats are aligned.
const NOT_FUSED_BIT: i64 = 1;

/// With several cores, this holds the part to compute when the body starts.
pub(super) const PART: X = A[7];
/// Where the entries for the whole layer join `spc_NAME_part`.
const PART_LABEL: &str = "part";

/// The functions that compute a layer's product.
pub(super) struct RvvEntryPoints {
    /// The entries that only set a register or two, and jump to the body.
    stubs: Vec<Function>,
    /// The function that does the work, which the caller is to write.
    pub body: Function,
}

impl RvvEntryPoints {
    pub fn new(task: &LayerTask<'_>) -> Self {
        let whole = Self::for_whole_layer(task);
        if task.cores > 1 { whole.with_parts(task) } else { whole }
    }

    fn for_whole_layer(task: &LayerTask<'_>) -> Self {
        let mut plain = Function::new(format!("spc_{}", task.name));
        match task.epilogue {
            RvvEpilogue::None => Self { stubs: Vec::new(), body: plain.also_entered_at(PRODUCT_LABEL) },
            // `spc_NAME` has no argument for a bias, so it must clear the register. `spc_NAME_conv` enters after that.
            RvvEpilogue::Bias => {
                Self { stubs: Vec::new(), body: plain.also_entered_after(Li(EXTRA, NO_BIAS), PRODUCT_LABEL) }
            }
            RvvEpilogue::Fused => {
                plain.extend([Li(EXTRA, NOT_FUSED_BIT), Jump(PRODUCT_LABEL.into())]);
                let fused = Function::new(format!("spc_{}_fused", task.name));
                Self { stubs: vec![plain], body: fused.also_entered_at(PRODUCT_LABEL) }
            }
        }
    }

    /// Makes `spc_NAME_part` the body, which the other entries jump to.
    fn with_parts(self, task: &LayerTask<'_>) -> Self {
        let Self { mut stubs, body: mut whole } = self;
        whole.extend([Li(PART, task.cores as i64), Jump(PART_LABEL.into())]);
        stubs.push(whole);
        let part = Function::new(format!("spc_{}_part", task.name));
        // A float kernel has no zero point, so the part's number comes one argument earlier.
        let mut body = if task.numbers.is_integer() {
            part.also_entered_at(PART_LABEL)
        } else {
            part.also_entered_after(Mv(PART, EXTRA), PART_LABEL)
        };
        if task.epilogue != RvvEpilogue::None {
            let no_epilogue = if task.epilogue == RvvEpilogue::Fused { NOT_FUSED_BIT } else { NO_BIAS };
            body.extend([Li(T[0], task.cores as i64), Branch(Equal, PART, T[0], "entered".into())]);
            body.push(Li(EXTRA, no_epilogue));
            body.label("entered");
        }
        Self { stubs, body }
    }

    /// All the functions of the kernel, in the order of its file. The first gives the size of the workspace.
    pub fn into_functions(self, workspace: Function) -> Vec<Function> {
        [workspace].into_iter().chain(self.stubs).chain([self.body]).collect()
    }
}

/// Moves a `pointer` into the workspace on to the share of the part in [`PART`]. The whole layer takes the first. It overwrites `t0`.
pub(super) fn take_share_of_workspace(task: &LayerTask<'_>, share_bytes: usize, pointer: X, f: &mut Function) {
    if task.cores == 1 || share_bytes == 0 {
        return;
    }
    let has_share = f.fresh_label("has_share");
    f.extend([Li(T[0], task.cores as i64), Branch(Equal, PART, T[0], has_share.clone())]);
    f.multiply_constant(T[0], PART, share_bytes, T[0]);
    f.push(Add(pointer, pointer, T[0]));
    f.label(has_share);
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
