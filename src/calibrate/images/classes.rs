//! Reads the classes of images from the names of their subfolders.

use std::ffi::OsString;

use crate::calibrate::scores::NO_TOP1;
use crate::graph::{Length, Network};
use crate::io::images::ImageFolder;

fn as_number(name: &OsString) -> Option<i64> {
    name.to_str().filter(|name| name.bytes().all(|byte| byte.is_ascii_digit()))?.parse().ok()
}

/// Returns the class of each subfolder, unless some images are in none.
///
/// A whole number is the class itself. Any other name counts in sorted order, as in torchvision.
pub(super) fn classes(folder: &ImageFolder, network: &Network, warn: &mut dyn FnMut(String)) -> Option<Vec<i64>> {
    if let Some(loose) = folder.images.iter().find(|image| image.subfolder.is_none()) {
        if folder.images.iter().any(|image| image.subfolder.is_some()) {
            warn(format!("{} is in no subfolder of a class, so there is {NO_TOP1}", loose.path.display()));
        }
        return None;
    }
    let names = &folder.subfolders;
    if let Some(word) = names.iter().find(|name| as_number(name).is_none()) {
        let count = names.len();
        if names.iter().any(|name| as_number(name).is_some()) {
            warn(format!(
                "only some subfolders are numbers, so top-1 may be wrong: `{}` counts in sorted order",
                word.display()
            ));
        } else if let Some(classes) = class_count(network).filter(|&classes| classes != count) {
            warn(format!(
                "the model has {classes} classes but there are {count} subfolders, so top-1 may be wrong; name each by the number of its class"
            ));
        }
    }
    Some(names.iter().zip(0..).map(|(name, rank)| as_number(name).unwrap_or(rank)).collect())
}

/// Returns how many classes the model has, if its first output is declared as a vector of scores for each sample.
fn class_count(network: &Network) -> Option<usize> {
    match network.outputs.first()?.lengths.as_deref()? {
        &[_, Length::Fixed(count)] if count > 1 => Some(count),
        _ => None,
    }
}
