//! Opening the log: finds the newest commit that is whole, and the segment table as of that commit.
//! Only the last record found can be incomplete, so only its data is checked.

use std::sync::Arc;

use parking_lot::Mutex;

use super::counts::Counts;
use super::log::Log;
use super::readahead::Readahead;
use super::record::{Record, TableUpdate};
use super::table::{Entry, MapWeight};
use super::{BlockOptions, Blocks};
use crate::backend::Claim;
use crate::error::{Error, Result};
use crate::stripe::fetch::Source;
use crate::stripe::head::{Mark, Phase, Tip};
use crate::stripe::keys::Hash;
use crate::stripe::layout::{OFFSET_LIMIT, Span, SpanKind, Spans};
use crate::stripe::reader::Reader;
use crate::stripe::set::ShardSet;
use crate::wire::ensure;

/// A record, where it lies, and its hash.
struct Link {
    record: Record,
    span: Span,
    hash: Hash,
}

struct Scan<'a> {
    source: Source,
    reader: &'a Reader,
}

impl Scan<'_> {
    fn load(&self, span: Span) -> Result<Link> {
        let (record, hash) = Record::decode(&self.reader.read_span(&self.source.segment, span)?)?;
        Ok(Link { record, span, hash })
    }

    /// The records from the last checkpoint up to the tip, oldest first.
    fn back_from(&self, tip: &Tip) -> Result<Vec<Link>> {
        let mut chain = Vec::new();
        let (mut span, mut hash) = (tip.record, tip.hash);
        loop {
            let link = self.load(span)?;
            ensure(link.hash == hash, "the chain of commit records is broken")?;
            let previous =
                if let TableUpdate::Delta { previous, .. } = link.record.table { Some(previous) } else { None };
            hash = link.record.previous_hash;
            chain.push(link);
            let Some(previous) = previous else { break };
            ensure(previous.at < span.at, "the chain of commit records loops")?;
            span = previous;
        }
        chain.reverse();
        Ok(chain)
    }

    /// Hops from header to header after `at`. Returns the records met, and how far anything was written.
    fn forward_from(&self, mut at: u64) -> (Vec<Span>, u64) {
        let layout = self.source.layout;
        let mut records = Vec::new();
        while let Some(outline) = self.source.outline_at(at).filter(|_| at < OFFSET_LIMIT) {
            let span = Span { at, len: outline.span_len, kind: outline.kind };
            at = match outline.kind {
                SpanKind::Data => at + layout.stripe_disk_len(outline.codec, outline.len) as u64,
                _ if span.len == 0 => break,
                _ => layout.end_of(span),
            };
            records.extend((outline.kind == SpanKind::Record).then_some(span));
        }
        (records, at)
    }

    /// The data that a record commits, which lies between it and the record before.
    fn data_of(&self, link: &Link, before: Span) -> Span {
        let len = match &link.record.table {
            TableUpdate::Delta { data_len, .. } => *data_len,
            TableUpdate::Checkpoint { spans, .. } => {
                spans.last().filter(|(kind, _)| *kind == SpanKind::Data).map_or(0, |(_, len)| *len)
            }
        };
        Span { at: self.source.layout.end_of(before), len: len.min(OFFSET_LIMIT), kind: SpanKind::Data }
    }

    fn is_whole(&self, spans: &[Span]) -> bool {
        self.source.layout.runs(spans).all(|run| self.source.examine(run, false).iter().all(|chunk| !chunk.lost))
    }

    /// Adds the commits that follow the tip. Returns the last one's spans unless a later record proves it.
    fn extend(&self, chain: &mut Vec<Link>, found: &[Span]) -> Result<Vec<Span>> {
        let mut unproven = Vec::new();
        for (index, span) in found.iter().enumerate() {
            let (last, before) = (index + 1 == found.len(), &chain[chain.len() - 1]);
            let link = match self.load(*span) {
                Err(Error::Lost(_)) if last => break,
                loaded => loaded?,
            };
            ensure(link.record.previous_hash == before.hash, "the chain of commit records is broken")?;
            if last {
                let spans = [self.data_of(&link, before.span), *span];
                if !self.is_whole(&spans) {
                    break;
                }
                unproven = spans.to_vec();
            }
            if matches!(link.record.table, TableUpdate::Checkpoint { .. }) {
                chain.clear();
            }
            chain.push(link);
        }
        Ok(unproven)
    }

    /// Makes a commit fully redundant and durable, before anything is built on it.
    fn complete(&self, spans: &[Span]) {
        self.source.layout.runs(spans).for_each(|run| drop(self.source.examine(run, true)));
        for slot in &self.source.segment.shards {
            if self.source.flush(*slot).is_err() {
                self.source.set.fall_behind(*slot, self.source.segment.number);
            }
        }
    }
}

/// Replays a chain that starts with a checkpoint. Its own segment joins the table, closed.
fn replay(source: &Source, chain: &[Link], written_to: u64) -> Result<Log> {
    let mut log = Log::default();
    let (mut spans, mut start) = (Spans::default(), log.next_addr);
    for Link { record, span, hash } in chain {
        match &record.table {
            TableUpdate::Checkpoint { entries, start: first, spans: outline } => {
                entries.iter().for_each(|entry| log.table.insert(entry.clone()));
                (spans, start) = (Spans::from_outline(&source.layout, outline)?, *first);
            }
            TableUpdate::Delta { data_len, edits, .. } => {
                edits.iter().for_each(|edit| log.apply(edit));
                spans.push(&source.layout, SpanKind::Data, *data_len);
            }
        }
        ensure(
            spans.push(&source.layout, SpanKind::Record, span.len) == *span,
            "a commit record is not where it says it is",
        )?;
        (log.generation, log.last_hash, log.next_segment) = (record.generation, *hash, record.next_segment);
    }
    log.root = chain.last().map(|link| link.record.root.clone()).unwrap_or_default();
    log.next_addr = start + spans.data_len();
    let whole = start.0..log.next_addr.0;
    let entry = Entry::inline(source.segment.clone(), &spans, start..log.next_addr, &[whole]);
    log.table.insert(Arc::new(Entry { file_len: entry.file_len.max(written_to), ..entry }));
    Ok(log)
}

impl Blocks {
    /// Opens the newest whole commit. `vet` may refuse it, and runs before anything is written.
    /// The counts stay in doubt until the index is loaded or rebuilt.
    pub fn open(
        set: Arc<ShardSet>,
        options: BlockOptions,
        owner: String,
        vet: impl FnOnce(Mark) -> Result<()>,
    ) -> Result<Self> {
        let reader = Reader::new(&set, options.cache_bytes, options.verify_all);
        let (mut log, mut chain, mut unconfirmed, mut tip) = (Log::default(), Vec::new(), None, None);
        let head = set.head(Clone::clone);
        if let (Some(old), Some(era)) = (&head.tip, head.lineage.last()) {
            let scan = Scan { source: Source::new(&set, &Arc::new(old.segment.clone()), None)?, reader: &reader };
            let unreadable = |error| match error {
                Error::Lost(what) => Error::Lost(format!("the last commits cannot be read: {what}")),
                other => other,
            };
            chain = scan.back_from(old).map_err(unreadable)?;
            let end = scan.source.layout.end_of(old.record);
            let (found, written_to) =
                if head.phase == Phase::Writing { scan.forward_from(end) } else { (Vec::new(), end) };
            let unproven = scan.extend(&mut chain, &found).map_err(unreadable)?;
            // A record that a crash tore is neither a loss nor a shard's fault.
            set.forgive(&head);
            // A shard that dropped out during the scan may have held what made a commit whole.
            set.require_present(old.segment.geometry.k())?;
            log = replay(&scan.source, &chain, written_to)?;
            let mark = Mark { writer: era.writer, generation: log.generation };
            vet(mark)?;
            match unproven.first() {
                Some(_) if set.claim == Claim::Write => scan.complete(&unproven),
                first => unconfirmed = first.map(|span| (old.segment.number, span.at)),
            }
            let record = chain.last().map_or(old.record, |link| link.span);
            tip = Some((Tip { record, generation: log.generation, hash: log.last_hash, ..old.clone() }, mark));
        }
        if set.claim == Claim::Write {
            set.take_over(|head| {
                (head.phase, head.owner) = (Phase::Opened, owner);
                head.tip = tip.clone().map(|(tip, _)| tip);
            })?;
            set.amend(|head| head.confirmed = tip.map(|(_, mark)| mark));
            set.refresh_space();
        }
        let totals = chain.last().map(|link| link.record.totals).unwrap_or_default();
        let changes = chain.into_iter().flat_map(|link| link.record.changes).collect();
        let map_cache_bytes = (options.cache_bytes as u64 / 2).max(16 << 20);
        Ok(Self {
            counts: Mutex::new(Counts::unloaded(set.keys.index_hasher(), totals, changes)),
            readahead: Mutex::new(Readahead::new(head.settings.geometry, reader.cache_bytes())),
            maps: quick_cache::sync::Cache::with_weighter(64, map_cache_bytes, MapWeight),
            log: Mutex::new(log),
            maintenance: Mutex::default(),
            index_dir: options.index_dir,
            epoch: Mutex::default(),
            budget: Mutex::new((0, crate::clock::now())),
            unconfirmed,
            reader,
            set,
        })
    }
}
