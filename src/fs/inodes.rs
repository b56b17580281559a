//! A set of inode numbers, as ranges. Files that were made together have neighbouring numbers, so it is usually short.

use std::ops::{Range, RangeInclusive};

use serde::{Deserialize, Serialize};

use super::items::{InodeNo, Kind};
use crate::block::ranges::{covers, merged, push_joined};
use crate::tree::node::Key;

/// The ranges are in order, and do not touch.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "Vec<Run>", into = "Vec<Run>")]
pub struct InodeSet(Vec<Range<u64>>);

/// A range as it is stored: the gap since the one before, and its length.
type Run = (u64, u64);

impl From<Vec<Run>> for InodeSet {
    fn from(runs: Vec<Run>) -> Self {
        let mut ranges = Vec::new();
        let mut end = 0u64;
        for (gap, len) in runs {
            let start = end.saturating_add(gap);
            end = start.saturating_add(len);
            push_joined(&mut ranges, start..end);
        }
        Self(ranges)
    }
}

impl From<InodeSet> for Vec<Run> {
    fn from(set: InodeSet) -> Self {
        let mut runs = Vec::new();
        let mut end = 0;
        for range in set.0 {
            runs.push((range.start - end, range.end - range.start));
            end = range.end;
        }
        runs
    }
}

impl FromIterator<InodeNo> for InodeSet {
    fn from_iter<I: IntoIterator<Item = InodeNo>>(numbers: I) -> Self {
        let mut ranges = merged(
            numbers
                .into_iter()
                .map(|number| number.0..number.0.saturating_add(1))
                .collect(),
        );
        ranges.retain(|range| !range.is_empty());
        ranges.shrink_to_fit();
        Self(ranges)
    }
}

impl InodeSet {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn contains(&self, number: InodeNo) -> bool {
        self.range_from(number).is_some_and(|range| range.start <= number)
    }

    pub fn includes(&self, other: &Self) -> bool {
        other.0.iter().all(|range| covers(&self.0, range))
    }

    /// The range that holds `number`, or else the next.
    pub fn range_from(&self, number: InodeNo) -> Option<Range<InodeNo>> {
        let range = self.0.get(self.0.partition_point(|range| range.end <= number.0))?;
        Some(InodeNo(range.start)..InodeNo(range.end))
    }

    pub fn union(&self, other: &Self) -> Self {
        Self(merged([self.0.as_slice(), &other.0].concat()))
    }

    /// The keys of all the inodes' items.
    pub fn keys(&self) -> impl Iterator<Item = RangeInclusive<Key>> {
        let keys =
            |range: &Range<u64>| InodeNo(range.start).key(Kind::Inode, 0)..=*InodeNo(range.end - 1).all_keys().end();
        self.0.iter().map(keys)
    }

    /// The smallest set of at most `limit` ranges that includes this one.
    pub fn coarsened(&self, limit: usize) -> Self {
        let mut gaps: Vec<Range<u64>> = self.0.windows(2).map(|pair| pair[0].end..pair[1].start).collect();
        gaps.sort_by_key(|gap| gap.end - gap.start);
        gaps.truncate(self.0.len().saturating_sub(limit));
        Self(merged([self.0.as_slice(), &gaps].concat()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire;

    fn set(numbers: &[u64]) -> InodeSet {
        numbers.iter().copied().map(InodeNo).collect()
    }

    #[test]
    fn coarsening_fills_the_smallest_gaps() {
        let fine = set(&[1, 20, 22, 23, 26, 90]);
        assert_eq!(fine.coarsened(5), fine);
        assert_eq!(fine.coarsened(3).0, [1..2, 20..27, 90..91]);
        assert!(fine.coarsened(1).includes(&fine) && !fine.includes(&fine.coarsened(4)));
    }

    #[test]
    fn any_stored_runs_make_a_set_in_order() {
        let fine = set(&[1, 20, 21, 90]);
        assert_eq!(wire::decode(&wire::encode(&fine), "set"), Ok(fine));
        let odd = InodeSet::from(vec![(3, 0), (1, 2), (0, 1), (u64::MAX, 5), (1, 1)]);
        assert_eq!(odd, set(&[4, 5, 6]));
    }
}
