//! Finds how a group's result may be written over its operands, behind the bands that read them.

use std::collections::BTreeSet;

use super::schedule::Event;
use super::{BandCutter, Group};
use crate::lower::steps::{BufferId, Overwrite};

/// The moment at which the last member makes one of its bands.
struct Moment {
    /// How many lines of the result there are afterwards.
    made: usize,
    /// The first line of the operand that this band or anything later reads.
    needed_from_now: Option<usize>,
    /// The first line of the operand that anything later reads.
    needed_afterwards: Option<usize>,
}

impl BandCutter<'_> {
    /// The ways in which a group could work in place.
    pub fn overwrites(&self, group: &Group) -> Vec<Overwrite> {
        let is_inner = |buffer: &BufferId| group.members.iter().any(|member| member.output == *buffer);
        let operands: BTreeSet<BufferId> = group.members.iter().flat_map(|member| member.operands()).collect();
        operands.into_iter().filter(|old| !is_inner(old)).filter_map(|old| self.overwrite(group, old)).collect()
    }

    fn overwrite(&self, group: &Group, old: BufferId) -> Option<Overwrite> {
        let buffers = &self.fused.buffers;
        let last = self.member(group.steps.end - 1);
        let new = last.output;
        let new_lines = last.totalled_axis.is_none().then_some(last.lines)?;
        let old_lines = self.lines_of[&old];
        let moments = moments(group, old);

        // Each line can take the place of the same line of the operand, in every plane, once that has been read.
        let in_step = last.step.work.overwritable_in_step(self.has_product_epilogue).iter().any(|way| way.old == old);
        let is_behind = |moment: &Moment| {
            let needed = if in_step { moment.needed_afterwards } else { moment.needed_from_now };
            needed.is_none_or(|line| line >= moment.made)
        };
        let lie_alike = new_lines == old_lines && buffers[new].element.size() == buffers[old].element.size();
        if lie_alike && moments.iter().all(is_behind) {
            return Some(Overwrite { new, old, lead: 0 });
        }

        // Tensors of one plane are both gone through from their first byte to their last, so they need not be alike.
        if buffers[new].count != new_lines.plane() || buffers[old].count != old_lines.plane() {
            return None;
        }
        let ahead = |moment: &Moment| {
            let written = moment.made * new_lines.length * buffers[new].element.size();
            Some(written.saturating_sub(moment.needed_from_now? * old_lines.length * buffers[old].element.size()))
        };
        Some(Overwrite { new, old, lead: moments.iter().filter_map(ahead).fold(1, usize::max) })
    }
}

/// What a group still needs of an operand at each band of its last member.
fn moments(group: &Group, operand: BufferId) -> Vec<Moment> {
    let members = &group.members;
    let needed = |next_bands: &[usize]| {
        members.iter().zip(next_bands).filter_map(|(member, &band)| member.first_needed(operand, band)).min()
    };
    let mut next_bands = vec![0; members.len()];
    let mut moments = Vec::new();
    for event in &group.schedule.events {
        let &Event::Band { member, band } = event else { continue };
        if member + 1 < members.len() {
            next_bands[member] += 1;
            continue;
        }
        let needed_from_now = needed(&next_bands);
        next_bands[member] += 1;
        let made = members[member].bands[band].end;
        moments.push(Moment { made, needed_from_now, needed_afterwards: needed(&next_bands) });
    }
    moments
}
