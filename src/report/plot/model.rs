//! The part of the report's page that shows a whole model: its steps, and its arena over time.

use serde_json::Value;

use super::html::{bar, grouped, list, text};
use crate::limits::human_bytes;

/// Neighbouring buffers get hues this many degrees apart.
const HUE_STEP: usize = 47;

/// Each figure with its label.
pub(super) fn cards(model: &Value) -> Vec<(String, String)> {
    let cycles = model["modelled_cycles"].as_u64().map(|cycles| (grouped(cycles), "modelled cycles".to_owned()));
    let flash = if model["code_bytes"].is_null() { "flash, without the code" } else { "flash" };
    let sizes = [("flash_bytes", flash), ("ram_bytes", "RAM, with inputs and outputs"), ("arena_bytes", "arena")];
    let sizes =
        sizes.into_iter().filter_map(|(key, label)| Some((human_bytes(model[key].as_f64()?), label.to_owned())));
    cycles.into_iter().chain(sizes).collect()
}

pub(super) fn section(model: &Value) -> String {
    if model.is_null() {
        return String::new();
    }
    let total = model["modelled_cycles"].as_f64();
    let row = |(number, step): (usize, &Value)| {
        let [work, source] = ["work", "source"].map(|key| text(&step[key]).unwrap_or_default());
        let cells =
            |(cycles, total): (u64, f64)| format!("<td>{}<td>{}", grouped(cycles), bar(cycles as f64 / total.max(1.0)));
        let cycles = step["modelled_cycles"].as_u64().zip(total).map(cells).unwrap_or_default();
        format!("<tr><td>{number}<td>{work}<td>{source}{cycles}\n")
    };
    let rows: String = list(&model["steps"]).iter().enumerate().map(row).collect();
    let cycles = if total.is_some() { "<th>Modelled cycles<th>Share" } else { "" };
    format!(
        "<h2>Steps</h2>\n<div class=\"scroll\"><table>\n<tr><th>Step<th>Work<th>Operator{cycles}\n{rows}</table></div>\n\
         <h2>Arena</h2>\n<p class=\"quiet\">Steps run from left to right, and addresses from top to bottom.</p>\n{}",
        arena(model)
    )
}

fn arena(model: &Value) -> String {
    let rectangle = |(index, buffer): (usize, &Value)| {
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
    };
    let rectangles: String = list(&model["buffers"]).iter().enumerate().filter_map(rectangle).collect();
    let steps = list(&model["steps"]).len().max(1);
    let bytes = &model["arena_bytes"];
    format!(
        "<svg role=\"img\" aria-label=\"The arena\" width=\"100%\" height=\"320\" viewBox=\"0 0 {steps} {bytes}\" \
         preserveAspectRatio=\"none\">\n{rectangles}</svg>\n"
    )
}
