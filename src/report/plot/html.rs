//! The text of the report's page. It is made from the report's JSON, so the two cannot disagree.

use base64::Engine;
use serde_json::Value;

use super::page::Gallery;
use super::{MOST_LAYERS, accuracy, model};
use crate::error::Result;
use crate::io::folder::Fields;
use crate::limits::human_bytes;

/// A column is shown if any layer has a cell for it.
type Column = (&'static str, fn(&Value) -> Option<String>);

const COLUMNS: [Column; 12] = [
    ("Shape", |layer| Some(format!("{} × {}", layer["rows"], layer["cols"]))),
    ("Type", |layer| text(&layer["dtype"])),
    ("Pattern", |layer| text(&layer["pattern"]).or(layer["left_dense"].as_str().map(|_| "dense".to_owned()))),
    ("Non-zeros", |layer| text(&layer["nnz"])),
    ("Longest row", |layer| text(&layer["row_lengths"]["max"])),
    ("Magnitude kept", |layer| layer["magnitude_kept"].as_f64().map(|share| format!("{:.1}%", 100.0 * share))),
    ("Error", |layer| text(&layer["error"])),
    ("Bytes before", |layer| layer["bytes_before"].as_f64().map(human_bytes)),
    ("Bytes after", |layer| layer["bytes_after"].as_f64().map(human_bytes)),
    ("After / before", |layer| Some(bar(layer["bytes_after"].as_f64()? / layer["bytes_before"].as_f64()?.max(1.0)))),
    ("Code", |layer| layer["code_bytes"].as_f64().map(human_bytes)),
    ("Modelled cycles", |layer| text(cycles(layer)?)),
];

fn cycles(layer: &Value) -> Option<&Value> {
    ["modelled_cycles", "total_cycles", "cycles", "stream_cycles"].iter().find_map(|&key| layer["stats"].get(key))
}

/// `options` are those of the build folder, if one was written.
pub(super) fn render(report: &Value, options: Option<&Fields>, gallery: &Gallery) -> Result<String> {
    let layers = list(&report["layers"]);
    let chosen_by = options.map(|options| format!("<p class=\"quiet\">{}</p>", flags(options))).unwrap_or_default();
    let warnings: String = list(&report["warnings"])
        .iter()
        .chain(report.get("violation"))
        .filter_map(text)
        .map(|warning| format!("<p class=\"warning\">{warning}</p>\n"))
        .collect();
    let sections = layers.iter().map(|layer| section(layer, gallery)).collect::<Result<String>>()?;
    let skip = |skip: &Value| {
        Some(format!("<li><b>{}</b> {}: {}</li>\n", text(&skip["source"])?, skip["shape"], text(&skip["reason"])?))
    };
    let skipped = match list(&report["skipped"]).iter().filter_map(skip).collect::<String>() {
        items if items.is_empty() => items,
        items => format!("<h2>Skipped</h2>\n<ul>\n{items}</ul>\n"),
    };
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

fn cards(report: &Value, layers: &[Value]) -> String {
    let sum = |cell: fn(&Value) -> Option<&Value>| {
        layers.iter().filter_map(|layer| cell(layer)?.as_f64()).reduce(|a, b| a + b)
    };
    let mut cards = vec![(layers.len().to_string(), if layers.len() == 1 { "layer" } else { "layers" }.to_owned())];
    if let Some((before, after)) = sum(|layer| layer.get("bytes_before")).zip(sum(|layer| layer.get("bytes_after"))) {
        let figure = format!("{} → {}", human_bytes(before), human_bytes(after));
        cards.push((figure, format!("dense and packed: {:.1}%", 100.0 * after / before.max(1.0))));
    }
    cards.extend(sum(cycles).map(|cycles| (grouped(cycles as u64), "modelled cycles".to_owned())));
    cards.extend(model::cards(&report["model"]));
    let outputs = list(&report["accuracy"]["outputs"]);
    cards.extend(
        outputs
            .iter()
            .filter_map(|output| Some((text(&output["error"])?, format!("error of {}", text(&output["name"])?)))),
    );
    cards.extend(accuracy::cards(&report["accuracy"]));
    if report["accuracy"].is_object() && layers.iter().all(|layer| layer["error"].is_null()) && outputs.is_empty() {
        cards.push(("not checked".to_owned(), "accuracy, which needs --calibration".to_owned()));
    }
    cards.iter().map(|(figure, label)| format!("<div><b>{figure}</b>{label}</div>")).collect()
}

fn table(layers: &[Value]) -> String {
    let columns: Vec<&Column> =
        COLUMNS.iter().filter(|(_, cell)| layers.iter().any(|layer| cell(layer).is_some())).collect();
    let head: String = columns.iter().map(|(heading, _)| format!("<th>{heading}")).collect();
    let row = |layer: &Value| {
        let cells: String =
            columns.iter().map(|(_, cell)| format!("<td>{}", cell(layer).unwrap_or_default())).collect();
        format!(
            "<tr><td><a href=\"#layer{}\">{}</a>{cells}\n",
            layer["index"],
            text(&layer["name"]).unwrap_or_default()
        )
    };
    format!("<tr><th>Layer{head}\n{}", layers.iter().map(row).collect::<String>())
}

fn section(layer: &Value, gallery: &Gallery) -> Result<String> {
    let mut figures = String::new();
    for (stage, picture) in
        layer["index"].as_u64().and_then(|index| gallery.get(&(index as usize))).into_iter().flatten()
    {
        let data = base64::engine::general_purpose::STANDARD.encode(picture.image.to_png()?);
        let caption = escape(&picture.caption);
        figures += &format!(
            "<figure><figcaption><b>{stage}</b>{caption}</figcaption><img alt=\"{stage}: {caption}\" src=\"data:image/png;base64,{data}\"></figure>\n"
        );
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
        _ => facts.extend(text(value).map(|text| format!("<dt>{}<dd>{text}", escape(name.replace('_', " ").trim())))),
    }
}

fn flags(options: &Fields) -> String {
    let flag = |(key, value): (&String, &Value)| match value {
        Value::Bool(is_set) => is_set.then(|| format!("--{}", key.replace('_', "-"))),
        _ => Some(format!(
            "--{} {}",
            key.replace('_', "-"),
            value.as_str().map_or_else(|| value.to_string(), str::to_owned)
        )),
    };
    escape(&options.iter().filter_map(flag).collect::<Vec<_>>().join(" "))
}

pub(super) fn bar(share: f64) -> String {
    format!("<meter value=\"{:.3}\"></meter>{:.1}%", share.min(1.0), 100.0 * share)
}

pub(super) fn list(value: &Value) -> &[Value] {
    value.as_array().map_or(&[], Vec::as_slice)
}

/// A number or a string, ready for the page.
pub(super) fn text(value: &Value) -> Option<String> {
    match value {
        Value::String(text) => Some(escape(text)),
        Value::Number(number) => number.as_u64().map(grouped).or(number.as_f64().map(|number| format!("{number:.4}"))),
        Value::Bool(is_true) => Some(if *is_true { "yes" } else { "no" }.to_owned()),
        _ => None,
    }
}

pub(super) fn grouped(number: u64) -> String {
    if number < 1000 { number.to_string() } else { format!("{},{:03}", grouped(number / 1000), number % 1000) }
}

/// Names come from a model, which may come from a stranger.
fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;")
}
