//! The code of a layer's kernel.
//!
//! For each strip of x, the kernel copies the strip to the workspace in cells, and multiplies it by each panel. A
//! panel's sums go to a scratch area after the strip, and from there row by row to y, less the share of x's zero point.
//! That share is the zero point times the sum of the row's weights, since W (x - z) = W x - z W 1. The [parent
//! module](super) says what cells, panels and positions are.

use super::arrays::CellArrays;
use super::pipeline::{CellPipeline, MASKS, STEPS, STEPS_AHEAD, STEPS_END, VALUES};
use super::{ImePanelShape, SUM_BYTES};
use crate::emit::layer::kernel::ArrayData;
use crate::emit::layer::strides::fixed_workspace;
use crate::emit::riscv::Condition::{Equal, NotEqual};
use crate::emit::riscv::Inst::*;
use crate::emit::riscv::registers::{A, S, T, V, X, ZERO};
use crate::emit::riscv::{Address, Function, VectorType, load_unsigned};
use crate::emit::{
    Array, Blob, EXTRA, Kernel, N_LEFT, PRODUCT_LABEL, WORKSPACE, X_POINTER, X_STRIDE, Y_POINTER, Y_STRIDE,
};
use crate::matrix::{Dtype, Layer, Layout, Sparse};

const SPARE: X = T[0];
const FROM: X = T[1];
const TO: X = T[2];
/// The positions of this strip.
const WIDTH: X = A[7];
/// The counters of an outer loop, over cells or rows, and of the loop inside it.
const LEFT: X = S[0];
const INNER_LEFT: X = S[1];
/// A constant distance between the elements of a vector.
const GAP: X = S[2];
// The cursors in the arrays `col_map`, `panels` and `sums`.
const MAP: X = S[3];
const PANELS: X = S[6];
const ROW_SUMS: X = S[7];
/// Where the next row of the strip goes in y.
const Y_ROW: X = S[8];
/// Where a panel's sums wait in the workspace.
const SCRATCH: X = S[9];
const TILE_ROWS_LEFT: X = S[10];
/// Carries a row or a column while it is copied.
const ROW: V = V(2);

/// Writes the kernel of one layer.
pub(super) struct ImeWriter<'a> {
    pub layer: &'a Layer<Sparse>,
    pub shape: ImePanelShape,
    pub layout: Layout,
    pub x_dtype: Dtype,
}

impl ImeWriter<'_> {
    /// Gives `kernel` its functions, its notes and its arrays.
    pub fn add_to(&self, kernel: &mut Kernel, arrays: CellArrays) {
        let Self { layer, shape, .. } = *self;
        let steps = Array::narrowest("steps", arrays.steps);
        let panels = Array::narrowest("panels", arrays.panels);
        let step_bytes = steps.dtype.size();
        let pipeline = CellPipeline { shape, x: WORKSPACE, is_x_signed: self.x_dtype == Dtype::I8, step_bytes };
        let bytes = self.strip_bytes() + shape.output_tiles * pipeline.sum_bytes();
        kernel.interface.workspace_max = bytes;
        kernel.functions = vec![fixed_workspace(&layer.info.name, bytes), self.function(pipeline, panels.dtype.size())];
        kernel.notes = vec![format!(
            "Panels of {} rows take {} positions and {} columns at a time, with {}. It needs VLEN {}.",
            shape.rows(),
            shape.positions(),
            shape.terms(),
            if shape.is_sparse { "smt.vmadot.sp" } else { "smt.vmadot" },
            shape.chip.vlen
        )];

        kernel.blobs = vec![
            Blob::overread("values", pipeline.values_read_ahead()),
            Blob::overread("steps", STEPS_AHEAD * step_bytes),
        ];
        kernel.blobs.extend(["panels", "sums"].map(Blob::exact));
        if layer.col_map.is_some() {
            kernel.blobs.push(Blob::exact("col_map"));
        }
        let values = Array::values(Dtype::I8, arrays.tiles.values.into_iter().map(f32::from).collect());
        let sums = Array {
            name: "sums",
            dtype: Dtype::I32,
            shape: vec![layer.matrix.rows],
            data: ArrayData::Numbers(arrays.sums),
        };
        kernel.arrays = vec![values, steps, panels, sums];
        if shape.is_sparse {
            kernel.blobs.push(Blob::overread("index", shape.chip.register_bytes()));
            kernel.arrays.push(Array::bytes("index", arrays.tiles.masks));
        }
    }

    /// The workspace that a strip of x takes.
    fn strip_bytes(&self) -> usize {
        self.layer.matrix.cols.div_ceil(self.shape.terms()).max(1) * self.shape.x_bytes()
    }

    /// `spc_NAME`. An element of the array `panels` has `count_bytes`.
    fn function(&self, pipeline: CellPipeline, count_bytes: usize) -> Function {
        let mut f = Function::new(format!("spc_{}", self.layer.info.name)).also_entered_at(PRODUCT_LABEL);
        f.extend([CellPipeline::set_type(SPARE), Li(TO, self.shape.chip.register_bytes() as i64)]);
        // Setting the type left the bytes of a vector register in `SPARE`, and the code works at only one size.
        f.extend([Branch(Equal, SPARE, TO, "right_core".into()), StopOnWrongCore]);
        f.label("right_core");
        f.extend([Branch(Equal, N_LEFT, ZERO, "done".into()), Slli(Y_STRIDE, Y_STRIDE, SUM_BYTES.ilog2())]);
        f.add_constant(SCRATCH, WORKSPACE, self.strip_bytes() as i64, SPARE);
        f.label("strip");
        f.push(Li(WIDTH, self.shape.positions() as i64));
        f.at_most(WIDTH, N_LEFT);
        match (self.layout, &self.layer.col_map) {
            (Layout::Nk, None) => self.copy_cells(&mut f),
            _ => self.copy_columns(&mut f),
        }
        self.panels(pipeline, count_bytes, &mut f);
        for (pointer, stride, bytes) in [(X_POINTER, X_STRIDE, 1), (Y_POINTER, Y_STRIDE, SUM_BYTES)] {
            f.push(match self.layout {
                Layout::Kn => Slli(SPARE, WIDTH, bytes.ilog2()),
                Layout::Nk => Mul(SPARE, WIDTH, stride),
            });
            f.push(Add(pointer, pointer, SPARE));
        }
        f.extend([Sub(N_LEFT, N_LEFT, WIDTH), Branch(NotEqual, N_LEFT, ZERO, "strip".into())]);
        f.label("done");
        f
    }

    /// Runs `body` for each cell, with how many columns it has. The last cell may be short. Its missing columns need
    /// no copy, since their weights are zero.
    fn each_cell(&self, f: &mut Function, body: impl Fn(usize, &mut Function)) {
        let cols = self.layer.matrix.cols;
        let terms = self.shape.terms();
        f.repeat(cols / terms, LEFT, |f| body(terms, f));
        if !cols.is_multiple_of(terms) {
            body(cols % terms, f);
        }
    }

    /// Copies the strip of x a cell at a time. That needs a position's columns to be neighbours in x.
    fn copy_cells(&self, f: &mut Function) {
        let terms = self.shape.terms() as i64;
        let x_bytes = self.shape.x_bytes() as i64;
        // These two registers are free here. They hold where the cell's first position is read, and where it is
        // written.
        let first_from = MAP;
        let first_to = GAP;
        f.extend([Mv(first_from, X_POINTER), Mv(first_to, WORKSPACE)]);
        self.each_cell(f, |columns, f| {
            f.extend([Li(SPARE, columns as i64), Vsetvli(ZERO, SPARE, VectorType::new(8, 1))]);
            f.extend([Mv(FROM, first_from), Mv(TO, first_to), Mv(INNER_LEFT, WIDTH)]);
            let top = f.fresh_label("position");
            f.label(top.clone());
            f.extend([Vle(8, ROW, FROM), Add(FROM, FROM, X_STRIDE), Addi(INNER_LEFT, INNER_LEFT, -1)]);
            f.extend([Vse(8, ROW, TO), Addi(TO, TO, terms), Branch(NotEqual, INNER_LEFT, ZERO, top)]);
            f.extend([Addi(first_from, first_from, terms), Addi(first_to, first_to, x_bytes)]);
        });
    }

    /// Copies the strip of x a column at a time, which suits either layout and a column map.
    fn copy_columns(&self, f: &mut Function) {
        let load = match self.layout {
            Layout::Kn => Vle(8, ROW, FROM),
            Layout::Nk => Vlse(8, ROW, FROM, X_STRIDE),
        };
        let copy = [load, Vsse(8, ROW, TO, GAP)];
        f.extend([Vsetvli(ZERO, WIDTH, VectorType::new(8, 1)), Li(GAP, self.shape.terms() as i64), Mv(TO, WORKSPACE)]);
        f.push(if self.layer.col_map.is_some() { Lla(MAP, "col_map".into()) } else { Mv(FROM, X_POINTER) });
        self.each_cell(f, |columns, f| {
            f.repeat(columns, INNER_LEFT, |f| {
                if self.layer.col_map.is_none() {
                    f.extend(copy.clone());
                    f.push(Add(FROM, FROM, X_STRIDE));
                } else {
                    // A column that pads a group is -1 in the map.
                    let skipped = f.fresh_label("unused");
                    f.extend([
                        Lw(FROM, Address(0, MAP)),
                        Addi(MAP, MAP, size_of::<i32>() as i64),
                        Addi(SPARE, FROM, 1),
                    ]);
                    f.push(Branch(Equal, SPARE, ZERO, skipped.clone()));
                    if self.layout == Layout::Kn {
                        f.push(Mul(FROM, FROM, X_STRIDE));
                    }
                    f.push(Add(FROM, FROM, X_POINTER));
                    f.extend(copy.clone());
                    f.label(skipped);
                }
                f.push(Addi(TO, TO, 1));
            });
            f.push(Addi(TO, TO, (self.shape.x_bytes() - columns) as i64));
        });
    }

    /// The loop over panels, which multiplies the copied strip and stores its y.
    fn panels(&self, pipeline: CellPipeline, count_bytes: usize, f: &mut Function) {
        if self.layer.matrix.rows == 0 {
            return;
        }
        let shape = self.shape;
        let cursors = [(VALUES, "values"), (STEPS, "steps"), (PANELS, "panels"), (ROW_SUMS, "sums")];
        f.extend(cursors.map(|(register, array)| Lla(register, array.into())));
        if shape.is_sparse {
            f.push(Lla(MASKS, "index".into()));
        }
        f.extend([Mv(Y_ROW, Y_POINTER), Li(LEFT, self.layer.matrix.rows as i64)]);
        f.push(Li(GAP, (shape.chip.side * SUM_BYTES) as i64));
        f.label("panel");
        f.extend([load_unsigned(count_bytes, STEPS_END, Address(0, PANELS)), Addi(PANELS, PANELS, count_bytes as i64)]);
        f.extend([Slli(STEPS_END, STEPS_END, pipeline.step_bytes.ilog2()), Add(STEPS_END, STEPS_END, STEPS)]);
        f.extend(CellPipeline::clear_sums(SPARE));
        pipeline.run(f);
        // The pipeline has already loaded the start of the next panel, which will be loaded again.
        f.push(Addi(VALUES, VALUES, -(pipeline.values_read_ahead() as i64)));
        if shape.is_sparse {
            f.push(Addi(MASKS, MASKS, -(shape.mask_bytes() as i64)));
        }
        for tile in 0..shape.output_tiles {
            f.add_constant(TO, SCRATCH, (tile * pipeline.sum_bytes()) as i64, SPARE);
            f.push(pipeline.move_sums(Vse, tile, TO));
        }
        self.store_rows(pipeline, f);
    }

    /// Takes each row's sums from the scratch to y, and goes on to the next panel while rows are left.
    fn store_rows(&self, pipeline: CellPipeline, f: &mut Function) {
        let side = self.shape.chip.side;
        let (store, next_row) = match self.layout {
            Layout::Kn => (Vse(32, ROW, Y_ROW), Add(Y_ROW, Y_ROW, Y_STRIDE)),
            Layout::Nk => (Vsse(32, ROW, Y_ROW, Y_STRIDE), Addi(Y_ROW, Y_ROW, SUM_BYTES as i64)),
        };
        f.extend([Vsetvli(ZERO, WIDTH, VectorType::new(32, 2)), Mv(FROM, SCRATCH)]);
        f.repeat(self.shape.output_tiles, INNER_LEFT, |f| {
            f.repeat(side, TILE_ROWS_LEFT, |f| {
                f.extend([load_unsigned(SUM_BYTES, SPARE, Address(0, ROW_SUMS)), Vlse(32, ROW, FROM, GAP)]);
                f.extend([Addi(ROW_SUMS, ROW_SUMS, SUM_BYTES as i64), Mul(SPARE, SPARE, EXTRA)]);
                f.extend([Addi(FROM, FROM, SUM_BYTES as i64), Addi(LEFT, LEFT, -1)]);
                f.extend([VsubVx(ROW, ROW, SPARE), store, next_row]);
                f.push(Branch(Equal, LEFT, ZERO, "stored".into()));
            });
            f.push(Addi(FROM, FROM, (pipeline.sum_bytes() - side * SUM_BYTES) as i64));
        });
        f.push(Jump("panel".into()));
        f.label("stored");
    }
}
