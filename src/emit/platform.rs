//! What a build folder's code needs in order to run, as its target describes that.

use super::Target;
use super::target::Platform;
use crate::error::Result;
use crate::io::folder::Folder;
use crate::lower::steps::Traits;
use crate::matrix::Dtype;

/// The platform of the target that the folder's manifest names. It is the plain one if that names none.
fn platform(folder: &Folder) -> &'static Platform {
    match folder.option::<Target>("target") {
        Some(target) => &target.description().platform,
        None => &Platform::PLAIN,
    }
}

/// The traits with which the folder's model was lowered.
pub(crate) fn built_traits(folder: &Folder) -> Traits {
    folder.option::<Target>("target").map_or(Traits::USUAL, |target| target.traits(folder.option("cpu")))
}

/// The VLEN to simulate by default, if the folder has vector code.
pub(crate) fn usual_vlen(folder: &Folder) -> Option<usize> {
    platform(folder).vlen.map(|vlen| vlen(folder))
}

/// Whether the folder's code runs at its usual VLEN alone.
pub(crate) fn has_one_vlen(folder: &Folder) -> bool {
    platform(folder).has_one_vlen
}

/// Whether the folder's code is C.
pub(crate) fn runs_on_host(folder: &Folder) -> bool {
    platform(folder).is_host
}

/// The side of the matrix registers, if the folder's code has any.
pub(crate) fn matrix_tile(folder: &Folder) -> Result<Option<usize>> {
    platform(folder).tile.map(|tile| tile(folder)).transpose()
}

/// The type of x and y in the folder's kernels that are not quantised.
pub(crate) fn real_dtype(folder: &Folder) -> Dtype {
    platform(folder).real
}
