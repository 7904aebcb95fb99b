//! Puts the bands of a group in order, and finds how many lines of each inner tensor must be held at once.
//!
//! The last member runs its bands in turn. Before a band runs, the members that it reads run theirs, until its lines
//! are there. So no line is made sooner than it is needed.

use std::collections::{BTreeMap, HashMap};
use std::ops::Range;
use std::rc::Rc;

use super::lines::Lines;
use super::member::Member;
use crate::lower::steps::BufferId;

/// A member that is cut into bands of one height.
pub(super) struct CutMember {
    pub output: BufferId,
    /// The lines of each band.
    pub bands: Vec<Range<usize>>,
    /// For each buffer with lines that the member reads, what each band needs of it: from the first line that it or a
    /// later band reads, to the last that it reads itself.
    needs: BTreeMap<BufferId, Vec<Range<usize>>>,
}

/// One thing that a group does. Its members are numbered from 0.
pub(super) enum Event {
    Band {
        member: usize,
        band: usize,
    },
    /// A member's line buffer drops its first `shift` lines, and moves the `kept` ones after those to its start.
    Roll {
        member: usize,
        shift: usize,
        kept: usize,
    },
}

pub(super) struct Schedule {
    pub events: Vec<Event>,
    /// For each member but the last, the lines that its line buffer needs room for.
    pub capacities: Vec<usize>,
}

/// How far a member has got.
#[derive(Clone, Copy, Default)]
struct Progress {
    next_band: usize,
    /// How many lines it has made.
    made: usize,
    /// The line that its line buffer starts with.
    first: usize,
}

struct Scheduler<'a> {
    members: &'a [Rc<CutMember>],
    progress: Vec<Progress>,
    schedule: Schedule,
}

impl CutMember {
    /// `lines_of` has the lines of each buffer that some member writes.
    pub fn new(member: &Member<'_>, height: usize, lines_of: &HashMap<BufferId, Lines>) -> Option<Self> {
        let bands = member.bands(height);
        let nothing = Range { start: usize::MAX, end: 0 };
        let mut needs: BTreeMap<BufferId, Vec<Range<usize>>> = BTreeMap::new();
        for (index, lines) in bands.iter().enumerate() {
            for (access, shape) in member.band(lines.clone())?.reads() {
                let Some(lines) = lines_of.get(&access.buffer) else { continue };
                let touched = lines.touched(&access, &shape);
                let need = &mut needs.entry(access.buffer).or_insert_with(|| vec![nothing.clone(); bands.len()])[index];
                *need = need.start.min(touched.start)..need.end.max(touched.end);
            }
        }
        for of_buffer in needs.values_mut() {
            for index in (1..bands.len()).rev() {
                of_buffer[index - 1].start = of_buffer[index - 1].start.min(of_buffer[index].start);
            }
        }
        Some(Self { output: member.output, bands, needs })
    }

    /// The buffers with lines that the member reads.
    pub fn operands(&self) -> impl Iterator<Item = BufferId> {
        self.needs.keys().copied()
    }

    /// The first line of a buffer that this band or a later one reads, if they read any.
    pub fn first_needed(&self, buffer: BufferId, band: usize) -> Option<usize> {
        Some(self.needs.get(&buffer)?.get(band)?.start).filter(|&line| line != usize::MAX)
    }
}

impl Schedule {
    pub fn of(members: &[Rc<CutMember>]) -> Self {
        let last = members.len() - 1;
        let schedule = Self { events: Vec::new(), capacities: vec![0; last] };
        let mut scheduler = Scheduler { members, progress: vec![Progress::default(); members.len()], schedule };
        for _ in &members[last].bands {
            scheduler.run_next_band(last);
        }
        scheduler.schedule
    }
}

impl Scheduler<'_> {
    fn run_next_band(&mut self, member: usize) {
        let members = self.members;
        let band = self.progress[member].next_band;
        for (producer, earlier) in members[..member].iter().enumerate() {
            let needed = members[member].needs.get(&earlier.output).map_or(0, |needs| needs[band].end);
            while self.progress[producer].made < needed {
                self.run_next_band(producer);
            }
        }
        let lines = &members[member].bands[band];
        if member + 1 < members.len() {
            self.make_room(member, lines);
        }
        self.schedule.events.push(Event::Band { member, band });
        self.progress[member].next_band += 1;
        self.progress[member].made = lines.end;
    }

    /// Drops the lines of a member's output that nothing will read again, before it makes these.
    fn make_room(&mut self, member: usize, lines: &Range<usize>) {
        let output = self.members[member].output;
        let readers = self.members.iter().zip(&self.progress);
        let needed = readers.filter_map(|(reader, progress)| reader.first_needed(output, progress.next_band));
        let first = needed.fold(lines.start, usize::min);
        let shift = first - self.progress[member].first;
        if shift > 0 {
            self.schedule.events.push(Event::Roll { member, shift, kept: lines.start - first });
            self.progress[member].first = first;
        }
        let capacity = &mut self.schedule.capacities[member];
        *capacity = (*capacity).max(lines.end - first);
    }
}
