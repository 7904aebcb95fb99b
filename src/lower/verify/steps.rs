//! Checks fused steps: each access stays inside its buffer, reads only what was written, and has the right type.
//!
//! What was written of a buffer is known only as the range from its first written element to its last.

use std::ops::Range;

use super::{Flaw, covers, is_writable};
use crate::graph::Graph;
use crate::lower::steps::{
    Access, BufferId, Buffers, Expression, Fused, Home, LayerStep, PointerFootprint, Step, Sweep, Term, Usage, Work,
};
use crate::matrix::Element;

struct StepChecker<'a> {
    buffers: &'a Buffers,
    /// For each buffer with a home of its own, the elements from the first that is written so far to the last.
    written: Vec<Range<isize>>,
}

pub(super) fn check(fused: &Fused, graph: &Graph) -> Result<(), Flaw> {
    let buffers = &fused.buffers;
    let filled = buffers.0.iter().map(|buffer| if is_writable(&buffer.home) { 0..0 } else { 0..buffer.count as isize });
    let mut checker = StepChecker { buffers, written: filled.collect() };
    for (number, step) in fused.steps.iter().enumerate() {
        checker.step(step, graph).map_err(|flaw| format!("step {number}, for {}: {flaw}", step.origin))?;
    }
    for (buffer, written) in buffers.0.iter().zip(&checker.written) {
        if let Home::Output(index) = buffer.home {
            require!(*written == (0..buffer.count as isize), "output {index} is not written in full");
        }
    }
    Ok(())
}

impl StepChecker<'_> {
    fn step(&mut self, step: &Step, graph: &Graph) -> Result<(), Flaw> {
        match &step.work {
            Work::Layer(layer) => self.layer(layer)?,
            Work::Sweeps(sweeps) => {
                for sweep in sweeps.iter().filter(|sweep| !sweep.shape.contains(&0)) {
                    self.sweep(sweep)?;
                }
            }
        }
        for (node, access) in &step.results {
            let ty = &graph.nodes[*node].ty;
            self.read(access, &ty.shape, ty.element)?;
        }
        Ok(())
    }

    fn sweep(&mut self, sweep: &Sweep) -> Result<(), Flaw> {
        let shape = &sweep.shape;
        require!(sweep.reduced.iter().all(|&axis| axis < shape.len()), "it reduces an axis that it does not have");
        let mut totals = Vec::new();
        for total in &sweep.totals {
            require!(total.terms.len() == sweep.totals[0].terms.len(), "its totals differ in their number of terms");
            for value in total.terms.iter().chain([&total.start]) {
                require!(
                    value.element == total.start.element,
                    "a total of {} has the term {value}",
                    total.start.element
                );
                self.expression(value, shape, &[])?;
            }
            totals.push(total.start.element);
        }
        for (_, value) in sweep.writes() {
            self.expression(value, shape, &totals)?;
        }
        for (to, value) in sweep.writes() {
            self.write(to, shape, value.element)?;
        }
        Ok(())
    }

    fn layer(&mut self, layer: &LayerStep) -> Result<(), Flaw> {
        check_layer_operands(layer)?;
        self.expression(&layer.x, &layer.shape, &[])?;
        self.expression(&layer.zero_point, &layer.shape, &[])?;
        let sum_element = layer.weights.element();
        let y = layer.y_image();
        if let Some(addend) = &layer.epilogue.addend {
            self.read(&Access { strides: y.access.strides.clone(), ..addend.clone() }, &y.shape, sum_element)?;
        }
        match &layer.finish {
            Some(finish) => {
                self.expression(&finish.value, &y.shape, &[sum_element])?;
                self.write(&finish.to, &y.shape, finish.value.element)
            }
            None => self.write(&y.access, &y.shape, sum_element),
        }
    }

    /// `totals` has the type of each total that the expression may refer to.
    fn expression(&self, value: &Expression, shape: &[usize], totals: &[Element]) -> Result<(), Flaw> {
        require!(is_well_typed(value, totals), "the types in {value} do not fit");
        match &value.term {
            Term::Load(access) => self.read(access, shape, value.element)?,
            Term::Lookup(table, shifts) => {
                // The shifts are checked when the model runs.
                self.read(table, shape, value.element)?;
                self.read(shifts, shape, Element::I32)?;
            }
            _ => {}
        }
        for operand in &value.operands {
            self.expression(operand, shape, totals)?;
        }
        Ok(())
    }

    fn read(&self, access: &Access, shape: &[usize], element: Element) -> Result<(), Flaw> {
        let (root, elements) = self.locate(access, shape, element)?;
        require!(covers(&self.written[root], &elements), "{access} is read before it is written");
        Ok(())
    }

    fn write(&mut self, access: &Access, shape: &[usize], element: Element) -> Result<(), Flaw> {
        let (root, elements) = self.locate(access, shape, element)?;
        require!(is_writable(&self.buffers[root].home), "{access} writes to an input or a constant");
        let written = &mut self.written[root];
        *written = if Range::is_empty(written) {
            elements
        } else {
            written.start.min(elements.start)..written.end.max(elements.end)
        };
        Ok(())
    }

    /// Checks an access against its buffer. Gives the root of that, and the elements of the root that the access spans.
    fn locate(&self, access: &Access, shape: &[usize], element: Element) -> Result<(BufferId, Range<isize>), Flaw> {
        let Some(buffer) = self.buffers.0.get(access.buffer) else { return Err(format!("{access} has no buffer")) };
        require!(buffer.element == element, "{access} holds {}, and is used as {element}", buffer.element);
        require!(access.strides.len() == shape.len(), "{access} does not have the axes of {shape:?}");
        let footprint = PointerFootprint::strided(Usage::Read, &access.strides, shape);
        let is_inside = covers(&(0..buffer.count as isize), &footprint.around(access.offset));
        require!(is_inside, "{access} over {shape:?} leaves its buffer of {} elements", buffer.count);
        let (root, start) = self.buffers.root(access.buffer);
        Ok((root, footprint.around(start as isize + access.offset)))
    }
}

/// A layer's weights and epilogue must suit its x.
fn check_layer_operands(layer: &LayerStep) -> Result<(), Flaw> {
    let &[outputs, group_channels, height, width] = layer.weights.shape() else {
        return Err("its weights do not have four axes".to_owned());
    };
    let fits_groups = group_channels * layer.groups == layer.channels() && outputs.is_multiple_of(layer.groups);
    require!(fits_groups && layer.window.kernel == [height, width], "its weights do not fit x and the window");
    let epilogue = &layer.epilogue;
    require!(
        epilogue.scales.len() == outputs && epilogue.bias.len() == outputs,
        "its epilogue does not fit its outputs"
    );
    require!(layer.y_stride >= layer.positions(), "the channels of y overlap");
    if layer.is_integer() {
        require!(matches!(layer.x.element, Element::I8 | Element::U8), "integer weights multiply {}", layer.x.element);
        let has_only_bias = epilogue.addend.is_none() && epilogue.bounds.low.or(epilogue.bounds.high).is_none();
        require!(has_only_bias, "an integer layer has an addend or bounds");
    } else {
        require!(layer.x.element == Element::F32, "float weights multiply {}", layer.x.element);
        require!(layer.finish.is_none(), "a float layer has a finish");
    }
    require!(!layer.is_depthwise() || epilogue.addend.is_none(), "a depthwise layer has an addend");
    Ok(())
}

/// Whether the root of an expression has the operands that its term takes, and the type that it gives.
fn is_well_typed(value: &Expression, totals: &[Element]) -> bool {
    let element = value.element;
    match (&value.term, &value.operands[..]) {
        (Term::Number(_) | Term::Load(_) | Term::Lookup(..), []) | (Term::Cast, [_]) => true,
        (&Term::Total(index), []) => totals.get(index) == Some(&element),
        (Term::Unary(_), [x]) => x.element == element,
        (Term::Binary(function), [a, b]) => {
            a.element == b.element && element == if function.is_comparison() { Element::Bool } else { a.element }
        }
        (Term::Select, [condition, a, b]) => {
            condition.element == Element::Bool && a.element == element && b.element == element
        }
        (Term::Entry(_), [index]) => index.element == Element::I32,
        (Term::Checked(_), [index]) => !index.element.is_float() && element == Element::I32,
        _ => false,
    }
}
