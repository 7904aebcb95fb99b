//! The two kernels of "Optimizing Structured-Sparse Matrix Multiplication in RISC-V Vector Processors"
//! by Titopoulos, Alexandridis, Peltekis, Nicopoulos and Dimitrakopoulos.
//!
//! Both work on 8 rows of y at LMUL 1, with the rows' instructions interleaved, and take their weights
//! from vector registers. Those hold four at a time here, so that the code works at any VLEN.

use super::frame::{Frame, NEXT_X, ROW_REGISTERS, SPARE};
use super::plan::Common;
use super::{Array, Form, Kind, Task, encoding};
use crate::emit::riscv::Condition::{Equal, NotEqual};
use crate::emit::riscv::Inst::*;
use crate::emit::riscv::registers::{S, T, V, X, ZERO};
use crate::emit::riscv::{Address, Function, VectorType};
use crate::emit::{LayerPlan, narrowest};
use crate::error::{Error, Result};
use crate::io::folder::fields;
use crate::matrix::{Dtype, Pattern, Row};
use crate::pack::nm::fill_group;
use crate::pack::{Job, does_not_fit};

pub(super) const HEIGHT: usize = 8;
/// The weights in a vector register.
pub(super) const CHUNK: usize = 4;
/// The rows of x that `vindexmac` chooses among, and the values that the row-wise kernel unrolls.
const UNROLL: usize = 16;
const VECTOR_TYPE: VectorType = VectorType::new(32, 1);

const VALUES: X = T[0];
const INDEX: X = T[1];
const STEPS_LEFT: X = T[2];
const ROWS: X = T[3];
const PANELS_LEFT: X = S[0];
const LANES: X = S[1];
/// Row-wise: the bytes of x from one group to the next. With `vindexmac`: the vector length for sliding.
const AUXILIARY: X = S[2];
const POSITIONS: [X; HEIGHT] = [S[4], S[5], S[6], S[7], S[8], S[9], S[10], S[11]];

/// A step takes `groups` groups of `m` columns, each with `n` values for every row.
struct Paper {
    has_indexmac: bool,
    n: usize,
    m: usize,
    groups: usize,
}

/// The kernel with `vindexmac` if `indexmac` has the text that defines that, else the row-wise one.
pub(super) fn plan(job: Job<'_>, common: &Common, indexmac: Option<&str>) -> Result<LayerPlan> {
    let has_indexmac = indexmac.is_some();
    if job.dtype != Dtype::F32 {
        return Err(Error::option(format!("--kernel rowwise takes f32 weights, not {}; add --dtype f32", job.dtype)));
    }
    let pattern = job.pattern_that_holds();
    let limits = job.limits;
    let bad_group = job.layer.matrix.first_bad_group(Pattern::TWO_OF_FOUR, job.layer.span());
    if let Some(group) = bad_group.filter(|_| pattern.is_none() && !job.may_be_dense) {
        return Err(does_not_fit(Pattern::TWO_OF_FOUR, &group, ", or --keep-dense"));
    }
    common.plan(job, pattern, indexmac.unwrap_or_default(), |task| {
        // With its maps folded in, a layer may fit only a looser pattern than it was pruned to.
        let m = if has_indexmac { UNROLL } else { pattern.map_or(CHUNK, Pattern::m) };
        let n = task.matrix.fullest_group_of(m);
        limits.check_memory(
            "its N:M storage",
            16 * task.matrix.rows as u128 * (task.matrix.cols.div_ceil(m) * n) as u128,
        )?;
        Ok(Paper { has_indexmac, n, m, groups: if has_indexmac { 1 } else { (UNROLL / n).max(1) } }.generate(task))
    })
}

/// The rows of each panel. A short one names its first row in the places that it does not fill.
pub(super) fn panel_rows(rows: usize) -> impl Iterator<Item = usize> {
    (0..rows.next_multiple_of(HEIGHT)).map(move |row| if row < rows { row } else { row - row % HEIGHT })
}

impl Paper {
    fn generate(&self, task: &Task<'_>) -> Form {
        let frame = Frame::unblocked(task, 1);
        let rows = task.matrix.rows;
        let panels = rows.div_ceil(HEIGHT);
        let numbers: Vec<u32> = panel_rows(rows).map(|row| row as u32).collect();
        let row_type = narrowest(&numbers);
        let (values, index) = self.encode(task);
        let (options, method, upper) = if self.has_indexmac {
            ("--target rvv-indexmac", "holds 16 rows of x in registers, among which vindexmac chooses", "rows of x")
        } else {
            ("--target rvv --kernel rowwise", "loads a row of x for each weight", "rows of x, and broadcast weights")
        };
        let mut notes = vec![
            format!("For each strip of x and each 8 rows of W, the kernel {method}."),
            String::new(),
            "Registers:".to_owned(),
            format!("  v0 to v7: sums    v8 to v15: each row's next four weights    v16 on: {upper}"),
            format!("  {VALUES}, {INDEX}, {ROWS}: cursors in values, index and rows"),
        ];
        notes.extend(frame.register_notes());
        Form {
            options: options.to_owned(),
            notes,
            workspace_max: frame.workspace_max(),
            functions: frame.functions(|f| self.strip(&frame, row_type, f)),
            lmul: 1,
            cycles: None,
            kind: Kind::Paper(encoding::Paper { n: self.n, m: self.m, step_groups: self.groups }),
            stats: fields! { "padding": values.len() - task.matrix.nnz() },
            arrays: vec![
                (Array::values(task.numbers.weights, values), 0),
                (Array::counts("index", Dtype::U8, vec![index.len()], index), 0),
                (Array::counts("rows", row_type, vec![panels, HEIGHT], numbers), 0),
            ],
        }
    }

    /// Both go by panel, step, chunk and row. Padding has position 0, which is within x even in a short group.
    fn encode(&self, task: &Task<'_>) -> (Vec<f32>, Vec<u32>) {
        let matrix = task.matrix;
        let mut values = Vec::new();
        let mut index = Vec::new();
        for first_row in (0..matrix.rows).step_by(HEIGHT).filter(|_| matrix.nnz() > 0) {
            let mut rows: [Row<'_>; HEIGHT] = std::array::from_fn(|place| matrix.row(first_row + place));
            for step in (0..matrix.cols).step_by(self.m * self.groups) {
                let start = values.len();
                let groups = self.groups.min((matrix.cols - step).div_ceil(self.m));
                values.resize(start + (groups * self.n).next_multiple_of(CHUNK) * HEIGHT, 0.0);
                index.resize(values.len(), 0);
                for (place, row) in rows.iter_mut().enumerate() {
                    let mut slot = 0;
                    for first in (step..).step_by(self.m).take(groups) {
                        fill_group(row.take_before(first + self.m), first, self.n, |position, value| {
                            let at = start + (slot / CHUNK * HEIGHT + place) * CHUNK + slot % CHUNK;
                            (values[at], index[at]) = (value as f32, if value == 0.0 { 0 } else { position as u32 });
                            slot += 1;
                        });
                    }
                }
            }
        }
        (values, index)
    }

    fn strip(&self, frame: &Frame<'_>, row_type: Dtype, f: &mut Function) {
        let matrix = frame.task.matrix;
        let (base, stride) = frame.strip();
        let sums: Vec<V> = (0..HEIGHT).map(V).collect();
        let width = self.m * self.groups;
        frame.stage_x(f);
        f.extend([
            Lla(VALUES, "values".into()),
            Lla(INDEX, "index".into()),
            Lla(ROWS, "rows".into()),
            frame.strip_lanes(LANES),
        ]);
        if self.has_indexmac {
            // A slide moves only as many weights as the vector length, so that is at least a chunk.
            f.extend([Li(SPARE, CHUNK as i64), Mv(AUXILIARY, LANES)]);
            f.at_most(AUXILIARY, SPARE);
            f.extend([Sub(AUXILIARY, SPARE, AUXILIARY), Add(AUXILIARY, AUXILIARY, LANES)]);
        } else {
            f.multiply_constant(AUXILIARY, stride, self.m, SPARE);
        }
        f.push(Li(PANELS_LEFT, matrix.rows.div_ceil(HEIGHT) as i64));
        f.label("panel");
        frame.zero(&sums, f);
        if matrix.nnz() > 0 {
            f.extend([
                Mv(NEXT_X, base),
                Li(STEPS_LEFT, (matrix.cols / width) as i64),
                Branch(Equal, STEPS_LEFT, ZERO, "rest".into()),
            ]);
            f.label("step");
            self.step(width, stride, f);
            f.extend([Addi(STEPS_LEFT, STEPS_LEFT, -1), Branch(NotEqual, STEPS_LEFT, ZERO, "step".into())]);
            f.label("rest");
            if !matrix.cols.is_multiple_of(width) {
                self.step(matrix.cols % width, stride, f);
            }
        }
        // The later half goes first, because a short panel names its first row in its empty places.
        for (half, sums) in sums.chunks(HEIGHT / 2).enumerate().rev() {
            let at = ROW_REGISTERS[HEIGHT / 2];
            let bytes = half * HEIGHT / 2 * row_type.size();
            f.push(Addi(at, ROWS, bytes as i64));
            Frame::number_rows(sums.len(), row_type, at, f);
            frame.store(sums, f);
        }
        f.extend([Addi(ROWS, ROWS, (HEIGHT * row_type.size()) as i64), Addi(PANELS_LEFT, PANELS_LEFT, -1)]);
        f.push(Branch(NotEqual, PANELS_LEFT, ZERO, "panel".into()));
    }

    fn step(&self, columns: usize, stride: X, f: &mut Function) {
        let slots = columns.div_ceil(self.m) * self.n;
        let weights = |row: usize| V(HEIGHT + row);
        let upper = |number: usize| V(UNROLL + number);
        let rows = || POSITIONS.into_iter().enumerate();
        if self.has_indexmac {
            f.extend((0..columns).flat_map(|column| [Vle(32, upper(column), NEXT_X), Add(NEXT_X, NEXT_X, stride)]));
        }
        for slot in 0..slots {
            if slot % CHUNK == 0 {
                f.push(Vsetivli(CHUNK, VECTOR_TYPE));
                f.extend(
                    (0..HEIGHT).flat_map(|row| [Vle(32, weights(row), VALUES), Addi(VALUES, VALUES, 4 * CHUNK as i64)]),
                );
                f.push(Vsetvli(ZERO, if self.has_indexmac { AUXILIARY } else { LANES }, VECTOR_TYPE));
            }
            f.extend(rows().map(|(row, position)| {
                Lbu(position, Address(((slot / CHUNK * HEIGHT + row) * CHUNK + slot % CHUNK) as i64, INDEX))
            }));
            if self.has_indexmac {
                f.extend(rows().map(|(_, position)| Addi(position, position, UNROLL as i64)));
                f.extend(rows().map(|(row, position)| VindexmacVx(V(row), weights(row), position)));
                f.extend(
                    (0..HEIGHT)
                        .filter(|_| slot % CHUNK + 1 < CHUNK)
                        .map(|row| VslidedownVi(weights(row), weights(row), 1)),
                );
            } else {
                f.extend(rows().map(|(_, position)| Mul(position, position, stride)));
                f.extend(rows().map(|(_, position)| Add(position, position, NEXT_X)));
                f.extend(rows().map(|(row, position)| Vle(32, upper(row), position)));
                f.extend((0..HEIGHT).map(|row| VrgatherVi(upper(HEIGHT + row), weights(row), slot % CHUNK)));
                f.extend((0..HEIGHT).map(|row| VfmaccVv(V(row), upper(HEIGHT + row), upper(row))));
                f.extend(((slot + 1) % self.n == 0).then_some(Add(NEXT_X, NEXT_X, AUXILIARY)));
            }
        }
        f.push(Addi(INDEX, INDEX, (slots.next_multiple_of(CHUNK) * HEIGHT) as i64));
        f.extend(self.has_indexmac.then_some(Vsetvli(ZERO, LANES, VECTOR_TYPE)));
    }
}
