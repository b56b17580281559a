//! A count for every address, as a step function cut into pages. Only counts other than the blank
//! one take room, and pages that are not in memory are in the store.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::{iter, mem};

use super::store::{Steps, Store};
use crate::error::Result;

const PAGE_SHIFT: u32 = 22;
const PAGE_BYTES: u32 = 1 << PAGE_SHIFT;

pub struct Pages {
    /// The count of an address that no step covers: 1 in the index, and 0 in a census.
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
    let pages = if range.is_empty() { 0..0 } else { page_numbers(&range) };
    pages.map(move |page| (page, clip(&range, page)))
}

fn page_numbers(range: &Range<u64>) -> Range<u64> {
    range.start >> PAGE_SHIFT..range.end.div_ceil(PAGE_BYTES.into())
}

/// The part of a range of addresses that lies in a page, as offsets there.
fn clip(range: &Range<u64>, page: u64) -> Range<u32> {
    let within = |addr: u64| addr.saturating_sub(page << PAGE_SHIFT).min(PAGE_BYTES.into()) as u32;
    within(range.start)..within(range.end)
}

/// The count that holds up to the step at `index`.
fn count_before(steps: &Steps, index: usize, blank: u32) -> u32 {
    match steps[..index].last() {
        Some((_, count)) => *count,
        None => blank,
    }
}

/// The stretches of equal count that make up `within`.
fn stretches(steps: &Steps, blank: u32, within: Range<u32>) -> impl Iterator<Item = (Range<u32>, u32)> {
    let first = steps.partition_point(|(at, _)| *at <= within.start);
    let opening = (within.start, count_before(steps, first, blank));
    let starts = iter::once(opening).chain(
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

/// Gives each stretch in `within` the count that `change` returns for it, and leaves no step that changes nothing.
fn update_steps(steps: &mut Steps, blank: u32, within: Range<u32>, mut change: impl FnMut(Range<u32>, u32) -> u32) {
    let first = steps.partition_point(|(at, _)| *at < within.start);
    let past = steps.partition_point(|(at, _)| *at <= within.end);
    let mut previous = count_before(steps, first, blank);
    let mut fresh = Steps::new();
    for (part, old) in stretches(steps, blank, within.clone()) {
        let new = change(part.clone(), old);
        if new != previous {
            fresh.push((part.start, new));
            previous = new;
        }
    }
    let count_after = count_before(steps, past, blank);
    if within.end < PAGE_BYTES && count_after != previous {
        fresh.push((within.end, count_after));
    }
    steps.splice(first..past, fresh);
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
        match self.loaded.entry(page) {
            Entry::Occupied(known) => Ok(known.into_mut()),
            Entry::Vacant(absent) => {
                let steps = match &self.store {
                    Some(store) => store.page(page)?,
                    None => Steps::new(),
                };
                self.weight_bytes += weight(&steps);
                Ok(absent.insert(steps))
            }
        }
    }

    /// Gives each stretch of equal count in `range` the count that `change` returns for it.
    pub fn update(&mut self, range: Range<u64>, mut change: impl FnMut(Range<u64>, u32) -> u32) -> Result<()> {
        let blank = self.blank;
        for (page, within) in by_page(range) {
            let steps = self.load(page)?;
            let before = weight(steps);
            update_steps(steps, blank, within, |part, count| change(absolute(page, part), count));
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
            for (part, count) in stretches(self.load(page)?, blank, within) {
                visit(absolute(page, part), count);
            }
        }
        Ok(())
    }

    /// Shows `visit` each stretch in `range` whose count is not blank, in order, and loads nothing.
    pub fn scan(&self, range: Range<u64>, mut visit: impl FnMut(Range<u64>, u32)) -> Result<()> {
        let numbers = page_numbers(&range);
        let mut show = |page: u64, steps: &Steps| {
            for (part, count) in stretches(steps, self.blank, clip(&range, page)) {
                if count != self.blank && !part.is_empty() {
                    visit(absolute(page, part), count);
                }
            }
        };
        // The two sources are merged by page number, and a page in memory overrides the stored one.
        let mut loaded = self.loaded.range(numbers.clone()).peekable();
        if let Some(store) = &self.store {
            for stored in store.pages(numbers) {
                let (page, steps) = stored?;
                while let Some((earlier, steps)) = loaded.next_if(|(number, _)| **number < page) {
                    show(*earlier, steps);
                }
                if !self.loaded.contains_key(&page) {
                    show(page, &steps);
                }
            }
        }
        for (page, steps) in loaded {
            show(*page, steps);
        }
        Ok(())
    }

    /// Copies of the changed pages, for the store. They count as clean from now on.
    pub fn take_dirty(&mut self) -> Vec<(u64, Steps)> {
        mem::take(&mut self.dirty)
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
            for count in &mut model[start..end] {
                *count = (*count + by) % 3;
            }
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
