//! Reads payload out of segments. A healthy read asks only the shards that hold its pieces; a bad or
//! absent piece is reconstructed, and its stripe is queued for healing.

mod load;

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;

use self::load::{Need, PieceAt, pieces_in};
use super::cache::PieceCache;
use crate::backend::workers::Workers;
use crate::coding::layout::{Segment, Span, Stripe};
use crate::error::{Error, Result};
use crate::ids::SegmentNo;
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
}
