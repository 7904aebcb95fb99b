//! Samples from a file of plain text.
//!
//! The text is cut into as many equal stretches as there are samples, and each sample is the start of one.
//! So no two overlap, and a file of any size takes only as long as its samples do.

use std::collections::{BTreeMap, HashSet};
use std::path::{Path, PathBuf};

use tokenizers::{EncodeOptions, Override, Tokenizer, TruncationParams};

use super::batch::{Batch, BatchFacts};
use super::inputs::Frozen;
use super::roles::{InputRole, roles, tokens_of};
use super::split::{Split, fingerprint, hold_back};
use crate::error::{Context, Error, Result, bail};
use crate::graph::{Length, Network, Tensor};
use crate::io::Bytes;
use crate::matrix::{Element, LayerInfo};
use crate::model::Weights;

/// A model with fewer weights than this has the time for more samples.
const SMALL_MODEL_WEIGHTS: u64 = 32 << 20;
const USUAL_SAMPLES: usize = 256;
const SMALL_MODEL_SAMPLES: usize = 1024;
/// About this many samples have lengths of the whole range. Any others have the shorter lengths, as sentences do.
const RANGING_SAMPLES: usize = 256;
/// How many of the [`LENGTHS`] count as the shorter ones.
const SHORTER_LENGTHS: usize = 10;
/// The tokens of the longest sample, unless `--max-tokens` or the model says otherwise.
const USUAL_LONGEST: usize = 256;
const SHORTEST: usize = 8;
/// Samples of one length make a batch, so there are only this many lengths.
const LENGTHS: usize = 16;
/// A batch to fit has about this many tokens, and one to measure on half as many.
const BATCH_TOKENS: usize = 1024;
/// About how many bytes a token of prose takes.
const USUAL_TOKEN_BYTES: usize = 5;
/// Far more bytes than the tokens of any text take on average, so that a stretch can be cut before it is encoded.
const MOST_TOKEN_BYTES: usize = 32;
/// A file to measure on gives one sample of full length for this many that are fitted.
const FITTED_PER_MEASURED: usize = 8;

/// A file of text, without its blank lines.
pub(super) struct Corpus {
    pub label: String,
    lines: Vec<String>,
}

/// How text becomes samples.
#[derive(Clone, Copy)]
pub(crate) struct TextOptions<'a> {
    pub tokenizer: Option<&'a Path>,
    pub samples: Option<usize>,
    pub max_tokens: Option<usize>,
}

/// A tokenizer, with the options that say which samples to draw with it.
pub(super) struct Sampler {
    tokenizer: Tokenizer,
    pub path: PathBuf,
    pub checksum: String,
    samples: usize,
    max_tokens: Option<usize>,
}

/// What a model's input of tokens allows.
struct TokenLimits {
    longest: usize,
    fixed_length: Option<usize>,
    fixed_samples: Option<usize>,
    has_mask: bool,
}

impl Corpus {
    pub fn parse(bytes: &[u8], label: String) -> Result<Self> {
        let complaint =
            |error| format!("{label}: expected a .npz file, as numpy.savez writes, or text in UTF-8 ({error})");
        let text = std::str::from_utf8(bytes).map_err(|error| Error::input(complaint(error)))?;
        // Latin letters in UTF-16 are valid UTF-8, with a NUL beside each.
        if text.contains('\0') {
            bail!("{label}: expected text in UTF-8, and found a NUL, as UTF-16 has; save it as UTF-8");
        }
        let lines = text.trim_start_matches('\u{FEFF}').split(['\n', '\r']).map(str::trim_end);
        let lines: Vec<String> = lines.filter(|line| !line.is_empty()).map(str::to_owned).collect();
        if lines.is_empty() {
            bail!("{label} has no text");
        }
        Ok(Self { label, lines })
    }

    pub fn checksum(&self) -> String {
        format!("crc32:{:08x}", crc32fast::hash(self.lines.join("\n").as_bytes()))
    }

    /// Drops the lines that `fitted` has too, and gives how many.
    pub fn drop_lines_of(&mut self, fitted: &Self) -> usize {
        let seen: HashSet<&String> = fitted.lines.iter().collect();
        let before = self.lines.len();
        self.lines.retain(|line| !seen.contains(line));
        before - self.lines.len()
    }

    pub fn is_empty(&self) -> bool {
        self.lines.is_empty()
    }

    /// At most `count` stretches of about `least_bytes` or more. Each starts at a line, or else at a word.
    fn stretches(&self, count: usize, least_bytes: usize) -> Vec<String> {
        let text = self.lines.join("\n");
        let count = count.min(text.len() / least_bytes).max(1);
        // A stretch starts at the best boundary in the first half of its equal part.
        let start = |number: usize| {
            if number == 0 {
                return 0;
            }
            let half_part = |half: usize| text.floor_char_boundary(half * text.len() / (2 * count));
            let from = half_part(2 * number);
            let to = half_part(2 * number + 1);
            let boundary = |mark: &str| text[from..to].find(mark).map(|offset| from + offset + mark.len());
            ["\n", ". ", " "].into_iter().find_map(boundary).unwrap_or(from)
        };
        let starts: Vec<usize> = (0..count).map(start).chain([text.len()]).collect();
        starts.windows(2).map(|ends| text[ends[0]..ends[1]].trim_end().to_owned()).collect()
    }
}

impl Sampler {
    pub fn open(options: TextOptions<'_>, weights: &Weights) -> Result<Self> {
        let Some(path) = options.tokenizer.map(Path::to_owned).or_else(|| weights.tokenizer_beside()) else {
            return Err(Error::option(
                "text needs a tokenizer, and there is no tokenizer.json beside the model; add --tokenizer",
            ));
        };
        let bytes = Bytes::open(&path, &weights.options.limits).at(path.display())?;
        let tokenizer = tokenizers::from_bytes(&*bytes)
            .map_err(|error| Error::input(format!("{}: expected a tokenizer.json ({error})", path.display())))?;
        let is_small = weights.layers.iter().map(LayerInfo::dense_weights).sum::<u64>() < SMALL_MODEL_WEIGHTS;
        let samples = options.samples.unwrap_or(if is_small { SMALL_MODEL_SAMPLES } else { USUAL_SAMPLES });
        let max_tokens = options.max_tokens;
        if samples == 0 || max_tokens.is_some_and(|most| most < SHORTEST) {
            return Err(Error::option(format!(
                "expected --samples of at least 1, and --max-tokens of at least {SHORTEST}"
            )));
        }
        let checksum = format!("crc32:{:08x}", crc32fast::hash(&bytes));
        Ok(Self { tokenizer, path, checksum, samples, max_tokens })
    }

    /// Finds what the model allows. `positions` is the longest text that its configuration admits.
    fn limits(&self, network: &Network, positions: Option<usize>) -> Result<TokenLimits> {
        let roles = roles(network);
        let Some(index) = roles.iter().position(|&role| role == Some(InputRole::Ids)) else {
            bail!("the samples are text, but the model has no input of tokens, such as `input_ids`");
        };
        let fixed = |length: &Length| length.fixed().filter(|&length| length > 0);
        let (fixed_samples, fixed_length) = match network.inputs[index].lengths.as_deref() {
            Some([samples, length]) => (fixed(samples), fixed(length)),
            _ => (None, None),
        };
        let most = fixed_length.or(positions).unwrap_or(usize::MAX);
        if let Some(asked) = self.max_tokens.filter(|&asked| asked > most) {
            return Err(Error::option(format!("--max-tokens is {asked}, but the model takes at most {most}")));
        }
        let longest = self.max_tokens.unwrap_or(USUAL_LONGEST).min(most);
        Ok(TokenLimits { longest, fixed_length, fixed_samples, has_mask: roles.contains(&Some(InputRole::Mask)) })
    }

    /// The first tokens of a stretch, with the tokenizer's own marks around them.
    fn encode(&self, stretch: &str, length: usize) -> Result<Vec<i64>> {
        let mut truncation = TruncationParams::default();
        let mut options = EncodeOptions::default();
        truncation.max_length = length;
        options.padding = Override::Off;
        options.truncation = Override::With(truncation);
        let start = &stretch[..stretch.floor_char_boundary(length.saturating_mul(MOST_TOKEN_BYTES))];
        let encodings = self.tokenizer.encode(start, &options).wait();
        let encodings = encodings.map_err(|error| Error::input(format!("{}: {error}", self.path.display())))?;
        Ok(encodings[0].ids().iter().copied().map(i64::from).collect())
    }

    /// Samples of mixed lengths to fit, and if `holds_back` some others to measure on.
    pub fn to_fit(
        &self,
        text: &Corpus,
        weights: &Weights,
        frozen: &Frozen,
        holds_back: bool,
        largest: usize,
    ) -> Result<Split<Batch>> {
        let network = weights.require_runnable()?.network();
        let limits = self.limits(network, weights.most_positions())?;
        let shortest = if limits.fixed_length.is_some() && !limits.has_mask {
            limits.longest
        } else {
            SHORTEST.min(limits.longest)
        };
        // The lengths fall in equal ratios, which gives many sentences and enough late positions.
        let ratio = (shortest as f64 / limits.longest as f64).powf(1.0 / (LENGTHS - 1) as f64);
        let stretches = text.stretches(self.samples, limits.longest.midpoint(shortest) * USUAL_TOKEN_BYTES);
        // Every `period`th sample takes the next of all the lengths, and those between take the shorter ones in turn.
        let period = stretches.len().div_ceil(RANGING_SAMPLES);
        let length = |number: usize| {
            let rank = match number % period {
                0 => number / period % LENGTHS,
                _ => LENGTHS - 1 - (number - number / period) % SHORTER_LENGTHS,
            };
            (limits.longest as f64 * ratio.powi(rank as i32)).round() as usize
        };
        let mut samples = Vec::new();
        for (number, stretch) in stretches.iter().enumerate() {
            let sentence = if number % period > 0 { short_sentence(stretch, length(number)) } else { None };
            samples.push(match sentence {
                Some(sentence) => self.encode(sentence, limits.longest)?,
                None => self.encode(stretch, length(number))?,
            });
        }

        let units: Vec<_> = samples.iter().map(|ids| vec![fingerprint([bytemuck::cast_slice(ids)])]).collect();
        let split = if holds_back { hold_back(&units) } else { Split::all_fitted(units.len()) };
        let batches_of = |chosen: &[usize]| {
            batches(chosen.iter().map(|&index| &samples[index][..]), network, frozen, &limits, largest)
        };
        Ok(Split { fitted: batches_of(&split.fitted)?, measured: batches_of(&split.measured)? })
    }

    /// Samples of full length. There are fewer of them if others `are_fitted`.
    pub fn to_measure(
        &self,
        text: &Corpus,
        weights: &Weights,
        frozen: &Frozen,
        are_fitted: bool,
        largest: usize,
    ) -> Result<Vec<Batch>> {
        let network = weights.require_runnable()?.network();
        let limits = self.limits(network, weights.most_positions())?;
        let count = if are_fitted { self.samples.div_ceil(FITTED_PER_MEASURED) } else { self.samples };
        let stretches = text.stretches(count, limits.longest.saturating_mul(USUAL_TOKEN_BYTES));
        let samples: Vec<_> =
            stretches.iter().map(|stretch| self.encode(stretch, limits.longest)).collect::<Result<_>>()?;
        batches(
            samples.iter().map(Vec::as_slice),
            network,
            frozen,
            &limits,
            largest.min(BATCH_TOKENS / 2 / limits.longest).max(1),
        )
    }
}

/// The whole sentence whose length is nearest to so many tokens, if the stretch has any that is not far longer.
fn short_sentence(stretch: &str, tokens: usize) -> Option<&str> {
    let wanted = tokens * USUAL_TOKEN_BYTES;
    let sentences = stretch.lines().flat_map(|line| line.split_inclusive(". ")).map(str::trim);
    sentences
        .filter(|sentence| sentence.ends_with('.') && sentence.len() <= 4 * wanted)
        .min_by_key(|sentence| sentence.len().abs_diff(wanted))
}

/// Puts samples of one length together in batches, the longest first. Only a model of a fixed length gets padding.
fn batches<'a>(
    samples: impl Iterator<Item = &'a [i64]>,
    network: &Network,
    frozen: &Frozen,
    limits: &TokenLimits,
    largest: usize,
) -> Result<Vec<Batch>> {
    let mut by_length: BTreeMap<usize, Vec<&[i64]>> = BTreeMap::new();
    let fits = |ids: &&[i64]| {
        !ids.is_empty() && (limits.has_mask || limits.fixed_length.is_none_or(|fixed| fixed == ids.len()))
    };
    for ids in samples.filter(fits) {
        by_length.entry(limits.fixed_length.unwrap_or(ids.len())).or_default().push(ids);
    }
    let mut batches = Vec::new();
    for (&length, samples) in by_length.iter().rev() {
        let count = limits.fixed_samples.unwrap_or((BATCH_TOKENS / length).clamp(1, largest));
        for group in samples.chunks(count).filter(|group| limits.fixed_samples.is_none_or(|fixed| fixed == group.len()))
        {
            batches.push(batch(group, length, network, frozen, limits.fixed_samples.is_none() && largest > 1)?);
        }
    }
    Ok(batches)
}

/// Makes a batch of samples that are padded to `length`, with every other input filled in to match.
fn batch(samples: &[&[i64]], length: usize, network: &Network, frozen: &Frozen, is_joined: bool) -> Result<Batch> {
    let places = || samples.iter().flat_map(|ids| (0..length).map(|index| ids.get(index).copied()));
    let ids: Vec<i64> = places().map(|id| id.unwrap_or(0)).collect();
    let ids = Tensor::from_integers(Element::I64, &[samples.len(), length], &ids);
    let is_real: Vec<bool> = places().map(|id| id.is_some()).collect();
    let mut inputs = Vec::new();
    for (port, role) in network.inputs.iter().zip(roles(network)) {
        let filled = role.and_then(|role| role.filled(port, &ids, &is_real));
        let Some(tensor) = filled.or_else(|| frozen.get(network.name(port.wire)).cloned()) else {
            bail!("spc cannot fill the input `{}`, {port}, from text; supply a .npz file", network.name(port.wire));
        };
        inputs.push((port.wire, tensor));
    }
    let has_samples = |tensor: &Tensor| is_joined && tensor.shape().len() > 1 && tensor.shape()[0] == samples.len();
    let joined = inputs.iter().filter(|(_, tensor)| has_samples(tensor)).map(|&(wire, _)| wire).collect();
    let facts = BatchFacts {
        samples: samples.len(),
        tokens: tokens_of(network, &inputs, samples.len()),
        joined,
        ..BatchFacts::default()
    };
    Ok(Batch::new(inputs, facts))
}
