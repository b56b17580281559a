//! The log: the one segment that new blocks and commit records are appended to, and the table of the rest.
//! It remembers each segment that has left the table for as long as a recovery could bring it back.

use std::sync::Arc;

use super::address::Addr;
use super::record::Edit;
use super::stage::Staging;
use super::table::{Entry, Table};
use crate::backend::disk::Ticket;
use crate::coding::layout::{Segment, Span};
use crate::error::{Dismiss, Result};
use crate::ids::{Generation, SegmentNo};
use crate::keys::Hash;
use crate::shards::set::ShardSet;
use crate::shards::tip::Tip;
use crate::stripe::column::Flush;
use crate::stripe::writer::SegmentWriter;

/// A segment of tiny commits is sealed at this many spans, which bounds its map.
const SPAN_LIMIT: usize = 16 << 10;

/// A segment with a writer.
pub struct Open {
    pub writer: SegmentWriter,
    pub start: Addr,
    pub placement_revision: u64,
    file_limit: u64,
    pub last_record: Option<Span>,
    pub records_since_checkpoint: usize,
}

/// A segment as it was before a commit dropped it, or moved one of its columns.
struct Superseded {
    segment: Arc<Segment>,
    by: Generation,
}

#[derive(Default)]
pub struct Log {
    pub table: Table,
    pub open: Option<Open>,
    /// Sealed, and in the table, but not yet known to be durable.
    pub closing: Vec<Open>,
    /// The flushes that the next commit must wait for.
    pub flushes: Vec<Flush>,
    /// The changes to the table since the last commit.
    pub edits: Vec<Edit>,
    pub next_addr: Addr,
    pub next_segment: SegmentNo,
    pub generation: Generation,
    pub last_hash: Hash,
    pub root: Vec<u8>,
    pub staging: Staging,
    pub uncommitted_bytes: u64,
    /// All the payload since the pool was opened, records included.
    pub spent_bytes: u64,
    /// Kept until a head names the commit that superseded them, since a recovery could go back to them till then.
    superseded: Vec<Superseded>,
}

/// Waits for writes that are in flight, only to slow their writer down.
pub fn wait_for_backlog(tickets: Vec<Ticket<()>>) {
    for ticket in tickets {
        ticket
            .wait()
            .ignore_because("the flush that follows finds every write that failed");
    }
}

impl Open {
    /// Whether it is full, or its shards or geometry are out of date.
    fn is_spent(&self, placement_revision: u64) -> bool {
        self.placement_revision != placement_revision
            || self.writer.file_len() >= self.file_limit
            || self.writer.spans().all().len() >= SPAN_LIMIT
    }
}

impl Log {
    pub fn take_number(&mut self) -> SegmentNo {
        let number = self.next_segment;
        self.next_segment = number.next();
        number
    }

    pub fn skip_numbers_below(&mut self, number: SegmentNo) {
        self.next_segment = self.next_segment.max(number);
    }

    /// The segment to append to. One that is spent is sealed first.
    pub fn open_segment(&mut self, set: &Arc<ShardSet>) -> Result<&mut Open> {
        let placement_revision = set.placement_revision();
        if self.open.as_ref().is_some_and(|open| open.is_spent(placement_revision)) {
            self.seal();
        }
        match self.open {
            Some(ref mut open) => Ok(open),
            None => {
                let number = self.take_number();
                let writer = SegmentWriter::new(set, set.place(number, &self.table.file_bytes)?)?;
                let file_limit = set.segment_file_len(self.table.mapped_bytes);
                let start = self.next_addr;
                Ok(self.open.insert(Open {
                    writer,
                    start,
                    placement_revision,
                    file_limit,
                    last_record: None,
                    records_since_checkpoint: 0,
                }))
            }
        }
    }

    /// Ends the open segment, and enters it in the table. It is closed once the next commit is durable.
    pub fn seal(&mut self) {
        if let Some(mut open) = self.open.take() {
            let whole = open.start.0..self.next_addr.0;
            let entry = Entry::seal(&mut open.writer, open.start..self.next_addr, &[whole]);
            self.edit(Vec::new(), Some(entry));
            self.flushes.push(open.writer.flush());
            self.closing.push(open);
        }
    }

    /// Changes the table, and notes the change for the next commit.
    pub fn edit(&mut self, removed: Vec<SegmentNo>, added: Option<Entry>) {
        let edit = Edit {
            removed,
            added: added.map(Arc::new),
        };
        for number in &edit.removed {
            self.note_superseded(*number);
        }
        if let Some(entry) = &edit.added {
            self.note_superseded(entry.segment.number);
        }
        self.apply(&edit);
        self.edits.push(edit);
    }

    /// Has the next commit write a record, even if nothing else changes.
    pub fn force_record(&mut self) {
        self.edit(Vec::new(), None);
    }

    pub fn apply(&mut self, edit: &Edit) {
        for number in &edit.removed {
            self.table.remove(*number);
        }
        if let Some(entry) = &edit.added {
            self.table.insert(entry.clone());
        }
    }

    /// Moves on to a commit whose record has just been appended.
    pub fn advance_to(&mut self, tip: &Tip, root: Vec<u8>) {
        self.generation = tip.generation;
        self.last_hash = tip.hash;
        self.root = root;
        self.uncommitted_bytes = 0;
        self.spent_bytes += tip.record.len;
    }

    fn note_superseded(&mut self, number: SegmentNo) {
        if let Some(old) = self.table.get(number) {
            self.superseded.push(Superseded {
                segment: old.segment.clone(),
                by: self.generation.next(),
            });
        }
    }

    /// Forgets what the commits up to `published` have superseded. No recovery goes back behind that one.
    pub fn forget_superseded(&mut self, published: Generation) {
        self.superseded.retain(|old| old.by > published);
    }

    /// Whether a crash could bring back a segment that has been dropped, or a column that has moved.
    pub fn could_revert(&self) -> bool {
        !self.superseded.is_empty()
    }

    /// The segments that still have a writer, oldest first.
    pub fn writers(&self) -> impl Iterator<Item = &Open> {
        self.closing.iter().chain(&self.open)
    }

    pub fn writers_mut(&mut self) -> impl Iterator<Item = &mut Open> {
        self.closing.iter_mut().chain(&mut self.open)
    }

    /// Each form in which a commit that might be opened has the segment with files of this name.
    pub fn forms_of<'a>(&'a self, name: &'a str) -> impl Iterator<Item = &'a Arc<Segment>> {
        let number = Segment::number_in(name);
        let sealed = number
            .and_then(|number| self.table.get(number))
            .map(|entry| &entry.segment);
        let open = self.writers().map(|open| &open.writer.segment);
        let superseded = self.superseded.iter().map(|old| &old.segment);
        let all = open.chain(superseded).chain(sealed);
        all.filter(move |segment| Some(segment.number) == number && segment.file_name() == name)
    }

    /// Whether any commit that might be opened has a segment with files of this name.
    pub fn knows(&self, name: &str) -> bool {
        self.forms_of(name).next().is_some()
    }

    pub fn writer_of(&self, addr: Addr) -> Option<&Open> {
        self.writers()
            .find(|open| (open.start..open.start + open.writer.data_len()).contains(&addr))
    }

    /// Copies what is still in memory at `addr`, and returns how much that was.
    pub fn copy_unwritten(&self, addr: Addr, out: &mut [u8]) -> usize {
        let bytes = self
            .writer_of(addr)
            .and_then(|open| open.writer.unwritten(addr.0 - open.start.0))
            .unwrap_or_default();
        let count = bytes.len().min(out.len());
        out[..count].copy_from_slice(&bytes[..count]);
        count
    }

    /// The payload that is kept in memory until it is durable.
    pub fn held_bytes(&self) -> u64 {
        self.staging.bytes + self.writers().map(|open| open.writer.held_bytes() as u64).sum::<u64>()
    }

    /// The oldest writes, if too much is in flight.
    pub fn backlog(&mut self) -> Option<Vec<Ticket<()>>> {
        let total: usize = self.writers_mut().map(|open| open.writer.in_flight_bytes()).sum();
        for open in self.writers_mut() {
            let elsewhere = total.saturating_sub(open.writer.in_flight_bytes());
            if let Some(tickets) = open.writer.backlog(elsewhere) {
                return Some(tickets);
            }
        }
        None
    }

    /// The addresses that segments hold, dead or alive.
    pub fn mapped_bytes(&self) -> u64 {
        self.table.mapped_bytes + self.open.as_ref().map_or(0, |open| open.writer.data_len())
    }

    pub fn closed_from(&self, from: SegmentNo) -> impl Iterator<Item = &Arc<Entry>> {
        self.table.from(from).filter(|entry| {
            self.closing
                .iter()
                .all(|open| open.writer.segment.number != entry.segment.number)
        })
    }

    pub fn closed(&self) -> impl Iterator<Item = &Arc<Entry>> {
        self.closed_from(SegmentNo(0))
    }
}
