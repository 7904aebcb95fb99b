//! Cuts a step into parts that several cores can work on at the same time.
//!
//! No sum is cut, and the parts are fixed when the model is compiled. So no result depends on the threads that run them.

use std::ops::Range;

use crate::graph::View;
use crate::lower::steps::{Access, Buffers, Epilogue, Finish, Home, LayerStep, Step, Sweep, Work};

/// The least multiply-adds of a layer's part, and operations of a sweep's, that repay the wait for another core.
const LEAST_PRODUCTS: usize = 1 << 16;
const LEAST_OPERATIONS: usize = 1 << 14;
/// Parts start at multiples of this where they can. It keeps panels whole, and two cores out of one cache line.
const GRAIN: usize = 16;

fn ranges(length: usize, parts: usize, grain: usize) -> impl Iterator<Item = Range<usize>> {
    let each = length.div_ceil(parts.max(1)).next_multiple_of(grain);
    (0..length).step_by(each).map(move |first| first..length.min(first + each))
}

/// A sweep may read what the one before it wrote. So where any can be cut, each becomes a step.
pub(super) fn separate(step: Step, cores: usize, buffers: &Buffers) -> Vec<Step> {
    let sweeps = match &step.work {
        Work::Sweeps(sweeps) if sweeps.iter().any(|sweep| of_sweep(sweep, cores, buffers).len() > 1) => sweeps,
        _ => return vec![step],
    };
    let alone = |sweep: &Sweep| Step {
        origin: step.origin.clone(),
        work: Work::Sweeps(vec![sweep.clone()]),
        results: Vec::new(),
    };
    let mut steps: Vec<Step> = sweeps.iter().map(alone).collect();
    steps.last_mut().expect("one can be cut").results = step.results;
    steps
}

/// Fewer than two, if the work should stay whole.
pub(super) fn parts(work: &Work, cores: usize, buffers: &mut Buffers) -> Vec<Work> {
    match work {
        Work::Layer(layer) => of_layer(layer, cores, buffers).into_iter().map(|own| Work::Layer(own.into())).collect(),
        Work::Sweeps(sweeps) => {
            let [only] = &sweeps[..] else { return Vec::new() };
            of_sweep(only, cores, buffers).into_iter().map(|own| Work::Sweeps(vec![own])).collect()
        }
    }
}

/// Whether steps along different axes might reach one element.
fn overlaps_itself(access: &Access, shape: &[usize]) -> bool {
    let mut axes: Vec<(usize, usize)> =
        access.strides.iter().map(|own| own.unsigned_abs()).zip(shape.to_vec()).collect();
    axes.retain(|&(stride, length)| stride > 0 && length > 1);
    axes.sort_unstable();
    let mut reach = 0;
    axes.into_iter().any(|(stride, length)| {
        let is_within = stride <= reach;
        reach += stride * (length - 1);
        is_within
    })
}

fn of_sweep(sweep: &Sweep, cores: usize, buffers: &Buffers) -> Vec<Sweep> {
    let operations: usize = sweep.expressions().map(|expression| expression.size).sum();
    let parts = cores.min(sweep.shape.iter().product::<usize>().saturating_mul(operations) / LEAST_OPERATIONS);
    let reads_others = |(to, _): &(Access, _)| {
        sweep.reads().any(|read| buffers.root(read.buffer).0 == buffers.root(to.buffer).0 && read != to)
    };
    if parts < 2 || sweep.writes().any(|write| reads_others(write) || overlaps_itself(&write.0, &sweep.shape)) {
        return Vec::new();
    }
    let least_stride = |axis: usize| sweep.writes().map(|(to, _)| to.strides[axis].unsigned_abs()).min().unwrap_or(0);
    let cut = |axis: usize| ranges(sweep.shape[axis], parts, GRAIN.div_ceil(least_stride(axis)));
    let axes = (0..sweep.shape.len()).filter(|axis| !sweep.reduced.contains(axis) && least_stride(*axis) > 0);
    let Some(axis) = axes.max_by_key(|&axis| (cut(axis).count(), least_stride(axis))) else { return Vec::new() };
    cut(axis).map(|range| sweep.part(axis, range.start, range.len(), 1)).collect()
}

fn of_layer(layer: &LayerStep, cores: usize, buffers: &mut Buffers) -> Vec<LayerStep> {
    let batch = layer.shape[0];
    let outputs = layer.outputs();
    let parts = cores.min(layer.weights.count().saturating_mul(batch * layer.positions()) / LEAST_PRODUCTS);
    if parts < 2 {
        return Vec::new();
    }
    if batch > 1 {
        return ranges(batch, parts, 1).map(|images| layer.part(images, 0..outputs, buffers)).collect();
    }
    let grain = match layer.groups {
        1 if outputs >= parts * GRAIN => GRAIN,
        1 => GRAIN / 4,
        groups => outputs / groups,
    };
    ranges(outputs, parts, grain).map(|own| layer.part(0..1, own, buffers)).collect()
}

impl LayerStep {
    /// Some whole images, or else some outputs of one. With several groups, those are whole groups.
    fn part(&self, images: Range<usize>, outputs: Range<usize>, buffers: &mut Buffers) -> Self {
        let rows = self.outputs() / self.groups;
        let channels = self.shape[1] / self.groups;
        let groups = if self.groups == 1 { 0..1 } else { outputs.start / rows..outputs.end / rows };
        let start = (images.start * self.outputs() + outputs.start) * self.y_stride;
        let count = (images.len() * outputs.len() * self.y_stride).min(buffers[self.y].count.saturating_sub(start));
        let of_y = |access: &Access| access.moved(0, images.start).moved(1, outputs.start);
        let Epilogue { scales, bias, addend, bounds } = &self.epilogue;
        Self {
            x: self.x.with_accesses(|access| access.moved(0, images.start).moved(1, groups.start * channels)),
            shape: [images.len(), groups.len() * channels, self.shape[2], self.shape[3]],
            weights: View::whole(self.weights.shape())
                .sliced(0, outputs.start, outputs.len(), 1)
                .evaluate(&self.weights),
            groups: groups.len(),
            epilogue: Epilogue {
                scales: scales[outputs.clone()].to_vec(),
                bias: bias[outputs.clone()].to_vec(),
                addend: addend.clone().map(|own| Access { offset: own.offset + start as isize, ..own }),
                bounds: *bounds,
            },
            y: buffers.add(buffers[self.y].element, count, Home::Within(self.y, start)),
            finish: self.finish.as_ref().map(|own| Finish { to: of_y(&own.to), value: own.value.with_accesses(of_y) }),
            ..self.clone()
        }
    }
}
