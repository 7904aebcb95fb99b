//! Writes the arrays of a storage format.
//!
//! An encoder first declares every array, with its shape and a function that fills it. Only then is any filled, so
//! a layout of absurd size is refused before the work is done.

use std::io::{self, Write};

use super::{Encoded, LayerJob};
use crate::error::{Result, bail};
use crate::io::folder::{Encoding, Fields, StagedFiles};
use crate::matrix::Dtype;

/// How many bytes are gathered before they are written.
const BUFFER_BYTES: usize = 1 << 17;

/// An array whose size is known, but whose elements have not been produced yet.
struct DeclaredArray<'a> {
    /// The name of its file.
    name: String,
    dtype: Dtype,
    shape: Vec<usize>,
    fill: Box<dyn FnOnce(&mut ElementWriter<'_>) + 'a>,
}

impl DeclaredArray<'_> {
    /// The size of the array's file. It saturates, since the shape has not been checked yet.
    fn bytes(&self) -> u128 {
        self.shape.iter().fold(self.dtype.size() as u128, |size, &length| size.saturating_mul(length as u128))
    }
}

/// The arrays of one layer that have been declared, and wait to be written.
pub(super) struct PendingArrays<'a> {
    job: &'a LayerJob<'a>,
    declared: Vec<DeclaredArray<'a>>,
}

impl<'a> PendingArrays<'a> {
    pub fn new(job: &'a LayerJob<'a>) -> Self {
        Self { job, declared: Vec::new() }
    }

    /// Declares an array. `fill` must write all its elements, and is not called if the files are only measured.
    pub fn add(&mut self, array: &str, dtype: Dtype, shape: &[usize], fill: impl FnOnce(&mut ElementWriter<'_>) + 'a) {
        self.declared.push(DeclaredArray {
            name: self.job.blob(array),
            dtype,
            shape: shape.to_vec(),
            fill: Box::new(fill),
        });
    }

    /// Checks the arrays' total size against the limit, then fills them in the order that they were declared.
    pub fn write(self, files: &mut StagedFiles<'_>) -> Result<()> {
        let total_bytes = self.declared.iter().map(DeclaredArray::bytes).fold(0, u128::saturating_add);
        self.job.limits.check_memory("its arrays", total_bytes)?;
        for DeclaredArray { name, dtype, shape, fill } in self.declared {
            files.stream(name, dtype, shape, |out| {
                let buffer = vec![0; BUFFER_BYTES + size_of::<u64>()];
                let mut writer = ElementWriter { out, dtype, buffer, used: 0, outcome: Ok(()) };
                fill(&mut writer);
                writer.flush();
                writer.outcome
            })?;
        }
        Ok(())
    }

    /// Writes the arrays and the layer's side arrays, and returns what the manifest says of the layer.
    pub fn finish(self, encoding: Encoding, stats: Fields, files: &mut StagedFiles<'_>) -> Result<Encoded> {
        let job = self.job;
        self.write(files)?;
        job.finish(encoding, stats, files)
    }
}

/// Refuses a count of `what` that the layout's 32-bit pointers cannot reach.
pub(super) fn check_pointer(count: u128, what: &str) -> Result<()> {
    if count > u128::from(u32::MAX) {
        bail!("it would have {count} {what}, and the format's pointers have 32 bits");
    }
    Ok(())
}

/// Takes an array's elements one by one. An error is kept until the array ends, so that the loops that fill it need
/// not handle any.
pub(super) struct ElementWriter<'a> {
    out: &'a mut dyn Write,
    /// The type that the array was declared with.
    dtype: Dtype,
    /// Has room for a whole u64 past any element, so that a number of any width is stored the same way.
    buffer: Vec<u8>,
    /// The bytes of `buffer` that wait to be written.
    used: usize,
    /// The first error in writing, if there was one.
    outcome: io::Result<()>,
}

impl ElementWriter<'_> {
    /// Appends an index or a count, in the array's type.
    #[inline]
    pub fn number(&mut self, number: usize) {
        self.number_as(self.dtype, number);
    }

    /// Appends a weight, in the array's type.
    #[inline]
    pub fn value(&mut self, value: f64) {
        self.value_as(self.dtype, value);
    }

    /// Appends an index or a count as `dtype`, for an array whose records mix types.
    #[inline]
    pub fn number_as(&mut self, dtype: Dtype, number: usize) {
        self.buffer[self.used..][..8].copy_from_slice(&(number as u64).to_le_bytes());
        self.advance(dtype.size());
    }

    /// Appends a weight as `dtype`, for an array whose records mix types.
    #[inline]
    pub fn value_as(&mut self, dtype: Dtype, value: f64) {
        match dtype {
            // A constant type makes the usual case one store.
            Dtype::F32 => Dtype::F32.write(value, &mut self.buffer[self.used..]),
            _ => dtype.write(value, &mut self.buffer[self.used..]),
        }
        self.advance(dtype.size());
    }

    pub fn zero_bytes(&mut self, mut count: usize) {
        while count > 0 {
            let step = count.min(BUFFER_BYTES - self.used);
            self.buffer[self.used..][..step].fill(0);
            self.advance(step);
            count -= step;
        }
    }

    #[inline]
    fn advance(&mut self, bytes: usize) {
        self.used += bytes;
        if self.used >= BUFFER_BYTES {
            self.flush();
        }
    }

    #[cold]
    fn flush(&mut self) {
        if self.outcome.is_ok() {
            self.outcome = self.out.write_all(&self.buffer[..self.used]);
        }
        self.used = 0;
    }
}
