//! The functions of an MSE kernel, and its outer loop over strips of n.
//!
//! A strip is as wide as the window, or narrower at the end of n. Each width has code of its own.

use super::RegisterWindow;
use super::writer::*;
use crate::emit::riscv::Condition::{AtLeast, Below, Equal, NotEqual};
use crate::emit::riscv::Inst::*;
use crate::emit::riscv::registers::{A, T, ZERO};
use crate::emit::riscv::{Function, Label};
use crate::emit::{N_LEFT, PRODUCT_LABEL, WORKSPACE, WORKSPACE_ALIGNMENT, X_POINTER, X_STRIDE, Y_POINTER, Y_STRIDE};

impl MseWriter<'_> {
    /// The lines that explain the kernel in the head comment of the `.S` file.
    pub fn notes(&self) -> Vec<String> {
        let RegisterWindow { tall, wide } = self.tiling.window;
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

    /// The workspace that is enough for every n.
    pub fn workspace_max(&self) -> usize {
        (self.stage_offset() + self.stage_bytes()).next_multiple_of(WORKSPACE_ALIGNMENT)
    }

    /// `spc_NAME_workspace`.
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

    /// `spc_NAME`.
    pub fn product_function(&self, name: &str) -> Function {
        let mut f = Function::new(format!("spc_{name}")).also_entered_at(PRODUCT_LABEL);
        if self.layer.info.rows == 0 {
            return f;
        }
        f.extend([
            Branch(Equal, N_LEFT, ZERO, "done".into()),
            Slli(X_STRIDE, X_STRIDE, FLOAT.ilog2()),
            Slli(Y_STRIDE, Y_STRIDE, FLOAT.ilog2()),
            Li(N_DONE, 0),
        ]);
        if self.tiling.is_sparse {
            f.extend([
                Lla(INDEX_BIAS, "index".into()),
                Lla(VALUES, "values".into()),
                Srli(VALUES, VALUES, VALUES_TO_INDEX_SHIFT),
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
        if self.loads_by_rows() {
            f.push(Li(TILE_ROW, FLOAT * self.tiling.tile as i64));
        }
        if has_blocks {
            self.enter_block(&mut f);
        } else {
            first_cursors(&mut f);
        }
        self.multiply_strip(&mut f);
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

    /// Runs the windows with the code for the strip's width.
    fn multiply_strip(&self, f: &mut Function) {
        let tile = self.tiling.tile as i64;
        for wide in (1..=self.tiling.window.wide).rev() {
            f.comment(format!("A strip of {wide} tile{}.", if wide == 1 { "" } else { "s" }));
            let narrower = Label(format!("below{wide}"));
            if wide > 1 {
                f.extend([Li(T[4], wide as i64 * tile), Branch(Below, STRIP, T[4], narrower.clone())]);
            }
            self.all_windows(wide, f);
            if wide > 1 {
                f.push(Jump("multiplied".into()));
                f.label(narrower);
            }
        }
        f.label("multiplied");
    }

    /// Sets `STRIP` to the width of the next strip. It is whole tiles unless all of n is less than one.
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
}
