//! Finds a probe's tensor in a model's memory, and judges it.

use super::trial::sketch;
use crate::error::{Result, bail};
use crate::folder::{Probe, Sketch};
use crate::graph::{Element, Tensor, Type, View};
use crate::sim::ModelMemory;

/// What may differ in a step that [`Probe::rounds`]. An average of four levels is halfway once in four times.
const TIPPED_SHARE: f64 = 0.25;

/// How far a tensor may be from the right one.
#[derive(Clone, Copy)]
pub(super) struct Tolerance {
    /// A share of the right one's size.
    pub share: f64,
    /// The least that an element's size is taken to be. A result that all but cancels has its operands' errors.
    pub floor: f64,
}

impl Probe {
    fn ty(&self) -> Type {
        Type::new(self.dtype, &self.shape)
    }

    /// Its part of the memory, and where each of its elements starts there.
    fn locate<'a>(&self, memory: &'a mut ModelMemory) -> Result<(&'a mut [u8], Vec<usize>)> {
        let part = self.output.map_or(Some(&mut memory.arena), |index| memory.outputs.get_mut(index));
        let size = self.dtype.size();
        let fits = |part: &&mut Vec<u8>| self.ty().extent().is_some() && self.ty().bytes() <= part.len();
        let Some(part) = part.filter(fits).filter(|_| self.strides.len() == self.shape.len()) else {
            bail!("the trial has a tensor that the model has no room for")
        };
        let mut starts = vec![self.offset; usize::from(self.ty().count() > 0)];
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
        let (mut tensor, size) = (Tensor::zeros(self.ty()), self.dtype.size());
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

    /// Compares each element of a step whose operands were exact. Returns the largest error, as a share.
    pub(super) fn compare_elements(&self, found: &Tensor, right: &Tensor, tolerance: Tolerance) -> Result<f64> {
        let (found_numbers, right_numbers) = (found.reals(), right.reals());
        let sizes = right_numbers.iter().filter(|number| number.is_finite());
        let scale =
            sizes.fold(tolerance.floor, |largest, number| largest.max(number.abs())).max(f32::MIN_POSITIVE.into());
        let size = self.dtype.size();
        let error = |at: usize| match (found_numbers[at], right_numbers[at]) {
            _ if found.bytes()[at * size..][..size] == right.bytes()[at * size..][..size] => 0.0,
            // A maximum in compiled code may lose a NaN.
            (_, right) if right.is_nan() => 0.0,
            (found, right) if self.dtype.is_float() && !found.is_nan() => (found - right).abs() / scale,
            _ => f64::INFINITY,
        };
        let (mut largest, mut wrong) = (0.0_f64, Vec::new());
        for at in 0..right.count() {
            match error(at) {
                error if error <= tolerance.share => largest = largest.max(error),
                _ => wrong.push(at),
            }
        }
        let allowed = if self.rounds { (TIPPED_SHARE * right.count() as f64) as usize } else { 0 };
        if let Some(&at) = wrong.first().filter(|_| wrong.len() > allowed) {
            let (found, right) = (found_numbers[at] as f32, right_numbers[at] as f32);
            bail!("the code gives {found} for element {at}, and the evaluator {right}");
        }
        Ok(largest)
    }

    /// Compares two sketches. Returns their distance, as a share.
    pub(super) fn compare_sketches(&self, found: &Tensor, right: Option<Sketch>, tolerance: Tolerance) -> Result<f64> {
        // An index or a truth that depends on a rounding can be anything.
        let is_choice = self.dtype == Element::Bool || self.dtype == Element::I64;
        let Some(right) = right.filter(|_| !(self.drifts && is_choice)) else { return Ok(0.0) };
        let Some(found) = sketch(&found.reals()) else { bail!("the code gives a NaN, and the evaluator none") };
        let pairs = found.sums.iter().zip(&right.sums).chain([(&found.norm, &right.norm)]);
        let distance = pairs.map(|(found, right)| f64::from(found - right).powi(2)).sum::<f64>().sqrt();
        let floor = tolerance.floor * (View::whole(&self.shape).count() as f64).sqrt();
        let share = distance / f64::from(right.norm).max(floor).max(f32::MIN_POSITIVE.into());
        if share > tolerance.share {
            bail!("the code's result differs from the evaluator's by {share:.1e} of its size");
        }
        Ok(share)
    }
}
