//! The instructions of an RVV kernel.
//!
//! The loops form one software pipeline that runs on across loops and panels. Whenever a loop starts
//! a turn, its first row of x is loaded, the address of the second and the number of the third are
//! in registers, and so are its first two weights. In-order cores then never wait for a scalar.

use super::blobs::Blobs;
use super::{Loop, members};
use crate::emit::{N_LEFT, WORKSPACE, X_POINTER, X_STRIDE, Y_POINTER, Y_STRIDE};
use crate::matrix::{Dtype, Layout};
use crate::riscv::Condition::{AtLeast, Equal, NotEqual};
use crate::riscv::Inst::*;
use crate::riscv::registers::{A, F, S, T, V, X, ZERO};
use crate::riscv::{Address, Function, Inst, Label};

/// How far the pipeline reads past the end of `values` and `index`.
pub(super) const VALUES_AHEAD: usize = 2;
pub(super) const COLUMNS_AHEAD: usize = 3;

const VALUES: X = T[0];
const INDEX: X = T[1];
const RUNS: X = T[2];
const ROWS: X = T[3];
/// Where `INDEX` will be when the current loop ends.
const RUN_END: X = T[4];
const NEXT_RUN: X = T[5];
const STRIP_BYTES: X = T[6];
const NEXT_X: X = A[6];
const NEXT_COLUMN: X = A[7];
const ROWS_END: X = S[0];

pub(super) struct Generator<'a> {
    pub blobs: &'a Blobs,
    pub cols: usize,
    pub layout: Layout,
    /// Under `nk`, the most columns of x in the workspace at once.
    pub widest_strip: usize,
    pub run_type: Dtype,
    pub row_type: Dtype,
}

impl Generator<'_> {
    fn transposes(&self) -> bool {
        self.layout == Layout::Nk && !self.blobs.loops.is_empty()
    }

    /// Where the loops find row 0 of the strip of x, and the bytes between its rows.
    fn strip(&self) -> (X, X) {
        if self.transposes() { (WORKSPACE, STRIP_BYTES) } else { (X_POINTER, X_STRIDE) }
    }

    fn sum(&self, row: usize) -> V {
        V(row * self.blobs.shape.lmul)
    }

    fn buffer(&self, slot: usize) -> V {
        let shape = self.blobs.shape;
        V(32 - shape.lmul * if shape.is_double_buffered() { 2 - slot % 2 } else { 1 })
    }

    pub fn workspace_max(&self) -> usize {
        if self.transposes() { (4 * self.cols * self.widest_strip).next_multiple_of(64) } else { 0 }
    }

    pub fn notes(&self) -> Vec<String> {
        let (height, lmul) = (self.blobs.shape.height, self.blobs.shape.lmul);
        let (first, second) = (self.buffer(0), self.buffer(1));
        let buffers = if first == second { first.to_string() } else { format!("{first}, {second}") };
        vec![
            format!(
                "For each strip of x, one vector wide at LMUL {lmul}, and each panel of {height} rows of W, the loops"
            ),
            "below run in turn. A loop takes the columns that one subset of the panel's rows uses, and".to_owned(),
            "loads each row of x once for all of them. The code works at any VLEN.".to_owned(),
            String::new(),
            "Registers:".to_owned(),
            format!(
                "  {} to {}: the panel's sums    {buffers}: rows of x    ft0 to ft7: weights",
                self.sum(0),
                self.sum(height - 1)
            ),
            format!(
                "  {X_POINTER}, {Y_POINTER}: the strip in x and y    {X_STRIDE}, {Y_STRIDE}: their strides in bytes    {N_LEFT}: what is left of n"
            ),
            format!(
                "  {VALUES}, {INDEX}, {RUNS}, {ROWS}: cursors in values, index, runs and rows    {ROWS_END}: the end of rows"
            ),
            format!(
                "  {RUN_END}: {INDEX} at the end of this loop    {NEXT_RUN}: the next loop's run    {STRIP_BYTES}: the strip's width in bytes"
            ),
            format!(
                "  {NEXT_X}: the address of the next row of x    {NEXT_COLUMN}: the column after that    {} on: rows of y",
                S[1]
            ),
        ]
    }

    pub fn workspace_function(&self, name: &str) -> Function {
        let mut f = Function::new(format!("spc_{name}_workspace"));
        if self.transposes() {
            f.extend([
                Li(T[0], self.widest_strip as i64),
                Branch(AtLeast, T[0], A[0], "narrow".into()),
                Mv(A[0], T[0]),
            ]);
            f.label("narrow");
            f.multiply_constant(A[0], A[0], 4 * self.cols, T[0]);
            f.extend([Addi(A[0], A[0], 63), Andi(A[0], A[0], -64)]);
        } else {
            f.push(Li(A[0], 0));
        }
        f
    }

    pub fn product_function(&self, name: &str) -> Function {
        let mut f = Function::new(format!("spc_{name}"));
        if self.blobs.rows.is_empty() {
            return f;
        }
        f.extend([
            Branch(Equal, N_LEFT, ZERO, "done".into()),
            Slli(X_STRIDE, X_STRIDE, 2),
            Slli(Y_STRIDE, Y_STRIDE, 2),
        ]);
        f.label("strip");
        self.open_strip(&mut f);
        f.label("panel");
        self.panel(&mut f);
        f.push(Branch(NotEqual, ROWS, ROWS_END, "panel".into()));

        f.comment("The next strip.");
        f.extend([Srli(T[0], STRIP_BYTES, 2), Sub(N_LEFT, N_LEFT, T[0])]);
        for (pointer, stride) in [(X_POINTER, X_STRIDE), (Y_POINTER, Y_STRIDE)] {
            match self.layout {
                Layout::Kn => f.push(Add(pointer, pointer, STRIP_BYTES)),
                Layout::Nk => f.extend([Mul(T[1], T[0], stride), Add(pointer, pointer, T[1])]),
            }
        }
        f.push(Branch(NotEqual, N_LEFT, ZERO, "strip".into()));
        f.label("done");
        f
    }

    fn open_strip(&self, f: &mut Function) {
        let wanted = if self.transposes() { T[0] } else { N_LEFT };
        if self.transposes() {
            f.extend([
                Li(wanted, self.widest_strip as i64),
                Branch(AtLeast, N_LEFT, wanted, "wide".into()),
                Mv(wanted, N_LEFT),
            ]);
            f.label("wide");
        }
        f.extend([Vsetvli(STRIP_BYTES, wanted, self.blobs.shape.lmul), Slli(STRIP_BYTES, STRIP_BYTES, 2)]);
        if self.transposes() {
            f.comment("Transpose the strip of x into the workspace.");
            let (from, to, end) = (T[0], T[1], T[2]);
            f.extend([Mv(from, X_POINTER), Mv(to, WORKSPACE)]);
            f.add_constant(end, X_POINTER, 4 * self.cols as i64, end);
            f.label("transpose");
            f.extend([
                Vlse(self.buffer(0), from, X_STRIDE),
                Addi(from, from, 4),
                Vse(self.buffer(0), to),
                Add(to, to, STRIP_BYTES),
            ]);
            f.push(Branch(NotEqual, from, end, "transpose".into()));
        }
        f.push(Lla(ROWS, "rows".into()));
        f.add_constant(ROWS_END, ROWS, (self.blobs.rows.len() * self.row_type.size()) as i64, ROWS_END);
        if self.blobs.loops.is_empty() {
            return;
        }
        f.comment("Fill the pipeline.");
        let ((base, stride), width) = (self.strip(), self.blobs.index_type.size());
        f.extend([
            Lla(VALUES, "values".into()),
            Lla(INDEX, "index".into()),
            Lla(RUNS, "runs".into()),
            Mv(RUN_END, INDEX),
        ]);
        for column in 0..COLUMNS_AHEAD {
            f.push(Load(width, NEXT_COLUMN, Address((column * width) as i64, INDEX)));
            f.extend((column == 1).then(|| Vle(self.buffer(0), NEXT_X)));
            if column < 2 {
                f.extend([Mul(NEXT_X, NEXT_COLUMN, stride), Add(NEXT_X, NEXT_X, base)]);
            }
        }
        f.extend((0..VALUES_AHEAD).map(|weight| Flw(F(weight), Address(4 * weight as i64, VALUES))));
    }

    fn panel(&self, f: &mut Function) {
        let (loops, height) = (&self.blobs.loops, self.blobs.shape.height);
        let load_run = |index: usize| {
            let width = self.run_type.size();
            (index < loops.len()).then(|| Load(width, NEXT_RUN, Address((index * width) as i64, RUNS)))
        };
        f.extend(load_run(0));
        f.extend((0..height).map(|row| Vzero(self.sum(row))));
        for (index, &slots) in loops.iter().enumerate() {
            let [first, second] =
                slots.map(|subset| members(subset).map(|row| row.to_string()).collect::<Vec<_>>().join(" "));
            f.comment(format!("A column of rows {first}, then a column of rows {second}."));
            let (top, past) = (Label(format!("loop{index}")), Label(format!("past{index}")));
            let may_skip = !self.blobs.always_runs(index);
            f.push(Add(RUN_END, RUN_END, NEXT_RUN));
            f.extend(load_run(index + 1));
            f.extend(may_skip.then(|| Branch(Equal, INDEX, RUN_END, past.clone())));
            f.label(top.clone());
            self.turn(slots, f);
            f.push(Branch(NotEqual, INDEX, RUN_END, top));
            if may_skip {
                f.label(past);
            }
        }

        f.comment("Store the sums, the first row last: a short panel repeats that row in its empty places.");
        let (addresses, width) = (&S[1..=height], self.row_type.size());
        let places = || addresses.iter().copied().enumerate().rev();
        f.extend(places().map(|(row, address)| Load(width, address, Address((row * width) as i64, ROWS))));
        f.extend(places().map(|(_, address)| match self.layout {
            Layout::Kn => Mul(address, address, Y_STRIDE),
            Layout::Nk => Slli(address, address, 2),
        }));
        f.extend(places().map(|(_, address)| Add(address, address, Y_POINTER)));
        f.push(Addi(ROWS, ROWS, (height * width) as i64));
        f.extend((!loops.is_empty()).then(|| Addi(RUNS, RUNS, (loops.len() * self.run_type.size()) as i64)));
        f.extend(places().map(|(row, address)| match self.layout {
            Layout::Kn => Vse(self.sum(row), address),
            Layout::Nk => Vsse(self.sum(row), address, Y_STRIDE),
        }));
    }

    /// One turn of a loop. The order puts each scalar instruction where the x60 issues it for free.
    fn turn(&self, slots: Loop, f: &mut Function) {
        let ((base, stride), width) = (self.strip(), self.blobs.index_type.size());
        let weights = slots.iter().map(|subset| subset.count_ones() as usize).sum::<usize>();
        // The next turn expects its first two weights in the first two registers.
        let register = |weight: usize| match weight {
            _ if weight >= weights => F(weight - weights),
            0 | 1 => F(weight),
            _ => F(2 + weight % 6),
        };
        let mut cursors = [Cursor::new(INDEX, 2 * width), Cursor::new(VALUES, 4 * weights)];
        let mut weight = 0;
        for (slot, subset) in slots.into_iter().enumerate() {
            let last = subset.count_ones() as usize - 1;
            // With one buffer, the next row of x can load only after the last use of this one.
            let load_after = if self.blobs.shape.is_double_buffered() { 0 } else { last };
            for (place, row) in members(subset).enumerate() {
                if place >= 2 {
                    f.extend(cursors.iter_mut().find_map(Cursor::advance));
                }
                f.push(Vfmacc(self.sum(row), register(weight), self.buffer(slot)));
                f.push(Flw(register(weight + VALUES_AHEAD), cursors[1].at(4 * (weight + VALUES_AHEAD))));
                if place == load_after {
                    f.extend([Vle(self.buffer(slot + 1), NEXT_X), Mul(NEXT_X, NEXT_COLUMN, stride)]);
                }
                if place == last.min(load_after + 1) {
                    f.push(Load(width, NEXT_COLUMN, cursors[0].at((slot + COLUMNS_AHEAD) * width)));
                }
                weight += 1;
            }
            if slot == 1 {
                f.extend(cursors.iter_mut().filter_map(Cursor::advance));
            }
            f.push(Add(NEXT_X, NEXT_X, base));
        }
    }
}

/// A pointer that moves on once in a turn, at whichever point suits the schedule.
struct Cursor {
    register: X,
    step: i64,
    has_moved: bool,
}

impl Cursor {
    fn new(register: X, step: usize) -> Self {
        Self { register, step: step as i64, has_moved: false }
    }

    fn advance(&mut self) -> Option<Inst> {
        (!std::mem::replace(&mut self.has_moved, true)).then_some(Addi(self.register, self.register, self.step))
    }

    /// `offset` bytes from where it was when the turn began.
    fn at(&self, offset: usize) -> Address {
        Address(offset as i64 - if self.has_moved { self.step } else { 0 }, self.register)
    }
}
