//! The part of the report's page that shows a whole model: its steps, and its arena over time.

use serde_json::Value;

use super::markup::{Card, bar, grouped, list, text};
use crate::limits::human_bytes;

/// Neighbouring buffers get hues this many degrees apart.
const HUE_STEP: usize = 47;

/// The headline figures of a whole model: its cycles and its memory.
pub(super) fn cards(model: &Value) -> Vec<Card> {
    let mut cards = Vec::new();
    if let Some(cycles) = model["modelled_cycles"].as_u64() {
        cards.push(Card::new(grouped(cycles), "modelled cycles"));
    }
    let flash = if model["code_bytes"].is_null() { "flash, without the code" } else { "flash" };
    let sizes = [("flash_bytes", flash), ("ram_bytes", "RAM, with inputs and outputs"), ("arena_bytes", "arena")];
    for (key, label) in sizes {
        if let Some(bytes) = model[key].as_f64() {
            cards.push(Card::new(human_bytes(bytes), label));
        }
    }
    cards
}

/// The table of steps and the picture of the arena, or nothing if the report is not of a whole model.
pub(super) fn section(model: &Value) -> String {
    if model.is_null() {
        return String::new();
    }
    let total = model["modelled_cycles"].as_f64();
    let mut rows = String::new();
    for (number, step) in list(&model["steps"]).iter().enumerate() {
        let work = text(&step["work"]).unwrap_or_default();
        let source = text(&step["source"]).unwrap_or_default();
        rows += &format!("<tr><td>{number}<td>{work}<td>{source}");
        if let (Some(cycles), Some(total)) = (step["modelled_cycles"].as_u64(), total) {
            rows += &format!("<td>{}<td>{}", grouped(cycles), bar(cycles as f64 / total.max(1.0)));
        }
        rows.push('\n');
    }
    let cycles = if total.is_some() { "<th>Modelled cycles<th>Share" } else { "" };
    format!(
        "<h2>Steps</h2>\n<div class=\"scroll\"><table>\n<tr><th>Step<th>Work<th>Operator{cycles}\n{rows}</table></div>\n\
         <h2>Arena</h2>\n<p class=\"quiet\">Steps run from left to right, and addresses from top to bottom.</p>\n{}",
        arena(model)
    )
}

/// The SVG rectangle of a buffer: as wide as the steps that it lives through, and as high as its bytes.
fn rectangle(index: usize, buffer: &Value) -> Option<String> {
    let first = buffer["first_step"].as_u64()?;
    let last = buffer["last_step"].as_u64()?;
    let offset = &buffer["offset"];
    let bytes = &buffer["bytes"];
    let steps = last + 1 - first;
    let hue = index * HUE_STEP % 360;
    Some(format!(
        "<rect x=\"{first}\" y=\"{offset}\" width=\"{steps}\" height=\"{bytes}\" fill=\"hsl({hue} 55% 55% / 0.8)\">\
         <title>{bytes} bytes at {offset}, steps {first} to {last}</title></rect>\n"
    ))
}

/// An SVG picture of the arena, whose units are steps across and bytes down.
fn arena(model: &Value) -> String {
    let buffers = list(&model["buffers"]).iter().enumerate();
    let rectangles: String = buffers.filter_map(|(index, buffer)| rectangle(index, buffer)).collect();
    let steps = list(&model["steps"]).len().max(1);
    let bytes = &model["arena_bytes"];
    format!(
        "<svg role=\"img\" aria-label=\"The arena\" width=\"100%\" height=\"320\" viewBox=\"0 0 {steps} {bytes}\" \
         preserveAspectRatio=\"none\">\n{rectangles}</svg>\n"
    )
}
