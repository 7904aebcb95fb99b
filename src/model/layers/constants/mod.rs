//! Follows stored tensors through the operators that only rearrange or rescale them.
//!
//! The result of such an operator is not computed. It is a view, which leads from each of its elements back to a stored
//! one, so that a weight which is pruned at the product can be zeroed in the file. Anything that cannot be followed
//! exactly is not followed, and the tensor is then reported as skipped.

mod arithmetic;
mod quantisation;
mod rearranging;

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::error::{Context, Result};
use crate::graph::{Network, Operator, Stored, WireId};
use crate::io::store::{Conversion, Store, StoredView};
use crate::limits::Limits;
use crate::matrix::{Declared, Dtype};
use crate::model::stored_size;
pub(super) use quantisation::ScaleAxis;

/// Shapes, axes and bounds are assumed never to be longer than this.
const LONGEST_LIST: usize = 1024;

/// A value that is a view of stored tensors.
#[derive(Clone)]
pub(crate) struct Constant {
    pub view: StoredView,
    /// The type that the network takes it as.
    pub declared: Declared,
}

impl Constant {
    pub fn is_float(&self) -> bool {
        self.declared.stored_dtype().is_some_and(Dtype::is_float)
    }

    /// Another view, of the same type.
    fn with_view(&self, view: StoredView) -> Self {
        Self { view, declared: self.declared }
    }

    /// The value after a Cast, if that widens it or rounds it to floats.
    fn cast(&self, declared: Declared) -> Option<Self> {
        let from = self.declared.stored_dtype()?;
        let to = declared.dtype()?;
        let widens_to_float = to.is_float() && to.size() > from.size();
        let widens_to_integer = to == Dtype::I64 && !from.is_float() && from != Dtype::U64;
        let view = if from == to || widens_to_float || widens_to_integer {
            self.view.clone()
        } else if to.is_float() {
            converted(&self.view, Conversion::Round(to))?
        } else {
            return None;
        };
        Some(Self { view, declared })
    }
}

/// The view whose elements are those of `view` after one more conversion.
pub(super) fn converted(view: &StoredView, conversion: Conversion) -> Option<StoredView> {
    view.then(&Arc::new(conversion))
}

/// For each wire of a network, the view of stored tensors that it is, if it is one.
pub(crate) struct StoredConstants {
    values: Vec<Option<Constant>>,
    /// For each operator that was followed, the input that its result comes from. Concat's comes from all.
    followed_inputs: Vec<Option<usize>>,
    /// For each wire, whether the layers that it leads to are numbered after the others.
    is_numbered_late: Vec<bool>,
    /// The tensors of the store that hold bools.
    bools: HashSet<usize>,
    /// Roughly the memory spent so far. A node of a few bytes can copy a large view or scale.
    spent_bytes: AtomicU64,
    /// The size of the model's files.
    stored_bytes: u64,
}

/// What an operator makes of its constant inputs.
struct Followed {
    outputs: Vec<Constant>,
    /// The input that the outputs are views of.
    input: usize,
    /// Whether the operator does arithmetic, and does not only rearrange, cast or dequantise.
    is_arithmetic: bool,
}

impl StoredConstants {
    /// Follows the stored tensors through the network's operators, in their order.
    pub fn trace(network: &Network, store: &Store, limits: &Limits) -> Result<Self> {
        let mut constants = Self::of_stored(network, store);
        for operator in &network.operators {
            let followed = Follower { network, constants: &constants, store, operator }.follow();
            constants.followed_inputs.push(followed.as_ref().map(|followed| followed.input));
            if let Some(followed) = followed {
                constants.add_outputs(operator, followed);
            }
            constants.check_memory(limits)?;
        }
        Ok(constants)
    }

    /// The wires that carry stored tensors, before any operator is followed.
    fn of_stored(network: &Network, store: &Store) -> Self {
        let bools = network.stored.iter().filter(|stored| stored.declared == Declared::BOOL);
        let mut constants = Self {
            values: vec![None; network.wires.len()],
            followed_inputs: Vec::new(),
            is_numbered_late: vec![false; network.wires.len()],
            bools: bools.filter_map(|stored| stored.slot.clone().ok()).collect(),
            spent_bytes: AtomicU64::new(0),
            stored_bytes: stored_size(store) as u64,
        };
        for (id, wire) in network.wires.iter().enumerate() {
            let Some(stored) = wire.stored else { continue };
            let Stored { shape, slot, declared, .. } = &network.stored[stored];
            constants.is_numbered_late[id] = declared.dtype().is_none();
            if let Ok(slot) = *slot {
                constants.is_numbered_late[id] |= store.tensors[slot].is_packed();
                constants.values[id] =
                    Some(Constant { view: StoredView::of_tensor(slot, shape.clone()), declared: *declared });
            }
        }
        constants
    }

    fn add_outputs(&mut self, operator: &Operator, followed: Followed) {
        let is_numbered_late = followed.is_arithmetic || operator.reads().any(|wire| self.is_numbered_late[wire]);
        for (&wire, constant) in operator.outputs.iter().zip(followed.outputs) {
            self.spend(constant.view.footprint());
            if let Some(wire) = wire {
                self.values[wire] = Some(constant);
                self.is_numbered_late[wire] = is_numbered_late;
            }
        }
    }

    pub fn get(&self, wire: WireId) -> Option<&Constant> {
        self.values[wire].as_ref()
    }

    /// An input of an operator, if it is there and is constant.
    pub fn input(&self, operator: &Operator, position: usize) -> Option<&Constant> {
        self.get(operator.input(position)?)
    }

    /// The number on a wire, if it is a constant of one element.
    pub fn scalar(&self, wire: WireId, store: &Store) -> Option<f64> {
        let view = &self.get(wire)?.view;
        if view.count() == 1 { view.each_value(store).next() } else { None }
    }

    /// An input of an operator, if it is there and is a constant list of integers.
    pub fn list(&self, operator: &Operator, position: usize, store: &Store) -> Option<Vec<i64>> {
        let view = &self.input(operator, position)?.view;
        if view.count() > LONGEST_LIST {
            return None;
        }
        Some(view.values(store).into_iter().map(|value| value as i64).collect())
    }

    /// The real values of a scale, a zero point or a bias, which count as memory spent.
    pub fn numbers(&self, view: &StoredView, store: &Store) -> Vec<f64> {
        self.spend(view.count().saturating_mul(size_of::<f64>()));
        view.values(store)
    }

    /// If the operator with this index was followed, the input that its result comes from.
    pub fn followed_input(&self, operator: usize) -> Option<usize> {
        self.followed_inputs[operator]
    }

    /// Whether the layers that a wire leads to are numbered after the others.
    pub fn is_numbered_late(&self, wire: WireId) -> bool {
        self.is_numbered_late[wire]
    }

    pub fn holds_bools(&self, view: &StoredView) -> bool {
        view.leaves().iter().any(|leaf| self.bools.contains(&leaf.tensor))
    }

    /// Notes memory that was spent, for [`Self::check_memory`].
    pub fn spend(&self, bytes: usize) {
        self.spent_bytes.store(self.spent_bytes.load(Relaxed).saturating_add(bytes as u64), Relaxed);
    }

    /// Fails if too much memory was spent, in all or for the size of the files. The second stops a small file early.
    pub fn check_memory(&self, limits: &Limits) -> Result<()> {
        const STEP: &str = "following its weights through the graph";
        let spent = self.spent_bytes.load(Relaxed);
        limits.check_ratio(self.stored_bytes, spent).at(STEP)?;
        limits.check_memory(STEP, spent.into())
    }
}

/// Works out what one operator makes of the constants so far. Its methods give `None` for what cannot be followed.
struct Follower<'a> {
    network: &'a Network,
    constants: &'a StoredConstants,
    store: &'a Store,
    operator: &'a Operator,
}

impl Follower<'_> {
    fn follow(&self) -> Option<Followed> {
        if let Some((result, input)) = self.arithmetic() {
            return Some(Followed { outputs: vec![result], input, is_arithmetic: true });
        }
        let source = self.input(0)?;
        let outputs = match self.operator.kind.as_str() {
            "Split" => self.split(source)?,
            "Cast" => vec![source.cast(Declared(self.operator.integer("to", 0)))?],
            "DequantizeLinear" | "com.microsoft.DequantizeLinear" => vec![self.dequantised(source)?],
            "QuantizeLinear" | "com.microsoft.QuantizeLinear" if source.is_float() => vec![self.quantised(source)?],
            _ => vec![source.with_view(self.rearranged(&source.view)?)],
        };
        Some(Followed { outputs, input: 0, is_arithmetic: false })
    }

    fn input(&self, position: usize) -> Option<&Constant> {
        self.constants.input(self.operator, position)
    }
}
