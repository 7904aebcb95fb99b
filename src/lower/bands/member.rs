//! Finds the steps that can make their results a few lines at a time, and cuts one into bands.

use std::collections::HashMap;
use std::ops::Range;

use super::layer::{FIRST_SPATIAL_AXIS, LayerBand};
use super::lines::Lines;
use super::sweep;
use crate::graph::Graph;
use crate::lower::steps::{Access, BufferId, Buffers, Fused, LayerStep, Step, Sweep, Term, Work};

/// A step that can run in bands.
#[derive(Clone, Copy)]
pub(super) struct Member<'a> {
    pub step: &'a Step,
    /// The only buffer that it leaves anything in.
    pub output: BufferId,
    /// The lines of its output, or those that it adds up.
    pub lines: Lines,
    /// If it is a reduction over lines, such as a global pool, the axis of those. It has no result until its last band.
    pub totalled_axis: Option<usize>,
}

/// The work for some lines of a member's output. Its accesses lead into the whole tensors.
pub(super) enum Band {
    Layer(Box<LayerBand>),
    Sweeps(Vec<Sweep>),
}

/// For each step, how it runs in bands, if it can.
pub(super) fn members<'a>(fused: &'a Fused, graph: &Graph) -> Vec<Option<Member<'a>>> {
    let mut members = vec![None; fused.steps.len()];
    // Sweeps have no axis of lines of their own, so they take the one that a layer which reads them would like.
    let mut wanted_lengths: HashMap<BufferId, isize> = HashMap::new();
    for (number, step) in fused.steps.iter().enumerate().rev() {
        let Some((node, result)) = step.results.first() else { continue };
        let shape = &graph.nodes[*node].ty.shape;
        let lines = match &step.work {
            Work::Layer(layer) => layer_lines(layer, result, shape),
            Work::Sweeps(_) => sweep_lines(result, shape, wanted_lengths.get(&result.buffer).copied()),
        };
        let member = match lines.filter(|lines| lines.count > 1 && lines.length > 0) {
            Some(lines) => Some(Member { step, output: result.buffer, lines, totalled_axis: None }),
            None => totalling_member(step),
        };
        let Some(member) = member.filter(|member| member.is_separable(&fused.buffers)) else { continue };
        if let Work::Layer(layer) = &step.work {
            let (axis, positions) = member.layer_axis(layer);
            for x in layer.x.accesses() {
                wanted_lengths.insert(x.buffer, x.strides[axis] * positions as isize);
            }
        }
        members[number] = Some(member);
    }
    members
}

/// The axis along which a layer is cut: the height, unless y has only one line.
fn cut_axis(layer: &LayerStep) -> usize {
    let [height, _] = layer.output_lengths();
    if height > 1 { FIRST_SPATIAL_AXIS } else { FIRST_SPATIAL_AXIS + 1 }
}

/// The lines of a layer's output. `result` is that output over the axes of its node, which has this shape.
fn layer_lines(layer: &LayerStep, result: &Access, shape: &[usize]) -> Option<Lines> {
    let to = layer.finish_or_sums().to;
    let axis = cut_axis(layer);
    let positions = layer.y_image().shape[axis];
    // A pointwise layer has run its lines together, and only its node still knows them.
    let spans_the_axis = |&(&count, &stride): &(&usize, &isize)| {
        positions.is_multiple_of(count) && stride == to.strides[axis] * (positions / count) as isize && count > 1
    };
    let count = shape.iter().zip(&result.strides).find(spans_the_axis).map_or(positions, |(&count, _)| count);
    let length = usize::try_from(to.strides[axis]).ok()? * (positions / count);
    (to.buffer == result.buffer).then_some(Lines { count, length })
}

/// The lines of the result of some sweeps: those of the length that is `wanted`, or else those of an image.
fn sweep_lines(result: &Access, shape: &[usize], wanted: Option<isize>) -> Option<Lines> {
    let axis = result.strides.iter().position(|&stride| Some(stride) == wanted).unwrap_or(FIRST_SPATIAL_AXIS);
    Some(Lines { count: *shape.get(axis)?, length: usize::try_from(result.strides[axis]).ok()? })
}

/// The step as a member, if it is one reduction that can keep its totals so far in its output.
fn totalling_member(step: &Step) -> Option<Member<'_>> {
    let Work::Sweeps(sweeps) = &step.work else { return None };
    let [Sweep { shape, reduced, totals, stores, results, .. }] = &sweeps[..] else { return None };
    let [total] = &totals[..] else { return None };
    let [(to, value)] = &results[..] else { return None };
    let axis = reduced.iter().copied().find(|&axis| shape[axis] > 1)?;
    let lines = Lines { count: shape[axis], length: 1 };
    let can_resume = stores.is_empty() && total.start.element == value.element && !shape.contains(&0);
    can_resume.then_some(Member { step, output: to.buffer, lines, totalled_axis: Some(axis) })
}

impl Member<'_> {
    /// Whether the step writes only its output, and no line of that depends on another.
    fn is_separable(&self, buffers: &Buffers) -> bool {
        let work = &self.step.work;
        let (root, _) = buffers.root(self.output);
        let reads_itself = work.reads().into_iter().any(|read| buffers.root(read).0 == root);
        let has_one_output = self.step.results.iter().all(|(_, result)| result.buffer == self.output);
        // Any line of a table may be looked up, whatever its access says.
        let has_fixed_tables = work.expressions().into_iter().flat_map(|value| value.terms()).all(|term| match term {
            Term::Lookup(table, _) => buffers.tensor(table.buffer).is_some(),
            _ => true,
        });
        let can_be_cut = match work {
            Work::Layer(_) => true,
            Work::Sweeps(sweeps) => {
                self.totalled_axis.is_some()
                    || sweeps.iter().all(|sweep| sweep::can_cut(sweep, self.output, self.lines))
            }
        };
        !reads_itself && has_one_output && has_fixed_tables && can_be_cut
    }

    /// The axis along which the member's layer is cut, and the positions along it that make a line.
    fn layer_axis(&self, layer: &LayerStep) -> (usize, usize) {
        let axis = cut_axis(layer);
        (axis, layer.y_image().shape[axis] / self.lines.count)
    }

    /// The lines of each band of this height.
    ///
    /// The last band moves back until it is as high as the others, so that it shares their routines and their weights.
    /// A reduction must not take a line twice, so its last band is short instead.
    pub fn bands(&self, height: usize) -> Vec<Range<usize>> {
        let count = self.lines.count;
        let last_start = if self.totalled_axis.is_some() { count } else { count - height };
        (0..count).step_by(height).map(|start| start.min(last_start)..count.min(start + height)).collect()
    }

    /// The work for these lines of the output, if there is such work that writes no others.
    pub fn band(&self, lines: Range<usize>) -> Option<Band> {
        match &self.step.work {
            Work::Layer(layer) => {
                let (axis, positions) = self.layer_axis(layer);
                let band = LayerBand::new(layer, axis, lines.start * positions..lines.end * positions)?;
                let (to, shape) = band.result();
                (self.lines.touched(&to, &shape) == lines).then(|| Band::Layer(Box::new(band)))
            }
            Work::Sweeps(sweeps) => {
                let part_of = |whole: &Sweep| match self.totalled_axis {
                    Some(axis) => Some(sweep::partial_reduction(whole, axis, lines.clone())),
                    None => sweep::band(whole, self.lines, &lines),
                };
                Some(Band::Sweeps(sweeps.iter().filter_map(part_of).collect()))
            }
        }
    }
}

impl Band {
    /// Every access that the band reads, with its shape.
    pub fn reads(&self) -> Vec<(Access, Vec<usize>)> {
        match self {
            Self::Layer(layer) => layer.reads(),
            Self::Sweeps(sweeps) => {
                sweeps.iter().flat_map(|sweep| sweep.reads().map(|read| (read.clone(), sweep.shape.clone()))).collect()
            }
        }
    }

    /// The band's work, once `locate` has said where each access finds its elements.
    pub fn works(self, locate: &dyn Fn(&Access) -> Access, buffers: &mut Buffers) -> Vec<Work> {
        match self {
            Self::Layer(layer) => layer.works(locate, buffers),
            Self::Sweeps(sweeps) => {
                vec![Work::Sweeps(sweeps.iter().map(|sweep| sweep.with_accesses(locate)).collect())]
            }
        }
    }
}
