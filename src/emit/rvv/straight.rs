//! A layer's kernel for speed: straight-line code, with every register and address step chosen at compile time.
//!
//! With no loops to leave and no index to follow, panels can be taller and nothing is padded. It costs about 8 bytes of
//! code for each non-zero, and leans on instruction fetch, which the cycle model ignores.
//!
//! This file chooses the panels and moves through x and y. The multiply-adds are written by
//! [`unrolled`](super::unrolled).

use super::encoding::StraightLayout;
use super::frame::{NEXT_X, ROW_REGISTERS, SPARE, StripFrame};
use super::numbers::READ_AHEAD;
use super::shape::PanelShape;
use super::unrolled::{CODE_PER_NONZERO, CursorMoves, UnrolledColumns, UnrolledTerm, VALUES};
use super::{Array, BlobEncoding, KernelArray, LayerTask, RvvKernel, cache_for_x};
use crate::emit::layer::panels;
use crate::emit::layer::witness::WeightsWitness;
use crate::emit::riscv::Inst::*;
use crate::emit::riscv::registers::{S, T, V, X};
use crate::emit::riscv::{Core, Function};
use crate::io::folder::fields;

/// Hold two times the stride of x's rows, three times, and so on.
const STRIDE_MULTIPLES: [X; 6] = [T[1], T[2], T[3], S[0], S[1], S[2]];
/// The most additions for a move between rows of x. A longer move multiplies instead, in this many instructions.
const MOST_ADDITIONS: usize = 3;
/// The least bytes of code that store a row.
const CODE_PER_ROW: usize = 8;
/// Each multiply-add of a row waits for the one before it. They are spread unevenly over the panel, so that chain
/// takes longer than its length says, by this factor.
const CHAIN_UNEVENNESS: f64 = 1.2;

/// The failure of a kernel whose code passes the cap. It would take at least this many bytes.
pub(super) struct CodeTooLarge {
    pub bytes: usize,
}

/// A non-zero of a panel.
#[derive(Clone, Copy)]
struct PanelEntry {
    column: u32,
    /// Which of the panel's rows it is in.
    place: usize,
    weight: f64,
}

/// A panel that may have more rows than the subsets of a [`panels::Panel`] have bits.
struct TallPanel {
    rows: Vec<usize>,
    /// The non-zeros in the order of their use, column after column.
    entries: Vec<PanelEntry>,
}

impl TallPanel {
    fn columns(&self) -> impl Iterator<Item = &[PanelEntry]> {
        self.entries.chunk_by(|a, b| a.column == b.column)
    }

    /// The cycles of its multiply-adds for one strip.
    fn cycles(&self, task: &LayerTask<'_>, core: &Core, shape: PanelShape) -> f64 {
        let macs = self.entries.len() as f64;
        let loads = self.columns().count() as f64;
        let load_cycles = loads * core.load(shape.lmul);
        let pipeline = if core.in_order {
            self.columns().map(|column| shape.column_cycles(core, column.len())).sum()
        } else {
            // An out-of-order core is bound by a unit, by issuing two instructions a cycle, or by the longest chain.
            let mac_cycles = macs * core.mac(shape.lmul);
            let issue_cycles = (macs + loads) / 2.0;
            let longest_row = self.rows.iter().map(|&row| task.matrix.row(row).columns.len()).max().unwrap_or(0);
            let chain_cycles = CHAIN_UNEVENNESS * longest_row as f64 * core.mac_latency;
            mac_cycles.max(load_cycles).max(issue_cycles).max(chain_cycles)
        };
        pipeline + load_cycles * PanelShape::MISS_ALLOWANCE
    }
}

/// The layer cut into panels of one shape.
struct Panelling {
    shape: PanelShape,
    panels: Vec<TallPanel>,
    cycles: f64,
}

impl Panelling {
    fn new(task: &LayerTask<'_>, shape: PanelShape) -> Self {
        let panels = cut_into_panels(task, shape.height);
        let cycles = task.cycles(shape.lmul, |core| panels.iter().map(|panel| panel.cycles(task, core, shape)).sum());
        Self { shape, panels, cycles }
    }
}

/// Generates the kernel with the fastest shape of panel, unless its code takes more than `cap` bytes.
pub(super) fn generate(task: &LayerTask<'_>, cap: u64) -> Result<RvvKernel, CodeTooLarge> {
    let least_bytes = CODE_PER_NONZERO * task.matrix.nnz() + CODE_PER_ROW * task.matrix.rows;
    if least_bytes as u64 > cap {
        return Err(CodeTooLarge { bytes: least_bytes });
    }
    let candidates = candidate_shapes(task).into_iter().map(|shape| Panelling::new(task, shape));
    let fastest = candidates.min_by(|a, b| a.cycles.total_cmp(&b.cycles));
    let Panelling { shape, panels, cycles } = fastest.expect("some shape fits any layer");
    let frame = StripFrame::unblocked(task, shape.lmul);
    let functions = frame.functions(|f| write_strip(&frame, shape, &panels, f));
    let bytes: usize = functions.iter().map(Function::most_bytes).sum();
    if bytes as u64 > cap {
        return Err(CodeTooLarge { bytes });
    }

    let mut values = Vec::with_capacity(task.matrix.nnz());
    for panel in &panels {
        values.extend(panel.entries.iter().map(|entry| task.stored(panel.rows[entry.place], entry.weight)));
    }
    let loads: usize = panels.iter().map(|panel| panel.columns().count()).sum();
    Ok(RvvKernel {
        options: "--target rvv --optimize speed".to_owned(),
        notes: notes(&frame, shape),
        arrays: vec![KernelArray::overread(Array::exact_values(task.numbers.weights, values), READ_AHEAD)],
        workspace_max: frame.workspace_max(),
        functions,
        lmul: shape.lmul,
        cycles: Some(cycles),
        encoding: BlobEncoding::Straight(StraightLayout {
            panel_rows: shape.height,
            lmul: shape.lmul,
            weights: WeightsWitness::of(task.matrix),
        }),
        stats: fields! { "loads_per_mac": loads as f64 / task.matrix.nnz().max(1) as f64 },
    })
}

fn notes(frame: &StripFrame<'_>, shape: PanelShape) -> Vec<String> {
    let mut notes = vec![
        format!(
            "For each strip of x, one vector wide at LMUL {}, each panel of {} rows of W is written out column",
            shape.lmul, shape.height
        ),
        "by column, and loads each row of x once. The code works at any VLEN.".to_owned(),
        String::new(),
        "Registers:".to_owned(),
        shape.register_note(),
        format!("  {VALUES}: the cursor in values    {} on: multiples of the stride of x", STRIDE_MULTIPLES[0]),
    ];
    notes.extend(frame.register_notes());
    notes
}

/// Whether the kernel's code and a strip of x both fit their caches. Otherwise its misses cost more than it saves.
pub(super) fn stays_cached(task: &LayerTask<'_>, kernel: &RvvKernel) -> bool {
    let code_bytes: usize = kernel.functions.iter().map(Function::most_bytes).sum();
    let strip_bytes = task.matrix.cols * task.widest_strip(kernel.lmul) * task.numbers.operand_bytes();
    task.cpu.cores().iter().all(|core| code_bytes <= core.code_cache && strip_bytes <= cache_for_x(core))
}

/// The shapes to try. For each LMUL, and for one or two buffers of x, there are two: the tallest that fits the
/// registers, and the shortest that needs no more panels.
fn candidate_shapes(task: &LayerTask<'_>) -> Vec<PanelShape> {
    let rows = task.matrix.rows.max(1);
    let mut shapes = Vec::new();
    for lmul in [2, 4, 8] {
        let mut heights = Vec::new();
        for buffers in [1, 2] {
            let tallest = V::COUNT / lmul - buffers;
            let panels = rows.div_ceil(tallest);
            heights.extend([rows.min(tallest), rows.div_ceil(panels)]);
        }
        heights.sort_unstable();
        heights.dedup();
        shapes.extend(heights.into_iter().map(|height| PanelShape { lmul, height }));
    }
    shapes
}

/// Groups the rows that share many columns into panels of this height.
fn cut_into_panels(task: &LayerTask<'_>, height: usize) -> Vec<TallPanel> {
    let matrix = task.matrix;
    let mut order = Vec::with_capacity(matrix.rows);
    for band in panels::bands(matrix.rows, height) {
        let rows: Vec<_> = band.clone().map(|row| matrix.row(row)).collect();
        order.extend(panels::group(&rows, matrix.cols, height).into_iter().map(|member| band.start + member));
    }
    let mut panels = Vec::new();
    for (number, rows) in order.chunks(height).enumerate() {
        let mut entries = Vec::new();
        for (place, &row) in rows.iter().enumerate() {
            for (column, weight) in matrix.row(row).entries() {
                entries.push(PanelEntry { column: column as u32, place, weight });
            }
        }
        // Every other panel runs backwards, and so starts on the rows of x that are still in cache.
        let runs_forwards = number % 2 == 0;
        entries.sort_by_key(|entry| if runs_forwards { entry.column } else { !entry.column });
        panels.push(TallPanel { rows: rows.to_vec(), entries });
    }
    panels
}

/// Moves [`NEXT_X`] from one row of x to another, by multiples of a stride that is known only at run time.
struct RowPointer {
    /// The registers that hold the stride, twice the stride, and so on.
    multiples: Vec<X>,
    /// The column of W whose row of x it points at.
    column: u32,
}

impl RowPointer {
    fn new(stride: X) -> Self {
        Self { multiples: [stride].into_iter().chain(STRIDE_MULTIPLES).collect(), column: 0 }
    }

    fn compute_multiples(&self, f: &mut Function) {
        let stride = self.multiples[0];
        f.extend(self.multiples.windows(2).map(|pair| Add(pair[1], pair[0], stride)));
    }

    fn move_to(&mut self, column: u32, f: &mut Function) {
        let step = if column > self.column { Add } else { Sub };
        let mut distance = self.column.abs_diff(column) as usize;
        self.column = column;
        let longest = self.multiples.len();
        if distance > MOST_ADDITIONS * longest {
            f.extend([Li(SPARE, distance as i64), Mul(SPARE, SPARE, self.multiples[0]), step(NEXT_X, NEXT_X, SPARE)]);
            return;
        }
        while distance > 0 {
            let rows = distance.min(longest);
            f.push(step(NEXT_X, NEXT_X, self.multiples[rows - 1]));
            distance -= rows;
        }
    }
}

/// Writes the work of all the panels for one strip of x.
fn write_strip(frame: &StripFrame<'_>, shape: PanelShape, panels: &[TallPanel], f: &mut Function) {
    let task = frame.task;
    let strip = frame.strip();
    let column_numbers = panels.iter().flat_map(TallPanel::columns).map(|entries| entries[0].column).collect();
    let mut columns = UnrolledColumns::new(task.numbers, shape, CursorMoves::BetweenColumns, column_numbers);
    let mut pointer = RowPointer::new(strip.stride);
    frame.stage_x(f);
    if let Some(first) = columns.upcoming(0) {
        pointer.compute_multiples(f);
        f.extend([Lla(VALUES, "values".into()), Mv(NEXT_X, strip.base)]);
        f.extend(task.numbers.start_fetching(VALUES));
        pointer.move_to(first, f);
        f.push(columns.load_first_row());
    }

    for panel in panels {
        f.comment(format!("Rows {:?}.", panel.rows));
        let sums: Vec<V> = (0..panel.rows.len()).map(|place| shape.sum(place)).collect();
        let mut is_started = zero_sums(frame, panel, &sums, f);
        for entries in panel.columns() {
            if let Some(next) = columns.upcoming(1) {
                pointer.move_to(next, f);
            }
            let mut terms = Vec::with_capacity(entries.len());
            for &PanelEntry { place, .. } in entries {
                let term = if is_started[place] {
                    UnrolledTerm::adding_to(sums[place])
                } else {
                    UnrolledTerm::starting(sums[place])
                };
                terms.push(term.with_row_offset(task.row_offset(panel.rows[place])));
                is_started[place] = true;
            }
            columns.multiply(&terms, f);
        }
        store_sums(frame, panel, &sums, f);
    }
}

/// Zeroes the sums that need it, and says which those are. A float sum starts as its first product, if it has one.
fn zero_sums(frame: &StripFrame<'_>, panel: &TallPanel, sums: &[V], f: &mut Function) -> Vec<bool> {
    let task = frame.task;
    let needs_zero = |&row: &usize| task.numbers.is_integer() || task.matrix.row(row).columns.is_empty();
    let is_zeroed: Vec<bool> = panel.rows.iter().map(needs_zero).collect();
    let zeroed: Vec<V> = (0..sums.len()).filter(|&place| is_zeroed[place]).map(|place| sums[place]).collect();
    frame.zero(&zeroed, f);
    is_zeroed
}

/// Stores a panel's sums, as many at a time as there are registers to number their rows.
fn store_sums(frame: &StripFrame<'_>, panel: &TallPanel, sums: &[V], f: &mut Function) {
    let at_once = ROW_REGISTERS.len();
    for (sums, rows) in sums.chunks(at_once).zip(panel.rows.chunks(at_once)) {
        f.extend(rows.iter().zip(ROW_REGISTERS).map(|(&row, register)| Li(register, row as i64)));
        frame.store(sums, f);
    }
}
