//! Reads a table that is the matrix itself, as a spreadsheet or `numpy.savetxt` writes it.

use super::rows::{Table, is_counting};
use crate::error::{Error, Result, bail};
use crate::io::mtx::MatrixFile;
use crate::io::text::real;
use crate::limits::Limits;
use crate::matrix::{Dense, Matrix};

/// A row of up to this many numbers may well count from 0 by chance.
const MOST_COUNTING_BY_CHANCE: usize = 3;

pub(super) fn read(table: &Table<'_>, limits: &Limits) -> Result<MatrixFile> {
    let labels = table.label_columns();
    let rows = limits.check_dimension("rows", table.lines().count() as u64)?;
    let cols = limits.check_dimension("columns", (table.width() - labels) as u64)?;
    if rows == 0 {
        bail!("found no row of numbers");
    }
    // A value takes at least a byte, which bounds what one long row among short ones can claim.
    let plausible = rows.saturating_mul(cols).min(table.text.len());
    limits.check_memory("reading it", plausible as u128 * size_of::<f64>() as u128)?;
    let mut values = Vec::with_capacity(plausible);
    table.for_each_row(|_, fields| {
        for field in &fields[labels..] {
            values.push(real(field).map_err(Error::input)?);
        }
        Ok(())
    })?;
    let mut file = MatrixFile::of(Matrix::F64(Dense { rows, cols, values }), false);
    if table.heading.is_none() && cols > MOST_COUNTING_BY_CHANCE && is_counting(&table.first) {
        file.warnings.push("its first line is read as a row; remove it if it numbers the columns".to_owned());
    }
    Ok(file)
}
