//! How immutable part objects make up a segment file, and which of them are worth merging. No I/O.
//! Each byte of the file comes from the newest part that covers it.

use std::collections::BTreeMap;
use std::ops::Range;

use crate::backend::SEGMENT_DIR;

/// The size at which buffered writes become a part, and that merges aim for.
pub const PART_BYTES: u64 = 8 << 20;

/// No part reaches past this offset, so sums of offsets and lengths cannot overflow.
pub const MAX_FILE_BYTES: u64 = 1 << 40;

/// The most requests that one merge makes.
const MAX_MERGE_EXTENTS: usize = 256;

/// Whether a name is that of a segment file.
pub fn is_segment(name: &str) -> bool {
    name.strip_prefix(SEGMENT_DIR)
        .is_some_and(|rest| rest.len() > 1 && rest.starts_with('/'))
}

/// One object of a segment file. Parts order from oldest to newest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Part {
    pub sequence: u64,
    pub offset: u64,
    pub length: u64,
}

impl Part {
    /// The file and the part that an object stands for, or `None` for a foreign object.
    pub fn parse(key: &str, length: u64) -> Option<(&str, Self)> {
        let (file, last) = key.rsplit_once('/')?;
        let (sequence, offset) = last.strip_suffix(".part")?.split_once('-')?;
        let part = Self {
            sequence: parse_number(sequence)?,
            offset: parse_number(offset)?,
            length,
        };
        (is_segment(file) && part.offset.checked_add(length)? <= MAX_FILE_BYTES).then_some((file, part))
    }

    pub fn key(&self, file: &str) -> String {
        format!("{file}/{:016x}-{:016x}.part", self.sequence, self.offset)
    }
}

/// Reads a number only in the form that `Part::key` writes, so that a part has one key.
fn parse_number(text: &str) -> Option<u64> {
    let is_canonical = text.len() == 16 && text.bytes().all(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f'));
    match u64::from_str_radix(text, 16) {
        Ok(number) if is_canonical => Some(number),
        Ok(_) | Err(_) => None,
    }
}

/// A range of the file that one part supplies.
#[derive(Clone, Copy, Debug)]
pub struct Extent {
    pub start: u64,
    pub end: u64,
    pub part: Part,
}

/// The parts of one file.
#[derive(Default)]
pub struct Layout {
    /// Every part, and how many of its bytes no newer part hides.
    parts: BTreeMap<Part, u64>,
    /// Disjoint, and keyed by their starts.
    extents: BTreeMap<u64, Extent>,
}

impl Layout {
    pub fn new(mut parts: Vec<Part>) -> Self {
        parts.sort_unstable();
        parts.dedup();
        let mut layout = Self::default();
        for part in parts {
            layout.add(part);
        }
        layout
    }

    /// Lays a part over the others. It must be the newest.
    pub fn add(&mut self, part: Part) {
        let start = part.offset;
        let end = part.offset + part.length;
        self.parts.insert(part, part.length);
        if start == end {
            return;
        }
        for old in self.overlapping(start..end).collect::<Vec<_>>() {
            self.extents.remove(&old.start);
            if old.start < start {
                self.extents.insert(old.start, Extent { end: start, ..old });
            }
            if old.end > end {
                self.extents.insert(end, Extent { start: end, ..old });
            }
            if let Some(visible) = self.parts.get_mut(&old.part) {
                *visible -= old.end.min(end) - old.start.max(start);
            }
        }
        self.extents.insert(start, Extent { start, end, part });
    }

    pub fn part_count(&self) -> usize {
        self.parts.len()
    }

    pub fn length(&self) -> u64 {
        self.extents.last_key_value().map_or(0, |(_, extent)| extent.end)
    }

    pub fn newest_sequence(&self) -> u64 {
        self.parts.last_key_value().map_or(0, |(part, _)| part.sequence)
    }

    /// What supplies a range, in order and cut to fit it. Gaps are left out.
    pub fn extents(&self, range: Range<u64>) -> Vec<Extent> {
        self.overlapping(range.clone())
            .map(|extent| Extent {
                start: extent.start.max(range.start),
                end: extent.end.min(range.end),
                ..extent
            })
            .filter(|extent| extent.start < extent.end)
            .collect()
    }

    fn overlapping(&self, range: Range<u64>) -> impl Iterator<Item = Extent> {
        let first_start = match self.extents.range(..range.start).next_back() {
            Some((_, before)) if before.end > range.start => before.start,
            _ => range.start,
        };
        self.extents.range(first_start..range.end).map(|(_, extent)| *extent)
    }

    /// Forgets and returns the parts that supply nothing. An empty file keeps the parts that make it exist.
    pub fn take_hidden(&mut self) -> Vec<Part> {
        if self.extents.is_empty() {
            return Vec::new();
        }
        let hidden = (self.parts.iter())
            .filter(|(_, visible)| **visible == 0)
            .map(|(part, _)| *part)
            .collect();
        self.parts.retain(|_, visible| *visible > 0);
        hidden
    }

    /// The first range at or after `from` that is better stored as one part: a run of small parts, or what is
    /// left of overwritten ones. It never spans a gap, where zeros could hide a write that arrives late.
    pub fn next_merge(&self, from: u64) -> Option<Range<u64>> {
        let is_whole = |extent: &Extent| extent.end - extent.start == extent.part.length;
        let is_settled = |extent: &Extent| is_whole(extent) && extent.part.length >= PART_BYTES / 2;
        let mut extents = self
            .extents
            .range(from..)
            .map(|(_, extent)| extent)
            .filter(|e| !is_settled(e))
            .peekable();
        while let Some(first) = extents.next() {
            let mut end = first.end;
            let mut count = 1;
            while end - first.start < PART_BYTES
                && count < MAX_MERGE_EXTENTS
                && let Some(next) = extents.next_if(|next| next.start == end)
            {
                end = next.end;
                count += 1;
            }
            if count > 1 || !is_whole(first) {
                return Some(first.start..end.min(first.start + 2 * PART_BYTES));
            }
        }
        None
    }
}
