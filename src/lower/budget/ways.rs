//! Lists the ways to run a step, or some neighbouring steps as a group, each with its time and its memory.
//!
//! The target's own tiler prices them, which takes a while. So a way is priced only once a limit calls for it. What it
//! is found to cost does not depend on that limit.

use std::collections::{BTreeSet, HashMap};
use std::ops::Range;
use std::rc::Rc;

use crate::error::Result;
use crate::lower::bands::{BandCutter, Group};
use crate::lower::memory::{self, StepUse};
use crate::lower::steps::{BufferId, Fused, Home, Life, Overwrite, Work};
use crate::lower::tile::{Rehearsal, Rehearser};

/// What the size of the cache is divided by, for tiles that take less scratch memory.
const CACHE_DIVISORS: [usize; 4] = [1, 2, 4, 16];
/// A call that is written out counts as this many cycles, for the flash that it takes.
const CODE_OF_CALL: f64 = 32.0;

/// One way to run some neighbouring steps as one.
pub(super) struct Way {
    pub steps: Range<usize>,
    pub form: Form,
    pub cost: Rehearsal,
    /// The bytes of the arena that are in use meanwhile.
    pub need: usize,
}

pub(super) enum Form {
    Whole {
        cores: usize,
        cache_bytes: usize,
    },
    /// It has a size of cache for each member.
    Banded {
        group: Rc<Group>,
        cache_bytes: Vec<usize>,
    },
}

/// A group that may not have been priced yet.
struct Proposal {
    group: Rc<Group>,
    heights: Vec<usize>,
    /// Its memory, without any for its tiles.
    bare: Rehearsal,
    bare_need: usize,
    ways: Option<Vec<Rc<Way>>>,
}

/// One band of a member, with each size of cache.
type BandPrices = Rc<Vec<(usize, Rehearsal)>>;

/// The ways that are known so far.
pub(super) struct Catalogue<'a> {
    fused: &'a Fused,
    pub cutter: BandCutter<'a>,
    pub rehearser: Rehearser<'a>,
    cores: usize,
    /// The way in which each step runs if memory is no concern.
    pub usual: Vec<Rc<Way>>,
    /// The life of each of the model's tensors in the arena.
    lives: Vec<Option<Life>>,
    /// For each step, the bytes of the tensors that it has from earlier ones.
    inherited: Vec<usize>,
    /// The other ways of steps that stay whole.
    whole: HashMap<usize, Vec<Rc<Way>>>,
    proposals: HashMap<Range<usize>, Vec<Proposal>>,
    /// The prices of bands, by their steps and their heights.
    band_prices: HashMap<(usize, usize), BandPrices>,
    /// The cycles that it takes to roll one line of a step's result.
    roll_prices: HashMap<usize, f64>,
}

impl Way {
    /// What the way asks of the model's tensors.
    pub fn tensor_use(&self) -> StepUse {
        StepUse { buffers: self.cost.tensors.clone(), overwrites: self.cost.overwritable.clone() }
    }
}

impl<'a> Catalogue<'a> {
    pub fn new(fused: &'a Fused, cutter: BandCutter<'a>, mut rehearser: Rehearser<'a>, cores: usize) -> Result<Self> {
        let cache_bytes = rehearser.machine().cache.bytes;
        let mut usual = Vec::new();
        for (number, step) in fused.steps.iter().enumerate() {
            let cost = rehearser.whole(step, cores, cache_bytes)?;
            usual.push(Way { steps: number..number + 1, form: Form::Whole { cores, cache_bytes }, cost, need: 0 });
        }
        let mut catalogue = Self {
            fused,
            cutter,
            rehearser,
            cores,
            usual: Vec::new(),
            lives: memory::lives(&fused.buffers, &usual.iter().map(Way::tensor_use).collect::<Vec<_>>()),
            inherited: vec![0; fused.steps.len()],
            whole: HashMap::new(),
            proposals: HashMap::new(),
            band_prices: HashMap::new(),
            roll_prices: HashMap::new(),
        };
        for tensor in 0..catalogue.lives.len() {
            let Some((first, last)) = catalogue.lives[tensor] else { continue };
            let bytes = catalogue.tensor_bytes(tensor);
            for inherited in &mut catalogue.inherited[first + 1..=last] {
                *inherited += bytes;
            }
        }
        for way in usual {
            catalogue.usual.push(Rc::new(Way { need: catalogue.need(&way.steps, &way.cost), ..way }));
        }
        Ok(catalogue)
    }

    fn aligned(&self, bytes: usize) -> usize {
        bytes.next_multiple_of(self.rehearser.machine().cache.line)
    }

    fn tensor_bytes(&self, tensor: BufferId) -> usize {
        self.aligned(self.fused.buffers[tensor].bytes())
    }

    fn scratch_bytes(&self, cost: &Rehearsal) -> usize {
        cost.scratch.iter().map(|&bytes| self.aligned(bytes)).sum()
    }

    /// The bytes of the arena that are in use while these steps run at this cost.
    fn need(&self, steps: &Range<usize>, cost: &Rehearsal) -> usize {
        let begins_here = |tensor: BufferId| self.lives[tensor].is_none_or(|(first, _)| first >= steps.start);
        let ends_here = |tensor: BufferId| self.lives[tensor].is_some_and(|(_, last)| last < steps.end);
        let new_tensors = cost.tensors.iter().copied().filter(|&tensor| begins_here(tensor));
        let new_bytes: usize = new_tensors.map(|tensor| self.tensor_bytes(tensor)).sum();
        let shared_bytes = |way: &Overwrite| {
            let aligned = Overwrite { lead: self.aligned(way.lead), ..*way };
            aligned.shared_bytes(self.tensor_bytes(way.new), self.tensor_bytes(way.old))
        };
        let possible = cost.overwritable.iter().filter(|way| begins_here(way.new) && ends_here(way.old));
        self.inherited[steps.start] + new_bytes + self.scratch_bytes(cost)
            - possible.map(shared_bytes).max().unwrap_or(0)
    }

    /// The ways to run these steps as one that need at most `limit` bytes, unless their usual ways all do.
    pub fn within(&mut self, steps: Range<usize>, limit: usize) -> Result<Vec<Rc<Way>>> {
        if self.usual[steps.clone()].iter().all(|way| way.need <= limit) {
            return Ok(if steps.len() == 1 { self.usual[steps].to_vec() } else { Vec::new() });
        }
        let mut ways = if steps.len() == 1 { self.whole_ways(steps.start)? } else { Vec::new() };
        let mut proposals = self.proposals.remove(&steps).unwrap_or_else(|| self.propose(steps.clone()));
        for proposal in proposals.iter_mut().filter(|proposal| proposal.bare_need <= limit) {
            if proposal.ways.is_none() {
                proposal.ways = Some(self.banded_ways(proposal)?);
            }
            ways.extend(proposal.ways.iter().flatten().cloned());
        }
        self.proposals.insert(steps, proposals);
        ways.retain(|way| way.need <= limit);
        Ok(ways)
    }

    /// A way besides the usual ones. It counts as slower than they are, since only they are tuned for speed.
    fn other_way(&self, steps: Range<usize>, form: Form, mut cost: Rehearsal) -> Rc<Way> {
        let usual_cycles: f64 = self.usual[steps.clone()].iter().map(|way| way.cost.cycles).sum();
        cost.cycles = cost.cycles.max(usual_cycles) + 1.0;
        Rc::new(Way { need: self.need(&steps, &cost), steps, form, cost })
    }

    fn cache_sizes(&self) -> [usize; CACHE_DIVISORS.len()] {
        let cache = self.rehearser.machine().cache;
        CACHE_DIVISORS.map(|divisor| (cache.bytes / divisor).max(cache.line * cache.ways))
    }

    /// The ways to run a step whole with less scratch memory. Each core has its own, so one core needs the least.
    fn whole_ways(&mut self, step: usize) -> Result<Vec<Rc<Way>>> {
        if let Some(ways) = self.whole.get(&step) {
            return Ok(ways.clone());
        }
        let mut ways = Vec::new();
        for cores in BTreeSet::from([1, self.cores]) {
            for cache_bytes in self.cache_sizes() {
                self.rehearser.start_afresh();
                let cost = self.rehearser.whole(&self.fused.steps[step], cores, cache_bytes)?;
                ways.push(self.other_way(step..step + 1, Form::Whole { cores, cache_bytes }, cost));
            }
        }
        self.whole.insert(step, ways.clone());
        Ok(ways)
    }

    /// The groups that these steps can be.
    fn propose(&mut self, steps: Range<usize>) -> Vec<Proposal> {
        if !self.cutter.can_group(steps.clone()) {
            return Vec::new();
        }
        let buffers = &self.fused.buffers;
        let outputs: Vec<BufferId> = steps.clone().map(|step| self.cutter.output(step)).collect();
        let reads = self.fused.steps[steps.clone()].iter().flat_map(|step| step.work.reads());
        let whole = reads.filter(|read| !outputs.contains(read)).chain(outputs.last().copied());
        let roots = whole.map(|buffer| buffers.root(buffer).0);
        let tensors: BTreeSet<BufferId> = roots.filter(|&root| buffers[root].home == Home::Arena).collect();

        let mut proposals = Vec::new();
        for heights in self.cutter.heights(steps.clone()) {
            let Some(group) = self.cutter.group(steps.clone(), &heights) else { continue };
            let mut overwritable = self.cutter.overwrites(&group);
            overwritable.retain(|way| tensors.contains(&way.new) && tensors.contains(&way.old));
            let scratch = self.cutter.line_buffer_bytes(&group);
            let bare = Rehearsal { tensors: tensors.clone(), scratch, overwritable, ..Rehearsal::default() };
            let bare_need = self.need(&steps, &bare);
            proposals.push(Proposal { group: Rc::new(group), heights, bare, bare_need, ways: None });
        }
        proposals
    }

    /// The ways to run a group, with more and less scratch memory.
    fn banded_ways(&mut self, proposal: &Proposal) -> Result<Vec<Rc<Way>>> {
        let Proposal { group, heights, bare, .. } = proposal;
        let tallies = group.tallies();
        let mut prices = Vec::new();
        let mut rolling = 0.0;
        for ((step, &height), tally) in group.steps.clone().zip(heights).zip(&tallies) {
            prices.push(self.band_prices(group, step, height)?);
            if tally.rolled_lines > 0 {
                rolling += tally.rolled_lines as f64 * self.roll_price(step)?;
            }
        }
        // Padding and filling the line buffers set about one iteration for each member apart from the loop.
        let iterations = tallies[tallies.len() - 1].bands;
        let written_share = ((tallies.len() + 2) as f64 / iterations as f64).min(1.0);

        let mut ways = Vec::new();
        let rooms: BTreeSet<usize> =
            prices.iter().flat_map(|of| of.iter()).map(|(_, of)| self.scratch_bytes(of)).collect();
        for room in rooms {
            let chosen: Option<Vec<_>> = prices.iter().map(|prices| self.fastest_within(prices, room)).collect();
            let Some(chosen) = chosen else { continue };
            let mut cost = Rehearsal { cycles: rolling, ..bare.clone() };
            for ((_, band), tally) in chosen.iter().zip(&tallies) {
                cost.cycles += tally.bands as f64 * (band.cycles + written_share * band.calls as f64 * CODE_OF_CALL);
            }
            cost.scratch.push(room);
            let cache_bytes = chosen.iter().map(|&&(bytes, _)| bytes).collect();
            ways.push(self.other_way(group.steps.clone(), Form::Banded { group: group.clone(), cache_bytes }, cost));
        }
        Ok(ways)
    }

    /// The size of cache with which a band is fastest, of those with which its scratch memory fits in `room` bytes.
    fn fastest_within<'b>(&self, prices: &'b BandPrices, room: usize) -> Option<&'b (usize, Rehearsal)> {
        let fitting = prices.iter().filter(|(_, band)| self.scratch_bytes(band) <= room);
        fitting.min_by(|(_, a), (_, b)| a.cycles.total_cmp(&b.cycles))
    }

    fn band_prices(&mut self, group: &Group, step: usize, height: usize) -> Result<BandPrices> {
        if let Some(prices) = self.band_prices.get(&(step, height)) {
            return Ok(prices.clone());
        }
        let mut prices = Vec::new();
        for cache_bytes in self.cache_sizes() {
            self.rehearser.start_afresh();
            let [first, middle] = self.cutter.sample_bands(group, step, self.rehearser.buffers());
            let mut band = self.rehearser.piece(&middle, cache_bytes)?;
            // A depthwise layer may make a padded copy of x only where its window meets many edges.
            if matches!(&self.fused.steps[step].work, Work::Layer(layer) if layer.is_depthwise()) {
                let at_edge = self.rehearser.piece(&first, cache_bytes)?;
                if self.scratch_bytes(&at_edge) > self.scratch_bytes(&band) {
                    band.scratch = at_edge.scratch;
                }
            }
            prices.push((cache_bytes, band));
        }
        Ok(self.band_prices.entry((step, height)).or_insert(Rc::new(prices)).clone())
    }

    fn roll_price(&mut self, step: usize) -> Result<f64> {
        if let Some(&cycles) = self.roll_prices.get(&step) {
            return Ok(cycles);
        }
        let cache_bytes = self.rehearser.machine().cache.bytes;
        let cycles = self.rehearser.piece(&self.cutter.sample_roll(step), cache_bytes)?.cycles;
        self.roll_prices.insert(step, cycles);
        Ok(cycles)
    }
}
