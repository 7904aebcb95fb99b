//! Reads the arrays out of `NAME.c`, which holds its own copy of each blob.

use crate::emit::layer::conv::Plan;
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
    let Plan { taps, geometry, has_bias } = Plan::new(layer, Dtype::F32)?;
    let mut numbers = Vec::new();
    for (output, weights) in taps?.weights.chunks(geometry.taps()).enumerate() {
        numbers.push(layer.bias.as_ref().filter(|_| has_bias).map_or(0.0, |bias| bias[output]));
        numbers.extend(weights);
    }
    Some(numbers)
}

/// Fails unless each of the layer's blobs is in `NAME.c`, number for number.
fn arrays(layer: &BuiltLayer<'_>) -> Result<()> {
    let name = format!("{}.c", layer.record.name);
    let source = layer.folder.read(&name, layer.file(&name)?)?;
    let source = String::from_utf8_lossy(&source);
    for file in layer.record.files.keys() {
        let Some(array) = file.strip_suffix(".bin").and_then(|stem| stem.rsplit('.').next()) else { continue };
        let blob = layer.array(array)?;
        let number = |word: &str| match blob.dtype {
            Dtype::F32 => float(word),
            Dtype::F16 | Dtype::Bf16 => word.parse::<u16>().ok().map(|bits| blob.dtype.read(&bits.to_le_bytes())),
            _ => word.parse::<i64>().ok().map(|number| number as f64),
        };
        let body =
            source.split_once(&format!("/* {file} ")).and_then(|(_, rest)| rest.split_once('{')?.1.split_once('}'));
        // C has no empty arrays.
        let expected = blob.iter().chain((blob.len() == 0).then_some(0.0)).map(|value| Some(canonical(value)));
        let holds = |(body, _): (&str, &str)| {
            body.trim().split_terminator(',').map(|word| number(word.trim()).map(canonical)).eq(expected)
        };
        if !body.is_some_and(holds) {
            bail!("{name} does not hold the numbers of {file}");
        }
    }
    Ok(())
}

fn canonical(value: f64) -> u64 {
    if value.is_nan() { f64::NAN } else { value }.to_bits()
}

/// A whole hexadecimal number times a power of two, as in `-0x3p-2f`.
fn float(word: &str) -> Option<f64> {
    let (sign, word) = word.strip_prefix('-').map_or((1.0, word), |rest| (-1.0, rest));
    let magnitude = match word {
        "INFINITY" => f64::INFINITY,
        "NAN" => f64::NAN,
        _ => {
            let (digits, exponent) = word.strip_prefix("0x")?.strip_suffix('f')?.split_once('p')?;
            f64::from(u32::from_str_radix(digits, 16).ok()?) * 2f64.powi(exponent.parse().ok()?)
        }
    };
    Some(sign * magnitude)
}
