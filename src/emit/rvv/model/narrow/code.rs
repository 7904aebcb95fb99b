//! The instructions of a model's narrow product.
//!
//! A *band* is the rows of W that fill one vector, and a *group* is the columns that share N slots, as
//! [`slots`](crate::emit::rvv::slots) explains. A *position* is a column of x and of y.
//!
//! The loops go over bands, over a band's strips, and over the groups. The core that the code is tuned for takes a band
//! in one strip. Slots take turns with two buffers, so that the weights of the next load while this one is multiplied.

use super::{Bands, NarrowProduct};
use crate::emit::model::POINTERS;
use crate::emit::riscv::Inst::*;
use crate::emit::riscv::registers::{A, F, MASK, S, T, V, X};
use crate::emit::riscv::{Address, Function, IMMEDIATES, Inst, VectorType};
use crate::emit::rvv::WORD;
use crate::emit::rvv::model::strips::{FIRST_FREE_FLOAT, Span, StripCounters, clamp, load_bounds};
use crate::emit::rvv::slots::{Picker, multiply_picked, pick_inputs};

const X_START: X = POINTERS[0];
/// Where the current strip of rows starts in y, in the addend and in the bias.
const Y: X = POINTERS[1];
const ADDEND: X = POINTERS[2];
pub(super) const BIAS: X = A[3];
/// The strip's part of the band's first slot of weights, and of its first mask.
pub(super) const STRIP_VALUES: X = A[4];
pub(super) const STRIP_MASKS: X = A[5];
const STRIPS: StripCounters = StripCounters { left: A[6], lanes: A[7] };
const SPARE: X = T[0];
/// The next inputs, weights and mask to be loaded.
const X_CURSOR: X = T[1];
const VALUES: X = T[2];
const MASKS: X = T[3];
const GROUPS_LEFT: X = T[4];
const BANDS_LEFT: X = S[0];
/// The bytes between the rows of x, and of y.
const X_STRIDE: X = S[2];
const Y_STRIDE: X = S[3];
/// A group's inputs at all the positions, if they are integers.
const INTEGER_INPUTS: [X; 8] = [S[4], S[5], S[6], S[7], S[8], S[9], T[5], T[6]];
/// The first vector register for picked inputs.
const FIRST_PICKED: usize = 4;
/// The splat of the second position. With two positions, their inputs take at most two registers each.
const SECOND_SPLAT: V = V(2);
const BUFFERS: usize = 2;

/// The routine for this number of `positions`.
///
/// It expects [`BIAS`], [`STRIP_VALUES`] and [`STRIP_MASKS`] to point at the arrays.
pub(super) fn routine(product: &NarrowProduct<'_>, positions: usize) -> Function {
    let task = product.task;
    let mut f = Function::routine();
    f.push(Li(X_STRIDE, (task.unit * product.numbers.x.size()) as i64));
    f.push(Li(Y_STRIDE, (task.y_stride * WORD) as i64));
    f.extend(load_bounds(task.bounds, SPARE));
    for Bands { count, span } in product.bands() {
        let writer = BandWriter::new(product, span, positions);
        f.repeat(count, BANDS_LEFT, |f| {
            span.each_strip(STRIPS, f, |f| writer.write_strip(f));
            // However many strips the core takes, together they move each pointer on by one stride.
            let values_left = product.weight_bytes(span.width) as i64 - writer.values_stride;
            let masks_left = product.mask_bytes(span.width) as i64 - writer.masks_stride;
            f.add_constant(STRIP_VALUES, STRIP_VALUES, values_left, SPARE);
            f.add_constant(STRIP_MASKS, STRIP_MASKS, masks_left, SPARE);
        });
    }
    f.push(Ret);
    f
}

/// Writes the code for bands of one size.
struct BandWriter<'a> {
    product: &'a NarrowProduct<'a>,
    lmul: usize,
    /// The bytes of a band's weights for one slot. A band is so short that `addi` takes them.
    values_stride: i64,
    /// The bytes of one of a band's masks.
    masks_stride: i64,
    buffers: [V; BUFFERS],
    /// A sum for each position.
    sums: Vec<V>,
}

/// One slot of a group, and its state in the pipeline.
#[derive(Clone, Copy)]
struct PipelinedSlot {
    /// Which of the group's slots it is, and so the first column that it can stand for.
    number: usize,
    /// Which buffer has its weights.
    buffer: usize,
    /// Whether another slot follows, whose weights it is to load to the other buffer.
    has_next: bool,
}

impl<'a> BandWriter<'a> {
    fn new(product: &'a NarrowProduct<'a>, span: Span, positions: usize) -> Self {
        // Register groups are taken from the top, which leaves the lowest registers to masks and picked inputs.
        let register_group = |number: usize| V(V::COUNT - (number + 1) * span.lmul);
        Self {
            product,
            lmul: span.lmul,
            values_stride: (span.width * product.task.weight_type.size()) as i64,
            masks_stride: span.width.div_ceil(u8::BITS as usize) as i64,
            buffers: std::array::from_fn(register_group),
            sums: (BUFFERS..BUFFERS + positions).map(register_group).collect(),
        }
    }

    /// Computes one strip of rows, and moves the pointers on to the next.
    fn write_strip(&self, f: &mut Function) {
        let NarrowProduct { task, numbers, .. } = *self.product;
        let sum_type = VectorType::new(32, self.lmul);
        self.start_sums(f);
        f.extend([Mv(X_CURSOR, X_START), Mv(MASKS, STRIP_MASKS)]);
        f.extend(numbers.switch_to_operands(sum_type));
        self.write_groups(f);
        f.extend(numbers.switch_to_sums(sum_type));
        f.extend(clamp(task.bounds, &self.sums));
        for (position, &sum) in self.sums.iter().enumerate() {
            f.push(Addi(SPARE, Y, (position * WORD) as i64));
            f.push(if task.y_stride == 1 { Vse(32, sum, SPARE) } else { Vsse(32, sum, SPARE, Y_STRIDE) });
        }

        f.extend([Mul(SPARE, STRIPS.lanes, Y_STRIDE), Add(Y, Y, SPARE), Add(ADDEND, ADDEND, SPARE)]);
        f.extend(STRIPS.advance(BIAS, WORD, SPARE));
        // Integer weights are bytes, and floats take the same step as the bias.
        f.push(Add(STRIP_VALUES, STRIP_VALUES, if task.is_integer() { STRIPS.lanes } else { SPARE }));
        f.extend(STRIPS.advance_in_mask(STRIP_MASKS, SPARE));
    }

    /// Starts each sum as the bias, plus any addend.
    fn start_sums(&self, f: &mut Function) {
        let task = self.product.task;
        let addend = self.buffers[0];
        for (position, &sum) in self.sums.iter().enumerate() {
            f.push(Vle(32, sum, BIAS));
            if task.has_addend {
                f.push(Addi(SPARE, ADDEND, (position * WORD) as i64));
                f.push(if task.y_stride == 1 { Vle(32, addend, SPARE) } else { Vlse(32, addend, SPARE, Y_STRIDE) });
                f.push(VfaddVv(sum, sum, addend));
            }
        }
    }

    /// Loads the first slot, and multiplies all the groups.
    fn write_groups(&self, f: &mut Function) {
        let task = self.product.task;
        if !task.is_integer() {
            self.load_masks(0, f);
        }
        f.push(Vle(8 * task.weight_type.size(), self.buffers[0], STRIP_VALUES));
        f.push(Addi(VALUES, STRIP_VALUES, self.values_stride));
        // An iteration uses both buffers. The last group stays outside the loop, since it has nothing to load ahead.
        let groups = self.product.groups();
        let per_iteration = BUFFERS / self.product.group.slots;
        let iterations = (groups - 1) / per_iteration;
        f.repeat(iterations, GROUPS_LEFT, |f| {
            for group in 0..per_iteration {
                self.write_group(group, f);
            }
        });
        for group in iterations * per_iteration..groups {
            self.write_group(group, f);
        }
    }

    /// Writes the group of this number. The code of the first groups also serves the later iterations of their loop.
    fn write_group(&self, group: usize, f: &mut Function) {
        let slots = self.product.group.slots;
        self.load_inputs(f);
        for number in 0..slots {
            let in_row = group * slots + number;
            let has_next = in_row + 1 < self.product.slots_per_row();
            let slot = PipelinedSlot { number, buffer: in_row % BUFFERS, has_next };
            if self.product.task.is_integer() {
                self.multiply_integers(slot, f);
            } else {
                self.multiply_floats(slot, f);
            }
        }
    }

    fn float_input(&self, column: usize, position: usize) -> F {
        F(FIRST_FREE_FLOAT + column * self.sums.len() + position)
    }

    fn integer_input(&self, column: usize, position: usize) -> X {
        INTEGER_INPUTS[column * self.sums.len() + position]
    }

    /// Loads the inputs of a group's columns at every position.
    fn load_inputs(&self, f: &mut Function) {
        let NarrowProduct { task, numbers, group, .. } = *self.product;
        let row_bytes = task.unit * numbers.x.size();
        let group_bytes = (group.columns * row_bytes) as i64;
        // Where immediates reach the whole group, no load has to wait for the cursor to move.
        let moves_once = IMMEDIATES.contains(&group_bytes);
        for column in 0..group.columns {
            let row_offset = if moves_once { column * row_bytes } else { 0 };
            for position in 0..self.sums.len() {
                let address = Address((row_offset + position * numbers.x.size()) as i64, X_CURSOR);
                if numbers.is_integer() {
                    f.push(Lh(self.integer_input(column, position), address));
                } else {
                    f.push(Flw(self.float_input(column, position), address));
                }
            }
            if !moves_once {
                f.push(Add(X_CURSOR, X_CURSOR, X_STRIDE));
            }
        }
        if moves_once {
            f.push(Addi(X_CURSOR, X_CURSOR, group_bytes));
        }
    }

    /// The registers for the masks of the slot whose float weights are in this buffer.
    fn mask_registers(&self, buffer: usize) -> Vec<V> {
        let count = self.product.masks_per_slot();
        (0..count).map(|choice| V(1 + buffer * count + choice)).collect()
    }

    fn load_next_mask(&self, register: V, f: &mut Function) {
        f.extend([Vlm(register, MASKS), Addi(MASKS, MASKS, self.masks_stride)]);
    }

    fn load_masks(&self, buffer: usize, f: &mut Function) {
        for register in self.mask_registers(buffer) {
            self.load_next_mask(register, f);
        }
    }

    /// Multiplies a slot once for each choice. The next slot's masks load first, or they would wait for its weights.
    fn multiply_floats(&self, slot: PipelinedSlot, f: &mut Function) {
        let group = self.product.group;
        let next_buffer = 1 - slot.buffer;
        if slot.has_next {
            self.load_masks(next_buffer, f);
        }
        for choice in 0..group.choices() {
            f.extend(select(&self.mask_registers(slot.buffer), choice));
            if slot.has_next && choice == 0 {
                f.push(Vle(32, self.buffers[next_buffer], VALUES));
            }
            for (position, &sum) in self.sums.iter().enumerate() {
                let input = self.float_input(slot.number + choice, position);
                f.push(group.multiply_add(sum, input.into(), self.buffers[slot.buffer]));
            }
        }
        f.push(Addi(VALUES, VALUES, self.values_stride));
    }

    /// Widens a slot's weights, picks each lane's input if there is a choice, and multiplies once.
    fn multiply_integers(&self, slot: PipelinedSlot, f: &mut Function) {
        let group = self.product.group;
        // The weights are loaded as bytes to the lower half of their buffer, and widened to the first's upper half.
        let bytes = self.buffers[slot.buffer];
        let [weights, first_splat] = self.buffers.map(|buffer| V(buffer.0 + self.lmul / 2));
        f.push(Vsext(2, weights, bytes));
        if slot.has_next {
            f.push(Vle(8, self.buffers[1 - slot.buffer], VALUES));
        }
        f.push(Addi(VALUES, VALUES, self.values_stride));
        if !group.needs_masks() {
            for (position, &sum) in self.sums.iter().enumerate() {
                f.push(group.multiply_add(sum, self.integer_input(slot.number, position).into(), weights));
            }
            return;
        }
        let columns = slot.number..slot.number + group.choices();
        let inputs_at = |position: usize| columns.clone().map(|column| self.integer_input(column, position)).collect();
        let inputs: Vec<Vec<X>> = (0..self.sums.len()).map(inputs_at).collect();
        let mut pickers = Vec::new();
        for (position, &sum) in self.sums.iter().enumerate() {
            let splat = if position == 0 { first_splat } else { SECOND_SPLAT };
            let picked = V(FIRST_PICKED + position * self.lmul / 2);
            pickers.push(Picker { inputs: &inputs[position], splat, picked, sum });
        }
        let unmasked = self.product.unmasked_choice(slot.number);
        if slot.number == 0 {
            f.extend(pickers.iter().map(|picker| Vsplat(picker.splat, picker.inputs[unmasked])));
        }
        pick_inputs(&pickers, unmasked, |_, f| self.load_next_mask(MASK, f), f);
        multiply_picked(&pickers, weights, f);
    }
}

/// Puts the mask of a choice in `v0`, given the stored masks of all the choices but the last.
fn select(masks: &[V], choice: usize) -> Vec<Inst> {
    if let Some(&mask) = masks.get(choice) {
        return vec![Vmand(MASK, mask, mask)];
    }
    // Dense weights have no masks, and sparse ones at least two.
    let [first, second, others @ ..] = masks else { return Vec::new() };
    let mut insts = vec![Vmnor(MASK, *first, *second)];
    insts.extend(others.iter().map(|&other| Vmandn(MASK, MASK, other)));
    insts
}
