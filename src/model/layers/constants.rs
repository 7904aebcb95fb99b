//! Follows stored tensors through the operators that only rearrange or rescale them.
//!
//! Anything that cannot be followed exactly is not followed, and the tensor is then reported as skipped.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::arithmetic::Arithmetic;
use crate::error::{Context, Result};
use crate::graph::operators::{axes, axis};
use crate::graph::{Network, Operator, Stored, WireId};
use crate::io::store::{Conversion, Parameter, Store, StoredView};
use crate::limits::{HIGHEST_RANK, Limits};
use crate::matrix::{Declared, Dtype};

/// Shapes, axes and bounds are never longer than this.
const LONGEST_LIST: usize = 1024;

#[derive(Clone)]
pub(crate) struct Constant {
    pub view: StoredView,
    pub declared: Declared,
}

impl Constant {
    pub fn is_float(&self) -> bool {
        self.declared.stored_dtype().is_some_and(Dtype::is_float)
    }
}

/// For each value of the graph, the view of stored tensors that it is.
pub(crate) struct Constants {
    values: Vec<Option<Constant>>,
    /// For each node that was followed, the input that its result comes from. Concat's comes from all.
    pub followed: Vec<Option<usize>>,
    /// For each value, whether layers that it leads to are numbered after the others.
    later_kinds: Vec<bool>,
    /// The tensors of the store that hold bools.
    bools: HashSet<usize>,
    /// Roughly the memory spent so far. A node of a few bytes can copy a large view or scale.
    bytes: AtomicU64,
    /// The size of the model's files.
    stored_bytes: u64,
}

impl Constants {
    pub fn trace(network: &Network, store: &Store, limits: &Limits) -> Result<Self> {
        let stored = |tensor: usize| {
            let Stored { shape, slot: Ok(slot), declared, .. } = &network.stored[tensor] else { return None };
            Some(Constant { view: StoredView::of_tensor(*slot, shape.clone()), declared: *declared })
        };
        let is_later_kind = |tensor: usize| {
            let Stored { slot, declared, .. } = &network.stored[tensor];
            declared.dtype().is_none() || slot.as_ref().is_ok_and(|&slot| store.tensors[slot].is_packed())
        };
        let bools = network.stored.iter().filter(|stored| stored.declared == Declared::BOOL);
        let mut constants = Self {
            values: network.wires.iter().map(|value| stored(value.stored?)).collect(),
            followed: Vec::new(),
            later_kinds: network.wires.iter().map(|value| value.stored.is_some_and(is_later_kind)).collect(),
            bools: bools.filter_map(|stored| stored.slot.clone().ok()).collect(),
            bytes: AtomicU64::new(0),
            stored_bytes: store.files.iter().map(|file| file.len() as u64).sum(),
        };
        for operator in &network.operators {
            let computed = Arithmetic { network, constants: &constants, store, operator }.follow();
            let is_later_kind = computed.is_some() || operator.reads().any(|value| constants.later_kinds[value]);
            let (outputs, position) = match computed {
                Some((constant, position)) => (Some(vec![constant]), position),
                None if operator.kind == "Split" => (constants.split(operator, store), 0),
                None => (constants.follow(operator, store).map(|constant| vec![constant]), 0),
            };
            constants.followed.push(outputs.is_some().then_some(position));
            for (value, constant) in operator.outputs.iter().zip(outputs.into_iter().flatten()) {
                constants.spend(constant.view.footprint());
                if let Some(value) = *value {
                    constants.values[value] = Some(constant);
                    constants.later_kinds[value] = is_later_kind;
                }
            }
            constants.check_memory(limits)?;
        }
        Ok(constants)
    }

    pub fn is_later_kind(&self, value: WireId) -> bool {
        self.later_kinds[value]
    }

    pub fn holds_bools(&self, view: &StoredView) -> bool {
        view.leaves().iter().any(|leaf| self.bools.contains(&leaf.tensor))
    }

    pub fn spend(&self, bytes: usize) {
        self.bytes.store(self.bytes.load(Relaxed).saturating_add(bytes as u64), Relaxed);
    }

    /// The ratio stops a small file long before it has filled the memory.
    pub fn check_memory(&self, limits: &Limits) -> Result<()> {
        const STEP: &str = "following its weights through the graph";
        limits.check_ratio(self.stored_bytes, self.bytes.load(Relaxed)).at(STEP)?;
        limits.check_memory(STEP, self.bytes.load(Relaxed).into())
    }

    /// The real values of a scale, a zero point or a bias.
    pub fn numbers(&self, view: &StoredView, store: &Store) -> Vec<f64> {
        self.spend(view.count().saturating_mul(size_of::<f64>()));
        view.values(store)
    }

    pub fn get(&self, value: WireId) -> Option<&Constant> {
        self.values[value].as_ref()
    }

    pub fn input(&self, operator: &Operator, position: usize) -> Option<&Constant> {
        self.get(operator.input(position)?)
    }

    fn follow(&self, operator: &Operator, store: &Store) -> Option<Constant> {
        let source = self.input(operator, 0)?;
        let view = &source.view;
        let list = |position| self.list(operator, position, store);
        let view = match operator
            .kind
            .strip_prefix("com.microsoft.")
            .filter(|op| op.ends_with("Linear"))
            .unwrap_or(&operator.kind)
        {
            "Identity" => view.clone(),
            "Cast" => return cast(source, Declared(operator.integer("to", 0))),
            "Transpose" => match operator.attribute("perm") {
                None => view.reversed_axes(),
                Some(perm) => view.permuted(
                    axes(&perm.integers, view.rank()).ok().filter(|order| order.len() == view.rank())?.into_iter(),
                ),
            },
            "Reshape" => view.reshaped(new_shape(view, &list(1)??, operator.integer("allowzero", 0) != 0)?)?,
            "Flatten" => {
                let axis = operator.integer("axis", 1);
                let axis = usize::try_from(if axis < 0 { axis + view.rank() as i64 } else { axis }).ok()?;
                let (before, after) = view.shape.split_at_checked(axis)?;
                view.reshaped(vec![before.iter().product(), after.iter().product()])?
            }
            "Unsqueeze" => {
                let added = list(1)??;
                let rank = Some(view.rank() + added.len()).filter(|&rank| rank <= HIGHEST_RANK)?;
                let added = axes(&added, rank).ok()?;
                let mut kept = view.shape.iter().copied();
                view.reshaped(
                    (0..rank)
                        .map(|axis| if added.contains(&axis) { Some(1) } else { kept.next() })
                        .collect::<Option<_>>()?,
                )?
            }
            "Squeeze" => {
                let is_unit = |axis: &usize| view.shape[*axis] == 1;
                let removed = match list(1)? {
                    Some(listed) => axes(&listed, view.rank()).ok().filter(|removed| removed.iter().all(is_unit))?,
                    None => (0..view.rank()).filter(is_unit).collect(),
                };
                view.permuted((0..view.rank()).filter(|axis| !removed.contains(axis)))
            }
            "Slice" => slice(view, &list(1)??, &list(2)??, list(3)?, list(4)?)?,
            "Concat" => {
                let parts =
                    (0..operator.inputs.len()).map(|position| Some(self.input(operator, position)?.view.clone()));
                let joined = StoredView::joined(
                    axis(operator.integer("axis", 0), view.rank()).ok()?,
                    parts.collect::<Option<_>>()?,
                )?;
                // More elements than are stored means that weights repeat, and their copies cannot be pruned apart.
                let stored: usize = joined.tensors().into_iter().map(|tensor| store.count(tensor)).sum();
                (joined.count() <= stored).then_some(joined)?
            }
            "DequantizeLinear" => return self.dequantise(operator, source, store),
            "QuantizeLinear" if source.is_float() => return self.quantise(operator, view, store),
            _ => return None,
        };
        Some(Constant { view, ..*source })
    }

    /// An input that lists integers.
    ///
    /// The outer `None` is a list that is not constant, and the inner one a list that was left out.
    pub fn list(&self, operator: &Operator, position: usize, store: &Store) -> Option<Option<Vec<i64>>> {
        if operator.input(position).is_none() {
            return Some(None);
        }
        let view = &self.input(operator, position).filter(|constant| constant.view.count() <= LONGEST_LIST)?.view;
        Some(Some(view.values(store).into_iter().map(|value| value as i64).collect()))
    }

    fn split(&self, operator: &Operator, store: &Store) -> Option<Vec<Constant>> {
        let Constant { view, declared } = self.input(operator, 0)?;
        let axis = axis(operator.integer("axis", 0), view.rank()).ok()?;
        let total = view.shape[axis];
        let sizes = self.list(operator, 1, store)?;
        let mut start = 0;
        let part = |index: usize| {
            let length = match &sizes {
                Some(sizes) => usize::try_from(*sizes.get(index)?).ok().filter(|&length| length <= total - start)?,
                None => total.div_ceil(operator.outputs.len()).min(total - start),
            };
            start += length;
            Some(Constant { view: view.sliced(axis, start - length, length, 1), declared: *declared })
        };
        (0..operator.outputs.len()).map(part).collect()
    }

    fn dequantise(&self, operator: &Operator, source: &Constant, store: &Store) -> Option<Constant> {
        let (scale, zero_point) = self.quantisation(operator, &source.view, store)?;
        let step = match source.declared.stored_dtype()? {
            dtype if !dtype.is_float() => Conversion::Dequantise { scale, zero_point },
            dtype if dtype.is_float8() && zero_point.unless_zero().is_none() => Conversion::Scale(scale),
            _ => return None,
        };
        Some(Constant { view: source.view.then(&Arc::new(step))?, declared: self.input(operator, 1)?.declared })
    }

    fn quantise(&self, operator: &Operator, view: &StoredView, store: &Store) -> Option<Constant> {
        let declared = match (self.input(operator, 2), operator.integer("output_dtype", 0)) {
            (Some(zero_point), _) => zero_point.declared,
            (None, 0) => Declared::U8,
            (None, data_type) => Declared(data_type),
        };
        let levels = 2f64.powi(declared.bits()? as i32);
        let (mut scale, zero_point) = self.quantisation(operator, view, store)?;
        let lowest = match declared.stored_dtype()? {
            Dtype::I8 | Dtype::I16 => -levels / 2.0,
            Dtype::U8 | Dtype::U16 => 0.0,
            dtype if dtype.is_float8() && zero_point.unless_zero().is_none() && !scale.values.contains(&0.0) => {
                for value in &mut scale.values {
                    *value = value.recip();
                }
                let view = view.then(&Arc::new(Conversion::Scale(scale)))?.then(&Arc::new(Conversion::Round(dtype)))?;
                return Some(Constant { view, declared });
            }
            _ => return None,
        };
        let step = Conversion::Quantise { scale, zero_point, lowest, highest: lowest + levels - 1.0 };
        Some(Constant { view: view.then(&Arc::new(step))?, declared })
    }

    /// The scale and zero point of a QuantizeLinear or DequantizeLinear node.
    fn quantisation(&self, operator: &Operator, view: &StoredView, store: &Store) -> Option<(Parameter, Parameter)> {
        let along = axis(operator.integer("axis", 1), view.rank()).ok();
        let block = usize::try_from(operator.integer("block_size", 0)).ok()?.max(1);
        let parameter =
            |position, default| self.parameter(operator.input(position), default, view, (along, block), store);
        Some((parameter(1, 1.0)?, parameter(2, 0.0)?))
    }

    /// Ties the constant `value` to the elements of `view`.
    ///
    /// It is one number, or a vector that runs `along` an axis, or has the view's rank and serves
    /// `block` elements of that axis with each entry.
    pub fn parameter(
        &self,
        value: Option<WireId>,
        default: f64,
        view: &StoredView,
        (along, block): (Option<usize>, usize),
        store: &Store,
    ) -> Option<Parameter> {
        let Some(value) = value else { return Some(Parameter::constant(default)) };
        let source = &self.get(value)?.view;
        let mut shape = vec![1; view.rank()];
        let mut blocks = vec![1; view.rank()];
        if source.count() != 1 {
            blocks[along?] = block;
            match source.rank() {
                1 => shape[along?] = source.count(),
                rank if rank == view.rank() => shape.clone_from(&source.shape),
                _ => return None,
            }
        }
        view.parameter(self.numbers(source, store), &shape, &blocks, store)
    }
}

pub(super) fn cast(source: &Constant, declared: Declared) -> Option<Constant> {
    let view = &source.view;
    let from = source.declared.stored_dtype()?;
    let to = declared.dtype()?;
    let view = match (from.is_float(), to.is_float()) {
        _ if from == to => view.clone(),
        (_, true) if to.size() > from.size() => view.clone(),
        (_, true) => view.then(&Arc::new(Conversion::Round(to)))?,
        (false, false) if to == Dtype::I64 && from != Dtype::U64 => view.clone(),
        _ => return None,
    };
    Some(Constant { view, declared })
}

/// In Reshape's target, 0 copies the old length and one -1 takes what is left.
fn new_shape(view: &StoredView, target: &[i64], allow_zero: bool) -> Option<Vec<usize>> {
    let length = |(axis, &length): (usize, &i64)| match length {
        -1 => Some(1),
        0 if !allow_zero => view.shape.get(axis).copied(),
        _ => usize::try_from(length).ok(),
    };
    let mut shape: Vec<usize> = target.iter().enumerate().map(length).collect::<Option<_>>()?;
    let known = shape.iter().try_fold(1usize, |count, &length| count.checked_mul(length));
    // An empty tensor fits any shape with a -1, but strides must not overflow.
    let known = known.filter(|&count| count > 0 && isize::try_from(count).is_ok() && shape.len() <= HIGHEST_RANK)?;
    if let Some(free) = target.iter().position(|&length| length == -1) {
        shape[free] = view.count() / known;
    }
    (shape.iter().product::<usize>() == view.count()).then_some(shape)
}

fn slice(
    view: &StoredView,
    starts: &[i64],
    ends: &[i64],
    listed: Option<Vec<i64>>,
    steps: Option<Vec<i64>>,
) -> Option<StoredView> {
    let listed = listed.unwrap_or_else(|| (0..starts.len() as i64).collect());
    let mut sliced = view.clone();
    for (index, axis) in axes(&listed, view.rank()).ok()?.into_iter().enumerate() {
        let step =
            i128::from(steps.as_ref().map_or(Some(&1), |steps| steps.get(index)).copied().filter(|&step| step != 0)?);
        let size = Some(view.shape[axis] as i128).filter(|&size| size > 0)?;
        let from_end = |bound: &i64| i128::from(*bound) + if *bound < 0 { size } else { 0 };
        let start = from_end(starts.get(index)?);
        let end = from_end(ends.get(index)?);
        let (start, end) = if step > 0 {
            (start.clamp(0, size), end.clamp(0, size))
        } else {
            (start.clamp(0, size - 1), end.clamp(-1, size - 1))
        };
        let length = ((end - start + step - step.signum()) / step).max(0);
        sliced = sliced.sliced(axis, start as usize, length as usize, step as isize);
    }
    Some(sliced)
}
