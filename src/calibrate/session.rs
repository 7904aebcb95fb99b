//! Prunes a model's layers in the order of its graph, each on the inputs that the pruned layers before it give.
//!
//! Two streams go through the graph in step, one through the dense model and one through the pruned. Both
//! also carry the samples that are only measured on.

use super::LayerOutcome;
use super::batch::Batch;
use super::batches::Batches;
use super::compare::{Measurement, Runner, compare, counterparts};
use super::stream::{Course, Stream};
use crate::error::{Context, Result};
use crate::io::store::Edits;
use crate::matrix::{Dtype, Levels, Matrix};
use crate::model::{Scheme, Tap, Weights};
use crate::prune::{Method, Recipe, Statistics, as_stored, round_to_bytes};

pub(crate) struct Session<'a> {
    pub(super) weights: &'a Weights,
    pub(super) course: Course<'a>,
    pub(super) batches: &'a Batches,
    /// Where the model is quantised, if it is.
    pub scheme: Option<&'a Scheme>,
    /// For each layer, the coarser type that a build will round it to. The errors include that.
    pub stored_as: &'a [Option<Dtype>],
}

/// The model, pruned one way.
#[derive(Clone)]
pub(crate) struct PruningRun {
    pub edits: Edits,
    pub layers: Vec<LayerOutcome>,
    /// Those of the scheme's points.
    pub ranges: Vec<Levels>,
    pub measured: Measurement,
}

impl<'a> Session<'a> {
    pub fn new(weights: &'a Weights, batches: &'a Batches) -> Self {
        Self { weights, course: Course::new(weights), batches, scheme: None, stored_as: &[] }
    }

    pub(super) fn fitted(&self) -> &'a [Batch] {
        &self.batches.all[..self.batches.fitted]
    }

    pub(super) fn measured(&self) -> &'a [Batch] {
        &self.batches.all[self.batches.fitted..]
    }

    pub(super) fn stream(&self, batches: &[Batch]) -> Stream<'_> {
        Stream::new(&self.course, batches)
    }

    /// Whether the layer's weights are rounded here. Those that something else reads too are left to the QDQ model.
    fn rounds(&self, index: usize) -> bool {
        let is_own = || self.is_alone(index) && self.weights.layers[index].pinned.is_none();
        self.scheme.is_some_and(|scheme| scheme.rounds_weights(index)) && is_own()
    }

    /// Prunes each layer that has a recipe, and rounds those of the scheme.
    pub fn prune(&self, recipes: &[Option<Recipe>]) -> Result<PruningRun> {
        let mut pass = PruningRun {
            edits: Edits::default(),
            layers: vec![LayerOutcome::default(); recipes.len()],
            ranges: Vec::new(),
            measured: Measurement::default(),
        };
        for (index, recipe) in recipes.iter().enumerate() {
            // Shared weights must be final before their first use, yet serve all of them.
            if let Some(recipe) = recipe.filter(|_| !self.is_alone(index) && pass.layers[index].pruned.is_none()) {
                let family = self.family(index);
                let statistics = self.dense_statistics(&family, recipe.method, &mut pass.layers[index].warnings)?;
                for &member in &family {
                    self.prune_layer(member, recipe, statistics.as_ref(), &pass.edits, &mut pass.layers[member])?;
                }
            }
        }
        self.walk(&mut pass, Some(recipes))?;
        if self.stored_as.iter().any(Option::is_some) { self.measured_again(pass) } else { Ok(pass) }
    }

    /// With the errors of its weights as they are now, and as a build will store them.
    pub(super) fn measured_again(&self, mut pass: PruningRun) -> Result<PruningRun> {
        let exact = pass.edits.clone();
        for (index, dtype) in self.stored_as.iter().enumerate().filter_map(|(index, dtype)| Some((index, (*dtype)?))) {
            let layer = self.weights.load_compact(index, &exact);
            let rounded = layer.and_then(|layer| as_stored(layer, dtype)).at(self.weights.place(index))?;
            self.weights.edit(&pass.edits, index, &Matrix::F32(rounded));
        }
        self.walk(&mut pass, None)?;
        Ok(PruningRun { edits: exact, ..pass })
    }

    /// Takes the streams through the model. With no `recipes` it only measures.
    fn walk(&self, pass: &mut PruningRun, recipes: Option<&[Option<Recipe>]>) -> Result<()> {
        let weights = self.weights;
        let unedited = Edits::default();
        let recipe = |index: usize| recipes.and_then(|recipes| recipes[index]);
        let is_changed =
            |&index: &usize| recipe(index).is_some() || pass.layers[index].pruned.is_some() || self.rounds(index);
        let tap = |index: usize| self.course.traced.tap(index).ok().map(|tap| (index, tap));
        let mut tapped: Vec<(usize, Tap)> = (0..pass.layers.len()).filter(is_changed).filter_map(tap).collect();
        tapped.sort_by_key(|(_, tap)| tap.operator);
        let total = tapped.iter().map(|&(index, _)| weights.load_size(index)).sum();
        let stage = weights.options.progress.stage(if recipes.is_some() { "calibrating" } else { "measuring" }, total);

        let repairs = recipes.unwrap_or_default().iter().flatten().any(|recipe| recipe.method == Method::Refit);
        let mut dense = self.stream(if repairs { &self.batches.all } else { self.measured() });
        let mut sparse = self.stream(if recipes.is_some() { &self.batches.all } else { self.measured() });
        for layers in tapped.chunk_by(|a, b| a.1.operator == b.1.operator) {
            let tap = &layers[0].1;
            let before: Vec<_> = [tap.input].into_iter().chain(tap.residual).collect();
            dense.advance(&[&before[..], &[tap.output]].concat(), &unedited).at(&weights.label)?;
            sparse.advance(&before, &pass.edits).at(&weights.label)?;
            for &(index, ref tap) in layers {
                if recipes.is_some() && self.is_alone(index) {
                    let aim = repairs.then(|| &dense.batches[..self.batches.fitted]);
                    self.fit_layer(index, recipe(index), tap, &sparse.batches[..self.batches.fitted], aim, pass)?;
                }
                stage.advance(weights.load_size(index));
            }
            pass.edits.spill()?;
            sparse.advance(&[tap.input, tap.output], &pass.edits).at(&weights.label)?;
            for &(index, ref tap) in layers {
                let pruned = tap.bias.is_none().then(|| weights.edited(&pass.edits, index)).flatten();
                let error = self.layer_error(index, tap, [&dense, &sparse].map(|stream| self.tail(stream)), pruned);
                pass.layers[index].error = error.at(weights.place(index))?;
            }
        }
        for stream in [&mut dense, &mut sparse] {
            stream.batches = self.tail(stream).to_vec();
        }
        self.measure_outputs(pass, Runner::new(dense, &unedited), sparse)
    }

    fn measure_outputs(&self, pass: &mut PruningRun, dense: Runner<'_>, sparse: Stream<'_>) -> Result<()> {
        let tally = match self.scheme {
            None => compare(Some(dense), Runner::new(sparse, &pass.edits), self.batches.task),
            Some(scheme) => {
                if pass.ranges.is_empty() {
                    pass.ranges = self.ranges(scheme, &pass.edits)?;
                }
                let model = self.quantised(scheme, &pass.ranges, &pass.edits)?;
                let course = Course::new(&model);
                let moved = self.measured().iter().map(|batch| batch.moved(self.course.network(), course.network()));
                let stream = Stream::new(&course, &moved.collect::<Result<Vec<_>>>()?);
                let found = Runner { stream, edits: dense.edits, outputs: counterparts(&self.course, &course)? };
                compare(Some(dense), found, self.batches.task)
            }
        };
        pass.measured = Measurement::new(&self.course, &tally.at(&self.weights.label)?);
        Ok(())
    }

    /// Prunes and rounds a layer that has its weights to itself. `aim` is the dense model's stream, if that is to be repaired to.
    fn fit_layer(
        &self,
        index: usize,
        recipe: Option<Recipe>,
        tap: &Tap,
        batches: &[Batch],
        aim: Option<&[Batch]>,
        pass: &mut PruningRun,
    ) -> Result<()> {
        let weights = self.weights;
        let rounds = self.rounds(index);
        let method = match recipe.map_or(Method::Magnitude, |recipe| recipe.method) {
            Method::Magnitude | Method::Wanda if rounds => Method::Sparsegpt,
            method => method,
        };
        let mut statistics = None;
        if method != Method::Magnitude {
            let sums = statistics.insert(self.blank_statistics(index, method)?);
            self.gather(index, tap, batches, aim.filter(|_| method == Method::Refit), sums).at(weights.place(index))?;
        }
        if let Some(recipe) = recipe {
            self.prune_layer(index, recipe, statistics.as_ref(), &pass.edits, &mut pass.layers[index])?;
        }
        if let Some(statistics) = statistics.filter(|_| rounds) {
            let layer = statistics.check().and_then(|()| weights.load_compact(index, &pass.edits));
            let rounded = round_to_bytes(&layer.at(weights.place(index))?.matrix, &statistics);
            let nnz = rounded.values.iter().filter(|&&weight| weight != 0.0).count();
            if let Some(pruned) = &mut pass.layers[index].pruned {
                pruned.nnz = nnz;
            }
            weights.edit(&pass.edits, index, &Matrix::F32(rounded));
        }
        Ok(())
    }

    /// The names of the outputs that `pass` has no error for, though there were samples.
    pub fn unmeasured(&self, pass: &PruningRun) -> Vec<&'a str> {
        let names = self.course.outputs().into_iter().map(|output| self.course.network().name(output));
        let is_measured = |name: &str| pass.measured.outputs.iter().any(|(own, _)| own == name);
        names.filter(|name| !self.measured().is_empty() && !is_measured(name)).collect()
    }

    /// What the user should know of the errors in `pass`.
    pub fn warnings(&self, pass: &PruningRun) -> Vec<String> {
        let left_out =
            |name| format!("the error leaves out the output `{name}`, which is no tensor of numbers, or is all zeros");
        self.unmeasured(pass).into_iter().map(left_out).chain(pass.measured.warning.clone()).collect()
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
        self.course.traced.tap(index).is_ok() && self.family(index).len() == 1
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
        let tap = |&member: &usize| {
            if self.weights.are_twins(family[0], member) {
                self.course.traced.tap(member)
            } else {
                Err("it shares a part of its weights with another layer")
            }
        };
        let taps = match family.iter().map(tap).collect::<Result<Vec<Tap>, _>>() {
            _ if method == Method::Magnitude => return Ok(None),
            Ok(taps) => taps,
            Err(reason) => {
                warnings.push(format!("{reason}, so it is pruned by magnitude"));
                return Ok(None);
            }
        };
        let mut statistics = self.blank_statistics(family[0], method)?;
        let mut stream = self.stream(self.fitted());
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
        outcome: &mut LayerOutcome,
    ) -> Result<()> {
        let weights = self.weights;
        let mut layer = weights.load(index).at(weights.place(index))?;
        let pruned = recipe
            .apply(&mut layer, statistics, weights.rounding_of(index), &weights.options.limits, &mut outcome.warnings)
            .at(weights.place(index))?;
        if pruned.changes_weights() {
            weights.edit(edits, index, &layer.matrix);
        }
        outcome.pruned = Some(pruned);
        Ok(())
    }
}
