//! What one layer costs in each format and on each target.

use crate::emit::{Estimate, KernelOptions, Target};
use crate::error::{Error, ErrorKind, Result};
use crate::io::folder::StagedFiles;
use crate::limits::Limits;
use crate::matrix::{Dtype, Layer};
use crate::pack::{EllWidth, Format, IndexWidth, LayerJob, PackOptions};
use crate::parallel;
use crate::pipeline::stages::backend::{BuildBackend, Encoder};
use crate::pipeline::stages::encode::{default_dtype, order_breaks_pattern};

/// The option with which `nm` stores a layer that fits no pattern as it is. For a full layer that is the smallest way.
const KEEP_DENSE: &str = "--keep-dense '*'";

/// A format with some options, or a target.
pub(super) struct Candidate {
    pub backend: BuildBackend,
    /// A format's options, as they are typed.
    pub options: &'static str,
}

/// What a candidate costs: a format's exact size, or a target's modelled cycles under each of its options.
#[derive(Clone)]
pub(super) enum CandidateCost {
    Format { bytes: u64, padding: u64 },
    Target(Vec<Estimate>),
}

impl CandidateCost {
    /// Adds another layer's cost for the same candidate.
    pub fn add(&mut self, other: &Self) {
        match (self, other) {
            (Self::Format { bytes, padding }, Self::Format { bytes: more_bytes, padding: more_padding }) => {
                *bytes = bytes.saturating_add(*more_bytes);
                *padding = padding.saturating_add(*more_padding);
            }
            (Self::Target(estimates), Self::Target(more)) => {
                for (estimate, more) in estimates.iter_mut().zip(more) {
                    estimate.modelled_cycles = estimate.modelled_cycles.saturating_add(more.modelled_cycles);
                }
            }
            _ => unreachable!("a candidate is a format or a target for every layer"),
        }
    }
}

/// Lists every format as it is by default and with each option that can only shrink it, and then every target.
pub(super) fn candidates() -> Vec<Candidate> {
    let tunings = [
        ("", PackOptions::default()),
        ("--index-width auto", PackOptions { index_width: Some(IndexWidth::Auto), ..PackOptions::default() }),
        ("--width smallest", PackOptions { width: Some(EllWidth::Smallest), ..PackOptions::default() }),
    ];
    let mut candidates = Vec::new();
    for &format in Format::ALL {
        for (options, tuned) in &tunings {
            let backend = BuildBackend::Pack(format, tuned.clone());
            let takes_options = backend.check(None).is_ok();
            if takes_options {
                candidates.push(Candidate { backend, options });
            }
        }
    }
    candidates.push(Candidate { backend: BuildBackend::Pack(Format::Nm, PackOptions::default()), options: KEEP_DENSE });
    for &target in Target::ALL {
        candidates.push(Candidate { backend: BuildBackend::Compile(target, KernelOptions::default()), options: "" });
    }
    candidates
}

/// What is asked of one layer.
pub(super) struct CostQuery<'a> {
    pub dtype: Option<Dtype>,
    pub may_be_dense: bool,
    /// The columns of the operand that targets are priced for.
    pub batch: usize,
    pub limits: &'a Limits,
}

/// The layer rounded to one type, which all the candidates that store that type share.
struct RoundedJob<'a> {
    dtype: Dtype,
    job: Result<LayerJob<'a>>,
}

impl<'a> CostQuery<'a> {
    /// Returns for each candidate its cost, or why it has none.
    pub fn costs(&self, layer: &Layer, candidates: &[Candidate]) -> Vec<Result<CandidateCost>> {
        let has_levels = layer.info.quantised_input.is_some() && layer.has_byte_levels();
        let dtype_for = |encoder: &Encoder| match (self.dtype, default_dtype(&layer.info, encoder)) {
            (Some(asked), _) => asked,
            (None, Dtype::I8) if !has_levels => Dtype::F32,
            (None, default) => default,
        };
        let encoders = candidates.iter().filter_map(|candidate| candidate.backend.check(self.dtype).ok());
        let used: Vec<Dtype> = encoders.map(|encoder| dtype_for(&encoder)).collect();
        let dtypes = Dtype::ALL.iter().filter(|dtype| used.contains(dtype));
        let mut jobs: Vec<RoundedJob<'_>> =
            dtypes.map(|&dtype| RoundedJob { dtype, job: self.job(layer, dtype) }).collect();

        let cost_of = |candidate: &Candidate, jobs: &[RoundedJob<'_>]| {
            let encoder = candidate.backend.check(self.dtype)?;
            let rounded = jobs.iter().find(|rounded| rounded.dtype == dtype_for(&encoder)).expect("its type is used");
            self.cost(&encoder, rounded.job.as_ref().map_err(copy_of)?)
        };
        let cost_or_placeholder = |candidate: &Candidate| match candidate.options {
            KEEP_DENSE => Ok(CandidateCost::Format { bytes: 0, padding: 0 }),
            _ => cost_of(candidate, &jobs),
        };
        let mut costs: Vec<_> = parallel::map(candidates.iter(), cost_or_placeholder);

        // Finding a pattern takes a while, so `nm` is tried again with --keep-dense only if it found none.
        let is_nm = |&index: &usize| matches!(candidates[index].backend, BuildBackend::Pack(Format::Nm, _));
        let nm_candidates: Vec<usize> = (0..candidates.len()).filter(is_nm).collect();
        if let [plain, dense] = nm_candidates[..] {
            for job in jobs.iter_mut().flat_map(|rounded| &mut rounded.job) {
                job.may_be_dense = true;
            }
            costs[dense] = match &costs[plain] {
                Ok(cost) => Ok(cost.clone()),
                Err(error) if error.kind() == ErrorKind::Input => cost_of(&candidates[dense], &jobs),
                Err(error) => Err(copy_of(error)),
            };
        }
        costs
    }

    fn job(&self, layer: &Layer, dtype: Dtype) -> Result<LayerJob<'a>> {
        let layer = layer.clone().rounded(dtype)?;
        Ok(LayerJob {
            layer,
            dtype,
            pattern: None,
            may_be_dense: self.may_be_dense,
            activations: None,
            limits: self.limits,
        })
    }

    /// Prices a job as a build would encode it, which includes undoing an order that breaks its pattern.
    fn cost(&self, encoder: &Encoder, job: &LayerJob<'_>) -> Result<CandidateCost> {
        let mut folded = None;
        if encoder.stores_groups() && order_breaks_pattern(&job.layer, None) {
            folded.insert(LayerJob { layer: job.layer.clone(), ..*job }).fold_maps()?;
        }
        let job = folded.as_ref().unwrap_or(job);
        match encoder {
            Encoder::Pack(format, options) => measure(job, *format, options),
            Encoder::Compile(_, generator) => generator.estimate(job, self.batch).map(CandidateCost::Target),
        }
    }
}

/// Repeats an error's message for another candidate.
fn copy_of(error: &Error) -> Error {
    Error::input(error.to_string())
}

/// Encodes the job without writing it, to learn its size.
fn measure(job: &LayerJob<'_>, format: Format, options: &PackOptions) -> Result<CandidateCost> {
    let mut files = StagedFiles::measured();
    let encoded = (format.codec().encode)(job, options, &mut files)?;
    Ok(CandidateCost::Format { bytes: files.weight_bytes(), padding: encoded.padding as u64 })
}
