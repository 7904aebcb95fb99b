//! Properties of every reader and writer, through the public API.

mod npy;

use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::{Config, RngSeed};
use spc::{ConvertOptions, FileFormat, InspectOptions, Output, Pattern, PruneOptions, ReadOptions, Sparsity, Weights};

const FORMATS_WITH_VALUES: [FileFormat; 7] = [
    FileFormat::Mtx,
    FileFormat::Onnx,
    FileFormat::Safetensors,
    FileFormat::Npy,
    FileFormat::Npz,
    FileFormat::Pb,
    FileFormat::Spc,
];

#[derive(Clone, Debug, PartialEq)]
struct Matrix {
    rows: usize,
    cols: usize,
    /// Row-major.
    values: Vec<f64>,
}

impl Matrix {
    fn map(&self, change: impl Fn(usize, f64) -> f64) -> Self {
        Self { values: self.values.iter().enumerate().map(|(at, &value)| change(at, value)).collect(), ..*self }
    }

    /// A weight stays unless `n` others of its group beat it.
    fn pruned(&self, n: usize, m: usize) -> Self {
        self.map(|at, value| {
            let first = at - at % self.cols % m;
            let group = first..(first + m).min((at / self.cols + 1) * self.cols);
            let beats = |&other: &usize| (self.values[other].abs(), at) > (value.abs(), other);
            if group.filter(beats).count() < n { value } else { 0.0 }
        })
    }

    fn file(&self, format: FileFormat) -> Vec<u8> {
        let Self { rows, cols, values } = self;
        let mut text = format!("%%MatrixMarket matrix coordinate real general\n{rows} {cols} {}\n", values.len());
        for (at, value) in values.iter().enumerate() {
            text += &format!("{} {} {value:e}\n", at / cols + 1, at % cols + 1);
        }
        match format {
            FileFormat::Onnx => model_around(&convert(text.as_bytes(), FileFormat::Pb).unwrap()),
            _ => convert(text.as_bytes(), format).unwrap(),
        }
    }

    /// Reads the `.npy` that spc makes of `file`.
    fn of(file: &[u8]) -> Self {
        let bytes = convert(file, FileFormat::Npy).unwrap();
        let (shape, values) = npy::read(&bytes);
        Self { rows: shape[0], cols: shape[1], values }
    }
}

/// A model of one MatMul, whose left operand is the `TensorProto` called `matrix`.
fn model_around(tensor: &[u8]) -> Vec<u8> {
    let field = |number: u8, payload: &[u8]| {
        assert!(payload.len() < 1 << 14, "the length must fit a varint of two bytes");
        [&[number << 3 | 2, payload.len() as u8 | 0x80, (payload.len() >> 7) as u8], payload].concat()
    };
    let node = [field(1, b"matrix"), field(1, b"x"), field(2, b"y"), field(4, b"MatMul")].concat();
    [vec![0x08, 10], field(7, &[field(1, &node), field(5, tensor)].concat())].concat()
}

fn read(file: &[u8]) -> spc::Result<Weights> {
    let mut options = ReadOptions::default();
    options.limits.max_dimension = 1 << 16;
    options.limits.max_memory = 16 << 20;
    Weights::read(file, "input", &options)
}

fn convert(file: &[u8], format: FileFormat) -> spc::Result<Vec<u8>> {
    let mut options = ConvertOptions::default();
    let mut out = Vec::new();
    options.to = Some(format);
    spc::convert(read(file)?, &options, Output::Stream(&mut out)).map(|_| out)
}

fn prune(file: &[u8], n: usize, m: usize) -> spc::Result<Vec<u8>> {
    let mut options = PruneOptions::new(Sparsity::Nm(Pattern::new(n, m)?));
    let mut out = Vec::new();
    options.layers.force = vec!["*".to_owned()];
    spc::prune(read(file)?, &options, Output::Stream(&mut out)).map(|_| out)
}

/// Zeros, ties, and values from all of f64's range.
fn matrices() -> impl Strategy<Value = Matrix> {
    use proptest::num::f64::{NEGATIVE, NORMAL, POSITIVE, SUBNORMAL};
    (1..12usize, 1..40usize).prop_flat_map(|(rows, cols)| {
        let value = prop_oneof![(-2..=2).prop_map(f64::from), POSITIVE | NEGATIVE | NORMAL | SUBNORMAL];
        prop::collection::vec(value, rows * cols).prop_map(move |values| Matrix { rows, cols, values })
    })
}

fn ones(matrix: &Matrix) -> Matrix {
    matrix.map(|_, value| f64::from(value > 0.0))
}

fn files() -> impl Strategy<Value = (FileFormat, Vec<u8>)> {
    let formats = [&FORMATS_WITH_VALUES[..], &[FileFormat::Smtx]].concat();
    (matrices(), select(formats)).prop_map(|(matrix, format)| {
        (format, if format == FileFormat::Smtx { ones(&matrix) } else { matrix }.file(format))
    })
}

proptest! {
    #![proptest_config(Config { cases: 400, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

    #[test]
    fn values_survive_any_two_formats(
        matrix in matrices(),
        first in select(&FORMATS_WITH_VALUES[..]),
        second in select(&FORMATS_WITH_VALUES[..]),
    ) {
        // Only a model can be written as one.
        let second = if second == FileFormat::Onnx { first } else { second };
        prop_assert_eq!(Matrix::of(&convert(&matrix.file(first), second)?), matrix);
    }

    #[test]
    fn positions_survive_smtx(matrix in matrices()) {
        prop_assert_eq!(Matrix::of(&ones(&matrix).file(FileFormat::Smtx)), ones(&matrix));
    }

    #[test]
    fn every_format_is_pruned_alike_and_only_once(
        matrix in matrices(),
        format in select(&FORMATS_WITH_VALUES[..]),
        (n, m) in (2..=32usize).prop_flat_map(|m| (1..m, Just(m))),
    ) {
        let pruned = prune(&matrix.file(format), n, m)?;
        prop_assert_eq!(Matrix::of(&pruned), matrix.pruned(n, m));
        prop_assert_eq!(prune(&pruned, n, m)?, pruned);
    }

    #[test]
    fn a_binary_file_that_is_cut_short_is_refused((format, file) in files(), cut in any::<Index>()) {
        let result = prune(&file[..cut.index(file.len())], 2, 4);
        // Text that ends within its last number is still well formed.
        prop_assert!(result.is_err() || matches!(format, FileFormat::Mtx | FileFormat::Smtx));
    }

    #[test]
    fn a_damaged_file_is_refused_in_one_line_or_pruned_to_a_sound_one(
        (format, mut file) in files(),
        damage in prop::collection::vec((any::<Index>(), select(&[32, 160, usize::MAX][..]), any::<u8>()), 1..4),
    ) {
        let intact = file.clone();
        // Most of the damage goes to the header, where it changes more than one value.
        for (place, reach, byte) in damage {
            file[place.index(intact.len().min(reach))] = byte;
        }
        match prune(&file, 2, 4) {
            Err(error) => prop_assert_eq!(error.to_string().lines().count(), 1),
            Ok(pruned) => {
                prop_assert!(format != FileFormat::Spc || file == intact, "a checksum missed the damage");
                let mut gate = InspectOptions::default();
                (gate.require, gate.layers.force) = (Some(Pattern::new(2, 4)?), vec!["*".to_owned()]);
                prop_assert_eq!(spc::inspect(read(&pruned)?, &gate)?.violation, None);
            }
        }
    }
}
