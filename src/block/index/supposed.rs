//! The counts as they would be if some references came or went. They start as those of one moment, whatever the pool
//! does afterwards, and only the differences from the index are kept. Nothing is ever freed on their word.

use std::mem;
use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;

use super::scratch::Scratch;
use crate::block::record::Change;
use crate::block::{Blocks, Pin};
use crate::error::Result;
use crate::guard::unlock;

/// A difference is kept with this added, since pages hold no number below zero.
const BIAS: u32 = 1 << 31;

pub struct Supposed<'a> {
    blocks: &'a Blocks,
    /// What has been done to the index since it was last looked at. Without this, every count starts at zero.
    changes: Option<Arc<Mutex<Vec<Change>>>>,
    /// No address from here on had been given out at the start.
    horizon: u64,
    differences: Scratch,
    live_bytes: u64,
    _pin: Pin,
}

/// A range of addresses, and the count of each.
type Stretch = (Range<u64>, u32);

fn unbiased(stored: u32, difference: u32) -> i64 {
    i64::from(stored) + i64::from(difference) - i64::from(BIAS)
}

impl Blocks {
    /// The counts as they are now, unless they are in doubt. No change to a tree may be under way.
    pub fn suppose_as_now(&self) -> Option<Supposed<'_>> {
        let supposed = self.suppose_nothing();
        let log = self.log.lock();
        let mut counts = self.counts.lock();
        if counts.is_doubtful() {
            return None;
        }
        Some(Supposed {
            changes: Some(counts.follow()),
            live_bytes: counts.totals(log.mapped_bytes()).live_bytes,
            ..supposed
        })
    }

    /// The counts if there were no reference at all.
    pub fn suppose_nothing(&self) -> Supposed<'_> {
        Supposed {
            blocks: self,
            changes: None,
            horizon: self.next_addr().0,
            differences: Scratch::new(BIAS),
            live_bytes: 0,
            _pin: self.pin(),
        }
    }
}

impl Supposed<'_> {
    pub fn horizon(&self) -> u64 {
        self.horizon
    }

    pub fn live_bytes(&self) -> u64 {
        self.live_bytes
    }

    /// What the index has for a range. The differences are first made to undo all that has happened to the index.
    fn stored(&mut self, range: Range<u64>) -> Result<Vec<Stretch>> {
        let Some(changes) = &self.changes else {
            return Ok(vec![(range, 0)]);
        };
        let mut stretches = Vec::new();
        let mut done = range.start;
        let mut counts = self.blocks.counts.lock();
        counts.require_certain()?;
        counts.glance(range.clone(), |part, count| {
            stretches.push((done..part.start, 1));
            done = part.end;
            stretches.push((part, count));
        })?;
        let changes = mem::take(&mut *changes.lock());
        unlock(counts);
        stretches.push((done..range.end, 1));
        for Change { start, len, by } in changes {
            let undo = |_, difference: u32| difference.saturating_add_signed(-i32::from(by));
            self.differences
                .pages
                .update(start..self.horizon.min(start + len), undo)?;
        }
        self.differences.bound_memory(self.blocks)?;
        Ok(stretches)
    }

    /// Shows `visit` each stretch of equal count.
    pub fn look(&mut self, range: Range<u64>, mut visit: impl FnMut(Range<u64>, i64)) -> Result<()> {
        for (stretch, stored) in self.stored(range)? {
            self.differences
                .pages
                .look(stretch, |part, difference| visit(part, unbiased(stored, difference)))?;
        }
        Ok(())
    }

    /// Adds references to a range, or takes some away.
    pub fn shift(&mut self, range: Range<u64>, by: i32) -> Result<()> {
        for (stretch, stored) in self.stored(range)? {
            self.differences.pages.update(stretch, |part, old| {
                let new = old.saturating_add_signed(by);
                match (unbiased(stored, old) > 0, unbiased(stored, new) > 0) {
                    (false, true) => self.live_bytes += part.end - part.start,
                    (true, false) => self.live_bytes = self.live_bytes.saturating_sub(part.end - part.start),
                    (false, false) | (true, true) => {}
                }
                new
            })?;
        }
        self.differences.bound_memory(self.blocks)
    }
}
