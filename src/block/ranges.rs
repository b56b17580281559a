//! Sets of addresses or offsets, as lists of ranges.
//! Every list here is in order, and its ranges do not overlap.

use std::ops::Range;

/// Adds a range that lies after all the others, and joins it to the last if they touch.
pub fn push_joined(ranges: &mut Vec<Range<u64>>, range: Range<u64>) {
    if range.is_empty() {
        return;
    }
    match ranges.last_mut() {
        Some(last) if last.end == range.start => last.end = range.end,
        _ => ranges.push(range),
    }
}

pub fn total_len(ranges: &[Range<u64>]) -> u64 {
    ranges.iter().map(|range| range.end - range.start).sum()
}

/// Whether one of `ranges`, which do not touch, holds all of `range`.
pub fn covers(ranges: &[Range<u64>], range: &Range<u64>) -> bool {
    let first = ranges.partition_point(|other| other.end <= range.start);
    ranges
        .get(first)
        .is_some_and(|other| other.start <= range.start && range.end <= other.end)
}

/// The parts of `runs` that are not in `holes`.
pub fn subtract(runs: impl Iterator<Item = Range<u64>>, holes: &[Range<u64>]) -> Vec<Range<u64>> {
    let mut left = Vec::new();
    for mut run in runs {
        let first = holes.partition_point(|hole| hole.end <= run.start);
        for hole in holes[first..].iter().take_while(|hole| hole.start < run.end) {
            push_joined(&mut left, run.start..hole.start);
            run.start = hole.end;
        }
        push_joined(&mut left, run);
    }
    left
}

/// Makes such a list of any ranges.
pub fn merged(mut ranges: Vec<Range<u64>>) -> Vec<Range<u64>> {
    ranges.sort_unstable_by_key(|range| range.start);
    let mut merged: Vec<Range<u64>> = Vec::new();
    for range in ranges {
        match merged.last_mut() {
            Some(last) if range.start <= last.end => last.end = last.end.max(range.end),
            _ => merged.push(range),
        }
    }
    merged
}
