//! Checks the arrays in a built layer's `NAME.c`, which holds its own copy of each blob, against the blobs.

use super::binary;
use crate::emit::layer::conv::ConvPlan;
use crate::error::{Result, bail};
use crate::io::folder::{BuiltLayer, Decoded};
use crate::matrix::{Dtype, Layer, Sparse};

/// Checks that the source holds the weights that were decoded, which needs no compiler.
pub(in crate::emit) fn source(layer: &BuiltLayer<'_>, decoded: &Decoded) -> Result<()> {
    if layer.has("taps") {
        let expected = taps_with_biases(&decoded.0).unwrap_or_default();
        if !layer.array("taps")?.iter().eq(expected.into_iter().map(f64::from)) {
            bail!("`taps` does not hold the layer's weights and bias");
        }
    }
    arrays(layer)
}

/// What an older folder's depthwise layer has beside its panels: each output's bias, and then its weights.
fn taps_with_biases(layer: &Layer<Sparse>) -> Option<Vec<f32>> {
    let ConvPlan { taps, geometry, has_bias } = ConvPlan::new(layer, Dtype::F32)?;
    let mut numbers = Vec::new();
    for (output, weights) in taps?.weights.chunks(geometry.taps()).enumerate() {
        numbers.push(match &layer.bias {
            Some(bias) if has_bias => bias[output],
            _ => 0.0,
        });
        numbers.extend(weights);
    }
    Some(numbers)
}

/// Fails unless each of the layer's blobs is in `NAME.c`, number for number, or is loaded from its file.
fn arrays(layer: &BuiltLayer<'_>) -> Result<()> {
    let name = format!("{}.c", layer.record.name);
    let source = layer.folder.read(&name, layer.file(&name)?)?;
    let source = String::from_utf8_lossy(&source);
    for (file, record) in &layer.record.files {
        let Some(array) = file.strip_suffix(".bin").and_then(|stem| stem.rsplit('.').next()) else { continue };
        if layer.record.files.contains_key(&binary::loader_name(file)) {
            if !source.contains(&format!("/* {file} {} is not here. */", record.checksum)) {
                bail!("{name} was not made for {file}");
            }
            continue;
        }
        let blob = layer.array(array)?;
        // C has no empty arrays, so an empty blob is printed as one zero.
        let filler = (blob.len() == 0).then_some(0.0);
        let expected = blob.iter().chain(filler).map(|value| Some(canonical(value)));
        let holds = initialiser_of(&source, file).is_some_and(|body| {
            let words = body.trim().split_terminator(',');
            words.map(|word| number(blob.dtype, word.trim()).map(canonical)).eq(expected)
        });
        if !holds {
            bail!("{name} does not hold the numbers of {file}");
        }
    }
    Ok(())
}

/// The text between the braces of the array that follows the comment which names `file`.
fn initialiser_of<'a>(source: &'a str, file: &str) -> Option<&'a str> {
    let (_, after_comment) = source.split_once(&format!("/* {file} "))?;
    let (_, after_brace) = after_comment.split_once('{')?;
    let (body, _) = after_brace.split_once('}')?;
    Some(body)
}

/// Reads one element of an array of this type.
fn number(dtype: Dtype, word: &str) -> Option<f64> {
    match dtype {
        Dtype::F32 => float(word, "f"),
        Dtype::F64 => float(word, ""),
        Dtype::F16 | Dtype::Bf16 => word.parse::<u16>().ok().map(|bits| dtype.read(&bits.to_le_bytes())),
        _ => word.parse::<i64>().ok().map(|number| number as f64),
    }
}

/// The bits of a number, with every NaN made the same, so that numbers can be compared exactly.
fn canonical(value: f64) -> u64 {
    if value.is_nan() { f64::NAN } else { value }.to_bits()
}

/// Reads a whole hexadecimal number times a power of two, as in `-0x3p-2f`.
fn float(word: &str, suffix: &str) -> Option<f64> {
    let (sign, word) = match word.strip_prefix('-') {
        Some(rest) => (-1.0, rest),
        None => (1.0, word),
    };
    let magnitude = match word {
        "INFINITY" => f64::INFINITY,
        "NAN" => f64::NAN,
        _ => {
            let (digits, exponent) = word.strip_prefix("0x")?.strip_suffix(suffix)?.split_once('p')?;
            libm::scalbn(u64::from_str_radix(digits, 16).ok()? as f64, exponent.parse().ok()?)
        }
    };
    Some(sign * magnitude)
}
