//! Small n for N:M weights with M up to 8, and for dense ones.
//!
//! The sth value of a group lies at position s + d, for some d from 0 to M - N. The bits of d are stored
//! as vector masks, so nothing is unpacked: for each d, one masked multiply-add takes that input of x.
//! `vrgather` would do it in one, but costs ten multiply-adds on the x280, and more at a higher LMUL.

use super::*;
use crate::emit::Array;
use crate::emit::rvv::encoding::{Groups, Kind};
use crate::folder::fields;
use crate::matrix::{Dtype, Pattern, Row};
use crate::pack::nm::fill_group;
use crate::riscv::registers::F;
use crate::riscv::{Address, Inst, MaskOp};

const NEXT_X: X = A[7];
const GROUPS_LEFT: X = S[1];
const BLOCKS_LEFT: X = S[2];
/// A group's inputs, when they are integers.
const INPUTS: [X; 8] = [S[4], S[5], S[6], S[7], S[8], S[9], S[10], S[11]];
/// With more padding than this, gathering reads fewer bytes.
const MOST_SLOTS_PER_NONZERO: f64 = 2.2;

pub(super) struct Plan {
    cut: Cut,
    pattern: Pattern,
    pub cycles: f64,
}

impl Plan {
    /// Takes the pattern that stores the fewest values, if that pads little.
    pub fn new(task: &Task<'_>, cut: Cut) -> Option<Self> {
        let matrix = task.matrix;
        // Even 1:8 would pad too much, which saves looking at every group.
        if matrix.rows as f64 * matrix.cols.div_ceil(8) as f64 > MOST_SLOTS_PER_NONZERO * matrix.nnz() as f64 {
            return None;
        }
        let slots = |pattern: &Pattern| matrix.cols.div_ceil(pattern.m()) * pattern.n();
        let patterns = [4, 2, 8]
            .into_iter()
            .map(|m| Pattern::new(matrix.fullest_group_of(m), m).expect("a group holds at most its length"));
        let pattern = patterns.min_by_key(|pattern| 8 * pattern.n() / pattern.m())?;
        let plan = Self { cut, pattern, cycles: 0.0 };
        let per_slot = |core: &Core| {
            let (macs, load) = (plan.choices() as f64 * (core.mac(LMUL) + 0.5), core.load(LMUL));
            if core.in_order { macs + load + 5.0 * plan.bits() as f64 } else { macs.max(load) }
        };
        let cycles = cut.cycles(task, cut.vectors * slots(&pattern), per_slot);
        let pads_little = (matrix.rows * slots(&pattern)) as f64 <= MOST_SLOTS_PER_NONZERO * matrix.nnz() as f64;
        pads_little.then_some(Self { cycles, ..plan })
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
        let (Cut { lanes, .. }, pattern) = (self.cut, self.pattern);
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
                (Array::values(task.numbers.weights, values), 0),
                (Array::counts("index", Dtype::U8, vec![index.len()], index), 0),
            ],
        }
    }

    /// Both go by block, group, slot and vector. The index has a mask for each bit of d, lowest first.
    fn encode(&self, task: &Task<'_>) -> (Vec<f32>, Vec<u32>) {
        let (Cut { lanes, vectors }, n, m, bits) = (self.cut, self.pattern.n(), self.pattern.m(), self.bits());
        let (mut values, mut index) = (Vec::new(), Vec::new());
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
                        let (at, lane) = (start + slot * height + place, place % lanes);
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

    fn block(&self, task: &Task<'_>, vectors: usize, is_last: bool, f: &mut Function) {
        let (cols, m) = (task.matrix.cols, self.pattern.m());
        f.extend((0..vectors).map(|vector| Vzero(sum(vector))));
        f.push(Mv(NEXT_X, X_POINTER));
        if cols >= m {
            let top = f.fresh_label("group");
            f.push(Li(GROUPS_LEFT, (cols / m) as i64));
            f.label(top.clone());
            self.group(task, vectors, m, f);
            f.extend([Addi(GROUPS_LEFT, GROUPS_LEFT, -1), Branch(NotEqual, GROUPS_LEFT, ZERO, top)]);
        }
        if cols % m > 0 {
            f.comment("The last group is short.");
            self.group(task, vectors, cols % m, f);
        }
        (0..vectors).for_each(|vector| store(task, self.cut, sum(vector), is_last && vector + 1 == vectors, f));
    }

    fn group(&self, task: &Task<'_>, vectors: usize, inputs: usize, f: &mut Function) {
        let (numbers, lanes) = (task.numbers, self.cut.lanes as i64);
        for (position, &input) in INPUTS.iter().enumerate().take(inputs) {
            let at = Address(0, NEXT_X);
            match numbers.x {
                Dtype::I8 => f.extend([LoadSigned(1, input, at), Sub(input, input, EXTRA)]),
                Dtype::U8 => f.extend([Load(1, input, at), Sub(input, input, EXTRA)]),
                _ => f.push(Flw(F(position), at)),
            }
            f.push(Add(NEXT_X, NEXT_X, X_STEP));
        }
        for (slot, vector) in (0..self.pattern.n()).flat_map(|slot| (0..vectors).map(move |vector| (slot, vector))) {
            for bit in 0..self.bits() {
                f.extend([Vlm(V(1 + bit), INDEX), Addi(INDEX, INDEX, lanes / 8)]);
            }
            f.extend(numbers.load_vector(WEIGHTS, SPARE_VECTOR, VALUES));
            f.push(Addi(VALUES, VALUES, lanes * numbers.weights.size() as i64));
            for (position, &input) in INPUTS.iter().enumerate().take(inputs).skip(slot).take(self.choices()) {
                f.extend(self.select(position - slot));
                let multiply_add = match numbers.is_integer() {
                    true => Vmacc(sum(vector), input, WEIGHTS),
                    false => Vfmacc(sum(vector), F(position), WEIGHTS),
                };
                f.push(multiply_add.masked_if(self.bits() > 0));
            }
        }
    }

    /// Sets `v0` in the lanes whose bits spell `choice`.
    fn select(&self, choice: usize) -> Vec<Inst> {
        let (mask, [low, middle, high]) = (V(0), [1, 2, 3].map(V));
        let mut insts = match (self.bits(), choice & 3) {
            (0, _) => return Vec::new(),
            (1, 0) => vec![Vmask(MaskOp::Nand, mask, low, low)],
            (1, _) => vec![Vmask(MaskOp::And, mask, low, low)],
            (_, 0) => vec![Vmask(MaskOp::Nor, mask, low, middle)],
            (_, 1) => vec![Vmask(MaskOp::AndNot, mask, low, middle)],
            (_, 2) => vec![Vmask(MaskOp::AndNot, mask, middle, low)],
            _ => vec![Vmask(MaskOp::And, mask, low, middle)],
        };
        insts.extend((self.bits() == 3).then_some(Vmask(
            if choice >= 4 { MaskOp::And } else { MaskOp::AndNot },
            mask,
            mask,
            high,
        )));
        insts
    }
}
