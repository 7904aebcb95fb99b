//! Rotary position embeddings (RoPE), by which Llama and its kin tell attention where each token is.
//!
//! Each pair of a head's channels is rotated by an angle: the token's position times that pair's frequency.

use std::f64::consts::TAU;

use super::config::HubConfig;
use super::draft::{NetworkDraft, TokenWires};
use crate::error::{Result, bail};
use crate::graph::{Attribute, Tensor, WireId};
use crate::matrix::Declared;

/// The default of `rope_theta`, whose powers the frequencies are.
const USUAL_BASE: f64 = 1e4;

/// The keys that the section `rope_scaling` or `rope_parameters` may have.
const ROPE_KEYS: &[&str] = &[
    "rope_type",
    "type",
    "rope_theta",
    "partial_rotary_factor",
    "factor",
    "low_freq_factor",
    "high_freq_factor",
    "original_max_position_embeddings",
];

/// The cosines and the sines of each position's angles.
pub(super) struct Rotation {
    cosines: WireId,
    sines: WireId,
    positions_by_sample: WireId,
}

impl Rotation {
    /// Adds the angles for heads of `head_size` channels, in a model of at most so many `positions`.
    pub fn add(draft: &mut NetworkDraft<'_>, tokens: &TokenWires, head_size: usize, positions: usize) -> Result<Self> {
        let frequencies = frequencies(draft.config, head_size, positions)?;
        let frequencies = draft.constant(Tensor::from_f32(&[frequencies.len()], &frequencies));
        let last_axis = draft.integers(&[1], &[1]);
        let real_positions = draft.add_with("Cast", &[tokens.positions], "to", Attribute::integer(Declared::F32.0));
        let column = draft.add("Unsqueeze", &[real_positions, last_axis]);
        let angles = draft.add("Mul", &[column, frequencies]);
        let cosines = draft.add("Cos", &[angles]);
        let sines = draft.add("Sin", &[angles]);
        Ok(Self { cosines, sines, positions_by_sample: tokens.positions_by_sample })
    }

    /// Rotates queries or keys that have so many `heads`.
    pub fn apply(&self, draft: &mut NetworkDraft<'_>, x: WireId, heads: usize) -> WireId {
        let inputs = [x, self.cosines, self.sines, self.positions_by_sample];
        draft.add_with("RotaryEmbedding", &inputs, "num_heads", Attribute::integer(heads as i64))
    }
}

/// For each pair of a head's channels, its angle for one position.
fn frequencies(config: &HubConfig, head_size: usize, positions: usize) -> Result<Vec<f32>> {
    let section = config.section("rope_scaling")?.or(config.section("rope_parameters")?);
    let scaling = match &section {
        Some(rope) => RopeScaling::read(rope, config, positions)?,
        None => RopeScaling::None,
    };
    // A setting in the section overrides the same one outside it.
    let rope = section.as_ref().unwrap_or(config);
    let base = rope.number("rope_theta", config.number("rope_theta", USUAL_BASE)?)?;
    if rope.number("partial_rotary_factor", config.number("partial_rotary_factor", 1.0)?)? != 1.0 {
        bail!("it sets `partial_rotary_factor`, which spc does not implement");
    }
    let frequency = |pair: usize| scaling.apply(base.powf(-2.0 * pair as f64 / head_size as f64)) as f32;
    Ok((0..head_size / 2).map(frequency).collect())
}

/// How the rotation is slowed down for a context longer than the one that was trained.
enum RopeScaling {
    None,
    Linear {
        factor: f64,
    },
    /// Only the pairs that revolve fewer than `high` times in the `context` are slowed, and fully below `low`.
    Llama3 {
        factor: f64,
        low: f64,
        high: f64,
        context: f64,
    },
}

impl RopeScaling {
    fn read(rope: &HubConfig, config: &HubConfig, positions: usize) -> Result<Self> {
        const CONTEXT: &str = "original_max_position_embeddings";
        let scaling = match rope.text("rope_type", rope.text("type", "default")?)? {
            "default" => Self::None,
            "linear" => Self::Linear { factor: rope.required_number("factor")? },
            "llama3" => Self::Llama3 {
                factor: rope.required_number("factor")?,
                low: rope.required_number("low_freq_factor")?,
                high: rope.required_number("high_freq_factor")?,
                context: config.number(CONTEXT, rope.number(CONTEXT, positions as f64)?)?,
            },
            other => bail!("its `rope_type` is {other}, which spc does not implement"),
        };
        rope.refuse_unknown(&[ROPE_KEYS])?;
        Ok(scaling)
    }

    fn apply(&self, frequency: f64) -> f64 {
        match *self {
            Self::None => frequency,
            Self::Linear { factor } => frequency / factor,
            Self::Llama3 { factor, low, high, context } => {
                let unscaled_share = match context * frequency / TAU {
                    revolutions if revolutions < low => 0.0,
                    revolutions if revolutions > high => 1.0,
                    revolutions => (revolutions - low) / (high - low),
                };
                frequency * (unscaled_share + (1.0 - unscaled_share) / factor)
            }
        }
    }
}
