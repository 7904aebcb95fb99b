//! An integer layer as one call for each image, on a target that goes through the positions itself.
//!
//! The target gets the layer's finish as a nest, and says in which order it works.

use super::Tiler;
use super::in_place::{IMAGES, OUTPUTS, POSITIONS, StripWalk};
use super::integers::raw_sum;
use super::order::{LoopOrder, SweepLoop};
use super::statements::nest_of;
use super::sweeps::footprints;
use crate::error::Result;
use crate::lower::loops::{MOST_CURSORS, Nest};
use crate::lower::steps::{
    Access, BufferId, Expression, Finish, Home, LayerStep, Overwrite, RoutineCall, Sweep, Term, Usage, WholeLayer,
};
use crate::lower::verify;
use crate::matrix::Element;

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
        let walk = StripWalk { layer, x, finish: &finish.map, made, buffers: &self.buffers };
        Ok(walk.overwrites().into_iter().filter(|overwrite| overwrite.old != workspace).collect())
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
}
