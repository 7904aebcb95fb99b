//! `convert --transpose`: weights whose layers are plain matrices, each the transpose of one that was read.

use std::sync::Mutex;

use super::weights::{Source, Weights};
use crate::error::{Context, Result};
use crate::io::FileFormat;
use crate::matrix::{Dense, Layer, LayerInfo, Matrix, Real};

fn dense_transposed<T: Real>(matrix: &Dense<T>) -> Dense<T> {
    let column = |column: usize| matrix.values.iter().skip(column).step_by(matrix.cols).copied();
    Dense { rows: matrix.cols, cols: matrix.rows, values: (0..matrix.cols).flat_map(column).collect() }
}

impl Weights {
    /// Only the layers that are `selected` can then be loaded. They lose their biases, which were for the other axis.
    pub(crate) fn transposed(self, selected: &[bool]) -> Result<Self> {
        let mut infos = Vec::new();
        let mut layers = Vec::new();
        for (index, old) in self.layers.iter().enumerate() {
            // Levels with a scale for each row, and a factor that is folded in, need a wider type.
            let dtype = old.dtype.filter(|dtype| dtype.is_float() && old.alpha == 1.0);
            let plain = LayerInfo::matrix(&old.source, old.cols, old.rows);
            let info = LayerInfo { name: old.name.clone(), dtype, lone: old.lone, ..plain };
            let layer = selected[index].then(|| self.load(index)).transpose().at(self.place(index))?;
            let turned = layer.map(|layer| match layer.into_logical() {
                Matrix::F32(dense) => Matrix::F32(dense_transposed(&dense)),
                Matrix::F64(dense) => Matrix::F64(dense_transposed(&dense)),
                Matrix::Sparse(sparse) => Matrix::Sparse(sparse.transposed()),
            });
            layers.push(Mutex::new(turned.map(|matrix| Layer::new(info.clone(), matrix))));
            infos.push(info);
        }
        let format = if self.format == FileFormat::Onnx { FileFormat::Spc } else { self.format };
        Ok(Self { layers: infos, source: Source::Parsed(layers, None), format, config: None, described: None, ..self })
    }
}
