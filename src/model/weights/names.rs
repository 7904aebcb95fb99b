//! The names of layers, which go into file names and C identifiers, and the name that a file gives a lone matrix.

use std::path::Path;

use crate::error::{Error, Result};
use crate::io::{ReadOptions, compressed};
use crate::matrix::{LayerInfo, Namer, prefixed};

/// Turns each layer's `name`, so far any text, into a unique identifier, with what `--name` and `--prefix` ask.
pub(super) fn name_layers(layers: &mut [LayerInfo], options: &ReadOptions) -> Result<()> {
    match (&options.name, &mut *layers) {
        (Some(name), [only]) if only.lone => {
            only.name.clone_from(name);
            only.source.clone_from(name);
        }
        (Some(_), _) => return Err(Error::option("--name is for a lone matrix; for a model, use --prefix")),
        (None, _) => {}
    }
    let mut namer = Namer::default();
    for info in &mut *layers {
        info.name = namer.name(&info.name, info.conv.is_some());
    }
    if let Some(prefix) = &options.prefix {
        let mut namer = Namer::default();
        for info in layers {
            info.name = namer.name(&prefixed(prefix, &info.name), info.conv.is_some());
        }
    }
    Ok(())
}

/// A file's name without its folder and its extensions: `w` for `w.mtx.gz`.
pub(in crate::model) fn file_stem(path: &Path) -> String {
    let name = path.file_name().unwrap_or_default().to_string_lossy();
    let mut name = Path::new(name.strip_suffix(".index.json").unwrap_or(&name));
    while let (Some(stem), Some(extension)) = (name.file_stem(), name.extension()) {
        name = Path::new(stem);
        // An archive's name has no other extension, and `w.mtx.gz` has one more.
        if !compressed::EXTENSIONS.iter().any(|wrapper| extension.eq_ignore_ascii_case(wrapper)) {
            break;
        }
    }
    name.to_string_lossy().into_owned()
}
