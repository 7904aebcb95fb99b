//! Finds for each row the one that shares most columns with it, so that a pair loads few rows of x.

use std::cmp::Reverse;

use super::incidence::Incidence;

/// Of the other rows in a column, only this many on each side are looked at, which keeps the work linear.
const REACH: usize = 24;
/// How many partners each row proposes.
const PROPOSALS: usize = 6;
/// A shared column is worth this much difference in the rows' lengths, whose excess is summed more slowly.
const LENGTHS_PER_SHARED: i64 = 10;

/// Two rows that would gain from being a pair. The best sorts first.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Proposal {
    gain: Reverse<i64>,
    distance: u32,
    first: u32,
}

/// The partner of each row, if one is worth having.
pub(super) fn partners(rows: &Incidence) -> Vec<Option<u32>> {
    let count = rows.columns_of.len();
    let length = |row: u32| rows.columns_of[row].len() as i64;
    let mut proposals = Vec::new();
    let mut shared = vec![0; count];
    // A row's place among a column's users is the number of rows before it that use the column.
    let mut places = vec![0usize; rows.users_of.len()];
    let mut met = Vec::new();
    let mut own = Vec::new();
    for row in 0..count as u32 {
        for &column in &rows.columns_of[row] {
            let users = &rows.users_of[column];
            let place = places[column as usize];
            places[column as usize] += 1;
            for &user in &users[place.saturating_sub(REACH)..users.len().min(place + REACH + 1)] {
                if shared[user as usize] == 0 {
                    met.push(user);
                }
                shared[user as usize] += 1;
            }
        }
        for other in met.drain(..) {
            let columns: i64 = std::mem::take(&mut shared[other as usize]);
            let gain = LENGTHS_PER_SHARED * columns - (length(row) - length(other)).abs();
            if other != row && gain > 0 {
                own.push(Proposal { gain: Reverse(gain), distance: row.abs_diff(other), first: row.min(other) });
            }
        }
        if own.len() > PROPOSALS {
            own.select_nth_unstable(PROPOSALS);
            own.truncate(PROPOSALS);
        }
        proposals.append(&mut own);
    }

    proposals.sort_unstable();
    let mut partners = vec![None; count];
    for Proposal { first, distance, .. } in proposals {
        let second = first + distance;
        if partners[first as usize].is_none() && partners[second as usize].is_none() {
            partners[first as usize] = Some(second);
            partners[second as usize] = Some(first);
        }
    }
    partners
}
