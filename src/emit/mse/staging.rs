//! The scalar copies of an MSE kernel: x into the workspace, and y out of it.
//!
//! No matrix load transposes, gathers or stops short, so those cases go through the workspace. Its
//! first part holds x and its second y. Rows of a tile that lie past n hold whatever was there
//! before, which only reaches sums that are never copied out.

use super::writer::*;
use crate::emit::riscv::Condition::{AtLeast, Below, NotEqual};
use crate::emit::riscv::Inst::*;
use crate::emit::riscv::registers::{A, F, T, X, ZERO};
use crate::emit::riscv::{Address, Function, Inst, Label};
use crate::emit::{WORKSPACE, X_POINTER, X_STRIDE, Y_POINTER, Y_STRIDE};
use crate::matrix::Layout;

/// The number of the column of x or the row of y that is being copied, and where that number stops.
const COUNTER: X = T[0];
const LIMIT: X = T[1];
const FROM: X = T[2];
const TO: X = T[3];
/// Ends an inner loop, as an address or as a count.
const END: X = T[4];
const SPARE: X = T[5];
/// The cursor in the row map or the column map.
const MAP: X = T[6];
/// The address that an inner loop starts from.
const LINE: X = A[6];
/// The bytes between the rows of the staged y.
const STAGE_STRIDE: X = A[7];
/// Packing loads this many elements before it stores them. It divides the side of every tile.
const LOADS_AT_ONCE: usize = 4;

impl MseWriter<'_> {
    /// W's columns, rounded up to whole tiles.
    fn padded_cols(&self) -> usize {
        self.layer.matrix.cols.next_multiple_of(self.tiling.tile)
    }

    /// How much of n the staged y has room for.
    fn stage_width(&self) -> usize {
        self.tiling.tile * if self.tiling.stages_y { self.tiling.window.wide } else { 1 }
    }

    /// The size of the workspace's part for x, after which the staged y starts.
    pub(super) fn stage_offset(&self) -> usize {
        let tiles = if self.tiling.packs_x { self.tiling.window.wide } else { 1 };
        FLOAT_BYTES * self.padded_cols() * self.tiling.tile * tiles
    }

    /// The size of the workspace's part for y.
    pub(super) fn stage_bytes(&self) -> usize {
        FLOAT_BYTES * self.tiling.row_tiles * self.tiling.tile * self.stage_width()
    }

    /// The staged y has the caller's layout, with this many bytes between rows.
    fn stage_stride(&self) -> i64 {
        let row_length = match self.layout {
            Layout::Kn => self.stage_width(),
            Layout::Nk => self.tiling.row_tiles * self.tiling.tile,
        };
        FLOAT * row_length as i64
    }

    /// Branches to `label` unless the strip is narrower than a tile.
    fn if_whole_tiles(&self, label: &str) -> [Inst; 2] {
        [Li(SPARE, self.tiling.tile as i64), Branch(AtLeast, STRIP, SPARE, label.into())]
    }

    /// Moves `pointer` to the next of n, in an operand whose rows are `stride` apart.
    fn next_of_n(&self, pointer: X, stride: X) -> Inst {
        match self.layout {
            Layout::Kn => Addi(pointer, pointer, FLOAT),
            Layout::Nk => Add(pointer, pointer, stride),
        }
    }

    /// Points `pointer` at the start of the strip for input or output `index`.
    fn locate(&self, pointer: X, base: X, index: X, stride: X) -> [Inst; 2] {
        let offset = match self.layout {
            Layout::Kn => Mul(pointer, index, stride),
            Layout::Nk => Slli(pointer, index, FLOAT.ilog2()),
        };
        [offset, Add(pointer, pointer, base)]
    }

    /// Makes the strip of x ready to be loaded as tiles, which may take a copy.
    pub(super) fn prepare_x(&self, f: &mut Function) {
        if self.layer.matrix.cols == 0 {
            return;
        }
        if self.tiling.packs_x {
            return self.pack_x(f);
        }
        f.comment("Tiles load straight from x, unless n is less than a tile.");
        f.extend([Mv(SOURCE, X_POINTER), Mv(SOURCE_STRIDE, X_STRIDE)]);
        f.extend(self.if_whole_tiles("x_ready"));
        f.extend([Mv(SOURCE, WORKSPACE), Li(SOURCE_STRIDE, FLOAT * self.layer.matrix.cols as i64)]);
        f.extend([Mv(LINE, X_POINTER), Mv(TO, WORKSPACE), Mv(COUNTER, STRIP)]);
        f.label("x_row");
        f.extend([Mv(FROM, LINE), Add(END, TO, SOURCE_STRIDE)]);
        f.label("x_element");
        f.extend([
            Flw(F(0), Address(0, FROM)),
            Addi(FROM, FROM, FLOAT),
            Fsw(F(0), Address(0, TO)),
            Addi(TO, TO, FLOAT),
        ]);
        f.extend([
            Branch(NotEqual, TO, END, "x_element".into()),
            Add(LINE, LINE, X_STRIDE),
            Addi(COUNTER, COUNTER, -1),
        ]);
        f.push(Branch(NotEqual, COUNTER, ZERO, "x_row".into()));
        f.label("x_ready");
        f.push(Slli(SOURCE_TILE_STRIDE, SOURCE_STRIDE, self.tiling.tile.ilog2()));
    }

    /// Lays the strip out as whole tiles, by step and then along n, so that `ml` loads them.
    fn pack_x(&self, f: &mut Function) {
        let tile = self.tiling.tile;
        let layer = self.layer;
        let row_bytes = FLOAT * tile as i64;
        let has_zeros = layer.col_map.is_some() || self.padded_cols() > layer.matrix.cols;
        f.comment("Pack the strip of x into tiles, one stored column at a time.");
        f.extend([Li(COUNTER, 0), Li(LIMIT, layer.matrix.cols as i64), Mv(LINE, WORKSPACE)]);
        if layer.col_map.is_some() {
            f.push(Lla(MAP, "col_map".into()));
        }
        f.label("pack_column");
        f.extend([Mv(TO, LINE), Slli(END, STRIP, row_bytes.ilog2()), Add(END, END, TO)]);
        if has_zeros {
            f.push(Branch(AtLeast, COUNTER, LIMIT, "pack_zeros".into()));
        }
        let input = if layer.col_map.is_some() { FROM } else { COUNTER };
        if layer.col_map.is_some() {
            f.extend([
                Lw(input, Address(0, MAP)),
                Addi(MAP, MAP, size_of::<u32>() as i64),
                Li(SPARE, layer.info.cols as i64),
            ]);
            f.push(Branch(AtLeast, input, SPARE, "pack_zeros".into()));
        }
        f.extend(self.locate(FROM, X_POINTER, input, X_STRIDE));
        f.extend(self.if_whole_tiles("pack_tile"));
        f.label("pack_element");
        f.extend([
            Flw(F(0), Address(0, FROM)),
            self.next_of_n(FROM, X_STRIDE),
            Fsw(F(0), Address(0, TO)),
            Addi(TO, TO, row_bytes),
        ]);
        f.extend([Branch(NotEqual, TO, END, "pack_element".into()), Jump("pack_next".into())]);
        if has_zeros {
            f.label("pack_zeros");
            f.extend([Sw(ZERO, Address(0, TO)), Addi(TO, TO, row_bytes)]);
            f.extend([Branch(NotEqual, TO, END, "pack_zeros".into()), Jump("pack_next".into())]);
        }
        f.label("pack_tile");
        self.pack_column_of_tile(f);
        f.extend([Addi(TO, TO, tile as i64 * row_bytes), Branch(NotEqual, TO, END, "pack_tile".into())]);
        f.label("pack_next");
        f.extend([Addi(COUNTER, COUNTER, 1), Addi(LINE, LINE, FLOAT), Andi(SPARE, COUNTER, tile as i64 - 1)]);
        f.push(Branch(NotEqual, SPARE, ZERO, "pack_column".into()));
        // A step's columns are done, so the next column starts after all of the step's tiles.
        f.add_constant(LINE, LINE, (tile * self.tiling.window.wide) as i64 * row_bytes - row_bytes, SPARE);
        f.push(Branch(Below, COUNTER, LIMIT, "pack_column".into()));
    }

    /// Copies a tile's worth of n from `FROM` to one column of the tile at `TO`, and moves `FROM` past it.
    fn pack_column_of_tile(&self, f: &mut Function) {
        let tile = self.tiling.tile;
        let row_bytes = FLOAT * tile as i64;
        let register = |row: usize| F(row % LOADS_AT_ONCE);
        for first in (0..tile).step_by(LOADS_AT_ONCE) {
            let rows = first..first + LOADS_AT_ONCE;
            for row in rows.clone() {
                match self.layout {
                    Layout::Kn => f.push(Flw(register(row), Address(FLOAT * row as i64, FROM))),
                    Layout::Nk => f.extend([Flw(register(row), Address(0, FROM)), Add(FROM, FROM, X_STRIDE)]),
                }
            }
            f.extend(rows.map(|row| Fsw(register(row), Address(row as i64 * row_bytes, TO))));
        }
        if self.layout == Layout::Kn {
            f.push(Addi(FROM, FROM, row_bytes));
        }
    }

    /// Points `OUT` and its strides at where the strip's tiles of y will be stored.
    pub(super) fn prepare_y(&self, f: &mut Function) {
        if self.tiling.stages_y {
            f.comment("Tiles of y go to the workspace.");
        } else {
            f.comment("Tiles store straight to y, unless n is less than a tile.");
            f.extend([Mv(OUT, Y_POINTER), Mv(OUT_STRIDE, Y_STRIDE)]);
            f.extend(self.if_whole_tiles("y_ready"));
        }
        f.add_constant(OUT, WORKSPACE, self.stage_offset() as i64, SPARE);
        f.push(Li(OUT_STRIDE, self.stage_stride()));
        f.label("y_ready");
        f.push(Slli(OUT_TILE_STRIDE, OUT_STRIDE, self.tiling.tile.ilog2()));
    }

    /// Copies the staged strip to y, or with a row map zeroes y's strip and adds into it.
    pub(super) fn finish_y(&self, f: &mut Function) {
        let layer = self.layer;
        let scatters = layer.row_map.is_some();
        f.comment("Move the staged strip to y.");
        if !self.tiling.stages_y {
            f.extend(self.if_whole_tiles("y_done"));
        }
        if scatters {
            for_each_row(layer.info.rows, "y_zero", f, |f| {
                f.extend(self.locate(TO, Y_POINTER, COUNTER, Y_STRIDE));
                self.along_strip("y_zero_element", &[Sw(ZERO, Address(0, TO))], f);
            });
            f.push(Lla(MAP, "row_map".into()));
        }
        f.add_constant(LINE, WORKSPACE, self.stage_offset() as i64, SPARE);
        f.push(Li(STAGE_STRIDE, self.stage_stride()));
        for_each_row(layer.matrix.rows, "y_row", f, |f| {
            let output = if scatters { TO } else { COUNTER };
            if scatters {
                f.extend([
                    Lw(output, Address(0, MAP)),
                    Addi(MAP, MAP, size_of::<u32>() as i64),
                    Li(SPARE, layer.info.rows as i64),
                ]);
                f.push(Branch(AtLeast, output, SPARE, "y_row_done".into()));
            }
            f.extend(self.locate(TO, Y_POINTER, output, Y_STRIDE));
            f.extend(self.locate(FROM, LINE, COUNTER, STAGE_STRIDE));
            let mut copy = vec![Flw(F(0), Address(0, FROM)), self.next_of_n(FROM, STAGE_STRIDE)];
            if scatters {
                copy.extend([Flw(F(1), Address(0, TO)), FaddS(F(0), F(0), F(1))]);
            }
            copy.push(Fsw(F(0), Address(0, TO)));
            self.along_strip("y_element", &copy, f);
            f.label("y_row_done");
        });
        f.label("y_done");
    }

    /// Runs `body` with `TO` at each element of one output's strip of y.
    fn along_strip(&self, label: &str, body: &[Inst], f: &mut Function) {
        f.push(Mv(END, STRIP));
        f.label(label);
        f.extend(body.iter().cloned());
        f.extend([self.next_of_n(TO, Y_STRIDE), Addi(END, END, -1), Branch(NotEqual, END, ZERO, label.into())]);
    }
}

/// Runs `body` with the number of each row in `COUNTER`.
fn for_each_row(rows: usize, label: &str, f: &mut Function, body: impl FnOnce(&mut Function)) {
    if rows > 0 {
        f.extend([Li(COUNTER, 0), Li(LIMIT, rows as i64)]);
        f.label(Label::from(label));
        body(f);
        f.extend([Addi(COUNTER, COUNTER, 1), Branch(NotEqual, COUNTER, LIMIT, label.into())]);
    }
}
