//! The public API, as another crate uses it.

use std::fs;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use matrix_market_rs::MtxData;
use spc::{
    BuildOptions, Cpu, ErrorKind, KernelOptions, Output, Pattern, Progress, PruneOptions, ReadOptions, Sparsity,
    Target, Weights,
};

const SMALL: &str = "%%MatrixMarket matrix coordinate real general\n2 4 5\n1 1 1\n1 2 -0.1\n1 4 3e-7\n2 2 4\n2 3 5\n";

fn small(options: &ReadOptions) -> Weights {
    Weights::read(SMALL.as_bytes(), "small", options).unwrap()
}

fn two_of_four() -> Sparsity {
    Sparsity::Nm(Pattern::new(2, 4).unwrap())
}

#[test]
fn another_crate_reads_what_spc_writes() {
    let scratch = tempfile::tempdir().unwrap();
    let path = scratch.path().join("w.mtx");
    spc::prune(small(&ReadOptions::default()), &PruneOptions::new(two_of_four()), Output::File(&path)).unwrap();
    let MtxData::<f64>::Sparse(shape, positions, values, _) = MtxData::from_file(&path).unwrap() else {
        panic!("a coordinate file should stay one")
    };
    assert_eq!((shape, positions, values), ([2, 4], vec![[0, 0], [0, 1], [1, 1], [1, 2]], vec![1.0, -0.1, 4.0, 5.0]));
}

#[test]
fn progress_reaches_its_total() {
    let mut options = ReadOptions::default();
    let finished = Arc::new(AtomicBool::new(false));
    let seen = Arc::clone(&finished);
    options.progress = Progress::new(move |stage, done, total| {
        seen.fetch_or(stage == "pruning" && done == total, Ordering::Relaxed);
    });
    spc::prune(small(&options), &PruneOptions::new(two_of_four()), Output::Stream(&mut Vec::new())).unwrap();
    assert!(finished.load(Ordering::Relaxed));
}

#[test]
fn errors_have_kinds() {
    let mut options = ReadOptions::default();
    let kind = |result: spc::Result<Weights>| result.err().map(|error| error.kind());
    assert_eq!(kind(Weights::open("no/such/file", &options)), Some(ErrorKind::Io));
    assert_eq!(kind(Weights::read(&b"hello"[..], "text", &options)), Some(ErrorKind::Input));
    options.limits.max_dimension = 3;
    assert_eq!(kind(Weights::read(SMALL.as_bytes(), "small", &options)), Some(ErrorKind::Limit));
}

#[test]
fn a_kernel_of_slices_reads_as_before() {
    let mut text = "%%MatrixMarket matrix coordinate real general\n64 640 128\n".to_owned();
    for row in 1..=64 {
        text += &format!("{row} {row} 2\n{row} {} -1\n", 64 + 9 * row);
    }
    let weights = Weights::read(text.as_bytes(), "mesh", &ReadOptions::default()).unwrap();
    let mut kernel = KernelOptions::default();
    kernel.batch = Some(1);
    kernel.cpu = Some(Cpu::SpacemitX60);
    let scratch = tempfile::tempdir().unwrap();
    spc::compile(weights, Target::Rvv, &kernel, &BuildOptions::default(), scratch.path()).unwrap();
    insta::assert_snapshot!("rvv-slices", fs::read_to_string(scratch.path().join("matrix.S")).unwrap());
}

#[test]
fn a_kernel_of_chains_reads_as_before() {
    let mut text = "%%MatrixMarket matrix coordinate real general\n64 65 128\n".to_owned();
    for row in 1..=64 {
        text += &format!("{row} {row} 2\n{row} {} -1\n", row + 1);
    }
    let weights = Weights::read(text.as_bytes(), "band", &ReadOptions::default()).unwrap();
    let mut kernel = KernelOptions::default();
    kernel.cpu = Some(Cpu::SpacemitX60);
    let scratch = tempfile::tempdir().unwrap();
    spc::compile(weights, Target::Rvv, &kernel, &BuildOptions::default(), scratch.path()).unwrap();
    insta::assert_snapshot!("rvv-chains", fs::read_to_string(scratch.path().join("matrix.S")).unwrap());
}

/// A change to the emitted text should be seen by a reviewer. `INSTA_UPDATE=always cargo test` accepts it.
#[test]
fn small_kernels_read_as_before() {
    for target in [Target::Rvv, Target::Mse] {
        let scratch = tempfile::tempdir().unwrap();
        let mut options = BuildOptions::default();
        let mut kernel = KernelOptions::default();
        options.prune = Some(two_of_four());
        kernel.reg_window = (target == Target::Mse).then_some((1, 1));
        spc::compile(small(&ReadOptions::default()), target, &kernel, &options, scratch.path()).unwrap();
        insta::assert_snapshot!(target.name(), fs::read_to_string(scratch.path().join("matrix.S")).unwrap());
    }
}
