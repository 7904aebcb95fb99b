//! [`Grid`], for what the pass knows of each element of a tensor. That is usually the same for a whole channel.

use crate::graph::{Op, Tensor, Type, View, broadcast_shapes, row_major_strides};
use crate::matrix::Element;

/// Items that broadcast to a tensor's shape. An axis along which they do not differ has length 1.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Grid<T> {
    /// It never starts with a 1.
    shape: Vec<usize>,
    items: Vec<T>,
}

/// For each element of the shape `to`, the index of the element of the shape `from` that broadcasts to it.
fn sources(from: &[usize], to: &[usize]) -> Tensor {
    let indices: Vec<i64> = (0..from.iter().product::<usize>() as i64).collect();
    View::broadcast(from, to).evaluate(&Tensor::from_integers(Element::I32, from, &indices))
}

impl<T: Copy + PartialEq> Grid<T> {
    pub fn uniform(item: T) -> Self {
        Self { shape: Vec::new(), items: vec![item] }
    }

    /// The grid of these items, which are in row-major order.
    pub fn new(shape: &[usize], mut items: Vec<T>) -> Self {
        let mut shape = shape.to_vec();
        for axis in 0..shape.len() {
            let entry = row_major_strides(&shape)[axis] as usize;
            let blocks = items.chunks(entry * shape[axis]);
            if shape[axis] > 1 && blocks.clone().all(|block| block[entry..] == block[..block.len() - entry]) {
                items = blocks.flat_map(|block| &block[..entry]).copied().collect();
                shape[axis] = 1;
            }
        }
        Self { shape: shape.into_iter().skip_while(|&length| length == 1).collect(), items }
    }

    pub fn shape(&self) -> &[usize] {
        &self.shape
    }

    pub fn items(&self) -> &[T] {
        &self.items
    }

    /// The item, if all elements have the same one.
    pub fn only(&self) -> Option<T> {
        self.shape.is_empty().then(|| self.items[0])
    }

    pub fn all(&self, test: impl Fn(T) -> bool) -> bool {
        self.items.iter().all(|&item| test(item))
    }

    pub fn map<U: Copy + PartialEq>(&self, change: impl FnMut(T) -> U) -> Grid<U> {
        Grid::new(&self.shape, self.items.iter().copied().map(change).collect())
    }

    pub fn try_map<U: Copy + PartialEq>(&self, change: impl FnMut(T) -> Option<U>) -> Option<Grid<U>> {
        Some(Grid::new(&self.shape, self.items.iter().copied().map(change).collect::<Option<_>>()?))
    }

    /// Combines the two items that each element has.
    pub fn zip<U: Copy + PartialEq, V: Copy + PartialEq>(
        &self,
        other: &Grid<U>,
        combine: impl Fn(T, U) -> V,
    ) -> Grid<V> {
        let shape = broadcast_shapes(&[&self.shape, &other.shape]).expect("both broadcast to one tensor");
        let pairs = self.spread(&shape).into_iter().zip(other.spread(&shape));
        Grid::new(&shape, pairs.map(|(a, b)| combine(a, b)).collect())
    }

    /// The item of each element of a tensor of this shape.
    fn spread(&self, shape: &[usize]) -> Vec<T> {
        sources(&self.shape, shape).values::<i32>().iter().map(|&index| self.items[index as usize]).collect()
    }

    /// The grid's shape with as many axes as its tensor has.
    fn shape_of_rank(&self, rank: usize) -> Vec<usize> {
        [&vec![1; rank - self.shape.len()][..], &self.shape].concat()
    }

    /// Whether the items differ along any of these axes of a tensor with `rank` axes.
    pub fn varies_along(&self, axes: &[usize], rank: usize) -> bool {
        let shape = self.shape_of_rank(rank);
        axes.iter().any(|&axis| shape[axis] > 1)
    }

    /// Makes one item of those that lie along these axes. Merging an item with itself must not change it.
    pub fn merged(&self, axes: &[usize], rank: usize, merge: impl Fn(T, T) -> T) -> Self {
        let whole = self.shape_of_rank(rank);
        let shape: Vec<usize> = (0..rank).map(|axis| if axes.contains(&axis) { 1 } else { whole[axis] }).collect();
        let mut merged: Vec<Option<T>> = vec![None; shape.iter().product()];
        for (&index, &item) in sources(&shape, &whole).values::<i32>().iter().zip(&self.items) {
            let so_far = &mut merged[index as usize];
            *so_far = Some(so_far.map_or(item, |so_far| merge(so_far, item)));
        }
        Self::new(&shape, merged.into_iter().flatten().collect())
    }

    /// The items after `op` has moved the elements of a tensor of this shape. `others` are its further operands.
    pub fn moved(&self, op: &Op, shape: &[usize], others: &[&Tensor]) -> Option<Self> {
        if self.only().is_some() {
            return Some(self.clone());
        }
        let indices = op.apply(&[&[&sources(&self.shape, shape)], others].concat()).ok()?;
        Some(Grid::new(indices.shape(), indices.values::<i32>().to_vec()).map(|index| self.items[index as usize]))
    }

    /// The same items in the same order, as those of a tensor whose shape `change` makes from that of `rank` axes.
    pub fn reshaped(&self, rank: usize, change: impl Fn(&mut Vec<usize>)) -> Self {
        let mut shape = self.shape_of_rank(rank);
        change(&mut shape);
        Self::new(&shape, self.items.clone())
    }
}

impl Grid<f64> {
    pub fn of(tensor: &Tensor) -> Self {
        Self::new(tensor.shape(), tensor.reals())
    }

    /// For each window of a pool over a tensor of this shape, how many of its taps lie inside the tensor.
    pub fn of_taps(pool: &Op, shape: &[usize]) -> Option<Self> {
        let image = Type::new(Element::F32, &[&[1, 1], &shape[2..]].concat());
        let ones = Tensor::from_f32(&image.shape, &vec![1.0; image.count()]);
        Some(Self::of(&pool.apply(&[&ones]).ok()?))
    }
}
