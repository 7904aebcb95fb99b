//! What one layer costs in each format and on each target.

use rayon::prelude::*;

use crate::emit::{Estimate, KernelOptions, Target};
use crate::error::{Error, ErrorKind, Result};
use crate::io::folder::StagedFiles;
use crate::limits::Limits;
use crate::matrix::{Dtype, Layer};
use crate::pack::{EllWidth, Format, IndexWidth, Job, PackOptions};
use crate::pipeline::backends::{Backend, Encoder};
use crate::pipeline::encode::{default_dtype, order_breaks_pattern};

/// With this, `nm` stores a layer that fits no pattern as it is, which for a full one is the smallest way.
const KEEP_DENSE: &str = "--keep-dense '*'";

/// A format with some options, or a target.
pub(super) struct Candidate {
    pub backend: Backend,
    /// A format's options, as they are typed.
    pub options: &'static str,
}

#[derive(Clone)]
pub(super) enum Cost {
    Format { bytes: u64, padding: u64 },
    Target(Vec<Estimate>),
}

impl Cost {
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

/// Every format as it is by default, and with each option that can only shrink it. Then every target.
pub(super) fn candidates() -> Vec<Candidate> {
    let tunings = [
        ("", PackOptions::default()),
        ("--index-width auto", PackOptions { index_width: Some(IndexWidth::Auto), ..PackOptions::default() }),
        ("--width smallest", PackOptions { width: Some(EllWidth::Smallest), ..PackOptions::default() }),
    ];
    let formats = Format::ALL.iter().flat_map(|&format| {
        tunings.iter().map(move |(options, tuned)| Candidate { backend: Backend::Pack(format, tuned.clone()), options })
    });
    let target =
        |&target: &Target| Candidate { backend: Backend::Compile(target, KernelOptions::default()), options: "" };
    let dense = Candidate { backend: Backend::Pack(Format::Nm, PackOptions::default()), options: KEEP_DENSE };
    formats
        .filter(|candidate| candidate.backend.check(None).is_ok())
        .chain([dense])
        .chain(Target::ALL.iter().map(target))
        .collect()
}

/// What is asked of one layer.
pub(super) struct Question<'a> {
    pub dtype: Option<Dtype>,
    pub may_be_dense: bool,
    pub batch: usize,
    pub limits: &'a Limits,
}

impl Question<'_> {
    /// For each candidate its cost, or why it has none.
    pub fn costs(&self, layer: &Layer, candidates: &[Candidate]) -> Vec<Result<Cost>> {
        let has_levels = layer.info.quantised_input.is_some() && layer.has_byte_levels();
        // The type that a build would choose.
        let dtype_for = |encoder: &Encoder| match (self.dtype, default_dtype(&layer.info, encoder)) {
            (Some(asked), _) => asked,
            (None, Dtype::I8) if !has_levels => Dtype::F32,
            (None, own) => own,
        };
        let job = |dtype: Dtype| {
            let layer = layer.clone().rounded(dtype)?;
            let &Self { may_be_dense, limits, .. } = self;
            Ok(Job { layer, dtype, pattern: None, may_be_dense, activations: None, limits })
        };
        let encoders = candidates.iter().filter_map(|candidate| candidate.backend.check(self.dtype).ok());
        let used: Vec<Dtype> = encoders.map(|encoder| dtype_for(&encoder)).collect();
        let mut jobs: Vec<(Dtype, Result<Job<'_>>)> =
            Dtype::ALL.iter().filter(|dtype| used.contains(dtype)).map(|&dtype| (dtype, job(dtype))).collect();
        let cost = |Candidate { backend, .. }: &Candidate, jobs: &[(Dtype, Result<Job<'_>>)]| {
            let encoder = backend.check(self.dtype)?;
            let (_, job) = jobs.iter().find(|(dtype, _)| *dtype == dtype_for(&encoder)).expect("its type is used");
            let job = job.as_ref().map_err(|error| Error::input(error.to_string()))?;
            let is_folded = encoder.stores_groups() && order_breaks_pattern(&job.layer, None);
            let mut folded = is_folded.then(|| Job { layer: job.layer.clone(), ..*job });
            folded.iter_mut().try_for_each(Job::fold_maps)?;
            let job = folded.as_ref().unwrap_or(job);
            match encoder {
                Encoder::Pack(format, options) => measure(job, format, &options),
                Encoder::Compile(_, generator) => generator.estimate(job, self.batch).map(Cost::Target),
            }
        };
        let mut costs: Vec<Result<Cost>> = candidates
            .par_iter()
            .with_max_len(1)
            .map(|candidate| {
                if candidate.options == KEEP_DENSE {
                    Ok(Cost::Format { bytes: 0, padding: 0 })
                } else {
                    cost(candidate, &jobs)
                }
            })
            .collect();

        // Finding a pattern takes a while, so it is not repeated unless there was none.
        let is_nm = |&at: &usize| matches!(candidates[at].backend, Backend::Pack(Format::Nm, _));
        if let [plain, dense] = (0..candidates.len()).filter(is_nm).collect::<Vec<_>>()[..] {
            for job in jobs.iter_mut().flat_map(|(_, job)| job) {
                job.may_be_dense = true;
            }
            costs[dense] = match &costs[plain] {
                Ok(cost) => Ok(cost.clone()),
                Err(error) if error.kind() == ErrorKind::Input => cost(&candidates[dense], &jobs),
                Err(error) => Err(Error::input(error.to_string())),
            };
        }
        costs
    }
}

fn measure(job: &Job<'_>, format: Format, options: &PackOptions) -> Result<Cost> {
    let mut files = StagedFiles::measured();
    let encoded = (format.codec().encode)(job, options, &mut files)?;
    Ok(Cost::Format { bytes: files.weight_bytes(), padding: encoded.padding as u64 })
}
