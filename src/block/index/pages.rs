//! A count for every address, as a step function cut into pages. Only counts other than the blank
//! one take room, and pages that are not in memory are in the store.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use super::store::{Steps, Store};
use crate::error::Result;

const PAGE_SHIFT: u32 = 22;
const PAGE_BYTES: u32 = 1 << PAGE_SHIFT;

pub struct Pages {
    blank: u32,
    loaded: BTreeMap<u64, Steps>,
    dirty: BTreeSet<u64>,
    /// Roughly the memory that `loaded` takes.
    pub weight_bytes: usize,
    pub store: Option<Store>,
}

fn weight(steps: &Steps) -> usize {
    96 + 12 * steps.len()
}

/// Cuts a range of addresses at page boundaries.
fn by_page(range: Range<u64>) -> impl Iterator<Item = (u64, Range<u32>)> {
    let last = range.end.div_ceil(PAGE_BYTES.into());
    (range.start >> PAGE_SHIFT..last)
        .filter(move |_| range.start < range.end)
        .map(move |page| (page, clip(&range, page)))
}

fn clip(range: &Range<u64>, page: u64) -> Range<u32> {
    let within = |addr: u64| addr.saturating_sub(page << PAGE_SHIFT).min(PAGE_BYTES.into()) as u32;
    within(range.start)..within(range.end)
}

/// The stretches of equal count that make up `within`.
fn stretches(steps: &Steps, blank: u32, within: Range<u32>) -> impl Iterator<Item = (Range<u32>, u32)> {
    let first = steps.partition_point(|(at, _)| *at <= within.start);
    let opening = (within.start, first.checked_sub(1).map_or(blank, |index| steps[index].1));
    let starts = std::iter::once(opening).chain(
        steps[first..]
            .iter()
            .copied()
            .take_while(move |(at, _)| *at < within.end),
    );
    let ends = steps[first..]
        .iter()
        .map(move |(at, _)| (*at).min(within.end))
        .chain([within.end]);
    starts.zip(ends).map(|((start, count), end)| (start..end, count))
}

fn absolute(page: u64, within: Range<u32>) -> Range<u64> {
    (page << PAGE_SHIFT) + u64::from(within.start)..(page << PAGE_SHIFT) + u64::from(within.end)
}

impl Pages {
    pub fn new(blank: u32, store: Option<Store>) -> Self {
        Self {
            blank,
            loaded: BTreeMap::new(),
            dirty: BTreeSet::new(),
            weight_bytes: 0,
            store,
        }
    }

    fn load(&mut self, page: u64) -> Result<&mut Steps> {
        Ok(match self.loaded.entry(page) {
            std::collections::btree_map::Entry::Occupied(known) => known.into_mut(),
            std::collections::btree_map::Entry::Vacant(absent) => {
                let steps = self.store.as_ref().map_or(Ok(Steps::new()), |store| store.page(page))?;
                self.weight_bytes += weight(&steps);
                absent.insert(steps)
            }
        })
    }

    /// Gives each stretch of equal count in `range` the count that `change` returns for it.
    pub fn update(&mut self, range: Range<u64>, mut change: impl FnMut(Range<u64>, u32) -> u32) -> Result<()> {
        let blank = self.blank;
        for (page, within) in by_page(range) {
            let steps = self.load(page)?;
            let (first, past) = (
                steps.partition_point(|(at, _)| *at < within.start),
                steps.partition_point(|(at, _)| *at <= within.end),
            );
            let count_before = |index: usize| index.checked_sub(1).map_or(blank, |index| steps[index].1);
            let (mut previous, after) = (count_before(first), count_before(past));
            let changed = stretches(steps, blank, within.clone())
                .map(|(part, count)| (part.start, change(absolute(page, part), count)));
            let resumed = (within.end < PAGE_BYTES).then_some((within.end, after));
            let fresh: Steps = changed
                .chain(resumed)
                .filter(|(_, count)| std::mem::replace(&mut previous, *count) != *count)
                .collect();
            let before = weight(steps);
            steps.splice(first..past, fresh);
            let now = weight(steps);
            self.weight_bytes = self.weight_bytes + now - before;
            self.dirty.insert(page);
        }
        Ok(())
    }

    /// Shows `visit` each stretch of a short range, and keeps its pages in memory.
    pub fn look(&mut self, range: Range<u64>, mut visit: impl FnMut(Range<u64>, u32)) -> Result<()> {
        let blank = self.blank;
        for (page, within) in by_page(range) {
            stretches(self.load(page)?, blank, within).for_each(|(part, count)| visit(absolute(page, part), count));
        }
        Ok(())
    }

    /// Shows `visit` each stretch in `range` whose count is not blank, in order, and loads nothing.
    pub fn scan(&self, range: Range<u64>, mut visit: impl FnMut(Range<u64>, u32)) -> Result<()> {
        let numbers = range.start >> PAGE_SHIFT..range.end.div_ceil(PAGE_BYTES.into());
        let mut show = |page: u64, steps: &Steps| {
            let parts = stretches(steps, self.blank, clip(&range, page))
                .filter(|(part, count)| *count != self.blank && !part.is_empty());
            parts.for_each(|(part, count)| visit(absolute(page, part), count));
        };
        let mut loaded = self.loaded.range(numbers.clone()).peekable();
        for stored in self.store.iter().flat_map(|store| store.pages(numbers.clone())) {
            let (page, steps) = stored?;
            while let Some((earlier, steps)) = loaded.next_if(|(number, _)| **number < page) {
                show(*earlier, steps);
            }
            if !self.loaded.contains_key(&page) {
                show(page, &steps);
            }
        }
        loaded.for_each(|(page, steps)| show(*page, steps));
        Ok(())
    }

    /// Copies of the changed pages, for the store. They count as clean from now on.
    pub fn take_dirty(&mut self) -> Vec<(u64, Steps)> {
        std::mem::take(&mut self.dirty)
            .into_iter()
            .filter_map(|page| Some((page, self.loaded.get(&page)?.clone())))
            .collect()
    }

    /// Drops clean pages from memory. Everything that `take_dirty` gave out must be in the store by now.
    pub fn shed(&mut self) {
        self.loaded.retain(|page, _| self.dirty.contains(page));
        self.weight_bytes = self.loaded.values().map(weight).sum();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn agrees_with_a_plain_array_across_a_page_boundary() {
        let base = u64::from(PAGE_BYTES) - 100;
        let (mut rng, mut pages, mut model) = (fastrand::Rng::with_seed(7), Pages::new(1, None), [1u32; 200]);
        for _ in 0..2000 {
            let start = rng.usize(..200);
            let (end, by) = (rng.usize(start..=200), rng.u32(1..3));
            pages
                .update(base + start as u64..base + end as u64, |_, count| (count + by) % 3)
                .unwrap();
            model[start..end]
                .iter_mut()
                .for_each(|count| *count = (*count + by) % 3);
            let mut seen = [1; 200];
            pages
                .scan(0..u64::MAX >> 1, |part, count| {
                    seen[(part.start - base) as usize..(part.end - base) as usize].fill(count)
                })
                .unwrap();
            assert_eq!(seen, model);
        }
        pages.update(base..base + 200, |_, _| 1).unwrap();
        assert!(pages.take_dirty().iter().all(|(_, steps)| steps.is_empty()));
    }
}
