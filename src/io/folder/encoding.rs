//! A layer's `encoding`: the `kind` of its blobs, and that kind's parameters.
//!
//! Each target and format has a type of its own for these, which serde tags with the kind. The manifest holds it
//! unread until its owner asks, so a kind from a later release stops no work on the rest of the folder.

use std::num::NonZeroU32;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Deserializer, Serialize};
use serde_json::Value;

use super::Fields;
use crate::error::{Error, Result};
use crate::matrix::Dtype;

/// The parameters of a layer's blobs, as JSON that is not yet read.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Encoding(Fields);

/// What a kernel's encoding says of its entry points, whatever its kind.
#[derive(Serialize, Deserialize)]
pub(crate) struct EntryPoints {
    /// How the kernel computes a Conv. A layer without a method has no `spc_NAME_conv`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub conv_entry: Option<ConvMethod>,
    /// The type of an integer kernel's x.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub x_dtype: Option<Dtype>,
}

/// How a kernel's entry point for a Conv works.
#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum ConvMethod {
    /// It gathers the image's patches into a matrix, and multiplies by that.
    Im2col,
    /// It filters each channel alone.
    Depthwise,
}

impl Encoding {
    /// Stores the parameters that a target or a format has in a type of its own.
    pub fn of(typed: &impl Serialize) -> Self {
        match serde_json::to_value(typed) {
            Ok(Value::Object(fields)) => Self(fields),
            _ => unreachable!("an encoding is a struct or a tagged enum"),
        }
    }

    /// The tag that says whose parameters these are. It is empty if there is none.
    pub fn kind(&self) -> &str {
        self.0.get("kind").and_then(Value::as_str).unwrap_or_default()
    }

    /// The parameters that `T` has. Any others are ignored.
    pub fn read<T: DeserializeOwned>(&self) -> Result<T> {
        T::deserialize(&self.0).map_err(|error| Error::input(format!("the manifest's encoding is invalid: {error}")))
    }
}

/// Reads a parameter that is a length: at least 1, and small enough that products of two cannot overflow.
pub(crate) fn length<'de, D: Deserializer<'de>>(deserializer: D) -> Result<usize, D::Error> {
    NonZeroU32::deserialize(deserializer).map(|length| length.get() as usize)
}
