//! What a layer for several cores has besides: `spc_NAME_part`, which its target writes, and `spc_NAME_parallel`.
//!
//! The second is inline in the header, so that no target need write it and a kernel needs no library of threads.

use std::collections::HashSet;

use super::interface::{Interface, OperandTypes};
use crate::emit::Compiled;
use crate::emit::parallel::FOR_TYPE;
use crate::error::{Error, Result};

/// What follows `spc_NAME` in the functions that a layer with parts adds.
const SUFFIXES: [&str; 3] = ["_part", "_task", "_parallel"];
/// The names whose symbols `spc_for` and `spc_threads.h` have.
const TAKEN_SYMBOLS: [&str; 4] = ["for", "threads_start", "threads_for", "threads_stop"];
/// The names whose macros and files `spc_threads.h` has, in any case.
const TAKEN_STEMS: [&str; 2] = ["threads", "spc_threads"];

/// The text of `NAME.h` that declares the parts, if the kernel has any.
pub(super) fn declarations(name: &str, interface: &Interface) -> String {
    if interface.parts().is_none() {
        return String::new();
    }
    let upper = name.to_ascii_uppercase();
    let OperandTypes { x, y, zero_point } = OperandTypes::of(interface.x_dtype);
    let arguments = interface.product_arguments();
    let if_integer = |text: &'static str| if interface.integer_x().is_some() { text } else { "" };
    let zero_point_field = if_integer("    int32_t x_zero_point;\n");
    let kept_zero_point = if_integer(", x_zero_point");
    let passed_zero_point = if_integer(", job->x_zero_point");
    format!(
        "
/* Writes only the outputs of one part, from 0 to before SPC_{upper}_CORES. Parts may run at the same time, with the
 * same arguments and the same workspace.
 */
void spc_{name}_part({arguments}{zero_point}, size_t part);

{FOR_TYPE}
struct spc_{name}_job {{
    const {x} *x;
    size_t ldx;
    {y} *y;
    size_t ldy, n;
    void *workspace;
{zero_point_field}}};

static inline void spc_{name}_task(void *given, size_t part)
{{
    const struct spc_{name}_job *job = (const struct spc_{name}_job *)given;
    spc_{name}_part(job->x, job->ldx, job->y, job->ldy, job->n, job->workspace{passed_zero_point}, part);
}}

/* As spc_{name}, with its parts handed to `each`. No bit of the result depends on the threads. */
static inline void spc_{name}_parallel({arguments}{zero_point},
    spc_for *each, void *pool)
{{
    struct spc_{name}_job job = {{x, ldx, y, ldy, n, workspace{kept_zero_point}}};
    each(pool, SPC_{upper}_CORES, spc_{name}_task, &job);
}}
"
    )
}

/// Refuses a layer whose name would clash with what `--cores` adds. A name does not depend on the options, so it cannot
/// give way.
pub(super) fn check_names(layers: &[Compiled]) -> Result<()> {
    let names: HashSet<&str> = layers.iter().map(|layer| layer.record.name.as_str()).collect();
    for layer in layers {
        let name = layer.record.name.as_str();
        if TAKEN_SYMBOLS.contains(&name) || TAKEN_STEMS.contains(&name.to_ascii_lowercase().as_str()) {
            return Err(Error::option(format!(
                "--cores needs the name of the layer {name} for its threads; add --prefix"
            )));
        }
        let mut stems = SUFFIXES.iter().filter_map(|suffix| name.strip_suffix(suffix));
        if let Some(other) = stems.find(|stem| names.contains(stem)) {
            return Err(Error::option(format!(
                "--cores gives the layer {other} a function with the name of the layer {name}; build them apart, with --layer and --prefix"
            )));
        }
    }
    Ok(())
}
