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

struct Entry {
    segment: Arc<Segment>,
    /// The tick at which it was last used.
    used_at: u64,
}

impl Entry {
    /// Whether nobody uses it, and all that it knows could be learnt again from the store.
    fn is_idle(&self) -> bool {
        Arc::strong_count(&self.segment) == 1 && self.segment.is_clean()
    }
}

/// An entry that a trim may drop.
struct Idle {
    name: String,
    used_at: u64,
    cached_parts: usize,
}

#[derive(Default)]
pub struct Cache {
    segments: HashMap<String, Entry>,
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
        let entry = self.segments.entry(name.to_owned()).or_insert_with(|| Entry {
            segment: Segment::new(name).into(),
            used_at: 0,
        });
        entry.used_at = self.tick;
        Arc::clone(&entry.segment)
    }

    pub fn find(&self, name: &str) -> Option<&Segment> {
        self.segments.get(name).map(|entry| &*entry.segment)
    }

    pub fn iter(&self) -> impl Iterator<Item = (&str, &Segment)> {
        self.segments
            .iter()
            .map(|(name, entry)| (name.as_str(), &*entry.segment))
    }

    /// Notes a write, and returns a segment whose buffer must now be stored to make room.
    pub fn note_write(&mut self, segment: &Arc<Segment>) -> Option<Arc<Segment>> {
        self.buffering
            .retain(|other| !Arc::ptr_eq(other, segment) && other.has_buffered_writes());
        self.buffering.push(Arc::clone(segment));
        if self.buffering.len() > MAX_BUFFERING_SEGMENTS {
            return Some(self.buffering.remove(0));
        }
        None
    }

    /// Over either bound, drops the least recently used down to three quarters of both.
    fn trim(&mut self) {
        let mut parts: usize = self.iter().map(|(_, segment)| segment.cached_parts()).sum();
        if self.segments.len() < MAX_SEGMENTS && parts < MAX_CACHED_PARTS {
            return;
        }
        let mut idle: Vec<_> = (self.segments.iter())
            .filter(|(_, entry)| entry.is_idle())
            .map(|(name, entry)| Idle {
                name: name.clone(),
                used_at: entry.used_at,
                cached_parts: entry.segment.cached_parts(),
            })
            .collect();
        idle.sort_unstable_by_key(|entry| entry.used_at);
        for Idle { name, cached_parts, .. } in idle {
            if self.segments.len() <= MAX_SEGMENTS / 4 * 3 && parts <= MAX_CACHED_PARTS / 4 * 3 {
                break;
            }
            self.segments.remove(&name);
            parts = parts.saturating_sub(cached_parts);
        }
    }
}
