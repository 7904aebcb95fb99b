//! Numbers the columns of some rows from 0 without gaps, so that tables over them follow the non-zeros.

use crate::matrix::{Lists, Row};

pub(super) struct LocalColumns {
    pub count: usize,
    /// For each of the rows, the new numbers of its columns.
    pub of_rows: Lists,
}

impl LocalColumns {
    pub fn new(rows: &[Row<'_>]) -> Self {
        let mut of_rows = Lists::new();
        for row in rows {
            of_rows.push(row.columns.iter().copied());
        }
        let count = of_rows.close_gaps();
        Self { count, of_rows }
    }
}
