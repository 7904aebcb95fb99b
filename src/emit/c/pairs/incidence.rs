//! Which columns some rows use, and which of those rows use each column.

/// Lists of numbers, end to end.
pub(super) struct NumberLists {
    starts: Vec<usize>,
    numbers: Vec<u32>,
}

impl NumberLists {
    pub fn new() -> Self {
        Self { starts: vec![0], numbers: Vec::new() }
    }

    pub fn push(&mut self, list: impl IntoIterator<Item = u32>) {
        self.numbers.extend(list);
        self.starts.push(self.numbers.len());
    }

    pub fn len(&self) -> usize {
        self.starts.len() - 1
    }

    pub fn get(&self, list: usize) -> &[u32] {
        &self.numbers[self.starts[list]..self.starts[list + 1]]
    }

    /// For each number below `count`, the lists that have it, in rising order.
    fn inverse(&self, count: usize) -> Self {
        let mut starts = vec![0; count + 1];
        for &number in &self.numbers {
            starts[number as usize + 1] += 1;
        }
        for number in 0..count {
            starts[number + 1] += starts[number];
        }
        let mut next = starts.clone();
        let mut numbers = vec![0; self.numbers.len()];
        for list in 0..self.len() {
            for &number in self.get(list) {
                numbers[next[number as usize]] = list as u32;
                next[number as usize] += 1;
            }
        }
        Self { starts, numbers }
    }
}

/// A pattern of non-zeros, by rows and by columns.
pub(super) struct Incidence {
    pub columns_of: NumberLists,
    pub users_of: NumberLists,
}

impl Incidence {
    /// The pattern of rows whose columns are below `cols`.
    pub fn new(columns_of: NumberLists, cols: usize) -> Self {
        Self { users_of: columns_of.inverse(cols), columns_of }
    }

    /// The pattern of rows from a wide matrix. Only the columns that they use get numbers, which keep their order.
    pub fn compact(mut columns_of: NumberLists) -> Self {
        let places = columns_of.numbers.iter().zip(0u32..);
        let mut sorted: Vec<u64> = places.map(|(&column, place)| u64::from(column) << 32 | u64::from(place)).collect();
        sorted.sort_unstable();
        let mut cols = 0;
        for uses in sorted.chunk_by(|a, b| a >> 32 == b >> 32) {
            for &key in uses {
                columns_of.numbers[key as u32 as usize] = cols;
            }
            cols += 1;
        }
        Self::new(columns_of, cols as usize)
    }
}
