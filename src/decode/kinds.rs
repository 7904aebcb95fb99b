//! The table from a manifest's `encoding.kind` to the code that reads it.

use super::{c_panels, mse_tiles, rvv_gather, rvv_groups, rvv_panels};
use crate::error::{Result, bail};
use crate::pack::engine::Engine;
use crate::pack::sorpack::{self, merge::Pairing};
use crate::pack::spsa;
use crate::pack::{Format, Walk};
use crate::schedule::{LayOut, mentor, sextans};

/// The walk over a kind's blobs, and the model of its engine if it has one.
pub(super) fn reader(kind: &str) -> Result<(Walk, Option<Engine>)> {
    Ok(match kind {
        "rvv-panels" => (rvv_panels::decode, None),
        "rvv-groups" => (rvv_groups::decode, None),
        "rvv-gather" => (rvv_gather::decode, None),
        "c-panels" => (c_panels::decode, None),
        "mse-tiles" => (mse_tiles::decode, None),
        "sextans" => (sextans::walk, Some(sextans::simulate)),
        "mentor" => (mentor::walk, Some(mentor::simulate)),
        _ => match kind.parse().map(Format::codec) {
            Ok(codec) => (codec.walk, codec.engine),
            Err(_) => bail!("this spc cannot decode blobs of the kind `{kind}`"),
        },
    })
}

pub(crate) fn has_engine(kind: &str) -> bool {
    matches!(reader(kind), Ok((_, Some(_))))
}

/// For the kinds whose engines pack x too, and so take a sparse one as it is.
pub(crate) fn pairing(kind: &str) -> Option<Pairing> {
    match kind {
        "sorpack" => Some(sorpack::pair),
        "spsa" => Some(spsa::pair),
        _ => None,
    }
}

/// For the kinds whose engines stream, and so take alpha and beta: how their dense operands lie in memory.
pub(crate) fn operand_layout(kind: &str) -> Option<LayOut> {
    match kind {
        "sextans" => Some(sextans::lay_out),
        "mentor" => Some(mentor::lay_out),
        _ => None,
    }
}
