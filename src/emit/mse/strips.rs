//! The outer loop of an MSE kernel, over strips of n, and the register plan that its parts share.

use super::Window;
use super::blocks::first_cursors;
use super::tiling::Tiling;
use crate::emit::riscv::Condition::{AtLeast, Below, Equal, NotEqual};
use crate::emit::riscv::Inst::*;
use crate::emit::riscv::registers::{A, S, T, X, ZERO};
use crate::emit::riscv::{Function, Label};
use crate::emit::{N_LEFT, PRODUCT, WORKSPACE, X_POINTER, X_STRIDE, Y_POINTER, Y_STRIDE};
use crate::matrix::{Dtype, Layer, Layout, Sparse};

/// How much of n is done, and how much the current strip covers.
pub(super) const N_DONE: X = S[0];
pub(super) const STRIP: X = S[1];
/// Where tiles of x are loaded from when they are not packed: the strip, and the bytes between rows and tiles.
pub(super) const SOURCE: X = S[2];
pub(super) const SOURCE_STRIDE: X = S[3];
pub(super) const SOURCE_TILE_STRIDE: X = S[4];
/// Where the next tile of y is stored, and the bytes between rows and tiles.
pub(super) const OUT: X = S[5];
pub(super) const OUT_STRIDE: X = S[6];
pub(super) const OUT_TILE_STRIDE: X = S[7];
/// Added to a sixteenth of `VALUES`, this gives the address of those values' indices.
pub(super) const INDEX_BIAS: X = S[8];
pub(super) const WINDOWS_END: X = S[9];
/// The bytes of a row of a tile, where whole tiles are loaded row by row. The copies of y use this register too.
pub(super) const TILE_ROW: X = A[7];
pub(super) const VALUES: X = T[0];
pub(super) const STEPS: X = T[1];
pub(super) const STEPS_END: X = T[2];
pub(super) const WINDOWS: X = T[3];

pub(super) struct Generator<'a> {
    pub layer: &'a Layer<Sparse>,
    pub tiling: &'a Tiling,
    pub layout: Layout,
    pub step_type: Dtype,
    pub count_type: Dtype,
}

impl Generator<'_> {
    pub fn notes(&self) -> Vec<String> {
        let Window { tall, wide } = self.tiling.window;
        let tile = self.tiling.tile;
        let sums = tall * wide;
        let weights = if self.tiling.is_sparse { "m30, m31" } else { "m31" };
        vec![
            format!(
                "For each strip of up to {wide} tiles of n, a window of {tall} x {wide} tiles of y stays in registers while it"
            ),
            format!("slides along K, {tile} columns a step. Steps whose weights are all zero are left out. Each"),
            "narrower strip, and a last window that is shorter, has code of its own.".to_owned(),
            String::new(),
            "Registers:".to_owned(),
            format!("  m0 to m{}: sums    m{sums} to m{}: tiles of x    {weights}: weights", sums - 1, sums + wide - 1),
            format!(
                "  {X_POINTER}, {Y_POINTER}: the strip in x and y    {X_STRIDE}, {Y_STRIDE}: their strides in bytes    {WORKSPACE}: the workspace"
            ),
            format!("  {N_DONE}, {STRIP}, {N_LEFT}: how much of n is done, in this strip, and left"),
            format!(
                "  {SOURCE}, {SOURCE_STRIDE}, {SOURCE_TILE_STRIDE}: where x's tiles are, and the bytes between their rows and between them"
            ),
            format!("  {OUT}, {OUT_STRIDE}, {OUT_TILE_STRIDE}: the same for y's tiles"),
            format!(
                "  {VALUES}, {STEPS}, {WINDOWS}: cursors in values, steps and windows    {STEPS_END}, {WINDOWS_END}: where the last two stop"
            ),
            format!("  {INDEX_BIAS}: added to {VALUES} / 16, the cursor in index"),
        ]
    }

    /// The authors' public simulator runs dense kernels at T = 4, and of the loads it decodes only `mls`.
    pub(super) fn loads_by_rows(&self) -> bool {
        !self.tiling.is_sparse && self.tiling.tile == 4
    }

    pub fn workspace_max(&self) -> usize {
        (self.stage_offset() + self.stage_bytes()).next_multiple_of(64)
    }

    pub fn workspace_function(&self, name: &str) -> Function {
        let mut f = Function::new(format!("spc_{name}_workspace"));
        // With n of at least a tile, only packing x and staging y need any.
        let for_whole_tiles = match (self.tiling.stages_y, self.tiling.packs_x) {
            (true, _) => self.workspace_max(),
            (false, true) => self.stage_offset(),
            (false, false) => 0,
        };
        f.extend([Branch(Equal, A[0], ZERO, "sized".into()), Mv(T[0], A[0]), Li(T[1], self.tiling.tile as i64)]);
        f.extend([
            Li(A[0], for_whole_tiles as i64),
            Branch(AtLeast, T[0], T[1], "sized".into()),
            Li(A[0], self.workspace_max() as i64),
        ]);
        f.label("sized");
        f
    }

    pub fn product_function(&self, name: &str) -> Function {
        let mut f = Function::new(format!("spc_{name}")).also_entered_at(PRODUCT);
        if self.layer.info.rows == 0 {
            return f;
        }
        f.extend([
            Branch(Equal, N_LEFT, ZERO, "done".into()),
            Slli(X_STRIDE, X_STRIDE, 2),
            Slli(Y_STRIDE, Y_STRIDE, 2),
            Li(N_DONE, 0),
        ]);
        if self.tiling.is_sparse {
            f.extend([
                Lla(INDEX_BIAS, "index".into()),
                Lla(VALUES, "values".into()),
                Srli(VALUES, VALUES, 4),
                Sub(INDEX_BIAS, INDEX_BIAS, VALUES),
            ]);
        }
        let has_blocks = self.tiling.windows_per_block().is_some();
        if has_blocks {
            self.start_blocks(&mut f);
        }
        f.label("strip");
        self.choose_strip(&mut f);
        self.prepare_x(&mut f);
        self.prepare_y(&mut f);
        f.extend(self.loads_by_rows().then(|| Li(TILE_ROW, 4 * self.tiling.tile as i64)));
        if has_blocks {
            self.enter_block(&mut f);
        } else {
            first_cursors(&mut f);
        }

        let tile = self.tiling.tile as i64;
        let widest = self.tiling.window.wide;
        for wide in (1..=widest).rev() {
            f.comment(format!("A strip of {wide} tile{}.", if wide == 1 { "" } else { "s" }));
            let narrower = Label(format!("below{wide}"));
            if wide > 1 {
                f.extend([Li(T[4], wide as i64 * tile), Branch(Below, STRIP, T[4], narrower.clone())]);
            }
            self.all_windows(wide, &mut f);
            if wide > 1 {
                f.push(Jump("multiplied".into()));
                f.label(narrower);
            }
        }
        f.label("multiplied");
        if has_blocks {
            self.leave_block(&mut f);
        }
        self.finish_y(&mut f);

        f.comment("The next strip.");
        self.move_along_n(STRIP, &mut f);
        f.push(Branch(NotEqual, N_LEFT, ZERO, "strip".into()));
        if has_blocks {
            self.next_block(&mut f);
        }
        f.label("done");
        f
    }

    fn choose_strip(&self, f: &mut Function) {
        let tile = self.tiling.tile as i64;
        let excess = T[0];
        f.comment("The strip is whole tiles. The last one moves back over finished work to end with n, if it can.");
        f.extend([Li(STRIP, self.tiling.window.wide as i64 * tile), Branch(AtLeast, N_LEFT, STRIP, "chosen".into())]);
        f.extend([Addi(STRIP, N_LEFT, tile - 1), Andi(STRIP, STRIP, -tile), Sub(excess, STRIP, N_LEFT)]);
        f.push(Branch(AtLeast, N_DONE, excess, "move_back".into()));
        f.extend([Addi(STRIP, STRIP, -tile), Branch(NotEqual, STRIP, ZERO, "chosen".into())]);
        f.extend([Mv(STRIP, N_LEFT), Jump("chosen".into())]);
        f.label("move_back");
        f.push(Sub(excess, ZERO, excess));
        self.move_along_n(excess, f);
        f.label("chosen");
    }

    pub(super) fn move_along_n(&self, count: X, f: &mut Function) {
        f.extend([Sub(N_LEFT, N_LEFT, count), Add(N_DONE, N_DONE, count)]);
        for (pointer, stride) in [(X_POINTER, X_STRIDE), (Y_POINTER, Y_STRIDE)] {
            f.push(match self.layout {
                Layout::Kn => Slli(T[1], count, 2),
                Layout::Nk => Mul(T[1], count, stride),
            });
            f.push(Add(pointer, pointer, T[1]));
        }
    }
}
