//! What can be done with a tensor of f32 whether it is dense or *sparse*, without ever giving a sparse one its zeros.

use std::ops::Range;

use super::{Graph, NodeId, Nonzero, Op, Tensor, View};

impl Tensor {
    /// The non-zeros of a tensor of f32, in rising order.
    pub fn each_nonzero(&self) -> impl Iterator<Item = Nonzero> {
        let dense = if self.nonzeros().is_some() { &[] } else { self.values::<f32>() };
        let of_dense = dense.iter().enumerate().map(|(offset, &value)| Nonzero { offset, value });
        of_dense.filter(|nonzero| nonzero.value != 0.0).chain(self.nonzeros().unwrap_or_default().iter().copied())
    }

    /// How many elements are held in memory.
    pub fn stored_count(&self) -> usize {
        self.nonzeros().map_or(self.count(), <[Nonzero]>::len)
    }

    /// Changes each element of a tensor of f32, given its offset too. `change` must leave a zero as it is.
    pub fn with_nonzeros_changed(&self, change: impl Fn(usize, f32) -> f32) -> Self {
        if let Some(nonzeros) = self.nonzeros() {
            let changed = nonzeros.iter().map(|&Nonzero { offset, value }| (offset, change(offset, value)));
            return Self::sparse(self.shape(), changed);
        }
        let mut tensor = self.clone();
        for (offset, value) in tensor.values_mut::<f32>().iter_mut().enumerate() {
            *value = change(offset, *value);
        }
        tensor
    }

    /// A matrix with its two axes swapped.
    pub fn transposed(&self) -> Self {
        let [rows, columns] = *self.shape() else { unreachable!("it is a matrix") };
        let Some(nonzeros) = self.nonzeros() else {
            return View::whole(self.shape()).permuted(&[1, 0]).evaluate(self);
        };
        let swapped = |nonzero: &Nonzero| (nonzero.offset % columns * rows + nonzero.offset / columns, nonzero.value);
        Self::sparse(&[columns, rows], nonzeros.iter().map(swapped))
    }

    /// A range of the first axis.
    pub fn rows(&self, range: Range<usize>) -> Self {
        if range.len() == self.shape()[0] {
            return self.clone();
        }
        let view = View::whole(self.shape()).sliced(0, range.start, range.len(), 1);
        let Some(nonzeros) = self.nonzeros() else { return view.evaluate(self) };
        let inside =
            nonzeros.iter().filter(|nonzero| (view.offset..view.offset + view.count()).contains(&nonzero.offset));
        Self::sparse(&view.shape, inside.map(|nonzero| (nonzero.offset - view.offset, nonzero.value)))
    }
}

impl Graph {
    /// How many non-zeros a node's result holds, if it is a sparse constant or a transposition of one.
    pub fn nonzero_count(&self, mut id: NodeId) -> Option<usize> {
        while let (Op::View(view), &[x]) = (&self.nodes[id].op, &self.nodes[id].inputs[..])
            && view.transposes_matrix(&self.nodes[x].ty.shape)
        {
            id = x;
        }
        self.constant(id)?.nonzeros().map(<[Nonzero]>::len)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const ELEMENTS: [f32; 6] = [0.0, 1.0, 0.0, 2.0, 0.0, 3.0];

    #[test]
    fn a_sparse_tensor_stays_sparse_and_gives_what_a_dense_one_does() {
        let dense = Tensor::from_f32(&[3, 2], &ELEMENTS);
        let sparse = Tensor::sparse(&[3, 2], ELEMENTS.into_iter().enumerate());
        let changes: [fn(&Tensor) -> Tensor; 3] =
            [Tensor::transposed, |x| x.rows(1..3), |x| x.with_nonzeros_changed(|offset, value| offset as f32 * value)];
        for change in changes {
            assert!(change(&sparse).nonzeros().is_some());
            assert_eq!(change(&sparse), change(&dense));
        }
        assert!(sparse.each_nonzero().eq(dense.each_nonzero()));
    }

    #[test]
    fn the_last_value_for_an_offset_counts() {
        let sparse = Tensor::sparse(&[3], [(2, 1.0), (0, 4.0), (2, 5.0), (0, 0.0)]);
        assert_eq!(sparse.values::<f32>(), [0.0, 0.0, 5.0]);
    }

    #[test]
    fn a_sparse_tensor_that_is_written_to_becomes_dense() {
        let mut tensor = Tensor::sparse(&[2], [(1, 1.0)]);
        tensor.values_mut::<f32>()[0] = 7.0;
        assert!(tensor.nonzeros().is_none());
        assert_eq!(tensor.values::<f32>(), [7.0, 1.0]);
    }
}
