//! The two kernels of "Optimizing Structured-Sparse Matrix Multiplication in RISC-V Vector Processors"
//! by Titopoulos, Alexandridis, Peltekis, Nicopoulos and Dimitrakopoulos.
//!
//! Both take N:M weights, each with its position in its group. The *row-wise* kernel loads the row of x that a position
//! names. The other holds 16 rows of x in registers, and the proposed instruction `vindexmac` chooses among them.
//!
//! Both work on 8 rows of y at LMUL 1, with the rows' instructions interleaved, and take their weights from vector
//! registers. A register holds a *chunk* of only four weights here, so that the code works at any VLEN.

use super::encoding::PaperLayout;
use super::frame::{NEXT_X, ROW_REGISTERS, SPARE, StripFrame};
use super::plan::CommonOptions;
use super::{Array, BlobEncoding, KernelArray, LayerTask, RvvKernel, WORD};
use crate::emit::riscv::Condition::{Equal, NotEqual};
use crate::emit::riscv::Inst::*;
use crate::emit::riscv::registers::{S, T, V, X, ZERO};
use crate::emit::riscv::{Address, Function, Inst, VectorType};
use crate::emit::{LayerPlan, narrowest};
use crate::error::{Error, Result};
use crate::io::folder::fields;
use crate::matrix::{Dtype, Pattern, Row};
use crate::pack::nm::fill_group;
use crate::pack::{LayerJob, does_not_fit};

/// The rows of a panel.
pub(super) const HEIGHT: usize = 8;
/// The weights in a vector register.
pub(super) const CHUNK: usize = 4;
/// The rows of x that `vindexmac` chooses among.
const INDEXED_ROWS: usize = 16;
/// The slots of each row that a step of the row-wise kernel unrolls.
const UNROLLED_SLOTS: usize = 16;
/// The sums and the weights take the vector registers before this one.
const FIRST_X_REGISTER: usize = 2 * HEIGHT;
/// A bound on the memory that encoding takes for each stored value.
const BYTES_PER_SLOT: u128 = 16;
const LMUL: usize = 1;
const VECTOR_TYPE: VectorType = VectorType::new(32, LMUL);

/// The cursors in the three arrays.
const VALUES: X = T[0];
const INDEX: X = T[1];
const ROWS: X = T[3];
const STEPS_LEFT: X = T[2];
const PANELS_LEFT: X = S[0];
/// The vector length of the strip.
const LANES: X = S[1];
/// In the row-wise kernel, the bytes of x from one group to the next.
const GROUP_STRIDE: X = S[2];
/// With `vindexmac`, the vector length for sliding the weights.
const SLIDE_LANES: X = S[2];
/// For each row of the panel, the position of its current weight.
const POSITIONS: [X; HEIGHT] = [S[4], S[5], S[6], S[7], S[8], S[9], S[10], S[11]];

/// One of the two kernels. A *step* takes `groups` groups of `m` columns, each with `n` slots for every row.
struct PaperKernel {
    has_indexmac: bool,
    n: usize,
    m: usize,
    groups: usize,
}

/// Plans the kernel with `vindexmac` if `indexmac` has the text that defines that, and else the row-wise one.
pub(super) fn plan(job: LayerJob<'_>, common: &CommonOptions, indexmac: Option<&str>) -> Result<LayerPlan> {
    let has_indexmac = indexmac.is_some();
    if job.dtype != Dtype::F32 {
        return Err(Error::option(format!("--kernel rowwise takes f32 weights, not {}; add --dtype f32", job.dtype)));
    }
    let pattern = job.pattern_that_holds();
    if pattern.is_none()
        && !job.may_be_dense
        && let Some(group) = job.layer.matrix.first_bad_group(Pattern::TWO_OF_FOUR, job.layer.span())
    {
        return Err(does_not_fit(Pattern::TWO_OF_FOUR, &group, ", or --keep-dense"));
    }
    let limits = job.limits;
    common.plan(job, pattern, indexmac.unwrap_or_default(), |task| {
        let m = if has_indexmac { INDEXED_ROWS } else { pattern.map_or(CHUNK, Pattern::m) };
        // With its maps folded in, a layer may fit only a looser pattern than it was pruned to.
        let n = task.matrix.fullest_group_of(m);
        let slots_per_row = task.matrix.cols.div_ceil(m) * n;
        limits.check_memory("its N:M storage", BYTES_PER_SLOT * task.matrix.rows as u128 * slots_per_row as u128)?;
        let groups = if has_indexmac { 1 } else { (UNROLLED_SLOTS / n).max(1) };
        Ok(PaperKernel { has_indexmac, n, m, groups }.generate(task))
    })
}

/// The rows of each panel in turn. A short panel is filled up with repeats of its first row.
pub(super) fn panel_rows(rows: usize) -> impl Iterator<Item = usize> {
    (0..rows.next_multiple_of(HEIGHT)).map(move |row| if row < rows { row } else { row - row % HEIGHT })
}

/// Where a slot of a panel's row lies among the values of its step, which go by chunk and then by row.
fn offset_in_step(slot: usize, row: usize) -> usize {
    (slot / CHUNK * HEIGHT + row) * CHUNK + slot % CHUNK
}

fn sum(row: usize) -> V {
    V(row)
}

/// The register with a row's current chunk of weights.
fn weights(row: usize) -> V {
    V(HEIGHT + row)
}

fn x_register(number: usize) -> V {
    V(FIRST_X_REGISTER + number)
}

/// Writes one instruction for each row of the panel, given its number and the register of its position.
fn for_each_row(inst: impl Fn(usize, X) -> Inst, f: &mut Function) {
    f.extend(POSITIONS.into_iter().enumerate().map(|(row, position)| inst(row, position)));
}

impl PaperKernel {
    fn generate(&self, task: &LayerTask<'_>) -> RvvKernel {
        let frame = StripFrame::unblocked(task, LMUL);
        let panels = task.matrix.rows.div_ceil(HEIGHT);
        let rows: Vec<u32> = panel_rows(task.matrix.rows).map(|row| row as u32).collect();
        let row_type = narrowest(&rows);
        let (values, index) = self.encode(task);
        let options = if self.has_indexmac { "--target rvv-indexmac" } else { "--target rvv --kernel rowwise" };
        RvvKernel {
            options: options.to_owned(),
            notes: self.notes(&frame),
            workspace_max: frame.workspace_max(),
            functions: frame.functions(|f| self.write_strip(&frame, row_type, f)),
            lmul: LMUL,
            cycles: None,
            encoding: BlobEncoding::Paper(PaperLayout { n: self.n, m: self.m, step_groups: self.groups }),
            stats: fields! { "padding": values.len() - task.matrix.nnz() },
            arrays: vec![
                KernelArray::exact(Array::values(task.numbers.weights, values)),
                KernelArray::exact(Array::counts("index", Dtype::U8, vec![index.len()], index)),
                KernelArray::exact(Array::counts("rows", row_type, vec![panels, HEIGHT], rows)),
            ],
        }
    }

    fn notes(&self, frame: &StripFrame<'_>) -> Vec<String> {
        let (method, upper_registers) = if self.has_indexmac {
            ("holds 16 rows of x in registers, among which vindexmac chooses", "rows of x")
        } else {
            ("loads a row of x for each weight", "rows of x, and broadcast weights")
        };
        let mut notes = vec![
            format!("For each strip of x and each 8 rows of W, the kernel {method}."),
            String::new(),
            "Registers:".to_owned(),
            format!("  v0 to v7: sums    v8 to v15: each row's next four weights    v16 on: {upper_registers}"),
            format!("  {VALUES}, {INDEX}, {ROWS}: cursors in values, index and rows"),
        ];
        notes.extend(frame.register_notes());
        notes
    }

    /// The values and their positions. Both go by panel, step, chunk and row.
    fn encode(&self, task: &LayerTask<'_>) -> (Vec<f32>, Vec<u32>) {
        let matrix = task.matrix;
        let mut values = Vec::new();
        let mut index = Vec::new();
        if matrix.nnz() == 0 {
            return (values, index);
        }
        for first_row in (0..matrix.rows).step_by(HEIGHT) {
            let mut rows: [Row<'_>; HEIGHT] = std::array::from_fn(|place| matrix.row(first_row + place));
            for step_column in (0..matrix.cols).step_by(self.m * self.groups) {
                let start = values.len();
                let groups = self.groups.min((matrix.cols - step_column).div_ceil(self.m));
                values.resize(start + (groups * self.n).next_multiple_of(CHUNK) * HEIGHT, 0.0);
                index.resize(values.len(), 0);
                for (place, row) in rows.iter_mut().enumerate() {
                    let mut slot = 0;
                    for first in (step_column..).step_by(self.m).take(groups) {
                        fill_group(row.take_before(first + self.m), first, self.n, |position, value| {
                            let offset = start + offset_in_step(slot, place);
                            values[offset] = value as f32;
                            // Padding has position 0, which is within x even in a short group.
                            index[offset] = if value == 0.0 { 0 } else { position as u32 };
                            slot += 1;
                        });
                    }
                }
            }
        }
        (values, index)
    }

    /// Writes the loop over the panels, for one strip of x.
    fn write_strip(&self, frame: &StripFrame<'_>, row_type: Dtype, f: &mut Function) {
        let matrix = frame.task.matrix;
        let sums: Vec<V> = (0..HEIGHT).map(sum).collect();
        frame.stage_x(f);
        f.extend([Lla(VALUES, "values".into()), Lla(INDEX, "index".into()), Lla(ROWS, "rows".into())]);
        f.push(frame.strip_lanes(LANES));
        if self.has_indexmac {
            // A slide moves only as many weights as the vector length, so this takes the larger of LANES and CHUNK.
            // It is computed as CHUNK - min(LANES, CHUNK) + LANES.
            f.extend([Li(SPARE, CHUNK as i64), Mv(SLIDE_LANES, LANES)]);
            f.at_most(SLIDE_LANES, SPARE);
            f.extend([Sub(SLIDE_LANES, SPARE, SLIDE_LANES), Add(SLIDE_LANES, SLIDE_LANES, LANES)]);
        } else {
            f.multiply_constant(GROUP_STRIDE, frame.strip().stride, self.m, SPARE);
        }
        f.push(Li(PANELS_LEFT, matrix.rows.div_ceil(HEIGHT) as i64));
        f.label("panel");
        frame.zero(&sums, f);
        if matrix.nnz() > 0 {
            self.write_steps(frame, f);
        }
        // There are too few registers to number all the rows at once. The later half goes first, because a short panel
        // names its first row in its empty places.
        let half_height = HEIGHT / 2;
        for (half, sums) in sums.chunks(half_height).enumerate().rev() {
            let pointer = ROW_REGISTERS[half_height];
            f.push(Addi(pointer, ROWS, (half * half_height * row_type.size()) as i64));
            StripFrame::number_rows(sums.len(), row_type, pointer, f);
            frame.store(sums, f);
        }
        f.extend([Addi(ROWS, ROWS, (HEIGHT * row_type.size()) as i64), Addi(PANELS_LEFT, PANELS_LEFT, -1)]);
        f.push(Branch(NotEqual, PANELS_LEFT, ZERO, "panel".into()));
    }

    /// Writes the loop over a panel's whole steps, and then a short step for any columns that are left.
    fn write_steps(&self, frame: &StripFrame<'_>, f: &mut Function) {
        let strip = frame.strip();
        let cols = frame.task.matrix.cols;
        let step_cols = self.m * self.groups;
        f.extend([Mv(NEXT_X, strip.base), Li(STEPS_LEFT, (cols / step_cols) as i64)]);
        f.push(Branch(Equal, STEPS_LEFT, ZERO, "rest".into()));
        f.label("step");
        self.write_step(step_cols, strip.stride, f);
        f.extend([Addi(STEPS_LEFT, STEPS_LEFT, -1), Branch(NotEqual, STEPS_LEFT, ZERO, "step".into())]);
        f.label("rest");
        if !cols.is_multiple_of(step_cols) {
            self.write_step(cols % step_cols, strip.stride, f);
        }
    }

    /// Writes one step that takes this number of `columns`. `stride` holds the bytes between the rows of x.
    fn write_step(&self, columns: usize, stride: X, f: &mut Function) {
        let slots = columns.div_ceil(self.m) * self.n;
        if self.has_indexmac {
            for column in 0..columns {
                f.extend([Vle(32, x_register(column), NEXT_X), Add(NEXT_X, NEXT_X, stride)]);
            }
        }
        for slot in 0..slots {
            if slot % CHUNK == 0 {
                self.load_chunks(f);
            }
            for_each_row(|row, position| Lbu(position, Address(offset_in_step(slot, row) as i64, INDEX)), f);
            if self.has_indexmac {
                Self::multiply_indexed(slot, f);
            } else {
                self.multiply_rowwise(slot, stride, f);
            }
        }
        f.push(Addi(INDEX, INDEX, (slots.next_multiple_of(CHUNK) * HEIGHT) as i64));
        if self.has_indexmac {
            f.push(Vsetvli(ZERO, LANES, VECTOR_TYPE));
        }
    }

    /// Loads the next chunk of weights for each row.
    fn load_chunks(&self, f: &mut Function) {
        f.push(Vsetivli(CHUNK, VECTOR_TYPE));
        for row in 0..HEIGHT {
            f.extend([Vle(32, weights(row), VALUES), Addi(VALUES, VALUES, (CHUNK * WORD) as i64)]);
        }
        f.push(Vsetvli(ZERO, if self.has_indexmac { SLIDE_LANES } else { LANES }, VECTOR_TYPE));
    }

    /// `vindexmac` takes the first weight of a register and the number of another, so the weights then slide down.
    fn multiply_indexed(slot: usize, f: &mut Function) {
        for_each_row(|_, position| Addi(position, position, FIRST_X_REGISTER as i64), f);
        for_each_row(|row, position| VindexmacVx(sum(row), weights(row), position), f);
        let ends_chunk = (slot + 1).is_multiple_of(CHUNK);
        if !ends_chunk {
            for_each_row(|row, _| VslidedownVi(weights(row), weights(row), 1), f);
        }
    }

    /// Loads the row of x at each position, and multiplies it by the weight, which is first broadcast to a vector.
    fn multiply_rowwise(&self, slot: usize, stride: X, f: &mut Function) {
        let broadcast = |row: usize| x_register(HEIGHT + row);
        for_each_row(|_, position| Mul(position, position, stride), f);
        for_each_row(|_, position| Add(position, position, NEXT_X), f);
        for_each_row(|row, position| Vle(32, x_register(row), position), f);
        for_each_row(|row, _| VrgatherVi(broadcast(row), weights(row), slot % CHUNK), f);
        for_each_row(|row, _| VfmaccVv(sum(row), broadcast(row), x_register(row)), f);
        let ends_group = (slot + 1).is_multiple_of(self.n);
        if ends_group {
            f.push(Add(NEXT_X, NEXT_X, GROUP_STRIDE));
        }
    }
}
