//! Which columns some rows use, and which of those rows use each column.

use crate::matrix::Lists;

/// A pattern of non-zeros, by rows and by columns.
pub(super) struct Incidence {
    pub columns_of: Lists,
    pub users_of: Lists,
}

impl Incidence {
    /// The pattern of rows whose columns are below `cols`.
    pub fn new(columns_of: Lists, cols: usize) -> Self {
        Self { users_of: columns_of.transposed(cols), columns_of }
    }

    /// The pattern of rows from a wide matrix. Only the columns that they use get numbers, which keep their order.
    pub fn compact(mut columns_of: Lists) -> Self {
        let cols = columns_of.close_gaps();
        Self::new(columns_of, cols)
    }
}
