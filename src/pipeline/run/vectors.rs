//! `run --vectors`: writes the operand and the expected result as an engine's memory holds them, for a test bench.

use std::io::Write;
use std::path::PathBuf;

use super::require_unprotected;
use crate::check::layer::SparseProduct;
use crate::error::{Context, Error, Result};
use crate::io::folder::{BuildFolder, BuiltLayer, HexWidth, MANIFEST, Manifest, blob_name, fields};
use crate::io::{PendingFile, same_path, write_elements};
use crate::matrix::{Dtype, Layer, LayerInfo};
use crate::pack::engine::sum_dtype;
use crate::pack::{Axis, Format, LayerJob, PackOptions};
use crate::pipeline::stages::encode::record_of;

/// One dense array of a test vector.
pub(super) struct TestArray {
    pub name: String,
    pub dtype: Dtype,
    pub values: Vec<f64>,
}

/// Where the test vectors go.
pub(super) struct VectorFolder {
    pub folder: PathBuf,
    pub hex: Option<HexWidth>,
    /// The files that were read, which must not be replaced.
    pub protected: Vec<PathBuf>,
}

impl VectorFolder {
    /// Writes each array of the layer `name` as `NAME.ARRAY.bin`, and returns the files to commit.
    pub fn stage_dense(&self, name: &str, vectors: &[TestArray]) -> Result<Vec<PendingFile>> {
        std::fs::create_dir_all(&self.folder)
            .at(format_args!("cannot write to the folder {}", self.folder.display()))?;
        let mut files = Vec::new();
        for TestArray { name: array, dtype, values } in vectors {
            let blob = blob_name(name, array);
            let mut file = self.create(&blob)?;
            write_elements(*dtype, values, &mut file)?;
            files.push(file);
            if let Some(width) = self.hex
                && let Some(hex_name) = HexWidth::name_for(&blob)
            {
                let mut bytes = Vec::new();
                let mut text = Vec::new();
                write_elements(*dtype, values, &mut bytes)?;
                width.write(&bytes[..], &mut text)?;
                let mut file = self.create(&hex_name)?;
                file.write_all(&text)?;
                files.push(file);
            }
        }
        Ok(files)
    }

    fn create(&self, name: &str) -> Result<PendingFile> {
        let path = self.folder.join(name);
        require_unprotected("--vectors", &path, &self.protected)?;
        PendingFile::create_unlinked(&path)
    }

    /// Makes the folder a build folder, with the layers `b` and `c`.
    pub fn write_sparse(&self, a: &BuiltLayer<'_>, format: Format, product: &SparseProduct<'_>) -> Result<()> {
        let manifest_path = self.folder.join(MANIFEST);
        if self.protected.iter().any(|path| same_path(path, &manifest_path)) {
            let folder = self.folder.display();
            return Err(Error::option(format!("--vectors {folder} holds an operand; choose another folder")));
        }
        let folder = BuildFolder::open(&self.folder)?;
        let dtype = sum_dtype(a.record.dtype);
        let (format, options) = storage_beside(a, format);
        let mut records = Vec::new();
        for (index, (name, matrix)) in [("b", &*product.b), ("c", &product.c)].into_iter().enumerate() {
            let info = LayerInfo { name: name.to_owned(), ..LayerInfo::matrix(name, matrix.rows, matrix.cols) };
            let layer = Layer::new(info.clone(), matrix.clone());
            let job = LayerJob {
                layer,
                dtype,
                pattern: None,
                may_be_dense: false,
                activations: None,
                limits: &a.folder.limits,
            };
            let mut files = folder.files();
            let encoded = (format.codec().encode)(&job, &options, &mut files)?;
            files.add_hex(self.hex)?;
            records.push(record_of(index, &info, matrix.nnz(), dtype, encoded, files));
        }
        let manifest = Manifest::new(fields! { "format": format, "dtype": dtype }, Default::default(), records);
        folder.check(&manifest, &self.protected)?;
        folder.commit(&manifest, &self.protected)
    }
}

/// Returns how A's engine stores the other two matrices. An engine that takes only a dense operand gets CSR.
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
