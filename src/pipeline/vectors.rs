//! `run --vectors`: the operand and the expected result, as an engine's memory holds them.

use std::io::Write;
use std::path::{Path, PathBuf};

use super::encode::record_of;
use super::run::create_output;
use super::sparse_product::SparseProduct;
use crate::error::{Context, Error, Result};
use crate::io::folder::{BuildFolder, BuiltLayer, HexWidth, MANIFEST, Manifest, blob_name, fields};
use crate::io::{PendingFile, same_path, write_elements};
use crate::matrix::{Dtype, Layer, LayerInfo};
use crate::pack::engine::sum_dtype;
use crate::pack::{Axis, Format, Job, PackOptions};

/// The name of a dense array, its type and its elements.
pub(super) type DenseVector = (String, Dtype, Vec<f64>);

pub(super) struct Vectors<'a> {
    pub folder: &'a Path,
    pub hex: Option<HexWidth>,
    /// The files that were read.
    pub protected: &'a [PathBuf],
}

impl Vectors<'_> {
    /// Writes each as `NAME.ARRAY.bin`.
    pub fn stage_dense(&self, name: &str, vectors: &[DenseVector]) -> Result<Vec<PendingFile>> {
        std::fs::create_dir_all(self.folder)
            .at(format_args!("cannot write to the folder {}", self.folder.display()))?;
        let mut files = Vec::new();
        for (array, dtype, values) in vectors {
            let blob = blob_name(name, array);
            let mut file = create_output("--vectors", &self.folder.join(&blob), self.protected)?;
            write_elements(*dtype, values, &mut file)?;
            files.push(file);
            if let Some((width, name)) = self.hex.zip(HexWidth::name_for(&blob)) {
                let mut bytes = Vec::new();
                let mut text = Vec::new();
                write_elements(*dtype, values, &mut bytes)?;
                width.write(&bytes[..], &mut text)?;
                let mut file = create_output("--vectors", &self.folder.join(name), self.protected)?;
                file.write_all(&text)?;
                files.push(file);
            }
        }
        Ok(files)
    }

    /// Makes the folder a build folder, with the layers `b` and `c`.
    pub fn write_sparse(&self, a: &BuiltLayer<'_>, format: Format, product: &SparseProduct<'_>) -> Result<()> {
        let manifest_path = self.folder.join(MANIFEST);
        if self.protected.iter().any(|path| same_path(path, &manifest_path)) {
            let folder = self.folder.display();
            return Err(Error::option(format!("--vectors {folder} holds an operand; choose another folder")));
        }
        let folder = BuildFolder::open(self.folder)?;
        let dtype = sum_dtype(a.record.dtype);
        let (format, options) = storage_beside(a, format);
        let mut records = Vec::new();
        for (index, (name, matrix)) in [("b", &*product.b), ("c", &product.c)].into_iter().enumerate() {
            let info = LayerInfo { name: name.to_owned(), ..LayerInfo::matrix(name, matrix.rows, matrix.cols) };
            let layer = Layer::new(info.clone(), matrix.clone());
            let job =
                Job { layer, dtype, pattern: None, may_be_dense: false, activations: None, limits: &a.folder.limits };
            let mut files = folder.files();
            let encoded = (format.codec().encode)(&job, &options, &mut files)?;
            files.add_hex(self.hex)?;
            records.push(record_of(index, &info, matrix.nnz(), dtype, encoded, files));
        }
        let manifest = Manifest::new(fields! { "format": format, "dtype": dtype }, Default::default(), records);
        folder.check(&manifest, self.protected)?;
        folder.commit(&manifest, self.protected)
    }
}

/// How A's engine stores the other two matrices. One that takes only a dense operand has no way, and gets CSR.
fn storage_beside(a: &BuiltLayer<'_>, format: Format) -> (Format, PackOptions) {
    let keys = format.codec().options.iter().map(|flag| flag.trim_start_matches('-').replace('-', "_"));
    let given = keys.filter_map(|key| Some((key.clone(), a.folder.manifest.options.get(&key)?.clone())));
    let same: PackOptions = serde_json::from_value(given.collect()).unwrap_or_default();
    match format {
        // Widths that suit A may be too narrow for the others.
        Format::Csr | Format::Csc | Format::Coo => (format, PackOptions::default()),
        Format::C2sr | Format::Hpn => (format, same),
        Format::Ell | Format::Bcsx => (format, PackOptions { axis: Some(Axis::Rows), width: None, ..same }),
        Format::Dcsc => (format, PackOptions { triples: true, ..same }),
        _ => (Format::Csr, PackOptions::default()),
    }
}
