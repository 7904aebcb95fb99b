//! Runs neighbouring steps on bands of lines, so that the tensors between them exist only a few lines at a time.
//!
//! Such steps are the *members* of a *group*, which becomes one step. The result of each member but the last is an
//! *inner* tensor, and lives in a *line buffer*. Before a member makes a band, its line buffer *rolls*: the lines that
//! are still needed are copied to its start. A band is ordinary work on a part of the image, which any target can tile.

mod heights;
mod layer;
mod lines;
mod member;
mod overwrite;
mod schedule;
mod sweep;

use std::collections::HashMap;
use std::ops::Range;
use std::rc::Rc;

use super::states;
use super::steps::{Access, BandedStep, BufferId, Buffers, Fused, Home, Life, Piece, Step, Sweep, Work};
use crate::graph::Graph;
use crate::io::folder::StateRecord;
use lines::{LineBuffer, Lines};
use member::Member;
use schedule::{CutMember, Event, Schedule};

/// Makes groups of a model's steps.
pub(super) struct BandCutter<'a> {
    fused: &'a Fused,
    states: &'a [StateRecord],
    has_product_epilogue: bool,
    /// For each step, how it runs in bands, if it can.
    members: Vec<Option<Member<'a>>>,
    /// The lines of each buffer that a member writes.
    lines_of: HashMap<BufferId, Lines>,
    /// For each buffer that could be an inner tensor, the step that writes it and the last that reads it.
    inner_lives: HashMap<BufferId, Life>,
    /// The members that were cut so far, by their steps and their heights.
    cuts: HashMap<(usize, usize), Option<Rc<CutMember>>>,
}

/// Neighbouring steps with their bands in order.
pub(super) struct Group {
    pub steps: Range<usize>,
    members: Vec<Rc<CutMember>>,
    schedule: Schedule,
}

/// How often a member of a group does what.
#[derive(Clone, Copy, Default)]
pub(super) struct Tally {
    pub bands: usize,
    /// The lines that its line buffer copies as it rolls.
    pub rolled_lines: usize,
}

impl<'a> BandCutter<'a> {
    pub fn new(fused: &'a Fused, graph: &Graph, states: &'a [StateRecord], has_product_epilogue: bool) -> Self {
        let members = member::members(fused, graph);
        let with_lines = members.iter().flatten().filter(|member| member.totalled_axis.is_none());
        let lines_of = with_lines.map(|member| (member.output, member.lines)).collect();
        let inner_lives = inner_lives(fused);
        Self { fused, states, has_product_epilogue, members, lines_of, inner_lives, cuts: HashMap::new() }
    }

    fn member(&self, step: usize) -> &Member<'a> {
        self.members[step].as_ref().expect("every step of a group is a member")
    }

    /// Whether these steps can be a group: each runs in bands, and only the last one's result is needed after them.
    pub fn can_group(&self, steps: Range<usize>) -> bool {
        if self.members[steps.clone()].iter().any(Option::is_none) {
            return false;
        }
        let buffers = &self.fused.buffers;
        let is_inner = |step: usize| {
            let output = self.output(step);
            let is_read_inside = |&(first, last): &Life| first == step && first < last && last < steps.end;
            self.inner_lives.get(&output).is_some_and(is_read_inside)
                && self.lines_of.get(&output).is_some_and(|lines| buffers[output].count.is_multiple_of(lines.plane()))
        };
        let (result, _) = buffers.root(self.member(steps.end - 1).output);
        let reads = self.fused.steps[steps.clone()].iter().flat_map(|step| step.work.reads());
        let mut operands = reads.map(|read| buffers.root(read).0);
        let is_overwritten = |operand: BufferId| {
            operand == result || states::may_be_one(self.states, &buffers[operand], &buffers[result])
        };
        (steps.start..steps.end - 1).all(is_inner) && !operands.any(is_overwritten)
    }

    /// The group of steps that [can be one](Self::can_group), if they can have bands of these heights.
    pub fn group(&mut self, steps: Range<usize>, heights: &[usize]) -> Option<Group> {
        let mut members = Vec::new();
        for (step, &height) in steps.clone().zip(heights) {
            let member = *self.member(step);
            let cut = || CutMember::new(&member, height, &self.lines_of).map(Rc::new);
            members.push(self.cuts.entry((step, height)).or_insert_with(cut).clone()?);
        }
        Some(Group { steps, schedule: Schedule::of(&members), members })
    }

    /// The buffer that a member writes.
    pub fn output(&self, step: usize) -> BufferId {
        self.member(step).output
    }

    /// The elements of one line of a member's output, in all its planes.
    fn line_elements(&self, step: usize) -> usize {
        let Member { output, lines, .. } = *self.member(step);
        self.fused.buffers[output].count / lines.count
    }

    /// The bytes of each of a group's line buffers.
    pub fn line_buffer_bytes(&self, group: &Group) -> Vec<usize> {
        let line_bytes = |step: usize| self.line_elements(step) * self.fused.buffers[self.output(step)].element.size();
        group.steps.clone().zip(&group.schedule.capacities).map(|(step, lines)| lines * line_bytes(step)).collect()
    }

    /// The work of a member's first band and of its middle one, on the whole tensors. They stand for all its bands.
    pub fn sample_bands(&self, group: &Group, step: usize, buffers: &mut Buffers) -> [Work; 2] {
        let bands = &group.members[step - group.steps.start].bands;
        // In the whole tensors an addend lies as y does, so a band is one piece of work.
        [0, bands.len() / 2].map(|band| self.band_works(step, bands[band].clone(), &Access::clone, buffers).remove(0))
    }

    /// The work of rolling one line of a member's output, in the whole tensor.
    pub fn sample_roll(&self, step: usize) -> Work {
        let Member { output, lines, .. } = *self.member(step);
        roll(LineBuffer { buffer: output, lines, capacity: lines.count, first: 0 }, 1, 1, &self.fused.buffers)
    }

    fn band_works(
        &self,
        step: usize,
        lines: Range<usize>,
        locate: &dyn Fn(&Access) -> Access,
        buffers: &mut Buffers,
    ) -> Vec<Work> {
        self.member(step).band(lines).expect("the member was cut there").works(locate, buffers)
    }

    /// The step that runs a group. Its buffers are added to `buffers`, which start with those of the model's steps.
    pub fn banded_step(&self, group: &Group, buffers: &mut Buffers) -> BandedStep {
        let mut line_buffers: HashMap<BufferId, LineBuffer> = HashMap::new();
        for (step, &capacity) in group.steps.clone().zip(&group.schedule.capacities) {
            let Member { output, lines, .. } = *self.member(step);
            let buffer = buffers.add(buffers[output].element, capacity * self.line_elements(step), Home::Arena);
            line_buffers.insert(output, LineBuffer { buffer, lines, capacity, first: 0 });
        }
        let first_temporary = buffers.0.len();

        let mut iterations = Vec::new();
        let mut pieces = Vec::new();
        for event in &group.schedule.events {
            match *event {
                Event::Roll { member, shift, kept } => {
                    let rolling = line_buffers.get_mut(&group.members[member].output).expect("it is an inner tensor");
                    rolling.first += shift;
                    pieces.push(Piece { member, work: roll(*rolling, shift, kept, buffers) });
                }
                Event::Band { member, band } => {
                    let locate = |access: &Access| match line_buffers.get(&access.buffer) {
                        Some(line_buffer) => line_buffer.locate(access),
                        None => access.clone(),
                    };
                    let lines = group.members[member].bands[band].clone();
                    let works = self.band_works(group.steps.start + member, lines, &locate, buffers);
                    pieces.extend(works.into_iter().map(|work| Piece { member, work }));
                    if member + 1 == group.members.len() {
                        iterations.push(std::mem::take(&mut pieces));
                    }
                }
            }
        }
        let members: Vec<Step> = self.fused.steps[group.steps.clone()].to_vec();
        BandedStep { members, iterations, first_temporary, overwritable: self.overwrites(group) }
    }
}

impl Group {
    /// How often each member does what.
    pub fn tallies(&self) -> Vec<Tally> {
        let mut tallies = vec![Tally::default(); self.members.len()];
        for event in &self.schedule.events {
            match *event {
                Event::Band { member, .. } => tallies[member].bands += 1,
                Event::Roll { member, kept, .. } => tallies[member].rolled_lines += kept,
            }
        }
        tallies
    }
}

/// The lives of the buffers that have places to themselves in the arena, and that only one step writes.
fn inner_lives(fused: &Fused) -> HashMap<BufferId, Life> {
    let mut lives: HashMap<BufferId, Life> = HashMap::new();
    let mut is_excluded: Vec<bool> = fused.buffers.0.iter().map(|buffer| buffer.home != Home::Arena).collect();
    for buffer in &fused.buffers.0 {
        if let Home::Within(outer, _) = buffer.home {
            is_excluded[outer] = true;
        }
    }
    for (number, step) in fused.steps.iter().enumerate() {
        for buffer in step.work.writes() {
            let (first, _) = *lives.entry(buffer).or_insert((number, number));
            is_excluded[buffer] |= first != number;
        }
        for buffer in step.work.reads().into_iter().chain(step.results.iter().map(|(_, result)| result.buffer)) {
            lives.entry(buffer).and_modify(|(_, last)| *last = number);
        }
    }
    lives.retain(|&buffer, _| !is_excluded[buffer]);
    lives
}

/// The copies that move `kept` lines of a line buffer back by `shift` lines, to its start. None overlaps itself.
fn roll(line_buffer: LineBuffer, shift: usize, kept: usize, buffers: &Buffers) -> Work {
    let LineBuffer { buffer, lines: Lines { length, .. }, .. } = line_buffer;
    let plane = line_buffer.plane();
    let mut copies = Vec::new();
    for first in (0..kept).step_by(shift) {
        let shape = [buffers[buffer].count / plane, shift.min(kept - first) * length];
        let from_line = |line: usize| Access::new(buffer, (line * length) as isize, &[plane as isize, 1], &shape);
        copies.push(Sweep::map(&shape, from_line(first), buffers.load(&from_line(first + shift))));
    }
    Work::Sweeps(copies)
}
