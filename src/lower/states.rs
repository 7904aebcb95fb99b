//! Lets a caller pass one buffer for a state, which is both an input and an output of a streaming model.
//!
//! That is safe if every step that reads the old state comes before the first that writes the new one. If not, the new
//! state is made in the arena, and a last step copies it out.

use crate::graph::Graph;
use crate::io::folder::StateRecord;
use crate::lower::steps::{Access, Buffer, BufferId, Fused, Home, Step, Sweep, Work};

pub(super) fn protect(mut fused: Fused, graph: &Graph, states: &[StateRecord]) -> Fused {
    for state in states {
        let buffer_at = |home: Home| fused.buffers.0.iter().position(|buffer| buffer.home == home);
        // An empty state has no buffers.
        let (Some(old), Some(new)) = (buffer_at(Home::Input(state.input)), buffer_at(Home::Output(state.output)))
        else {
            continue;
        };
        if is_written_too_soon(&fused, old, new) {
            write_last(&mut fused, graph, new, state.output);
        }
    }
    fused
}

/// Whether the caller may pass the same memory for two buffers, since they are the `old` and the `new` of a state.
pub(super) fn may_be_one(states: &[StateRecord], old: &Buffer, new: &Buffer) -> bool {
    states.iter().any(|state| old.home == Home::Input(state.input) && new.home == Home::Output(state.output))
}

fn is_written_too_soon(fused: &Fused, old: BufferId, new: BufferId) -> bool {
    let includes =
        |buffers: Vec<BufferId>, whole: BufferId| buffers.into_iter().any(|id| fused.buffers.root(id).0 == whole);
    let mut from_first_write = fused.steps.iter().skip_while(|step| !includes(step.work.writes(), new));
    from_first_write.any(|step| includes(step.work.reads(), old))
}

/// Moves the buffer of an output into the arena, and adds a step that copies it to the output.
fn write_last(fused: &mut Fused, graph: &Graph, buffer: BufferId, output: usize) {
    let id = graph.outputs[output].node;
    let node = &graph.nodes[id];
    let shape = &node.ty.shape;
    fused.buffers[buffer].home = Home::Arena;
    let to = Access::whole(fused.buffers.add(node.ty.element, node.ty.count(), Home::Output(output)), shape);
    let copy = Sweep::map(shape, to.clone(), fused.buffers.load(&Access::whole(buffer, shape)));
    fused.steps.push(Step { origin: node.origin.clone(), work: Work::Sweeps(vec![copy]), results: vec![(id, to)] });
}
