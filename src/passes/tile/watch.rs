//! Looks for NaNs in an input, in the first step that reads it. No step is added for that.
//!
//! An input that crowds the cache is checked piece by piece as the step reads it, so that it is fetched only once.

use std::ops::Range;

use super::Tiler;
use super::integers::Part;
use super::staging::{Axis, Staging};
use crate::error::Result;
use crate::loops::MOST_LOOPS;
use crate::steps::{Access, BufferId, Home, Layer, Sweep, Work};

impl Tiler<'_> {
    /// Checks the inputs that `work` is the first to read. One may be left to the work itself, as `self.watched`.
    pub(super) fn check_inputs(&mut self, work: &Work) -> Result<()> {
        self.watched = None;
        for buffer in work.reads() {
            let Home::Input(index) = self.buffers[buffer].home else { continue };
            if !std::mem::take(&mut self.unchecked_inputs[index]) {
                continue;
            }
            let is_large = self.buffers[buffer].bytes() > self.machine.cache / 2;
            if is_large && self.watched.is_none() && self.can_watch(work, buffer) {
                self.watched = Some(buffer);
            } else {
                let shape = [self.buffers[buffer].count];
                self.scan(&Access::whole(buffer, &shape), &shape)?;
                self.end_turn();
            }
        }
        Ok(())
    }

    /// Whether the work is a map or a layer that goes over all of the buffer once.
    fn can_watch(&self, work: &Work, buffer: BufferId) -> bool {
        let covers = |access: &Access, shape: &[usize]| {
            access.is_dense(shape) && shape.iter().product::<usize>() == self.buffers[buffer].count
        };
        match work {
            Work::Layer(layer) => {
                !layer.is_depthwise()
                    && layer.x.as_load().is_some_and(|x| x.buffer == buffer && covers(x, &layer.shape))
            }
            Work::Sweeps(sweeps) => {
                let [sweep] = &sweeps[..] else { return false };
                let is_plain = sweep.totals.is_empty() && !sweep.expressions().any(|value| value.has_lookup());
                let read = sweep.reads().find(|read| read.buffer == buffer);
                is_plain && sweep.shape.len() <= MOST_LOOPS && read.is_some_and(|read| covers(read, &sweep.shape))
            }
        }
    }

    fn scan(&mut self, access: &Access, shape: &[usize]) -> Result<()> {
        let nothing = Sweep { shape: shape.to_vec(), ..Sweep::default() };
        self.sweep(&nothing.watching(self.buffers.load(access)))
    }

    /// A step's map, which checks the watched input as it loads it.
    pub(super) fn watching_map(&mut self, map: &Sweep) -> Result<()> {
        let read = map.reads().find(|read| Some(read.buffer) == self.watched).expect("it reads the watched input");
        self.sweep(&map.clone().watching(self.buffers.load(read)))
    }

    /// Checks a tile's share of the watched input, if that is the layer's x.
    pub(super) fn watch_tile(&mut self, layer: &Layer, staging: &Staging, group: usize, part: &Part) -> Result<()> {
        let Some(x) = layer.x.as_load().filter(|x| Some(x.buffer) == self.watched) else { return Ok(()) };
        let channels = layer.shape[1] / layer.groups;
        let lines = share_of_input(&staging.down, &part.lines);
        let columns = share_of_input(&staging.across, &part.columns);
        let corner = x.moved(0, part.image).moved(1, group * channels).moved(2, lines.start).moved(3, columns.start);
        let shape = [1, channels, lines.len(), columns.len()];
        self.scan(&Access::new(corner.buffer, corner.offset, &corner.strides, &shape), &shape)
    }
}

/// The entries of the input that these outputs stride over. The shares of all the tiles make up the whole axis.
fn share_of_input(axis: &Axis, outputs: &Range<usize>) -> Range<usize> {
    let boundary = |output: usize| if output == axis.output { axis.input } else { axis.input.min(output * axis.stride) };
    boundary(outputs.start)..boundary(outputs.end)
}
