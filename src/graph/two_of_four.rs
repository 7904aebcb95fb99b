//! Tests a tensor of weights for the 2:4 pattern, which decides how a product is shrunk and which kernel it gets.

use super::{Tensor, View};
use crate::matrix::Element;

/// The neighbouring weights of which at most two may differ from zero.
pub(crate) const GROUP_OF_FOUR: usize = 4;

impl Tensor {
    /// Whether at most two of every four neighbours along an axis are not zero.
    pub fn fits_two_of_four(&self, axis: usize) -> bool {
        let mut axis_last: Vec<usize> = (0..self.shape().len()).filter(|&other| other != axis).collect();
        axis_last.push(axis);
        let transposed = View::whole(self.shape()).permuted(&axis_last).evaluate(self).cast(Element::F32);
        let rows = transposed.values::<f32>().chunks(self.shape()[axis].max(1));
        let mut groups = rows.flat_map(|row| row.chunks(GROUP_OF_FOUR));
        groups.all(|group| group.iter().filter(|&&weight| weight != 0.0).count() <= 2)
    }
}
