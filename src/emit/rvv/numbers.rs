//! How each type of weight is fetched and multiplied, so that the kernels need not know the types.
//!
//! 16-bit floats are widened, so x, y and the sums stay f32. For i8, x is widened to 16 bits and has its zero point
//! subtracted once, on its way into the workspace, and the sums are 32-bit integers. For f64, everything is f64.
//!
//! Where vectors run along n, weights are scalars. They pass through three *weight registers* in turn: one is being
//! multiplied, while the next two are on their way from memory.

use crate::emit::riscv::Inst::*;
use crate::emit::riscv::registers::{F, FA, S, V, X, ZERO};
use crate::emit::riscv::{Address, Core, Cpu, Inst, VectorType, load_signed};
use crate::matrix::Dtype;

/// A weight is fetched this many multiply-adds before its use.
pub(super) const FETCH_DISTANCE: usize = 2;
pub(super) const WEIGHT_REGISTERS: usize = FETCH_DISTANCE + 1;
/// How many weights past the last one a kernel may read. A 16-bit float is loaded one fetch before it is widened.
pub(super) const READ_AHEAD: usize = FETCH_DISTANCE + 1;

/// The weight registers for integers. Those for floats are `ft0` to `ft2`.
const INTEGER_WEIGHTS: [X; WEIGHT_REGISTERS] = [S[3], S[4], S[5]];
/// Where a 16-bit float waits to be widened: as bits, or with Zfhmin as a float.
const RAW: X = S[3];
const RAW_HALF: F = F(3);
const RAW_BYTES: usize = 2;

/// A bf16 is the upper half of an f32.
const BF16_SHIFT: u32 = 16;
/// Without Zfhmin, an f16 has its sign extended, and is shifted until its fraction starts where an f32's does.
const F16_SHIFT: u32 = 13;
/// The shifted f16 is then masked, which clears the copies of the sign from the top of the exponent.
const F16_MASK_BITS: u32 = 0x8FFF_E000;
const F16_MASK: X = S[4];
/// Last, the masked f16 is scaled by 2 to this power, which is the difference between the biases of the two exponents.
const F16_SCALE_EXPONENT: i32 = 127 - 15;
const F16_SCALE: F = FA[2];

/// The types of a product's weights and inputs, and what the core can do with them.
#[derive(Clone, Copy)]
pub(super) struct NumberTypes {
    pub weights: Dtype,
    pub x: Dtype,
    /// Whether scalars of f16 can be loaded and converted. Every named core has that, Zfhmin, but RV64GCV does not.
    has_half: bool,
    /// Whether vectors of f16 can be converted, which is Zvfhmin.
    pub has_half_vectors: bool,
}

impl NumberTypes {
    pub fn new(weights: Dtype, x: Dtype, cpu: Cpu) -> Self {
        Self { weights, x, has_half: cpu != Cpu::Generic, has_half_vectors: cpu == Cpu::SpacemitX60 }
    }

    pub fn is_integer(self) -> bool {
        !self.weights.is_float()
    }

    /// The extensions that the code needs, for `.option arch`.
    pub fn extensions(self) -> &'static str {
        if self.weights == Dtype::F16 && self.has_half { "+v, +zfhmin" } else { "+v" }
    }

    /// The width of a sum, and so of an element of y.
    pub fn sum_bits(self) -> usize {
        if self.x == Dtype::F64 { 64 } else { 32 }
    }

    pub fn sum_bytes(self) -> usize {
        self.sum_bits() / 8
    }

    pub fn sum_type(self, lmul: usize) -> VectorType {
        VectorType::new(self.sum_bits(), lmul)
    }

    /// How many sums a register group holds on this core.
    pub fn lanes(self, core: &Core, lmul: usize) -> usize {
        self.sum_type(lmul).lanes(core.vlen)
    }

    /// The width of the elements that the multiply-adds take.
    pub fn operand_bits(self) -> usize {
        if self.is_integer() { 16 } else { self.sum_bits() }
    }

    pub fn operand_bytes(self) -> usize {
        self.operand_bits() / 8
    }

    /// The vector type under which the multiply-adds run, when the sums have this LMUL.
    pub fn operand_type(self, lmul: usize) -> VectorType {
        self.sum_type(lmul).with_bits(self.operand_bits())
    }

    /// Changes from the type of the sums to that of the multiply-adds, and keeps the length. Floats need no change.
    pub fn switch_to_operands(self, sum_type: VectorType) -> Option<Inst> {
        self.is_integer().then_some(Vsetvli(ZERO, ZERO, sum_type.with_bits(self.operand_bits())))
    }

    /// Undoes [`Self::switch_to_operands`].
    pub fn switch_to_sums(self, sum_type: VectorType) -> Option<Inst> {
        self.is_integer().then_some(Vsetvli(ZERO, ZERO, sum_type))
    }

    /// Sets the constants for widening f16 by shifts, if the weights are f16.
    pub fn half_constants(self) -> Vec<Inst> {
        if self.weights != Dtype::F16 {
            return Vec::new();
        }
        let scale = 2f32.powi(F16_SCALE_EXPONENT).to_bits();
        let mask = F16_MASK_BITS as i32;
        vec![Li(F16_MASK, scale.into()), FmvWX(F16_SCALE, F16_MASK), Li(F16_MASK, mask.into())]
    }

    /// Fetches the first weights at `values` to the first weight registers.
    pub fn start_fetching(self, values: X) -> Vec<Inst> {
        let mut insts = if self.has_half { Vec::new() } else { self.half_constants() };
        insts.extend(self.load_raw(Address(0, values)));
        for register in 0..FETCH_DISTANCE {
            let offset = register * self.weights.size();
            insts.extend(self.fetch(register, Address(offset as i64, values)));
        }
        insts
    }

    /// Loads a 16-bit float for the next fetch to widen. Other types need no such step.
    fn load_raw(self, address: Address) -> Option<Inst> {
        match self.weights {
            Dtype::F16 if self.has_half => Some(Flh(RAW_HALF, address)),
            Dtype::F16 | Dtype::Bf16 => Some(Lh(RAW, address)),
            _ => None,
        }
    }

    /// Brings the weight at `address` to a weight register. Weights must be fetched in the order in which they lie.
    pub fn fetch(self, register: usize, address: Address) -> Vec<Inst> {
        let float = F(register);
        let mut insts = match self.weights {
            Dtype::I8 | Dtype::I16 => vec![load_signed(self.weights.size(), INTEGER_WEIGHTS[register], address)],
            Dtype::Bf16 => vec![Slli(RAW, RAW, BF16_SHIFT), FmvWX(float, RAW)],
            Dtype::F16 if self.has_half => vec![FcvtSH(float, RAW_HALF)],
            Dtype::F16 => vec![
                Slli(RAW, RAW, F16_SHIFT),
                And(RAW, RAW, F16_MASK),
                FmvWX(float, RAW),
                FmulS(float, float, F16_SCALE),
            ],
            Dtype::F64 => vec![Fld(float, address)],
            _ => vec![Flw(float, address)],
        };
        let Address(offset, base) = address;
        insts.extend(self.load_raw(Address(offset + RAW_BYTES as i64, base)));
        insts
    }

    /// The weight register of this number, for integers. A row's offset is added to it there.
    pub fn integer_weight(register: usize) -> X {
        INTEGER_WEIGHTS[register]
    }

    /// `sum += weight * x`, for the weight in a weight register.
    pub fn multiply_add(self, sum: V, register: usize, x: V) -> Inst {
        if self.is_integer() { VwmaccVx(sum, INTEGER_WEIGHTS[register], x) } else { VfmaccVf(sum, F(register), x) }
    }

    /// Whether vectors of floats are widened by shifts, on the unit that masks need too.
    pub fn widens_as_integers(self) -> bool {
        self.weights == Dtype::Bf16 || (self.weights == Dtype::F16 && !self.has_half_vectors)
    }

    /// Loads a vector of weights that are as wide as the sums, by way of `spare`. It needs [`Self::half_constants`].
    pub fn load_vector(self, weights: V, spare: V, pointer: X) -> Vec<Inst> {
        match self.weights {
            Dtype::I8 => vec![Vle(8, spare, pointer), Vsext(4, weights, spare)],
            Dtype::Bf16 => {
                vec![Vle(16, spare, pointer), Vzext(2, weights, spare), VsllVi(weights, weights, BF16_SHIFT)]
            }
            Dtype::F16 => vec![
                Vle(16, spare, pointer),
                Vsext(2, weights, spare),
                VsllVi(weights, weights, F16_SHIFT),
                VandVx(weights, weights, F16_MASK),
                VfmulVf(weights, weights, F16_SCALE),
            ],
            _ => vec![Vle(self.sum_bits(), weights, pointer)],
        }
    }

    /// Loads a vector of weights as the multiply-adds take them, in stages that other work can go between.
    pub fn load_vector_in_stages(self, sum_type: VectorType, weights: V, spare: V, pointer: X) -> Vec<Vec<Inst>> {
        match self.weights {
            Dtype::I8 => vec![vec![Vle(8, spare, pointer)], vec![Vsext(2, weights, spare)]],
            Dtype::F16 if self.has_half_vectors => {
                let to_halves = Vsetvli(ZERO, ZERO, sum_type.with_bits(16));
                let widen = vec![to_halves, VfwcvtFF(weights, spare), Vsetvli(ZERO, ZERO, sum_type)];
                vec![vec![Vle(16, spare, pointer)], Vec::new(), widen]
            }
            _ => {
                // The load and any extension have a stage each, and the rest share the last.
                let mut insts = self.load_vector(weights, spare, pointer);
                let rest = insts.split_off(insts.len().min(2));
                let mut stages: Vec<Vec<Inst>> = insts.into_iter().map(|inst| vec![inst]).collect();
                stages.push(rest);
                stages
            }
        }
    }
}
