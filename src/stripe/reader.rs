//! Reads payload out of segments. A healthy read asks only the shards that hold its pieces; a bad or
//! absent piece is reconstructed, and its stripe is queued for healing.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use parking_lot::Mutex;
use rustc_hash::FxHashMap;

use super::cache::{PieceCache, PieceKey};
use super::fetch::Source;
use super::grid::{Grid, Part, Want};
use crate::backend::workers::Workers;
use crate::coding::layout::{Segment, Span, Stripe};
use crate::error::{Error, Result};
use crate::ids::SegmentNo;
use crate::shards::evidence::{Flaw, Outlook};
use crate::shards::set::ShardSet;

/// Stripes that may wait for healing. A scrub finds any that do not fit.
const SUSPECT_LIMIT: usize = 1 << 16;

/// A stripe to look at again.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Suspect {
    pub segment: SegmentNo,
    pub span: Span,
    /// Where its payload begins in the span.
    pub start: u64,
}

#[derive(Clone, Copy)]
struct PieceAt {
    stripe: Stripe,
    column: usize,
    row: usize,
}

/// What a read of some pieces has brought.
#[derive(Default)]
struct Loaded {
    pieces: FxHashMap<PieceKey, Bytes>,
    /// The stripes that are short for want of an answer, by file offset, with the shards that gave none.
    undecided: FxHashMap<u64, String>,
}

/// Whether pieces are loaded for a read, or ahead of one.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Need {
    Now,
    Perhaps,
}

/// Which pieces a read has checked.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Verify {
    WhatIsRead,
    /// Every stripe that is read is queued, so that its other pieces get checked too.
    WholeStripes,
}

pub struct Reader {
    set: Arc<ShardSet>,
    cache: PieceCache,
    readahead: Workers,
    verify: Verify,
    /// What it reads may have been torn by a crash, so a bad piece is neither a loss nor a shard's fault.
    forgives: bool,
    suspects: Mutex<BTreeSet<Suspect>>,
}

impl PieceAt {
    fn key(&self, segment: &Segment) -> PieceKey {
        PieceKey {
            segment: segment.number,
            stripe_at: self.stripe.at,
            column: self.column as u16,
            row: self.row as u16,
        }
    }

    /// Its part of the span.
    fn range(&self) -> Range<u64> {
        let within = self.stripe.piece(self.column, self.row);
        self.stripe.start + within.start as u64..self.stripe.start + within.end as u64
    }
}

fn pieces_in(segment: &Segment, span: Span, range: Range<u64>) -> Result<Vec<PieceAt>> {
    let mut pieces = Vec::new();
    for stripe in segment.layout()?.stripes(span, range.clone()) {
        let number = |offset: u64| {
            let offset = (offset - stripe.start) as usize;
            offset / stripe.shape.payload_len * stripe.shape.pieces
                + offset % stripe.shape.payload_len / stripe.piece_len()
        };
        let numbers = number(range.start.max(stripe.start))..=number(range.end.min(stripe.end()) - 1);
        let rows = stripe.shape.pieces;
        pieces.extend(numbers.map(|number| PieceAt {
            stripe,
            column: number / rows,
            row: number % rows,
        }));
    }
    Ok(pieces)
}

impl Reader {
    pub fn new(set: &Arc<ShardSet>, cache_bytes: usize, verify: Verify) -> Arc<Self> {
        let readahead = Workers::new("readahead", if set.transport().threaded { 4 } else { 0 });
        Arc::new(Self {
            set: set.clone(),
            cache: PieceCache::new(cache_bytes),
            readahead,
            verify,
            forgives: false,
            suspects: Mutex::default(),
        })
    }

    /// A reader for commit records that may be torn. It blames no shard, and has no threads.
    pub fn forgiving(set: &Arc<ShardSet>, cache_bytes: usize) -> Self {
        Self {
            set: set.clone(),
            cache: PieceCache::new(cache_bytes),
            readahead: Workers::new("readahead", 0),
            verify: Verify::WhatIsRead,
            forgives: true,
            suspects: Mutex::default(),
        }
    }

    pub fn cache_bytes(&self) -> usize {
        self.cache.limit_bytes
    }

    /// Fills `out` from `offset` in the span. With `since`, pieces cached before then are read afresh.
    pub fn read(
        &self,
        segment: &Arc<Segment>,
        span: Span,
        offset: u64,
        out: &mut [u8],
        since: Option<Instant>,
    ) -> Result<()> {
        let wanted = offset..offset + out.len() as u64;
        crate::wire::ensure(wanted.end <= span.len, "a read runs past the end of its span")?;
        if out.is_empty() {
            return Ok(());
        }
        // The cache holds ciphertext, which is decrypted as it is copied out.
        let cipher = self.set.is_encrypted().then(|| self.set.keys().cipher(segment.id));
        let mut copy = |piece: &PieceAt, bytes: &[u8]| {
            let held = piece.range();
            let (start, end) = (held.start.max(wanted.start), held.end.min(wanted.end));
            let part = &mut out[(start - offset) as usize..(end - offset) as usize];
            part.copy_from_slice(&bytes[(start - held.start) as usize..(end - held.start) as usize]);
            cipher
                .iter()
                .for_each(|cipher| cipher.apply(piece.stripe.at, (start - piece.stripe.start) as usize, part));
        };
        let mut absent = pieces_in(segment, span, wanted.clone())?;
        absent.retain(|piece| {
            self.cache
                .get(piece.key(segment), since)
                .map(|bytes| copy(piece, &bytes))
                .is_none()
        });
        if absent.is_empty() {
            return Ok(());
        }
        let loaded = self.load(segment, &absent, Need::Now)?;
        self.cache.deliver(&loaded.pieces, std::iter::empty());
        for piece in &absent {
            let Some(bytes) = loaded.pieces.get(&piece.key(segment)) else {
                let what = format!(
                    "too few good pieces at byte {} of {}",
                    piece.stripe.at,
                    segment.file_name()
                );
                return Err(match loaded.undecided.get(&piece.stripe.at) {
                    Some(shards) => Error::Unanswered(format!("{what}, with no answer from {shards}")),
                    None => Error::Lost(what),
                });
            };
            copy(piece, bytes);
        }
        Ok(())
    }

    /// Reads a whole record or map. Memory grows only as its stripes prove to exist.
    pub fn read_span(&self, segment: &Arc<Segment>, span: Span) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        while (bytes.len() as u64) < span.len {
            let offset = bytes.len() as u64;
            bytes.resize((offset + (span.len - offset).min(4 << 20)) as usize, 0);
            self.read(segment, span, offset, &mut bytes[offset as usize..], None)?;
        }
        Ok(bytes)
    }

    /// Starts loading a range of the span into the cache, and keeps `held` until that is done.
    pub fn prefetch(
        self: &Arc<Self>,
        segment: &Arc<Segment>,
        span: Span,
        range: Range<u64>,
        held: impl Send + 'static,
    ) {
        let mut pieces = pieces_in(segment, span, range).unwrap_or_default();
        self.cache.expect(&mut pieces, |piece| piece.key(segment));
        if !pieces.is_empty() {
            let (reader, segment) = (self.clone(), segment.clone());
            self.readahead.run(move || {
                let load =
                    std::panic::AssertUnwindSafe(|| reader.load(&segment, &pieces, Need::Perhaps).unwrap_or_default());
                let loaded = std::panic::catch_unwind(load).unwrap_or_default();
                reader
                    .cache
                    .deliver(&loaded.pieces, pieces.iter().map(|piece| piece.key(&segment)));
                drop(held);
            });
        }
    }

    /// Takes the stripes that reads have found wanting.
    pub fn take_suspects(&self) -> BTreeSet<Suspect> {
        std::mem::take(&mut self.suspects.lock())
    }

    fn suspect(&self, segment: &Segment, stripe: &Stripe) {
        let mut suspects = self.suspects.lock();
        if suspects.len() < SUSPECT_LIMIT
            && suspects.insert(Suspect {
                segment: segment.number,
                span: stripe.span,
                start: stripe.start,
            })
        {
            self.set.work_bell().ring();
        }
    }

    /// Counts the bad chunks that a read has met, and queues the stripes that can be healed.
    fn note_faults(&self, segment: &Segment, grid: &Grid, need: Need) {
        for (row, stripe) in grid.stripes.iter().enumerate() {
            let outlook = grid.outlook(row);
            if outlook != Outlook::Readable && need == Need::Perhaps {
                // It may hold nothing but waste. If it is wanted, the read that wants it reports it.
                continue;
            }
            for (column, flaw) in grid.flaws(row) {
                let slot = segment.shards[column];
                // A request to a store that has failed says nothing against the object.
                if self
                    .set
                    .readable(slot)
                    .is_some_and(|disk| flaw != Flaw::NoAnswer || !disk.is_remote())
                {
                    self.set.blame(slot, segment.number, flaw.reported(), 1);
                    // Healing a stripe that is short can only mark its shard stale, which is needed once.
                    let lags = self.set.lags_at(slot, segment.number);
                    let is_news = outlook == Outlook::Undecided && flaw != Flaw::NoAnswer && !lags;
                    if outlook == Outlook::Readable || is_news {
                        self.suspect(segment, stripe);
                    }
                }
            }
            if outlook == Outlook::Lost && !self.set.has_trouble() {
                self.set.note_loss();
            }
        }
    }

    /// Returns as many of the pieces as can be had, and perhaps some of their neighbours.
    fn load(&self, segment: &Arc<Segment>, pieces: &[PieceAt], need: Need) -> Result<Loaded> {
        let source = Source::new(&self.set, segment, None)?;
        let disks = source.disks();
        let enough_local = disks.iter().flatten().filter(|disk| !disk.is_remote()).count() >= segment.geometry.k();
        let direct = |piece: &PieceAt| {
            disks[piece.column]
                .as_ref()
                .is_some_and(|disk| !(enough_local && disk.is_remote()))
        };

        let by_stripe: Vec<&[PieceAt]> = pieces.chunk_by(|a, b| a.stripe.at == b.stripe.at).collect();
        let mut wants: Vec<Vec<Want>> = vec![Vec::new(); disks.len()];
        let mut asked = vec![Vec::new(); disks.len()];
        let mut needs_decode: Vec<bool> = by_stripe.iter().map(|pieces| !pieces.iter().all(direct)).collect();
        for (index, pieces) in by_stripe.iter().enumerate().filter(|(index, _)| !needs_decode[*index]) {
            for rows in pieces.chunk_by(|a, b| a.column == b.column) {
                wants[rows[0].column].push((rows[0].stripe, rows[0].row..rows[rows.len() - 1].row + 1));
                asked[rows[0].column].push(index);
            }
        }

        let mut loaded = FxHashMap::default();
        let mut accept = |stripe: Stripe, column: usize, part: &Part| {
            for (row, skip) in part.rows().zip((0..).step_by(stripe.piece_len())) {
                let within = stripe.piece(column, row);
                let bytes = part.body().slice(skip..skip + within.len());
                loaded.insert(PieceAt { stripe, column, row }.key(segment), bytes);
            }
        };
        let mut known = Vec::new();
        for (column, answers) in source.fetch(wants).into_iter().enumerate() {
            for (index, answer) in asked[column].iter().zip(answers) {
                let stripe = by_stripe[*index][0].stripe;
                answer.iter().for_each(|part| accept(stripe, column, part));
                needs_decode[*index] |= answer.is_err();
                if !answer
                    .as_ref()
                    .is_ok_and(|part| part.rows().len() < stripe.shape.pieces)
                {
                    known.push((*index, column, answer));
                }
            }
        }

        let troubled: Vec<usize> = (0..by_stripe.len()).filter(|index| needs_decode[*index]).collect();
        let mut grid = Grid::new(troubled.iter().map(|index| by_stripe[*index][0].stripe).collect());
        for (index, column, answer) in known {
            troubled
                .binary_search(&index)
                .into_iter()
                .for_each(|row| grid.cells[row][column] = Some(answer.clone()));
        }
        if !troubled.is_empty() {
            source.gather(&mut grid);
            if !self.forgives {
                self.note_faults(segment, &grid, need);
            }
            grid.decode();
        }
        for (row, stripe) in grid.stripes.iter().enumerate() {
            (0..segment.geometry.k()).for_each(|column| {
                grid.good(row, column)
                    .into_iter()
                    .for_each(|part| accept(*stripe, column, part))
            });
        }
        if self.verify == Verify::WholeStripes {
            by_stripe
                .iter()
                .for_each(|pieces| self.suspect(segment, &pieces[0].stripe));
        }
        let undecided = (0..grid.stripes.len()).filter(|row| grid.outlook(*row) == Outlook::Undecided);
        let undecided = undecided
            .map(|row| (grid.stripes[row].at, source.names_of(grid.unanswered(row))))
            .collect();
        Ok(Loaded {
            pieces: loaded,
            undecided,
        })
    }
}
