//! What every fuzz target does with its bytes. `fuzz/run` seeds and runs the targets.

use std::sync::Once;

use spc::{FileFormat, InspectOptions, Output, Pattern, PruneOptions, ReadOptions, Sparsity, TableKind, Weights};

/// Small limits keep each run short, whatever sizes an input claims.
const MAX_DIMENSION: u32 = 1 << 12;
const INPUT_MEMORY: u64 = 4 << 20;
/// An output may be far larger than its input, which may have been compressed.
const OUTPUT_MEMORY: u64 = 64 * INPUT_MEMORY;

fn read(bytes: &[u8], from: Option<TableKind>, max_memory: u64) -> spc::Result<Weights> {
    let mut options = ReadOptions::default();
    options.from = from;
    options.limits.max_dimension = MAX_DIMENSION;
    options.limits.max_memory = max_memory;
    Weights::read(bytes, "input", &options)
}

/// Inspects and prunes `bytes`. Any error is fine, but whatever `prune` writes must read back and fit the pattern.
pub fn exercise(bytes: &[u8]) {
    exercise_as(bytes, None);
}

/// [`exercise`], as if `--from` said what kind of table the bytes are.
pub fn exercise_as(bytes: &[u8], from: Option<TableKind>) {
    // Coverage is only repeatable if the work stays on libFuzzer's thread.
    static ONE_THREAD: Once = Once::new();
    ONE_THREAD
        .call_once(|| rayon::ThreadPoolBuilder::new().num_threads(1).use_current_thread().build_global().unwrap());

    let Ok(weights) = read(bytes, from, INPUT_MEMORY) else { return };
    let Ok(inspection) = spc::inspect(weights, &InspectOptions::default()) else { return };
    std::hint::black_box(inspection.to_string());

    let pattern = Pattern::new(2, 4).unwrap();
    let mut options = PruneOptions::new(Sparsity::Nm(pattern));
    // Each input takes one of the two ways out: back into its own format, or layer by layer.
    options.to = crc32fast::hash(bytes).is_multiple_of(4).then_some(FileFormat::Spc);
    let mut pruned = Vec::new();
    if spc::prune(read(bytes, from, INPUT_MEMORY).unwrap(), &options, Output::Stream(&mut pruned)).is_err() {
        return;
    }
    let mut gate = InspectOptions::default();
    gate.require = Some(pattern);
    let after = spc::inspect(read(&pruned, None, OUTPUT_MEMORY).expect("the output reads back"), &gate).unwrap();
    // The gate names a bad group before any weights that it cannot read, and only the first is a fault of pruning.
    assert_eq!(after.violation.filter(|violation| !violation.contains("cannot be checked")), None);
    assert_eq!(after.layers.len(), inspection.layers.len());
}
