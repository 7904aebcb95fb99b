//! A product whose vectors run along the positions, with the panels and the loops of a layer's own kernel.
//!
//! Its code has three levels, each shared wherever it is equal. A block's routine points at its arrays. The *walk* takes
//! the lines, their strips and the panels. The *loops* multiply one panel, at whatever LMUL the walk has set.
//!
//! A block's arrays start with where its weights do. Then come each panel's record, its runs, and the index.

use super::WORD;
use super::strips::clamp;
use super::walk::{ADDEND, ARRAYS, Role, SPARE, Walk, X_STRIP, Y_STRIP};
use crate::emit::model::Routines;
use crate::emit::narrowest;
use crate::emit::riscv::Condition::NotEqual;
use crate::emit::riscv::Inst::*;
use crate::emit::riscv::registers::{A, F, S, T, V, X};
use crate::emit::riscv::{Address, Function, Inst, load_unsigned};
use crate::emit::rvv::looped::{Blobs, INDEX, Pipeline, RUNS, VALUES, blobs_for_blocks};
use crate::emit::rvv::{Epilogue, Task};
use crate::io::write_elements;
use crate::lower::steps::{Constants, Extent, Routine};
use crate::matrix::{Dtype, Layout};

const UNIT: X = A[3];
const RECORD: X = T[3];
const RECORDS_END: X = T[6];
/// The addresses of two rows of y in turn.
const ROWS: [X; 2] = [S[1], S[2]];
/// The float registers of a panel's biases come after those of the weights and the bounds.
const FIRST_BIAS: usize = 10;

pub(super) struct Form<'a> {
    walk: Walk<'a>,
    blobs: Blobs,
    /// For all blocks of one of the widest strips.
    pub strip_cycles: f64,
    pub bytes: f64,
    /// Those of a block.
    panels: usize,
    run_type: Dtype,
    /// That of the bytes from y to a row.
    row_type: Dtype,
}

fn push_numbers(bytes: &mut Vec<u8>, dtype: Dtype, numbers: impl IntoIterator<Item = u32>) {
    for number in numbers {
        bytes.extend(&number.to_le_bytes()[..dtype.size()]);
    }
    bytes.resize(bytes.len().next_multiple_of(WORD), 0);
}

impl<'a> Form<'a> {
    pub fn new(walk: Walk<'a>) -> Self {
        let task = walk.task;
        let lanes = walk.core.lanes(walk.lmul());
        let layer = Task {
            name: "",
            matrix: task.matrix,
            offsets: None,
            numbers: walk.numbers(),
            layout: Layout::Kn,
            cpu: walk.cpu.middle(),
            batch: Some(lanes),
            epilogue: Epilogue::None,
            is_tiled: true,
        };
        let (blobs, cycles_per_lane, bytes) = blobs_for_blocks(&layer, walk.lmul(), task.places, task.strips);
        Self {
            walk,
            strip_cycles: cycles_per_lane * lanes as f64,
            bytes,
            panels: task.rows().div_ceil(blobs.shape.height),
            run_type: narrowest(&blobs.runs),
            row_type: narrowest(&[((task.rows() - 1) * task.y_stride * WORD) as u32]),
            blobs,
        }
    }

    pub fn routines(&self, routines: &mut Routines, constants: &mut Constants) -> Vec<Vec<Routine>> {
        let walk = &self.walk;
        let task = self.walk.task;
        let loops = routines.add(&self.loops());
        let mut all = Vec::new();
        let mut cursors = (0, 0);
        for block in 0..task.blocks() {
            let role = walk.role(block);
            let arrays = self.arrays(block, role, &mut cursors);
            let start = constants.add(&arrays);
            let routine = |&extent: &Extent| {
                let mut f = Function::routine();
                f.push(Li(UNIT, (task.unit * walk.x_bytes()) as i64));
                f.add_constant(RECORDS_END, ARRAYS, (WORD + self.panels * self.record_bytes(role)) as i64, SPARE);
                let shared = walk.routine(role, extent, f, |lmul, f| self.strip(role, lmul, routines.call(loops), f));
                let shared = routines.add(&shared);
                let mut f = Function::routine();
                f.extend([Routines::constant(ARRAYS, start as isize), routines.jump(shared)]);
                let strips = walk.strips(extent);
                let passes = if 2 * arrays.len() > walk.core.vector_cache { strips.ceil() as usize } else { 1 };
                let cycles = strips * self.strip_cycles / task.blocks() as f64;
                Routine { streamed: passes * arrays.len(), ..Routine::new(routines.add(&f), cycles) }
            };
            all.push(task.extents.iter().map(routine).collect());
        }
        all
    }

    fn height(&self) -> usize {
        self.blobs.shape.height
    }

    fn pipeline(&self) -> Pipeline<'_> {
        let blobs = &self.blobs;
        let numbers = self.walk.numbers();
        Pipeline { blobs, numbers, strip: (X_STRIP, UNIT), run_type: self.run_type, adds_offsets: false }
    }

    /// A panel's record has where its rows are in y, and in the first block their biases.
    fn record_bytes(&self, role: Role) -> usize {
        self.biases_offset() + if role.is_first { self.height() * WORD } else { 0 }
    }

    fn biases_offset(&self) -> usize {
        (self.height() * self.row_type.size()).next_multiple_of(WORD)
    }

    /// `cursors` are where the block starts in the index and in the values. They move on to the next.
    fn arrays(&self, block: usize, role: Role, cursors: &mut (usize, usize)) -> Vec<u8> {
        let blobs = &self.blobs;
        let task = self.walk.task;
        let mut bytes = vec![0; WORD];
        for rows in blobs.rows.chunks(self.height()).skip(block * self.panels).take(self.panels) {
            push_numbers(&mut bytes, self.row_type, rows.iter().map(|row| row * (task.y_stride * WORD) as u32));
            if role.is_first {
                push_numbers(&mut bytes, Dtype::U32, rows.iter().map(|&row| task.bias[row as usize]));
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
        let ahead = [task.places[0]; Pipeline::COLUMNS_AHEAD];
        push_numbers(&mut bytes, blobs.index_type, blobs.index[first_column..cursors.0].iter().copied().chain(ahead));
        let values_start = bytes.len() as u32;
        bytes[..WORD].copy_from_slice(&values_start.to_le_bytes());
        write_elements(task.weight_type, &blobs.values[first_value..cursors.1], &mut bytes)
            .expect("memory takes any write");
        bytes
    }

    fn loops(&self) -> Function {
        let mut f = Function::routine();
        self.pipeline().run_loops(&mut f);
        f.extend(self.pipeline().next_runs());
        f.push(Ret);
        f
    }

    fn strip(&self, role: Role, lmul: usize, call_loops: Inst, f: &mut Function) {
        let runs_bytes = (self.panels * self.blobs.loops.len() * self.run_type.size()).next_multiple_of(WORD);
        f.extend([Lw(VALUES, Address(0, ARRAYS)), Addi(RECORD, ARRAYS, WORD as i64), Mv(RUNS, RECORDS_END)]);
        f.add_constant(INDEX, RECORDS_END, runs_bytes as i64, SPARE);
        f.push(Add(VALUES, VALUES, ARRAYS));
        f.extend(self.walk.numbers().start_fetching(VALUES));
        self.pipeline().fill(f);

        let sums: Vec<V> = (0..self.height()).map(|row| self.blobs.shape.sum(row)).collect();
        // Sums that start as their biases get those while the previous panel is stored.
        let starts_early = role.is_first && !self.walk.task.has_addend;
        if starts_early {
            f.extend(sums.iter().enumerate().flat_map(|(index, &sum)| [self.load_bias(0, index), Vsplat(sum, SPARE)]));
        }
        let top = f.fresh_label("panel");
        f.label(top.clone());
        if !starts_early {
            self.load_sums(&sums, role, f);
        }
        f.extend(self.walk.switch(lmul, 16).into_iter().chain([call_loops]).chain(self.walk.switch(lmul, 32)));
        self.store_sums(&sums, role, starts_early, f);
        f.extend([Addi(RECORD, RECORD, self.record_bytes(role) as i64), Branch(NotEqual, RECORD, RECORDS_END, top)]);
    }

    /// From the record that is `ahead` bytes on. Past the last it is some other word, which no sum keeps.
    fn load_bias(&self, ahead: usize, index: usize) -> Inst {
        Lw(SPARE, Address((ahead + self.biases_offset() + index * WORD) as i64, RECORD))
    }

    fn load_row(&self, index: usize) -> Inst {
        let width = self.row_type.size();
        load_unsigned(width, ROWS[index % 2], Address((index * width) as i64, RECORD))
    }

    /// Three units work at once: a sum is clamped while the one before it is stored, and the one before that restarts.
    fn store_sums(&self, sums: &[V], role: Role, restarts: bool, f: &mut Function) {
        let next_bias = |index: usize| self.load_bias(self.record_bytes(role), index);
        // The first row comes last, since a short panel repeats it in its empty places.
        f.push(self.load_row(sums.len() - 1));
        f.extend(clamp(role.bounds, &sums[sums.len() - 1..]));
        for (index, &sum) in sums.iter().enumerate().rev() {
            let row = ROWS[index % 2];
            let restarted = sums.get(index + 1).filter(|_| restarts);
            f.push(Add(row, row, Y_STRIP));
            f.extend(restarted.map(|_| next_bias(index + 1)));
            f.extend(index.checked_sub(1).map(|next| self.load_row(next)));
            f.extend(clamp(role.bounds, &sums[index.saturating_sub(1)..index]));
            f.push(Vse(32, sum, row));
            f.extend(restarted.map(|&other| Vsplat(other, SPARE)));
        }
        if restarts {
            f.extend([next_bias(0), Vsplat(sums[0], SPARE)]);
        }
    }

    /// From y, or in the first block from the addend and the biases.
    fn load_sums(&self, sums: &[V], role: Role, f: &mut Function) {
        let bias = |index: usize| F(FIRST_BIAS + index);
        let add_bias = |index: usize| VfaddVf(sums[index], sums[index], bias(index));
        let start = if role.is_first { SPARE } else { Y_STRIP };
        f.push(self.load_row(0));
        if role.is_first {
            let place = |index: usize| Address((self.biases_offset() + index * WORD) as i64, RECORD);
            f.extend((0..sums.len()).map(|index| Flw(bias(index), place(index))));
            f.push(Add(start, Y_STRIP, ADDEND));
        }
        for (index, &sum) in sums.iter().enumerate() {
            let row = ROWS[index % 2];
            f.push(Add(row, row, start));
            f.extend((index + 1 < sums.len()).then(|| self.load_row(index + 1)));
            f.push(Vle(32, sum, row));
            f.extend(index.checked_sub(1).filter(|_| role.is_first).map(add_bias));
        }
        f.extend(role.is_first.then(|| add_bias(sums.len() - 1)));
    }
}
