//! A mean over samples that is summed a part at a time, with its standard error.

/// A mean over samples, each of which may count many tokens.
#[derive(Clone, Copy, Default)]
pub(super) struct Mean {
    samples: f64,
    sum: f64,
    count: f64,
    /// The sums over the samples of sum², of sum times count, and of count², from which the standard error follows.
    squared_sums: f64,
    products: f64,
    squared_counts: f64,
}

impl Mean {
    pub fn of_sample(sum: f64, count: f64) -> Self {
        Self { samples: 1.0, sum, count, squared_sums: sum * sum, products: sum * count, squared_counts: count * count }
    }

    pub fn add(&mut self, other: Self) {
        self.samples += other.samples;
        self.sum += other.sum;
        self.count += other.count;
        self.squared_sums += other.squared_sums;
        self.products += other.products;
        self.squared_counts += other.squared_counts;
    }

    pub fn add_one(&mut self, value: impl Into<f64>) {
        self.add(Self::of_sample(value.into(), 1.0));
    }

    pub fn samples(self) -> usize {
        self.samples as usize
    }

    pub fn value(self) -> Option<f64> {
        (self.count > 0.0).then(|| self.sum / self.count)
    }

    /// The standard error of the mean. Samples are assumed to be independent, but the tokens of one sample are not.
    pub fn standard_error(self) -> Option<f64> {
        let mean = self.value()?;
        // This is the sum over the samples of (sum - mean * count)², multiplied out.
        let spread = (self.squared_sums - 2.0 * mean * self.products + mean * mean * self.squared_counts).max(0.0);
        (self.samples > 1.0).then(|| (spread * self.samples / (self.samples - 1.0)).sqrt() / self.count)
    }
}

impl FromIterator<f64> for Mean {
    fn from_iter<I: IntoIterator<Item = f64>>(values: I) -> Self {
        let mut mean = Self::default();
        for value in values {
            mean.add_one(value);
        }
        mean
    }
}
