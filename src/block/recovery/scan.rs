//! Reads the commit records in one segment of the log. Only the last record can be incomplete, so only its
//! data is checked. A commit counts as torn only on the word of shards that answered.

use std::sync::Arc;

use super::replay::{Commit, Link, replay, spans_of};
use crate::backend::Claim;
use crate::block::record::{Record, TableUpdate};
use crate::coding::codec::CodecKind;
use crate::coding::layout::{OFFSET_LIMIT, Segment, Span, SpanKind};
use crate::error::{Error, Result};
use crate::ids::Slot;
use crate::shards::evidence::{Flaw, Outlook};
use crate::shards::head::{Head, Phase};
use crate::shards::set::ShardSet;
use crate::shards::tip::Tip;
use crate::stripe::fetch::Source;
use crate::stripe::reader::Reader;
use crate::wire::ensure;

/// What the shards say of a commit that may have been cut short.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::block) enum Fate {
    Whole,
    /// A shard that should have it does not, and shards that give no answer might complete it.
    Undecided,
    /// Nothing shows that it is torn. The shards that are named would have to answer.
    Unknown(String),
    /// No answer could complete it.
    Torn,
}

/// What lies after some offset of the segment.
pub(in crate::block) struct Trail {
    pub records: Vec<Span>,
    /// The first offset at which no shard shows a stripe, and why each does not.
    pub end: u64,
    flaws: Vec<Flaw>,
    /// The codec of the segment's full stripes, if any that was met is not `rs`.
    pub codec: Option<CodecKind>,
}

pub(in crate::block) struct Scan<'a> {
    source: Source,
    reader: &'a Reader,
    /// For each column, whether its shard was being given every commit, so that a gap in its file means something.
    witnesses: Vec<bool>,
}

impl<'a> Scan<'a> {
    /// `head` is as it was published, and says which shards had missed writes.
    pub fn new(set: &Arc<ShardSet>, segment: &Segment, reader: &'a Reader, head: &Head) -> Result<Self> {
        let is_current = |slot: &Slot| head.member(*slot).is_some_and(|member| !member.lags_at(segment.number));
        let witnesses = segment.shards.iter().map(is_current).collect();
        Ok(Self {
            source: Source::new(set, &Arc::new(segment.clone()), None)?,
            reader,
            witnesses,
        })
    }

    fn load(&self, span: Span) -> Result<Link> {
        let (record, hash) = Record::decode(&self.reader.read_span(&self.source.segment, span)?)?;
        Ok(Link { record, span, hash })
    }

    /// The records from the last checkpoint up to `last`, oldest first.
    fn back_from(&self, last: Link) -> Result<Vec<Link>> {
        let mut chain = vec![last];
        while let Some(later) = chain.last()
            && let TableUpdate::Delta { previous, .. } = later.record.table
        {
            ensure(previous.at < later.span.at, "the chain of commit records loops")?;
            let link = self.load(previous)?;
            ensure(
                link.hash == later.record.previous_hash,
                "the chain of commit records is broken",
            )?;
            chain.push(link);
        }
        chain.reverse();
        Ok(chain)
    }

    /// Hops from header to header, from `at` on.
    pub fn forward_from(&self, at: u64) -> Trail {
        let layout = self.source.layout;
        let mut trail = Trail {
            records: Vec::new(),
            end: at,
            flaws: Vec::new(),
            codec: None,
        };
        while trail.end < OFFSET_LIMIT {
            let outline = match self.source.outline_at(trail.end) {
                Ok(outline) => outline,
                Err(flaws) => return Trail { flaws, ..trail },
            };
            let span = Span {
                at: trail.end,
                len: outline.span_len,
                kind: outline.kind,
            };
            trail.end = match outline.kind {
                SpanKind::Data => trail.end + layout.stripe_disk_len(outline.codec, outline.len) as u64,
                _ if span.len == 0 => break,
                _ => layout.end_of(span),
            };
            if outline.kind == SpanKind::Record {
                trail.records.push(span);
            }
            if outline.codec != CodecKind::Rs {
                trail.codec.get_or_insert(outline.codec);
            }
        }
        trail
    }

    /// The data that a record commits, which lies between it and the record before.
    fn data_of(&self, link: &Link, before: Span) -> Span {
        let len = match &link.record.table {
            TableUpdate::Delta { data_len, .. } => *data_len,
            TableUpdate::Checkpoint { spans, .. } => spans
                .last()
                .filter(|(kind, _)| *kind == SpanKind::Data)
                .map_or(0, |(_, len)| *len),
        };
        Span {
            at: self.source.layout.end_of(before),
            len: len.min(OFFSET_LIMIT),
            kind: SpanKind::Data,
        }
    }

    /// A shard that is stale for older reasons was in service at the tip if it has that record. Had it failed
    /// since, a head with a later tip would have been published before anything more was acknowledged.
    fn call_witnesses(&mut self, tip: &Tip) {
        if self.witnesses.contains(&false) && tip.record.len > 0 {
            let bad = self
                .source
                .examine(vec![self.source.layout.stripe(tip.record, tip.record.len - 1)]);
            for (column, is_witness) in self.witnesses.iter_mut().enumerate() {
                *is_witness |= bad.iter().all(|chunk| chunk.column != column);
            }
        }
    }

    /// Judges a stripe by the flaws of all its columns that are not good.
    fn fate_of_stripe(&self, flaws: &[(usize, Flaw)]) -> Fate {
        let geometry = self.source.segment.geometry;
        let silent = || {
            flaws
                .iter()
                .filter(|(_, flaw)| *flaw == Flaw::NoAnswer)
                .map(|(column, _)| *column)
        };
        let witnessed = flaws
            .iter()
            .any(|(column, flaw)| *flaw != Flaw::NoAnswer && self.witnesses[*column]);
        match Outlook::of(geometry.width() - flaws.len(), silent().count(), geometry.k()) {
            Outlook::Readable => Fate::Whole,
            Outlook::Lost => Fate::Torn,
            Outlook::Undecided if witnessed && silent().count() <= geometry.m() => Fate::Undecided,
            Outlook::Undecided => Fate::Unknown(self.source.names_of(silent())),
        }
    }

    pub fn fate_of(&self, spans: &[Span]) -> Fate {
        let mut worst = Fate::Whole;
        for run in self.source.layout.runs(spans) {
            for chunks in self.source.examine(run).chunk_by(|a, b| a.stripe.at == b.stripe.at) {
                let flaws: Vec<_> = chunks.iter().map(|chunk| (chunk.column, chunk.flaw)).collect();
                worst = worst.max(self.fate_of_stripe(&flaws));
            }
            if worst == Fate::Torn {
                break;
            }
        }
        worst
    }

    /// Whether a commit could lie beyond the end of a trail, on shards that give no answer.
    fn fate_beyond(&self, trail: &Trail) -> Fate {
        if trail.flaws.is_empty() {
            return Fate::Torn;
        }
        let ends_cleanly = trail
            .flaws
            .iter()
            .all(|flaw| [Flaw::MISSING, Flaw::NoAnswer].contains(flaw));
        match self.fate_of_stripe(&trail.flaws.iter().copied().enumerate().collect::<Vec<_>>()) {
            // A shard that was given every commit shows no trace of another.
            Fate::Undecided if ends_cleanly => Fate::Torn,
            fate => fate,
        }
    }

    /// Adds the commits of a trail to the chain, as far as they are whole. Returns the last one's spans
    /// unless a later record proves it, and the fate of the commit that was left out, if one was.
    fn extend(&self, chain: &mut Vec<Link>, trail: &Trail) -> Result<(Vec<Span>, Fate)> {
        let mut unproven = Vec::new();
        for (index, span) in trail.records.iter().enumerate() {
            let (is_last, before) = (index + 1 == trail.records.len(), &chain[chain.len() - 1]);
            let link = match self.load(*span) {
                Ok(link) => link,
                Err(error @ (Error::Lost(_) | Error::Unanswered(_))) if is_last => match self.fate_of(&[*span]) {
                    Fate::Whole => return Err(error),
                    fate => return Ok((Vec::new(), fate)),
                },
                Err(error) => return Err(error),
            };
            ensure(
                link.record.previous_hash == before.hash,
                "the chain of commit records is broken",
            )?;
            if is_last {
                unproven = vec![self.data_of(&link, before.span), *span];
                match self.fate_of(&unproven) {
                    Fate::Whole => {}
                    fate => return Ok((Vec::new(), fate)),
                }
            }
            if matches!(link.record.table, TableUpdate::Checkpoint { .. }) {
                chain.clear();
            }
            chain.push(link);
        }
        Ok((unproven, self.fate_beyond(trail)))
    }

    /// The newest whole commit from a head's tip on, and the fate of the one after it.
    pub fn follow(mut self, tip: &Tip, phase: Phase) -> Result<(Commit, Fate)> {
        let link = self.load(tip.record)?;
        ensure(link.hash == tip.hash, "the chain of commit records is broken")?;
        let (mut chain, end) = (self.back_from(link)?, self.source.layout.end_of(tip.record));
        if phase != Phase::Writing {
            return Ok((replay(&self.source, chain, end)?, Fate::Torn));
        }
        if self.source.set.claim() == Claim::Write {
            // The cache may show writes that the last process was told were lost, and no flush will say so again.
            self.source.evict();
        }
        self.call_witnesses(tip);
        let trail = self.forward_from(end);
        let (unproven, next) = self.extend(&mut chain, &trail)?;
        let proven = trail.records.iter().rev().nth(1).copied().unwrap_or(tip.record);
        Ok((
            Commit {
                unproven,
                proven,
                ..replay(&self.source, chain, trail.end)?
            },
            next,
        ))
    }

    /// The commit whose record is at `span`, if it and the last data before it can be read.
    pub fn readable_commit(&self, span: Span, written_to: u64) -> Result<Commit> {
        let commit = replay(&self.source, self.back_from(self.load(span)?)?, written_to)?;
        let spans = spans_of(&self.source, &commit.chain)?;
        let data = spans.all().iter().rfind(|span| span.kind == SpanKind::Data);
        let unproven: Vec<Span> = data.copied().into_iter().chain([span]).collect();
        ensure(
            self.fate_of(&unproven) == Fate::Whole,
            "the commit's data cannot be read",
        )?;
        Ok(Commit { unproven, ..commit })
    }
}
