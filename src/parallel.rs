//! Runs coarse tasks on rayon's threads, and keeps their results in order.
//!
//! Each chain of rayon's iterators compiles to its own copy of rayon's scheduler, which makes spc slow to build. These
//! functions share one copy. Each task costs a lock and a dynamic call, so use rayon itself for many tiny tasks.

use std::sync::Mutex;

use rayon::prelude::*;

/// Calls `work` with each task, on any thread.
pub(crate) fn for_each<T: Send>(tasks: impl IntoIterator<Item = T>, work: impl Fn(T) + Sync) {
    map(tasks, work);
}

/// The result of `work` for each task, in the tasks' order.
pub(crate) fn map<T: Send, R: Send>(tasks: impl IntoIterator<Item = T>, work: impl Fn(T) -> R + Sync) -> Vec<R> {
    let mut slots = Vec::new();
    for task in tasks {
        slots.push(Mutex::new(Slot { task: Some(task), result: None }));
    }
    for_each_index(slots.len(), &|index| {
        let mut slot = slots[index].lock().expect(OWN_SLOT);
        slot.result = slot.task.take().map(&work);
    });
    let mut results = Vec::with_capacity(slots.len());
    for slot in slots {
        results.extend(slot.into_inner().expect(OWN_SLOT).result);
    }
    results
}

/// Hands a task to the thread that runs it, and its result back.
struct Slot<T, R> {
    task: Option<T>,
    result: Option<R>,
}

/// Why no slot's lock is found poisoned.
const OWN_SLOT: &str = "a slot has one task, whose panic would have reached the caller";

/// Any idle thread can take any index, since tasks may differ greatly in size.
fn for_each_index(count: usize, work: &(dyn Fn(usize) + Sync)) {
    (0..count).into_par_iter().with_max_len(1).for_each(work);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn results_keep_the_order_of_their_tasks() {
        let squares: Vec<usize> = (0..1000).map(|number| number * number).collect();
        assert_eq!(map(0..1000, |number: usize| number * number), squares);
    }

    #[test]
    fn each_part_is_changed_once() {
        let mut counts = [0; 100];
        for_each(counts.chunks_mut(7), |part| part[0] += 1);
        assert_eq!(counts.iter().sum::<usize>(), 15);
    }
}
