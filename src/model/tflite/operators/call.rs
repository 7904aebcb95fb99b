//! One operator of a TFLite graph as its rule sees it: its operands and options, checked, and the network to add to.

use std::ops::{Deref, DerefMut};

use super::{Arranged, Rule};
use crate::error::{Result, bail};
use crate::graph::WireId;
use crate::graph::operators::axis;
use crate::io::tflite::{TfliteOperator, TfliteTensor};
use crate::limits::HIGHEST_RANK;
use crate::matrix::Element;
use crate::model::tflite::importer::Importer;
use crate::model::tflite::layout::AxisOrder;
use crate::model::tflite::levels::Bounds;

pub(in crate::model::tflite) struct Call<'a, 'graph> {
    importer: &'a mut Importer<'graph>,
    pub operator: &'graph TfliteOperator,
    /// The operator's first result.
    pub result: &'graph TfliteTensor,
}

impl<'graph> Deref for Call<'_, 'graph> {
    type Target = Importer<'graph>;

    fn deref(&self) -> &Self::Target {
        self.importer
    }
}

impl DerefMut for Call<'_, '_> {
    fn deref_mut(&mut self) -> &mut Self::Target {
        self.importer
    }
}

impl<'a, 'graph> Call<'a, 'graph> {
    /// Applies an operator's rule, and gives each of its results.
    pub fn apply_rule(
        importer: &'a mut Importer<'graph>,
        operator: &'graph TfliteOperator,
        rule: Rule,
    ) -> Result<Vec<Arranged>> {
        let tensors = &importer.graph.tensors;
        for tensor in operator.inputs.iter().flatten().chain(&operator.outputs).map(|&index| &tensors[index]) {
            require_computable(tensor)?;
        }
        let Some(&first) = operator.outputs.first() else { bail!("it has no result") };
        let mut call = Self { importer, operator, result: &tensors[first] };
        let results = match rule {
            Rule::One(rule) => vec![rule(&mut call)?],
            Rule::Many(rule) => rule(&mut call)?,
        };
        if results.len() != operator.outputs.len() {
            bail!("found {} results, expected {}", operator.outputs.len(), results.len());
        }
        Ok(results)
    }

    pub fn optional(&self, position: usize) -> Option<&'graph TfliteTensor> {
        Some(&self.importer.graph.tensors[(*self.operator.inputs.get(position)?)?])
    }

    pub fn operand(&self, position: usize) -> Result<&'graph TfliteTensor> {
        let Some(tensor) = self.optional(position) else { bail!("its input {position} is missing") };
        Ok(tensor)
    }

    /// An operand that has the type of the result, and is quantised if that is.
    pub fn alike(&self, position: usize) -> Result<&'graph TfliteTensor> {
        let tensor = self.operand(position)?;
        if tensor.declared != self.result.declared {
            bail!("found an input of {} for a result of {}", tensor.declared, self.result.declared);
        }
        Ok(tensor)
    }

    /// An operand of arithmetic. It has the type of the result, and both are quantised if they are bytes.
    pub fn number(&self, position: usize) -> Result<&'graph TfliteTensor> {
        let tensor = self.alike(position)?;
        let is_byte = tensor.declared.element()?.dtype().size() == 1;
        if tensor.is_quantised() != is_byte || self.result.is_quantised() != is_byte {
            bail!("found {} {} a scale", tensor.declared, if is_byte { "without" } else { "with" });
        }
        Ok(tensor)
    }

    /// As [`Self::number`], for an operator whose rounding in LiteRT spc does not have.
    pub fn unquantised(&self, position: usize) -> Result<&'graph TfliteTensor> {
        if self.result.is_quantised() {
            bail!("on quantised tensors");
        }
        self.number(position)
    }

    /// An operand that is a constant list of integers, with at most two for each axis of a tensor.
    pub fn integers(&self, position: usize) -> Result<Vec<i64>> {
        let tensor = self.operand(position)?;
        let is_short = tensor.data.as_ref().is_none_or(|data| data.len() <= 2 * HIGHEST_RANK * size_of::<i64>());
        let list = is_short.then(|| self.constants.elements(tensor)).flatten();
        match list.filter(|list| matches!(list.element(), Element::I32 | Element::I64)) {
            Some(list) => {
                Ok(list.integers().iter().map(|&entry| entry.clamp(i32::MIN.into(), i32::MAX.into())).collect())
            }
            None => bail!("its input {position} is no constant list of integers"),
        }
    }

    /// An operand that is a constant list of exactly `count` integers.
    pub fn counted(&self, position: usize, count: usize) -> Result<Vec<i64>> {
        let list = self.integers(position)?;
        if list.len() != count {
            bail!("its input {position} has {} entries, expected {count}", list.len());
        }
        Ok(list)
    }

    /// An operand that is a constant, and names one of `rank` axes.
    pub fn axis(&self, position: usize, rank: usize) -> Result<usize> {
        axis(self.counted(position, 1)?[0], rank)
    }

    /// An operand that lists integers, as i64. It may be computed from the shapes of tensors.
    pub fn lengths(&mut self, position: usize) -> Result<WireId> {
        if let Ok(list) = self.integers(position) {
            return Ok(self.list(&list));
        }
        let tensor = self.operand(position)?;
        let wire = self.wire(tensor, AxisOrder::File)?;
        Ok(self.cast(wire, Element::I64))
    }

    /// The wire of an operand that the result has the rank of, in the order that it is to be had in.
    pub fn as_it_is(&mut self, tensor: &TfliteTensor) -> Result<Arranged> {
        require_rank(self.result, tensor.rank())?;
        let order = self.order_of(tensor);
        Ok((self.wire(tensor, order)?, order))
    }

    /// The activation function that is fused into the operator.
    pub fn activation(&self) -> Result<Bounds> {
        const FUNCTIONS: [Bounds; 4] = [Bounds::NONE, Bounds::RELU, Bounds::RELU_N1_TO_1, Bounds::RELU6];
        let number = self.operator.integer("activation");
        let Some(&bounds) = FUNCTIONS.get(number as usize) else { bail!("found the fused activation {number}") };
        Ok(bounds)
    }

    /// The operator's result, for real numbers that its activation function has not been applied to.
    pub fn finish(&mut self, real: WireId, order: AxisOrder) -> Result<Arranged> {
        let bounds = self.activation()?;
        Ok((self.importer.quantise(real, self.result, bounds)?, order))
    }
}

pub(super) fn require_rank(tensor: &TfliteTensor, rank: usize) -> Result<()> {
    if tensor.rank() != rank {
        bail!("`{}` has {} axes, expected {rank}", tensor.name, tensor.rank());
    }
    Ok(())
}

fn require_computable(tensor: &TfliteTensor) -> Result<()> {
    if let Some(oddity) = tensor.oddity {
        bail!("`{}` is {oddity}", tensor.name);
    }
    match tensor.declared.element() {
        Ok(Element::I16) if tensor.is_quantised() => bail!("on 16-bit activations"),
        Ok(_) => Ok(()),
        Err(_) => bail!("on {} elements", tensor.declared),
    }
}
