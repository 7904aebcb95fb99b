//! Finds a probe's tensor in a model's memory, and reads or writes it there. A probe comes from a folder, so its offset
//! and strides are checked first.

use crate::check::sim::ModelMemory;
use crate::error::{Result, bail};
use crate::graph::{Tensor, Type};
use crate::io::folder::Probe;

/// Which of a tensor's elements share their weights and their bias.
#[derive(Clone, Copy)]
pub(super) struct ProbedChannels {
    pub count: usize,
    /// The neighbouring elements of one channel, in row-major order.
    run: usize,
}

impl ProbedChannels {
    /// The channel of each element in row-major order, without end.
    pub fn of_elements(self) -> impl Iterator<Item = usize> {
        (0..self.count).flat_map(move |channel| std::iter::repeat_n(channel, self.run)).cycle()
    }
}

impl Probe {
    pub(super) fn ty(&self) -> Type {
        Type::new(self.dtype, &self.shape)
    }

    /// A layer stores its result channel by channel, so the channels are the slowest axis in memory, a batch's aside.
    pub(super) fn channels(&self) -> ProbedChannels {
        let rank = self.shape.len().min(self.strides.len());
        let is_batch = |axis: usize| axis == 0 && rank > 2;
        let long_axes = (0..rank).filter(|&axis| self.shape[axis] > 1);
        match long_axes.max_by_key(|&axis| (!is_batch(axis), self.strides[axis].unsigned_abs())) {
            Some(axis) => ProbedChannels { count: self.shape[axis], run: self.shape[axis + 1..].iter().product() },
            None => ProbedChannels { count: 1, run: 1 },
        }
    }

    /// Whether two probes are the same elements of the memory.
    pub(super) fn is_at(&self, other: &Self) -> bool {
        let mut axes = self.shape.iter().zip(&self.strides).zip(&other.strides);
        let has_same_strides = axes.all(|((&length, stride), other)| length == 1 || stride == other);
        self.output == other.output && self.offset == other.offset && self.ty() == other.ty() && has_same_strides
    }

    /// Fails if the tensor could not lie in a memory of this size.
    pub(super) fn require_room(&self, bytes: usize) -> Result<()> {
        if self.ty().extent().is_none() || self.ty().bytes() > bytes || self.strides.len() != self.shape.len() {
            bail!("the trial has a tensor that the model has no room for");
        }
        Ok(())
    }

    /// The probe's part of the memory, an output or the arena, and the byte at which each of its elements starts there.
    fn locate<'a>(&self, memory: &'a mut ModelMemory) -> Result<(&'a mut [u8], Vec<usize>)> {
        let part: &mut [u8] = match self.output {
            Some(index) => memory.outputs.get_mut(index).map(Vec::as_mut_slice).unwrap_or_default(),
            None => &mut memory.arena,
        };
        self.require_room(part.len())?;
        let size = self.dtype.size();
        let mut starts = if self.ty().count() > 0 { vec![self.offset] } else { Vec::new() };
        for (&length, &stride) in self.shape.iter().zip(&self.strides) {
            let step = (stride as usize).wrapping_mul(size);
            let along = |start: usize| (0..length).map(move |index| start.wrapping_add(index.wrapping_mul(step)));
            starts = starts.into_iter().flat_map(along).collect();
        }
        if starts.iter().any(|start| start.saturating_add(size) > part.len()) {
            bail!("the trial has a tensor that lies outside the model's memory");
        }
        Ok((part, starts))
    }

    pub(super) fn read(&self, memory: &mut ModelMemory) -> Result<Tensor> {
        let (part, starts) = self.locate(memory)?;
        let size = self.dtype.size();
        let mut tensor = Tensor::zeros(self.ty());
        for (element, start) in tensor.values_mut::<u8>().chunks_mut(size).zip(starts) {
            element.copy_from_slice(&part[start..start + size]);
        }
        Ok(tensor)
    }

    pub(super) fn write(&self, memory: &mut ModelMemory, tensor: &Tensor) -> Result<()> {
        let (part, starts) = self.locate(memory)?;
        for (element, start) in tensor.bytes().chunks(self.dtype.size()).zip(starts) {
            part[start..start + element.len()].copy_from_slice(element);
        }
        Ok(())
    }
}
