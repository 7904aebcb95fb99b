//! Batches of samples on their way through a model, which rten runs a segment at a time.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::fmt::Display;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use rayon::prelude::*;
use rten::{ModelOptions, RunOptions, ThreadPool, Value};
use rten_tensor::prelude::*;

use super::reader::Tensor;
use crate::error::{Error, Result};
use crate::io::{Edits, Network, Position, Segment, ValueId};
use crate::limits::Limits;

/// The values of one batch that are still needed.
pub(super) type Batch = BTreeMap<ValueId, Arc<Value>>;

thread_local! {
    /// rten cuts its sums by its pool's size. So each batch gets one thread, and batches run side by side.
    static ONE_THREAD: Arc<ThreadPool> = Arc::new(ThreadPool::with_num_threads(1));
}

#[derive(Clone)]
pub(super) struct Stream<'a> {
    network: &'a Network<'a>,
    limits: &'a Limits,
    position: Position,
    pub batches: Vec<Batch>,
}

impl<'a> Stream<'a> {
    pub fn new(network: &'a Network<'a>, batches: &[Batch], limits: &'a Limits) -> Self {
        Self { network, limits, position: network.start(), batches: batches.to_vec() }
    }

    /// Runs on until `targets` are known, with the model's tensors as `edits` has them.
    pub fn advance(&mut self, targets: &[ValueId], edits: &Edits) -> Result<()> {
        let network = self.network;
        if self.batches.is_empty() {
            return Ok(());
        }
        let Some(Segment { model, inputs, outputs }) =
            network.segment(&mut self.position, targets, edits).map_err(cannot_run)?
        else {
            return Ok(());
        };
        let model = ModelOptions::with_all_ops().load(model).map_err(cannot_run)?;
        let ids = |values: &[ValueId]| -> Result<Vec<_>> {
            values.iter().map(|&value| model.node_id(network.name(value)).map_err(cannot_run)).collect()
        };
        let (input_ids, output_ids, held) = (ids(&inputs)?, ids(&outputs)?, AtomicU64::new(0));
        let run = |batch: &mut Batch, pool: &Arc<ThreadPool>| {
            let given =
                inputs.iter().zip(&input_ids).filter_map(|(value, &id)| Some((id, batch.get(value)?.as_view().into())));
            let options = RunOptions::default().with_thread_pool(Some(Arc::clone(pool)));
            let results = model.run(given.collect(), &output_ids, Some(options)).map_err(cannot_run)?;
            batch.extend(outputs.iter().copied().zip(results.into_iter().map(Arc::new)));
            batch.retain(|value, _| targets.contains(value) || network.is_needed(&self.position, *value));
            // The dense model's stream is as large again.
            let bytes: u64 = batch.values().map(|value| 8 * value.len() as u64).sum();
            let bytes = held.fetch_add(bytes, Ordering::Relaxed) + bytes;
            self.limits.check_memory("the activations of this many samples", bytes.into())
        };
        let per_thread = self.batches.len().div_ceil(rayon::current_num_threads());
        let run_all = |batches: &mut [Batch]| {
            let pool = ONE_THREAD.with(Arc::clone);
            pool.run(|| batches.iter_mut().try_for_each(|batch| run(batch, &pool)))
        };
        self.batches.par_chunks_mut(per_thread).map(run_all).collect::<Vec<Result<()>>>().into_iter().collect()
    }
}

fn cannot_run(error: impl Display) -> Error {
    Error::input(format!(
        "cannot run the model on these samples ({error}); if their shapes and values are right, \
         supply each layer's input activations instead, as arrays named after the layers"
    ))
}

/// The value in each batch, as real numbers less `zero_point`.
pub(super) fn tensors(batches: &[Batch], value: ValueId, zero_point: f32) -> Result<Vec<Tensor<'_>>> {
    let missing = || cannot_run("a layer's input is no tensor, or its node comes too early");
    batches
        .iter()
        .map(|batch| batch.get(&value).and_then(|value| real(value, zero_point)).ok_or_else(missing))
        .collect()
}

pub(super) fn real(value: &Value, zero_point: f32) -> Option<Tensor<'_>> {
    fn convert<T: Copy + Into<f64>>(tensor: &rten_tensor::Tensor<T>, zero_point: f32) -> Tensor<'static> {
        (tensor.shape().to_vec(), tensor.iter().map(|&value| value.into() as f32 - zero_point).collect())
    }
    Some(match value {
        Value::FloatTensor(tensor) => {
            (tensor.shape().to_vec(), tensor.data().map_or_else(|| Cow::Owned(tensor.to_vec()), Cow::Borrowed))
        }
        Value::Int32Tensor(tensor) => convert(tensor, zero_point),
        Value::Int8Tensor(tensor) => convert(tensor, zero_point),
        Value::UInt8Tensor(tensor) => convert(tensor, zero_point),
        _ => return None,
    })
}
