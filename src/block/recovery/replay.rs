//! Rebuilds the log's state from a chain of commit records. It reads nothing, and the commit's own
//! segment comes out closed, so that no place in it is written twice.

use std::sync::Arc;

use crate::block::address::Addr;
use crate::block::log::Log;
use crate::block::record::{Record, TableUpdate};
use crate::block::table::Entry;
use crate::coding::layout::{Segment, Span, SpanKind, Spans};
use crate::error::Result;
use crate::keys::Hash;
use crate::shards::tip::Tip;
use crate::stripe::fetch::Source;
use crate::wire::ensure;

/// A record, where it lies, and its hash.
pub(super) struct Link {
    pub record: Record,
    pub span: Span,
    pub hash: Hash,
}

/// A commit that can be opened.
pub(in crate::block) struct Commit {
    pub log: Log,
    pub tip: Tip,
    /// The records from the last checkpoint on.
    pub(super) chain: Vec<Link>,
    /// Its data and its record, unless a head or a later record proves that they were durable.
    pub unproven: Vec<Span>,
    /// The last span of the segment that is known to have been durable.
    pub proven: Span,
}

/// Replays a chain that starts with a checkpoint. Its own segment joins the table, closed, with files that
/// reach to `written_to`.
pub(super) fn replay(source: &Source, chain: Vec<Link>, written_to: u64) -> Result<Commit> {
    let spans = spans_of(source, &chain)?;
    let mut log = Log::default();
    let start = replay_table(&mut log, &chain);
    let Link { record, span, hash } = &chain[chain.len() - 1];
    log.generation = record.generation;
    log.last_hash = *hash;
    log.next_segment = record.next_segment;
    log.root = record.root.clone();
    log.next_addr = start + spans.data_len();

    let whole = start.0..log.next_addr.0;
    let mut entry = Entry::inline(source.segment.clone(), &spans, start..log.next_addr, &[whole]);
    entry.file_len = entry.file_len.max(written_to);
    log.table.insert(Arc::new(entry));

    let segment = Segment::clone(&source.segment);
    let tip = Tip {
        segment,
        record: *span,
        generation: record.generation,
        hash: *hash,
    };
    Ok(Commit {
        log,
        proven: tip.record,
        tip,
        chain,
        unproven: Vec::new(),
    })
}

/// Fills the table with the other segments, and returns the first address of the chain's own.
fn replay_table(log: &mut Log, chain: &[Link]) -> Addr {
    let mut first_addr = Addr::default();
    for link in chain {
        match &link.record.table {
            TableUpdate::Checkpoint { entries, start, .. } => {
                for entry in entries {
                    log.table.insert(entry.clone());
                }
                first_addr = *start;
            }
            TableUpdate::Delta { edits, .. } => {
                for edit in edits {
                    log.apply(edit);
                }
            }
        }
    }
    first_addr
}

/// The spans of a segment, up to the last record of a chain that starts with a checkpoint.
pub(super) fn spans_of(source: &Source, chain: &[Link]) -> Result<Spans> {
    let mut spans = Spans::default();
    for Link { record, span, .. } in chain {
        match &record.table {
            TableUpdate::Checkpoint { spans: outline, .. } => spans = Spans::from_outline(&source.layout, outline)?,
            TableUpdate::Delta { data_len, .. } => {
                spans.push(&source.layout, SpanKind::Data, *data_len);
            }
        }
        let place = spans.push(&source.layout, SpanKind::Record, span.len);
        ensure(place == *span, "a commit record is not where it says it is")?;
    }
    Ok(spans)
}
