//! Puts gaps between the channels of a layer's result, so that each starts on a cache line and in another set.
//!
//! A product reads a few lines of every channel. If the channels are a power of two apart, those lines share a few
//! sets of the cache, and drive each other out.
//!
//! Every access to such a buffer must then step over the gaps. So all steps are rewritten twice: once to find the
//! buffers for which that fails, and once for good without those.

use std::cell::RefCell;
use std::collections::{HashMap, HashSet};

use crate::graph::Graph;
use crate::lower::steps::{Access, BufferId, Expression, Finish, Fused, LayerStep, Machine, Step, Sweep, Term, Work};

/// The cache lines of the shortest channel that gets a gap. A shorter one would grow by too large a share.
const FEWEST_LINES: usize = 6;

/// A buffer as a layer's result.
#[derive(Clone, Copy, PartialEq)]
struct ChannelShape {
    /// The channels of all the images.
    channels: usize,
    positions: usize,
}

impl ChannelShape {
    fn of(layer: &LayerStep) -> Self {
        Self { channels: layer.batch() * layer.outputs(), positions: layer.positions() }
    }
}

struct Spreading {
    /// The floats of a cache line.
    line_elements: usize,
    /// The buffers that get gaps.
    shapes: HashMap<BufferId, ChannelShape>,
    /// The buffers of which some access cannot step over the gaps.
    failed: RefCell<HashSet<BufferId>>,
}

pub(super) fn spread(mut fused: Fused, graph: &Graph, machine: &Machine) -> Fused {
    if !machine.has_indexed_products {
        // Such a product takes all of x as one matrix, and is not tiled for the cache.
        return fused;
    }
    let line_elements = machine.cache.line / size_of::<f32>();
    let shapes = candidates(&fused, FEWEST_LINES * line_elements);
    let mut spreading = Spreading { line_elements, shapes, failed: RefCell::default() };
    // This trial only fills `failed`.
    for step in &fused.steps {
        spreading.step(step, graph);
    }
    spreading.drop_failed(&fused);

    fused.steps = fused.steps.iter().map(|step| spreading.step(step, graph)).collect();
    for (&buffer, shape) in &spreading.shapes {
        fused.buffers[buffer].count = shape.channels * spreading.stride_for(shape.positions);
    }
    fused
}

/// A layer's addend and its result, which must lie alike.
fn laid_out_as_y(layer: &LayerStep) -> impl Iterator<Item = BufferId> {
    layer.epilogue.addend.iter().map(|addend| addend.buffer).chain([layer.y])
}

/// The results and the addends of float layers that have long channels, and buffers to themselves.
fn candidates(fused: &Fused, fewest_positions: usize) -> HashMap<BufferId, ChannelShape> {
    let mut shapes = HashMap::new();
    for layer in fused.layers().filter(|layer| layer.positions() >= fewest_positions && !layer.is_integer()) {
        for buffer in laid_out_as_y(layer) {
            shapes.entry(buffer).or_insert(ChannelShape::of(layer));
        }
    }
    shapes.retain(|&buffer, shape| {
        fused.buffers.is_plain(buffer) && fused.buffers[buffer].count == shape.channels * shape.positions
    });
    shapes
}

impl Spreading {
    /// The elements from one channel to the next. They fill an odd number of cache lines, since an odd stride visits
    /// every set of the cache before it repeats one.
    fn stride_for(&self, positions: usize) -> usize {
        (positions.div_ceil(self.line_elements) | 1) * self.line_elements
    }

    /// Removes the buffers that failed from those that get gaps. A layer's y and its addend must lie alike, so if one
    /// has no gaps the other loses them too. That is repeated until nothing changes.
    fn drop_failed(&mut self, fused: &Fused) {
        let failed = self.failed.take();
        self.shapes.retain(|buffer, _| !failed.contains(buffer));
        loop {
            let count = self.shapes.len();
            for layer in fused.layers() {
                let shape = ChannelShape::of(layer);
                if laid_out_as_y(layer).any(|buffer| self.shapes.get(&buffer) != Some(&shape)) {
                    for buffer in laid_out_as_y(layer) {
                        self.shapes.remove(&buffer);
                    }
                }
            }
            if self.shapes.len() == count {
                return;
            }
        }
    }

    /// The access that steps over its buffer's gaps. If there is none, the buffer is noted as failed.
    fn access(&self, access: &Access, shape: &[usize]) -> Access {
        let Some(&ChannelShape { channels, positions }) = self.shapes.get(&access.buffer) else {
            return access.clone();
        };
        let buffer_shape = [channels, positions];
        let with_gaps = Access::new(access.buffer, 0, &[self.stride_for(positions) as isize, 1], &buffer_shape);
        with_gaps.viewed(&buffer_shape, &access.as_view(shape)).unwrap_or_else(|| {
            self.failed.borrow_mut().insert(access.buffer);
            access.clone()
        })
    }

    /// A lookup's shifts know nothing of gaps, so its table can have none.
    fn refuse_tables(&self, expression: &Expression) {
        for term in expression.terms() {
            if let Term::Lookup(table, _) = term {
                self.failed.borrow_mut().insert(table.buffer);
            }
        }
    }

    fn step(&self, step: &Step, graph: &Graph) -> Step {
        let work = match &step.work {
            Work::Sweeps(sweeps) => Work::Sweeps(sweeps.iter().map(|sweep| self.sweep(sweep)).collect()),
            Work::Layer(layer) => Work::Layer(Box::new(self.layer(layer))),
        };
        let mut results = step.results.clone();
        for (node, access) in &mut results {
            *access = self.access(access, &graph.nodes[*node].ty.shape);
        }
        Step { origin: step.origin.clone(), work, results }
    }

    fn sweep(&self, sweep: &Sweep) -> Sweep {
        for expression in sweep.expressions() {
            self.refuse_tables(expression);
        }
        sweep.with_accesses(&|access| self.access(access, &sweep.shape))
    }

    fn layer(&self, old: &LayerStep) -> LayerStep {
        self.refuse_tables(&old.x);
        let mut layer = old.clone();
        layer.x = old.x.with_accesses(|access| self.access(access, &old.shape));
        layer.zero_point = old.zero_point.with_accesses(|access| self.access(access, &old.shape));
        if let Some(Finish { to, value }) = &mut layer.finish {
            let shape = old.y_image().shape;
            *to = self.access(to, &shape);
            *value = value.with_accesses(|access| self.access(access, &shape));
        }
        if self.shapes.contains_key(&layer.y) {
            layer.y_stride = self.stride_for(layer.positions());
        }
        layer
    }
}
