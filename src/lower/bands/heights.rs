//! Proposes heights for the bands of a group's members.
//!
//! Each member's height divides the lines that it makes for one band of the last member. The group then does the same
//! for each of those bands but the first and the last few, which makes them one loop.

use std::ops::Range;

use super::BandCutter;
use super::member::Member;

/// No member has more bands than this, which bounds the time that tiling takes.
const MOST_BANDS: usize = 512;
/// Heights that are tried besides the powers of two, if they divide the lines.
const ODD_HEIGHTS: [usize; 3] = [3, 5, 7];
/// The last band makes some lines a second time. They may be at most the lines divided by this.
const REPEATED_SHARE: usize = 8;

impl BandCutter<'_> {
    /// Some choices of a height for each of these steps.
    pub fn heights(&self, steps: Range<usize>) -> Vec<Vec<usize>> {
        let members: Vec<&Member<'_>> = steps.map(|step| self.member(step)).collect();
        let paces = self.paces(&members);
        let mut choices: Vec<Vec<usize>> = Vec::new();
        for last in last_heights(members[members.len() - 1].lines.count) {
            // A member's band may take as long as one of the last member, or have as many lines, or as many positions.
            let rules: [&dyn Fn(usize) -> usize; 3] =
                [&|pace| last * pace, &|_| last, &|pace| if last.is_multiple_of(pace) { last / pace } else { last }];
            for rule in rules {
                let counts = members.iter().map(|member| member.lines.count);
                let heights: Vec<usize> =
                    counts.clone().zip(&paces).map(|(count, &pace)| rule(pace).min(count)).collect();
                let has_few_bands = counts.zip(&heights).all(|(count, height)| count <= MOST_BANDS * height);
                if has_few_bands && !choices.contains(&heights) {
                    choices.push(heights);
                }
            }
        }
        choices
    }

    /// For each member, the lines that it makes for each line of the last.
    fn paces(&self, members: &[&Member<'_>]) -> Vec<usize> {
        let mut paces = vec![1; members.len()];
        for (reader, member) in members.iter().enumerate().rev() {
            for (producer, earlier) in members[..reader].iter().enumerate() {
                let pace = (paces[reader] * stride(member, earlier)).min(earlier.lines.count);
                paces[producer] = paces[producer].max(pace);
            }
        }
        paces
    }
}

/// The heights that are tried for a last member with so many lines.
fn last_heights(count: usize) -> impl Iterator<Item = usize> {
    let powers = (0..count.ilog2() + 1).map(|exponent| 1 << exponent);
    let even = powers.filter(move |&height| count.next_multiple_of(height) - count <= count / REPEATED_SHARE);
    let odd = ODD_HEIGHTS.into_iter().filter(move |&height| count.is_multiple_of(height));
    even.chain(odd).filter(move |&height| height < count)
}

/// How many lines a member moves on in an earlier one's output for each line of its own. It is 0 if it reads none.
fn stride(reader: &Member<'_>, producer: &Member<'_>) -> usize {
    let read_for = |line: usize| {
        let reads = reader.band(line..line + 1)?.reads();
        let (access, shape) = reads.iter().find(|(access, _)| access.buffer == producer.output)?;
        Some(producer.lines.touched(access, shape))
    };
    let middle = reader.lines.count / 2;
    match (read_for(middle - 1), read_for(middle)) {
        // Padding may cut either end short.
        (Some(before), Some(after)) => after.start.abs_diff(before.start).max(after.end.abs_diff(before.end)).max(1),
        _ => 0,
    }
}
