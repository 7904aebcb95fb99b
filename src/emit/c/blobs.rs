//! The arrays that a layer's C kernel reads.

use super::PanelsEncoding;
use super::bundles::{self, BundledPanels, PANEL_ROWS};
use super::groups::{BandGroups, GroupsEncoding};
use super::pairs::{self, PAIR_ROWS};
use super::parts::PartStart;
use super::slices::{RUN_WORDS, Slices, SlicesEncoding, StepKind};
use crate::emit::narrowest;
use crate::io::folder::{ConvMethod, Encoding, Fields, fields};
use crate::matrix::{Dtype, Sparse};

/// A layer's weights, in one of the forms that the C code takes.
pub(super) enum CBlobs {
    /// K is cut into blocks. Each has its own panels, one block after another, and its own `starts` of the parts.
    Panels { block_cols: usize, panels: BundledPanels, starts: Vec<PartStart> },
    /// The form for a very sparse matrix.
    Pairs {
        panels: BundledPanels,
        starts: Vec<PartStart>,
        /// Whether it reads x and writes y where they lie.
        is_in_place: bool,
        /// How many places of the index ahead it prefetches rows of x, or 0.
        ahead: usize,
    },
    /// The form for a small n and weights that are dense or fit 2:4.
    Groups(BandGroups),
    /// The form for a small n and any other weights.
    Slices(Slices),
}

/// An array of whole numbers.
pub(super) struct CountArray<'a> {
    pub name: &'static str,
    pub dtype: Dtype,
    pub shape: Vec<usize>,
    pub numbers: &'a [u32],
}

impl<'a> CountArray<'a> {
    /// An array of the narrowest type that holds `numbers`.
    fn narrowest(name: &'static str, shape: Vec<usize>, numbers: &'a [u32]) -> Self {
        Self { name, dtype: narrowest(numbers), shape, numbers }
    }

    fn words(name: &'static str, shape: Vec<usize>, numbers: &'a [u32]) -> Self {
        Self { name, dtype: Dtype::U32, shape, numbers }
    }
}

impl CBlobs {
    /// The array `values`, and its shape.
    pub fn values(&self) -> (&[f64], Vec<usize>) {
        match self {
            Self::Panels { panels, .. } | Self::Pairs { panels, .. } => (&panels.values, vec![panels.values.len()]),
            Self::Groups(groups) => (&groups.values, groups.shape.of_values()),
            Self::Slices(Slices { arrays, lanes, .. }) => (&arrays.values, vec![arrays.values.len() / lanes, *lanes]),
        }
    }

    /// The other arrays, which say where the values belong.
    pub fn counts(&self) -> Vec<CountArray<'_>> {
        match self {
            Self::Panels { panels, .. } => panel_counts(panels, PANEL_ROWS, bundles::subsets().len()),
            Self::Pairs { panels, .. } => panel_counts(panels, PAIR_ROWS, pairs::SUBSETS.len()),
            Self::Groups(BandGroups { shape, choices, .. }) if shape.is_sparse => {
                vec![CountArray::words("index", shape.of_choices(), choices)]
            }
            Self::Groups(_) => Vec::new(),
            Self::Slices(Slices { arrays, .. }) => vec![
                CountArray::words("index", vec![arrays.index.len()], &arrays.index),
                CountArray::words("runs", vec![arrays.runs.len() / RUN_WORDS, RUN_WORDS], &arrays.runs),
            ],
        }
    }

    /// What the manifest says of the blobs. `x_dtype` is the type of x, if that is an integer.
    pub fn encoding(&self, matrix: &Sparse, x_dtype: Option<Dtype>, conv_entry: Option<ConvMethod>) -> Encoding {
        let panels = |panel_rows, block_cols, subsets| {
            Encoding::of(&PanelsEncoding { panel_rows, block_cols, subsets, x_dtype, conv_entry })
        };
        match self {
            Self::Panels { block_cols, .. } => panels(PANEL_ROWS, *block_cols, bundles::subsets()),
            Self::Pairs { .. } => panels(PAIR_ROWS, matrix.cols.max(1), pairs::SUBSETS.to_vec()),
            Self::Groups(groups) => Encoding::of(&GroupsEncoding { sparse: groups.shape.is_sparse, x_dtype }),
            Self::Slices(slices) => Encoding::of(&SlicesEncoding { lanes: slices.lanes, x_dtype }),
        }
    }

    /// The figures for the manifest that depend on the form.
    pub fn stats(&self, nnz: usize) -> Fields {
        match self {
            Self::Panels { panels, .. } | Self::Pairs { panels, .. } => {
                fields! { "loads_per_mac": panels.index.len() as f64 / nnz.max(1) as f64 }
            }
            Self::Groups(groups) => fields! { "padding": groups.values.len() - nnz },
            Self::Slices(Slices { arrays, .. }) => fields! {
                "padding": arrays.values.len() - nnz,
                "diagonal_steps": arrays.steps(StepKind::Diagonal),
                "column_steps": arrays.steps(StepKind::Column),
                "window_steps": arrays.steps(StepKind::Window),
                "gather_steps": arrays.steps(StepKind::Near) + arrays.steps(StepKind::Far),
            },
        }
    }
}

/// The counts of panels that have `height` rows and so many `runs` each.
fn panel_counts(panels: &BundledPanels, height: usize, runs: usize) -> Vec<CountArray<'_>> {
    let count = panels.rows.len() / height;
    vec![
        CountArray::narrowest("index", vec![panels.index.len()], &panels.index),
        CountArray::narrowest("runs", vec![count, runs], &panels.runs),
        CountArray::narrowest("rows", vec![count, height], &panels.rows),
    ]
}
