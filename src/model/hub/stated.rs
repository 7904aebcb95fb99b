//! What a `config.json` says of the tensors themselves, whatever their architecture.

use std::path::Path;

use super::config::HubConfig;
use crate::error::Result;
use crate::io::checkpoint::{Stated, StatedScheme};
use crate::limits::Limits;

/// Reads whether the head is tied to the embedding table, and how the weights are quantised.
pub(in crate::model) fn read_stated(path: &Path, limits: &Limits) -> Result<Stated> {
    let config = HubConfig::open(path, limits)?;
    // A model that also takes images or sound keeps the settings of its language model apart.
    let text = config.section("text_config")?;
    let mut schemes = Vec::new();
    let mut ties_head = false;
    for part in [&config].into_iter().chain(&text) {
        ties_head |= part.ties_head()?;
        for key in ["quantization_config", "compression_config"] {
            if let Some(quantisation) = part.section(key)? {
                schemes.extend(schemes_of(&quantisation)?);
            }
        }
    }
    Ok(Stated { ties_head, schemes })
}

/// The schemes that a section such as `quantization_config` states.
fn schemes_of(quantisation: &HubConfig) -> Result<Vec<StatedScheme>> {
    let mut schemes = Vec::new();
    // Transformers' fine-grained FP8.
    if let Some(block) = quantisation.block("weight_block_size")? {
        schemes.push(StatedScheme { bits: u8::BITS as usize, block: Some(block) });
    }
    // compressed-tensors, which has a scheme for each group of modules.
    if let Some(groups) = quantisation.section("config_groups")? {
        for name in groups.keys() {
            let Some(group) = groups.section(name)? else { continue };
            if let Some(weights) = group.section("weights")? {
                schemes.push(scheme_of(&weights)?);
            }
        }
    }
    Ok(schemes)
}

/// The scheme of one group of modules, as compressed-tensors states it.
fn scheme_of(weights: &HubConfig) -> Result<StatedScheme> {
    // A group size of -1 stands for a whole row.
    let has_groups = weights.number("group_size", 0.0)? > 0.0;
    let block = match weights.text("strategy", if has_groups { "group" } else { "tensor" })? {
        "block" => weights.block("block_structure")?,
        "group" | "tensor_group" if has_groups => weights.size_if_any("group_size")?.map(|size| [1, size]),
        _ => None,
    };
    Ok(StatedScheme { bits: weights.size("num_bits", u8::BITS as usize)?, block })
}
