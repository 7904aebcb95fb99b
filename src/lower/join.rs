//! Gives each integer layer the element-wise work on its sums, which then never leave the cache.

use std::collections::HashMap;

use crate::lower::steps::{Access, BufferId, Expression, Finish, Fused, LayerStep, Step, Sweep, Work};

pub(super) fn join(mut fused: Fused) -> Fused {
    let mut readers: HashMap<BufferId, Vec<usize>> = HashMap::new();
    for (number, step) in fused.steps.iter().enumerate() {
        for buffer in step.work.reads() {
            let own = readers.entry(buffer).or_default();
            own.extend((own.last() != Some(&number)).then_some(number));
        }
    }
    let mut steps: Vec<Option<Step>> = std::mem::take(&mut fused.steps).into_iter().map(Some).collect();
    // Of two layers that one sweep reads, the later has its sums in the cache.
    for number in (0..steps.len()).rev() {
        let Some(Step { work: Work::Layer(layer), .. }) = &steps[number] else { continue };
        let is_own = layer.is_integer() && layer.finish.is_none() && fused.buffers.is_plain(layer.y);
        let Some(&[reader]) = readers.get(&layer.y).map(Vec::as_slice).filter(|_| is_own) else { continue };
        let Some(Step { work: Work::Sweeps(sweeps), .. }) = &steps[reader] else { continue };
        let Some(finish) = as_finish(layer, sweeps) else { continue };
        let Some(Step { origin, work: Work::Layer(mut layer), .. }) = steps[number].take() else { continue };
        layer.finish = Some(finish);
        steps[reader] = steps[reader].take().map(|sweep| Step { origin, work: Work::Layer(layer), ..sweep });
    }
    Fused { steps: steps.into_iter().flatten().collect(), ..fused }
}

/// The sweep in the layer's own axes, if it maps each sum to one element.
fn as_finish(layer: &LayerStep, sweeps: &[Sweep]) -> Option<Finish> {
    let [Sweep { shape, totals, stores, .. }] = sweeps else { return None };
    let ([], [(to, value)]) = (&totals[..], &stores[..]) else { return None };
    let own: Vec<&Access> = value.accesses().into_iter().filter(|access| access.buffer == layer.y).collect();
    let &sums = own.first()?;
    let image = layer.y_image();
    let is_whole = shape.iter().product::<usize>() == image.shape.iter().product::<usize>() && sums.is_dense(shape);
    if !is_whole || own.iter().any(|&other| other != sums) || value.has_lookup() {
        return None;
    }
    let order = sums.order();
    let in_memory: Vec<usize> = order.iter().map(|&axis| shape[axis]).collect();
    let in_image = |access: &Access| access.permuted(&order).reshaped(&in_memory, &image.shape);
    let mut marked = |leaf: &Expression| {
        if leaf.as_load() == Some(sums) { Some(Expression::total(0, leaf.element)) } else { Some(leaf.clone()) }
    };
    Some(Finish { to: in_image(to)?, value: value.with_leaves(&mut marked)?.try_with_accesses(&in_image)? })
}
