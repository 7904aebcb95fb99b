//! Reads the user's own samples for `verify`.

use std::path::Path;

use super::built::BuiltModel;
use crate::calibrate::usual_input;
use crate::error::{Context, Result, bail};
use crate::graph::Tensor;
use crate::io::folder::TensorRecord;
use crate::model::NamedArrays;

impl BuiltModel<'_> {
    /// For each sample, the model's inputs. If it `fills`, a mask or token types may be left out.
    pub fn read_samples(&self, path: &Path, fills: bool) -> Result<Vec<Vec<Tensor>>> {
        let arrays = NamedArrays::open(path, &self.folder.limits)?;
        let inputs = &self.record.inputs;
        let values: Vec<Vec<Tensor>> =
            inputs.iter().map(|input| self.values_of(input, &arrays, fills)).collect::<Result<_>>()?;
        let count = values.iter().map(Vec::len).max().unwrap_or(0);
        // An input with one value, such as a rate or a state, has it in every sample.
        if let Some((input, values)) = inputs.iter().zip(&values).find(|(_, all)| all.len() != 1 && all.len() != count)
        {
            let found = values.len();
            bail!("{}: found {found} samples of `{}`, and {count} of another input", arrays.label, input.name);
        }
        let sample = |number: usize| values.iter().map(|all| all[number % all.len()].clone()).collect();
        Ok((0..count).map(sample).collect())
    }

    /// An array holds its samples along an axis of their own, or along the input's first.
    fn values_of(&self, input: &TensorRecord, arrays: &NamedArrays, fills: bool) -> Result<Vec<Tensor>> {
        let limits = &self.folder.limits;
        let port = input.port();
        let name = &input.name;
        let ids = arrays.find("input_ids").filter(|_| fills).map(|ids| arrays.tensor(ids, limits)).transpose()?;
        let tensor = match arrays.for_input(name, self.record.inputs.len() == 1) {
            Some(array) => port.convert(&arrays.tensor(array, limits)?).at(arrays.place(array))?,
            None => match ids.and_then(|ids| usual_input(name, &port, &ids)) {
                Some(usual) => usual,
                None => {
                    bail!("{} has no array `{name}`; supply it as {port} (found {})", arrays.label, arrays.listing())
                }
            },
        };
        let ty = input.ty();
        let later_axes = tensor.shape().get(1..);
        let is_stacked = later_axes == Some(&ty.shape);
        let is_joined = later_axes == ty.shape.get(1..) && tensor.count().is_multiple_of(ty.count());
        if tensor.ty == ty {
            return Ok(vec![tensor]);
        }
        if tensor.count() == 0 || !(is_stacked || is_joined) {
            bail!(
                "{}: found the shape {:?} for `{name}`; supply {port}, with the samples along the first axis",
                arrays.label,
                tensor.shape()
            );
        }
        Ok(tensor.bytes().chunks(ty.bytes()).map(|bytes| Tensor::from_bytes(ty.clone(), bytes)).collect())
    }
}
