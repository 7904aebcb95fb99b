//! Steps as text: a few words for reports, and in full for `--dump`.

use std::fmt::{self, Display};

use super::{Access, Expression, Fused, Home, LayerStep, ModelPlan, Sweep, Term, Work};
use crate::error::one_line;
use crate::graph::Op;
use crate::matrix::Element;

/// How the description of a step starts, if it checks indices and prepares them for a later step. Folders store this.
pub(crate) const INDEX_CHECK: &str = "check";

/// A shape such as `3x4`, without its axes of length 1.
fn shape_text(lengths: &[usize]) -> String {
    let lengths: Vec<String> = lengths.iter().filter(|&&length| length != 1).map(usize::to_string).collect();
    if lengths.is_empty() { "1".to_owned() } else { lengths.join("x") }
}

impl Work {
    /// A few words on the work. Of several sweeps, the largest speaks for all.
    pub fn description(&self) -> String {
        match self {
            Self::Layer(layer) => layer.description(),
            Self::Sweeps(sweeps) => match sweeps.iter().max_by_key(|sweep| sweep.shape.iter().product::<usize>()) {
                Some(largest) => largest.description(),
                None => "nothing".to_owned(),
            },
        }
    }
}

impl LayerStep {
    fn description(&self) -> String {
        let outputs = self.outputs();
        let positions = self.batch() * self.positions();
        let kernel = &self.window.kernel;
        let mut text = match self.terms() {
            _ if self.is_depthwise() => format!("depthwise {}x{} of {outputs}", kernel[0], kernel[1]),
            terms if kernel[..] == [1, 1] => format!("product {outputs}x{terms}"),
            terms => format!("conv {}x{} as {outputs}x{terms}", kernel[0], kernel[1]),
        };
        text += &format!(" at {positions}{}", if self.is_integer() { " in i8" } else { "" });
        let epilogue = &self.epilogue;
        let parts = [
            ("scale", epilogue.scales.iter().any(|&scale| scale != 1.0)),
            ("bias", epilogue.bias.iter().any(|&bias| bias != 0.0)),
            ("sum", epilogue.addend.is_some()),
            ("clamp", epilogue.bounds.low.or(epilogue.bounds.high).is_some()),
            ("rescale", self.finish.is_some()),
        ];
        for (name, is_fused) in parts {
            if is_fused {
                text += &format!(" + {name}");
            }
        }
        text
    }
}

impl Sweep {
    fn description(&self) -> String {
        let terms: Vec<&Term> = self.expressions().flat_map(Expression::terms).collect();
        let kind = match self.totals.first() {
            Some(total) => total.reduction.name(),
            None if terms.iter().any(|term| matches!(term, Term::Checked(_))) => INDEX_CHECK,
            None if terms.iter().any(|term| matches!(term, Term::Lookup(..))) => "gather",
            None if terms.len() == 1 => "copy",
            None => "map",
        };
        format!("{kind} over {}", shape_text(&self.shape))
    }
}

impl Display for Access {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "b{}+{}{:?}", self.buffer, self.offset, self.strides)
    }
}

impl Display for Expression {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.term {
            Term::Number(bits) if self.element == Element::F32 => write!(f, "{:?}", f32::from_bits(*bits as u32))?,
            Term::Number(number) => write!(f, "{number}")?,
            Term::Load(access) => write!(f, "{access}")?,
            Term::Lookup(table, shifts) => write!(f, "{table} at {shifts}")?,
            Term::Entry(list) => write!(f, "b{list}")?,
            Term::Total(index) => write!(f, "t{index}")?,
            Term::Unary(function) => write!(f, "{}", Op::Unary(*function))?,
            Term::Binary(function) => write!(f, "{}", Op::Binary(*function))?,
            Term::Select => write!(f, "select")?,
            Term::Cast => write!(f, "{}", self.element)?,
            Term::Checked(length) => write!(f, "below_{length}")?,
        }
        if !self.operands.is_empty() {
            write!(f, "({})", self.operands.iter().map(Self::to_string).collect::<Vec<_>>().join(", "))?;
        }
        Ok(())
    }
}

impl Display for Sweep {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "    for {:?}, reducing {:?}:", self.shape, self.reduced)?;
        for (index, total) in self.totals.iter().enumerate() {
            let terms: Vec<String> = total.terms.iter().map(Expression::to_string).collect();
            writeln!(f, "        t{index} = {:?} of {}, {}", total.reduction, total.start, terms.join(", "))?;
        }
        for (to, value) in self.writes() {
            writeln!(f, "        {to} = {value}")?;
        }
        Ok(())
    }
}

impl Display for Fused {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (number, step) in self.steps.iter().enumerate() {
            writeln!(f, "step {number}: {}  # {}", step.work.description(), one_line(&step.origin))?;
            match &step.work {
                Work::Layer(layer) => {
                    writeln!(f, "    b{} = layer({}) for {:?}", layer.y, layer.x, layer.shape)?;
                    if let Some(finish) = &layer.finish {
                        writeln!(f, "        {} = {}", finish.to, finish.value)?;
                    }
                }
                Work::Sweeps(sweeps) => {
                    for sweep in sweeps {
                        sweep.fmt(f)?;
                    }
                }
            }
        }
        for (id, buffer) in self.buffers.0.iter().enumerate() {
            match buffer.home {
                Home::Input(index) => writeln!(f, "b{id} is input {index}")?,
                Home::Output(index) => writeln!(f, "b{id} is output {index}")?,
                Home::Within(outer, offset) => writeln!(f, "b{id} is b{outer}+{offset}")?,
                Home::Constant(_) | Home::Arena => {}
            }
        }
        Ok(())
    }
}

impl Display for ModelPlan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (number, step) in self.steps.iter().enumerate() {
            writeln!(f, "step {number}: {}  # {}", step.description, one_line(&step.origin))?;
            for round in &step.rounds {
                writeln!(f, "    {} times:", round.count)?;
                for call in &round.calls {
                    write!(f, "        routine {}", call.routine.number)?;
                    for &pointer in &call.pointers {
                        let (base, offset) = self.address(pointer);
                        write!(f, " {base:?}+{offset}/{}", pointer.advance)?;
                    }
                    writeln!(f)?;
                }
            }
        }
        writeln!(f, "arena: {} bytes, constants: {} bytes", self.arena_bytes, self.constants.bytes.len())
    }
}
