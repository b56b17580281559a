//! Loads the pieces that the cache lacks. Each is asked of its own shard first, and only a stripe for which
//! that fails is gathered whole and decoded.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use rustc_hash::FxHashMap;

use super::{Reader, Verify};
use crate::coding::layout::{Segment, Span, Stripe};
use crate::error::Result;
use crate::shards::evidence::{Flaw, Outlook};
use crate::stripe::cache::PieceKey;
use crate::stripe::fetch::Source;
use crate::stripe::grid::{Grid, Part, Want};

#[derive(Clone, Copy)]
pub(super) struct PieceAt {
    pub(super) stripe: Stripe,
    pub(super) column: usize,
    pub(super) row: usize,
}

/// What a read of some pieces has brought.
#[derive(Default)]
pub(super) struct Loaded {
    pub(super) pieces: FxHashMap<PieceKey, Bytes>,
    /// The stripes that are short for want of an answer, by file offset, with the shards that gave none.
    pub(super) undecided: FxHashMap<u64, String>,
}

/// Whether pieces are loaded for a read, or ahead of one.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Need {
    Now,
    Perhaps,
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

    /// Its part of the span.
    pub(super) fn range(&self) -> Range<u64> {
        let within = self.stripe.piece(self.column, self.row);
        self.stripe.start + within.start as u64..self.stripe.start + within.end as u64
    }
}

pub(super) fn pieces_in(segment: &Segment, span: Span, range: Range<u64>) -> Result<Vec<PieceAt>> {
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
    pub(super) fn load(&self, segment: &Arc<Segment>, pieces: &[PieceAt], need: Need) -> Result<Loaded> {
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
