//! Estimates what a file's layout costs its reader on disks that seek.

use std::collections::VecDeque;
use std::ops::Range;

use crate::block::ranges::push_joined;

/// A disk reads about this much in the time of a seek.
const SEEK_BYTES: u64 = 1 << 20;
/// After a jump to a long run, each of the disks that it lies on must seek.
const LONG_SEEK_BYTES: u64 = 4 * SEEK_BYTES;
/// A jump back to where one of so many earlier runs ended costs nothing, since readahead sorts its requests.
const REMEMBERED_RUNS: usize = 4;
/// What may be lost to jumps.
const TOLERATED_PERCENT: u64 = 5;

/// Whether reading these addresses in turn is enough slower than reading one run to be worth a copy.
pub(super) fn is_scattered(ranges: impl Iterator<Item = Range<u64>>) -> bool {
    let mut runs: Vec<Range<u64>> = Vec::new();
    for range in ranges {
        push_joined(&mut runs, range);
    }
    let mut ends: VecDeque<u64> = VecDeque::new();
    let mut total_bytes = 0;
    let mut lost_bytes = 0;
    for run in runs {
        let seek_bytes = (run.end - run.start).clamp(SEEK_BYTES, LONG_SEEK_BYTES);
        let cost_after = |end: &u64| {
            run.start
                .checked_sub(*end)
                .map_or(seek_bytes, |gap| gap.min(seek_bytes))
        };
        lost_bytes += ends.iter().map(cost_after).min().unwrap_or(0);
        total_bytes += run.end - run.start;
        ends.truncate(REMEMBERED_RUNS - 1);
        ends.push_front(run.end);
    }
    lost_bytes * 100 > total_bytes * TOLERATED_PERCENT
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: u64 = 1 << 20;

    fn scattered(starts: impl Iterator<Item = u64>, len: u64) -> bool {
        is_scattered(starts.map(|start| start..start + len))
    }

    #[test]
    fn only_jumps_that_cost_a_reader_count() {
        assert!(!scattered([7].into_iter(), 100));
        assert!(
            !scattered((0..8).map(|n| n * (32 * MIB + 50_000)), 32 * MIB),
            "commits lie between"
        );
        assert!(
            scattered((0..8).map(|n| n * 64 * MIB), 8 * MIB),
            "other files lie between"
        );
        assert!(scattered((0..64).rev().map(|n| n * MIB), MIB), "backwards");
        assert!(
            scattered([0, 90 * MIB].into_iter(), 32 << 10),
            "a small file in two places"
        );
        let edited = [0..100 * MIB, 900 * MIB..900 * MIB + 4096, 100 * MIB + 4096..200 * MIB];
        assert!(!is_scattered(edited.into_iter()));
    }
}
