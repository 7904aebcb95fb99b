//! Which columns some rows use, and which of those rows use each column.

/// Lists of numbers, end to end.
pub(crate) struct NumberLists {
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

    /// The numbers of all the lists, one after another.
    pub fn all(&self) -> &[u32] {
        &self.numbers
    }

    /// Replaces each number by its rank among those that occur, and tells how many do. Tables over the new numbers are
    /// then no longer than the lists.
    pub fn close_gaps(&mut self) -> usize {
        let first = self.numbers.iter().copied().min().unwrap_or(0);
        let span = self.numbers.iter().map(|&number| (number - first) as usize + 1).max().unwrap_or(0);
        if span <= self.numbers.len() { self.rank_by_table(first, span) } else { self.rank_by_sorting() }
    }

    fn rank_by_table(&mut self, first: u32, span: usize) -> usize {
        let mut ranks = vec![0; span];
        for &number in &self.numbers {
            ranks[(number - first) as usize] = 1;
        }
        let mut count = 0;
        for rank in &mut ranks {
            count += std::mem::replace(rank, count);
        }
        for number in &mut self.numbers {
            *number = ranks[(*number - first) as usize];
        }
        count as usize
    }

    fn rank_by_sorting(&mut self) -> usize {
        let places = self.numbers.iter().zip(0u32..);
        let mut sorted: Vec<u64> = places.map(|(&number, place)| u64::from(number) << 32 | u64::from(place)).collect();
        sorted.sort_unstable();
        let mut count = 0;
        for uses in sorted.chunk_by(|a, b| a >> 32 == b >> 32) {
            for &key in uses {
                self.numbers[key as u32 as usize] = count;
            }
            count += 1;
        }
        count as usize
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
pub(crate) struct Incidence {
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
        let cols = columns_of.close_gaps();
        Self::new(columns_of, cols)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn closing_gaps_keeps_the_order_of_near_and_of_far_numbers() {
        for last in [8, 4_000_000_000] {
            let mut lists = NumberLists::new();
            lists.push([5, last]);
            lists.push([6, last]);
            assert_eq!(lists.close_gaps(), 3);
            assert_eq!([lists.get(0), lists.get(1)], [[0, 2], [1, 2]]);
        }
    }
}
