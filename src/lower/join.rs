//! Gives each integer layer the element-wise work on its sums, which then never leave the cache.
//!
//! If one map is all that reads a layer's sums, the map becomes the layer's [`Finish`]. The joined step runs where the
//! map did, since the map's other operands may not be ready before. In fixed point, fusion stores every level, so a
//! finish goes on to take the map that reads its levels, such as a residual sum or an activation.

use std::collections::{HashMap, HashSet};

use crate::lower::steps::{Access, BufferId, Buffers, Finish, Fused, LayerStep, Step, Sweep, Work};

/// The most nodes of a finish that has taken several maps, so that it stays within every target's registers.
const LARGEST_FINISH: usize = 80;
/// The most accesses of such a finish.
const MOST_ACCESSES: usize = 8;

pub(super) fn join(fused: Fused, joins_levels: bool) -> Fused {
    let Fused { buffers, mut steps, stored_late } = fused;
    let readers = readers(&steps);
    let mut has_moved = vec![false; steps.len()];
    // Of two layers that one sweep reads, the later gets it, since its sums are the ones in the cache.
    for mut number in (0..steps.len()).rev() {
        while let Work::Layer(layer) = &steps[number].work
            && (layer.finish.is_none() || joins_levels)
            && let Some(&[reader]) = readers.get(&layer.finish_or_sums().to.buffer).map(Vec::as_slice)
            && let Some(finish) = finish_for(layer, &steps[reader].work, &buffers)
        {
            let finished = LayerStep { finish: Some(finish), ..LayerStep::clone(layer) };
            steps[reader].work = Work::Layer(Box::new(finished));
            steps[reader].origin = steps[number].origin.clone();
            has_moved[number] = true;
            number = reader;
        }
    }
    let steps = steps.into_iter().zip(has_moved).filter_map(|(step, has_moved)| (!has_moved).then_some(step));
    Fused { buffers, steps: steps.collect(), stored_late }
}

/// For each buffer, the numbers of the steps that read it.
fn readers(steps: &[Step]) -> HashMap<BufferId, Vec<usize>> {
    let mut readers: HashMap<BufferId, Vec<usize>> = HashMap::new();
    for (number, step) in steps.iter().enumerate() {
        for buffer in step.work.reads() {
            let of_buffer = readers.entry(buffer).or_default();
            if of_buffer.last() != Some(&number) {
                of_buffer.push(number);
            }
        }
    }
    readers
}

/// The finish of an integer layer that also does the work of `reader`, if that maps each of its results to one element.
fn finish_for(layer: &LayerStep, reader: &Work, buffers: &Buffers) -> Option<Finish> {
    let Work::Sweeps(sweeps) = reader else { return None };
    let [Sweep { shape, totals, stores, .. }] = &sweeps[..] else { return None };
    let [(to, value)] = &stores[..] else { return None };
    let so_far = layer.finish_or_sums();
    let buffer = so_far.to.buffer;
    if !layer.is_integer() || !totals.is_empty() || value.has_lookup() || !buffers.is_plain(buffer) {
        return None;
    }

    let mut reads = value.accesses().into_iter().filter(|access| access.buffer == buffer);
    let read = reads.next()?;
    let image = layer.y_image().shape;
    let has_same_count = shape.iter().product::<usize>() == image.iter().product::<usize>();
    if !has_same_count || !read.is_dense(shape) || reads.any(|other| other != read) {
        return None;
    }

    // With the axes of both in the order in which the results lie, the map is only a reshape away from the layer.
    let order = read.order();
    let image_order = so_far.to.order();
    let in_memory = |shape: &[usize], order: &[usize]| order.iter().map(|&axis| shape[axis]).collect::<Vec<_>>();
    let mut image_axes: Vec<usize> = (0..image.len()).collect();
    image_axes.sort_by_key(|&place| image_order[place]);
    let in_image = |access: &Access| {
        let reshaped = access.permuted(&order).reshaped(&in_memory(shape, &order), &in_memory(&image, &image_order))?;
        Some(reshaped.permuted(&image_axes))
    };
    let value = value.try_with_accesses(&in_image)?.replacing(&buffers.load(&so_far.to), &so_far.value);
    let accesses: HashSet<&Access> = value.accesses().into_iter().collect();
    let is_small = layer.finish.is_none() || (value.size <= LARGEST_FINISH && accesses.len() <= MOST_ACCESSES);
    let has_taken_all = accesses.iter().all(|access| access.buffer != buffer);
    (is_small && has_taken_all).then_some(Finish { to: in_image(to)?, value })
}
