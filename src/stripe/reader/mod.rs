//! Reads payload out of segments. A healthy read asks only the shards that hold its pieces; a bad or
//! absent piece is reconstructed, and its stripe is queued for healing.

mod ahead;
mod load;

use std::collections::BTreeSet;
use std::mem;
use std::ops::Range;
use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;

pub use self::ahead::{Hold, Stretch};
use self::load::{PieceAt, pieces_in};
use super::cache::{Lookup, Need, PieceCache};
use super::fetch::Source;
use crate::backend::disk::Threading;
use crate::backend::workers::Workers;
use crate::coding::layout::{Segment, Span, Stripe};
use crate::error::Result;
use crate::ids::SegmentNo;
use crate::keys::Cipher;
use crate::shards::health::ReadError;
use crate::shards::set::ShardSet;
use crate::wire::ensure;

/// Stripes that may wait for healing. A scrub finds any that do not fit.
const SUSPECT_LIMIT: usize = 1 << 16;
/// For readahead that needs a decode.
const READAHEAD_THREADS: usize = 4;
/// How much of a record or a map is read at a time.
const SPAN_STEP_BYTES: u64 = 4 << 20;

/// A stripe to look at again.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Suspect {
    pub segment: SegmentNo,
    pub span: Span,
    /// A byte of the span that it holds.
    pub start: u64,
    /// The column whose bad chunk the read has counted already, if any.
    pub blamed: Option<usize>,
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

/// The buffer that a read fills.
struct Output<'a> {
    bytes: &'a mut [u8],
    /// Its part of the span.
    wanted: Range<u64>,
    /// The cache holds ciphertext, which is decrypted as it is copied out.
    cipher: Option<&'a Cipher>,
}

impl Output<'_> {
    /// Copies as much of a piece's payload as is wanted.
    fn copy_from(&mut self, piece: &PieceAt, payload: &[u8]) {
        let held = piece.range();
        let start = held.start.max(self.wanted.start);
        let end = held.end.min(self.wanted.end);
        let counted_from = |base: u64| (start - base) as usize..(end - base) as usize;
        let part = &mut self.bytes[counted_from(self.wanted.start)];
        part.copy_from_slice(&payload[counted_from(held.start)]);
        if let Some(cipher) = self.cipher {
            cipher.apply(piece.stripe.at, piece.stripe.offset_within(start), part);
        }
    }
}

impl Reader {
    pub fn new(set: &Arc<ShardSet>, cache_bytes: usize, verify: Verify) -> Arc<Self> {
        let threads = match set.transport().threading {
            Threading::OwnThreads => READAHEAD_THREADS,
            Threading::InCaller => 0,
        };
        let readahead = Workers::new("readahead", threads);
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
        ensure(wanted.end <= span.len, "a read runs past the end of its span")?;
        if out.is_empty() {
            return Ok(());
        }
        let cipher = self.set.is_encrypted().then(|| self.set.keys().cipher(segment.id));
        let mut output = Output {
            bytes: out,
            wanted: wanted.clone(),
            cipher: cipher.as_ref(),
        };
        let mut absent = Vec::new();
        for piece in pieces_in(segment.layout()?, span, wanted) {
            match self.cache.get(piece.key(segment), since) {
                Lookup::Found(payload) => output.copy_from(&piece, &payload),
                Lookup::Absent => absent.push(piece),
                Lookup::Hung(disk) => {
                    let failure = ReadError {
                        at: piece.stripe.at,
                        error: disk.give_up(),
                    };
                    self.set
                        .read_failed(segment.shards[piece.column], segment.number, &failure);
                    absent.push(piece);
                }
            }
        }
        if absent.is_empty() {
            return Ok(());
        }
        let source = Source::new(&self.set, segment, None)?;
        let _in_demand = source.note_demand(absent.iter().map(|piece| piece.column));
        let loaded = self.load(&source, absent.clone(), Need::Now);
        self.cache.deliver(&loaded.pieces, Need::Now);
        for piece in &absent {
            let Some(payload) = loaded.pieces.get(&piece.key(segment)) else {
                return Err(loaded.error_for(segment, piece));
            };
            output.copy_from(piece, payload);
        }
        Ok(())
    }

    /// Reads a whole record or map. Memory grows only as its stripes prove to exist.
    pub fn read_span(&self, segment: &Arc<Segment>, span: Span) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        while (bytes.len() as u64) < span.len {
            let offset = bytes.len() as u64;
            let end = span.len.min(offset + SPAN_STEP_BYTES);
            bytes.resize(end as usize, 0);
            self.read(segment, span, offset, &mut bytes[offset as usize..], None)?;
        }
        Ok(bytes)
    }

    /// Takes the stripes that reads have found wanting.
    pub fn take_suspects(&self) -> BTreeSet<Suspect> {
        mem::take(&mut self.suspects.lock())
    }

    /// Queues a stripe for healing.
    fn suspect(&self, segment: &Segment, stripe: &Stripe, blamed: Option<usize>) {
        let mut suspects = self.suspects.lock();
        if suspects.len() >= SUSPECT_LIMIT {
            return;
        }
        let is_new = suspects.insert(Suspect {
            segment: segment.number,
            span: stripe.span,
            start: stripe.start,
            blamed,
        });
        if is_new {
            self.set.work_bell().ring();
        }
    }
}
