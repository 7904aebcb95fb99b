//! What a layer's kernels with vectors along n share: the loop over strips, the copy of x, and the rows of y.
//!
//! A form of kernel writes only the work for one strip. It finds x at [`StripFrame::strip`], either where the caller
//! has it or *staged* in the workspace. A layer with many columns may take them in *blocks*, so that x stays in cache.

use super::entry::{PART, RvvEntryPoints, finish_sums, take_share_of_workspace};
use super::{LayerTask, RvvEpilogue, WORD, WORKSPACE_ALIGNMENT, cache_for_x, cached_rows};
use crate::emit::riscv::Condition::{AtLeast, Equal, NotEqual};
use crate::emit::riscv::Inst::*;
use crate::emit::riscv::registers::{A, F, S, T, V, X, ZERO};
use crate::emit::riscv::{Address, Core, Function, Inst, load_unsigned};
use crate::emit::{EXTRA, N_LEFT, WORKSPACE, X_POINTER, X_STRIDE, Y_POINTER, Y_STRIDE};
use crate::matrix::{Dtype, Layout};

/// Packing all of x repays the copy only if a column of W has this many non-zeros.
const FEWEST_PACKED_USES: usize = 16;

/// The bytes in a row of the strip, as the multiply-adds see it.
const STRIP_BYTES: X = T[6];
/// The first column of the block of x that is in the workspace.
pub(super) const BLOCK: X = S[2];
/// The address of the next row of x to be loaded.
pub(super) const NEXT_X: X = A[7];
/// Between panels, these hold the numbers of a panel's rows, and then their addresses.
pub(super) const ROW_REGISTERS: [X; 7] = [S[6], S[7], S[8], S[9], S[10], S[11], T[4]];
pub(super) const SPARE: X = T[5];
/// Holds a row's bias while it is added.
const BIAS: F = F(4);
/// With several cores, this keeps the bits of [`PART`], for which no integer register is left.
pub(super) const KEPT_PART: F = F(5);

/// Where the multiply-adds find a strip of x.
#[derive(Clone, Copy)]
pub(super) struct StripAddress {
    /// Holds the address of its first row.
    pub base: X,
    /// Holds the bytes between its rows.
    pub stride: X,
}

/// Writes the code around the work for one strip.
pub(super) struct StripFrame<'a> {
    pub task: &'a LayerTask<'a>,
    /// The registers in a vector of sums.
    pub lmul: usize,
    /// How many columns of W are worked on at a time. With fewer than all, partial sums wait in memory.
    pub block_cols: usize,
    /// Whether x is copied to the workspace for the cache's sake. Its rows have no gaps there.
    pub packs_x: bool,
}

impl<'a> StripFrame<'a> {
    /// A frame that takes all the columns at once.
    pub fn unblocked(task: &'a LayerTask<'a>, lmul: usize) -> Self {
        Self { task, lmul, block_cols: task.matrix.cols.max(1), packs_x: false }
    }

    /// A frame with these blocks. It packs each of several, and a single one that would stay in cache only if packed.
    pub fn for_cache(task: &'a LayerTask<'a>, lmul: usize, block_cols: usize) -> Self {
        let matrix = task.matrix;
        let gains_on = |core: &Core| {
            let row_bytes = task.numbers.lanes(core, lmul) * task.numbers.operand_bytes();
            let fits_in_place = matrix.cols <= cached_rows(core, row_bytes, task.usual_stride());
            core.has_known_misses && !fits_in_place && matrix.cols * row_bytes <= cache_for_x(core)
        };
        let is_reused = matrix.nnz() >= FEWEST_PACKED_USES * matrix.cols;
        let packs_whole = task.has_callers_x && is_reused && task.cpu.cores().iter().any(gains_on);
        Self { task, lmul, block_cols, packs_x: block_cols < matrix.cols || packs_whole }
    }

    pub fn is_blocked(&self) -> bool {
        self.block_cols < self.task.matrix.cols
    }

    /// Whether x goes through the workspace: to be transposed, widened, or packed so that it stays in cache.
    pub fn stages_x(&self) -> bool {
        let needs_copy = self.task.layout == Layout::Nk || self.task.numbers.is_integer() || self.packs_x;
        needs_copy && self.task.matrix.nnz() > 0
    }

    /// Whether partial sums wait in the workspace, after x, and not in y. They do under `nk`, where y's rows are
    /// strided.
    pub fn stages_sums(&self) -> bool {
        self.is_blocked() && self.task.layout == Layout::Nk
    }

    /// The first column of the last block.
    pub fn last_block(&self) -> usize {
        (self.task.matrix.cols - 1) / self.block_cols * self.block_cols
    }

    /// Whether the last of several blocks does more with its sums than the others do.
    pub fn last_block_differs(&self) -> bool {
        self.is_blocked() && (self.task.epilogue != RvvEpilogue::None || self.stages_sums())
    }

    /// The most of n that is in the workspace at once. It makes the workspace's size the same at any VLEN.
    fn widest_strip(&self) -> usize {
        self.task.widest_strip(self.lmul)
    }

    pub fn strip(&self) -> StripAddress {
        if self.stages_x() {
            StripAddress { base: WORKSPACE, stride: STRIP_BYTES }
        } else {
            StripAddress { base: X_POINTER, stride: X_STRIDE }
        }
    }

    /// The rows of x that the workspace has room for. An even number keeps the sums after 16-bit rows aligned.
    fn staged_rows(&self) -> usize {
        if self.stages_sums() { self.block_cols.next_multiple_of(2) } else { self.block_cols }
    }

    /// The bytes of workspace for each of n.
    fn workspace_per_lane(&self) -> usize {
        if !self.stages_x() {
            return 0;
        }
        let x_bytes = self.task.numbers.operand_bytes() * self.staged_rows();
        let sum_bytes = if self.stages_sums() { self.task.numbers.sum_bytes() * self.task.matrix.rows } else { 0 };
        x_bytes + sum_bytes
    }

    /// The most bytes of workspace that one core needs, at any n.
    fn workspace_share(&self) -> usize {
        (self.workspace_per_lane() * self.widest_strip()).next_multiple_of(WORKSPACE_ALIGNMENT)
    }

    /// The most bytes of workspace that the kernel needs, at any n.
    pub fn workspace_max(&self) -> usize {
        self.task.cores * self.workspace_share()
    }

    /// The line about the blocks for the head comment of the `.S` file, if there are several.
    pub fn block_note(&self) -> Option<String> {
        let width = self.block_cols;
        let note = format!("K is taken in blocks of {width}, from column {BLOCK} on, so that x stays in cache.");
        self.is_blocked().then_some(note)
    }

    /// The lines about the frame's registers for the head comment of the `.S` file.
    pub fn register_notes(&self) -> Vec<String> {
        vec![
            format!(
                "  {X_POINTER}, {Y_POINTER}: the strip in x and y    {X_STRIDE}, {Y_STRIDE}: their strides in bytes    {N_LEFT}: what is left of n"
            ),
            format!(
                "  {STRIP_BYTES}: the strip's width in bytes    {NEXT_X}: the next row of x    {} on: rows of y",
                ROW_REGISTERS[0]
            ),
        ]
    }

    /// The kernel's functions. `each_strip` writes what is done for one strip of x.
    pub fn functions(&self, each_strip: impl FnOnce(&mut Function)) -> Vec<Function> {
        let mut entries = RvvEntryPoints::new(self.task);
        if self.task.matrix.rows > 0 {
            if self.task.cores > 1 {
                take_share_of_workspace(self.task, self.workspace_share(), WORKSPACE, &mut entries.body);
                entries.body.push(FmvWX(KEPT_PART, PART));
            }
            self.open_strip(&mut entries.body);
            each_strip(&mut entries.body);
            self.close_strip(&mut entries.body);
        }
        entries.into_functions(self.workspace_function())
    }

    /// `spc_NAME_workspace`, which takes n and returns the bytes that a call needs.
    fn workspace_function(&self) -> Function {
        let mut f = Function::new(format!("spc_{}_workspace", self.task.name));
        // The cores' shares lie at fixed places, whatever n is.
        if !self.stages_x() || self.task.cores > 1 {
            f.push(Li(A[0], self.workspace_max() as i64));
            return f;
        }
        let alignment = WORKSPACE_ALIGNMENT as i64;
        f.extend([Li(T[0], self.widest_strip() as i64), Branch(AtLeast, T[0], A[0], "narrow".into()), Mv(A[0], T[0])]);
        f.label("narrow");
        f.multiply_constant(A[0], A[0], self.workspace_per_lane(), T[0]);
        f.extend([Addi(A[0], A[0], alignment - 1), Andi(A[0], A[0], -alignment)]);
        f
    }

    /// Turns the strides into bytes, and starts the loop over strips by setting the vector length.
    fn open_strip(&self, f: &mut Function) {
        let numbers = self.task.numbers;
        f.extend([Branch(Equal, N_LEFT, ZERO, "done".into()), Slli(Y_STRIDE, Y_STRIDE, numbers.sum_bytes().ilog2())]);
        // Integer inputs are bytes already.
        if !numbers.is_integer() {
            f.push(Slli(X_STRIDE, X_STRIDE, numbers.x.size().ilog2()));
        }
        f.label("strip");
        let wanted_lanes = if self.stages_x() {
            f.push(Li(SPARE, self.widest_strip() as i64));
            f.at_most(SPARE, N_LEFT);
            SPARE
        } else {
            N_LEFT
        };
        f.push(Vsetvli(STRIP_BYTES, wanted_lanes, numbers.operand_type(self.lmul)));
        f.push(Slli(STRIP_BYTES, STRIP_BYTES, numbers.operand_bytes().ilog2()));
    }

    /// Puts the strip's length in `lanes`.
    pub fn strip_lanes(&self, lanes: X) -> Inst {
        Srli(lanes, STRIP_BYTES, self.task.numbers.operand_bytes().ilog2())
    }

    /// Moves x and y on to the next strip, and ends the loop.
    fn close_strip(&self, f: &mut Function) {
        let lanes = T[0];
        let step = T[1];
        let advance = |pointer: X, stride: X, element_bytes: usize| {
            let compute_step = match self.task.layout {
                Layout::Kn => Slli(step, lanes, element_bytes.ilog2()),
                Layout::Nk => Mul(step, lanes, stride),
            };
            [compute_step, Add(pointer, pointer, step)]
        };
        f.comment("The next strip.");
        f.extend([self.strip_lanes(lanes), Sub(N_LEFT, N_LEFT, lanes)]);
        f.extend(advance(X_POINTER, X_STRIDE, self.task.numbers.x.size()));
        f.extend(advance(Y_POINTER, Y_STRIDE, self.task.numbers.sum_bytes()));
        f.push(Branch(NotEqual, N_LEFT, ZERO, "strip".into()));
        f.label("done");
    }

    /// Copies the current block of the strip into the workspace, if it goes there. It overwrites v0 to v15.
    pub fn stage_x(&self, f: &mut Function) {
        if !self.stages_x() {
            return;
        }
        let from = NEXT_X;
        let to = ROW_REGISTERS[6];
        let rows_left = SPARE;
        let numbers = self.task.numbers;
        let bytes = numbers.x.size();
        let layout = self.task.layout;
        f.comment(match layout {
            Layout::Kn => "Copy the strip of x into the workspace.",
            Layout::Nk => "Transpose the strip of x into the workspace.",
        });
        f.push(Li(rows_left, self.task.matrix.cols as i64));
        if self.is_blocked() {
            // The last block may be short.
            f.extend([Sub(rows_left, rows_left, BLOCK), Li(to, self.block_cols as i64)]);
            f.at_most(rows_left, to);
            f.push(match layout {
                Layout::Kn => Mul(from, BLOCK, X_STRIDE),
                Layout::Nk => Slli(from, BLOCK, bytes.ilog2()),
            });
            f.push(Add(from, from, X_POINTER));
        } else {
            f.push(Mv(from, X_POINTER));
        }
        f.push(Mv(to, WORKSPACE));

        f.label("stage");
        let loaded = V(0);
        let staged = if numbers.is_integer() { V(8) } else { loaded };
        f.extend(match layout {
            Layout::Kn => [Vle(8 * bytes, loaded, from), Add(from, from, X_STRIDE)],
            Layout::Nk => [Vlse(8 * bytes, loaded, from, X_STRIDE), Addi(from, from, bytes as i64)],
        });
        f.push(Addi(rows_left, rows_left, -1));
        if numbers.is_integer() {
            let extend = if numbers.x == Dtype::I8 { Vsext } else { Vzext };
            let zero_point = EXTRA;
            f.extend([extend(2, staged, loaded), VsubVx(staged, staged, zero_point)]);
        }
        f.extend([Vse(numbers.operand_bits(), staged, to), Add(to, to, STRIP_BYTES)]);
        f.push(Branch(NotEqual, rows_left, ZERO, "stage".into()));
    }

    /// Sets `sums` to zero.
    pub fn zero(&self, sums: &[V], f: &mut Function) {
        if sums.is_empty() {
            return;
        }
        let sum_type = self.task.numbers.sum_type(self.lmul);
        f.extend(self.task.numbers.switch_to_sums(sum_type));
        f.extend(sums.iter().map(|&sum| Vzero(sum)));
        f.extend(self.task.numbers.switch_to_operands(sum_type));
    }

    /// Loads the numbers of `count` rows to [`ROW_REGISTERS`], from an array of this type at `pointer`.
    pub fn number_rows(count: usize, dtype: Dtype, pointer: X, f: &mut Function) {
        for place in (0..count).rev() {
            let address = Address((place * dtype.size()) as i64, pointer);
            f.push(load_unsigned(dtype.size(), ROW_REGISTERS[place], address));
        }
    }

    /// Puts in `address` where the row of y starts whose number is in `row`.
    pub fn point_in_y(&self, address: X, row: X) -> [Inst; 2] {
        let to_bytes = match self.task.layout {
            Layout::Kn => Mul(address, row, Y_STRIDE),
            Layout::Nk => Slli(address, row, self.task.numbers.sum_bytes().ilog2()),
        };
        [to_bytes, Add(address, address, Y_POINTER)]
    }

    /// Puts in `address` where a row's partial sum waits. Its elements are always contiguous.
    pub fn point_at_partial_sum(&self, address: X, row: X) -> Vec<Inst> {
        self.partial_sums_start().into_iter().chain(self.partial_sum_address(address, row)).collect()
    }

    /// Puts in [`SPARE`] how many rows of x come before the partial sums, if those are in the workspace.
    fn partial_sums_start(&self) -> Option<Inst> {
        self.stages_sums().then(|| Li(SPARE, self.staged_rows() as i64))
    }

    /// What follows [`Self::partial_sums_start`] for each row.
    fn partial_sum_address(&self, address: X, row: X) -> Vec<Inst> {
        if !self.stages_sums() {
            return self.point_in_y(address, row).to_vec();
        }
        // A sum is twice as wide as an integer kernel's x.
        let mut insts = if self.task.numbers.is_integer() {
            vec![Slli(address, row, 1), Add(address, address, SPARE)]
        } else {
            vec![Add(address, row, SPARE)]
        };
        insts.extend([Mul(address, address, STRIP_BYTES), Add(address, address, WORKSPACE)]);
        insts
    }

    /// Turns the row numbers into the addresses where partial sums wait, and loads or stores each sum there.
    fn access_partial_sums(&self, sums: &[V], access: fn(usize, V, X) -> Inst, f: &mut Function) {
        let bits = self.task.numbers.sum_bits();
        f.extend(self.partial_sums_start());
        for_each_row(sums, |sum, row| [self.partial_sum_address(row, row), vec![access(bits, sum, row)]].concat(), f);
    }

    /// Loads what earlier blocks left of the rows that [`ROW_REGISTERS`] number.
    pub fn reload(&self, sums: &[V], f: &mut Function) {
        self.access_partial_sums(sums, Vle, f);
    }

    fn store_in_y(&self, sum: V, address: X) -> Inst {
        let bits = self.task.numbers.sum_bits();
        match self.task.layout {
            Layout::Kn => Vse(bits, sum, address),
            Layout::Nk => Vsse(bits, sum, address, Y_STRIDE),
        }
    }

    /// Applies the epilogue to one sum, and stores it in y. `load_number` puts the row's number in [`SPARE`].
    pub fn finish_row(&self, sum: V, load_number: Inst, address: X, f: &mut Function) {
        if self.task.epilogue != RvvEpilogue::None {
            finish_sums(self.task, &[sum], [load_number].into_iter().chain(add_bias(sum, SPARE)), SPARE, f);
        }
        f.push(self.store_in_y(sum, address));
    }

    /// Stores `sums` as the rows that [`ROW_REGISTERS`] number. After the last block, it applies the epilogue first.
    ///
    /// A short panel has more sums than rows, and gives each unused sum the number of its first row. The first sum is
    /// stored last, so it overwrites what the unused sums stored there.
    pub fn store(&self, sums: &[V], f: &mut Function) {
        let has_epilogue = self.task.epilogue != RvvEpilogue::None;
        let last_block_differs = self.last_block_differs();
        if last_block_differs {
            f.extend([Li(SPARE, self.last_block() as i64), Branch(Equal, BLOCK, SPARE, "last_block".into())]);
            self.access_partial_sums(sums, Vse, f);
            f.push(Jump("stored".into()));
            f.label("last_block");
        }
        if has_epilogue {
            let add_biases = sums.iter().zip(ROW_REGISTERS).flat_map(|(&sum, row)| add_bias(sum, row));
            finish_sums(self.task, sums, add_biases, SPARE, f);
        }
        for_each_row(sums, |sum, row| [&self.point_in_y(row, row)[..], &[self.store_in_y(sum, row)]].concat(), f);
        if last_block_differs {
            f.label("stored");
        }
    }
}

/// Writes the instructions for each sum and its register in [`ROW_REGISTERS`], from the last to the first.
///
/// The rows take turns, one instruction each, so that none waits for the one before it.
fn for_each_row(sums: &[V], insts: impl Fn(V, X) -> Vec<Inst>, f: &mut Function) {
    let by_row: Vec<Vec<Inst>> = sums.iter().zip(ROW_REGISTERS).rev().map(|(&sum, row)| insts(sum, row)).collect();
    for turn in 0..by_row.first().map_or(0, Vec::len) {
        f.extend(by_row.iter().map(|insts| insts[turn].clone()));
    }
}

/// Adds the bias of the row whose number is in `row`.
fn add_bias(sum: V, row: X) -> [Inst; 4] {
    [Slli(SPARE, row, WORD.ilog2()), Add(SPARE, SPARE, EXTRA), Flw(BIAS, Address(0, SPARE)), VfaddVf(sum, sum, BIAS)]
}
