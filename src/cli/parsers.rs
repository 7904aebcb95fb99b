//! Parsers for the values of flags.

use std::fmt::Debug;
use std::path::PathBuf;
use std::str::FromStr;

use clap::builder::{PathBufValueParser, PossibleValuesParser, TypedValueParser};

/// Parses one of the library's named values, and lets clap list them and suggest the nearest.
pub fn one_of<T>(values: &[T]) -> impl TypedValueParser<Value = T> + use<T>
where
    T: Copy + Into<&'static str> + FromStr<Err: Debug> + Send + Sync + 'static,
{
    PossibleValuesParser::new(values.iter().map(|&value| value.into()))
        .map(|name| name.parse().expect("a listed name parses"))
}

/// Parses the path of an output that cannot be a stream. Elsewhere `-` is standard output, so it is no name here.
pub fn on_disk() -> impl TypedValueParser<Value = PathBuf> {
    PathBufValueParser::new().try_map(|path| {
        if path.as_os_str() == "-" { Err("this cannot go to standard output; expected a path") } else { Ok(path) }
    })
}

/// Parses a size such as `512M`, `8GB` or `1.5GiB`. Every prefix is a power of 1024.
pub fn byte_count(text: &str) -> Result<u64, &'static str> {
    let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
    let unit = unit.to_ascii_uppercase();
    let prefix = unit.trim_end_matches('B').trim_end_matches('I');
    let power = ["", "K", "M", "G", "T"].iter().position(|&known| known == prefix);
    match (number.trim().parse::<f64>(), power) {
        (Ok(number), Some(power)) if number > 0.0 => Ok((number * 1024f64.powi(power as i32)) as u64),
        _ => Err("expected a size such as 512M or 8G"),
    }
}

/// Parses two numbers with an `x` between them.
pub fn two_numbers(text: &str) -> Result<(usize, usize), &'static str> {
    const COMPLAINT: &str = "expected two numbers, such as 8x3";
    let (first, second) = text.split_once(['x', 'X']).ok_or(COMPLAINT)?;
    match (first.parse(), second.parse()) {
        (Ok(first), Ok(second)) => Ok((first, second)),
        _ => Err(COMPLAINT),
    }
}

/// Parses `NAME=VALUE`. The name may itself have an `=`.
pub fn assignment(text: &str) -> Result<(String, String), &'static str> {
    let (name, value) = text.rsplit_once('=').ok_or("expected a name, then =, then its value")?;
    Ok((name.to_owned(), value.to_owned()))
}
