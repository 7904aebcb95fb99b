//! Prices the ways to run neighbouring steps as a group, from one band of each member.

use std::collections::{BTreeSet, HashMap};
use std::ops::Range;
use std::rc::Rc;

use super::{Catalogue, Form, Way};
use crate::error::Result;
use crate::lower::bands::Group;
use crate::lower::steps::{BufferId, Home, Work};
use crate::lower::tile::Rehearsal;

/// A call that is written out counts as this many cycles, for the flash that it takes.
const CODE_OF_CALL: f64 = 32.0;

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

/// What has been worked out of groups so far.
#[derive(Default)]
pub(super) struct KnownGroups {
    proposals: HashMap<Range<usize>, Vec<Proposal>>,
    /// The prices of bands, by their steps and their heights.
    band_prices: HashMap<(usize, usize), BandPrices>,
    /// The cycles that it takes to roll one line of a step's result.
    roll_prices: HashMap<usize, f64>,
}

impl Catalogue<'_> {
    /// The ways to run these steps as a group, but for those whose line buffers alone go past `limit` bytes.
    pub(super) fn group_ways(&mut self, steps: Range<usize>, limit: usize) -> Result<Vec<Rc<Way>>> {
        let mut ways = Vec::new();
        let mut proposals = self.groups.proposals.remove(&steps).unwrap_or_else(|| self.propose(steps.clone()));
        for proposal in proposals.iter_mut().filter(|proposal| proposal.bare_need <= limit) {
            if proposal.ways.is_none() {
                proposal.ways = Some(self.banded_ways(proposal)?);
            }
            ways.extend(proposal.ways.iter().flatten().cloned());
        }
        self.groups.proposals.insert(steps, proposals);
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
        if let Some(prices) = self.groups.band_prices.get(&(step, height)) {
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
        Ok(self.groups.band_prices.entry((step, height)).or_insert(Rc::new(prices)).clone())
    }

    fn roll_price(&mut self, step: usize) -> Result<f64> {
        if let Some(&cycles) = self.groups.roll_prices.get(&step) {
            return Ok(cycles);
        }
        let cache_bytes = self.rehearser.machine().cache.bytes;
        let cycles = self.rehearser.piece(&self.cutter.sample_roll(step), cache_bytes)?.cycles;
        self.groups.roll_prices.insert(step, cycles);
        Ok(cycles)
    }
}
