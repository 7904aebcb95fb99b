//! Puts gaps between the channels of a layer's result, so that each starts on a cache line and in another set.
//!
//! A product reads a few lines of every channel. If the channels are a power of two apart, those lines share a few
//! sets of the cache, and drive each other out.

use std::cell::RefCell;
use std::collections::{HashMap, HashSet};

use crate::emit::riscv::CACHE_LINE;
use crate::graph::{Graph, View};
use crate::lower::steps::{Access, BufferId, Expression, Finish, Fused, Step, Term, Work};

const LINE_ELEMENTS: usize = CACHE_LINE / size_of::<f32>();
/// Shorter channels would grow by too large a share.
const FEWEST_POSITIONS: usize = 6 * LINE_ELEMENTS;

/// An odd number of lines.
fn stride_for(positions: usize) -> usize {
    (positions.div_ceil(LINE_ELEMENTS) | 1) * LINE_ELEMENTS
}

struct Spreading {
    /// The channels and the positions of each buffer that gets gaps.
    shapes: HashMap<BufferId, [usize; 2]>,
    /// Those of which some access cannot step over the gaps.
    failed: RefCell<HashSet<BufferId>>,
}

pub(super) fn spread(mut fused: Fused, graph: &Graph) -> Fused {
    let mut spreading = Spreading { shapes: candidates(&fused), failed: RefCell::default() };
    for step in &fused.steps {
        spreading.step(step, graph);
    }
    spreading.drop_failed(&fused);
    fused.steps = fused.steps.iter().map(|step| spreading.step(step, graph)).collect();
    for (&buffer, &[channels, positions]) in &spreading.shapes {
        fused.buffers[buffer].count = channels * stride_for(positions);
    }
    fused
}

fn candidates(fused: &Fused) -> HashMap<BufferId, [usize; 2]> {
    let mut shapes = HashMap::new();
    for layer in fused.layers().filter(|layer| layer.positions() >= FEWEST_POSITIONS && !layer.is_integer()) {
        let shape = [layer.shape[0] * layer.outputs(), layer.positions()];
        for buffer in layer.epilogue.addend.iter().map(|addend| addend.buffer).chain([layer.y]) {
            shapes.entry(buffer).or_insert(shape);
        }
    }
    shapes.retain(|&buffer, [channels, positions]| {
        fused.buffers.is_plain(buffer) && fused.buffers[buffer].count == *channels * *positions
    });
    shapes
}

impl Spreading {
    /// A layer's addend lies as its result does, so the two get their gaps together or not at all.
    fn drop_failed(&mut self, fused: &Fused) {
        let failed = self.failed.take();
        self.shapes.retain(|buffer, _| !failed.contains(buffer));
        loop {
            let count = self.shapes.len();
            for layer in fused.layers() {
                let own = [layer.shape[0] * layer.outputs(), layer.positions()];
                let all = || layer.epilogue.addend.iter().map(|addend| addend.buffer).chain([layer.y]);
                if !all().all(|buffer| self.shapes.get(&buffer) == Some(&own)) {
                    all().for_each(|buffer| _ = self.shapes.remove(&buffer));
                }
            }
            if self.shapes.len() == count {
                return;
            }
        }
    }

    fn access(&self, access: &Access, shape: &[usize]) -> Access {
        let Some(rows) = self.shapes.get(&access.buffer) else { return access.clone() };
        let spread = Access::new(access.buffer, 0, &[stride_for(rows[1]) as isize, 1], rows);
        let view = usize::try_from(access.offset).ok().map(|offset| View {
            shape: shape.to_vec(),
            strides: access.strides.clone(),
            offset,
        });
        view.and_then(|view| spread.viewed(rows, &view)).unwrap_or_else(|| {
            self.failed.borrow_mut().insert(access.buffer);
            access.clone()
        })
    }

    fn refuse_tables(&self, expression: &Expression) {
        for term in expression.terms() {
            if let Term::Lookup(table, _) = term {
                self.failed.borrow_mut().insert(table.buffer);
            }
        }
    }

    fn step(&self, step: &Step, graph: &Graph) -> Step {
        let work = match &step.work {
            Work::Sweeps(sweeps) => {
                for own in sweeps.iter().flat_map(|sweep| sweep.expressions()) {
                    self.refuse_tables(own);
                }
                let spread = sweeps.iter().map(|sweep| sweep.with_accesses(&|own| self.access(own, &sweep.shape)));
                Work::Sweeps(spread.collect())
            }
            Work::Layer(old) => {
                let mut layer = old.clone();
                self.refuse_tables(&old.x);
                layer.x = old.x.with_accesses(|own| self.access(own, &old.shape));
                layer.zero_point = old.zero_point.with_accesses(|own| self.access(own, &old.shape));
                if let Some(Finish { to, value }) = &mut layer.finish {
                    let shape = old.y_image().shape;
                    *to = self.access(to, &shape);
                    *value = value.with_accesses(|own| self.access(own, &shape));
                }
                if self.shapes.contains_key(&layer.y) {
                    layer.y_stride = stride_for(layer.positions());
                }
                Work::Layer(layer)
            }
        };
        let results = step.results.iter().map(|(node, at)| (*node, self.access(at, &graph.nodes[*node].ty.shape)));
        Step { origin: step.origin.clone(), work, results: results.collect() }
    }
}
