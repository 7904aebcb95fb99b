//! Prunes a model's layers in the order of its graph, each on the inputs that the pruned layers before it give.
//!
//! Two streams go through the graph in step, one through the dense model and one through the pruned. Both
//! also carry the samples that are only measured on.

use rten::Value;

use super::batches::Batches;
use super::reader::{CHUNK, Place, Reader};
use super::stream::{Batch, Stream, real, tensors};
use super::{Outcome, RelativeError, Samples};
use crate::error::{Context, Result};
use crate::io::Weights;
use crate::io::npy::{Edits, Network, Tap};
use crate::matrix::Dense;
use crate::prune::{Method, Recipe, Statistics, product, to_f32, view};

/// The most samples in one batch.
const LARGEST_BATCH: usize = 64;

pub(crate) struct Session<'a> {
    pub(super) weights: &'a Weights,
    pub(super) network: Network<'a>,
    batches: &'a Batches,
}

/// The model, pruned one way.
pub(crate) struct Pass {
    pub edits: Edits,
    pub layers: Vec<Outcome>,
    /// Each output's name and error, if there are samples to measure on.
    pub outputs: Vec<(String, f64)>,
}

impl Pass {
    /// The largest error of any output.
    pub fn error(&self) -> Option<f64> {
        self.outputs.iter().map(|&(_, error)| error).reduce(f64::max)
    }
}

impl Samples {
    /// Runs one batch through the whole model, so that a fault shows before the long work.
    pub fn batches(&self, weights: &Weights) -> Result<Batches> {
        let (network, limits) = (weights.network().expect("the samples are for a graph"), &weights.options.limits);
        let attempt = |largest| {
            let batches = Batches::new(&network, self, largest, limits)?;
            let mut stream = Stream::new(&network, &batches.all[..1], limits);
            stream.advance(&network.outputs(), &Edits::default()).at(&weights.label).map(|()| batches)
        };
        // Many graphs declare a free first axis and then reshape as if it were 1.
        attempt(LARGEST_BATCH).or_else(|_| attempt(1))
    }
}

impl<'a> Session<'a> {
    pub fn new(weights: &'a Weights, batches: &'a Batches) -> Self {
        Self { weights, network: weights.network().expect("the batches are for a graph"), batches }
    }

    pub(super) fn fitted(&self) -> &'a [Batch] {
        &self.batches.all[..self.batches.fitted]
    }

    pub(super) fn measured(&self) -> &'a [Batch] {
        &self.batches.all[self.batches.fitted..]
    }

    pub(super) fn stream(&self, batches: &[Batch]) -> Stream<'_> {
        Stream::new(&self.network, batches, &self.weights.options.limits)
    }

    /// Prunes each layer that has a recipe.
    pub fn prune(&self, recipes: &[Option<Recipe>]) -> Result<Pass> {
        let (weights, unedited) = (self.weights, Edits::default());
        let mut pass =
            Pass { edits: Edits::default(), layers: vec![Outcome::default(); recipes.len()], outputs: Vec::new() };
        let chosen: Vec<(usize, Recipe)> =
            recipes.iter().enumerate().filter_map(|(at, recipe)| Some((at, (*recipe)?))).collect();
        let stage =
            weights.options.progress.stage("calibrating", chosen.iter().map(|&(at, _)| weights.load_size(at)).sum());
        let mut tapped = Vec::new();
        for &(index, recipe) in &chosen {
            let family = self.family(index);
            // Shared weights must be final before their first use, yet serve all of them.
            if !self.is_alone(index) && family[0] == index {
                let statistics = self.dense_statistics(&family, recipe.method, &mut pass.layers[index].warnings)?;
                for &member in &family {
                    self.prune_layer(member, recipe, statistics.as_ref(), &pass.edits, &mut pass.layers[member])?;
                }
            }
            tapped.extend(self.network.tap(index).ok().map(|tap| (index, recipe, tap)));
        }

        let repairs = chosen.iter().any(|(_, recipe)| recipe.method == Method::Refit);
        let mut dense = self.stream(if repairs { &self.batches.all } else { self.measured() });
        let mut sparse = self.stream(&self.batches.all);
        for layers in tapped.chunk_by(|a, b| a.2.node == b.2.node) {
            let tap = &layers[0].2;
            let before: Vec<_> = [tap.input].into_iter().chain(tap.residual).collect();
            dense.advance(&[&before[..], &[tap.output]].concat(), &unedited).at(&weights.label)?;
            sparse.advance(&before, &pass.edits).at(&weights.label)?;
            let mut pruned_weights = Vec::new();
            for &(index, recipe, ref tap) in layers {
                let mut statistics = None;
                if self.is_alone(index) && recipe.method != Method::Magnitude {
                    let aim = repairs.then(|| &dense.batches[..self.batches.fitted]);
                    let sums = statistics.insert(self.blank_statistics(index, recipe.method)?);
                    self.gather(index, tap, &sparse.batches[..self.batches.fitted], aim, sums)
                        .at(weights.place(index))?;
                }
                if pass.layers[index].pruned.is_none() {
                    self.prune_layer(index, recipe, statistics.as_ref(), &pass.edits, &mut pass.layers[index])?;
                }
                pruned_weights.push(tap.bias.is_none().then(|| weights.edited(&pass.edits, index)).flatten());
                stage.advance(weights.load_size(index));
            }
            sparse.advance(&[tap.input, tap.output], &pass.edits).at(&weights.label)?;
            for (&(index, _, ref tap), pruned) in layers.iter().zip(pruned_weights) {
                let error = self.layer_error(index, tap, [&dense, &sparse].map(|stream| self.tail(stream)), pruned);
                pass.layers[index].error = error.at(weights.place(index))?;
            }
        }
        for (stream, edits) in [(&mut dense, &unedited), (&mut sparse, &pass.edits)] {
            stream.batches = self.tail(stream).to_vec();
            stream.advance(&self.network.outputs(), edits).at(&weights.label)?;
        }
        pass.outputs = self.output_errors(&dense.batches, &sparse.batches);
        Ok(pass)
    }

    /// The stream's batches that are measured on.
    fn tail<'s>(&self, stream: &'s Stream<'_>) -> &'s [Batch] {
        &stream.batches[stream.batches.len() - self.measured().len()..]
    }

    /// The layers that share weights with this one, itself included.
    pub(super) fn family(&self, index: usize) -> Vec<usize> {
        (0..self.weights.layers.len())
            .filter(|&other| self.weights.family(other) == self.weights.family(index))
            .collect()
    }

    /// Whether the layer has its weights to itself, and inputs that can be seen.
    pub(super) fn is_alone(&self, index: usize) -> bool {
        self.network.tap(index).is_ok() && self.family(index).len() == 1
    }

    pub(super) fn blank_statistics(&self, index: usize, method: Method) -> Result<Statistics> {
        Statistics::new(self.weights.layers[index].cols, method, &self.weights.options.limits)
            .at(self.weights.place(index))
    }

    /// The dense model's inputs to all of `family`. If they cannot be had, says why.
    pub(super) fn dense_statistics(
        &self,
        family: &[usize],
        method: Method,
        warnings: &mut Vec<String>,
    ) -> Result<Option<Statistics>> {
        let tap = |&member: &usize| match self.weights.are_twins(family[0], member) {
            true => self.network.tap(member),
            false => Err("it shares a part of its weights with another layer"),
        };
        let taps = match family.iter().map(tap).collect::<Result<Vec<Tap>, _>>() {
            _ if method == Method::Magnitude => return Ok(None),
            Ok(taps) => taps,
            Err(reason) => {
                warnings.push(format!("{reason}, so it is pruned by magnitude"));
                return Ok(None);
            }
        };
        let (mut statistics, mut stream) = (self.blank_statistics(family[0], method)?, self.stream(self.fitted()));
        for (&member, tap) in family.iter().zip(&taps) {
            stream.advance(&[tap.input], &Edits::default()).at(&self.weights.label)?;
            self.gather(member, tap, &stream.batches, None, &mut statistics).at(self.weights.place(member))?;
        }
        Ok(Some(statistics))
    }

    pub(super) fn prune_layer(
        &self,
        index: usize,
        recipe: Recipe,
        statistics: Option<&Statistics>,
        edits: &Edits,
        outcome: &mut Outcome,
    ) -> Result<()> {
        let weights = self.weights;
        let mut layer = weights.load(index).at(weights.place(index))?;
        let pruned =
            recipe.apply(weights, index, &mut layer, statistics, &mut outcome.warnings).at(weights.place(index))?;
        if pruned.changes_weights() {
            weights.edit(edits, index, &layer.matrix);
        }
        outcome.pruned = Some(pruned);
        Ok(())
    }

    pub(super) fn inputs<'b>(&self, index: usize, tap: &Tap, batches: &'b [Batch]) -> Result<Reader<'b>> {
        Reader::new(
            tensors(batches, tap.input, tap.zero_point)?,
            &tap.input_arrangement,
            self.weights.layers[index].cols,
        )
    }

    fn places(reader: &Reader<'_>, tap: &Tap) -> Vec<Place> {
        reader.places(|place| tap.batch.is_empty() || reader.meets(place, &tap.batch, &tap.input_arrangement))
    }

    /// A function from places to W x there. `pruned` is W, if it is not the dense one and must be multiplied by.
    fn products<'b>(
        &self,
        index: usize,
        tap: &'b Tap,
        batches: &'b [Batch],
        pruned: Option<Dense<f32>>,
    ) -> Result<impl Fn(&[Place]) -> Dense<f32> + use<'b>> {
        let info = &self.weights.layers[index];
        let (reader, matrix) = match tap.bias {
            Some(_) => (Reader::new(tensors(batches, tap.output, 0.0)?, &tap.output_arrangement, info.rows)?, None),
            None => {
                let matrix = pruned
                    .map_or_else(|| to_f32(&self.weights.load(index)?.matrix, &self.weights.options.limits), Ok)?;
                (self.inputs(index, tap, batches)?, Some(matrix))
            }
        };
        let factor = info.alpha.recip() as f32;
        Ok(move |places: &[Place]| {
            let mut read = reader.read(places);
            if let Some(matrix) = &matrix {
                return product(view(&read), view(matrix).transpose());
            }
            for row in read.values.chunks_mut(read.cols) {
                row.iter_mut()
                    .zip(tap.bias.as_deref().unwrap_or_default())
                    .for_each(|(y, bias)| *y = (*y - bias) * factor);
            }
            read
        })
    }

    /// Adds the layer's inputs in `batches`. With `dense`, the aim is its output there, plus what its residual lacks.
    pub(super) fn gather(
        &self,
        index: usize,
        tap: &Tap,
        batches: &[Batch],
        dense: Option<&[Batch]>,
        statistics: &mut Statistics,
    ) -> Result<()> {
        let (info, x) = (&self.weights.layers[index], self.inputs(index, tap, batches)?);
        // Shapes that depend on the data may differ between the two models.
        let dense = dense.filter(|dense| self.inputs(index, tap, dense).is_ok_and(|own| own.has_shapes_of(&x)));
        let aim = dense.map(|dense| self.products(index, tap, dense, None)).transpose()?;
        let residuals = dense.and_then(|dense| {
            let like_output = |batches, value| {
                Reader::new(tensors(batches, value, 0.0).ok()?, &tap.output_arrangement, info.rows).ok()
            };
            let (output, residual) = (like_output(dense, tap.output)?, tap.residual?);
            let pair = [like_output(dense, residual)?, like_output(batches, residual)?];
            pair.iter().all(|reader| reader.has_shapes_of(&output)).then_some(pair)
        });
        for places in Self::places(&x, tap).chunks(CHUNK) {
            let mut y = aim.as_ref().map(|aim| aim(places));
            if let Some((y, residuals)) = y.as_mut().zip(residuals.as_ref()) {
                let ([dense, sparse], factor) =
                    (residuals.each_ref().map(|reader| reader.read(places)), info.alpha.recip() as f32);
                y.values
                    .iter_mut()
                    .zip(dense.values)
                    .zip(sparse.values)
                    .for_each(|((y, dense), sparse)| *y += (dense - sparse) * factor);
            }
            statistics.add(&x.read(places), y.as_ref());
        }
        Ok(())
    }

    fn layer_error(
        &self,
        index: usize,
        tap: &Tap,
        [dense, sparse]: [&[Batch]; 2],
        pruned: Option<Dense<f32>>,
    ) -> Result<Option<f64>> {
        let x = self.inputs(index, tap, dense)?;
        if x.total() == 0 || !x.has_shapes_of(&self.inputs(index, tap, sparse)?) {
            return Ok(None);
        }
        let (expected, found) = (self.products(index, tap, dense, None)?, self.products(index, tap, sparse, pruned)?);
        let mut error = RelativeError::default();
        Self::places(&x, tap)
            .chunks(CHUNK)
            .for_each(|places| error.add(&expected(places).values, &found(places).values));
        Ok(Some(error.value()))
    }

    /// For an output of wide integers, such as labels, the error is the share that differ.
    pub(super) fn output_errors(&self, dense: &[Batch], sparse: &[Batch]) -> Vec<(String, f64)> {
        let of_output = |output| {
            let (mut error, mut differing, mut count, mut is_label) = (RelativeError::default(), 0, 0, false);
            for (dense, sparse) in dense.iter().zip(sparse) {
                let [expected, found] = [dense.get(&output)?, sparse.get(&output)?];
                is_label = matches!(**expected, Value::Int32Tensor(_));
                let (expected, found) = (real(expected, 0.0)?, real(found, 0.0)?);
                let found = if found.0 == expected.0 { &found.1[..] } else { &vec![0.0; expected.1.len()] };
                error.add(&expected.1, found);
                differing += expected.1.iter().zip(found).filter(|(a, b)| a != b).count();
                count += found.len();
            }
            let error = if is_label { differing as f64 / count as f64 } else { error.value() };
            (count > 0).then(|| (self.network.name(output).to_owned(), error))
        };
        self.network.outputs().into_iter().filter_map(of_output).collect()
    }
}
