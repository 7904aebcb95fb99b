//! The checksum of weights that live in a kernel's code, so that a changed kernel shows.

use serde::{Deserialize, Serialize};

use crate::io::Checksum;
use crate::matrix::Sparse;

/// What an encoding records of weights that only the kernel can give back, so that a changed kernel shows.
#[derive(Serialize, Deserialize)]
pub(crate) struct WeightsWitness {
    /// The [`checksum`] of the weights. Older folders have none.
    pub weights_checksum: Option<String>,
}

impl WeightsWitness {
    pub fn of(matrix: &Sparse) -> Self {
        Self { weights_checksum: Some(checksum(matrix)) }
    }
}

/// The checksum of each non-zero's row, column and value, row by row. A value that is no f32 counts in full.
pub(crate) fn checksum(matrix: &Sparse) -> String {
    let mut checksum = Checksum::default();
    for entry in matrix.entries() {
        let single = entry.value as f32;
        checksum.update(bytemuck::bytes_of(&[entry.row, entry.column, single.to_bits()]));
        if f64::from(single) != entry.value {
            checksum.update(&entry.value.to_le_bytes());
        }
    }
    checksum.finish()
}
