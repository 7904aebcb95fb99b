//! A product whose vectors run along the positions, with the panels and the loops of a layer's own kernel.
//!
//! Its code has three levels, each shared wherever it is equal. A block's routine points at its arrays. The *walk* takes
//! the lines, their strips and the panels. The *loops* multiply one panel, at whatever LMUL the walk has set.
//!
//! A block's arrays start with where its weights do. Then come each panel's record, its runs, and the index.

use super::FLOAT;
use super::strips::{Span, clamp, load_bounds, spans};
use crate::emit::model::{POINTERS, Routines};
use crate::emit::narrowest;
use crate::emit::rvv::looped::{Blobs, INDEX, Pipeline, RUNS, VALUES, blobs_for_blocks};
use crate::emit::rvv::numbers::Numbers;
use crate::emit::rvv::{Epilogue, Task};
use crate::matrix::{Dtype, Layout};
use crate::riscv::Condition::NotEqual;
use crate::riscv::Inst::*;
use crate::riscv::registers::{A, F, RA, S, T, V, X};
use crate::riscv::{Address, Core, Cpu, FloatOp, Function, Inst, inst};
use crate::steps::{Bounds, Constants, Extent, Multiplication, Routine};

pub(super) const LARGEST_LMUL: usize = 4;
const WORD: usize = size_of::<u32>();

const X_STRIP: X = POINTERS[0];
const Y_STRIP: X = POINTERS[1];
/// After the start, how far the addend is from y.
const ADDEND: X = POINTERS[2];
const UNIT: X = A[3];
const LEFT: X = A[4];
const LANES: X = A[5];
const LINES_LEFT: X = A[6];
const RECORD: X = T[3];
const RECORDS_END: X = T[6];
/// Free between panels.
const SPARE: X = T[4];
const ROWS: [X; 7] = [S[1], S[2], S[3], S[4], S[5], S[6], S[7]];
const RETURN: X = S[8];
const ARRAYS: X = S[9];
/// The float registers of a panel's biases come after those of the weights and the bounds.
const FIRST_BIAS: usize = 10;

struct Product<'a> {
    task: &'a Multiplication<'a>,
    core: &'a Core,
    blobs: &'a Blobs,
    /// Those of a block.
    panels: usize,
    run_type: Dtype,
    /// That of the bytes from y to a row.
    row_type: Dtype,
}

/// What differs between the blocks of a product.
#[derive(Clone, Copy)]
struct Role {
    is_first: bool,
    bounds: Bounds,
}

pub(super) fn routines(
    task: &Multiplication<'_>,
    cpu: Cpu,
    core: &Core,
    routines: &mut Routines,
    constants: &mut Constants,
) -> Vec<Vec<Routine>> {
    let widest = task.extents.iter().map(|extent| extent.width).max().unwrap_or(1);
    let lmul = spans(widest, core, 1, LARGEST_LMUL)[0].lmul;
    let layer = Task {
        name: "",
        matrix: task.matrix,
        offsets: None,
        numbers: Numbers::new(Dtype::F32, Dtype::F32, cpu),
        layout: Layout::Kn,
        cpu: cpu.middle(),
        batch: Some(core.lanes(lmul)),
        epilogue: Epilogue::None,
    };
    let (blobs, cycles_per_lane) = blobs_for_blocks(&layer, lmul, task.places, task.strips);
    let product = Product {
        task,
        core,
        blobs: &blobs,
        panels: task.rows().div_ceil(blobs.shape.height),
        run_type: narrowest(&blobs.runs),
        row_type: narrowest(&[((task.rows() - 1) * task.y_stride * FLOAT) as u32]),
    };
    let pipeline = Pipeline {
        blobs: &blobs,
        numbers: layer.numbers,
        strip: (X_STRIP, UNIT),
        run_type: product.run_type,
        adds_offsets: false,
    };
    let loops = routines.add(&product.loops(&pipeline));
    let strip_cycles = cycles_per_lane * core.lanes(lmul) as f64 / task.blocks() as f64;

    let mut all = Vec::new();
    let mut cursors = (0, 0);
    for block in 0..task.blocks() {
        let role = Role {
            is_first: block == 0,
            bounds: if block + 1 == task.blocks() { task.bounds } else { Bounds::default() },
        };
        let arrays = product.arrays(block, role, &mut cursors);
        let start = constants.add(&arrays);
        let routine = |&extent: &Extent| {
            let walk = product.walk(&pipeline, role, extent, routines.call(loops));
            let walk = routines.add(&walk);
            let mut f = Function::routine();
            f.extend([Routines::constant(ARRAYS, start as isize), routines.jump(walk)]);
            let share = |span: &Span| span.strips(core) * (1.0 + span.lmul as f64 / lmul as f64) / 2.0;
            let strips = extent.lines as f64 * product.spans(extent).iter().map(share).sum::<f64>();
            let passes = if 4 * arrays.len() > core.vector_cache { strips.ceil() as usize } else { 1 };
            Routine { streamed: passes * arrays.len(), ..Routine::new(routines.add(&f), strips * strip_cycles) }
        };
        all.push(task.extents.iter().map(routine).collect());
    }
    all
}

fn push_numbers(bytes: &mut Vec<u8>, dtype: Dtype, numbers: impl IntoIterator<Item = u32>) {
    for number in numbers {
        bytes.extend(&number.to_le_bytes()[..dtype.size()]);
    }
    bytes.resize(bytes.len().next_multiple_of(WORD), 0);
}

impl Product<'_> {
    fn height(&self) -> usize {
        self.blobs.shape.height
    }

    fn spans(&self, extent: Extent) -> Vec<Span> {
        spans(extent.width, self.core, 1, self.blobs.shape.lmul)
    }

    /// A panel's record has where its rows are in y, and in the first block their biases.
    fn record_bytes(&self, role: Role) -> usize {
        self.biases_offset() + if role.is_first { self.height() * FLOAT } else { 0 }
    }

    fn biases_offset(&self) -> usize {
        (self.height() * self.row_type.size()).next_multiple_of(WORD)
    }

    /// `cursors` are where the block starts in the index and in the values. They move on to the next.
    fn arrays(&self, block: usize, role: Role, cursors: &mut (usize, usize)) -> Vec<u8> {
        let blobs = self.blobs;
        let mut bytes = vec![0; WORD];
        for rows in blobs.rows.chunks(self.height()).skip(block * self.panels).take(self.panels) {
            push_numbers(&mut bytes, self.row_type, rows.iter().map(|row| row * (self.task.y_stride * FLOAT) as u32));
            if role.is_first {
                push_numbers(&mut bytes, Dtype::U32, rows.iter().map(|&row| self.task.bias[row as usize].to_bits()));
            }
        }
        let count = self.panels * blobs.loops.len();
        let runs = &blobs.runs[block * count..][..count];
        push_numbers(&mut bytes, self.run_type, runs.iter().copied());
        let (first_column, first_value) = *cursors;
        for (&run, slots) in runs.iter().zip(blobs.loops.iter().cycle()) {
            let columns = run as usize / blobs.index_type.size();
            cursors.0 += columns;
            cursors.1 += columns / 2 * (slots[0].count_ones() + slots[1].count_ones()) as usize;
        }
        // The pipeline loads x for columns past the last, so those must be real ones.
        let ahead = [self.task.places[0]; Pipeline::COLUMNS_AHEAD];
        push_numbers(&mut bytes, blobs.index_type, blobs.index[first_column..cursors.0].iter().copied().chain(ahead));
        let values_start = bytes.len() as u32;
        bytes[..WORD].copy_from_slice(&values_start.to_le_bytes());
        bytes.extend(bytemuck::cast_slice(&blobs.values[first_value..cursors.1]));
        bytes
    }

    fn loops(&self, pipeline: &Pipeline<'_>) -> Function {
        let mut f = Function::routine();
        pipeline.run_loops(&mut f);
        f.extend(pipeline.next_runs());
        f.push(Ret);
        f
    }

    fn walk(&self, pipeline: &Pipeline<'_>, role: Role, extent: Extent, call_loops: Inst) -> Function {
        let task = self.task;
        let mut f = Function::routine();
        f.extend([Mv(RETURN, RA), Li(UNIT, (task.unit * FLOAT) as i64)]);
        f.extend((role.is_first && task.has_addend).then_some(Sub(ADDEND, ADDEND, Y_STRIP)));
        f.extend(load_bounds(role.bounds, SPARE));
        f.add_constant(RECORDS_END, ARRAYS, (WORD + self.panels * self.record_bytes(role)) as i64, SPARE);
        f.repeat(extent.lines, LINES_LEFT, |f| {
            for span in self.spans(extent) {
                span.each_strip([LEFT, LANES], f, |f| self.strip(pipeline, role, call_loops.clone(), f));
            }
            if extent.lines > 1 {
                for (pointer, stride) in [(X_STRIP, task.x_line_stride), (Y_STRIP, task.y_line_stride)] {
                    f.add_constant(pointer, pointer, (stride as i64 - extent.width as i64) * FLOAT as i64, SPARE);
                }
            }
        });
        f.extend([Mv(RA, RETURN), Ret]);
        f
    }

    fn strip(&self, pipeline: &Pipeline<'_>, role: Role, call_loops: Inst, f: &mut Function) {
        let runs_bytes = (self.panels * self.blobs.loops.len() * self.run_type.size()).next_multiple_of(WORD);
        f.extend([Load(WORD, VALUES, Address(0, ARRAYS)), Addi(RECORD, ARRAYS, WORD as i64), Mv(RUNS, RECORDS_END)]);
        f.add_constant(INDEX, RECORDS_END, runs_bytes as i64, SPARE);
        f.push(Add(VALUES, VALUES, ARRAYS));
        f.extend(pipeline.numbers.start_fetching(VALUES));
        pipeline.fill(f);

        let top = f.fresh_label("panel");
        f.label(top.clone());
        let sums: Vec<V> = (0..self.height()).map(|row| self.blobs.shape.sum(row)).collect();
        self.start_sums(&sums, role, f);
        f.extend([Addi(RECORD, RECORD, self.record_bytes(role) as i64), call_loops]);
        // The first row comes last, since a short panel repeats it in its empty places.
        for (index, (&sum, row)) in sums.iter().zip(ROWS).enumerate().rev() {
            // A sum is clamped while the one before it is stored.
            if index + 1 == sums.len() {
                f.extend(clamp(role.bounds, &[sum]));
            }
            f.extend(clamp(role.bounds, &sums[index.saturating_sub(1)..index]));
            f.push(Vse(32, sum, row));
        }
        f.push(Branch(NotEqual, RECORD, RECORDS_END, top));
        f.extend([Slli(SPARE, LANES, FLOAT.ilog2()), Add(X_STRIP, X_STRIP, SPARE), Add(Y_STRIP, Y_STRIP, SPARE)]);
    }

    fn start_sums(&self, sums: &[V], role: Role, f: &mut Function) {
        let width = self.row_type.size();
        let bias = |index: usize| F(FIRST_BIAS + index);
        f.extend((0..sums.len()).map(|index| Load(width, ROWS[index], Address((index * width) as i64, RECORD))));
        if role.is_first {
            let place = |index: usize| Address((self.biases_offset() + index * FLOAT) as i64, RECORD);
            f.extend((0..sums.len()).map(|index| Flw(bias(index), place(index))));
        }
        for (index, (&sum, row)) in sums.iter().zip(ROWS).enumerate() {
            f.push(Add(row, row, Y_STRIP));
            match (role.is_first, self.task.has_addend) {
                (false, _) => f.push(Vle(32, sum, row)),
                (true, false) => f.push(inst!("vfmv.v.f", sum, bias(index))),
                (true, true) => f.extend([Add(SPARE, row, ADDEND), Vle(32, sum, SPARE)]),
            }
        }
        if role.is_first && self.task.has_addend {
            f.extend(sums.iter().enumerate().map(|(index, &sum)| Vf(FloatOp::Add, sum, sum, bias(index))));
        }
    }
}
