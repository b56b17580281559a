//! Reads the commit records in one segment of the log. Only the last record can be incomplete, so only its
//! data is checked. A commit counts as torn only on the word of shards that answered.

use std::sync::Arc;

use super::replay::{Commit, Link, replay, spans_of};
use crate::backend::Claim;
use crate::block::record::{Record, TableUpdate};
use crate::coding::codec::CodecKind;
use crate::coding::layout::{Arrangement, OFFSET_LIMIT, Segment, Span, SpanKind};
use crate::error::{Error, Result};
use crate::ids::Slot;
use crate::shards::evidence::{Flaw, Outlook};
use crate::shards::head::{Head, Phase};
use crate::shards::set::ShardSet;
use crate::shards::tip::Tip;
use crate::stripe::fetch::Source;
use crate::stripe::reader::Reader;
use crate::wire::ensure;

const BROKEN_CHAIN: &str = "the chain of commit records is broken";

/// What the shards say of a commit that may have been cut short. A commit has the last, in this order, of the
/// fates of its stripes.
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
pub(super) struct Trail {
    pub records: Vec<Span>,
    /// The first offset at which no shard shows a stripe, and why each does not.
    pub end: u64,
    flaws: Vec<Flaw>,
    /// The codec and the arrangement of the segment's full stripes, if any that was met is not plain `rs`.
    pub code: Option<(CodecKind, Arrangement)>,
}

/// How a chain of whole commits ends.
struct Ending {
    /// The spans of its last commit, unless a head or a later record proves that they were durable.
    unproven: Vec<Span>,
    /// The fate of the commit after that.
    next: Fate,
}

impl Ending {
    /// The end of a chain that stops short of a record. That the record exists proves the commit before it.
    fn short_of_a_record(next: Fate) -> Self {
        Self {
            unproven: Vec::new(),
            next,
        }
    }
}

/// Adds the next record to a chain, which a checkpoint starts afresh.
fn lengthen(chain: &mut Vec<Link>, link: Link) {
    if matches!(link.record.table, TableUpdate::Checkpoint { .. }) {
        chain.clear();
    }
    chain.push(link);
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
            ensure(link.hash == later.record.previous_hash, BROKEN_CHAIN)?;
            chain.push(link);
        }
        chain.reverse();
        Ok(chain)
    }

    /// Hops from header to header, from `at` on.
    pub(super) fn forward_from(&self, at: u64) -> Trail {
        let layout = self.source.layout;
        let mut trail = Trail {
            records: Vec::new(),
            end: at,
            flaws: Vec::new(),
            code: None,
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
            if outline.kind == SpanKind::Data {
                trail.end += layout.stripe_disk_len(outline.codec, outline.len) as u64;
            } else if span.len > 0 {
                trail.end = layout.end_of(span);
            } else {
                // An empty span leads nowhere.
                break;
            }
            if outline.kind == SpanKind::Record {
                trail.records.push(span);
            }
            let code = (outline.codec, outline.arrangement);
            if code != (CodecKind::Rs, Arrangement::Plain) {
                trail.code.get_or_insert(code);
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
    fn add_witnesses_with_the_tip(&mut self, tip: &Tip) {
        if !self.witnesses.contains(&false) || tip.record.len == 0 {
            return;
        }
        let last_stripe = self.source.layout.stripe(tip.record, tip.record.len - 1);
        let bad = self.source.examine(vec![last_stripe]);
        for (column, is_witness) in self.witnesses.iter_mut().enumerate() {
            if bad.iter().all(|chunk| chunk.column != column) {
                *is_witness = true;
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
        let a_witness_lacks_it = flaws
            .iter()
            .any(|(column, flaw)| *flaw != Flaw::NoAnswer && self.witnesses[*column]);
        match Outlook::of(geometry.width() - flaws.len(), silent().count(), geometry.k()) {
            Outlook::Readable => Fate::Whole,
            Outlook::Lost => Fate::Torn,
            Outlook::Undecided if a_witness_lacks_it && silent().count() <= geometry.m() => Fate::Undecided,
            Outlook::Undecided => Fate::Unknown(self.source.names_of(silent())),
        }
    }

    /// Judges a commit by reading every chunk of its spans.
    fn fate_of(&self, spans: &[Span]) -> Fate {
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
        let flaws: Vec<(usize, Flaw)> = trail.flaws.iter().copied().enumerate().collect();
        match self.fate_of_stripe(&flaws) {
            // A shard that was given every commit shows no trace of another.
            Fate::Undecided if ends_cleanly => Fate::Torn,
            fate => fate,
        }
    }

    /// Adds the commits of a trail to the chain, as far as they are whole.
    fn extend(&self, chain: &mut Vec<Link>, trail: &Trail) -> Result<Ending> {
        let Some((&last, earlier)) = trail.records.split_last() else {
            return Ok(Ending {
                unproven: Vec::new(),
                next: self.fate_beyond(trail),
            });
        };
        // A later record proves that each of these was durable, so one that cannot be read is damaged, and not torn.
        for span in earlier {
            let link = self.load(*span)?;
            ensure(link.record.previous_hash == chain[chain.len() - 1].hash, BROKEN_CHAIN)?;
            lengthen(chain, link);
        }
        self.extend_by_last(chain, last, trail)
    }

    /// Adds the last commit of a trail, which a crash may have cut short, if both its record and its data are whole.
    fn extend_by_last(&self, chain: &mut Vec<Link>, record: Span, trail: &Trail) -> Result<Ending> {
        let link = match self.load(record) {
            Ok(link) => link,
            Err(error @ (Error::Lost(_) | Error::Unanswered(_))) => {
                return match self.fate_of(&[record]) {
                    // Nothing shows a tear, so the failure stands.
                    Fate::Whole => Err(error),
                    fate => Ok(Ending::short_of_a_record(fate)),
                };
            }
            Err(error) => return Err(error),
        };
        let before = &chain[chain.len() - 1];
        ensure(link.record.previous_hash == before.hash, BROKEN_CHAIN)?;
        let unproven = vec![self.data_of(&link, before.span), record];
        let fate = self.fate_of(&unproven);
        if fate != Fate::Whole {
            return Ok(Ending::short_of_a_record(fate));
        }
        lengthen(chain, link);
        Ok(Ending {
            unproven,
            next: self.fate_beyond(trail),
        })
    }

    /// The newest whole commit from a head's tip on, and the fate of the one after it.
    pub fn follow(mut self, tip: &Tip, phase: Phase) -> Result<(Commit, Fate)> {
        let link = self.load(tip.record)?;
        ensure(link.hash == tip.hash, BROKEN_CHAIN)?;
        let mut chain = self.back_from(link)?;
        let tip_end = self.source.layout.end_of(tip.record);
        if phase != Phase::Writing {
            // The head says that no commit follows its tip.
            return Ok((replay(&self.source, chain, tip_end)?, Fate::Torn));
        }
        if self.source.set.claim() == Claim::Write {
            // The cache may show writes that the last process was told were lost, and no flush will say so again.
            self.source.evict();
        }
        self.add_witnesses_with_the_tip(tip);
        let trail = self.forward_from(tip_end);
        let ending = self.extend(&mut chain, &trail)?;
        let mut commit = replay(&self.source, chain, trail.end)?;
        commit.unproven = ending.unproven;
        commit.proven = match trail.records[..] {
            [.., last_but_one, _] => last_but_one,
            [] | [_] => tip.record,
        };
        Ok((commit, ending.next))
    }

    /// The commit whose record is at `record`, if it and the last data before it can be read.
    pub(super) fn readable_commit(&self, record: Span, written_to: u64) -> Result<Commit> {
        let chain = self.back_from(self.load(record)?)?;
        let mut commit = replay(&self.source, chain, written_to)?;
        let spans = spans_of(&self.source, &commit.chain)?;
        commit.unproven = match spans.all().iter().rfind(|span| span.kind == SpanKind::Data) {
            Some(data) => vec![*data, record],
            None => vec![record],
        };
        ensure(
            self.fate_of(&commit.unproven) == Fate::Whole,
            "the commit's data cannot be read",
        )?;
        Ok(commit)
    }
}
