//! Gives each integer layer the element-wise work on its sums, which then never leave the cache.
//!
//! If one map is all that reads a layer's sums, the map becomes the layer's [`Finish`]. The joined step runs where the
//! map did, since the map's other operands may not be ready before.

use std::collections::HashMap;

use crate::lower::steps::{Access, BufferId, Buffers, Expression, Finish, Fused, LayerStep, Step, Sweep, Work};

pub(super) fn join(fused: Fused) -> Fused {
    let Fused { buffers, mut steps, stored_late } = fused;
    let readers = readers(&steps);
    let mut has_moved = vec![false; steps.len()];
    // Of two layers that one sweep reads, the later gets it, since its sums are the ones in the cache.
    for number in (0..steps.len()).rev() {
        let Work::Layer(layer) = &steps[number].work else { continue };
        let Some(&[reader]) = readers.get(&layer.y).map(Vec::as_slice) else { continue };
        let Some(finish) = finish_for(layer, &steps[reader].work, &buffers) else { continue };
        let finished = LayerStep { finish: Some(finish), ..LayerStep::clone(layer) };
        steps[reader].work = Work::Layer(Box::new(finished));
        steps[reader].origin = steps[number].origin.clone();
        has_moved[number] = true;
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

/// The work that reads an integer layer's sums, in the layer's own axes, if it maps each sum to one element.
fn finish_for(layer: &LayerStep, reader: &Work, buffers: &Buffers) -> Option<Finish> {
    let Work::Sweeps(sweeps) = reader else { return None };
    let [Sweep { shape, totals, stores, .. }] = &sweeps[..] else { return None };
    let [(to, value)] = &stores[..] else { return None };
    if !layer.is_integer() || !totals.is_empty() || value.has_lookup() || !buffers.is_plain(layer.y) {
        return None;
    }

    let mut reads_of_y = value.accesses().into_iter().filter(|access| access.buffer == layer.y);
    let sums = reads_of_y.next()?;
    let image = layer.y_image();
    let has_same_count = shape.iter().product::<usize>() == image.shape.iter().product::<usize>();
    if !has_same_count || !sums.is_dense(shape) || reads_of_y.any(|other| other != sums) {
        return None;
    }

    // With its axes in the order in which the sums lie, the map is only a reshape away from the layer's axes.
    let order = sums.order();
    let shape_in_memory: Vec<usize> = order.iter().map(|&axis| shape[axis]).collect();
    let in_image = |access: &Access| access.permuted(&order).reshaped(&shape_in_memory, &image.shape);
    let value = value.replacing(&buffers.load(sums), &Expression::total(0, buffers[layer.y].element));
    Some(Finish { to: in_image(to)?, value: value.try_with_accesses(&in_image)? })
}
