//! The segment files that a shard has lately used, within a bound on their number and their parts.
//! A file that is in use or has unflushed writes is never dropped, so each name has one `Segment`.

use std::collections::HashMap;
use std::sync::Arc;

use super::segment::Segment;

const MAX_SEGMENTS: usize = 4096;

/// About 20 MiB of part lists.
const MAX_CACHED_PARTS: usize = 1 << 17;

/// Each holds less than a part's worth of bytes.
const MAX_BUFFERING_SEGMENTS: usize = 8;

#[derive(Default)]
pub struct Cache {
    /// Each segment, and the tick at which it was last used.
    segments: HashMap<String, (Arc<Segment>, u64)>,
    tick: u64,
    /// The segments that may have buffered writes, least recently written first.
    buffering: Vec<Arc<Segment>>,
}

impl Cache {
    pub fn segment(&mut self, name: &str) -> Arc<Segment> {
        self.tick += 1;
        // Part lists also grow when they are loaded again, with no new name to prompt a trim.
        if self.tick.is_multiple_of(256) || !self.segments.contains_key(name) {
            self.trim();
        }
        let (segment, used) = self
            .segments
            .entry(name.to_owned())
            .or_insert_with(|| (Segment::new(name).into(), 0));
        *used = self.tick;
        Arc::clone(segment)
    }

    pub fn find(&self, name: &str) -> Option<&Segment> {
        self.segments.get(name).map(|(segment, _)| &**segment)
    }

    pub fn iter(&self) -> impl Iterator<Item = (&str, &Segment)> {
        self.segments
            .iter()
            .map(|(name, (segment, _))| (name.as_str(), &**segment))
    }

    /// Notes a write, and returns a segment whose buffer must now be stored to make room.
    pub fn note_write(&mut self, segment: &Arc<Segment>) -> Option<Arc<Segment>> {
        self.buffering
            .retain(|other| !Arc::ptr_eq(other, segment) && other.has_buffered_writes());
        self.buffering.push(Arc::clone(segment));
        (self.buffering.len() > MAX_BUFFERING_SEGMENTS).then(|| self.buffering.remove(0))
    }

    /// Over either bound, drops the least recently used down to three quarters of both.
    fn trim(&mut self) {
        let mut parts: usize = self.iter().map(|(_, segment)| segment.cached_parts()).sum();
        if self.segments.len() < MAX_SEGMENTS && parts < MAX_CACHED_PARTS {
            return;
        }
        let mut idle: Vec<_> = (self.segments.iter())
            .filter(|(_, (segment, _))| Arc::strong_count(segment) == 1 && segment.is_clean())
            .map(|(name, (segment, used))| (*used, segment.cached_parts(), name.clone()))
            .collect();
        idle.sort_unstable();
        for (_, cached_parts, name) in idle {
            if self.segments.len() <= MAX_SEGMENTS / 4 * 3 && parts <= MAX_CACHED_PARTS / 4 * 3 {
                break;
            }
            self.segments.remove(&name);
            parts = parts.saturating_sub(cached_parts);
        }
    }
}
