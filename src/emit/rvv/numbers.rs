//! How each type of weight is fetched and multiplied.
//!
//! 16-bit floats are widened, so x, y and the sums stay f32. For i8, x is widened to 16 bits and has
//! its zero point taken off once, on its way into the workspace, and the sums are 32-bit integers.

use crate::emit::riscv::Inst::*;
use crate::emit::riscv::registers::{F, FA, S, V, X, ZERO};
use crate::emit::riscv::{Address, Cpu, Inst, VectorType, load_signed};
use crate::matrix::Dtype;

/// Weights are fetched this many multiply-adds before their use, into one of three slots.
pub(super) const FETCH_DISTANCE: usize = 2;
/// How many weights past the last one a kernel may read.
pub(super) const READ_AHEAD: usize = FETCH_DISTANCE + 1;

const INTEGER_SLOTS: [X; 3] = [S[3], S[4], S[5]];
/// The weight after the ones in the slots, not yet widened.
const RAW: X = S[3];
const RAW_HALF: F = F(3);
/// Without Zfhmin, an f16 is shifted into an f32's place, masked, and scaled by 2^112 to mend its exponent.
const HALF_MASK: X = S[4];
const HALF_SCALE: F = FA[2];

#[derive(Clone, Copy)]
pub(super) struct Numbers {
    pub weights: Dtype,
    pub x: Dtype,
    /// Whether scalars of f16 can be loaded and converted. Every named core can, but RV64GCV alone cannot.
    has_half: bool,
    /// The same for vectors, which is Zvfhmin.
    has_half_vectors: bool,
}

impl Numbers {
    pub fn new(weights: Dtype, x: Dtype, cpu: Cpu) -> Self {
        Self { weights, x, has_half: cpu != Cpu::Generic, has_half_vectors: cpu == Cpu::SpacemitX60 }
    }

    pub fn is_integer(self) -> bool {
        !self.weights.is_float()
    }

    pub fn extensions(self) -> &'static str {
        if self.weights == Dtype::F16 && self.has_half { "+v, +zfhmin" } else { "+v" }
    }

    /// The type of a row of x as the multiply-adds see it, when the sums have this LMUL.
    pub fn operand_type(self, lmul: usize) -> VectorType {
        if self.is_integer() { VectorType::new(16, lmul / 2) } else { VectorType::new(32, lmul) }
    }

    /// Sets the constants for widening f16 by shifts.
    pub fn half_constants(self) -> Vec<Inst> {
        let scale = 2f32.powi(112).to_bits().into();
        let mask = (0x8FFF_E000_u32 as i32).into();
        let constants = [Li(HALF_MASK, scale), FmvWX(HALF_SCALE, HALF_MASK), Li(HALF_MASK, mask)];
        constants.into_iter().filter(|_| self.weights == Dtype::F16).collect()
    }

    /// Fills the first slots from the start of `values`.
    pub fn start_fetching(self, values: X) -> Vec<Inst> {
        let mut insts = if self.has_half { Vec::new() } else { self.half_constants() };
        insts.extend(self.load_raw(Address(0, values)));
        insts.extend(
            (0..FETCH_DISTANCE).flat_map(|slot| self.fetch(slot, Address((slot * self.weights.size()) as i64, values))),
        );
        insts
    }

    fn load_raw(self, at: Address) -> Option<Inst> {
        match self.weights {
            Dtype::F16 if self.has_half => Some(Flh(RAW_HALF, at)),
            Dtype::F16 | Dtype::Bf16 => Some(Lh(RAW, at)),
            _ => None,
        }
    }

    /// Brings the weight `at` an address into a slot. Weights must be fetched in the order they lie in.
    pub fn fetch(self, slot: usize, at: Address) -> Vec<Inst> {
        let mut insts = match self.weights {
            Dtype::I8 | Dtype::I16 => vec![load_signed(self.weights.size(), INTEGER_SLOTS[slot], at)],
            Dtype::Bf16 => vec![Slli(RAW, RAW, 16), FmvWX(F(slot), RAW)],
            Dtype::F16 if self.has_half => vec![FcvtSH(F(slot), RAW_HALF)],
            Dtype::F16 => vec![
                Slli(RAW, RAW, 13),
                And(RAW, RAW, HALF_MASK),
                FmvWX(F(slot), RAW),
                FmulS(F(slot), F(slot), HALF_SCALE),
            ],
            _ => vec![Flw(F(slot), at)],
        };
        insts.extend(self.load_raw(Address(at.0 + 2, at.1)));
        insts
    }

    /// The register of an integer slot, to which a row's offset is added before its use.
    pub fn integer_slot(slot: usize) -> X {
        INTEGER_SLOTS[slot]
    }

    pub fn multiply_add(self, sum: V, slot: usize, x: V) -> Inst {
        if self.is_integer() { VwmaccVx(sum, INTEGER_SLOTS[slot], x) } else { VfmaccVf(sum, F(slot), x) }
    }

    /// Whether floats are widened by shifts, on the unit that masks need too.
    pub fn widens_as_integers(self) -> bool {
        self.weights == Dtype::Bf16 || (self.weights == Dtype::F16 && !self.has_half_vectors)
    }

    /// The same in stages that other work can go between. Integers are loaded as 16 bits, and floats as `kind`.
    pub fn vector_stages(self, kind: VectorType, [weights, spare]: [V; 2], at: X) -> Vec<Vec<Inst>> {
        match self.weights {
            Dtype::I8 => vec![vec![Vle(8, spare, at)], vec![Vsext(2, weights, spare)]],
            Dtype::F16 if self.has_half_vectors => {
                let [halves, words] = [16, 32].map(|bits| Vsetvli(ZERO, ZERO, kind.with_bits(bits)));
                vec![vec![Vle(16, spare, at)], Vec::new(), vec![halves, VfwcvtFF(weights, spare), words]]
            }
            _ => {
                let mut insts = self.load_vector(weights, spare, at);
                let last = insts.split_off(insts.len().min(2));
                insts.into_iter().map(|inst| vec![inst]).chain([last]).collect()
            }
        }
    }

    /// Loads a vector of weights as 32-bit elements. It needs [`Self::half_constants`].
    pub fn load_vector(self, weights: V, spare: V, at: X) -> Vec<Inst> {
        match self.weights {
            Dtype::I8 => vec![Vle(8, spare, at), Vsext(4, weights, spare)],
            Dtype::Bf16 => vec![Vle(16, spare, at), Vzext(2, weights, spare), VsllVi(weights, weights, 16)],
            Dtype::F16 => vec![
                Vle(16, spare, at),
                Vsext(2, weights, spare),
                VsllVi(weights, weights, 13),
                VandVx(weights, weights, HALF_MASK),
                VfmulVf(weights, weights, HALF_SCALE),
            ],
            _ => vec![Vle(32, weights, at)],
        }
    }
}
