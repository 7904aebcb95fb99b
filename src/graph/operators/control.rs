//! If and Loop, the operators that run bodies. In a recorded graph their conditions must be constant, and a Loop is
//! unrolled.

use super::Interpreter;
use super::call::{Call, Item, only_integer};
use crate::error::{Result, bail};
use crate::graph::{Body, Tensor, Type, Value};
use crate::matrix::Element;

/// The body that an attribute holds.
fn body<'a>(call: &Call<'a>, name: &str) -> Result<&'a Body> {
    match call.operator.attribute(name).and_then(|attribute| attribute.body.as_ref()) {
        Some(body) => Ok(body),
        None => bail!("it has no {name}"),
    }
}

impl Interpreter<'_> {
    /// Runs the branch of an If that its condition picks.
    pub(super) fn branch(&mut self, call: &Call<'_>) -> Result<Vec<Item>> {
        let holds = call.fixed_integer(0)? != 0;
        let taken = body(call, if holds { "then_branch" } else { "else_branch" })?;
        self.within(call.operator).compute(&taken.outputs)
    }

    /// Runs a Loop. Its body takes the iteration's number, the condition and the carried values. It gives the next
    /// condition, the next carried values, and values that are stacked over all iterations.
    pub(super) fn repeat(&mut self, call: &Call<'_>) -> Result<Vec<Item>> {
        const TRIP_COUNT: usize = 0;
        const CONDITION: usize = 1;
        const FIRST_CARRIED: usize = 2;
        let body = body(call, "body")?;
        let setting = |position: usize| call.item(position).map(|_| call.fixed_integer(position)).transpose();
        let most_iterations = setting(TRIP_COUNT)?;
        let condition = setting(CONDITION)?;
        let mut carried: Vec<Item> = call.inputs.iter().skip(FIRST_CARRIED).flatten().cloned().collect();
        if body.inputs.len() != FIRST_CARRIED + carried.len() || body.outputs.len() <= carried.len() {
            bail!("its body does not take and give the {} values that it carries", carried.len());
        }
        if most_iterations.is_none() && condition.is_none() {
            bail!("it has neither a count nor a condition, so it never ends");
        }
        let mut stacks: Vec<Vec<Value>> = vec![Vec::new(); body.outputs.len() - 1 - carried.len()];
        let mut goes_on = condition != Some(0);
        let mut iteration = 0;
        while goes_on && iteration < most_iterations.unwrap_or(i64::MAX) {
            call.check_graph_size()?;
            let mut inner = self.within(call.operator);
            // The condition that the body is given is always true, or this iteration would not run.
            let counters = [call.indices(&[], &[iteration]), call.scalar(Element::Bool, 1.0)].map(Item::Tensor);
            let carried_count = carried.len();
            inner.items.extend(body.inputs.iter().copied().zip(counters.into_iter().chain(carried)));
            let results = inner.compute(&body.outputs)?;
            if condition.is_some() {
                let Some(holds) = call.known(results[0].value()?)? else {
                    bail!("its condition must be a constant here, but depends on the model's inputs")
                };
                goes_on = only_integer(&holds)? != 0;
            }
            carried = results[1..=carried_count].to_vec();
            for (stack, result) in stacks.iter_mut().zip(&results[1 + carried_count..]) {
                let value = result.value()?;
                stack.push(call.reshape(value, &[&[1], value.shape()].concat())?);
                call.check_size(&Type::new(value.element(), &[stack.len(), value.count()]))?;
            }
            iteration += 1;
        }
        for stack in stacks {
            let stacked = if stack.is_empty() {
                call.constant(Tensor::zeros(Type::new(Element::F32, &[0])))
            } else {
                call.concat(&stack, 0)?
            };
            carried.push(Item::Tensor(stacked));
        }
        Ok(carried)
    }
}
