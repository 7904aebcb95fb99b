//! Estimates the cycles of a matrix on each of four Sextans-style designs, to rank them.
//!
//! The designs are from "Misam: Machine Learning Assisted Dataflow Selection in Accelerators for Sparse Matrix
//! Multiplication" by Yadav, Namjoo and Asgari. Its own selector and file layouts are not published, so each design is
//! judged by the length of its optimal schedule, and no files are written.

use rayon::prelude::*;
use serde::Serialize;

use super::hardware::{STRIP_COLUMNS, SextansHardware};
use super::panel::{self, PeLoad, slowest};
use crate::matrix::{Band, Divisor, Sparse};

/// What one memory channel moves in a cycle: dense values, or COO records.
const VALUES_PER_CHANNEL: usize = 16;
const RECORDS_PER_CHANNEL: usize = 8;

struct MisamDesign {
    pes: usize,
    /// A PE takes columns instead of rows, so a row's partial sums are added up afterwards.
    deals_columns: bool,
    /// The values of B that all its channels move in a cycle.
    b_per_cycle: usize,
    /// The values of C that all its channels move in a cycle.
    c_per_cycle: usize,
    megahertz: f64,
}

const FIRST_DESIGN: MisamDesign = MisamDesign {
    pes: 64,
    deals_columns: false,
    b_per_cycle: 4 * VALUES_PER_CHANNEL,
    c_per_cycle: 8 * VALUES_PER_CHANNEL,
    megahertz: 284.02,
};
const SECOND_DESIGN: MisamDesign =
    MisamDesign { pes: 96, c_per_cycle: 12 * VALUES_PER_CHANNEL, megahertz: 290.3, ..FIRST_DESIGN };
const THIRD_DESIGN: MisamDesign = MisamDesign { deals_columns: true, ..SECOND_DESIGN };
/// This design takes B as COO.
const FOURTH_DESIGN: MisamDesign = MisamDesign {
    b_per_cycle: 8 * RECORDS_PER_CHANNEL,
    c_per_cycle: 4 * VALUES_PER_CHANNEL,
    megahertz: 287.4,
    ..FIRST_DESIGN
};

/// What one design takes for each 8 columns of a dense B.
#[derive(Serialize)]
pub(crate) struct DesignEstimate {
    /// The design's number in the paper, from 1.
    pub design: usize,
    pub pes: usize,
    pub stream_cycles: u64,
    pub total_cycles: u64,
    pub microseconds: f64,
}

impl MisamDesign {
    fn estimate(&self, number: usize, matrix: &Sparse, hardware: SextansHardware) -> DesignEstimate {
        let hardware = SextansHardware { pes: self.pes, ..hardware };
        let (stream_cycles, additions) = if self.deals_columns {
            let panels = matrix.bands(hardware.panel_height());
            let costs = panels.par_iter().map(|panel| by_column(panel, matrix.cols, hardware));
            costs.reduce(
                || (0, 0),
                |(cycles, additions), (more_cycles, more_additions)| (cycles + more_cycles, additions + more_additions),
            )
        } else {
            let panels = panel::in_rotation(matrix, hardware);
            (panels.iter().flat_map(|panel| &panel.shortest).sum(), 0)
        };
        let clearing_c = matrix.rows.div_ceil(self.pes);
        let loading_b = hardware.panels(matrix.rows) * (STRIP_COLUMNS * matrix.cols).div_ceil(self.b_per_cycle);
        let joining_sums = additions.div_ceil(self.pes);
        let storing_c = (STRIP_COLUMNS * matrix.rows).div_ceil(self.c_per_cycle);
        let total_cycles = stream_cycles + (clearing_c + loading_b + joining_sums + storing_c) as u64;
        let microseconds = total_cycles as f64 / self.megahertz;
        DesignEstimate { design: number, pes: self.pes, stream_cycles, total_cycles, microseconds }
    }
}

/// Estimates every design, fewest cycles first. Their window, distance and rows for each PE are those of `hardware`.
pub(crate) fn compare_designs(matrix: &Sparse, hardware: SextansHardware) -> Vec<DesignEstimate> {
    let mut estimates = Vec::new();
    for (index, design) in [FIRST_DESIGN, SECOND_DESIGN, THIRD_DESIGN, FOURTH_DESIGN].iter().enumerate() {
        estimates.push(design.estimate(index + 1, matrix, hardware));
    }
    estimates.sort_by_key(|estimate| estimate.total_cycles);
    estimates
}

/// A panel's stream cycles when column k goes to PE k mod PEs, and the additions that join each row's partial sums.
fn by_column(band: &Band<'_>, cols: usize, hardware: SextansHardware) -> (u64, usize) {
    let pes = hardware.pes;
    let window = Divisor::new(hardware.window);
    let mut loads = vec![PeLoad::default(); hardware.windows(cols) * pes];
    // For each PE, its entries of the present row in the present window, and the last row that it had entries of.
    let mut counts = vec![0; pes];
    let mut last_row = vec![None; pes];
    let mut additions = 0;
    for (number, row) in band.rows() {
        let mut partial_sums = 0;
        for run in row.columns.chunk_by(|&a, &b| window.quotient(a) == window.quotient(b)) {
            let window_start = window.quotient(run[0]) as usize * pes;
            for &column in run {
                counts[column as usize % pes] += 1;
            }
            // A second pass over the same columns visits only the PEs that got entries, and clears their counts.
            for &column in run {
                let pe = column as usize % pes;
                if counts[pe] > 0 {
                    loads[window_start + pe].add(counts[pe]);
                    counts[pe] = 0;
                    partial_sums += usize::from(last_row[pe] != Some(number));
                    last_row[pe] = Some(number);
                }
            }
        }
        additions += partial_sums - 1;
    }
    (slowest(&loads, hardware).sum(), additions)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::matrix::Entry;

    #[test]
    fn a_full_row_is_quicker_by_column() {
        let entries = [(0, 0), (0, 1), (0, 2), (0, 3), (1, 1)].map(|(row, column)| Entry { row, column, value: 1.0 });
        let matrix = Sparse::from_entries(4, 4, &entries);
        let hardware = SextansHardware { pes: 2, distance: 2, ..SextansHardware::PUBLISHED };
        assert_eq!(panel::in_rotation(&matrix, hardware)[0].shortest, [7]);
        assert_eq!(by_column(&matrix.bands(4)[0], 4, hardware), (3, 1));
    }
}
