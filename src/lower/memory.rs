//! Gives each buffer its place. Those whose lives do not overlap share the arena, and a step may work in place.

use std::cmp::Reverse;
use std::collections::BTreeSet;

use super::tile::Tiled;
use crate::emit::riscv::CACHE_LINE;
use crate::lower::steps::{Base, BufferId, Buffers, Home, ModelPlan, Overwrite, PlannedStep};

/// The first and the last step that use a buffer.
type Life = (usize, usize);

pub(super) fn place(tiled: Tiled) -> ModelPlan {
    let Tiled { buffers, mut constants, steps, stored_late } = tiled;
    let lives = lives(&buffers, &steps);
    let owners = owners(&buffers, &steps, &lives);
    let (starts, arena_bytes) = lay_out(&buffers, &lives, &owners, steps.len());

    let mut root_places = vec![None; buffers.0.len()];
    for (id, buffer) in buffers.0.iter().enumerate() {
        root_places[id] = match &buffer.home {
            &Home::Input(index) => Some((Base::Input(index), 0)),
            &Home::Output(index) => Some((Base::Output(index), 0)),
            Home::Constant(tensor) => lives[id].map(|_| (Base::Constants, constants.add(tensor.bytes()))),
            Home::Arena => lives[id].map(|_| (Base::Arena, starts[owners[id].buffer] - owners[id].lead)),
            Home::Within(..) => None,
        };
    }
    let place = |id: BufferId| {
        let (root, elements) = buffers.root(id);
        root_places[root].map(|(base, start)| (base, start + elements * buffers[id].element.size()))
    };
    let places = (0..buffers.0.len()).map(place).collect();
    let lives =
        lives.iter().zip(&buffers.0).map(|(life, buffer)| life.filter(|_| buffer.home == Home::Arena)).collect();
    ModelPlan { buffers, steps, constants, places, lives, arena_bytes, stored_late }
}

fn used_by(step: &PlannedStep) -> BTreeSet<BufferId> {
    let pointers = step.calls().flat_map(|call| &call.pointers).map(|pointer| pointer.buffer);
    pointers.chain(step.results.iter().map(|(_, result)| result.buffer)).collect()
}

/// For each buffer that has a home of its own.
fn lives(buffers: &Buffers, steps: &[PlannedStep]) -> Vec<Option<Life>> {
    let mut lives: Vec<Option<Life>> = vec![None; buffers.0.len()];
    for (number, step) in steps.iter().enumerate() {
        for buffer in used_by(step) {
            lives[buffers.root(buffer).0].get_or_insert((number, number)).1 = number;
        }
    }
    lives
}

/// The first of the buffers that are written over each other, and how many bytes before it one of them starts.
#[derive(Clone, Copy)]
struct Owner {
    buffer: BufferId,
    lead: usize,
}

fn owners(buffers: &Buffers, steps: &[PlannedStep], lives: &[Option<Life>]) -> Vec<Owner> {
    let mut owners: Vec<Owner> = (0..buffers.0.len()).map(|buffer| Owner { buffer, lead: 0 }).collect();
    for (number, step) in steps.iter().enumerate() {
        let used = used_by(step);
        let can_overwrite = |&&Overwrite { new, old, .. }: &&Overwrite| {
            let is_plain = |id: BufferId| {
                let has_used_part = used.iter().any(|&other| other != id && buffers.root(other).0 == id);
                buffers[id].home == Home::Arena && !has_used_part
            };
            let is_alike =
                buffers[new].element.size() == buffers[old].element.size() && buffers[new].count == buffers[old].count;
            let meet = lives[new].zip(lives[old]).is_some_and(|(new, old)| new.0 == number && old.1 == number);
            new != old && is_plain(new) && is_plain(old) && is_alike && meet
        };
        if let Some(&Overwrite { new, old, lead }) = step.overwritable.iter().find(can_overwrite) {
            owners[new] = Owner { lead: owners[old].lead + lead, ..owners[old] };
        }
    }
    owners
}

/// The largest first, each as low as it fits. Gives where each owner starts, and the size of the arena.
fn lay_out(buffers: &Buffers, lives: &[Option<Life>], owners: &[Owner], steps: usize) -> (Vec<usize>, usize) {
    let mut joint: Vec<Option<Life>> = vec![None; lives.len()];
    let mut margins = vec![0; lives.len()];
    let mut leads = vec![0; lives.len()];
    for (id, life) in lives.iter().enumerate().filter(|&(id, _)| buffers[id].home == Home::Arena) {
        let Some((first, last)) = *life else { continue };
        let Owner { buffer: owner, lead } = owners[id];
        leads[owner] = lead.max(leads[owner]);
        let life = joint[owner].get_or_insert((first, last));
        *life = (life.0.min(first), life.1.max(last));
        margins[owner] = buffers[id].margin.next_multiple_of(CACHE_LINE).max(margins[owner]);
    }
    let mut order: Vec<(BufferId, Life)> =
        joint.iter().enumerate().filter_map(|(id, life)| Some((id, (*life)?))).collect();
    order.sort_by_key(|&(id, _)| Reverse(leads[id] + buffers[id].bytes()));

    let mut starts = vec![0; lives.len()];
    let mut taken_in_step: Vec<Vec<(usize, usize)>> = vec![Vec::new(); steps];
    let mut arena_bytes = CACHE_LINE;
    for (id, (first, last)) in order {
        let bytes = leads[id] + buffers[id].bytes().next_multiple_of(CACHE_LINE);
        let taken: BTreeSet<(usize, usize)> = taken_in_step[first..=last].iter().flatten().copied().collect();
        let mut start = margins[id];
        for (other, end) in taken {
            if other >= start + bytes {
                break;
            }
            start = start.max(end);
        }
        for taken in &mut taken_in_step[first..=last] {
            taken.push((start, start + bytes));
        }
        starts[id] = start + leads[id];
        arena_bytes = arena_bytes.max(start + bytes + margins[id]);
    }
    (starts, arena_bytes)
}
