//! What is known of a wire without running the model: its rank, its axes of length 1, and the channels that it carries.
//!
//! Axes count from the last, which is 0.

/// How many axes an [`AxisSet`] can tell apart.
const MOST_AXES: usize = u64::BITS as usize;

/// A set of axes, with a bit for each.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) struct AxisSet(u64);

impl AxisSet {
    pub const NONE: Self = Self(0);
    pub const ALL: Self = Self(u64::MAX);

    /// The `count` last axes of a tensor.
    pub fn last(count: usize) -> Self {
        Self(!u64::MAX.unbounded_shl(count as u32))
    }

    /// The set of one axis, if a set can hold it.
    pub fn only(axis: usize) -> Option<Self> {
        1u64.checked_shl(axis as u32).map(Self)
    }

    /// The axes whose flag is true, and all those before the first. The flags go from the first axis to the last.
    fn of_flags(flags: impl Iterator<Item = bool>) -> Self {
        Self(flags.fold(u64::MAX, |bits, flag| bits << 1 | u64::from(flag)))
    }

    pub fn contains(self, axis: usize) -> bool {
        self.0.unbounded_shr(axis as u32) & 1 == 1
    }

    pub fn includes(self, other: Self) -> bool {
        self.intersection(other) == other
    }

    pub fn union(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    pub fn intersection(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }
}

/// A set of channels, and the axis of a wire that it lies along.
#[derive(Clone, Copy)]
pub(super) struct ChannelAxis {
    pub set: usize,
    pub axis: usize,
}

#[derive(Clone, Copy, Default)]
pub(super) struct WireFacts {
    pub rank: Option<usize>,
    pub channels: Option<ChannelAxis>,
    /// The axes that are known to have length 1 or to be absent, so that the wire broadcasts along them.
    pub unit_axes: AxisSet,
}

impl WireFacts {
    pub const SCALAR: Self = Self { rank: Some(0), channels: None, unit_axes: AxisSet::ALL };

    /// The facts of a constant.
    pub fn of_shape(shape: &[usize]) -> Self {
        let unit_axes = AxisSet::of_flags(shape.iter().map(|&length| length == 1));
        Self { rank: Some(shape.len()), channels: None, unit_axes }
    }

    /// Whether the wire is known to have one element.
    pub fn is_single(self) -> bool {
        self.unit_axes == AxisSet::ALL
    }

    /// Whether its channels, if it has any, lie where an image's do: along the second axis.
    pub fn has_channels_first(self) -> bool {
        self.channels.is_none_or(|channels| self.rank == Some(channels.axis + 2))
    }

    /// An axis as an attribute gives it, counted from the last.
    pub fn counted_from_last(self, axis: i64) -> Option<usize> {
        let from_last = if axis < 0 { -1 - axis } else { self.rank? as i64 - 1 - axis };
        let from_last = usize::try_from(from_last).ok()?;
        (from_last < self.rank.unwrap_or(MOST_AXES)).then_some(from_last)
    }

    /// The facts once some axes are removed. `None` if the channels lay along one of them.
    pub fn without(self, removed: AxisSet) -> Option<Self> {
        let kept: Vec<usize> = (0..self.rank?.min(MOST_AXES)).filter(|&axis| !removed.contains(axis)).collect();
        self.rearranged(&kept)
    }

    /// The facts of the value whose axis i is the old axis `sources[i]`. `None` if the channels are lost.
    pub fn rearranged(self, sources: &[usize]) -> Option<Self> {
        let mut channels = self.channels;
        if let Some(channels) = &mut channels {
            channels.axis = sources.iter().take(MOST_AXES).position(|&source| source == channels.axis)?;
        }
        let unit_axes = AxisSet::of_flags(sources.iter().rev().map(|&source| self.unit_axes.contains(source)));
        Some(Self { rank: Some(sources.len()), channels, unit_axes })
    }
}
