//! The pool: the rows, and the leftovers of rows, that no band keeps. It orders them so that x and y stay in the cache.
//!
//! The columns are cut into *blocks*, and a *piece* is what one stack has in one block. The first piece of a row starts
//! its sum, and later ones add to it. A block's pieces are taken a [`Window`] at a time.

mod window;

use std::ops::Range;

use super::bands::Band;
use super::stacks::{Stacks, push_union};
use super::{Route, SliceTask};
use crate::matrix::positions;
use window::{Piece, Window};

/// With fewer pieces than this, sorting a window by length would leave much padding.
const FEWEST_PIECES: usize = 256;

/// A stack, or the leftovers of a row.
struct Member {
    row: u32,
    height: u8,
    adds: bool,
    /// Where its columns are in [`Pool::columns`].
    columns: Range<usize>,
}

/// The pool of one part.
pub(super) struct Pool<'a> {
    task: SliceTask<'a>,
    /// Runs of rows that are in the pool whole, but are not yet members.
    whole_rows: Vec<Range<usize>>,
    members: Vec<Member>,
    columns: Vec<u32>,
}

impl<'a> Pool<'a> {
    pub fn new(task: SliceTask<'a>) -> Self {
        Self { task, whole_rows: Vec::new(), members: Vec::new(), columns: Vec::new() }
    }

    /// Adds whole rows, which must come after those that were added before.
    pub fn add_rows(&mut self, rows: Range<usize>) {
        match self.whole_rows.last_mut() {
            Some(last) if last.end == rows.start => last.end = rows.end,
            _ => self.whole_rows.push(rows),
        }
    }

    /// Adds what a band leaves over after it has gathered so many times.
    pub fn add_leftovers(&mut self, band: &Band, gathers: usize) {
        for (lane, row) in band.rows.clone().enumerate() {
            let start = self.columns.len();
            self.columns.extend(band.leftovers(self.task.matrix, lane).skip(gathers));
            if self.columns.len() > start {
                self.members.push(Member {
                    row: row as u32,
                    height: 1,
                    adds: true,
                    columns: start..self.columns.len(),
                });
            }
        }
    }

    /// Makes members of the whole rows. A stack that has lost a row to a band falls apart.
    fn add_stacks(&mut self, stacks: &Stacks) {
        let matrix = self.task.matrix;
        for rows in std::mem::take(&mut self.whole_rows) {
            let mut row = rows.start;
            while row < rows.end {
                let height = if row + stacks.height(row) <= rows.end { stacks.height(row).max(1) } else { 1 };
                let start = self.columns.len();
                self.columns.extend(matrix.row(row).columns);
                for below in row + 1..row + height {
                    let above = self.columns.split_off(start);
                    push_union(&above, matrix.row(below).columns, &mut self.columns);
                }
                let columns = start..self.columns.len();
                self.members.push(Member { row: row as u32, height: height as u8, adds: false, columns });
                row += height;
            }
        }
    }

    fn sort_members(&mut self, route: Route) {
        let Some(order) = self.task.order.filter(|_| route.follows_order) else {
            self.members.sort_by_key(|member| member.row);
            return;
        };
        let ranks = positions(order);
        self.members.sort_by_key(|member| ranks[member.row as usize]);
    }

    /// The pieces of each block, in the order of the members.
    fn blocks(&self, block_cols: usize) -> Vec<Vec<Piece<'_>>> {
        let mut blocks = vec![Vec::new(); self.task.matrix.cols.div_ceil(block_cols)];
        for &Member { row, height, mut adds, ref columns } in &self.members {
            let mut left = &self.columns[columns.clone()];
            // An empty row has one piece too, which stores its 0.
            while !adds || !left.is_empty() {
                let block = left.first().map_or(0, |&column| column as usize / block_cols);
                let count = left.partition_point(|&column| (column as usize) < (block + 1) * block_cols);
                blocks[block].push(Piece { row, height, adds, columns: &left[..count] });
                left = &left[count..];
                adds = true;
            }
        }
        blocks
    }

    /// Hands `visit` each window, in the order in which they must run.
    pub fn each_window(mut self, route: Route, stacks: &Stacks, mut visit: impl FnMut(Window<'_>)) {
        self.add_stacks(stacks);
        self.sort_members(route);
        // A window spans about as many rows as the route says, of which only some may have a piece in its block.
        let rows: usize = self.members.iter().map(|member| usize::from(member.height)).sum();
        for pieces in self.blocks(route.block_cols).into_iter().filter(|pieces| !pieces.is_empty()) {
            let windows = rows.div_ceil(route.window_rows).min(pieces.len().div_ceil(FEWEST_PIECES));
            for pieces in pieces.chunks(pieces.len().div_ceil(windows)) {
                visit(Window { task: self.task, pieces });
            }
        }
    }
}
