//! Transposes a matrix of f32 in small squares, so that both sides are read and written a vector at a time.

use wide::f32x4;

const SIDE: usize = 4;
/// This many rows, which fill a line of the cache in the result, are finished before the next.
const BAND: usize = 16;

/// Sets `to` to the transpose of `from`, which has these rows and columns. A pitch is the distance between two rows.
pub(super) fn transpose(from: &[f32], from_pitch: usize, to: &mut [f32], to_pitch: usize, [rows, columns]: [usize; 2]) {
    let whole_rows = rows - rows % SIDE;
    let whole_columns = columns - columns % SIDE;
    for band in (0..whole_rows).step_by(BAND) {
        for left in (0..whole_columns).step_by(SIDE) {
            for top in (band..whole_rows.min(band + BAND)).step_by(SIDE) {
                let line = |row: usize| f32x4::from(&from[(top + row) * from_pitch + left..][..SIDE]);
                let square = f32x4::transpose([line(0), line(1), line(2), line(3)]);
                for (column, line) in square.iter().enumerate() {
                    to[(left + column) * to_pitch + top..][..SIDE].copy_from_slice(line.as_array());
                }
            }
        }
    }
    for row in 0..rows {
        let first_left = if row < whole_rows { whole_columns } else { 0 };
        for column in first_left..columns {
            to[column * to_pitch + row] = from[row * from_pitch + column];
        }
    }
}
