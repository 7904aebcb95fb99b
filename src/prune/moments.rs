//! The sums that give the mean and the variance of each column of a matrix whose rows come a few at a time.

use crate::matrix::Dense;

#[derive(Clone)]
pub(super) struct Moments {
    /// The rows so far.
    pub count: usize,
    pub sums: Vec<f64>,
    pub squares: Vec<f64>,
}

impl Moments {
    pub fn new(cols: usize) -> Self {
        Self { count: 0, sums: vec![0.0; cols], squares: vec![0.0; cols] }
    }

    pub fn add(&mut self, rows: &Dense<f32>) {
        self.count += rows.rows;
        for row in rows.values.chunks(rows.cols.max(1)) {
            for ((sum, square), &value) in self.sums.iter_mut().zip(&mut self.squares).zip(row) {
                *sum += f64::from(value);
                *square += f64::from(value * value);
            }
        }
    }

    /// The moments of the rows that are not among those of `part`.
    pub fn without(&self, part: &Self) -> Self {
        let less = |all: &[f64], part: &[f64]| all.iter().zip(part).map(|(all, part)| all - part).collect();
        Self {
            count: self.count - part.count,
            sums: less(&self.sums, &part.sums),
            squares: less(&self.squares, &part.squares),
        }
    }

    pub fn mean(&self, column: usize) -> f64 {
        self.sums[column] / self.count as f64
    }

    pub fn variance(&self, column: usize) -> f64 {
        self.squares[column] / self.count as f64 - self.mean(column).powi(2)
    }
}
