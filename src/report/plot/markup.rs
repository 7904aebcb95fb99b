//! Small pieces of HTML that all the parts of the report's page use.

use serde_json::Value;

/// A headline figure at the top of the page. Both texts are HTML.
pub(super) struct Card {
    figure: String,
    label: String,
}

impl Card {
    pub fn new(figure: impl Into<String>, label: impl Into<String>) -> Self {
        Self { figure: figure.into(), label: label.into() }
    }

    pub fn html(&self) -> String {
        format!("<div><b>{}</b>{}</div>", self.figure, self.label)
    }
}

/// A bar that is filled to `share`, and the percentage after it.
pub(super) fn bar(share: f64) -> String {
    format!("<meter value=\"{:.3}\"></meter>{:.1}%", share.min(1.0), 100.0 * share)
}

/// The items of a JSON array. Any other value has none.
pub(super) fn list(value: &Value) -> &[Value] {
    match value {
        Value::Array(items) => items,
        _ => &[],
    }
}

/// A string, number or boolean as HTML. Any other value gives `None`.
pub(super) fn text(value: &Value) -> Option<String> {
    match value {
        Value::String(text) => Some(escape(text)),
        Value::Number(number) => match number.as_u64() {
            Some(whole) => Some(grouped(whole)),
            None => Some(format!("{:.4}", number.as_f64()?)),
        },
        Value::Bool(true) => Some("yes".to_owned()),
        Value::Bool(false) => Some("no".to_owned()),
        _ => None,
    }
}

/// A number with commas between its thousands.
pub(super) fn grouped(number: u64) -> String {
    if number < 1000 { number.to_string() } else { format!("{},{:03}", grouped(number / 1000), number % 1000) }
}

/// Makes text safe in an element or a quoted attribute. Names come from a model, which may come from a stranger.
pub(super) fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;")
}
