//! The commit record, which is the write-ahead log. The first record of a segment is a checkpoint,
//! so recovery never needs a record from another segment.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::address::{ADDR_LIMIT, Addr};
use super::table::Entry;
use crate::coding::layout::{OFFSET_LIMIT, Span, SpanKind};
use crate::error::Result;
use crate::ids::{Generation, SegmentNo};
use crate::keys::{Hash, hash};
use crate::wire::{self, ensure};

/// What the index must add up to.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Totals {
    /// Keyed, and independent of order and of how ranges are cut.
    pub checksum: u64,
    pub live_bytes: u64,
    /// What the references beyond the first would cost as copies.
    pub shared_bytes: u64,
    /// The counts could not be established, so nothing may be freed.
    pub doubtful: bool,
}

/// Adds `by` to the count of `len` addresses.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Change {
    pub start: u64,
    pub len: u64,
    pub by: i8,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum TableUpdate {
    /// Every other segment, and this one's first address and spans so far.
    Checkpoint {
        entries: Vec<Arc<Entry>>,
        start: Addr,
        spans: Vec<(SpanKind, u64)>,
    },
    /// Changes since the record at `previous`, and the length of the data between the two.
    Delta {
        previous: Span,
        data_len: u64,
        edits: Vec<Edit>,
    },
}

/// Whether a record stands by itself, or builds on the one before.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum RecordKind {
    Checkpoint,
    Delta,
}

/// One change to the table. An entry that is added replaces any of the same number.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Edit {
    pub removed: Vec<SegmentNo>,
    pub added: Option<Arc<Entry>>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Record {
    pub generation: Generation,
    pub previous_hash: Hash,
    pub next_segment: SegmentNo,
    pub totals: Totals,
    /// The filesystem's roots.
    pub root: Vec<u8>,
    pub table: TableUpdate,
    /// Refcount changes by commit: this one's, and in a checkpoint all that the index has yet to store.
    pub changes: Vec<(Generation, Vec<Change>)>,
}

impl TableUpdate {
    pub(super) fn kind(&self) -> RecordKind {
        match self {
            Self::Checkpoint { .. } => RecordKind::Checkpoint,
            Self::Delta { .. } => RecordKind::Delta,
        }
    }

    /// Fails if a number that was read from a disk is out of range.
    fn check(&self) -> Result<()> {
        match self {
            Self::Checkpoint { entries, start, .. } => {
                ensure(start.0 < ADDR_LIMIT, "a checkpoint's address is out of range")?;
                for entry in entries {
                    entry.check()?;
                }
            }
            Self::Delta {
                previous,
                data_len,
                edits,
            } => {
                previous.check()?;
                ensure(*data_len < OFFSET_LIMIT, "a commit's length is out of range")?;
                for edit in edits {
                    if let Some(entry) = &edit.added {
                        entry.check()?;
                    }
                }
            }
        }
        Ok(())
    }
}

impl Record {
    /// Decodes a record, and returns it with its hash, which leaves out the padding.
    pub fn decode(bytes: &[u8]) -> Result<(Self, Hash)> {
        let mut rest = bytes;
        let record: Self = wire::take(&mut rest, "commit record")?;
        record.table.check()?;
        let mut changes = record.changes.iter().flat_map(|(_, changes)| changes);
        ensure(
            changes.all(|change| change.start < ADDR_LIMIT && change.len < OFFSET_LIMIT),
            "a refcount change is out of range",
        )?;
        Ok((record, hash(&bytes[..bytes.len() - rest.len()])))
    }
}
