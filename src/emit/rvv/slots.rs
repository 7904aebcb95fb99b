//! The multiply-adds of N:M weights whose vectors run along the outputs, for a layer's kernel and a whole model alike.
//!
//! Each row has N *slots* for every group of M columns, and a vector holds one slot of many rows. The weights of a
//! group keep their order, so slot `s` stands for a column from `s` to `s + M - N`. Those are its *choices*: at 2:4,
//! slot 0 is in column 0, 1 or 2, and slot 1 in column 1, 2 or 3. Masks say which lanes made which choice.
//!
//! There are two ways to give each lane its input. One is a masked multiply-add for each choice. The other *picks* the
//! inputs into a vector with a merge for each choice, and multiplies once, which is cheaper for short integers.
//! `vrgather` would pick in one instruction, but costs ten multiply-adds on the X280, and more at a higher LMUL.

use crate::emit::riscv::Inst::*;
use crate::emit::riscv::registers::{Register, V, X};
use crate::emit::riscv::{Core, Function, Inst};

/// How the columns are grouped: N:M, where N is `slots` and M is `columns`. Dense weights have as many of each.
#[derive(Clone, Copy)]
pub(super) struct SlotGroup {
    pub slots: usize,
    pub columns: usize,
}

impl SlotGroup {
    /// How many columns a slot can stand for.
    pub fn choices(self) -> usize {
        self.columns - self.slots + 1
    }

    pub fn needs_masks(self) -> bool {
        self.choices() > 1
    }

    /// `sum += input * weights`, in the lanes that made the choice whose mask is in `v0`.
    pub fn multiply_add(self, sum: V, input: Register, weights: V) -> Inst {
        let inst = match input {
            Register::Float(input) => VfmaccVf(sum, input, weights),
            _ => VwmaccVx(sum, input.integer(), weights),
        };
        inst.masked_if(self.needs_masks())
    }

    /// The cycles of one [`Self::multiply_add`].
    pub fn multiply_add_cycles(self, core: &Core, lmul: usize) -> f64 {
        if self.needs_masks() { core.masked_mac(lmul) } else { core.mac(lmul) }
    }

    /// The cycles to widen a slot's integer weights, and to pick its inputs for `x_columns` columns of x, all in 16
    /// bits. One splat serves `sharing` picks.
    pub fn picking_cycles(self, core: &Core, lmul: usize, x_columns: usize, sharing: usize) -> f64 {
        let merges = (self.choices() - 1) as f64;
        let picks = if self.needs_masks() { x_columns as f64 * (merges + 1.0 / sharing as f64) } else { 0.0 };
        // Elements of 16 bits take half the registers of the sums.
        (1.0 + picks) * core.shuffle(lmul / 2)
    }
}

/// The registers in which one column of x has its integer inputs picked and summed.
#[derive(Clone, Copy)]
pub(super) struct Picker<'a> {
    /// The inputs of the current slot, one for each choice.
    pub inputs: &'a [X],
    /// Has the input of the choice that needs no mask, in every lane. Several picks can share it.
    pub splat: V,
    /// Gets each lane's input.
    pub picked: V,
    pub sum: V,
}

/// Gives each lane the input of its choice, for every picker.
///
/// All lanes start with the choice `unmasked`, from the picker's splat. Each other choice is merged in, after
/// `load_mask` has put its mask in `v0`.
pub(super) fn pick_inputs(
    pickers: &[Picker<'_>],
    unmasked: usize,
    load_mask: impl Fn(usize, &mut Function),
    f: &mut Function,
) {
    let choices = pickers[0].inputs.len();
    for (merges, choice) in (0..choices).filter(|&choice| choice != unmasked).enumerate() {
        load_mask(choice, f);
        for picker in pickers {
            let so_far = if merges == 0 { picker.splat } else { picker.picked };
            f.push(VmergeVxm(picker.picked, so_far, picker.inputs[choice]));
        }
    }
}

/// Adds the products of the weights with what [`pick_inputs`] picked.
pub(super) fn multiply_picked(pickers: &[Picker<'_>], weights: V, f: &mut Function) {
    for picker in pickers {
        let inputs = if picker.inputs.len() == 1 { picker.splat } else { picker.picked };
        f.push(VwmaccVv(picker.sum, inputs, weights));
    }
}
