//! Trades time for memory: chooses for each step a way to run, so that the arena is small enough.
//!
//! A way's *need* is the bytes of the arena that are in use while it runs. An *arrangement* has ways for all the steps,
//! and is the fastest whose needs keep within some limit. Lowering the limit to just below an arrangement's greatest
//! need gives the next one, which is slower. The arena may be larger than that need, since buffers cannot move. So the
//! search goes down this one list of arrangements, whatever its budget, until the arena of one fits.

mod ways;

use std::rc::Rc;

use super::bands::BandCutter;
use super::memory::{self, Aim};
use super::steps::{Arranged, ArrangedStep, Backend, Fused, Home, ModelPlan};
use super::tile::{self, Rehearser};
use super::{nans, verify};
use crate::error::{Error, Result};
use crate::graph::Graph;
use crate::io::folder::StateRecord;
use crate::matrix::Element;
use ways::{Catalogue, Form, Way};

/// The most steps of a group. The calls that fill its line buffers grow with the square of their number.
const MOST_MEMBERS: usize = 12;
/// With no budget, a smaller arena may cost this share of the time.
const AFFORDABLE_SHARE: f64 = 0.02;

/// Ways that run each of a model's steps once, in order.
pub(super) struct Arrangement(Vec<Rc<Way>>);

pub(super) struct ArenaSearch<'a> {
    fused: &'a Fused,
    graph: &'a Graph,
    catalogue: Catalogue<'a>,
}

/// An arrangement that was tiled, and the least budget that the search would take it for.
struct Measured {
    arrangement: Arrangement,
    plan: ModelPlan,
    bytes: usize,
}

impl Arrangement {
    fn need(&self) -> usize {
        self.0.iter().map(|way| way.need).max().unwrap_or(0)
    }

    fn cycles(&self) -> f64 {
        self.0.iter().map(|way| way.cost.cycles).sum()
    }
}

impl<'a> ArenaSearch<'a> {
    /// The search rehearses with `backend`, whose code is of no use afterwards.
    pub fn new(
        fused: &'a Fused,
        graph: &'a Graph,
        states: &'a [StateRecord],
        cores: usize,
        backend: &'a mut dyn Backend,
    ) -> Result<Self> {
        let cutter = BandCutter::new(fused, graph, states, backend.machine().has_product_epilogue);
        let catalogue = Catalogue::new(fused, cutter, Rehearser::new(fused.buffers.clone(), backend), cores)?;
        Ok(Self { fused, graph, catalogue })
    }

    /// The fastest arrangement whose arena has at most `budget` bytes. If there is none, the error names the least
    /// budget, which may be the arena of the `usual` plan.
    pub fn fastest_within(&mut self, budget: usize, usual: Option<&ModelPlan>) -> Result<Arrangement> {
        let mut next = self.fastest_needing(budget)?;
        while let Some(arrangement) = next {
            let need = arrangement.need();
            if let Some(fitting) = self.measure(arrangement, budget)? {
                return Ok(fitting.arrangement);
            }
            next = self.fastest_below(need)?;
        }
        let least = self.smallest(f64::INFINITY)?;
        if least.bytes <= budget {
            return Ok(least.arrangement);
        }
        Err(match usual {
            Some(usual) if usual.arena_bytes < least.bytes => too_small(budget, usual.arena_bytes, usual),
            _ => too_small(budget, least.bytes, &least.plan),
        })
    }

    /// The arrangement with the smallest arena that takes hardly longer than the fastest.
    pub fn smallest_affordable(&mut self) -> Result<Arrangement> {
        let usual = Arrangement(self.catalogue.usual.clone());
        Ok(self.smallest(usual.cycles() * (1.0 + AFFORDABLE_SHARE))?.arrangement)
    }

    /// The arrangement with the smallest arena, of those that take at most so many cycles.
    fn smallest(&mut self, most_cycles: f64) -> Result<Measured> {
        let mut arrangements = vec![Arrangement(self.catalogue.usual.clone())];
        while let Some(need) = arrangements.last().map(Arrangement::need)
            && let Some(next) = self.fastest_below(need)?
            && next.cycles() <= most_cycles
        {
            arrangements.push(next);
        }
        let thriftiest = arrangements.pop().expect("the usual one is there");
        let mut best = self.measure(thriftiest, usize::MAX)?.expect("every arena fits");
        // Of two arrangements with one arena, the faster is kept.
        while let Some(faster) = arrangements.pop().filter(|faster| faster.need() <= best.bytes) {
            if let Some(measured) = self.measure(faster, best.bytes)? {
                best = measured;
            }
        }
        Ok(best)
    }

    /// The arrangement that follows one with this need, if there is one.
    fn fastest_below(&mut self, need: usize) -> Result<Option<Arrangement>> {
        need.checked_sub(1).map_or(Ok(None), |limit| self.fastest_needing(limit))
    }

    /// The fastest arrangement in which no way needs more than `limit` bytes, if there is one.
    fn fastest_needing(&mut self, limit: usize) -> Result<Option<Arrangement>> {
        // For each number of steps, the cycles of the fastest ways to run so many, and the last of those ways.
        let mut best: Vec<(f64, Option<Rc<Way>>)> = vec![(0.0, None)];
        for end in 1..=self.fused.steps.len() {
            let mut fastest = (f64::INFINITY, None);
            for start in (end.saturating_sub(MOST_MEMBERS)..end).rev().filter(|&start| best[start].0.is_finite()) {
                for way in self.catalogue.within(start..end, limit)? {
                    let cycles = best[start].0 + way.cost.cycles;
                    if cycles < fastest.0 {
                        fastest = (cycles, Some(way));
                    }
                }
            }
            best.push(fastest);
        }
        let mut ways = Vec::new();
        let mut end = self.fused.steps.len();
        while end > 0 {
            let Some(way) = best[end].1.take() else { return Ok(None) };
            end = way.steps.start;
            ways.push(way);
        }
        ways.reverse();
        Ok(Some(Arrangement(ways)))
    }

    /// Tiles an arrangement, if its arena has at most `budget` bytes. Most that do not fit are found without tiling.
    fn measure(&mut self, arrangement: Arrangement, budget: usize) -> Result<Option<Measured>> {
        let expected = self.expected_arena(&arrangement).max(arrangement.need());
        if expected > budget {
            return Ok(None);
        }
        let arranged = self.arranged(&arrangement)?;
        let plan = plan_of(arranged, self.graph, self.catalogue.rehearser.backend())?;
        let bytes = expected.max(plan.arena_bytes);
        Ok((bytes <= budget).then_some(Measured { arrangement, plan, bytes }))
    }

    /// The size of an arrangement's arena, as far as the rehearsals of its ways tell, and without any margins.
    fn expected_arena(&self, arrangement: &Arrangement) -> usize {
        let mut buffers = self.fused.buffers.clone();
        let mut uses = Vec::new();
        for way in &arrangement.0 {
            let mut of_way = way.tensor_use();
            for &bytes in way.cost.scratch.iter().filter(|&&bytes| bytes > 0) {
                of_way.buffers.insert(buffers.add(Element::U8, bytes, Home::Arena));
            }
            uses.push(of_way);
        }
        memory::smallest_arena(&buffers, &uses, self.catalogue.rehearser.machine().cache.line)
    }

    /// The steps of an arrangement, with its groups cut into bands.
    pub fn arranged(&self, arrangement: &Arrangement) -> Result<Arranged> {
        let mut buffers = self.fused.buffers.clone();
        let mut steps = Vec::new();
        for way in &arrangement.0 {
            steps.push(match &way.form {
                &Form::Whole { cores, cache_bytes } => {
                    ArrangedStep::Whole { step: self.fused.steps[way.steps.start].clone(), cores, cache_bytes }
                }
                Form::Banded { group, cache_bytes } => {
                    let step = self.catalogue.cutter.banded_step(group, &mut buffers);
                    ArrangedStep::Banded { step, cache_bytes: cache_bytes.clone() }
                }
            });
        }
        let arranged = Arranged { buffers, steps, stored_late: self.fused.stored_late.clone() };
        verify::steps(&arranged.flattened(), self.graph, "cutting bands")?;
        Ok(arranged)
    }
}

/// Tiles the steps of an arrangement, and places their buffers in the smallest arena.
pub(super) fn plan_of(arranged: Arranged, graph: &Graph, backend: &mut dyn Backend) -> Result<ModelPlan> {
    let tiled = tile::tile_arranged(arranged, &nans::inputs_to_check(graph), backend)?;
    Ok(memory::place(tiled, backend.machine().cache.line, Aim::Size))
}

/// The error for a budget that is below the `least`, for which the model has this plan.
fn too_small(budget: usize, least: usize, plan: &ModelPlan) -> Error {
    let cause = match plan.fullest_step() {
        Some(step) => format!(", for the step that computes {} ({})", step.origin, step.description),
        None => String::new(),
    };
    Error::option(format!("--max-ram {budget} is too small: the arena needs at least {least} bytes{cause}"))
}
