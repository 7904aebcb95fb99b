//! The HTML of the report's page. It is made from the report's JSON, so the two cannot disagree.
//!
//! From the top, the page has headline figures, warnings, the parts on accuracy and on a whole model, a table of the
//! layers, a section with each layer's pictures, and what was skipped.

use std::collections::BTreeMap;

use base64::Engine;
use serde_json::Value;

use super::markup::{Card, bar, escape, grouped, list, text};
use super::views::Picture;
use super::{MOST_LAYERS, accuracy, model};
use crate::error::Result;
use crate::io::folder::Fields;
use crate::limits::human_bytes;
use crate::report::percent;

/// The pictures of each layer, by its index. Each comes with the name of the stage that it shows.
pub(super) type Gallery = BTreeMap<usize, Vec<(&'static str, Picture)>>;

/// A column of the table of layers. It is shown if any layer has a cell for it.
struct LayerColumn {
    heading: &'static str,
    cell: fn(&Value) -> Option<String>,
}

const COLUMNS: [LayerColumn; 12] = [
    LayerColumn { heading: "Shape", cell: |layer| Some(format!("{} × {}", layer["rows"], layer["cols"])) },
    LayerColumn { heading: "Type", cell: |layer| text(&layer["dtype"]) },
    LayerColumn { heading: "Pattern", cell: pattern_cell },
    LayerColumn { heading: "Non-zeros", cell: |layer| text(&layer["nnz"]) },
    LayerColumn { heading: "Longest row", cell: |layer| text(&layer["row_lengths"]["max"]) },
    LayerColumn { heading: "Magnitude kept", cell: |layer| layer["magnitude_kept"].as_f64().map(percent) },
    LayerColumn { heading: "Error", cell: |layer| text(&layer["error"]) },
    LayerColumn { heading: "Bytes before", cell: |layer| layer["bytes_before"].as_f64().map(human_bytes) },
    LayerColumn { heading: "Bytes after", cell: |layer| layer["bytes_after"].as_f64().map(human_bytes) },
    LayerColumn { heading: "After / before", cell: size_ratio_cell },
    LayerColumn { heading: "Code", cell: |layer| layer["code_bytes"].as_f64().map(human_bytes) },
    LayerColumn { heading: "Modelled cycles", cell: |layer| text(cycles(layer)?) },
];

fn pattern_cell(layer: &Value) -> Option<String> {
    match text(&layer["pattern"]) {
        None if layer["left_dense"].is_string() => Some("dense".to_owned()),
        pattern => pattern,
    }
}

fn size_ratio_cell(layer: &Value) -> Option<String> {
    let before = layer["bytes_before"].as_f64()?;
    let after = layer["bytes_after"].as_f64()?;
    Some(bar(after / before.max(1.0)))
}

/// A layer's modelled cycles, under whichever name its target gives them.
fn cycles(layer: &Value) -> Option<&Value> {
    ["modelled_cycles", "total_cycles", "cycles", "stream_cycles"].iter().find_map(|&key| layer["stats"].get(key))
}

/// The whole page. `options` are those of the build folder, if one was written.
pub(super) fn render(report: &Value, options: Option<&Fields>, gallery: &Gallery) -> Result<String> {
    let layers = list(&report["layers"]);
    let chosen_by = options.map(|options| format!("<p class=\"quiet\">{}</p>", flags(options))).unwrap_or_default();
    let warnings: String = list(&report["warnings"])
        .iter()
        .chain(report.get("violation"))
        .filter_map(text)
        .map(|warning| format!("<p class=\"warning\">{warning}</p>\n"))
        .collect();
    let sections = layers.iter().map(|layer| layer_section(layer, gallery)).collect::<Result<String>>()?;
    let skipped = skipped_section(list(&report["skipped"]));
    let whole = accuracy::section(&report["accuracy"]) + &model::section(&report["model"]);
    let undrawn =
        if layers.len() > MOST_LAYERS { format!(" The first {MOST_LAYERS} layers have them.") } else { String::new() };
    Ok(format!(
        r#"<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>spc report</title>
<style>
{}</style>
<h1>spc report</h1>
{chosen_by}
<div class="cards">{}</div>
{warnings}{whole}<div class="scroll"><table>
{}</table></div>
<p class="quiet">In the pictures, <i class="weight"></i> is a non-zero and <i class="padding"></i> is padding or a bubble.{undrawn}</p>
{sections}{skipped}</html>
"#,
        include_str!("page.css"),
        cards(report, layers),
        table(layers)
    ))
}

fn skipped_section(skipped: &[Value]) -> String {
    let mut items = String::new();
    for tensor in skipped {
        if let (Some(source), Some(reason)) = (text(&tensor["source"]), text(&tensor["reason"])) {
            items += &format!("<li><b>{source}</b> {}: {reason}</li>\n", tensor["shape"]);
        }
    }
    if items.is_empty() { items } else { format!("<h2>Skipped</h2>\n<ul>\n{items}</ul>\n") }
}

/// The sum of a figure over the layers that have it, or `None` if none does.
fn total(layers: &[Value], figure: fn(&Value) -> Option<&Value>) -> Option<f64> {
    layers.iter().filter_map(|layer| figure(layer)?.as_f64()).reduce(|a, b| a + b)
}

/// The headline figures.
fn cards(report: &Value, layers: &[Value]) -> String {
    let mut cards = vec![Card::new(layers.len().to_string(), if layers.len() == 1 { "layer" } else { "layers" })];
    if let Some(before) = total(layers, |layer| layer.get("bytes_before"))
        && let Some(after) = total(layers, |layer| layer.get("bytes_after"))
    {
        let figure = format!("{} → {}", human_bytes(before), human_bytes(after));
        cards.push(Card::new(figure, format!("dense and packed: {:.1}%", 100.0 * after / before.max(1.0))));
    }
    if let Some(cycles) = total(layers, cycles) {
        cards.push(Card::new(grouped(cycles as u64), "modelled cycles"));
    }
    cards.extend(model::cards(&report["model"]));
    cards.extend(accuracy::cards(&report["accuracy"], layers));
    cards.iter().map(Card::html).collect()
}

/// The rows of the table of layers, each with a link to the layer's section.
fn table(layers: &[Value]) -> String {
    let is_filled = |column: &&LayerColumn| layers.iter().any(|layer| (column.cell)(layer).is_some());
    let columns: Vec<&LayerColumn> = COLUMNS.iter().filter(is_filled).collect();
    let headings: String = columns.iter().map(|column| format!("<th>{}", column.heading)).collect();
    let mut html = format!("<tr><th>Layer{headings}\n");
    for layer in layers {
        let name = text(&layer["name"]).unwrap_or_default();
        html += &format!("<tr><td><a href=\"#layer{}\">{name}</a>", layer["index"]);
        for column in &columns {
            html += &format!("<td>{}", (column.cell)(layer).unwrap_or_default());
        }
        html.push('\n');
    }
    html
}

/// A picture with its caption. The PNG is embedded, so that the page needs no other file.
fn figure(stage: &str, picture: &Picture) -> Result<String> {
    let data = base64::engine::general_purpose::STANDARD.encode(picture.image.to_png()?);
    let caption = escape(&picture.caption);
    Ok(format!(
        "<figure><figcaption><b>{stage}</b>{caption}</figcaption>\
         <img alt=\"{stage}: {caption}\" src=\"data:image/png;base64,{data}\"></figure>\n"
    ))
}

/// A layer's pictures, and beside them the facts that the table has no room for.
fn layer_section(layer: &Value, gallery: &Gallery) -> Result<String> {
    let mut figures = String::new();
    if let Some(index) = layer["index"].as_u64()
        && let Some(pictures) = gallery.get(&(index as usize))
    {
        for (stage, picture) in pictures {
            figures += &figure(stage, picture)?;
        }
    }
    let mut facts = String::new();
    for key in ["source", "left_dense", "row_lengths"] {
        describe(key, &layer[key], &mut facts);
    }
    describe("", &layer["stats"], &mut facts);
    let index = &layer["index"];
    let name = text(&layer["name"]).unwrap_or_default();
    Ok(format!("<h2 id=\"layer{index}\">{name}</h2>\n<section>\n{figures}<dl>{facts}</dl></section>\n"))
}

/// Adds a term for each figure in `value`, however deep.
fn describe(name: &str, value: &Value, facts: &mut String) {
    match value {
        Value::Object(fields) => {
            for (key, value) in fields {
                describe(&format!("{name} {key}"), value, facts);
            }
        }
        Value::Array(items) => {
            for (item, place) in items.iter().zip(1..) {
                describe(&format!("{name} #{place}"), item, facts);
            }
        }
        _ => {
            if let Some(definition) = text(value) {
                let term = escape(name.replace('_', " ").trim());
                *facts += &format!("<dt>{term}<dd>{definition}");
            }
        }
    }
}

/// A build folder's options, as they would be written on the command line.
fn flags(options: &Fields) -> String {
    let mut words = Vec::new();
    for (key, value) in options {
        let flag = format!("--{}", key.replace('_', "-"));
        match value {
            Value::Bool(false) => {}
            Value::Bool(true) => words.push(flag),
            Value::String(text) => words.push(format!("{flag} {text}")),
            _ => words.push(format!("{flag} {value}")),
        }
    }
    escape(&words.join(" "))
}
