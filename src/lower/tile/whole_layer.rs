//! An integer layer as one call for each image, on a target that goes through the positions itself.
//!
//! The target gets the layer's finish as a nest, and says in which order it works. That order decides how far behind
//! each operand the result must start, if it is to take that operand's place.

use super::Tiler;
use super::integers::raw_sum;
use super::order::{LoopOrder, SweepLoop};
use super::statements::nest_of;
use super::sweeps::footprints;
use crate::error::Result;
use crate::lower::loops::{MOST_CURSORS, Nest};
use crate::lower::steps::{
    Access, BufferId, Expression, Finish, Home, LayerRoutine, LayerStep, Overwrite, PointerFootprint, RoutineCall,
    StripOrder, Sweep, Term, Usage, WholeLayer,
};
use crate::lower::verify;
use crate::matrix::Element;

/// The axes of a finish whose lines and columns have become one axis.
const IMAGES: usize = 0;
const OUTPUTS: usize = 1;
const POSITIONS: usize = 2;

/// A layer's finish as a nest over the outputs and the positions of one image.
struct FinishNest {
    nest: Nest,
    /// For each cursor, where it starts in the first image.
    starts: Vec<Access>,
    /// The finish as a map over the images, the outputs and the positions.
    map: Sweep,
}

impl Tiler<'_> {
    /// A zero point that the model computes is left to tiles, which can subtract any.
    pub(super) fn takes_whole(&self, layer: &LayerStep) -> bool {
        layer.is_integer() && matches!(layer.zero_point.term, Term::Number(_)) && self.backend.takes_whole(layer)
    }

    /// Adds the calls of a layer, and gives the ways in which its result may overwrite its operands.
    pub(super) fn whole_layer(&mut self, layer: &LayerStep) -> Result<Vec<Overwrite>> {
        let workspace = self.buffers.add(Element::I32, 0, Home::Arena);
        let Some(finish) = self.finish_nest(layer, workspace) else {
            return self.whole_layer_and_map(layer).map(|()| Vec::new());
        };
        verify::nest(&finish.nest)?;
        let x = layer.x.as_load().expect("fusion stores an integer layer's input");
        let Term::Number(zero_point) = layer.zero_point.term else { unreachable!("tiles take the other zero points") };
        let sums_cursor = finish.starts.iter().position(|start| start.buffer == workspace).expect("it reads the sums");
        let task = WholeLayer {
            layer,
            x_strides: [x.strides[1], x.strides[2], x.strides[3]],
            zero_point: zero_point as i32,
            finish: &finish.nest,
            sums_cursor,
            room: self.machine.cache.bytes,
        };
        let made = self.backend.whole_layer(&task, &mut self.constants);
        self.routines.insert(made.routine.number);
        self.buffers[workspace].count = made.routine.workspace.div_ceil(size_of::<i32>());

        let image_shape = [&[1], &layer.shape[1..]].concat();
        for image in 0..layer.batch() {
            let mut pointers = vec![self.tensor_pointer(&x.moved(IMAGES, image), &image_shape, Usage::Read)];
            for (start, footprint) in finish.starts.iter().zip(footprints(&finish.nest)) {
                if start.buffer != workspace {
                    pointers.push(self.pointer(&start.moved(IMAGES, image), footprint));
                }
            }
            pointers.push(self.buffer_pointer(workspace, Usage::Write));
            self.step.calls.push(RoutineCall { routine: made.routine, pointers });
            self.end_iteration();
        }
        Ok(self.overwrites(layer, x, &finish.map, made, workspace))
    }

    /// Adds the calls of a layer that stores all its sums, and then those of a map that finishes them.
    fn whole_layer_and_map(&mut self, layer: &LayerStep) -> Result<()> {
        let shape = layer.y_image().shape;
        let sums = self.buffers.row_major(Element::I32, &shape);
        self.whole_layer(&LayerStep { finish: Some(Finish { to: sums.clone(), value: raw_sum() }), ..layer.clone() })?;
        let Finish { to, value } = layer.finish_or_sums();
        self.sweep(&Sweep::map(&shape, to, value.replacing(&raw_sum(), &self.buffers.load(&sums))))
    }

    /// The nest of a layer's finish, if each of its accesses goes through the positions at one stride and it cannot
    /// fail. It loads the sums from the workspace.
    fn finish_nest(&self, layer: &LayerStep, workspace: BufferId) -> Option<FinishNest> {
        let Finish { to, value } = layer.finish_or_sums();
        let image = layer.y_image().shape;
        let shape = [layer.batch(), layer.outputs(), layer.positions()];
        let sums = Expression::load(Access::new(workspace, 0, &[0, 0, 1], &shape), Element::I32);
        let value = value.reshaped(&image, &shape)?.replacing(&raw_sum(), &sums);
        let map = Sweep::map(&shape, to.reshaped(&image, &shape)?, value);

        let along = |axis: usize| SweepLoop { count: shape[axis], axis: Some(axis), is_reduced: false };
        let order = LoopOrder { loops: vec![along(OUTPUTS), along(POSITIONS)], lanes: 1 };
        let (nest, starts) = nest_of(&map, &order, &self.buffers);
        (!nest.can_fail() && nest.cursors.len() <= MOST_CURSORS).then_some(FinishNest { nest, starts, map })
    }

    /// The ways in which the result of a layer on one image may take the place of x, or of an operand of its finish.
    fn overwrites(
        &self,
        layer: &LayerStep,
        x: &Access,
        finish: &Sweep,
        made: LayerRoutine,
        workspace: BufferId,
    ) -> Vec<Overwrite> {
        let (to, _) = &finish.stores[0];
        if layer.batch() > 1 {
            return Vec::new();
        }
        let strips = StripEnds::new(to, self.element_bytes(to), &finish.shape, made.strip);
        let mut overwrites = Vec::new();
        let mut operands = finish.reads().filter(|read| read.buffer != x.buffer).collect::<Vec<_>>();
        operands.retain(|read| self.buffers.tensor(read.buffer).is_none() && read.buffer != workspace);
        for &read in &operands {
            let is_only_read = operands.iter().all(|other| other.buffer != read.buffer || *other == read);
            let lies_alike = read.offset == to.offset && read.strides == to.strides;
            let is_new = overwrites.iter().all(|known: &Overwrite| known.old != read.buffer);
            if is_new && is_only_read && lies_alike && self.element_bytes(read) == self.element_bytes(to) {
                overwrites.push(Overwrite { new: to.buffer, old: read.buffer, lead: 0 });
            }
        }

        let of_x: Vec<&Access> = finish.reads().filter(|read| read.buffer == x.buffer).collect();
        let lead = if of_x.is_empty() && self.keeps_channels_in_place(layer, x, to, made) {
            0
        } else {
            let skipped = usize::from(made.order == StripOrder::AllFirst);
            let behind_reads = of_x.iter().map(|read| strips.lead(&first_reads(read, &finish.shape), 0));
            behind_reads.fold(strips.lead(&first_window_reads(layer, x), skipped), usize::max)
        };
        overwrites.push(Overwrite { new: to.buffer, old: x.buffer, lead });
        overwrites
    }

    /// Whether the routine takes a depthwise layer a whole channel at a time, and each channel's results fall on bytes
    /// of that same channel if the result and x start together.
    fn keeps_channels_in_place(&self, layer: &LayerStep, x: &Access, to: &Access, made: LayerRoutine) -> bool {
        let channels = layer.channels() as isize;
        let has_channels_last = |access: &Access| {
            let between_channels = access.strides[OUTPUTS + 1..].iter().chain([&access.offset]);
            access.strides[OUTPUTS] == 1 && between_channels.into_iter().all(|distance| distance % channels == 0)
        };
        let is_by_channel = layer.is_depthwise() && layer.group_outputs() == 1 && made.strip >= layer.positions();
        is_by_channel && self.element_bytes(to) == 1 && has_channels_last(x) && has_channels_last(to)
    }

    fn element_bytes(&self, access: &Access) -> usize {
        self.buffers[access.buffer].element.size()
    }
}

/// For each strip of positions, the byte of the result's buffer before which all of its results lie.
struct StripEnds {
    ends: Vec<isize>,
    strip: usize,
}

impl StripEnds {
    fn new(to: &Access, element_bytes: usize, shape: &[usize], strip: usize) -> Self {
        let end = |first: usize| {
            let lengths = [1, shape[OUTPUTS], strip.min(shape[POSITIONS] - first)];
            let footprint = PointerFootprint::strided(Usage::Write, &to.strides, &lengths);
            footprint.around(to.moved(POSITIONS, first).offset).end * element_bytes as isize
        };
        Self { ends: (0..shape[POSITIONS]).step_by(strip).map(end).collect(), strip }
    }

    /// The least lead at which no strip overwrites a byte that is read `skipped` or more strips after it. `first_reads`
    /// has the lowest byte that each position reads.
    fn lead(&self, first_reads: &[isize], skipped: usize) -> usize {
        let mut lowest_later = isize::MAX;
        let mut lead = 1;
        for (reads, &end) in first_reads.chunks(self.strip).skip(skipped).zip(&self.ends).rev() {
            lowest_later = reads.iter().copied().fold(lowest_later, isize::min);
            lead = lead.max(end.saturating_sub(lowest_later));
        }
        lead as usize
    }
}

/// For each position, the lowest byte that a finish reads through an access to bytes.
fn first_reads(read: &Access, shape: &[usize]) -> Vec<isize> {
    let outputs = PointerFootprint::strided(Usage::Read, &read.strides, &[1, shape[OUTPUTS], 1]);
    (0..shape[POSITIONS]).map(|position| outputs.around(read.moved(POSITIONS, position).offset).start).collect()
}

/// For each position of a layer, a byte of x's buffer below which its window reads nothing.
fn first_window_reads(layer: &LayerStep, x: &Access) -> Vec<isize> {
    let window = &layer.window;
    let lowest_along = |axis: usize, output: usize| {
        let last = layer.input_lengths()[axis] - 1;
        let inside = |tap: usize| {
            (output * window.strides[axis] + tap * window.dilations[axis]).saturating_sub(window.pads[axis].0).min(last)
        };
        let [first, end] = [0, window.kernel[axis] - 1].map(|tap| inside(tap) as isize * x.strides[2 + axis]);
        first.min(end)
    };
    let start = PointerFootprint::strided(Usage::Read, &x.strides, &[1, layer.channels(), 1, 1]).around(x.offset).start;
    let [height, width] = layer.output_lengths();
    let mut reads = Vec::new();
    for line in 0..height {
        reads.extend((0..width).map(|column| start + lowest_along(0, line) + lowest_along(1, column)));
    }
    reads
}
