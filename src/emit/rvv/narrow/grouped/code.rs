//! The instructions of one pass of the narrow kernel for N:M weights.
//!
//! - A *group* is M neighbouring columns of W, and its *inputs* are the M elements of x that they multiply.
//! - A row stores N *slots* for each group. Slot `s` stands for one of the group's columns `s` to `s + M - N`, and its
//!   *choice* says which, counting from 0.
//! - A *vector* is some neighbouring rows of W, one in each lane.
//! - A *block* is the few vectors whose sums are in registers together, so that they share each load of the inputs.
//! - A *step* multiplies one slot of one vector.
//!
//! The code goes over blocks, then groups, then slots, then the block's vectors. The steps form a software pipeline
//! that runs on across groups and blocks: while one step multiplies, the weights and the masks of the next are loaded.

use std::ops::Range;

use super::passes::{FIRST_LANE, Fill, INDEX, SPARE, SPARE_VECTOR, VALUES, VECTOR_TYPE, WEIGHTS, X_STEP, store, sum};
use super::{GroupedDesign, LANES_PER_MASK_BYTE, WIDEST_GROUP};
use crate::emit::riscv::Condition::NotEqual;
use crate::emit::riscv::Inst::*;
use crate::emit::riscv::registers::{A, F, MASK, Register, S, V, X, ZERO};
use crate::emit::riscv::{Address, Function, Inst};
use crate::emit::rvv::LayerTask;
use crate::emit::rvv::slots::{Picker, multiply_picked, pick_inputs};
use crate::emit::{EXTRA, X_POINTER};
use crate::matrix::Dtype;

/// The two register groups that hold weights. Steps use them in turn.
const BUFFERS: [V; 2] = [WEIGHTS, V(28)];
/// Each lane's input, where inputs are picked.
const PICKED: V = V(6);
/// The input of a slot's first choice in every lane, for all the block's vectors. Picking needs only one of
/// [`BIT_MASKS`], so this takes the place of the others.
const SPLAT: V = V(2);
/// The masks of a step, one for each bit of a choice.
const BIT_MASKS: [V; 3] = [V(1), V(2), V(3)];
/// Each mask is read through a pointer of its own, so that all the pointers can move at one place.
const MASK_POINTERS: [X; 3] = [INDEX, A[5], S[3]];
/// The address of the next group's first input.
const NEXT_X: X = A[7];
const GROUPS_LEFT: X = S[1];
const BLOCKS_LEFT: X = S[2];
/// Hold the addresses of a group's inputs, and then the inputs themselves if they are integers.
const INPUTS: [X; WIDEST_GROUP] = [S[4], S[5], S[6], S[7], S[8], S[9], S[10], S[11]];

/// The work of one vector of outputs for one slot.
struct SlotStep {
    sum: V,
    weights: V,
    /// Where the weights of the next step are loaded.
    next_weights: V,
    /// The columns that the slot can stand for, counted within the group: one for each choice. A short last group may
    /// have fewer of them, or none.
    positions: Range<usize>,
}

/// Writes the code for a design.
pub(super) struct GroupedWriter<'a> {
    pub task: &'a LayerTask<'a>,
    pub design: &'a GroupedDesign,
}

impl GroupedWriter<'_> {
    /// Writes the loop over all the blocks but the last, and then the last block, which may be short.
    pub fn write_pass(&self, f: &mut Function) {
        let design = self.design;
        self.fill_pipeline(f);
        let block_vectors = design.block_vectors();
        let looped_blocks = (design.cut.vectors - 1) / block_vectors;
        if looped_blocks > 0 {
            f.push(Li(BLOCKS_LEFT, looped_blocks as i64));
            f.label("block");
            self.write_block(block_vectors, Fill::Full, f);
            f.extend([Addi(BLOCKS_LEFT, BLOCKS_LEFT, -1), Branch(NotEqual, BLOCKS_LEFT, ZERO, "block".into())]);
        }
        f.comment("The last block.");
        self.write_block(design.cut.vectors - looped_blocks * block_vectors, Fill::MayOverhang, f);
    }

    /// Points at this pass's part of the masks, and loads what the first step needs.
    fn fill_pipeline(&self, f: &mut Function) {
        let numbers = self.task.numbers;
        f.push(Lla(INDEX, "index".into()));
        f.extend([Srli(SPARE, FIRST_LANE, LANES_PER_MASK_BYTE.ilog2()), Add(INDEX, INDEX, SPARE)]);
        for (bit, &pointer) in self.mask_pointers().iter().enumerate().skip(1) {
            f.push(Addi(pointer, INDEX, (bit * self.design.cut.mask_bytes()) as i64));
        }
        f.extend(numbers.switch_to_operands(VECTOR_TYPE));
        f.extend(self.weight_stages(BUFFERS[0]).flatten());
        if self.design.picks(self.task) {
            // A step that picks loads its own masks, so only the weights run ahead.
            f.push(self.advance_values());
        } else {
            self.load_masks(f);
            self.advance_cursors(f);
        }
        f.extend(numbers.switch_to_sums(VECTOR_TYPE));
    }

    /// Sums a block of vectors over all the groups, and stores them. Only its last vector may be less than full.
    fn write_block(&self, vectors: usize, last_fill: Fill, f: &mut Function) {
        let task = self.task;
        let cols = task.matrix.cols;
        let width = self.design.group().columns;
        f.extend((0..vectors).map(|vector| Vzero(sum(vector))));
        f.push(Mv(NEXT_X, X_POINTER));
        f.extend(task.numbers.switch_to_operands(VECTOR_TYPE));
        if cols >= width {
            let top = f.fresh_label("group");
            f.push(Li(GROUPS_LEFT, (cols / width) as i64));
            f.label(top.clone());
            self.write_group(vectors, width, f);
            f.extend([Addi(GROUPS_LEFT, GROUPS_LEFT, -1), Branch(NotEqual, GROUPS_LEFT, ZERO, top)]);
        }
        if !cols.is_multiple_of(width) {
            f.comment("The last group is short.");
            self.write_group(vectors, cols % width, f);
        }
        f.extend(task.numbers.switch_to_sums(VECTOR_TYPE));
        for vector in 0..vectors {
            let fill = if vector + 1 == vectors { last_fill } else { Fill::Full };
            store(task, self.design.cut, sum(vector), fill, f);
        }
    }

    /// Writes one group's steps, for each slot and each of the block's `vectors`. The group has `inputs` columns.
    fn write_group(&self, vectors: usize, inputs: usize, f: &mut Function) {
        let group = self.design.group();
        self.load_inputs(inputs, f);
        let steps = group.slots * vectors;
        for number in 0..steps {
            let slot = number / vectors;
            let step = SlotStep {
                sum: sum(number % vectors),
                weights: BUFFERS[number % 2],
                // All groups run the same code, so each must find its first weights in the first buffer.
                next_weights: if number + 1 == steps { BUFFERS[0] } else { BUFFERS[(number + 1) % 2] },
                positions: slot..inputs.min(slot + group.choices()),
            };
            if self.design.picks(self.task) {
                if number % vectors == 0 && slot < inputs {
                    f.push(Vsplat(SPLAT, INPUTS[slot]));
                }
                self.pick_and_multiply(&step, f);
            } else {
                self.multiply_under_masks(&step, f);
            }
        }
    }

    /// Loads a group's inputs. All the addresses come first and then all the loads, so that an in-order core waits
    /// once.
    fn load_inputs(&self, inputs: usize, f: &mut Function) {
        let numbers = self.task.numbers;
        let pointer = |position: usize| if position == 0 { NEXT_X } else { INPUTS[position] };
        f.extend((1..inputs).map(|position| Add(pointer(position), pointer(position - 1), X_STEP)));
        f.push(Add(SPARE, pointer(inputs - 1), X_STEP));
        for (position, &integer) in INPUTS[..inputs].iter().enumerate() {
            let address = Address(0, pointer(position));
            f.push(match numbers.x {
                Dtype::I8 => Lb(integer, address),
                Dtype::U8 => Lbu(integer, address),
                _ => Flw(F(position), address),
            });
        }
        f.push(Mv(NEXT_X, SPARE));
        if numbers.is_integer() {
            let zero_point = EXTRA;
            f.extend(INPUTS[..inputs].iter().map(|&input| Sub(input, input, zero_point)));
        }
    }

    /// Where [`Self::load_inputs`] leaves the input at a position of the group.
    fn input(&self, position: usize) -> Register {
        if self.task.numbers.is_integer() { INPUTS[position].into() } else { F(position).into() }
    }

    /// The instructions that load and widen the weights at the cursor, in *stages* that other work can go between.
    fn weight_stages(&self, to: V) -> impl Iterator<Item = Vec<Inst>> + use<> {
        self.task.numbers.load_vector_in_stages(VECTOR_TYPE, to, SPARE_VECTOR, VALUES).into_iter()
    }

    /// Writes a step that merges each lane's input into [`PICKED`], and then multiplies once.
    ///
    /// Such a step has at most four choices, from 00 to 11 in binary. Every lane starts with the input of choice 0. The
    /// mask of bit 0 then gives choice 1, that of bit 1 gives choice 2, and the two together give choice 3.
    fn pick_and_multiply(&self, step: &SlotStep, f: &mut Function) {
        let mut stages = self.weight_stages(step.next_weights);
        f.extend(stages.next().unwrap_or_default());
        if step.positions.is_empty() {
            self.advance_cursors(f);
        } else {
            let pickers =
                [Picker { inputs: &INPUTS[step.positions.clone()], splat: SPLAT, picked: PICKED, sum: step.sum }];
            let unmasked_choice = 0;
            let low_bit = BIT_MASKS[0];
            let load_mask = |choice: usize, f: &mut Function| match choice {
                1 => f.push(Vlm(MASK, MASK_POINTERS[0])),
                2 => f.push(Vlm(MASK, MASK_POINTERS[1])),
                _ => f.extend([Vlm(low_bit, MASK_POINTERS[0]), Vmand(MASK, MASK, low_bit)]),
            };
            pick_inputs(&pickers, unmasked_choice, load_mask, f);
            self.advance_cursors(f);
            multiply_picked(&pickers, step.weights, f);
        }
        f.extend(stages.flatten());
    }

    /// Writes a step with a multiply-add for each choice. The next step's weights and masks get ready between those.
    fn multiply_under_masks(&self, step: &SlotStep, f: &mut Function) {
        let mut stages = self.weight_stages(step.next_weights);
        // The two buffers are the same in the last step of a group with an odd number of steps. The next weights can
        // then load only after all the multiply-adds.
        let has_free_buffer = step.next_weights != step.weights;
        // Once the last choice's mask is in `v0`, the next masks may load and the cursors may move, while the core
        // waits anyway. That needs a second choice, because the first choice's stage still reads at the old cursor.
        // Weights that are widened by shifts occupy the unit that masks need, so their masks load after the last stage.
        let advances_early = has_free_buffer && step.positions.len() > 1 && !self.task.numbers.widens_as_integers();
        for (choice, position) in step.positions.clone().enumerate() {
            f.extend(self.select(choice));
            let mut stage = if has_free_buffer { stages.next().unwrap_or_default() } else { Vec::new() };
            if advances_early && position + 1 == step.positions.end {
                // The scalar moves go before the stage's last instruction. For f16 weights, that puts them right after
                // the conversion, and before the `vsetvli` that restores the vector type.
                let last_of_stage = stage.pop();
                self.load_masks(f);
                f.extend(stage);
                self.advance_cursors(f);
                f.extend(last_of_stage);
            } else {
                f.extend(stage);
            }
            f.push(self.design.group().multiply_add(step.sum, self.input(position), step.weights));
        }
        f.extend(stages.flatten());
        if !advances_early {
            self.load_masks(f);
            self.advance_cursors(f);
        }
    }

    fn mask_pointers(&self) -> &'static [X] {
        &MASK_POINTERS[..self.design.index_bits()]
    }

    fn load_masks(&self, f: &mut Function) {
        f.extend(BIT_MASKS.into_iter().zip(self.mask_pointers()).map(|(mask, &pointer)| Vlm(mask, pointer)));
    }

    /// Moves the cursors in the masks and the weights on by one step.
    fn advance_cursors(&self, f: &mut Function) {
        let mask_bytes = self.design.step_mask_bytes() as i64;
        f.extend(self.mask_pointers().iter().map(|&pointer| Addi(pointer, pointer, mask_bytes)));
        f.push(self.advance_values());
    }

    /// Moves the cursor in the weights on by one step.
    fn advance_values(&self) -> Inst {
        let step_bytes = self.design.cut.lanes * self.task.numbers.weights.size();
        Addi(VALUES, VALUES, step_bytes as i64)
    }

    /// Sets `v0` in the lanes whose bits in [`BIT_MASKS`] spell `choice`. Dense weights have no bits, and need no mask.
    fn select(&self, choice: usize) -> Vec<Inst> {
        let [low, middle, high] = BIT_MASKS;
        let bits = self.design.index_bits();
        let match_low_bits = match (bits, choice & 0b11) {
            (0, _) => return Vec::new(),
            (1, 0) => Vmnand(MASK, low, low),
            (1, _) => Vmand(MASK, low, low),
            (_, 0b00) => Vmnor(MASK, low, middle),
            (_, 0b01) => Vmandn(MASK, low, middle),
            (_, 0b10) => Vmandn(MASK, middle, low),
            _ => Vmand(MASK, low, middle),
        };
        if bits < BIT_MASKS.len() {
            return vec![match_low_bits];
        }
        let match_high_bit = if choice & 0b100 == 0 { Vmandn(MASK, MASK, high) } else { Vmand(MASK, MASK, high) };
        vec![match_low_bits, match_high_bit]
    }
}
