//! A layout's arrays. All are declared before any is filled, so that an absurd size is refused before the work.

use std::io::{self, Write};

use super::{Encoded, Job};
use crate::error::{Error, Result};
use crate::io::folder::{Encoding, Fields, StagedFiles};
use crate::matrix::Dtype;

const BUFFER_BYTES: usize = 1 << 17;

struct Declared<'a> {
    name: String,
    dtype: Dtype,
    shape: Vec<usize>,
    fill: Box<dyn FnOnce(&mut Writer<'_>) + 'a>,
}

pub(super) struct Arrays<'a> {
    job: &'a Job<'a>,
    declared: Vec<Declared<'a>>,
}

impl<'a> Arrays<'a> {
    pub fn new(job: &'a Job<'a>) -> Self {
        Self { job, declared: Vec::new() }
    }

    /// `fill` is not called if the files are only measured.
    pub fn add(&mut self, array: &str, dtype: Dtype, shape: &[usize], fill: impl FnOnce(&mut Writer<'_>) + 'a) {
        self.declared.push(Declared { name: self.job.blob(array), dtype, shape: shape.to_vec(), fill: Box::new(fill) });
    }

    /// Fills them in the order that they were added.
    pub fn write(self, files: &mut StagedFiles<'_>) -> Result<()> {
        let size = |array: &Declared<'_>| {
            array.shape.iter().fold(array.dtype.size() as u128, |size, &length| size.saturating_mul(length as u128))
        };
        self.job.limits.check_memory("its arrays", self.declared.iter().map(size).fold(0, u128::saturating_add))?;
        for Declared { name, dtype, shape, fill } in self.declared {
            files.stream(name, dtype, shape, |out| {
                let mut writer = Writer { out, dtype, buffer: vec![0; BUFFER_BYTES + 8], used: 0, outcome: Ok(()) };
                fill(&mut writer);
                writer.flush();
                writer.outcome
            })?;
        }
        Ok(())
    }

    /// Writes them with the side arrays, and describes the layer.
    pub fn finish(self, encoding: Encoding, stats: Fields, files: &mut StagedFiles<'_>) -> Result<Encoded> {
        let job = self.job;
        self.write(files)?;
        job.finish(encoding, stats, files)
    }
}

/// Refuses a count of `what` that the layout's 32-bit pointers cannot reach.
pub(super) fn check_pointer(count: u128, what: &str) -> Result<()> {
    match u32::try_from(count) {
        Ok(_) => Ok(()),
        Err(_) => Err(Error::input(format!("it would have {count} {what}, and the format's pointers have 32 bits"))),
    }
}

/// Takes elements one by one. An error is kept until the array ends, so that the loops that fill it stay plain.
pub(super) struct Writer<'a> {
    out: &'a mut dyn Write,
    dtype: Dtype,
    /// It has room for a whole u64 past any element.
    buffer: Vec<u8>,
    used: usize,
    outcome: io::Result<()>,
}

impl Writer<'_> {
    /// An element of an array of indices.
    #[inline]
    pub fn number(&mut self, number: usize) {
        self.number_as(self.dtype, number);
    }

    /// An element of an array of weights.
    #[inline]
    pub fn value(&mut self, value: f64) {
        self.value_as(self.dtype, value);
    }

    #[inline]
    pub fn number_as(&mut self, dtype: Dtype, number: usize) {
        self.buffer[self.used..][..8].copy_from_slice(&(number as u64).to_le_bytes());
        self.advance(dtype.size());
    }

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
