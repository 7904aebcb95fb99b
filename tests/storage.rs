//! Properties of every storage format, through the public API.

mod npy;

use std::fs;
use std::path::{Path, PathBuf};

use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::{Config, RngSeed};
use serde_json::{Value, json};
use sha2::{Digest, Sha256};
use spc::{
    AdviseOptions, BuildOptions, ConvertOptions, Dtype, FileFormat, Format, Output, PackOptions, ReadOptions,
    RunOptions, VerifyOptions, Weights,
};

const DTYPES: &[Dtype] = &[Dtype::F32, Dtype::F64, Dtype::F16, Dtype::Bf16, Dtype::I8];
const UNUSED: u32 = u32::MAX;

/// Small whole numbers, which every type holds and every order of summing adds exactly.
#[derive(Clone, Debug)]
struct Layer {
    shape: (usize, usize),
    stored: Vec<(usize, usize, i8)>,
    /// For the rows and the columns: the logical length, and the map.
    maps: [Option<(usize, Vec<u32>)>; 2],
}

fn checksum(bytes: &[u8]) -> String {
    Sha256::digest(bytes).iter().fold("sha256:".to_owned(), |text, byte| text + &format!("{byte:02x}"))
}

fn write_mtx(path: &Path, comment: &str, (rows, cols): (usize, usize), entries: &[(usize, usize, i8)]) {
    let head = format!("%%MatrixMarket matrix coordinate real general\n{comment}{rows} {cols} {}\n", entries.len());
    let lines = entries.iter().map(|(row, column, value)| format!("{} {} {value}\n", row + 1, column + 1));
    fs::write(path, lines.fold(head, |text, line| text + &line)).unwrap();
}

impl Layer {
    fn logical_shape(&self) -> (usize, usize) {
        let length = |axis: usize, stored| self.maps[axis].as_ref().map_or(stored, |(length, _)| *length);
        (length(0, self.shape.0), length(1, self.shape.1))
    }

    /// Row-major.
    fn logical(&self) -> Vec<f64> {
        let (rows, cols) = self.logical_shape();
        let place = |axis: usize, at: usize| self.maps[axis].as_ref().map_or(at as u32, |(_, map)| map[at]);
        let mut values = vec![0.0; rows * cols];
        for &(row, column, value) in &self.stored {
            if place(0, row) != UNUSED && place(1, column) != UNUSED {
                values[place(0, row) as usize * cols + place(1, column) as usize] += f64::from(value);
            }
        }
        values
    }

    fn write(&self, folder: &Path) -> PathBuf {
        let (rows, cols) = self.logical_shape();
        let mut sums = String::new();
        for (role, map) in ["row_map", "col_map"].iter().zip(&self.maps) {
            let Some((_, map)) = map else { continue };
            let header = format!("{{'descr': '<u4', 'fortran_order': False, 'shape': ({},), }}\n", map.len());
            let bytes =
                [b"\x93NUMPY\x01\x00", &[header.len() as u8, 0][..], header.as_bytes(), bytemuck::cast_slice(map)];
            fs::write(folder.join(format!("w.{role}.npy")), bytes.concat()).unwrap();
            sums += &format!(" {role}={}", checksum(&bytes.concat()));
        }
        let comment = if sums.is_empty() { sums } else { format!("% spc maps: rows={rows} cols={cols}{sums}\n") };
        write_mtx(&folder.join("w.mtx"), &comment, self.shape, &self.stored);
        folder.join("w.mtx")
    }
}

fn layers() -> impl Strategy<Value = Layer> {
    let map = |stored: usize| {
        let entries = move |length: usize| {
            let entry = prop_oneof![9 => 0..length as u32, 1 => Just(UNUSED)];
            (Just(length), prop::collection::vec(entry, stored))
        };
        prop::option::weighted(0.3, (stored / 2 + 1..stored + 3).prop_flat_map(entries))
    };
    (1..40usize, 1..140usize, select(&[0, 3, 40, 600][..])).prop_flat_map(move |(rows, cols, most)| {
        let entries = prop::collection::btree_map((0..rows, 0..cols), -4..=4i8, 0..=most.min(rows * cols / 2));
        (entries, map(rows), map(cols)).prop_map(move |(entries, row_map, col_map)| Layer {
            shape: (rows, cols),
            stored: entries.into_iter().map(|((row, column), value)| (row, column, value)).collect(),
            maps: [row_map, col_map],
        })
    })
}

/// A value for every option. A format gets those that it has.
fn settings() -> impl Strategy<Value = Value> {
    let one_of = |key: &'static str, values: Value| {
        prop::option::of(select(values.as_array().unwrap().clone())).prop_map(move |value| (key, value))
    };
    let all = vec![
        one_of("tile", json!([4, 8, 16])),
        one_of("order", json!(["none", "aligned"])),
        one_of("block", json!([[5, 3], [16, 16]])),
        one_of("threshold", json!([1, 3])),
        one_of("index_width", json!(["auto", "8", "16", "64"])),
        one_of("axis", json!(["columns"])),
        one_of("width", json!(["0", "1", "50", "smallest", "longest"])),
        one_of("lanes", json!([1, 2, 4])),
        one_of("sort_rows", json!([true])),
        one_of("channels", json!([1, 3, 50])),
        one_of("interleave", json!([1, 5])),
        one_of("per_channel", json!([true])),
        one_of("padding", json!(["block"])),
        one_of("triples", json!([true])),
        one_of("shards", json!([[1, 1], [3, 2], [1, 5]])),
        one_of("cut", json!(["cyclic"])),
    ];
    all.prop_map(|all| all.into_iter().filter_map(|(key, value)| Some((key, value?))).collect())
}

fn open(path: &Path) -> spc::Result<Weights> {
    Weights::open(path, &ReadOptions::default())
}

/// Packs with the `settings` that apply. Returns the bytes, or none if the format does not have the type.
fn pack(source: &Path, format: Format, dtype: Dtype, mut settings: Value, folder: &Path) -> Option<u64> {
    let mut build = BuildOptions::default();
    build.dtype = Some(dtype);
    build.layers.keep_dense = vec!["*".to_owned()];
    loop {
        let storage: PackOptions = serde_json::from_value(settings.clone()).unwrap();
        let message = match spc::pack(open(source).unwrap(), format, &storage, &build, folder) {
            Ok(report) => return Some(report.layers[0].bytes_after),
            Err(error) => error.to_string(),
        };
        let (flag, _) = message.split_once(" does not apply").unwrap_or_else(|| panic!("{format}: {message}"));
        settings.as_object_mut().unwrap().remove(&flag[2..].replace('-', "_")).or_else(|| {
            assert!(flag.starts_with("--dtype"), "{format}: {message}");
            None
        })?;
    }
}

fn numbers(file: &[u8]) -> Vec<f64> {
    npy::read(file).1
}

fn decoded(folder: &Path) -> spc::Result<Vec<f64>> {
    let mut options = ConvertOptions::default();
    let mut text = Vec::new();
    options.to = Some(FileFormat::Mtx);
    spc::convert(open(folder)?, &options, Output::Stream(&mut text))?;
    let mut npy = Vec::new();
    options.to = Some(FileFormat::Npy);
    spc::convert(Weights::read(&text[..], "text", &ReadOptions::default())?, &options, Output::Stream(&mut npy))?;
    Ok(numbers(&npy))
}

/// Changes a byte of one of the layer's arrays, or a number in its record, and makes the checksums agree.
fn damage(folder: &Path, (which, place, byte): (Index, Index, u8)) {
    let mut manifest: Value = serde_json::from_slice(&fs::read(folder.join("manifest.json")).unwrap()).unwrap();
    let layer = &mut manifest["layers"][0];
    let files: Vec<String> = layer["files"].as_object().unwrap().keys().cloned().collect();
    match files.get(which.index(files.len() + 2)) {
        Some(name) => {
            let mut bytes = fs::read(folder.join(name)).unwrap();
            if !bytes.is_empty() {
                *place.get_mut(&mut bytes) = byte;
            }
            layer["files"][name]["checksum"] = checksum(&bytes).into();
            fs::write(folder.join(name), bytes).unwrap();
        }
        None => {
            let keys = layer["encoding"].as_object().unwrap().keys().map(|key| format!("/encoding/{key}"));
            let pointers: Vec<String> =
                keys.chain(["/stored_rows", "/stored_cols", "/nnz"].map(String::from)).collect();
            *layer.pointer_mut(place.get::<String>(&pointers)).unwrap() =
                [0, 1, 2, 7, 64, 1 << 31, u64::from(UNUSED), u64::MAX][usize::from(byte % 8)].into();
        }
    }
    fs::write(folder.join("manifest.json"), manifest.to_string()).unwrap();
}

proptest! {
    #![proptest_config(Config { cases: 40, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

    #[test]
    fn every_format_gives_back_its_matrix_and_its_product(layer in layers(), dtype in select(DTYPES), settings in settings()) {
        let scratch = tempfile::tempdir()?;
        let [folder, x_file, y_file] = ["out", "x.mtx", "y.npy"].map(|name| scratch.path().join(name));
        let (source, matrix, (_, cols)) = (layer.write(scratch.path()), layer.logical(), layer.logical_shape());
        let x = |k: usize, j: usize| ((k * 7 + j * 3) % 11) as i8 - 5;
        write_mtx(&x_file, "", (cols, 2), &(0..2 * cols).map(|at| (at / 2, at % 2, x(at / 2, at % 2))).collect::<Vec<_>>());
        let dot = |row: &[f64], j| row.iter().enumerate().map(|(k, weight)| weight * f64::from(x(k, j))).sum::<f64>();
        let product: Vec<f64> = matrix.chunks(cols).flat_map(|row| [dot(row, 0), dot(row, 1)]).collect();

        for &format in Format::ALL {
            if pack(&source, format, dtype, settings.clone(), &folder).is_none() {
                prop_assert_eq!((format, dtype), (Format::CutlassSm80, Dtype::F64));
                continue;
            }
            prop_assert_eq!(&decoded(&folder)?, &matrix, "{}", format);
            spc::run(&folder, &x_file, Some(&y_file), &RunOptions::default())?;
            prop_assert_eq!(&numbers(&fs::read(&y_file)?), &product, "{}", format);
            prop_assert_eq!(spc::verify(&folder, Some(open(&source)?), &VerifyOptions::default())?.failure, None);
        }
    }

    #[test]
    fn advise_predicts_the_size_of_every_format(layer in layers(), dtype in select(DTYPES)) {
        let scratch = tempfile::tempdir()?;
        let (source, mut options) = (layer.write(scratch.path()), AdviseOptions::default());
        (options.dtype, options.layers.keep_dense) = (Some(dtype), vec!["*".to_owned()]);
        let advice = spc::advise(open(&source)?, &options)?;
        for &format in Format::ALL {
            let folder = scratch.path().join(format.name());
            let size = |file: std::io::Result<fs::DirEntry>| {
                file.ok().filter(|file| file.file_name() != "manifest.json").map(|file| file.metadata().unwrap().len())
            };
            let written = pack(&source, format, dtype, json!({}), &folder)
                .map(|_| fs::read_dir(&folder).unwrap().filter_map(size).sum::<u64>());
            let predicted = advice.formats.iter().find(|cost| cost.name == format.name() && cost.options.is_empty());
            prop_assert_eq!(predicted.map(|cost| cost.bytes), written, "{}", format);
        }
    }

    #[test]
    fn a_damaged_folder_is_refused_in_one_line_or_still_decodes(
        layer in layers(),
        settings in settings(),
        blows in prop::collection::vec((any::<Index>(), any::<Index>(), prop_oneof![0..9u8, any::<u8>()]), 4),
    ) {
        let scratch = tempfile::tempdir()?;
        let (source, folder) = (layer.write(scratch.path()), scratch.path().join("out"));
        for &format in Format::ALL {
            pack(&source, format, Dtype::F32, settings.clone(), &folder);
            for &blow in &blows {
                damage(&folder, blow);
                match spc::verify(&folder, None, &VerifyOptions::default()).map(|verification| verification.failure) {
                    Ok(None) => prop_assert!(decoded(&folder).is_ok(), "{}", format),
                    Ok(Some(failure)) => prop_assert_eq!(failure.lines().count(), 1),
                    Err(error) => prop_assert_eq!(error.to_string().lines().count(), 1),
                }
            }
            fs::remove_dir_all(&folder)?;
        }
    }
}
