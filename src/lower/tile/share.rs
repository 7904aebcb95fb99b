//! Cuts a step into parts that several cores can work on at the same time.
//!
//! No sum is cut, and the parts are fixed when the model is compiled. So no result depends on the threads.

use std::ops::Range;

use crate::lower::steps::{Access, Buffers, Epilogue, Finish, Home, LayerStep, Step, Sweep, Work};

/// The least multiply-adds of a layer's part that repay the wait for another core.
const LEAST_PRODUCTS: usize = 1 << 16;
/// The least operations of a sweep's part that repay that wait.
const LEAST_OPERATIONS: usize = 1 << 14;
/// Parts start at multiples of this where they can. It keeps panels whole, and two cores out of one cache line.
const GRAIN: usize = 16;
/// The grain for a layer with too few outputs to give each core a whole one.
const FINE_GRAIN: usize = 4;

/// Cuts `0..length` into at most `parts` ranges, which start at multiples of `grain`.
fn ranges(length: usize, parts: usize, grain: usize) -> impl Iterator<Item = Range<usize>> {
    let each = length.div_ceil(parts.max(1)).next_multiple_of(grain);
    (0..length).step_by(each).map(move |first| first..length.min(first + each))
}

/// Makes each of a step's sweeps a step, if any can be cut. A sweep may read what the one before it wrote, and cores
/// wait for each other only between steps.
pub(super) fn separate(step: Step, cores: usize, buffers: &Buffers) -> Vec<Step> {
    let sweeps = match &step.work {
        Work::Sweeps(sweeps) if sweeps.iter().any(|sweep| sweep_parts(sweep, cores, buffers).len() > 1) => sweeps,
        _ => return vec![step],
    };
    let alone = |sweep: &Sweep| Step {
        origin: step.origin.clone(),
        work: Work::Sweeps(vec![sweep.clone()]),
        results: Vec::new(),
    };
    let mut steps: Vec<Step> = sweeps.iter().map(alone).collect();
    steps.last_mut().expect("one sweep can be cut").results = step.results;
    steps
}

/// The parts of a step's work. There are fewer than two if it should stay whole.
pub(super) fn parts(work: &Work, cores: usize, buffers: &mut Buffers) -> Vec<Work> {
    match work {
        Work::Layer(layer) => {
            layer_parts(layer, cores, buffers).into_iter().map(|part| Work::Layer(Box::new(part))).collect()
        }
        Work::Sweeps(sweeps) => {
            let [only] = &sweeps[..] else { return Vec::new() };
            sweep_parts(only, cores, buffers).into_iter().map(|part| Work::Sweeps(vec![part])).collect()
        }
    }
}

/// Whether two different indices of `shape` might lead to one element. Axes of stride 0 do not count. It cannot happen
/// if each stride is greater than the distance that all the smaller strides cover together.
fn overlaps_itself(access: &Access, shape: &[usize]) -> bool {
    let strides = access.strides.iter().map(|stride| stride.unsigned_abs());
    let mut axes: Vec<(usize, usize)> = strides.zip(shape.iter().copied()).collect();
    axes.retain(|&(stride, length)| stride > 0 && length > 1);
    axes.sort_unstable();
    let mut covered = 0;
    for (stride, length) in axes {
        if stride <= covered {
            return true;
        }
        covered += stride * (length - 1);
    }
    false
}

/// Whether what one iteration of a sweep writes might be read or written by another.
fn has_dependent_iterations(sweep: &Sweep, buffers: &Buffers) -> bool {
    let root = |access: &Access| buffers.root(access.buffer).0;
    let is_read_elsewhere = |to: &Access| sweep.reads().any(|read| root(read) == root(to) && read != to);
    sweep.writes().any(|(to, _)| is_read_elsewhere(to) || overlaps_itself(to, &sweep.shape))
}

/// Cuts a sweep along the kept axis that gives the most parts. Of equals, it takes the slowest in memory.
fn sweep_parts(sweep: &Sweep, cores: usize, buffers: &Buffers) -> Vec<Sweep> {
    let operations_per_element: usize = sweep.expressions().map(|expression| expression.size).sum();
    let operations = sweep.shape.iter().product::<usize>().saturating_mul(operations_per_element);
    let parts = cores.min(operations / LEAST_OPERATIONS);
    if parts < 2 || has_dependent_iterations(sweep, buffers) {
        return Vec::new();
    }
    let least_stride = |axis: usize| sweep.writes().map(|(to, _)| to.strides[axis].unsigned_abs()).min().unwrap_or(0);
    let ranges_along = |axis: usize| ranges(sweep.shape[axis], parts, GRAIN.div_ceil(least_stride(axis)));
    let axes = (0..sweep.shape.len()).filter(|&axis| !sweep.reduced.contains(&axis) && least_stride(axis) > 0);
    let Some(axis) = axes.max_by_key(|&axis| (ranges_along(axis).count(), least_stride(axis))) else {
        return Vec::new();
    };
    ranges_along(axis).map(|range| sweep.part(axis, range.start, range.len(), 1)).collect()
}

/// Cuts a layer by its images, or by its outputs if it has one image.
fn layer_parts(layer: &LayerStep, cores: usize, buffers: &mut Buffers) -> Vec<LayerStep> {
    let batch = layer.batch();
    let outputs = layer.outputs();
    let products = layer.weights.stored_count().saturating_mul(batch * layer.positions());
    let parts = cores.min(products / LEAST_PRODUCTS);
    if parts < 2 {
        return Vec::new();
    }
    if batch > 1 {
        return ranges(batch, parts, 1).map(|images| layer.part(images, 0..outputs, buffers)).collect();
    }
    let grain = match layer.groups {
        1 if outputs >= parts * GRAIN => GRAIN,
        1 => FINE_GRAIN,
        _ => layer.group_outputs(),
    };
    ranges(outputs, parts, grain).map(|outputs| layer.part(0..1, outputs, buffers)).collect()
}

impl LayerStep {
    /// The layer for some whole images, or else for some outputs of one. With several groups, those are whole groups.
    fn part(&self, images: Range<usize>, outputs: Range<usize>, buffers: &mut Buffers) -> Self {
        let rows = self.group_outputs();
        let groups = if self.groups == 1 { 0..1 } else { outputs.start / rows..outputs.end / rows };
        let first_channel = groups.start * self.group_channels();
        let x = self.x.with_accesses(|access| access.moved(0, images.start).moved(1, first_channel));
        let [height, width] = self.input_lengths();
        let shape = [images.len(), groups.len() * self.group_channels(), height, width];
        let weights = self.weights.rows(outputs.clone());

        let y_start = (images.start * self.outputs() + outputs.start) * self.y_stride;
        let y_count = (images.len() * outputs.len() * self.y_stride).min(buffers[self.y].count.saturating_sub(y_start));
        let y = buffers.add(buffers[self.y].element, y_count, Home::Within(self.y, y_start));

        let Epilogue { scales, bias, addend, bounds } = &self.epilogue;
        let epilogue = Epilogue {
            scales: scales[outputs.clone()].to_vec(),
            bias: bias[outputs.clone()].to_vec(),
            addend: addend.clone().map(|addend| Access { offset: addend.offset + y_start as isize, ..addend }),
            bounds: *bounds,
        };
        let moved = |access: &Access| access.moved(0, images.start).moved(1, outputs.start);
        let finish = self
            .finish
            .as_ref()
            .map(|finish| Finish { to: moved(&finish.to), value: finish.value.with_accesses(moved) });
        Self { x, shape, weights, groups: groups.len(), epilogue, y, finish, ..self.clone() }
    }
}
