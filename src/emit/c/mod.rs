//! Kernels in portable C99.
//!
//! The code is the same for every layer. It is the `.c` files of this folder, joined into one header, which each layer
//! includes after constants that the C compiler folds. [`choice`] gives a layer one of four forms:
//!
//! | Form | Its vectors run along | Its arrays | Its inner loops | Its product |
//! |---|---|---|---|---|
//! | Panels | n | [`bundles`] | `bundles.c` | `product.c` |
//! | Pairs | n | [`pairs`] | `pair.c` | `in_place.c`, or `product.c` if x must be copied |
//! | Groups | the outputs | [`groups`] | `groups.c` | `narrow.c` |
//! | Slices | the outputs | [`slices`] | `slices.c` | `sliced.c` |
//!
//! The weights are written out as arrays, since C99 cannot include a blob. So `NAME.c` needs no path and suits any byte
//! order. Only large arrays come from their blobs, as [`binary`] tells.

pub(super) mod arrays;
mod binary;
mod blobs;
mod bundles;
mod cache;
pub(super) mod check;
mod choice;
mod constants;
mod groups;
pub(super) mod model;
mod pairs;
mod parts;
mod plan;
mod read;
mod runtime;
mod slices;
mod source;

use serde::{Deserialize, Serialize};

use super::layer::conv;
use super::options::KernelSignature;
use super::target::Platform;
use super::{BlobReader, Compiled, Description, Generator, KernelOptions, LayerPlan, write_folder_files};
use crate::error::Result;
use crate::io::folder::{ConvMethod, Fields, StagedFiles, fields, length};
use crate::lower::steps::Traits;
use crate::matrix::Dtype;
use crate::pack::LayerJob;

pub(super) const TARGET: Description = Description {
    dtypes: &[Dtype::F32, Dtype::F16, Dtype::Bf16, Dtype::I8, Dtype::F64],
    configure,
    configure_model: Some(model::configure),
    traits: Traits::USUAL,
    readers: &[
        BlobReader { check: Some(check::source), ..BlobReader::new("c-panels", read::walk) },
        BlobReader { check: Some(check::source), ..BlobReader::new("c-groups", groups::walk) },
        BlobReader { check: Some(check::source), ..BlobReader::new("c-slices", slices::read::walk) },
        BlobReader { check: Some(check::source), ..conv::READER },
    ],
    platform: Platform { is_host: true, ..Platform::PLAIN },
};

/// The longest vectors that the code may be built with.
const MOST_LANES: usize = 16;
/// The most of n in the workspace at once, whatever the vectors.
const WIDEST_STRIP: usize = 4 * MOST_LANES;

/// What the manifest says of the blobs.
#[derive(Serialize, Deserialize)]
#[serde(tag = "kind", rename = "c-panels")]
struct PanelsEncoding {
    #[serde(deserialize_with = "length")]
    panel_rows: usize,
    #[serde(deserialize_with = "length")]
    block_cols: usize,
    /// For each of a panel's runs, the rows that use its columns, one bit each.
    subsets: Vec<u8>,
    #[serde(skip_serializing_if = "Option::is_none")]
    x_dtype: Option<Dtype>,
    #[serde(skip_serializing_if = "Option::is_none")]
    conv_entry: Option<ConvMethod>,
}

/// The target with its checked options.
struct CGenerator {
    signature: KernelSignature,
    /// The usual n, if the user gave it.
    batch: Option<usize>,
    cores: usize,
}

fn configure(options: &mut KernelOptions) -> Result<Box<dyn Generator>> {
    let signature = KernelSignature::take(options);
    let batch = options.take_batch();
    let cores = options.take_cores()?;
    Ok(Box::new(CGenerator { signature: signature.checked()?, batch: batch?, cores }))
}

impl Generator for CGenerator {
    fn settings(&self) -> Fields {
        let KernelSignature { layout, fuse, x_dtype } = self.signature;
        fields! { "layout": layout, "fuse": fuse, "batch": self.batch, "x_dtype": x_dtype }
    }

    fn plan(&self, job: LayerJob<'_>) -> Result<LayerPlan> {
        plan::plan(job, self)
    }

    fn finish(&self, layers: &[Compiled], files: &mut StagedFiles<'_>) -> Result<()> {
        self.signature.check_used(layers)?;
        files.text(runtime::FILE.to_owned(), &runtime::text())?;
        write_folder_files(layers, None, self.signature.fuse, &[], files)
    }
}
