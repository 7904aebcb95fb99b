//! A layer's kernel. It copies a strip of x to the workspace in cells, and multiplies it by each panel.

use super::pipeline::{MASKS, Pipeline, STEPS, STEPS_AHEAD, STEPS_END, VALUES};
use super::tiles::{Tiles, panel, part_of};
use super::{SUM_BYTES, Shape};
use crate::emit::layer::kernel::Data;
use crate::emit::riscv::Condition::{Equal, NotEqual};
use crate::emit::riscv::Inst::*;
use crate::emit::riscv::registers::{A, S, T, V, X, ZERO};
use crate::emit::riscv::{Address, Function, Inst, VectorType, load_unsigned};
use crate::emit::{Array, Blob, EXTRA, Kernel, N_LEFT, PRODUCT, WORKSPACE, X_POINTER, X_STRIDE, Y_POINTER, Y_STRIDE};
use crate::error::{Result, bail};
use crate::limits::Limits;
use crate::matrix::{Dtype, Layer, Layout, Sparse};

const SPARE: X = T[0];
const FROM: X = T[1];
const TO: X = T[2];
/// The positions of this strip.
const WIDTH: X = A[7];
const LEFT: X = S[0];
const INNER_LEFT: X = S[1];
/// A constant distance between the elements of a vector.
const GAP: X = S[2];
const MAP: X = S[3];
const PANELS: X = S[6];
const ROW_SUMS: X = S[7];
const Y_ROW: X = S[8];
const SCRATCH: X = S[9];
const TILE_ROWS_LEFT: X = S[10];
const ROW: V = V(2);

pub(super) struct Arrays {
    tiles: Tiles,
    /// For each stored cell, where in the workspace its x is. A cell repeats if its levels need more than a byte.
    steps: Vec<u32>,
    /// How many steps each panel has.
    panels: Vec<u32>,
    /// Each row's sum, by which the zero point of x is taken off.
    sums: Vec<f64>,
}

impl Arrays {
    pub fn new(matrix: &Sparse, shape: Shape, limits: &Limits) -> Result<Self> {
        let panels = matrix.rows.div_ceil(shape.rows());
        let cells = matrix.cols.div_ceil(shape.terms());
        let most_cells = (panels as u128 * cells as u128).min((matrix.nnz() + panels) as u128);
        limits.check_memory("its tiles", 8 * most_cells * shape.value_bytes() as u128)?;
        if cells * shape.x_bytes() > i32::MAX as usize {
            bail!("a strip of its {} columns would take more than 2 GiB", matrix.cols);
        }
        let row_sum = |row: usize| f64::from(matrix.row(row).values.iter().sum::<f64>() as i64 as i32);
        let sums = (0..matrix.rows).map(row_sum).collect();
        let mut arrays = Self { tiles: Tiles::default(), steps: Vec::new(), panels: Vec::new(), sums };
        for rows in (0..panels).map(|number| panel(matrix, shape, number)) {
            let parts = |(column, level): (usize, f64)| {
                (0..).take_while(move |&part| part_of(level, part) != 0).map(move |part| (column / shape.terms(), part))
            };
            let mut needed: Vec<(usize, usize)> = rows.iter().flat_map(|row| row.entries()).flat_map(parts).collect();
            needed.sort_unstable();
            needed.dedup();
            if needed.is_empty() {
                // The loop runs at least once.
                needed.push((0, 0));
            }
            arrays.panels.push(needed.len() as u32);
            for (cell, part) in needed {
                arrays.tiles.push_cell(shape, &rows, cell, part);
                arrays.steps.push((cell * shape.x_bytes()) as u32);
            }
        }
        Ok(arrays)
    }

    pub fn cells(&self) -> usize {
        self.steps.len()
    }
}

pub(super) struct Product<'a> {
    pub layer: &'a Layer<Sparse>,
    pub shape: Shape,
    pub layout: Layout,
    pub x_dtype: Dtype,
}

impl Product<'_> {
    pub fn add_to(&self, kernel: &mut Kernel, arrays: Arrays) {
        let Self { layer, shape, .. } = *self;
        let steps = Array::narrowest("steps", arrays.steps);
        let panels = Array::narrowest("panels", arrays.panels);
        let step_bytes = steps.dtype.size();
        let pipeline = Pipeline { shape, x: WORKSPACE, is_x_signed: self.x_dtype == Dtype::I8, step_bytes };
        let bytes = self.strip_bytes() + shape.output_tiles * pipeline.sum_bytes();
        let mut size = Function::new(format!("spc_{}_workspace", layer.info.name));
        size.push(Li(A[0], bytes as i64));
        kernel.interface.workspace_max = bytes;
        kernel.functions = vec![size, self.function(pipeline, panels.dtype.size())];
        kernel.notes = vec![format!(
            "Panels of {} rows take {} positions and {} columns at a time, with {}. It needs VLEN {}.",
            shape.rows(),
            shape.positions(),
            shape.terms(),
            if shape.is_sparse { "smt.vmadot.sp" } else { "smt.vmadot" },
            shape.chip.vlen
        )];

        let ahead = |array, bytes| Blob { array, overrun: (bytes, 0) };
        kernel.blobs = vec![ahead("values", pipeline.overshoot()[0]), ahead("steps", STEPS_AHEAD * step_bytes)];
        kernel.blobs.extend(["panels", "sums"].map(Blob::exact));
        kernel.blobs.extend(layer.col_map.as_ref().map(|_| Blob::exact("col_map")));
        let values = Array::values(Dtype::I8, arrays.tiles.values.into_iter().map(f32::from).collect());
        let sums =
            Array { name: "sums", dtype: Dtype::I32, shape: vec![layer.matrix.rows], data: Data::Numbers(arrays.sums) };
        kernel.arrays = vec![values, steps, panels, sums];
        if shape.is_sparse {
            kernel.blobs.push(ahead("index", shape.chip.register_bytes()));
            kernel.arrays.push(Array::bytes("index", arrays.tiles.masks));
        }
    }

    fn strip_bytes(&self) -> usize {
        self.layer.matrix.cols.div_ceil(self.shape.terms()).max(1) * self.shape.x_bytes()
    }

    /// What moves a pointer on by a feature, and by a position: its stride, or else one element.
    fn strides(&self, stride: X) -> [Option<X>; 2] {
        if self.layout == Layout::Kn { [Some(stride), None] } else { [None, Some(stride)] }
    }

    fn function(&self, pipeline: Pipeline, count_bytes: usize) -> Function {
        let mut f = Function::new(format!("spc_{}", self.layer.info.name)).also_entered_at(PRODUCT);
        f.extend([Pipeline::set_type(SPARE), Li(TO, self.shape.chip.register_bytes() as i64)]);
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
            let [_, by_position] = self.strides(stride);
            f.push(by_position.map_or(Slli(SPARE, WIDTH, bytes.ilog2()), |stride| Mul(SPARE, WIDTH, stride)));
            f.push(Add(pointer, pointer, SPARE));
        }
        f.extend([Sub(N_LEFT, N_LEFT, WIDTH), Branch(NotEqual, N_LEFT, ZERO, "strip".into())]);
        f.label("done");
        f
    }

    /// Runs `body` for each cell, with how many columns it has. What a short cell lacks has no weights.
    fn each_cell(&self, f: &mut Function, body: impl Fn(usize, &mut Function)) {
        let cols = self.layer.matrix.cols;
        let terms = self.shape.terms();
        f.repeat(cols / terms, LEFT, |f| body(terms, f));
        if !cols.is_multiple_of(terms) {
            body(cols % terms, f);
        }
    }

    /// Where a position's columns are neighbours in x.
    fn copy_cells(&self, f: &mut Function) {
        let terms = self.shape.terms() as i64;
        let x_bytes = self.shape.x_bytes() as i64;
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

    fn copy_columns(&self, f: &mut Function) {
        let [by_column, by_position] = self.strides(X_STRIDE);
        let load = by_position.map_or(Vle(8, ROW, FROM), |stride| Vlse(8, ROW, FROM, stride));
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
                    f.extend([Lw(FROM, Address(0, MAP)), Addi(MAP, MAP, 4), Addi(SPARE, FROM, 1)]);
                    f.push(Branch(Equal, SPARE, ZERO, skipped.clone()));
                    f.extend(by_column.map(|stride| Mul(FROM, FROM, stride)));
                    f.push(Add(FROM, FROM, X_POINTER));
                    f.extend(copy.clone());
                    f.label(skipped);
                }
                f.push(Addi(TO, TO, 1));
            });
            f.push(Addi(TO, TO, (self.shape.x_bytes() - columns) as i64));
        });
    }

    fn panels(&self, pipeline: Pipeline, count_bytes: usize, f: &mut Function) {
        if self.layer.matrix.rows == 0 {
            return;
        }
        let shape = self.shape;
        let cursors = [(VALUES, "values"), (STEPS, "steps"), (PANELS, "panels"), (ROW_SUMS, "sums")];
        f.extend(cursors.map(|(register, array)| Lla(register, array.into())));
        f.extend(shape.is_sparse.then(|| Lla(MASKS, "index".into())));
        f.extend([Mv(Y_ROW, Y_POINTER), Li(LEFT, self.layer.matrix.rows as i64)]);
        f.push(Li(GAP, (shape.chip.side * SUM_BYTES) as i64));
        f.label("panel");
        f.extend([load_unsigned(count_bytes, STEPS_END, Address(0, PANELS)), Addi(PANELS, PANELS, count_bytes as i64)]);
        f.extend([Slli(STEPS_END, STEPS_END, pipeline.step_bytes.ilog2()), Add(STEPS_END, STEPS_END, STEPS)]);
        f.extend(Pipeline::clear_sums(SPARE));
        pipeline.run(f);
        for (pointer, bytes) in [VALUES, MASKS].into_iter().zip(pipeline.overshoot()).filter(|&(_, bytes)| bytes > 0) {
            f.push(Addi(pointer, pointer, -(bytes as i64)));
        }
        for tile in 0..shape.output_tiles {
            f.add_constant(TO, SCRATCH, (tile * pipeline.sum_bytes()) as i64, SPARE);
            f.push(pipeline.move_sums(Vse, tile, TO));
        }
        self.store_rows(pipeline, f);
    }

    /// Takes each row's sums from the scratch to y, and goes on to the next panel while rows are left.
    fn store_rows(&self, pipeline: Pipeline, f: &mut Function) {
        let side = self.shape.chip.side;
        let [by_row, by_position] = self.strides(Y_STRIDE);
        let store: Inst = by_position.map_or(Vse(32, ROW, Y_ROW), |stride| Vsse(32, ROW, Y_ROW, stride));
        f.extend([Vsetvli(ZERO, WIDTH, VectorType::new(32, 2)), Mv(FROM, SCRATCH)]);
        f.repeat(self.shape.output_tiles, INNER_LEFT, |f| {
            f.repeat(side, TILE_ROWS_LEFT, |f| {
                f.extend([load_unsigned(SUM_BYTES, SPARE, Address(0, ROW_SUMS)), Vlse(32, ROW, FROM, GAP)]);
                f.extend([Addi(ROW_SUMS, ROW_SUMS, SUM_BYTES as i64), Mul(SPARE, SPARE, EXTRA)]);
                f.extend([Addi(FROM, FROM, SUM_BYTES as i64), Addi(LEFT, LEFT, -1)]);
                f.extend([VsubVx(ROW, ROW, SPARE), store]);
                f.push(by_row.map_or(Addi(Y_ROW, Y_ROW, SUM_BYTES as i64), |stride| Add(Y_ROW, Y_ROW, stride)));
                f.push(Branch(Equal, LEFT, ZERO, "stored".into()));
            });
            f.push(Addi(FROM, FROM, (pipeline.sum_bytes() - side * SUM_BYTES) as i64));
        });
        f.push(Jump("panel".into()));
        f.label("stored");
    }
}
