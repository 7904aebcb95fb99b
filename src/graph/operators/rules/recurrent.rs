//! RNN, GRU and LSTM, unrolled over the steps.
//!
//! What the inputs add to the gates does not depend on the state, so it is one product for all steps. Each step then
//! multiplies only its state by the recurrent weights.
//!
//! A *step* is one entry of the sequence, and `x` is `[steps, batch, features]`. The weights of all gates are stacked,
//! with `hidden` rows for each gate, so one product gives all gates side by side.

use super::quantised::{DynamicLevels, dynamic_levels};
use super::{SECOND_TRANSPOSED, counting, exact_shape, maps, stack};
use crate::error::{Result, bail};
use crate::graph::operators::call::Call;
use crate::graph::{Reduction, Unary, Value};
use crate::matrix::Element;

/// The kind of a recurrent layer.
#[derive(Clone, Copy, PartialEq)]
pub enum Cell {
    /// RNN.
    Plain,
    /// GRU.
    Gated,
    /// LSTM.
    LongShortTerm,
    /// ONNX Runtime's DynamicQuantizeLSTM: an LSTM whose products are between bytes.
    Quantised,
}

impl Cell {
    fn gates(self) -> usize {
        match self {
            Self::Plain => 1,
            Self::Gated => 3,
            Self::LongShortTerm | Self::Quantised => 4,
        }
    }

    fn usual_activations(self) -> &'static [&'static str] {
        match self {
            Self::Plain => &["Tanh"],
            Self::Gated => &["Sigmoid", "Tanh"],
            Self::LongShortTerm | Self::Quantised => &["Sigmoid", "Tanh", "Tanh"],
        }
    }
}

// The positions of the inputs.
const WEIGHTS: usize = 1;
const RECURRENCE: usize = 2;
const BIASES: usize = 3;
const LENGTHS: usize = 4;
const FIRST_STATE: usize = 5;
const PEEPHOLES: usize = 7;
/// The position of the quantised weights' scale. Their zero point follows, and then the recurrent weights' scale and
/// zero point.
const FIRST_SCALE: usize = 8;

// The indices of one direction's activations. A plain RNN has only the first, and only an LSTM has the last.
const GATE_ACTIVATION: usize = 0;
const CANDIDATE_ACTIVATION: usize = 1;
const MEMORY_ACTIVATION: usize = 2;

/// A function that the attribute `activations` names, in lower case, with its parameters.
#[derive(Clone)]
struct Activation {
    name: String,
    alpha: f64,
    beta: f64,
}

/// The activations of all directions. Each takes from the lists of alphas and betas only what it uses.
fn activations(call: &Call<'_>, cell: Cell, directions: usize) -> Result<Vec<Activation>> {
    let usual = cell.usual_activations().repeat(directions);
    let given = call.operator.attribute("activations").filter(|attribute| !attribute.texts.is_empty());
    let names = match given {
        Some(attribute) => attribute.texts.iter().map(String::as_str).collect(),
        None => usual.clone(),
    };
    if names.len() < usual.len() {
        bail!("found the activations {names:?}, expected {}", usual.len());
    }
    let listed = |name| call.operator.attribute(name).into_iter().flat_map(|attribute| &attribute.floats);
    let mut alphas = listed("activation_alpha");
    let mut betas = listed("activation_beta");
    let mut activations = Vec::new();
    for name in names {
        let name = name.to_lowercase();
        let (usual_alpha, usual_beta): (Option<f32>, Option<f32>) = match name.as_str() {
            "affine" | "scaledtanh" => (Some(1.0), Some(0.0)),
            "hardsigmoid" => (Some(0.2), Some(0.5)),
            "leakyrelu" => (Some(0.01), None),
            "thresholdedrelu" | "elu" => (Some(1.0), None),
            _ => (None, None),
        };
        let mut activation = Activation { name, alpha: 0.0, beta: 0.0 };
        if let Some(usual) = usual_alpha {
            activation.alpha = alphas.next().copied().unwrap_or(usual).into();
        }
        if let Some(usual) = usual_beta {
            activation.beta = betas.next().copied().unwrap_or(usual).into();
        }
        activations.push(activation);
    }
    Ok(activations)
}

impl Activation {
    fn apply(&self, call: &Call<'_>, x: &Value) -> Result<Value> {
        let Self { alpha, beta, .. } = *self;
        match self.name.as_str() {
            "sigmoid" => call.unary(Unary::Sigmoid, x),
            "tanh" => call.unary(Unary::Tanh, x),
            "relu" => call.max(x, 0.0),
            "affine" => call.add(&call.mul(x, alpha)?, beta),
            "scaledtanh" => call.mul(&call.unary(Unary::Tanh, &call.mul(x, beta)?)?, alpha),
            "hardsigmoid" => maps::hard_sigmoid(call, x, alpha, beta),
            "leakyrelu" => maps::leaky(call, x, &call.scalar(x.element(), alpha)),
            "thresholdedrelu" => maps::thresholded(call, x, alpha),
            "elu" => maps::elu(call, x, alpha),
            "softsign" => maps::softsign(call, x),
            "softplus" => maps::softplus(call, x),
            other => bail!("found the activation `{other}`, which ONNX does not define"),
        }
    }
}

/// Entry `index` of the first axis, without that axis.
fn entry(call: &Call<'_>, x: &Value, index: usize) -> Result<Value> {
    call.reshape(&call.slice(x, 0, index, 1)?, &x.shape()[1..])
}

/// One direction's weights, with a row for each output.
struct GateWeights {
    rows: Value,
    /// For integer rows, one scale in all or one for each row. `None` for floats.
    scales: Option<Value>,
}

impl GateWeights {
    /// The weights of direction `index` in the input at `position`.
    fn new(call: &Call<'_>, cell: Cell, position: usize, index: usize) -> Result<Self> {
        let stored = entry(call, call.operand(position)?, index)?;
        if cell != Cell::Quantised {
            return Ok(Self { rows: stored, scales: None });
        }
        let scale_position = FIRST_SCALE + 2 * (position - WEIGHTS);
        let scales = entry(call, call.operand(scale_position)?, index)?;
        let zero_points = entry(call, call.operand(scale_position + 1)?, index)?;
        // DynamicQuantizeLSTM stores a column for each output, where the float operators store a row.
        let columns = call.sub(&call.cast(&stored, Element::I32)?, &call.cast(&zero_points, Element::I32)?)?;
        Ok(Self { rows: call.transpose(&columns, &[1, 0])?, scales: Some(scales) })
    }

    /// Multiplies `x` by the weights. For integer weights, `x` is first rounded to bytes that span it.
    fn times(&self, call: &Call<'_>, x: &Value) -> Result<Value> {
        let Some(scales) = &self.scales else { return call.matmul(x, &self.rows, SECOND_TRANSPOSED) };
        let DynamicLevels { levels, scale, zero_point } = dynamic_levels(call, x)?;
        let centred = call.sub(&call.cast(&levels, Element::I32)?, &call.cast(&zero_point, Element::I32)?)?;
        let sums = call.matmul(&centred, &self.rows, SECOND_TRANSPOSED)?;
        call.mul(&call.cast(&sums, x.element())?, &call.mul(&scale, scales)?)
    }
}

/// Zeroes the steps that no sequence reaches, so that they do not widen the range that `x` is rounded in.
fn without_padding(call: &Call<'_>, x: &Value, lengths: &Value) -> Result<Value> {
    let lengths = call.reshape(&call.cast(lengths, Element::I64)?, &[lengths.count()])?;
    let longest = call.reduce(Reduction::Max, &lengths, &[0])?;
    call.select(&call.less(&counting(call, 0, x.shape()[0], 3)?, &longest)?, x, 0.0)
}

/// One direction of a layer. Its states are `[batch, hidden]`: the output, and for an LSTM also the memory.
struct Direction<'a> {
    call: &'a Call<'a>,
    cell: Cell,
    /// The length of a state.
    hidden: usize,
    activations: &'a [Activation],
    /// The weights that multiply the state.
    recurrence: GateWeights,
    /// The recurrent weights' bias in a GRU with `linear_before_reset`. The reset gate multiplies part of that bias, so
    /// it cannot be added to the inputs' bias ahead of time.
    late_bias: Option<Value>,
    /// The candidate's recurrent weights in a GRU without `linear_before_reset`. They multiply the state after the
    /// reset gate has scaled it, so they need a product of their own.
    after_reset: Option<Value>,
    /// An LSTM's weights from its memory to its gates.
    peepholes: Option<Value>,
}

/// The rule of all recurrent operators. Gives the outputs of all steps as `[steps, directions, batch, hidden]`, and
/// then each last state as `[directions, batch, hidden]`. With the attribute `layout`, the batch comes first.
pub fn unroll(call: &Call<'_>, cell: Cell) -> Result<Vec<Value>> {
    let backwards: &[bool] = match call.text("direction", "forward") {
        "forward" => &[false],
        "reverse" => &[true],
        "bidirectional" => &SECOND_TRANSPOSED,
        other => bail!("found direction = `{other}`, expected forward, reverse or bidirectional"),
    };
    let has_batch_first = call.flag("layout", false);
    let swapped = |x: &Value| if has_batch_first { call.transpose(x, &[1, 0, 2]) } else { Ok(x.clone()) };
    let mut x = swapped(call.operand(0)?)?;
    let [steps, batch, _] = exact_shape(&x)?;
    exact_shape::<3>(call.operand(RECURRENCE)?)?;
    if steps == 0 {
        bail!("its sequence is empty");
    }
    if let Some(lengths) = call.optional(LENGTHS)?
        && cell == Cell::Quantised
    {
        x = without_padding(call, &x, lengths)?;
    }
    let activations = activations(call, cell, backwards.len())?;
    let state_count = if matches!(cell, Cell::LongShortTerm | Cell::Quantised) { 2 } else { 1 };
    let mut sequences = Vec::new();
    let mut last_states = vec![Vec::new(); state_count];
    for (index, &is_backwards) in backwards.iter().enumerate() {
        let activations = &activations[index * cell.usual_activations().len()..];
        let (direction, from_inputs) = Direction::new(call, cell, index, activations, &x)?;
        let hidden = direction.hidden;
        let mut states = Vec::new();
        for position in FIRST_STATE..FIRST_STATE + state_count {
            states.push(match call.optional(position)? {
                Some(given) => call.reshape(&entry(call, &swapped(given)?, index)?, &[batch, hidden])?,
                None => call.broadcast(&call.scalar(x.element(), 0.0), &[batch, hidden])?,
            });
        }
        sequences.push(direction.run(&from_inputs, &mut states, is_backwards)?);
        for (last, state) in last_states.iter_mut().zip(states) {
            last.push(state);
        }
    }
    let sequence = stack(call, &sequences, 1)?;
    let mut outputs = vec![if has_batch_first { call.transpose(&sequence, &[2, 0, 1, 3])? } else { sequence }];
    for states in last_states {
        outputs.push(swapped(&stack(call, &states, 0)?)?);
    }
    Ok(outputs)
}

impl<'a> Direction<'a> {
    /// The direction with this index. Also gives what the inputs add to the gates at all steps, from one product.
    fn new(
        call: &'a Call<'a>,
        cell: Cell,
        index: usize,
        activations: &'a [Activation],
        x: &Value,
    ) -> Result<(Self, Value)> {
        let of_direction = |position: usize| call.optional(position)?.map(|all| entry(call, all, index)).transpose();
        let mut recurrence = GateWeights::new(call, cell, RECURRENCE, index)?;
        let [rows, hidden] = exact_shape(&recurrence.rows)?;
        let mut from_inputs = GateWeights::new(call, cell, WEIGHTS, index)?.times(call, x)?;
        if rows != cell.gates() * hidden || from_inputs.shape()[2] != rows {
            bail!("its weights do not have {} gates of {hidden}", cell.gates());
        }
        let resets_late = cell == Cell::Gated && call.flag("linear_before_reset", false);
        let mut late_bias = None;
        if let Some(biases) = of_direction(BIASES)? {
            // The inputs' biases come first, and then the recurrent ones.
            let mut early = call.slice(&biases, 0, 0, rows)?;
            let recurrent = call.slice(&biases, 0, rows, rows)?;
            if resets_late {
                late_bias = Some(recurrent);
            } else {
                early = call.add(&early, &recurrent)?;
            }
            from_inputs = call.add(&from_inputs, &early)?;
        }
        let mut after_reset = None;
        if cell == Cell::Gated && !resets_late {
            after_reset = Some(call.slice(&recurrence.rows, 0, 2 * hidden, hidden)?);
            recurrence.rows = call.slice(&recurrence.rows, 0, 0, 2 * hidden)?;
        }
        let peepholes = of_direction(PEEPHOLES)?;
        Ok((Self { call, cell, hidden, activations, recurrence, late_bias, after_reset, peepholes }, from_inputs))
    }

    /// The outputs of all steps, as `[steps, batch, hidden]`. Leaves the last states in `states`. Past the end of a
    /// sample's sequence, its outputs are 0 and its states do not change.
    fn run(&self, from_inputs: &Value, states: &mut Vec<Value>, is_backwards: bool) -> Result<Value> {
        let call = self.call;
        let [steps, batch, _] = exact_shape(from_inputs)?;
        let lengths = call.optional(LENGTHS)?.map(|lengths| call.reshape(lengths, &[batch, 1])).transpose()?;
        let mut outputs = Vec::new();
        for iteration in 0..steps {
            let step = if is_backwards { steps - 1 - iteration } else { iteration };
            let mut next = self.advance(&entry(call, from_inputs, step)?, states)?;
            let mut output = next[0].clone();
            if let Some(lengths) = &lengths {
                let is_within = call.less(step as f64, &call.cast(lengths, Element::I32)?)?;
                output = call.select(&is_within, &output, 0.0)?;
                for (new, old) in next.iter_mut().zip(states.iter()) {
                    *new = call.select(&is_within, &*new, old)?;
                }
            }
            outputs.push(output);
            *states = next;
        }
        if let Some(lengths) = &lengths {
            // A sequence of length 0 ends with states of zero, not with its initial states.
            for state in states {
                *state = call.select(&call.less(0.0, lengths)?, &*state, 0.0)?;
            }
        }
        if is_backwards {
            outputs.reverse();
        }
        stack(call, &outputs, 0)
    }

    /// The part of the last axis that belongs to the gate with this index.
    fn part(&self, x: &Value, index: usize) -> Result<Value> {
        self.call.slice(x, x.rank().saturating_sub(1), index * self.hidden, self.hidden)
    }

    /// Clips `x`, and applies the activation with this index.
    fn activate(&self, index: usize, x: &Value) -> Result<Value> {
        let call = self.call;
        let limit = call.float("clip", f32::INFINITY);
        let clipped = if limit.is_finite() { call.min(&call.max(x, -limit)?, limit)? } else { x.clone() };
        self.activations[index].apply(call, &clipped)
    }

    /// The states after one step.
    fn advance(&self, from_inputs: &Value, states: &[Value]) -> Result<Vec<Value>> {
        let call = self.call;
        let mut recurrent = self.recurrence.times(call, &states[0])?;
        if let Some(bias) = &self.late_bias {
            recurrent = call.add(&recurrent, bias)?;
        }
        match self.cell {
            Cell::Plain => Ok(vec![self.activate(GATE_ACTIVATION, &call.add(from_inputs, &recurrent)?)?]),
            Cell::Gated => Ok(vec![self.gated(from_inputs, &recurrent, &states[0])?]),
            Cell::LongShortTerm | Cell::Quantised => {
                self.long_short_term(&call.add(from_inputs, &recurrent)?, &states[1])
            }
        }
    }

    /// One step of a GRU, which gives its new state.
    fn gated(&self, from_inputs: &Value, recurrent: &Value, state: &Value) -> Result<Value> {
        const UPDATE: usize = 0;
        const RESET: usize = 1;
        const CANDIDATE: usize = 2;
        let call = self.call;
        let gate = |index: usize| {
            self.activate(GATE_ACTIVATION, &call.add(&self.part(from_inputs, index)?, &self.part(recurrent, index)?)?)
        };
        let update = gate(UPDATE)?;
        let reset = gate(RESET)?;
        let recalled = match &self.after_reset {
            Some(weights) => call.matmul(&call.mul(&reset, state)?, weights, SECOND_TRANSPOSED)?,
            None => call.mul(&reset, &self.part(recurrent, CANDIDATE)?)?,
        };
        let candidate =
            self.activate(CANDIDATE_ACTIVATION, &call.add(&self.part(from_inputs, CANDIDATE)?, &recalled)?)?;
        call.add(&call.mul(&call.sub(1.0, &update)?, &candidate)?, &call.mul(&update, state)?)
    }

    /// One step of an LSTM, which gives its output and its new memory.
    fn long_short_term(&self, gates: &Value, memory: &Value) -> Result<Vec<Value>> {
        const INPUT: usize = 0;
        const OUTPUT: usize = 1;
        const FORGET: usize = 2;
        const CANDIDATE: usize = 3;
        let call = self.call;
        let gate = |index: usize, memory: &Value| {
            let mut sum = self.part(gates, index)?;
            if let Some(peepholes) = &self.peepholes {
                sum = call.add(&sum, &call.mul(&self.part(peepholes, index)?, memory)?)?;
            }
            self.activate(GATE_ACTIVATION, &sum)
        };
        let input = gate(INPUT, memory)?;
        let forget = if call.flag("input_forget", false) { call.sub(1.0, &input)? } else { gate(FORGET, memory)? };
        let candidate = self.activate(CANDIDATE_ACTIVATION, &self.part(gates, CANDIDATE)?)?;
        let memory = call.add(&call.mul(&forget, memory)?, &call.mul(&input, &candidate)?)?;
        let output = call.mul(&gate(OUTPUT, &memory)?, &self.activations[MEMORY_ACTIVATION].apply(call, &memory)?)?;
        Ok(vec![output, memory])
    }
}
