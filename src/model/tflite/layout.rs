//! The order of a tensor's axes on a wire. TFLite has channels last, and ONNX's convolutions and pools have them first.

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum AxisOrder {
    /// As the file has them.
    File,
    /// The file's last axis comes right after its first. With fewer than three axes, that is the file's order.
    ChannelsFirst,
}

/// The rank from which the two orders differ.
pub(super) const LEAST_IMAGE_RANK: usize = 3;

impl AxisOrder {
    /// A list with an entry for each of the file's axes, in this order.
    pub fn arranged<T>(self, mut list: Vec<T>) -> Vec<T> {
        if self == Self::ChannelsFirst && list.len() >= LEAST_IMAGE_RANK {
            list[1..].rotate_right(1);
        }
        list
    }

    /// Where the file's `axis` is in this order.
    pub fn position(self, axis: usize, rank: usize) -> i64 {
        match self {
            Self::File => axis as i64,
            Self::ChannelsFirst if axis == 0 => 0,
            Self::ChannelsFirst if axis + 1 == rank => 1,
            Self::ChannelsFirst => axis as i64 + 1,
        }
    }

    /// The permutation that brings a tensor from the order `source` to this one.
    pub fn permutation_from(self, source: Self, rank: usize) -> Vec<i64> {
        self.arranged((0..rank).map(|axis| source.position(axis, rank)).collect())
    }
}
