//! What one layer costs in each format and on each target.

use std::borrow::Cow;

use rayon::prelude::*;

use super::super::backends::{Backend, Target};
use super::super::encode::order_breaks_pattern;
use crate::emit::{KernelOptions, rvv};
use crate::error::{Error, ErrorKind, Result};
use crate::io::StagedFiles;
use crate::limits::Limits;
use crate::matrix::{Dtype, Layer, Pattern, Sparse};
use crate::pack::counts::Seen;
use crate::pack::{EllWidth, Format, IndexWidth, Job, PackOptions, does_not_fit};
use crate::schedule::{mentor, sextans};

/// With this, `nm` stores a layer that fits no pattern as it is, which for a full one is the smallest way.
const KEEP_DENSE: &str = "--keep-dense '*'";

/// A format with some options, or a target.
pub(super) struct Candidate {
    pub backend: Backend,
    /// A format's options, as they are typed.
    pub options: &'static str,
}

/// A format's bytes and padding. A target's modelled cycles as it is, and with `--balance`.
pub(super) type Cost = [u64; 2];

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
        let own = match layer.info.quantised_input {
            Some(_) => has_levels.then_some(Dtype::I8),
            None => layer.info.dtype.filter(|dtype| dtype.is_float()),
        };
        // The type that a build would choose.
        let dtype_for = |backend: &Backend| {
            self.dtype.or(own.filter(|dtype| backend.dtypes().contains(dtype))).unwrap_or(Dtype::F32)
        };
        let job = |dtype: Dtype| {
            let (layer, &Self { may_be_dense, limits, .. }) = (layer.clone().rounded(dtype)?, self);
            Ok(Job { layer, dtype, pattern: None, may_be_dense, limits })
        };
        let is_used = |&&dtype: &&Dtype| candidates.iter().any(|candidate| dtype_for(&candidate.backend) == dtype);
        let mut jobs: Vec<(Dtype, Result<Job<'_>>)> =
            Dtype::ALL.iter().filter(is_used).map(|&dtype| (dtype, job(dtype))).collect();
        let cost = |Candidate { backend, .. }: &Candidate, jobs: &[(Dtype, Result<Job<'_>>)]| {
            backend.check(self.dtype)?;
            let (_, job) = jobs.iter().find(|(dtype, _)| *dtype == dtype_for(backend)).expect("its type is used");
            let job = job.as_ref().map_err(|error| Error::input(error.to_string()))?;
            let is_folded = backend.stores_groups() && order_breaks_pattern(&job.layer, None);
            let mut folded = is_folded.then(|| Job { layer: job.layer.clone(), ..*job });
            folded.iter_mut().try_for_each(Job::fold_maps)?;
            let job = folded.as_ref().unwrap_or(job);
            match backend {
                Backend::Pack(format, options) => measure(job, *format, options),
                Backend::Compile(target, _) => model(job, *target, self.batch),
            }
        };
        let mut costs: Vec<Result<Cost>> = candidates
            .par_iter()
            .with_max_len(1)
            .map(|candidate| if candidate.options == KEEP_DENSE { Ok([0; 2]) } else { cost(candidate, &jobs) })
            .collect();

        // Finding a pattern takes a while, so it is not repeated unless there was none.
        let is_nm = |&at: &usize| matches!(candidates[at].backend, Backend::Pack(Format::Nm, _));
        if let [plain, dense] = (0..candidates.len()).filter(is_nm).collect::<Vec<_>>()[..] {
            jobs.iter_mut().flat_map(|(_, job)| job).for_each(|job| job.may_be_dense = true);
            costs[dense] = match &costs[plain] {
                Ok(cost) => Ok(*cost),
                Err(error) if error.kind() == ErrorKind::Input => cost(&candidates[dense], &jobs),
                Err(error) => Err(Error::input(error.to_string())),
            };
        }
        costs
    }
}

/// The matrix with its maps undone.
pub(super) fn logical(layer: &Layer<Sparse>) -> Cow<'_, Sparse> {
    if !layer.has_maps() {
        return Cow::Borrowed(&layer.matrix);
    }
    let mut layer = layer.clone();
    layer.fold_maps();
    Cow::Owned(layer.matrix)
}

fn measure(job: &Job<'_>, format: Format, options: &PackOptions) -> Result<Cost> {
    let mut files = StagedFiles::measured();
    let encoded = (format.codec().encode)(job, options, &mut files)?;
    Ok([files.weight_bytes(), encoded.stats["padding"].as_u64().expect("every format counts its padding")])
}

fn model(job: &Job<'_>, target: Target, n: usize) -> Result<Cost> {
    let matrix = &job.layer.matrix;
    let in_strips = |cycles: u64, width: usize| cycles.saturating_mul(n.div_ceil(width) as u64);
    let cycles = match target {
        Target::Rvv => {
            job.limits.check_memory("its kernel's blobs", 32 * matrix.rows as u128 + 24 * matrix.nnz() as u128)?;
            rvv::modelled_cycles(&logical(&job.layer), n).0
        }
        Target::Sextans => {
            let plan = sextans::Plan::new(matrix, sextans::Hardware::PUBLISHED, job.limits)?;
            return Ok([plan.unbalanced_cycles, plan.balanced_cycles].map(|cycles| in_strips(cycles.total, 8)));
        }
        Target::Mentor => {
            let hardware = mentor::Hardware::PUBLISHED;
            let stats = mentor::encode(job, hardware, &mut StagedFiles::measured())?.stats;
            in_strips(stats["stream_cycles"].as_u64().expect("a stream has a length"), hardware.pes)
        }
        Target::Mse => match matrix.first_bad_group(Pattern::TWO_OF_FOUR, job.layer.span()) {
            Some(group) if !job.may_be_dense => return Err(does_not_fit(Pattern::TWO_OF_FOUR, &group, "")),
            bad_group => matrix_instructions(matrix, bad_group.is_none(), n),
        },
        _ => return Err(Error::option("spc has no model of its cycles")),
    };
    Ok([cycles; 2])
}

/// What MSE's smallest engine runs with a window of 9 x 3 tiles, taken as one instruction to a cycle.
fn matrix_instructions(matrix: &Sparse, is_sparse: bool, n: usize) -> u64 {
    const TILE: usize = 4;
    const WINDOW: (usize, usize) = (9, 3);
    let (across, mut steps) = (n.div_ceil(TILE) as f64, Seen::below(matrix.cols.div_ceil(TILE)));
    // A pair of sparse tiles takes a load, a spread and a shift, and one load and one setting of the mask serve 32.
    let per_weight_tile = (across / WINDOW.1 as f64).ceil() * if is_sparse { 1.5 + 2.0 / 32.0 } else { 1.0 };
    let mut total = 2.0 * matrix.rows.div_ceil(TILE) as f64 * across;
    for band in matrix.bands(WINDOW.0 * TILE) {
        let tall = WINDOW.0.min((matrix.rows - band.top).div_ceil(TILE)) as f64;
        steps.extend(band.columns().iter().map(|&column| column / TILE as u32));
        total += steps.take_count() as f64 * (across + tall * (across + per_weight_tile));
    }
    total as u64
}
