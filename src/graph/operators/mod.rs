//! ONNX's operators, each as a rule that lowers it to primitives, and the interpreter that applies the rules.

mod call;
mod control;
mod interpreter;
pub(crate) mod reshaping;
mod rules;
mod table;
#[cfg(test)]
pub(crate) mod testing;

pub(crate) use call::{Item, axes, axis};
pub(crate) use interpreter::{Interpreter, require_rules};
pub(crate) use table::{Class, class_of};

use crate::error::Result;
use crate::graph::Tensor;

/// Gives the elements of the tensor with this index in [`Network::stored`](crate::graph::Network::stored).
pub(crate) type Loader<'a> = dyn Fn(usize) -> Result<Tensor> + Sync + 'a;
