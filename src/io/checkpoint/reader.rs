//! Makes layers of the tensors that were judged to be weights.

use std::collections::{HashMap, HashSet};

use super::classify::Overrides;
use super::decode::decode;
use super::form::TensorForm;
use super::layouts::{Decoding, LevelType, WeightParts};
use super::names;
use super::neighbours::Neighbours;
use super::scales::ScaledWeights;
use super::tensors::{CheckpointOrigin, NamedTensor, Tensors, store_index};
use crate::io::store::{Site, Store, StoredView};
use crate::matrix::Dtype;

/// Makes sites one tensor at a time, and remembers what it had to assume.
pub(super) struct SiteReader<'a> {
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

impl<'a> SiteReader<'a> {
    pub fn new(tensors: &'a Tensors<'a>, store: Store) -> Self {
        let aliases = tensors.notes().filter(|(alias, _)| names::is_embedding(alias));
        let tied = aliases.map(|(alias, kept)| (kept.as_str(), alias.as_str())).collect();
        Self { tensors, store, explained: HashSet::new(), tied, unscaled: Vec::new(), already_real: Vec::new() }
    }

    /// Whether a tensor is listed among the first layers: a matrix or a 2-D Conv, of a type that needs no layout.
    pub fn is_first_kind(&self, tensor: &NamedTensor) -> bool {
        let is_usual = |dtype: Dtype| !dtype.is_float8() && !self.may_be_packed(dtype);
        matches!(tensor.shape.len(), 2 | 4) && tensor.view.as_ref().is_ok_and(|view| is_usual(self.dtype(view)))
    }

    fn dtype(&self, view: &StoredView) -> Dtype {
        self.store.tensors[store_index(view)].dtype
    }

    /// Whether elements of this type may hold something other than one weight each.
    ///
    /// NumPy's users keep matrices in any type, but among the integers of safetensors only i8 is a number for each
    /// weight.
    fn may_be_packed(&self, dtype: Dtype) -> bool {
        matches!(self.tensors.origin, CheckpointOrigin::Safetensors(..)) && !dtype.is_float() && dtype != Dtype::I8
    }

    /// Fails with the reason why elements of this type are not read as weights.
    pub fn check_type(&self, parts: &WeightParts<'_>) -> Result<(), String> {
        let dtype = self.dtype(parts.values.view.as_ref()?);
        if self.may_be_packed(dtype) && !matches!(parts.decoding, Decoding::Packed { .. }) {
            return Err(format!(
                "{dtype} elements may be indices or packed weights, in a layout that spc does not know"
            ));
        }
        Ok(())
    }

    /// The layers that these weights make, or why they make none.
    pub fn read(
        &mut self,
        parts: &WeightParts<'a>,
        form: TensorForm,
        overrides: Overrides,
    ) -> Result<Vec<Site>, String> {
        let view = self.real_weights(parts, form, overrides)?;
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

    /// A view of the weights' real values: decoded, and scaled if they have scales.
    fn real_weights(
        &mut self,
        parts: &WeightParts<'a>,
        form: TensorForm,
        overrides: Overrides,
    ) -> Result<StoredView, String> {
        let tensors = self.tensors;
        let decoded = decode(parts, tensors, &mut self.store)?;
        let dtype = self.dtype(&decoded.view);
        let levels = level_type(dtype);
        let scaling = levels.and_then(|levels| parts.scaling(levels, tensors));
        let tables = scaling.iter().flat_map(|(_, tables)| tables.iter().copied());
        let known: Vec<&NamedTensor> = tables.chain(parts.helpers(tensors)).chain([parts.values]).collect();
        let neighbours = Neighbours { parts, known: &known, tensors, store: &self.store };
        if !overrides.is_forced
            && let Some(doubt) = neighbours.doubt(&decoded.view, levels.is_some())
        {
            return Err(format!("{doubt}; --force takes it as it is"));
        }

        let Some((scaling, tables)) = scaling else {
            let needs_scale = !parts.is_direct() && matches!(parts.decoding, Decoding::Dense | Decoding::Packed { .. });
            if needs_scale && levels.is_some() {
                return Err("its scales are missing".to_owned());
            } else if levels == Some(LevelType::Integers) && !tensors.is_lone() {
                self.unscaled.push(&parts.values.name);
            } else if levels.is_none() && parts.scaling(LevelType::Float8, tensors).is_some() {
                self.already_real.push(&parts.values.name);
            }
            return Ok(decoded.view);
        };
        let output_axis = form.output_axis(decoded.view.rank());
        let scaled =
            ScaledWeights { decoded: &decoded, stack_axes: form.stack_axes(), output_axis, store: &self.store };
        let real = scaled.real(scaling, parts, tensors)?;
        self.explained.extend(tables.iter().map(|table| table.name.as_str()));
        Ok(real)
    }

    /// The values of the bias of the tensor that is called `weights`.
    fn bias(&self, weights: &str) -> Option<Vec<f32>> {
        let numbers = |name: &str| {
            let view = self.tensors.get(name)?.numbers().filter(|view| view.rank() <= 2)?;
            Some(view.each_value(&self.store).map(|value| value as f32).collect::<Vec<_>>())
        };
        // torch.nn.utils.prune keeps a pruned bias as `bias_orig` and `bias_mask`.
        let masked = |name: &str| {
            let values = numbers(&format!("{name}_orig"))?;
            let mask = numbers(&format!("{name}_mask"))?;
            Some(values.iter().zip(mask).map(|(value, flag)| value * flag).collect())
        };
        names::bias_names(weights).iter().find_map(|name| numbers(name).or_else(|| masked(name)))
    }

    /// A warning for each kind of assumption that was made.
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

/// The kind of levels that elements of this type are, or `None` if they are real values.
fn level_type(dtype: Dtype) -> Option<LevelType> {
    if dtype.is_float8() {
        Some(LevelType::Float8)
    } else if dtype.is_float() {
        None
    } else {
        Some(LevelType::Integers)
    }
}
