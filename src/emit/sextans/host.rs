//! What a Sextans host program compiles: a description of each layer, and the routines that they share.

use crate::emit::build_files::write_build_files;
use crate::emit::{Compiled, comment_safe};
use crate::error::{Result, bail};
use crate::io::folder::{GENERATED, StagedFiles};
use crate::matrix::{Layer, Sparse};
use crate::schedule::sextans::{Launch, SextansHardware};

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
    let mut table = String::new();
    let mut top = 0;
    let mut a = 0;
    let mut q = 0;
    for launch in launches {
        let rows = launch.rows;
        let cycles = launch.cycles();
        let a_words = launch.channel_words();
        let q_words = launch.pointer_words();
        table += &format!(
            "    {{ .first_row = {top}, .rows = {rows}, .cycles = {cycles}, .a_offset = {a}, .a_words = {a_words}, .q_offset = {q}, .q_words = {q_words} }},\n"
        );
        top += rows;
        a += a_words;
        q += q_words;
    }
    let [has_row_map, has_col_map] = [&layer.row_map, &layer.col_map].map(|map| u8::from(map.is_some()));
    let windows = hardware.windows(stored_cols);
    let source = format!(
        r#"/* {GENERATED} from "{source}". Do not edit. */
#include "{name}.h"

static const struct sextans_launch launches[] = {{
{table}}};

const struct sextans_layer spc_{name} = {{
    .rows = {rows}, .cols = {cols}, .stored_rows = {top}, .stored_cols = {stored_cols}, .windows = {windows},
    .has_row_map = {has_row_map}, .has_col_map = {has_col_map}, .launch_count = {count}, .launches = launches,
}};
"#
    );
    files.text(format!("{name}.h"), &header)?;
    files.text(format!("{name}.c"), &source)
}

/// A NAME has no hyphen, so no layer's files can clash with these.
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
