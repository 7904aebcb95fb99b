//! JSON objects for the parts of a manifest whose keys differ from one target or format to the next.

use serde_json::{Map, Value};

/// Named figures and settings, in the order they were added.
pub(crate) type Fields = Map<String, Value>;

/// Builds [`Fields`] with the syntax of a JSON object.
macro_rules! fields {
    ($($body:tt)*) => {
        match serde_json::json!({ $($body)* }) {
            serde_json::Value::Object(fields) => fields,
            _ => unreachable!("braces make an object"),
        }
    };
}
pub(crate) use fields;
