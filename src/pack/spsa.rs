//! spsa.

pub(super) const CODEC: super::Codec = super::nm::CODEC;
