//! Converts between arrays of numbers and their little-endian bytes, which is how every binary format here stores them.

use std::io::{self, Write};

use crate::matrix::Dtype;

/// How many elements are converted before they are written, so that the buffer stays in cache.
const ELEMENTS_PER_WRITE: usize = 1 << 15;

/// Copies the elements out of `bytes`. Returns `None` if those are no whole number of elements.
pub(crate) fn read_elements<T: bytemuck::Pod>(bytes: &[u8]) -> Option<Vec<T>> {
    bytes.len().is_multiple_of(size_of::<T>()).then(|| bytemuck::pod_collect_to_vec(bytes))
}

/// Writes `values`, which `dtype` must hold exactly.
pub(crate) fn write_elements<T: Copy + Into<f64>>(dtype: Dtype, values: &[T], out: &mut dyn Write) -> io::Result<()> {
    #[inline(always)]
    fn convert<T: Copy + Into<f64>>(dtype: Dtype, values: &[T], bytes: &mut [u8]) {
        // `for_each` may not be inlined, and would then hide the constant.
        for (bytes, &value) in bytes.chunks_exact_mut(dtype.size()).zip(values) {
            dtype.write(value.into(), bytes);
        }
    }
    let mut bytes = Vec::new();
    for values in values.chunks(ELEMENTS_PER_WRITE) {
        bytes.resize(values.len() * dtype.size(), 0);
        // A constant type lets the loops for the common ones vectorise.
        match dtype {
            Dtype::F32 => convert(Dtype::F32, values, &mut bytes),
            Dtype::U32 => convert(Dtype::U32, values, &mut bytes),
            Dtype::U16 => convert(Dtype::U16, values, &mut bytes),
            Dtype::U8 => convert(Dtype::U8, values, &mut bytes),
            _ => convert(dtype, values, &mut bytes),
        }
        out.write_all(&bytes)?;
    }
    Ok(())
}
