//! The part of the report's page that shows what pruning bought: accuracy against cycles and bytes.

use serde_json::Value;

use super::markup::{Card, bar, grouped, list, text};
use crate::limits::human_bytes;

/// The keys of the metrics that a report may have, in the order that the page shows them.
const METRICS: [&str; 4] = ["top1", "agreement", "cosine", "perplexity"];

/// The headline figures of accuracy: each output's error and each metric, or that nothing was measured.
pub(super) fn cards(accuracy: &Value, layers: &[Value]) -> Vec<Card> {
    let mut cards = Vec::new();
    let outputs = list(&accuracy["outputs"]);
    for output in outputs {
        if let (Some(error), Some(name)) = (text(&output["error"]), text(&output["name"])) {
            cards.push(Card::new(error, format!("error of {name}")));
        }
    }
    for name in METRICS {
        let metric = &accuracy["metrics"][name];
        if let (Some(dense), Some(pruned)) = (text(&metric["dense"]), text(&metric["pruned"])) {
            cards.push(Card::new(format!("{dense} → {pruned}"), name));
        }
    }
    let drop = &accuracy["drop"];
    if let (Some(points), Some(error)) = (drop["points"].as_f64(), drop["standard_error"].as_f64()) {
        let metric = if drop["from"] == "agreement" { "agreement" } else { "top-1" };
        cards.push(Card::new(format!("{points:.1} ± {error:.1}"), format!("points of {metric} lost")));
    }
    let was_pruned = accuracy.is_object();
    if was_pruned && outputs.is_empty() && layers.iter().all(|layer| layer["error"].is_null()) {
        cards.push(Card::new("not checked", "accuracy, which needs --calibration"));
    }
    cards
}

/// The table of the choices that were tried, or nothing if there were none.
pub(super) fn section(accuracy: &Value) -> String {
    let trials = list(&accuracy["trials"]);
    let Some(dense) = trials.first() else { return String::new() };
    let metrics: Vec<&str> = METRICS.into_iter().filter(|&name| accuracy["metrics"][name].is_object()).collect();
    let headings: String = metrics.iter().map(|name| format!("<th>{name}")).collect();
    let rows: String = trials.iter().filter_map(|trial| trial_row(trial, dense, &metrics)).collect();
    let target = text(&accuracy["cycles_of"]["target"]).unwrap_or_default();
    format!(
        "<h2>Choices</h2>\n<div class=\"scroll\"><table>\n\
         <tr><th>Choice<th>Multiply-adds<th>Modelled cycles on {target}<th>Of dense<th>Weights<th>Error{headings}\n{rows}</table></div>\n"
    )
}

/// One choice's row, with a bar that compares its cycles with the dense model's.
fn trial_row(trial: &Value, dense: &Value, metrics: &[&str]) -> Option<String> {
    let choice = text(&trial["choice"])?;
    let macs = 100.0 * trial["macs"].as_f64()?;
    let cycles = trial["modelled_cycles"].as_u64()?;
    let share = bar(cycles as f64 / dense["modelled_cycles"].as_f64()?.max(1.0));
    let size = human_bytes(trial["bytes"].as_f64()?);
    let error = text(&trial["error"]).unwrap_or_default();
    let mut row = format!("<tr><td>{choice}<td>{macs:.1}%<td>{}<td>{share}<td>{size}<td>{error}", grouped(cycles));
    for &name in metrics {
        row += &format!("<td>{}", text(&trial["metrics"][name]["pruned"]).unwrap_or_default());
    }
    Some(row + "\n")
}
