//! The part of the report's page that shows what pruning bought: accuracy against cycles and bytes.

use serde_json::Value;

use super::html::{bar, grouped, list, text};
use crate::limits::human_bytes;

const METRICS: [&str; 4] = ["top1", "agreement", "cosine", "perplexity"];

/// Each figure with its label.
pub(super) fn cards(accuracy: &Value) -> Vec<(String, String)> {
    let card = |name: &str| {
        let metric = &accuracy["metrics"][name];
        Some((format!("{} → {}", text(&metric["dense"])?, text(&metric["pruned"])?), name.to_owned()))
    };
    METRICS.into_iter().filter_map(card).collect()
}

pub(super) fn section(accuracy: &Value) -> String {
    let trials = list(&accuracy["trials"]);
    let Some(dense) = trials.first() else { return String::new() };
    let metrics = || METRICS.into_iter().filter(|&name| accuracy["metrics"][name].is_object());
    let row = |trial: &Value| {
        let cycles = trial["modelled_cycles"].as_u64()?;
        let bytes = trial["bytes"].as_f64()?;
        let share = bar(cycles as f64 / dense["modelled_cycles"].as_f64()?.max(1.0));
        let figures = [&trial["error"]].into_iter().chain(metrics().map(|name| &trial["metrics"][name]["pruned"]));
        let figures: String = figures.map(|figure| format!("<td>{}", text(figure).unwrap_or_default())).collect();
        let choice = text(&trial["choice"])?;
        let macs = 100.0 * trial["macs"].as_f64()?;
        Some(format!(
            "<tr><td>{choice}<td>{macs:.1}%<td>{}<td>{share}<td>{}{figures}\n",
            grouped(cycles),
            human_bytes(bytes)
        ))
    };
    let headings: String = metrics().map(|name| format!("<th>{name}")).collect();
    format!(
        "<h2>Choices</h2>\n<div class=\"scroll\"><table>\n\
         <tr><th>Choice<th>Multiply-adds<th>Modelled cycles<th>Of dense<th>Weights<th>Error{headings}\n{}</table></div>\n",
        trials.iter().filter_map(row).collect::<String>()
    )
}
