//! The form for speed: straight-line code, with every register and address step chosen at compile time.
//!
//! With no loops to leave and no index to follow, panels can be taller and nothing is padded. It costs
//! about 8 bytes of code for each non-zero, and leans on instruction fetch, which the cycle model ignores.

use super::encoding::Straight;
use super::frame::{Frame, NEXT_X, ROW_REGISTERS, SPARE};
use super::numbers::{FETCH_DISTANCE, Numbers, READ_AHEAD};
use super::shape::Shape;
use super::{Array, Form, Kind, Task};
use crate::emit::layer::panels;
use crate::emit::layer::witness::WeightsWitness;
use crate::emit::riscv::Inst::*;
use crate::emit::riscv::registers::{F, S, T, V, X};
use crate::emit::riscv::{Address, Core, Function};
use crate::io::folder::fields;

const VALUES: X = T[0];
/// Two times the stride of x's rows, three times, and so on.
const STRIDE_MULTIPLES: [X; 6] = [T[1], T[2], T[3], S[0], S[1], S[2]];

struct Panel {
    rows: Vec<usize>,
    /// The column, the panel row and the weight of each non-zero, in the order of use.
    entries: Vec<(u32, usize, f32)>,
}

impl Panel {
    fn columns(&self) -> impl Iterator<Item = &[(u32, usize, f32)]> {
        self.entries.chunk_by(|a, b| a.0 == b.0)
    }

    fn cycles(&self, task: &Task<'_>, core: &Core, shape: Shape) -> f64 {
        let mac = core.mac(shape.lmul);
        let load = core.load(shape.lmul);
        let macs = self.entries.len() as f64;
        let loads = self.columns().count() as f64;
        let pipeline = if core.in_order {
            self.columns().map(|column| shape.column_cycles(core, column.len())).sum()
        } else {
            // A row's chain of multiply-adds is uneven, so it binds a little before its length says.
            let longest = self.rows.iter().map(|&row| task.matrix.row(row).columns.len()).max().unwrap_or(0);
            (macs * mac).max(loads * load).max((macs + loads) / 2.0).max(1.2 * longest as f64 * core.mac_latency)
        };
        pipeline + loads * load * Shape::MISS_ALLOWANCE
    }
}

/// Fails with the size of the code if that is past `cap`.
pub(super) fn generate(task: &Task<'_>, cap: u64) -> Result<Form, usize> {
    let least = 8 * task.matrix.nnz() + 8 * task.matrix.rows;
    if least as u64 > cap {
        return Err(least);
    }
    let planned = shapes(task).map(|shape| {
        let panels = panels_of(task, shape.height);
        (
            task.cycles(shape.lmul, |core| panels.iter().map(|panel| panel.cycles(task, core, shape)).sum()),
            shape,
            panels,
        )
    });
    let (cycles, shape, panels) = planned.min_by(|a, b| a.0.total_cmp(&b.0)).expect("some shape fits any layer");
    let frame = Frame::unblocked(task, shape.lmul);
    let functions = frame.functions(|f| strip(&frame, shape, &panels, f));
    let bytes: usize = functions.iter().map(Function::most_bytes).sum();
    if bytes as u64 > cap {
        return Err(bytes);
    }

    let values = panels
        .iter()
        .flat_map(|panel| panel.entries.iter().map(|&(_, row, weight)| task.stored(panel.rows[row], weight)));
    let loads: usize = panels.iter().map(|panel| panel.columns().count()).sum();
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
    Ok(Form {
        options: "--target rvv --optimize speed".to_owned(),
        notes,
        arrays: vec![(Array::values(task.numbers.weights, values.collect()), READ_AHEAD)],
        workspace_max: frame.workspace_max(),
        functions,
        lmul: shape.lmul,
        cycles: Some(cycles),
        kind: Kind::Straight(Straight {
            panel_rows: shape.height,
            lmul: shape.lmul,
            weights: WeightsWitness::of(task.matrix),
        }),
        stats: fields! { "loads_per_mac": loads as f64 / task.matrix.nnz().max(1) as f64 },
    })
}

/// Whether its code and a strip of x both fit their caches. Otherwise its misses cost more than it saves.
pub(super) fn stays_cached(task: &Task<'_>, form: &Form) -> bool {
    let code_bytes: usize = form.functions.iter().map(Function::most_bytes).sum();
    let strip_bytes = task.matrix.cols * task.widest_strip(form.lmul) * task.numbers.operand_type(form.lmul).bits / 8;
    task.cpu.cores().iter().all(|core| code_bytes <= core.code_cache && strip_bytes <= core.vector_cache * 3 / 4)
}

/// At each LMUL, the tallest panels with one and with two rows of x, and those that divide the rows evenly.
fn shapes(task: &Task<'_>) -> impl Iterator<Item = Shape> {
    let rows = task.matrix.rows.max(1);
    [2, 4, 8].into_iter().flat_map(move |lmul| {
        let mut heights: Vec<usize> = [1, 2]
            .iter()
            .flat_map(|buffers| [rows.min(32 / lmul - buffers), rows.div_ceil(rows.div_ceil(32 / lmul - buffers))])
            .collect();
        heights.sort_unstable();
        heights.dedup();
        heights.into_iter().map(move |height| Shape { lmul, height })
    })
}

fn panels_of(task: &Task<'_>, height: usize) -> Vec<Panel> {
    let matrix = task.matrix;
    let grouped = panels::bands(matrix.rows, height).into_iter().flat_map(|band| {
        let rows: Vec<_> = band.clone().map(|row| matrix.row(row)).collect();
        panels::group(&rows, matrix.cols, height).into_iter().map(move |member| band.start + member)
    });
    let panel = |(number, rows): (usize, &[usize])| {
        let of_row = |(place, &row): (usize, &usize)| {
            matrix.row(row).entries().map(move |(column, weight)| (column as u32, place, weight as f32))
        };
        let mut entries: Vec<_> = rows.iter().enumerate().flat_map(of_row).collect();
        // Every other panel runs backwards, and so starts on the rows of x that are still in cache.
        entries.sort_by_key(|&(column, ..)| if number % 2 == 0 { column } else { !column });
        Panel { rows: rows.to_vec(), entries }
    };
    grouped.collect::<Vec<_>>().chunks(height).enumerate().map(panel).collect()
}

/// Walks `NEXT_X` from one row of x to another.
struct Walker {
    multiples: Vec<X>,
    column: u32,
}

impl Walker {
    fn go_to(&mut self, column: u32, f: &mut Function) {
        let step = if column > self.column { Add } else { Sub };
        let mut left = self.column.abs_diff(column) as usize;
        let longest = self.multiples.len();
        self.column = column;
        if left > 3 * longest {
            return f.extend([
                Li(SPARE, left as i64),
                Mul(SPARE, SPARE, self.multiples[0]),
                step(NEXT_X, NEXT_X, SPARE),
            ]);
        }
        while left > 0 {
            f.push(step(NEXT_X, NEXT_X, self.multiples[left.min(longest) - 1]));
            left -= left.min(longest);
        }
    }
}

fn strip(frame: &Frame<'_>, shape: Shape, panels: &[Panel], f: &mut Function) {
    let task = frame.task;
    let (base, stride) = frame.strip();
    let numbers = task.numbers;
    let mut walker = Walker { multiples: [stride].into_iter().chain(STRIDE_MULTIPLES).collect(), column: 0 };
    let mut upcoming = panels.iter().flat_map(Panel::columns).map(|column| column[0].0);
    frame.stage_x(f);
    if let Some(first) = upcoming.next() {
        f.extend(walker.multiples.windows(2).map(|pair| Add(pair[1], pair[0], stride)));
        f.extend([Lla(VALUES, "values".into()), Mv(NEXT_X, base)]);
        f.extend(numbers.start_fetching(VALUES));
        walker.go_to(first, f);
        f.push(frame.load_x(shape.buffer(0), NEXT_X));
    }

    let mut weight = 0;
    let mut loaded = 0;
    let mut offset = FETCH_DISTANCE * numbers.weights.size();
    for panel in panels {
        f.comment(format!("Rows {:?}.", panel.rows));
        let sums: Vec<V> = (0..panel.rows.len()).map(|place| frame.sum(place)).collect();
        // A float sum starts as its first product, so it needs no zeroing.
        let mut is_started: Vec<bool> =
            panel.rows.iter().map(|&row| numbers.is_integer() || task.matrix.row(row).columns.is_empty()).collect();
        frame.zero(
            &sums
                .iter()
                .zip(&is_started)
                .filter(|(_, is_started)| **is_started)
                .map(|(&sum, _)| sum)
                .collect::<Vec<_>>(),
            f,
        );
        for column in panel.columns() {
            let next = upcoming.next();
            if let Some(next) = next {
                walker.go_to(next, f);
            }
            if offset > 1900 {
                f.push(Addi(VALUES, VALUES, std::mem::take(&mut offset) as i64));
            }
            for (position, &(_, place, _)) in column.iter().enumerate() {
                let slot = weight % 3;
                let x = shape.buffer(loaded);
                let row_offset = task.offsets.map(|offsets| offsets[panel.rows[place]]).filter(|&offset| offset != 0);
                f.extend(
                    row_offset
                        .map(|offset| Addi(Numbers::integer_slot(slot), Numbers::integer_slot(slot), offset.into())),
                );
                f.push(if std::mem::replace(&mut is_started[place], true) {
                    numbers.multiply_add(sums[place], slot, x)
                } else {
                    VfmulVf(sums[place], x, F(slot))
                });
                f.extend(numbers.fetch((weight + FETCH_DISTANCE) % 3, Address(offset as i64, VALUES)));
                if position == shape.load_after(column.len()) && next.is_some() {
                    f.push(frame.load_x(shape.buffer(loaded + 1), NEXT_X));
                }
                weight += 1;
                offset += numbers.weights.size();
            }
            loaded += 1;
        }
        for (sums, rows) in sums.chunks(ROW_REGISTERS.len()).zip(panel.rows.chunks(ROW_REGISTERS.len())) {
            f.extend(rows.iter().zip(ROW_REGISTERS).map(|(&row, register)| Li(register, row as i64)));
            frame.store(sums, f);
        }
    }
}
