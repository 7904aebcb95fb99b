//! Checks that the parts of a kernel for several cores may run at once, and that together they give the whole.
//!
//! Each part runs alone, on a y and a workspace that are all poison. So it can rely on no other, and what it wrote
//! shows. If no two write one place, then no order and no interleaving of them can change the result.

use crate::check::sim::{Callable, KernelCall, LoadedKernel, PartResult, is_poison};
use crate::error::{Context, Result, bail};

/// The workspace is compared in words of this many bytes, since one byte of a number is often that of poison.
const WORD: usize = 4;
/// Most of the workspace belongs to other parts, so it is passed over in blocks of this many words.
const BLOCK_WORDS: usize = 1024;
/// An integer whose bytes are all poison. A part that writes it cannot be told from one that does not.
const POISON_AS_INTEGER: f64 = -1.0;

/// Fails unless the kernel's `parts` write apart, and give the bits of `whole`, which is what `call` gave.
pub(super) fn check_parts<P>(kernel: &LoadedKernel<P>, parts: u8, call: &KernelCall<'_>, whole: &[f64]) -> Result<()>
where
    LoadedKernel<P>: Callable,
{
    let mut output_writers = vec![None; whole.len()];
    let mut workspace_writers = Vec::new();
    for part in (0..parts).rev() {
        let PartResult { y, workspace } = kernel.part(call, part.into()).at(format_args!("part {part}"))?;
        for (index, found) in y.into_iter().enumerate() {
            let Some(found) = found else { continue };
            let output = index / call.n + 1;
            if let Some(other) = output_writers[index].replace(part) {
                bail!("parts {part} and {other} both write output {output}");
            }
            if found.to_bits() != whole[index].to_bits() {
                bail!("part {part} gives {found:e} for output {output}, but the whole kernel gives {:e}", whole[index]);
            }
        }
        workspace_writers.resize(workspace.len().div_ceil(WORD), None);
        for index in written_words(&workspace) {
            if let Some(other) = workspace_writers[index].replace(part) {
                bail!("parts {part} and {other} both write the workspace at offset {}", index * WORD);
            }
        }
    }
    let looks_unwritten = |value: f64| kernel.is_integer() && value == POISON_AS_INTEGER;
    let is_missing = |&index: &usize| output_writers[index].is_none() && !looks_unwritten(whole[index]);
    if let Some(index) = (0..whole.len()).find(is_missing) {
        bail!("no part writes output {}", index / call.n + 1);
    }
    Ok(())
}

/// The numbers of the words that are no longer poison.
fn written_words(workspace: &[u8]) -> impl Iterator<Item = usize> {
    let blocks = workspace.chunks(BLOCK_WORDS * WORD).enumerate().filter(|(_, block)| !is_poison(block));
    let words = blocks.flat_map(|(number, block)| (number * BLOCK_WORDS..).zip(block.chunks(WORD)));
    words.filter(|(_, word)| !is_poison(word)).map(|(index, _)| index)
}
