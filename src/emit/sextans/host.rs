//! What a Sextans host program compiles: a description of each layer, and the routines that they share.

use crate::emit::build_files::write_build_files;
use crate::emit::{Compiled, comment_safe};
use crate::error::{Result, bail};
use crate::io::folder::{GENERATED, StagedFiles};
use crate::matrix::{Layer, Sparse};
use crate::schedule::sextans::{Launch, SextansHardware};

/// Writes `NAME.h` and `NAME.c`, which describe a layer and its launches to the host's routines.
pub(super) fn write_layer_files(
    layer: &Layer<Sparse>,
    launches: &[Launch],
    hardware: SextansHardware,
    files: &mut StagedFiles<'_>,
) -> Result<()> {
    let info = &layer.info;
    let name = &layer.info.name;
    let stored_cols = layer.matrix.cols;
    if stored_cols > i32::MAX as usize {
        bail!("it has {stored_cols} columns, and the kernel takes K as an i32");
    }
    let upper = name.to_ascii_uppercase();
    let source = comment_safe(&info.source);
    let rows = info.rows;
    let cols = info.cols;
    let count = launches.len();
    let channels = hardware.channels();
    let header = format!(
        r#"/* {GENERATED} from "{source}". Do not edit. */
#ifndef SPC_{upper}_H
#define SPC_{upper}_H

#include "sextans-host.h"

#define SPC_{upper}_ROWS {rows}
#define SPC_{upper}_COLS {cols}
#define SPC_{upper}_LAUNCHES {count}
#define SPC_{upper}_A_CHANNELS {channels}

#ifdef __cplusplus
extern "C" {{
#endif

extern const struct sextans_layer spc_{name};

#ifdef __cplusplus
}}
#endif

#endif
"#
    );
    let table = launch_table(launches);
    let stored_rows: usize = launches.iter().map(|launch| launch.rows).sum();
    let has_row_map = u8::from(layer.row_map.is_some());
    let has_col_map = u8::from(layer.col_map.is_some());
    let windows = hardware.windows(stored_cols);
    let source = format!(
        r#"/* {GENERATED} from "{source}". Do not edit. */
#include "{name}.h"

static const struct sextans_launch launches[] = {{
{table}}};

const struct sextans_layer spc_{name} = {{
    .rows = {rows}, .cols = {cols}, .stored_rows = {stored_rows}, .stored_cols = {stored_cols}, .windows = {windows},
    .has_row_map = {has_row_map}, .has_col_map = {has_col_map}, .launch_count = {count}, .launches = launches,
}};
"#
    );
    files.text(format!("{name}.h"), &header)?;
    files.text(format!("{name}.c"), &source)
}

/// An initialiser of a `struct sextans_launch` for each launch. Its rows and its words follow those of the one before.
fn launch_table(launches: &[Launch]) -> String {
    let mut table = String::new();
    let mut first_row = 0;
    let mut a_offset = 0;
    let mut q_offset = 0;
    for launch in launches {
        let rows = launch.rows;
        let cycles = launch.cycles();
        let a_words = launch.channel_words();
        let q_words = launch.pointer_words();
        table += &format!(
            "    {{ .first_row = {first_row}, .rows = {rows}, .cycles = {cycles}, .a_offset = {a_offset}, \
             .a_words = {a_words}, .q_offset = {q_offset}, .q_words = {q_words} }},\n"
        );
        first_row += rows;
        a_offset += a_words;
        q_offset += q_words;
    }
    table
}

/// Writes the host's routines, `spc.h` and the build files.
///
/// A layer's name has no hyphen, so its files cannot clash with `sextans-host.c` and `sextans-host.h`.
pub(super) fn write_shared_files(layers: &[Compiled], files: &mut StagedFiles<'_>) -> Result<()> {
    let names: Vec<&str> = layers.iter().map(|layer| layer.record.name.as_str()).collect();
    let banner = format!("/* {GENERATED}. Do not edit. */\n");
    let includes: String = names.iter().map(|name| format!("#include \"{name}.h\"\n")).collect();
    let sources: Vec<String> = ["sextans-host"].iter().chain(&names).map(|name| format!("{name}.c")).collect();
    files.text("sextans-host.h".to_owned(), &(banner.clone() + include_str!("sextans-host.h")))?;
    files.text("sextans-host.c".to_owned(), &(banner.clone() + include_str!("sextans-host.c")))?;
    files.text("spc.h".to_owned(), &(banner + &includes))?;
    write_build_files(&sources, None, &[], files)
}
