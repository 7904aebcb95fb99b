//! Estimates for the four Sextans-style designs of Misam, whose own selector and file layouts are not published.

use rayon::prelude::*;
use serde::Serialize;

use super::SextansHardware;
use super::panel::{self, Load, slowest};
use crate::matrix::{Band, Divisor, Sparse};

struct Design {
    pes: usize,
    /// A PE takes columns instead of rows, so a row's partial sums are added up afterwards.
    deals_columns: bool,
    /// The values of B and of C that all their channels move in a cycle.
    b_per_cycle: usize,
    c_per_cycle: usize,
    megahertz: f64,
}

/// A channel moves 16 values, or 8 COO records, which is how the fourth takes B.
const DESIGNS: [Design; 4] = [
    Design { pes: 64, deals_columns: false, b_per_cycle: 4 * 16, c_per_cycle: 8 * 16, megahertz: 284.02 },
    Design { pes: 96, deals_columns: false, b_per_cycle: 4 * 16, c_per_cycle: 12 * 16, megahertz: 290.3 },
    Design { pes: 96, deals_columns: true, b_per_cycle: 4 * 16, c_per_cycle: 12 * 16, megahertz: 290.3 },
    Design { pes: 64, deals_columns: false, b_per_cycle: 8 * 8, c_per_cycle: 4 * 16, megahertz: 287.4 },
];

/// For each 8 columns of a dense B.
#[derive(Serialize)]
pub(crate) struct Estimate {
    pub design: usize,
    pub pes: usize,
    pub stream_cycles: u64,
    pub total_cycles: u64,
    pub microseconds: f64,
}

/// The designs, fewest cycles first. Their window, distance and rows for each PE are those of `hardware`.
pub(crate) fn compare_designs(matrix: &Sparse, hardware: SextansHardware) -> Vec<Estimate> {
    let estimate = |(number, design): (usize, &Design)| {
        let hardware = SextansHardware { pes: design.pes, ..hardware };
        let (stream_cycles, additions) = if design.deals_columns {
            let bands = matrix.bands(hardware.pes * hardware.rows_per_pe);
            bands
                .par_iter()
                .map(|band| by_column(band, matrix.cols, hardware))
                .reduce(|| (0, 0), |a, b| (a.0 + b.0, a.1 + b.1))
        } else {
            (panel::in_rotation(matrix, hardware).iter().flat_map(|panel| &panel.shortest).sum(), 0)
        };
        let loading = panel::count(matrix, hardware) * (8 * matrix.cols).div_ceil(design.b_per_cycle);
        let summing = matrix.rows.div_ceil(design.pes) + additions.div_ceil(design.pes);
        let total_cycles = stream_cycles + (loading + summing + (8 * matrix.rows).div_ceil(design.c_per_cycle)) as u64;
        let microseconds = total_cycles as f64 / design.megahertz;
        Estimate { design: number + 1, pes: design.pes, stream_cycles, total_cycles, microseconds }
    };
    let mut estimates: Vec<Estimate> = DESIGNS.iter().enumerate().map(estimate).collect();
    estimates.sort_by_key(|estimate| estimate.total_cycles);
    estimates
}

/// The stream cycles when column k goes to PE k mod PEs, and the additions that join each row's partial sums.
fn by_column(band: &Band<'_>, cols: usize, hardware: SextansHardware) -> (u64, usize) {
    let pes = hardware.pes;
    let window = Divisor::new(hardware.window);
    let mut loads = vec![Load::default(); hardware.windows(cols) * pes];
    let mut counts = vec![0; pes];
    let mut last_row = vec![None; pes];
    let mut additions = 0;
    for (number, row) in band.rows() {
        for run in row.columns.chunk_by(|&a, &b| window.quotient(a) == window.quotient(b)) {
            for &column in run {
                counts[column as usize % pes] += 1;
            }
            for pe in run.iter().map(|&column| column as usize % pes) {
                if counts[pe] > 0 {
                    loads[window.quotient(run[0]) as usize * pes + pe].add(std::mem::take(&mut counts[pe]));
                    additions += usize::from(last_row[pe].replace(number) != Some(number));
                }
            }
        }
        additions -= 1;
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
