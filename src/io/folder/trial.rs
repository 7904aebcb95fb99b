//! `NAME.trial.json`, with which a compiled model can be checked when its source is not at hand.
//!
//! It says where each step leaves its results, and holds *sketches* of what they should be: a few sums with seeded
//! signs, which are far smaller than the tensors and change with any one element.

use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use crate::matrix::Element;

/// The whole of the file.
#[derive(Serialize, Deserialize)]
pub(crate) struct Trial {
    /// A call that takes more instructions is taken to be endless.
    pub most_instructions: u64,
    /// For each input, the least and the greatest number of the seeded sample. None if no sample suited the model.
    pub ranges: Option<Vec<[f64; 2]>>,
    /// The probes of the steps in their order, and then one for each output.
    pub probes: Vec<Probe>,
    /// The exercises, in the order of their steps. An older folder has none.
    pub exercises: Option<Vec<RecordedExercise>>,
}

/// A tensor in the model's memory.
#[derive(Serialize, Deserialize)]
pub(crate) struct Probe {
    /// The step that computes it. None for an output, as it is when the model ends.
    pub step: Option<usize>,
    /// The last step that may read it from the arena.
    pub last_read: Option<usize>,
    /// The output that holds it, if the arena does not.
    pub output: Option<usize>,
    /// Where the tensor starts in the arena or the output, in bytes.
    pub offset: usize,
    pub dtype: Element,
    pub shape: Vec<usize>,
    /// The stride of each axis, in elements.
    pub strides: Vec<isize>,
    /// Whether it depends on an inexact float that was rounded to a whole number, which a last bit can tip.
    pub drifts: bool,
    /// The sketch of its value for the seeded sample. None if that holds a NaN.
    pub sketch: Option<Sketch>,
}

/// A few numbers that change with any one of a tensor's.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) struct Sketch {
    /// The root of the sum of the squares.
    pub norm: f32,
    /// Each element is added into one of these sums, with a seeded sign.
    pub sums: [f32; 8],
}

/// How to run one step alone.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Exercise {
    /// The steps to run, in order. Any before the last make operands that cannot be drawn.
    pub steps: Vec<usize>,
    pub operands: Vec<SeededOperand>,
    /// The probes to judge.
    pub results: Vec<usize>,
}

/// A tensor that an exercise fills with seeded numbers.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct SeededOperand {
    /// The input of the model that it is, if any.
    pub input: Option<usize>,
    /// The probes that hold it.
    pub probes: Vec<usize>,
    pub draw: Draw,
}

/// The kind of numbers that suit an operand.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) enum Draw {
    /// Floats of about this size, and far larger and smaller ones.
    #[serde(rename = "floats")]
    Floats { size: f32, is_positive: bool },
    /// Quantised levels around a zero point.
    #[serde(rename = "levels")]
    Levels { zero_point: i32 },
    /// Each index into a table in turn.
    #[serde(rename = "indices")]
    Indices { count: u64 },
    /// Truths, counts and other integers.
    #[serde(rename = "integers")]
    Integers,
}

/// An exercise with the results that the evaluator gave when the model was compiled.
#[derive(Serialize, Deserialize)]
pub(crate) struct RecordedExercise {
    #[serde(flatten)]
    pub exercise: Exercise,
    /// How many times the steps are run, each time on other operands.
    pub rounds: usize,
    /// The channels that no round moved off a bound, or gave a known value.
    pub unexercised: usize,
    /// A sketch for each of the exercise's results.
    pub sketches: Vec<ChannelSketch>,
}

/// For each class of rounds and each group of a result's channels, a sum of its elements with seeded signs.
#[derive(Serialize, Deserialize)]
pub(crate) struct ChannelSketch {
    /// For each class, the size of a usual element.
    pub scales: Vec<f32>,
    /// Each sum, and how far right code may be from it.
    #[serde(serialize_with = "as_base64", deserialize_with = "from_base64")]
    pub sums: Vec<[f32; 2]>,
}

/// Stores the sums as their little-endian bytes, which is much shorter than a JSON list.
fn as_base64<S: Serializer>(sums: &[[f32; 2]], serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_str(&BASE64.encode(bytemuck::cast_slice::<_, u8>(sums)))
}

fn from_base64<'a, D: Deserializer<'a>>(deserializer: D) -> Result<Vec<[f32; 2]>, D::Error> {
    let bytes = BASE64.decode(String::deserialize(deserializer)?).map_err(de::Error::custom)?;
    Ok(bytemuck::pod_collect_to_vec(&bytes))
}
