//! Makes layers of the tensors that were judged to be weights.

use std::collections::{HashMap, HashSet};

use super::decode::{decode, slot};
use super::form::Form;
use super::layouts::{Decoding, Levels, Parts};
use super::names;
use super::neighbours::Neighbours;
use super::scales::Scaled;
use super::tensors::{NamedTensor, Origin, Tensors};
use crate::io::store::{Site, Store, StoredView};
use crate::matrix::Dtype;

pub(super) struct Reader<'a> {
    tensors: &'a Tensors<'a>,
    pub store: Store,
    /// The tensors that are the scales or the zero points of some layer.
    pub explained: HashSet<&'a str>,
    /// For each tensor that is also an embedding table, its name as that. safetensors stores such a pair once.
    tied: HashMap<&'a str, &'a str>,
    /// Weights that are integers with no scale.
    unscaled: Vec<&'a str>,
    /// Weights that are floats, and have a scale all the same.
    already_real: Vec<&'a str>,
}

impl<'a> Reader<'a> {
    pub fn new(tensors: &'a Tensors<'a>, store: Store) -> Self {
        let aliases = tensors.notes().filter(|(alias, _)| names::is_embedding(alias));
        let tied = aliases.map(|(alias, kept)| (kept.as_str(), alias.as_str())).collect();
        Self { tensors, store, explained: HashSet::new(), tied, unscaled: Vec::new(), already_real: Vec::new() }
    }

    /// Whether it is a matrix or a 2-D Conv, of a type that is weights even with no layout.
    pub fn is_first_kind(&self, tensor: &NamedTensor) -> bool {
        let is_usual = |dtype: Dtype| !dtype.is_float8() && !self.may_be_packed(dtype);
        matches!(tensor.shape.len(), 2 | 4) && tensor.view.as_ref().is_ok_and(|view| is_usual(self.dtype(view)))
    }

    fn dtype(&self, view: &StoredView) -> Dtype {
        self.store.tensors[slot(view)].dtype
    }

    /// NumPy's users keep matrices in any type, but in safetensors only i8 is a number for each weight.
    fn may_be_packed(&self, dtype: Dtype) -> bool {
        matches!(self.tensors.origin, Origin::Safetensors(..)) && !dtype.is_float() && dtype != Dtype::I8
    }

    /// Fails with the reason why elements of this type are not read as weights.
    pub fn check_type(&self, parts: &Parts<'_>) -> Result<(), String> {
        let dtype = self.dtype(parts.values.view.as_ref()?);
        if self.may_be_packed(dtype) && !matches!(parts.decoding, Decoding::Packed { .. }) {
            return Err(format!(
                "{dtype} elements may be indices or packed weights, in a layout that spc does not know"
            ));
        }
        Ok(())
    }

    /// The layers, or why there are none. `is_forced` takes the tensor as it is, whatever lies beside it.
    pub fn read(&mut self, parts: &Parts<'a>, form: Form, is_forced: bool) -> Result<Vec<Site>, String> {
        let view = self.real_weights(parts, form, is_forced)?;
        let mut sites = form.sites(&parts.name, &view);
        let rows = sites[0].info.rows;
        let bias = self.bias(&parts.name).filter(|bias| bias.len() == sites.len() * rows);
        let table = self.tied.get(parts.name.as_str());
        for (number, site) in sites.iter_mut().enumerate() {
            site.bias = bias.as_ref().map(|bias| bias[number * rows..][..rows].to_vec());
            site.info.lone = self.tensors.is_lone();
            site.info.pinned = table.map(|table| format!("its weights are shared with an embedding table, `{table}`"));
        }
        Ok(sites)
    }

    fn real_weights(&mut self, parts: &Parts<'a>, form: Form, is_forced: bool) -> Result<StoredView, String> {
        let tensors = self.tensors;
        let decoded = decode(parts, tensors, &mut self.store)?;
        let dtype = self.dtype(&decoded.view);
        let levels =
            if dtype.is_float() { dtype.is_float8().then_some(Levels::Float8) } else { Some(Levels::Integers) };
        let scaling = levels.and_then(|levels| parts.scaling(levels, tensors));
        let tables = scaling.iter().flat_map(|(_, tables)| tables.iter().copied());
        let known: Vec<&NamedTensor> = tables.chain(parts.helpers(tensors)).chain([parts.values]).collect();
        let neighbours = Neighbours { parts, known: &known, tensors, store: &self.store };
        if !is_forced && let Some(doubt) = neighbours.doubt(&decoded.view, levels.is_some()) {
            return Err(format!("{doubt}; --force takes it as it is"));
        }

        let Some((scaling, tables)) = scaling else {
            let needs_scale = !parts.is_direct() && matches!(parts.decoding, Decoding::Dense | Decoding::Packed { .. });
            if needs_scale && levels.is_some() {
                return Err("its scales are missing".to_owned());
            } else if levels == Some(Levels::Integers) && !tensors.is_lone() {
                self.unscaled.push(&parts.values.name);
            } else if levels.is_none() && parts.scaling(Levels::Float8, tensors).is_some() {
                self.already_real.push(&parts.values.name);
            }
            return Ok(decoded.view);
        };
        let output_axis = form.output_axis(decoded.view.rank());
        let scaled = Scaled { decoded: &decoded, stack_axes: form.stack_axes(), output_axis, store: &self.store };
        let real = scaled.real(scaling, parts, tensors)?;
        self.explained.extend(tables.iter().map(|table| table.name.as_str()));
        Ok(real)
    }

    /// The bias may be pruned too, and then is stored as the weights are.
    fn bias(&self, weights: &str) -> Option<Vec<f32>> {
        let numbers = |name: &str| {
            let view = self.tensors.get(name)?.numbers().filter(|view| view.rank() <= 2)?;
            Some(view.each_value(&self.store).map(|value| value as f32).collect::<Vec<_>>())
        };
        let masked = |name: &str| {
            let values = numbers(&format!("{name}_orig"))?;
            let mask = numbers(&format!("{name}_mask"))?;
            Some(values.iter().zip(mask).map(|(value, flag)| value * flag).collect())
        };
        names::bias_names(weights).iter().find_map(|name| numbers(name).or_else(|| masked(name)))
    }

    pub fn warnings(&self) -> Vec<String> {
        let assumptions = [
            (&self.unscaled, "integers with no scale that spc knows, so they are taken for real values"),
            (&self.already_real, "floats with a scale beside them, which is taken to be applied already"),
        ];
        let warning = |(names, assumption): (&Vec<&str>, &str)| match names[..] {
            [] => None,
            [only] => Some(format!("`{only}` holds {assumption}")),
            [first, ..] => Some(format!("{} tensors, such as `{first}`, hold {assumption}", names.len())),
        };
        assumptions.into_iter().filter_map(warning).collect()
    }
}
