//! Loads the pieces that the cache lacks. Each is asked of its own shard first, and only a stripe for which
//! that fails is gathered whole and decoded.

use std::iter;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use rustc_hash::FxHashMap;

use super::{Reader, Verify};
use crate::backend::disk::Disk;
use crate::coding::layout::{Layout, Segment, Span, Stripe};
use crate::error::Error;
use crate::ids::Slot;
use crate::shards::evidence::{Flaw, Outlook};
use crate::stripe::cache::{Need, PieceKey};
use crate::stripe::fetch::Source;
use crate::stripe::grid::{Answer, Grid, Part, Want};

/// Where a piece of payload is in its segment.
#[derive(Clone, Copy)]
pub(super) struct PieceAt {
    pub(super) stripe: Stripe,
    pub(super) column: usize,
    row: usize,
}

/// What a read of some pieces has brought.
#[derive(Default)]
pub(super) struct Loaded {
    pub(super) pieces: FxHashMap<PieceKey, Bytes>,
    /// The stripes that are short for want of an answer, by file offset, with the shards that gave none.
    undecided: FxHashMap<u64, String>,
}

/// The pieces that are wanted of one stripe.
struct StripeRead<'a> {
    pieces: &'a [PieceAt],
    /// Some piece is not to be had from its own shard, or is better not asked of it.
    needs_decode: bool,
}

/// An answer that stands for a whole chunk, so that a decode need not ask for it again.
struct KnownChunk {
    /// The index of its `StripeRead`.
    read: usize,
    column: usize,
    answer: Answer,
}

impl PieceAt {
    pub(super) fn key(&self, segment: &Segment) -> PieceKey {
        PieceKey {
            segment: segment.number,
            stripe_at: self.stripe.at,
            column: self.column as u16,
            row: self.row as u16,
        }
    }

    /// Sorts pieces in the order of the files.
    pub(super) fn place(&self) -> (u64, usize, usize) {
        (self.stripe.at, self.column, self.row)
    }

    /// Its part of the span.
    pub(super) fn range(&self) -> Range<u64> {
        self.stripe.piece(self.column, self.row)
    }
}

/// The pieces that hold `range` of the span, in the order of the payload.
pub(super) fn pieces_in(layout: Layout, span: Span, range: Range<u64>) -> impl Iterator<Item = PieceAt> {
    let holding = move |offset: u64| {
        if offset >= range.end.min(span.len) {
            return None;
        }
        let stripe = layout.stripe(span, offset);
        let (column, row) = stripe.piece_at(offset);
        Some(PieceAt { stripe, column, row })
    };
    iter::successors(holding(range.start), move |piece| holding(piece.range().end))
}

impl Loaded {
    /// Why a piece that was asked for is not here.
    pub(super) fn error_for(&self, segment: &Segment, piece: &PieceAt) -> Error {
        let at = piece.stripe.at;
        let what = format!("too few good pieces at byte {at} of {}", segment.file_name());
        match self.undecided.get(&at) {
            Some(shards) => Error::Unanswered(format!("{what}, with no answer from {shards}")),
            None => Error::Lost(what),
        }
    }

    /// Takes the payload of each piece of a part.
    pub(super) fn add_part(&mut self, segment: &Segment, stripe: Stripe, column: usize, part: &Part) {
        for (position, row) in part.rows().enumerate() {
            let start = position * stripe.piece_len();
            let held = stripe.piece(column, row);
            let payload = part.body().slice(start..start + (held.end - held.start) as usize);
            self.pieces
                .insert(PieceAt { stripe, column, row }.key(segment), payload);
        }
    }

    /// Takes every good data chunk of a grid, whether or not it was wanted.
    fn add_data(&mut self, segment: &Segment, grid: &Grid) {
        for (index, stripe) in grid.stripes.iter().enumerate() {
            for column in stripe.data_columns() {
                if let Some(part) = grid.good(index, column) {
                    self.add_part(segment, *stripe, column, part);
                }
            }
        }
    }

    fn note_undecided(&mut self, source: &Source, grid: &Grid) {
        for (index, stripe) in grid.stripes.iter().enumerate() {
            if grid.outlook(index) == Outlook::Undecided {
                self.undecided
                    .insert(stripe.at, source.names_of(grid.unanswered(index)));
            }
        }
    }
}

impl StripeRead<'_> {
    fn stripe(&self) -> Stripe {
        self.pieces[0].stripe
    }
}

/// For each column, whether its own shard is to be asked. Decoding from local shards, where there are enough,
/// beats asking a remote one.
pub(super) fn is_direct(source: &Source, disks: &[Option<Arc<Disk>>]) -> Vec<bool> {
    let local_count = disks.iter().flatten().filter(|disk| !disk.is_remote()).count();
    let is_worth_asking = |disk: &Arc<Disk>| local_count < source.segment.geometry.k() || !disk.is_remote();
    disks
        .iter()
        .map(|disk| disk.as_ref().is_some_and(is_worth_asking))
        .collect()
}

/// Groups the pieces by stripe.
fn plan_reads<'a>(source: &Source, pieces: &'a [PieceAt]) -> Vec<StripeRead<'a>> {
    let is_direct = is_direct(source, &source.disks());
    let by_stripe = pieces.chunk_by(|a, b| a.stripe.at == b.stripe.at);
    by_stripe
        .map(|pieces| StripeRead {
            pieces,
            needs_decode: !pieces.iter().all(|piece| is_direct[piece.column]),
        })
        .collect()
}

/// What to ask for in order to get pieces of one column, which are in the order of its file.
pub(super) fn wants_of(pieces: &[PieceAt]) -> Vec<Want> {
    let want = |of_stripe: &[PieceAt]| Want {
        stripe: of_stripe[0].stripe,
        rows: of_stripe[0].row..of_stripe[of_stripe.len() - 1].row + 1,
    };
    pieces.chunk_by(|a, b| a.stripe.at == b.stripe.at).map(want).collect()
}

/// Asks each piece of its own shard, in the stripes that need no decode so far. Those with a flaw then do.
fn read_directly(source: &Source, reads: &mut [StripeRead], loaded: &mut Loaded) -> Vec<KnownChunk> {
    let width = source.segment.shards.len();
    let mut wants: Vec<Vec<Want>> = vec![Vec::new(); width];
    // For each want, the index of its read.
    let mut wanted_by: Vec<Vec<usize>> = vec![Vec::new(); width];
    for (index, read) in reads.iter().enumerate() {
        if read.needs_decode {
            continue;
        }
        for in_column in read.pieces.chunk_by(|a, b| a.column == b.column) {
            let column = in_column[0].column;
            wants[column].extend(wants_of(in_column));
            wanted_by[column].push(index);
        }
    }

    let mut known = Vec::new();
    for (column, answers) in source.fetch(wants).into_iter().enumerate() {
        for (&read, answer) in wanted_by[column].iter().zip(answers) {
            let stripe = reads[read].stripe();
            if let Ok(part) = &answer {
                loaded.add_part(&source.segment, stripe, column, part);
                if part.rows().len() < stripe.shape.pieces {
                    // A decode takes only whole chunks.
                    continue;
                }
            } else {
                // The flaw goes into the grid, and is counted from there.
                reads[read].needs_decode = true;
            }
            known.push(KnownChunk { read, column, answer });
        }
    }
    known
}

/// A grid of the stripes that need a decode, with the answers that they have had already.
fn grid_to_decode(reads: &[StripeRead], known: Vec<KnownChunk>) -> Grid {
    let to_decode: Vec<usize> = (0..reads.len()).filter(|read| reads[*read].needs_decode).collect();
    let mut grid = Grid::new(to_decode.iter().map(|read| reads[*read].stripe()).collect());
    for chunk in known {
        // A stripe that is not found has been read without trouble.
        if let Ok(index) = to_decode.binary_search(&chunk.read) {
            grid.cells[index][chunk.column] = Some(chunk.answer);
        }
    }
    grid
}

impl Reader {
    /// Returns as many of the pieces as can be had, and perhaps some of their neighbours.
    pub(super) fn load(&self, source: &Source, mut pieces: Vec<PieceAt>, need: Need) -> Loaded {
        let segment = &source.segment;
        let mut loaded = Loaded::default();
        pieces.sort_unstable_by_key(PieceAt::place);
        let mut reads = plan_reads(source, &pieces);
        let known = read_directly(source, &mut reads, &mut loaded);
        let mut grid = grid_to_decode(&reads, known);
        if !grid.stripes.is_empty() {
            source.gather(&mut grid);
            // Faults are noted first, because decoding replaces the bad chunks.
            if !self.forgives {
                self.note_faults(segment, &grid, need);
            }
            grid.decode();
            loaded.add_data(segment, &grid);
        }
        self.note_read(segment, reads.iter().map(StripeRead::stripe));
        loaded.note_undecided(source, &grid);
        loaded
    }

    /// Queues stripes that have been read for a check of their other pieces, if the pool is to check those.
    pub(super) fn note_read(&self, segment: &Segment, stripes: impl Iterator<Item = Stripe>) {
        if self.verify == Verify::WholeStripes {
            for stripe in stripes {
                self.suspect(segment, &stripe, None);
            }
        }
    }

    /// Counts the bad chunks that a read has met, and queues the stripes that can be healed.
    fn note_faults(&self, segment: &Segment, grid: &Grid, need: Need) {
        for (index, stripe) in grid.stripes.iter().enumerate() {
            let outlook = grid.outlook(index);
            if outlook != Outlook::Readable && need == Need::Perhaps {
                // It may hold nothing but waste. If it is wanted, the read that wants it reports it.
                continue;
            }
            for (column, flaw) in grid.flaws(index) {
                let slot = segment.shards[column];
                if !self.is_to_blame(slot, flaw) {
                    continue;
                }
                self.set.blame(slot, segment.number, flaw.reported(), 1);
                let is_worth_healing = match outlook {
                    Outlook::Readable => true,
                    // Healing a stripe that is short can only mark its shard stale, which is needed once.
                    Outlook::Undecided => flaw != Flaw::NoAnswer && !self.set.lags_at(slot, segment.number),
                    Outlook::Lost => false,
                };
                if is_worth_healing {
                    self.suspect(segment, stripe, Some(column));
                }
            }
            if outlook == Outlook::Lost && !self.set.has_trouble() {
                self.set.note_loss();
            }
        }
    }

    /// Whether a flaw counts against the shard. It does not if the shard cannot be read at all.
    fn is_to_blame(&self, slot: Slot, flaw: Flaw) -> bool {
        let Some(disk) = self.set.readable(slot) else {
            return false;
        };
        // A request to a store that has failed says nothing against the object.
        flaw != Flaw::NoAnswer || !disk.is_remote()
    }
}
