//! Small n for N:M weights with M up to 8, and for dense ones.
//!
//! The sth value of a group lies at position s + d, for some d from 0 to M - N. The bits of d are stored
//! as vector masks, so nothing is unpacked: for each d, one masked multiply-add takes that input of x.
//! `vrgather` would do it in one, but costs ten multiply-adds on the x280, and more at a higher LMUL.

use std::ops::Range;

use super::*;
use crate::emit::Array;
use crate::emit::riscv::registers::F;
use crate::emit::riscv::{Address, Inst};
use crate::emit::rvv::encoding::{Groups, Kind};
use crate::io::folder::fields;
use crate::matrix::{Dtype, Pattern, Row};
use crate::pack::nm::fill_group;

const NEXT_X: X = A[7];
const BUFFERS: [V; 2] = [WEIGHTS, V(28)];
/// Each lane's input.
const PICKED: V = V(6);
const MASK_POINTERS: [X; 3] = [INDEX, A[5], S[3]];
const GROUPS_LEFT: X = S[1];
const BLOCKS_LEFT: X = S[2];
/// A group's inputs, when they are integers.
const INPUTS: [X; 8] = [S[4], S[5], S[6], S[7], S[8], S[9], S[10], S[11]];
/// With more padding than this, gathering reads fewer bytes.
const MOST_SLOTS_PER_NONZERO: f64 = 2.2;
/// The inputs that a dense layer loads at a time.
const DENSE_GROUP: usize = 4;
/// How long an in-order core waits for each stored mask, and for the second instruction that a choice of three bits needs.
const MASK_LOAD_CYCLES: f64 = 4.0;
const SECOND_SELECT_CYCLES: f64 = 3.0;

pub(super) struct Plan {
    cut: Cut,
    pattern: Pattern,
    pub cycles: f64,
}

/// The work of one vector of outputs for one slot.
struct Step {
    sum: V,
    weights: V,
    /// Where the weights of the step after it go.
    next: V,
    /// Those of the group that the slot can stand for.
    positions: Range<usize>,
}

impl Plan {
    /// Takes the pattern that stores the fewest values, if that pads little.
    pub fn smallest(task: &Task<'_>, cut: Cut) -> Option<Self> {
        let matrix = task.matrix;
        // Even 1:8 would pad too much, which saves looking at every group.
        if matrix.rows as f64 * matrix.cols.div_ceil(8) as f64 > MOST_SLOTS_PER_NONZERO * matrix.nnz() as f64 {
            return None;
        }
        let patterns = [4, 2, 8]
            .into_iter()
            .map(|m| Pattern::new(matrix.fullest_group_of(m), m).expect("a group holds at most its length"));
        Self::new(task, cut, patterns.min_by_key(|pattern| 8 * pattern.n() / pattern.m())?)
    }

    /// Stores the zeros too, and so needs no mask.
    pub fn dense(task: &Task<'_>, cut: Cut) -> Option<Self> {
        Self::new(task, cut, Pattern::new(DENSE_GROUP, DENSE_GROUP).expect("a group can be full"))
    }

    fn new(task: &Task<'_>, cut: Cut, pattern: Pattern) -> Option<Self> {
        let matrix = task.matrix;
        let slots = matrix.cols.div_ceil(pattern.m()) * pattern.n();
        if matrix.rows as f64 * slots as f64 > MOST_SLOTS_PER_NONZERO * matrix.nnz() as f64 {
            return None;
        }
        let plan = Self { cut, pattern, cycles: 0.0 };
        let steps = cut.vectors * slots;
        let bytes = steps * cut.lanes * (8 * task.numbers.weights.size() + plan.bits()) / 8;
        let cycles = cut.cycles(task, steps, |core| plan.step_cycles(task, core)) + misses(task, bytes);
        Some(Self { cycles, ..plan })
    }

    /// The cycles of one [`Step`].
    fn step_cycles(&self, task: &Task<'_>, core: &Core) -> f64 {
        let choices = self.choices() as f64;
        if self.picks(task) {
            // The weights are widened, and the inputs take a splat or a merge for each choice, all in 16 bits.
            return (1.0 + choices) * core.shuffle(LMUL / 2) + core.mac(LMUL);
        }
        let mac = if self.bits() > 0 { core.masked_mac(LMUL) } else { core.mac(LMUL) };
        let widening = if matches!(task.numbers.weights, Dtype::F16 | Dtype::Bf16) { core.shuffle(LMUL) } else { 0.0 };
        let busiest_unit = (choices * (mac + 0.5)).max(core.load(LMUL) + widening);
        let second_selects = if self.bits() == 3 { choices } else { 0.0 };
        let stalls = MASK_LOAD_CYCLES * self.bits() as f64 + SECOND_SELECT_CYCLES * second_selects;
        // The time that a mask adds to the step's last multiply-add overlaps the wait for the next masks.
        let hidden = mac - core.mac(LMUL);
        if core.in_order { busiest_unit + stalls - hidden } else { busiest_unit }
    }

    /// How many positions a value can have.
    fn choices(&self) -> usize {
        self.pattern.m() - self.pattern.n() + 1
    }

    fn bits(&self) -> usize {
        self.choices().next_power_of_two().ilog2() as usize
    }

    /// The vectors in each block but the last.
    fn block_vectors(&self) -> usize {
        self.cut.vectors.div_ceil(self.cut.vectors.div_ceil(MOST_VECTORS))
    }

    pub fn generate(&self, task: &Task<'_>) -> Form {
        let (values, index) = self.encode(task);
        let Cut { lanes, .. } = self.cut;
        let pattern = self.pattern;
        Form {
            options: String::new(),
            notes: vec![
                format!(
                    "For each column of x, vectors of {lanes} outputs take W as {pattern}, one group of inputs at a time. Masks"
                ),
                "in v1 on pick each weight's input. The code works at any VLEN and any n.".to_owned(),
            ],
            workspace_max: 0,
            functions: functions(task, self.cut, 0, |_| (), |f| self.pass(task, f)),
            lmul: LMUL,
            cycles: Some(self.cycles),
            kind: Kind::Groups(Groups {
                n: pattern.n(),
                m: pattern.m(),
                index_bits: self.bits(),
                lanes,
                block_vectors: self.block_vectors(),
            }),
            stats: fields! { "padding": values.len() - task.matrix.nnz() },
            arrays: vec![
                (Array::values(task.numbers.weights, values), lanes),
                (Array::counts("index", Dtype::U8, vec![index.len()], index), self.bits() * lanes / 8),
            ],
        }
    }

    /// Both go by block, group, slot and vector. The index has a mask for each bit of d, lowest first.
    fn encode(&self, task: &Task<'_>) -> (Vec<f32>, Vec<u32>) {
        let Cut { lanes, vectors } = self.cut;
        let n = self.pattern.n();
        let m = self.pattern.m();
        let bits = self.bits();
        let mut values = Vec::new();
        let mut index = Vec::new();
        for first_row in (0..vectors * lanes).step_by(self.block_vectors() * lanes) {
            let height = (vectors * lanes - first_row).min(self.block_vectors() * lanes);
            let mut rows: Vec<Row<'_>> = (first_row..first_row + height).map(|row| task.matrix.row(row)).collect();
            for first in (0..task.matrix.cols).step_by(m) {
                let start = values.len();
                values.resize(start + n * height, 0.0);
                index.resize(values.len() * bits / 8, 0);
                for (place, row) in rows.iter_mut().enumerate() {
                    let mut slot = 0;
                    fill_group(row.take_before(first + m), first, n, |position, value| {
                        let at = start + slot * height + place;
                        let lane = place % lanes;
                        values[at] = value as f32;
                        for bit in 0..bits {
                            index[((at - lane) * bits + bit * lanes + lane) / 8] |=
                                ((position - slot) as u32 >> bit & 1) << (lane % 8);
                        }
                        slot += 1;
                    });
                }
            }
        }
        (values, index)
    }

    fn pass(&self, task: &Task<'_>, f: &mut Function) {
        f.extend([Lla(INDEX, "index".into()), Srli(SPARE, FIRST_LANE, 3), Add(INDEX, INDEX, SPARE)]);
        let mask_bytes = self.cut.lanes as i64 / 8;
        f.extend((1..self.bits()).map(|bit| Addi(MASK_POINTERS[bit], INDEX, bit as i64 * mask_bytes)));
        f.extend(self.switch(task, true));
        f.extend(task.numbers.vector_stages(VECTOR_TYPE, [BUFFERS[0], SPARE_VECTOR], VALUES).concat());
        if self.picks(task) {
            f.push(Addi(VALUES, VALUES, self.cut.lanes as i64));
        } else {
            self.load_masks(f);
            self.advance(task, f);
        }
        f.extend(self.switch(task, false));
        let looped = (self.cut.vectors - 1) / self.block_vectors();
        if looped > 0 {
            f.push(Li(BLOCKS_LEFT, looped as i64));
            f.label("block");
            self.block(task, self.block_vectors(), false, f);
            f.extend([Addi(BLOCKS_LEFT, BLOCKS_LEFT, -1), Branch(NotEqual, BLOCKS_LEFT, ZERO, "block".into())]);
        }
        f.comment("The last block.");
        self.block(task, self.cut.vectors - looped * self.block_vectors(), true, f);
    }

    /// Integers are multiplied as 16 bits, and summed as 32.
    fn switch(&self, task: &Task<'_>, is_to_operands: bool) -> Option<Inst> {
        let bits = if is_to_operands { 16 } else { 32 };
        task.numbers.is_integer().then_some(Vsetvli(ZERO, ZERO, VECTOR_TYPE.with_bits(bits)))
    }

    fn block(&self, task: &Task<'_>, vectors: usize, is_last: bool, f: &mut Function) {
        let cols = task.matrix.cols;
        let m = self.pattern.m();
        f.extend((0..vectors).map(|vector| Vzero(sum(vector))));
        f.push(Mv(NEXT_X, X_POINTER));
        f.extend(self.switch(task, true));
        if cols >= m {
            let top = f.fresh_label("group");
            f.push(Li(GROUPS_LEFT, (cols / m) as i64));
            f.label(top.clone());
            self.group(task, vectors, m, f);
            f.extend([Addi(GROUPS_LEFT, GROUPS_LEFT, -1), Branch(NotEqual, GROUPS_LEFT, ZERO, top)]);
        }
        if !cols.is_multiple_of(m) {
            f.comment("The last group is short.");
            self.group(task, vectors, cols % m, f);
        }
        f.extend(self.switch(task, false));
        for vector in 0..vectors {
            store(task, self.cut, sum(vector), is_last && vector + 1 == vectors, f);
        }
    }

    fn group(&self, task: &Task<'_>, vectors: usize, inputs: usize, f: &mut Function) {
        Self::load_inputs(task, inputs, f);
        let steps = self.pattern.n() * vectors;
        for number in 0..steps {
            let slot = number / vectors;
            // Every group starts in the first buffer.
            let next = if number + 1 == steps { BUFFERS[0] } else { BUFFERS[(number + 1) % 2] };
            let positions = slot..inputs.min(slot + self.choices());
            let step = Step { sum: sum(number % vectors), weights: BUFFERS[number % 2], next, positions };
            if self.picks(task) { self.pick_and_multiply(task, &step, f) } else { self.multiply(task, &step, f) }
        }
    }

    /// All the addresses come first, and then all the loads, so that an in-order core waits only once.
    fn load_inputs(task: &Task<'_>, inputs: usize, f: &mut Function) {
        let address = |position: usize| if position == 0 { NEXT_X } else { INPUTS[position] };
        f.extend((1..inputs).map(|position| Add(address(position), address(position - 1), X_STEP)));
        f.push(Add(SPARE, address(inputs - 1), X_STEP));
        f.extend((0..inputs).map(|position| match (task.numbers.x, Address(0, address(position))) {
            (Dtype::I8, at) => Lb(INPUTS[position], at),
            (Dtype::U8, at) => Lbu(INPUTS[position], at),
            (_, at) => Flw(F(position), at),
        }));
        f.push(Mv(NEXT_X, SPARE));
        f.extend(INPUTS[..inputs].iter().filter(|_| task.numbers.is_integer()).map(|&input| Sub(input, input, EXTRA)));
    }

    /// Integers are so short that picking each lane's input costs less than a masked multiply-add for each choice.
    /// With up to three choices, each bit of d is the mask of one.
    fn picks(&self, task: &Task<'_>) -> bool {
        task.numbers.is_integer() && (2..=3).contains(&self.choices())
    }

    fn pick_and_multiply(&self, task: &Task<'_>, step: &Step, f: &mut Function) {
        let mut stages = task.numbers.vector_stages(VECTOR_TYPE, [step.next, SPARE_VECTOR], VALUES).into_iter();
        f.extend(stages.next().into_iter().flatten());
        for (choice, position) in step.positions.clone().enumerate() {
            match choice.checked_sub(1) {
                None => f.push(Vsplat(PICKED, INPUTS[position])),
                Some(bit) => {
                    f.extend([Vlm(V(0), MASK_POINTERS[bit]), VmergeVxm(PICKED, PICKED, INPUTS[position])]);
                }
            }
        }
        self.advance(task, f);
        f.extend((!step.positions.is_empty()).then_some(VwmaccVv(step.sum, PICKED, step.weights)));
        f.extend(stages.flatten());
    }

    /// The next step's weights and masks get ready between the multiply-adds.
    fn multiply(&self, task: &Task<'_>, step: &Step, f: &mut Function) {
        let numbers = task.numbers;
        let mut stages = numbers.vector_stages(VECTOR_TYPE, [step.next, SPARE_VECTOR], VALUES).into_iter();
        // Scalar work goes where the core waits anyway: for the last mask, or else for the last stage.
        let advances_early = step.next != step.weights && step.positions.len() > 1 && !numbers.widens_as_integers();
        for (choice, position) in step.positions.clone().enumerate() {
            f.extend(self.select(choice));
            let mut stage = if step.next == step.weights { Vec::new() } else { stages.next().unwrap_or_default() };
            if advances_early && position + 1 == step.positions.end {
                let last = stage.pop();
                self.load_masks(f);
                f.extend(std::mem::replace(&mut stage, last.into_iter().collect()));
                self.advance(task, f);
            }
            f.extend(stage);
            let multiply_add = if numbers.is_integer() {
                VwmaccVx(step.sum, INPUTS[position], step.weights)
            } else {
                VfmaccVf(step.sum, F(position), step.weights)
            };
            f.push(multiply_add.masked_if(self.bits() > 0));
        }
        f.extend(stages.flatten());
        if !advances_early {
            self.load_masks(f);
            self.advance(task, f);
        }
    }

    /// Each is read through a pointer of its own, so that all pointers can move at one place.
    fn load_masks(&self, f: &mut Function) {
        f.extend((0..self.bits()).map(|bit| Vlm(V(1 + bit), MASK_POINTERS[bit])));
    }

    fn advance(&self, task: &Task<'_>, f: &mut Function) {
        let mask_bytes = (self.bits() * self.cut.lanes / 8) as i64;
        f.extend(MASK_POINTERS[..self.bits()].iter().map(|&pointer| Addi(pointer, pointer, mask_bytes)));
        f.push(Addi(VALUES, VALUES, (self.cut.lanes * task.numbers.weights.size()) as i64));
    }

    /// Sets `v0` in the lanes whose bits spell `choice`.
    fn select(&self, choice: usize) -> Vec<Inst> {
        let mask = V(0);
        let [low, middle, high] = [1, 2, 3].map(V);
        let mut insts = match (self.bits(), choice & 3) {
            (0, _) => return Vec::new(),
            (1, 0) => vec![Vmnand(mask, low, low)],
            (1, _) => vec![Vmand(mask, low, low)],
            (_, 0) => vec![Vmnor(mask, low, middle)],
            (_, 1) => vec![Vmandn(mask, low, middle)],
            (_, 2) => vec![Vmandn(mask, middle, low)],
            _ => vec![Vmand(mask, low, middle)],
        };
        if self.bits() == 3 {
            insts.push(if choice >= 4 { Vmand(mask, mask, high) } else { Vmandn(mask, mask, high) });
        }
        insts
    }
}
