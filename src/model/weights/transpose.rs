//! The transpose of a layer, as `convert --transpose` writes it: a plain matrix, with no bias and no index maps.

use crate::matrix::{Dense, Layer, LayerInfo, Matrix, Real};

/// The description of a layer's transpose.
pub(super) fn transposed_info(info: &LayerInfo) -> LayerInfo {
    // Levels with a scale for each row, and a factor that is folded in, need a wider type.
    let dtype = info.dtype.filter(|dtype| dtype.is_float() && info.alpha == 1.0);
    let plain = LayerInfo::matrix(&info.source, info.cols, info.rows);
    LayerInfo { name: info.name.clone(), dtype, lone: info.lone, ..plain }
}

/// The transpose of a layer. It has no bias, since that was for the other axis.
pub(super) fn transposed_layer(layer: Layer) -> Layer {
    let info = transposed_info(&layer.info);
    let matrix = match layer.into_logical() {
        Matrix::F32(dense) => Matrix::F32(transposed_dense(&dense)),
        Matrix::F64(dense) => Matrix::F64(transposed_dense(&dense)),
        Matrix::Sparse(sparse) => Matrix::Sparse(sparse.transposed()),
    };
    Layer::new(info, matrix)
}

fn transposed_dense<T: Real>(matrix: &Dense<T>) -> Dense<T> {
    let column = |column: usize| matrix.values.iter().skip(column).step_by(matrix.cols).copied();
    Dense { rows: matrix.cols, cols: matrix.rows, values: (0..matrix.cols).flat_map(column).collect() }
}
