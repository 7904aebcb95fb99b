//! The options of every storage format. Each field is named after its flag.

use serde::{Deserialize, Serialize};

/// How to lay weights out. Setting an option that the format does not have is an error.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct PackOptions {}
