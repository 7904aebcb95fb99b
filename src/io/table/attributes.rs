//! Reads the attributes with which NetworkX ends an edge. They are a Python dictionary, as in `0 1 {'weight': 2}`.

use crate::io::text::real;

const WEIGHT_KEY: &[u8] = b"weight";
/// What NetworkX takes as the weight of an edge that has none.
const DEFAULT_WEIGHT: &[u8] = b"1";

/// What the attributes of all the edges hold.
#[derive(Clone, Default)]
pub(super) struct Attributes<'a> {
    pub has_weights: bool,
    /// The first key with a number that is no weight.
    pub left_out: Option<&'a [u8]>,
}

impl<'a> Attributes<'a> {
    pub fn of(lines: impl Iterator<Item = &'a [u8]>) -> Self {
        let mut attributes = Self::default();
        for (key, value) in lines.filter_map(|line| split_off(line).1).flat_map(items) {
            if key == WEIGHT_KEY {
                attributes.has_weights = true;
            } else if attributes.left_out.is_none() && real(value).is_ok() {
                attributes.left_out = Some(key);
            }
        }
        attributes
    }

    /// The weight in the dictionary of one edge, unless no edge has one.
    pub fn weight(&self, dictionary: &'a [u8]) -> Option<&'a [u8]> {
        let weight = || items(dictionary).find(|(key, _)| *key == WEIGHT_KEY).map(|(_, value)| value);
        self.has_weights.then(|| weight().unwrap_or(DEFAULT_WEIGHT))
    }
}

/// The line before its dictionary, and what is between the braces of that.
pub(super) fn split_off(line: &[u8]) -> (&[u8], Option<&[u8]>) {
    if let Some(unclosed) = line.trim_ascii_end().strip_suffix(b"}")
        && let Some(start) = memchr::memchr(b'{', unclosed)
    {
        return (&line[..start], Some(&unclosed[start + 1..]));
    }
    (line, None)
}

/// The keys of a dictionary, without their quotes, and their values.
fn items(dictionary: &[u8]) -> impl Iterator<Item = (&[u8], &[u8])> {
    split_outermost(dictionary, b',').filter_map(|item| {
        let mut parts = split_outermost(item, b':').map(<[u8]>::trim_ascii);
        let key = match parts.next()? {
            [b'\'', inside @ .., b'\''] | [b'"', inside @ .., b'"'] => inside,
            bare => bare,
        };
        Some((key, without_numpy_type(parts.next()?)))
    })
}

/// Splits at each `separator` that is in no string and between no brackets.
fn split_outermost(text: &[u8], separator: u8) -> impl Iterator<Item = &[u8]> {
    let mut quote = None;
    let mut is_escaped = false;
    let mut depth = 0_usize;
    text.split(move |&byte| {
        match (quote, byte) {
            _ if is_escaped => is_escaped = false,
            (Some(_), b'\\') => is_escaped = true,
            (Some(opening), _) if byte == opening => quote = None,
            (Some(_), _) => {}
            (None, b'\'' | b'"') => quote = Some(byte),
            (None, b'(' | b'[' | b'{') => depth += 1,
            (None, b')' | b']' | b'}') => depth = depth.saturating_sub(1),
            (None, _) => return depth == 0 && byte == separator,
        }
        false
    })
}

/// NumPy 2 writes a number with its type, as `np.float64(2.5)`.
fn without_numpy_type(value: &[u8]) -> &[u8] {
    let call = value.strip_prefix(b"np.").and_then(|call| call.strip_suffix(b")"));
    call.and_then(|call| call.splitn(2, |&byte| byte == b'(').nth(1)).unwrap_or(value)
}
