//! A product with so few positions that its vectors run along the outputs.
//!
//! The columns go in groups. For each group, every row has the same number of *slots*, and masks say which column a
//! slot's weight belongs to. Dense weights are groups of one column, which need no mask.
//!
//! The rows go in *bands* of one vector of the core. Each band's weights and masks are stored in the order in which they
//! are read, because a cache's prefetcher follows that, and a line of masks is then fetched only once.

use std::ops::Range;

use super::WORD;
use super::strips::{LEAST_MASKED_LMUL, SELECT_CYCLES, Span, clamp, load_bounds, mask_bytes, spans};
use crate::emit::model::{POINTERS, Routines};
use crate::emit::riscv::Inst::*;
use crate::emit::riscv::registers::{A, F, S, T, V, X, ZERO};
use crate::emit::riscv::{Address, Core, Function, Inst, VectorType};
use crate::emit::rvv::LEAST_GAIN;
use crate::io::write_elements;
use crate::lower::steps::{Constants, Multiplication, Routine};
use crate::matrix::{Dtype, Sparse};

const SPARSE_GROUP: usize = 4;
/// What a non-zero costs in the form whose vectors run along the positions, with its share of misses.
const WIDE_CYCLES: f64 = 3.6;
/// The float registers of x come after those of the bounds.
const FIRST_INPUT: usize = 10;

const INTEGER_INPUTS: [X; 8] = [S[4], S[5], S[6], S[7], S[8], S[9], T[5], T[6]];
/// Where the inputs that the masks picked start.
const FIRST_PICKED: usize = 4;

const X_START: X = POINTERS[0];
/// These five point at the current strip.
const Y: X = POINTERS[1];
const ADDEND: X = POINTERS[2];
const BIAS: X = A[3];
const STRIP_VALUES: X = A[4];
const STRIP_MASKS: X = A[5];
const LEFT: X = A[6];
const LANES: X = A[7];
const SPARE: X = T[0];
const X_CURSOR: X = T[1];
const VALUES: X = T[2];
const MASKS: X = T[3];
const GROUPS_LEFT: X = T[4];
const BANDS_LEFT: X = S[0];
const X_STRIDE: X = S[2];
const Y_STRIDE: X = S[3];

#[derive(Clone, Copy)]
pub(super) struct Form<'a> {
    task: &'a Multiplication<'a>,
    core: &'a Core,
    group: usize,
    slots: usize,
}

/// A run of equal bands.
#[derive(Clone, Copy)]
struct Bands {
    count: usize,
    /// The rows of each.
    span: Span,
}

fn fullest_group(matrix: &Sparse) -> usize {
    let of_row = |row: usize| {
        let groups = matrix.row(row).columns.chunk_by(|a, b| *a as usize / SPARSE_GROUP == *b as usize / SPARSE_GROUP);
        groups.map(<[u32]>::len).max().unwrap_or(0)
    };
    (0..matrix.rows).map(of_row).max().unwrap_or(0)
}

impl<'a> Form<'a> {
    pub fn if_fastest(task: &'a Multiplication<'a>, core: &'a Core) -> Option<Self> {
        if !task.is_narrow() || task.weight_type == Dtype::I16 {
            return None;
        }
        let positions = task.extents[0].width;
        let cost = |form: &Self| form.cycles(positions) + Core::misses(form.bytes() as f64);
        let dense = Self { task, core, group: 1, slots: 1 };
        let sparse = Self { task, core, group: SPARSE_GROUP, slots: fullest_group(task.matrix) };
        let fits = task.matrix.cols.is_multiple_of(SPARSE_GROUP) && (1..=2).contains(&sparse.slots) && positions <= 2;
        let form = if fits && cost(&sparse) < LEAST_GAIN * cost(&dense) { sparse } else { dense };
        Some(form).filter(|form| cost(form) < WIDE_CYCLES * task.matrix.nnz() as f64)
    }

    fn groups(&self) -> usize {
        self.task.matrix.cols / self.group
    }

    /// The columns that a slot can stand for. Slot `s` starts at column `s`.
    fn choices(&self) -> usize {
        self.group - self.slots + 1
    }

    /// The last choice of each slot is where none of its masks is set.
    fn masks(&self) -> usize {
        self.slots * (self.choices() - 1)
    }

    fn value_bytes(&self, rows: usize) -> usize {
        self.groups() * self.slots * rows * self.task.weight_type.size()
    }

    fn mask_bytes(&self, rows: usize) -> usize {
        self.groups() * self.masks() * rows.div_ceil(8)
    }

    fn bytes(&self) -> usize {
        self.value_bytes(self.task.rows()) + self.mask_bytes(self.task.rows())
    }

    /// Full bands, and then a short one. All extents share the weights, so the widest decides.
    fn bands(&self) -> Vec<Bands> {
        let least = if self.masks() > 0 || self.task.is_integer() { LEAST_MASKED_LMUL } else { 1 };
        let largest = if self.task.extents.iter().all(|extent| extent.width == 1) { 8 } else { 4 };
        let mut bands = Vec::new();
        for Span { width, lmul } in spans(self.task.rows(), self.core, least, largest) {
            let lanes = self.core.lanes(lmul);
            bands.push(Bands { count: width / lanes, span: Span { width: lanes, lmul } });
            bands.push(Bands { count: 1, span: Span { width: width % lanes, lmul } });
        }
        bands.retain(|bands| bands.count > 0 && bands.span.width > 0);
        bands
    }

    fn cycles(&self, positions: usize) -> f64 {
        let of_bands = |bands: &Bands| bands.count as f64 * self.slot_cycles(bands.span.lmul, positions);
        (self.groups() * self.slots) as f64 * self.bands().iter().map(of_bands).sum::<f64>()
    }

    /// The cycles of one slot of one band.
    fn slot_cycles(&self, lmul: usize, positions: usize) -> f64 {
        let core = self.core;
        let choices = self.choices() as f64;
        let positions = positions as f64;
        let is_masked = self.choices() > 1;
        if self.task.is_integer() {
            // The weights are widened once, and each position's inputs take a splat or a merge for each choice.
            let picks = if is_masked { positions * choices } else { 0.0 };
            return (1.0 + picks) * core.shuffle(lmul / 2) + (positions * core.mac(lmul)).max(core.mac_latency);
        }
        let of_choice = if is_masked {
            (positions * core.masked_mac(lmul)).max(core.mac_latency) + SELECT_CYCLES
        } else {
            (positions * core.mac(lmul)).max(core.mac_latency)
        };
        let loads = core.load(lmul) + (choices - 1.0) * core.load(1);
        loads.max(choices * of_choice + loads / 4.0)
    }

    /// The weights and the masks of all bands, one band after another.
    fn arrays(&self) -> (Vec<f32>, Vec<u8>) {
        let mut values = Vec::new();
        let mut masks = Vec::new();
        let mut top = 0;
        for Bands { count, span } in self.bands() {
            for _ in 0..count {
                let (band_values, band_masks) = self.band_arrays(top..top + span.width);
                values.extend(band_values);
                masks.extend(band_masks);
                top += span.width;
            }
        }
        (values, masks)
    }

    /// The weights as `[groups, slots, rows]`, and the masks as `[groups, slots, choices but the last, rows]`.
    fn band_arrays(&self, band: Range<usize>) -> (Vec<f32>, Vec<u8>) {
        let rows = band.len();
        let mut values = vec![0.0; self.groups() * self.slots * rows];
        let mut masks = vec![false; self.groups() * self.masks() * rows];
        for row in 0..rows {
            let mut next = 0;
            for (column, weight) in self.task.matrix.row(band.start + row).entries() {
                let group = column / self.group;
                let place = column % self.group;
                let slot = next.max(group * self.slots + (place + 1).saturating_sub(self.choices()));
                next = slot + 1;
                values[slot * rows + row] = weight as f32;
                let choice = place - slot % self.slots;
                if choice + 1 < self.choices() {
                    masks[(slot * (self.choices() - 1) + choice) * rows + row] = true;
                }
            }
        }
        (values, masks.chunks(rows).flat_map(mask_bytes).collect())
    }

    /// One for each extent.
    pub fn routines(&self, routines: &mut Routines, constants: &mut Constants) -> Vec<Routine> {
        let (weights, masks) = self.arrays();
        let mut values = Vec::new();
        write_elements(self.task.weight_type, &weights, &mut values).expect("memory takes any write");
        let arrays =
            [(BIAS, bytemuck::cast_slice(self.task.bias)), (STRIP_VALUES, &values[..]), (STRIP_MASKS, &masks[..])];
        let pointers = arrays.map(|(register, array)| Routines::constant(register, constants.add(array) as isize));
        let mut all = Vec::new();
        for extent in self.task.extents {
            let shared = routines.add(&self.code(extent.width));
            let mut f = Function::routine();
            f.extend(pointers.clone());
            f.push(routines.jump(shared));
            all.push(Routine { streamed: self.bytes(), ..Routine::new(routines.add(&f), self.cycles(extent.width)) });
        }
        all
    }

    fn code(&self, positions: usize) -> Function {
        let task = self.task;
        let mut f = Function::routine();
        let strides = [
            (X_STRIDE, task.unit * if task.is_integer() { size_of::<i16>() } else { WORD }),
            (Y_STRIDE, task.y_stride * WORD),
        ];
        f.extend(strides.map(|(register, bytes)| Li(register, bytes as i64)));
        f.extend(load_bounds(task.bounds, SPARE));
        for Bands { count, span } in self.bands() {
            let groups: Vec<V> = (1..=2 + positions).map(|group| V(32 - group * span.lmul)).collect();
            let strip = Strip {
                form: self,
                lmul: span.lmul,
                values_stride: (span.width * task.weight_type.size()) as i64,
                masks_stride: span.width.div_ceil(8) as i64,
                buffers: [groups[0], groups[1]],
                sums: &groups[2..],
            };
            f.repeat(count, BANDS_LEFT, |f| {
                // A core with shorter vectors takes several strips, which move each pointer on by one stride in all.
                span.each_strip([LEFT, LANES], f, |f| strip.write(f));
                let values_left = self.value_bytes(span.width) as i64 - strip.values_stride;
                let masks_left = self.mask_bytes(span.width) as i64 - strip.masks_stride;
                f.add_constant(STRIP_VALUES, STRIP_VALUES, values_left, SPARE);
                f.add_constant(STRIP_MASKS, STRIP_MASKS, masks_left, SPARE);
            });
        }
        f.push(Ret);
        f
    }
}

struct Strip<'a> {
    form: &'a Form<'a>,
    lmul: usize,
    /// The bytes of a band's weights for one slot, and of one of its masks. A band is so short that `addi` takes them.
    values_stride: i64,
    masks_stride: i64,
    buffers: [V; 2],
    /// One for each position.
    sums: &'a [V],
}

impl Strip<'_> {
    fn write(&self, f: &mut Function) {
        let Form { task, slots, .. } = *self.form;
        for (position, &sum) in self.sums.iter().enumerate() {
            f.push(Vle(32, sum, BIAS));
            if task.has_addend {
                f.extend(self.access(ADDEND, position, self.buffers[0], false));
                f.push(VfaddVv(sum, sum, self.buffers[0]));
            }
        }
        f.extend([Mv(X_CURSOR, X_START), Mv(MASKS, STRIP_MASKS)]);
        let switch =
            |bits| task.is_integer().then_some(Vsetvli(ZERO, ZERO, VectorType::new(32, self.lmul).with_bits(bits)));
        f.extend(switch(16));
        f.extend(self.load_masks(0).filter(|_| !task.is_integer()));
        f.extend([
            Vle(8 * task.weight_type.size(), self.buffers[0], STRIP_VALUES),
            Addi(VALUES, STRIP_VALUES, self.values_stride),
        ]);
        // A turn of the loop uses both buffers. The last group stays outside it, since it has nothing to load ahead.
        let groups = self.form.groups();
        let per_turn = 2 / slots;
        let turns = (groups - 1) / per_turn;
        f.repeat(turns, GROUPS_LEFT, |f| {
            for group in 0..per_turn {
                self.group(group, false, f);
            }
        });
        for group in turns * per_turn..groups {
            self.group(group, group + 1 == groups, f);
        }
        f.extend(switch(32));
        f.extend(clamp(task.bounds, self.sums));
        for (position, &sum) in self.sums.iter().enumerate() {
            f.extend(self.access(Y, position, sum, true));
        }
        f.extend([Mul(SPARE, LANES, Y_STRIDE), Add(Y, Y, SPARE), Add(ADDEND, ADDEND, SPARE)]);
        f.extend([Slli(SPARE, LANES, WORD.ilog2()), Add(BIAS, BIAS, SPARE)]);
        f.push(Add(STRIP_VALUES, STRIP_VALUES, if task.is_integer() { LANES } else { SPARE }));
        f.extend([Srli(SPARE, LANES, u8::BITS.ilog2()), Add(STRIP_MASKS, STRIP_MASKS, SPARE)]);
    }

    fn access(&self, start: X, position: usize, register: V, is_store: bool) -> [Inst; 2] {
        let access = match (is_store, self.form.task.y_stride) {
            (false, 1) => Vle(32, register, SPARE),
            (true, 1) => Vse(32, register, SPARE),
            (false, _) => Vlse(32, register, SPARE, Y_STRIDE),
            (true, _) => Vsse(32, register, SPARE, Y_STRIDE),
        };
        [Addi(SPARE, start, (position * WORD) as i64), access]
    }

    /// The masks of the slot whose weights are in this buffer.
    fn masks(&self, buffer: usize) -> Vec<V> {
        let stored = self.form.choices() - 1;
        (0..stored).map(|choice| V(1 + buffer * stored + choice)).collect()
    }

    fn load_masks(&self, buffer: usize) -> impl Iterator<Item = Inst> {
        self.masks(buffer).into_iter().flat_map(|mask| [Vlm(mask, MASKS), Addi(MASKS, MASKS, self.masks_stride)])
    }

    /// The next slot is loaded while this one is multiplied. Its masks come first, or they would wait for its weights.
    fn group(&self, number: usize, is_last: bool, f: &mut Function) {
        let form = self.form;
        let positions = self.sums.len();
        if form.task.is_integer() {
            return self.integer_group(number, is_last, f);
        }
        let input = |column: usize, position: usize| F(FIRST_INPUT + column * positions + position);
        for column in 0..form.group {
            let address = |position: usize| Address((position * WORD) as i64, X_CURSOR);
            f.extend((0..positions).map(|position| Flw(input(column, position), address(position))));
            f.push(Add(X_CURSOR, X_CURSOR, X_STRIDE));
        }
        for slot in 0..form.slots {
            let buffer = (number * form.slots + slot) % 2;
            let has_next = !is_last || slot + 1 < form.slots;
            if has_next {
                f.extend(self.load_masks(1 - buffer));
            }
            for choice in 0..form.choices() {
                f.extend(select(&self.masks(buffer), choice));
                f.extend((has_next && choice == 0).then_some(Vle(32, self.buffers[1 - buffer], VALUES)));
                for (position, &sum) in self.sums.iter().enumerate() {
                    let weights = self.buffers[buffer];
                    f.push(VfmaccVf(sum, input(slot + choice, position), weights).masked_if(form.choices() > 1));
                }
            }
            f.push(Addi(VALUES, VALUES, self.values_stride));
        }
    }

    /// Each lane's input is picked by the masks, and then multiplied once.
    fn integer_group(&self, number: usize, is_last: bool, f: &mut Function) {
        let form = self.form;
        let positions = self.sums.len();
        let input = |column: usize, position: usize| INTEGER_INPUTS[column * positions + position];
        let picked = |position: usize| V(FIRST_PICKED + position * self.lmul / 2);
        for column in 0..form.group {
            let address = |position: usize| Address((position * size_of::<i16>()) as i64, X_CURSOR);
            f.extend((0..positions).map(|position| Lh(input(column, position), address(position))));
            f.push(Add(X_CURSOR, X_CURSOR, X_STRIDE));
        }
        for slot in 0..form.slots {
            let buffer = (number * form.slots + slot) % 2;
            let bytes = self.buffers[buffer];
            let last = form.choices() - 1;
            let weights = V(bytes.0 + self.lmul / 2);
            f.push(Vsext(2, weights, bytes));
            f.extend((!is_last || slot + 1 < form.slots).then_some(Vle(8, self.buffers[1 - buffer], VALUES)));
            f.push(Addi(VALUES, VALUES, self.values_stride));
            if last == 0 {
                f.extend(
                    self.sums.iter().enumerate().map(|(position, &sum)| VwmaccVx(sum, input(slot, position), weights)),
                );
                continue;
            }
            f.extend((0..positions).map(|position| Vsplat(picked(position), input(slot + last, position))));
            for choice in 0..last {
                f.extend([Vlm(V(0), MASKS), Addi(MASKS, MASKS, self.masks_stride)]);
                let merge = |at: usize| VmergeVxm(picked(at), picked(at), input(slot + choice, at));
                f.extend((0..positions).map(merge));
            }
            f.extend(self.sums.iter().enumerate().map(|(position, &sum)| VwmaccVv(sum, picked(position), weights)));
        }
    }
}

/// Puts the mask of a choice in `v0`.
fn select(masks: &[V], choice: usize) -> Vec<Inst> {
    match (masks.get(choice), masks) {
        (Some(&mask), _) => vec![Vmand(V(0), mask, mask)],
        (None, [first, second, others @ ..]) => {
            let without_others = others.iter().map(|&other| Vmandn(V(0), V(0), other));
            [Vmnor(V(0), *first, *second)].into_iter().chain(without_others).collect()
        }
        (None, _) => Vec::new(),
    }
}
