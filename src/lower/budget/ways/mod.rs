//! Lists the ways to run a step, or some neighbouring steps as a group, each with its time and its memory.
//!
//! The target's own tiler prices them, which takes a while. So a way is priced only once a limit calls for it. What it
//! is found to cost does not depend on that limit.

mod groups;

use std::collections::{BTreeSet, HashMap};
use std::ops::Range;
use std::rc::Rc;

use crate::error::Result;
use crate::lower::bands::{BandCutter, Group};
use crate::lower::memory::{self, StepUse};
use crate::lower::steps::{BufferId, Fused, Life, Overwrite};
use crate::lower::tile::{Rehearsal, Rehearser};
use groups::KnownGroups;

/// What the size of the cache is divided by, for tiles that take less scratch memory.
const CACHE_DIVISORS: [usize; 5] = [1, 2, 4, 8, 16];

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
    groups: KnownGroups,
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
            groups: KnownGroups::default(),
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
        ways.extend(self.group_ways(steps, limit)?);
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
}
