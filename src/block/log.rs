//! The log: the one segment that new blocks and commit records are appended to, and the table of the rest.

use std::sync::Arc;

use super::address::Addr;
use super::record::Edit;
use super::table::{Entry, Table};
use crate::backend::disk::Ticket;
use crate::coding::layout::{Segment, Span};
use crate::error::Result;
use crate::ids::{Generation, SegmentNo};
use crate::keys::Hash;
use crate::shards::set::ShardSet;
use crate::stripe::writer::{Flush, SegmentWriter};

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

#[derive(Default)]
pub struct Log {
    pub table: Table,
    pub open: Option<Open>,
    /// Sealed, and in the table, but not yet known to be durable.
    pub closing: Vec<Open>,
    pub flushes: Vec<Flush>,
    pub edits: Vec<Edit>,
    pub next_addr: Addr,
    pub next_segment: SegmentNo,
    pub generation: Generation,
    pub last_hash: Hash,
    pub root: Vec<u8>,
    pub uncommitted_bytes: u64,
    /// All the payload since the pool was opened, records included.
    pub spent_bytes: u64,
    /// Segments as they were before a commit dropped or moved them, until a head names that commit.
    pub superseded: Vec<(Arc<Segment>, Generation)>,
}

impl Log {
    pub fn take_number(&mut self) -> SegmentNo {
        let number = self.next_segment;
        self.next_segment = number.next();
        number
    }

    /// The segment to append to. A full one, or one whose shards or geometry are out of date, is sealed first.
    pub fn open_segment(&mut self, set: &Arc<ShardSet>) -> Result<&mut Open> {
        let placement_revision = set.placement_revision();
        let spent = |open: &Open| {
            open.placement_revision != placement_revision
                || open.writer.file_len() >= open.file_limit
                || open.writer.spans().all().len() >= SPAN_LIMIT
        };
        if self.open.as_ref().is_some_and(spent) {
            self.seal();
        }
        match self.open {
            Some(ref mut open) => Ok(open),
            None => {
                let writer = SegmentWriter::new(set, set.place(self.take_number())?)?;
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
        for number in edit
            .removed
            .iter()
            .chain(edit.added.iter().map(|entry| &entry.segment.number))
        {
            if let Some(old) = self.table.get(*number) {
                self.superseded.push((old.segment.clone(), self.generation.next()));
            }
        }
        self.apply(&edit);
        self.edits.push(edit);
    }

    pub fn apply(&mut self, edit: &Edit) {
        edit.removed.iter().for_each(|number| self.table.remove(*number));
        edit.added.iter().for_each(|entry| self.table.insert(entry.clone()));
    }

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
        let superseded = self.superseded.iter().map(|(segment, _)| segment);
        let all = sealed.into_iter().chain(open).chain(superseded);
        all.filter(move |segment| Some(segment.number) == number && segment.file_name() == name)
    }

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
        self.writers().map(|open| open.writer.held_bytes() as u64).sum()
    }

    /// The oldest writes, if too much is in flight.
    pub fn backlog(&mut self) -> Option<Vec<Ticket<()>>> {
        let total: usize = self.writers_mut().map(|open| open.writer.in_flight_bytes()).sum();
        self.writers_mut().find_map(|open| {
            let elsewhere = total.saturating_sub(open.writer.in_flight_bytes());
            open.writer.backlog(elsewhere)
        })
    }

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
