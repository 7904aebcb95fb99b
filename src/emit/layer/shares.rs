//! Divides a layer's rows among cores, so that each has about as much to do.

use std::ops::Range;

/// Cuts a list of items into a range for each core, with nearly equal sums of their `work`. Some may be empty.
pub(crate) fn even_shares(work: &[usize], cores: usize) -> Vec<Range<usize>> {
    let total: usize = work.iter().sum();
    let mut shares = Vec::with_capacity(cores);
    let mut end = 0;
    let mut done = 0;
    for share in 1..cores {
        let start = end;
        let due = (total as u128 * share as u128 / cores as u128) as usize;
        // An item goes to the share that has its middle.
        while end < work.len() && done + work[end] / 2 < due {
            done += work[end];
            end += 1;
        }
        shares.push(start..end);
    }
    shares.push(end..work.len());
    shares
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn shares_follow_the_work_and_every_core_gets_one() {
        assert_eq!(even_shares(&[6, 2, 2, 2], 2), [0..1, 1..4]);
        assert_eq!(even_shares(&[9], 3), [0..0, 0..1, 1..1]);
    }
}
