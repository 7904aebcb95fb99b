//! Applies the rules to a network's operators. Its builder decides whether that runs the model or lowers it.

use std::collections::{HashMap, HashSet};

use super::Loader;
use super::call::{Call, Item};
use super::table::{Rule, entry, unknown_operators};
use crate::error::{Context, Result, bail};
use crate::graph::{Builder, Network, Operator, Value, WireId};

/// Fails if any of `operators` is unknown, and names one of each such kind.
pub(crate) fn require_rules(network: &Network, operators: &[usize]) -> Result<()> {
    let unknown = unknown_operators(network, operators);
    if !unknown.is_empty() {
        bail!("spc does not know these operators: {}", unknown.join(", "));
    }
    Ok(())
}

/// Takes an operator's index, a wire that it reads and that wire's value, and gives the value that it gets instead.
type OnRead<'a> = dyn Fn(usize, WireId, &Value) -> Result<Value> + 'a;

/// Walks a network's operators in order, and keeps what their wires carry.
pub(crate) struct Interpreter<'a> {
    pub(super) network: &'a Network,
    pub(super) builder: &'a Builder,
    load: &'a Loader<'a>,
    /// What the wires carry. The caller fills in the inputs.
    pub items: HashMap<WireId, Item>,
    /// A hook on every input of every operator, with which training rounds the activations.
    pub on_read: Option<&'a OnRead<'a>>,
}

impl<'a> Interpreter<'a> {
    pub fn new(network: &'a Network, builder: &'a Builder, load: &'a Loader<'a>) -> Self {
        Self { network, builder, load, items: HashMap::new(), on_read: None }
    }

    /// What `targets` carry. Fails before any work if an operator on the way is unknown.
    pub fn compute(&mut self, targets: &[WireId]) -> Result<Vec<Item>> {
        let order = self.network.schedule(targets, |wire| self.items.contains_key(&wire))?;
        require_rules(self.network, &order)?;
        let is_target: HashSet<WireId> = targets.iter().copied().collect();
        self.run(&order, &|wire| is_target.contains(&wire))?;
        targets.iter().map(|&wire| self.item(wire)).collect()
    }

    /// The model's outputs, with their names.
    pub fn outputs(mut self) -> Result<Vec<(String, Value)>> {
        let wires: Vec<WireId> = self.network.outputs.iter().map(|port| port.wire).collect();
        let items = self.compute(&wires)?;
        let mut outputs = Vec::new();
        for (wire, item) in wires.into_iter().zip(items) {
            let name = self.network.name(wire);
            let value = item.value().at(format_args!("output `{name}`"))?;
            outputs.push((name.to_owned(), value.clone()));
        }
        Ok(outputs)
    }

    /// What `targets` carry, as the outputs of a graph that is only evaluated.
    pub fn unnamed_outputs(mut self, targets: &[WireId]) -> Result<Vec<(String, Value)>> {
        self.compute(targets)?.iter().map(|item| Ok((String::new(), item.value()?.clone()))).collect()
    }

    /// Runs operators in this order. What a wire carries is dropped after its last use, unless it `is_kept`.
    pub fn run(&mut self, order: &[usize], is_kept: &dyn Fn(WireId) -> bool) -> Result<()> {
        let network = self.network;
        let mut uses_left: HashMap<WireId, usize> = HashMap::new();
        for wire in order.iter().flat_map(|&index| network.operators[index].reads()) {
            *uses_left.entry(wire).or_default() += 1;
        }
        for &index in order {
            let operator = &network.operators[index];
            // The output of a Constant is a stored tensor, which is loaded when it is read.
            if operator.output().is_some_and(|wire| network.wires[wire].stored.is_some()) {
                continue;
            }
            let results = self.apply(index).map_err(|error| error.at(network.place(operator)))?;
            for (wire, result) in operator.outputs.iter().zip(results) {
                if let Some(wire) = wire.filter(|&wire| uses_left.contains_key(&wire) || is_kept(wire)) {
                    self.items.insert(wire, result);
                }
            }
            for wire in operator.reads() {
                let left = uses_left.entry(wire).and_modify(|left| *left -= 1).or_default();
                if *left == 0 && !is_kept(wire) {
                    self.items.remove(&wire);
                }
            }
        }
        Ok(())
    }

    /// What a wire carries. A stored tensor is loaded when it is first read.
    pub fn item(&mut self, wire: WireId) -> Result<Item> {
        if let Some(item) = self.items.get(&wire) {
            return Ok(item.clone());
        }
        let name = self.network.name(wire);
        let Some(stored) = self.network.wires[wire].stored else { bail!("nothing gives `{name}` a value") };
        let tensor = (self.load)(stored).at(format_args!("tensor `{name}`"))?;
        let item = Item::Tensor(self.builder.constant(tensor));
        self.items.insert(wire, item.clone());
        Ok(item)
    }

    /// Applies the rule of the operator with this index, and gives its outputs.
    fn apply(&mut self, index: usize) -> Result<Vec<Item>> {
        let network = self.network;
        let builder = self.builder;
        let operator = &network.operators[index];
        builder.set_origin(|| network.place(operator).into());
        let mut inputs = self.inputs_of(operator)?;
        if let Some(on_read) = self.on_read {
            for (item, wire) in inputs.iter_mut().zip(&operator.inputs) {
                if let (Some(Item::Tensor(value)), &Some(wire)) = (item, wire) {
                    *value = on_read(index, wire, value)?;
                }
            }
            // The hook may have named its own nodes.
            builder.set_origin(|| network.place(operator).into());
        }
        let call = Call { builder, network, operator, inputs, load: self.load, seed: index as u64 };
        let results = match (operator.kind.as_str(), entry(&operator.kind)) {
            ("If", _) => self.branch(&call)?,
            ("Loop", _) => self.repeat(&call)?,
            (_, Some((_, Rule::One(rule)))) => vec![Item::Tensor(rule(&call)?)],
            (_, Some((_, Rule::Many(rule)))) => rule(&call)?.into_iter().map(Item::Tensor).collect(),
            (_, Some((_, Rule::Item(rule)))) => vec![rule(&call)?],
            (_, None) => bail!("spc does not know this operator"),
        };
        if let Some(position) = (results.len()..operator.outputs.len()).find(|&position| call.is_wanted(position)) {
            bail!("spc does not compute its output {position}");
        }
        Ok(results)
    }

    fn inputs_of(&mut self, operator: &Operator) -> Result<Vec<Option<Item>>> {
        operator.inputs.iter().map(|wire| wire.map(|wire| self.item(wire)).transpose()).collect()
    }

    /// An interpreter for a body of `operator`, which sees what that captures.
    pub(super) fn within(&mut self, operator: &Operator) -> Self {
        let captured = operator.captures.iter().filter_map(|wire| Some((*wire, self.items.get(wire)?.clone())));
        Self { items: captured.collect(), ..*self }
    }
}
