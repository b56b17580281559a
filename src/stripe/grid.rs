//! Verified pieces, and the stripes that they make up. A `Part` can only be made here, by verification or by
//! a reconstruction that matches its digest, so the layers above never see unchecked bytes.

use std::ops::Range;

use bytes::Bytes;

use super::piece::{Digests, Signer};
use crate::coding::layout::{Stripe, codec_of};
use crate::keys::{Hash, hash_each};
use crate::shards::evidence::{Flaw, Outlook};

/// Verified, consecutive pieces of one chunk.
#[derive(Clone)]
pub struct Part {
    rows: Range<usize>,
    body: Bytes,
    hashes: Vec<Hash>,
    digests: Digests,
}

/// Some rows of one stripe's chunk.
pub type Want = (Stripe, Range<usize>);
pub type Answer = Result<Part, Flaw>;

/// Whole chunks of some stripes: a row per stripe, a cell per column, `None` until it is asked for.
pub struct Grid {
    pub stripes: Vec<Stripe>,
    pub cells: Vec<Vec<Option<Answer>>>,
}

impl Part {
    pub fn rows(&self) -> Range<usize> {
        self.rows.clone()
    }

    pub fn body(&self) -> &Bytes {
        &self.body
    }

    pub(super) fn hashes(&self) -> &[Hash] {
        &self.hashes
    }

    pub(super) fn digests(&self) -> Digests {
        self.digests
    }
}

/// Checks what a shard gave for each want: its headers, then its pieces.
pub(super) fn verify(signer: &Signer, column: usize, wants: &[Want], found: &[Result<Bytes, Flaw>]) -> Vec<Answer> {
    let pairs: Vec<Result<(&Bytes, &Bytes), Flaw>> = found
        .chunks(2)
        .map(|pair| match pair {
            [Ok(headers), Ok(body)] => Ok((headers, body)),
            _ if pair.contains(&Err(Flaw::NoAnswer)) => Err(Flaw::NoAnswer),
            _ => Err(Flaw::MISSING),
        })
        .collect();
    let pieces = wants
        .iter()
        .zip(&pairs)
        .filter_map(|((stripe, _), pair)| Some(pair.ok()?.1.chunks(stripe.piece_len())));
    let mut all_hashes = hash_each(pieces.flatten()).into_iter();
    let answer = |((stripe, rows), pair): (&Want, Result<(&Bytes, &Bytes), Flaw>)| {
        let (headers, body) = pair?;
        let hashes: Vec<Hash> = all_hashes.by_ref().take(rows.len()).collect();
        let mut digests = Err(Flaw::MISSING);
        for ((row, header), hash) in rows.clone().zip(headers.as_chunks().0).zip(&hashes) {
            digests = Ok(signer.check(stripe, (column, row), header, hash).map_err(Flaw::Bad)?);
        }
        Ok(Part {
            rows: rows.clone(),
            body: body.clone(),
            hashes,
            digests: digests?,
        })
    };
    wants.iter().zip(pairs).map(answer).collect()
}

impl Grid {
    pub fn new(stripes: Vec<Stripe>) -> Self {
        Self {
            cells: stripes
                .iter()
                .map(|stripe| vec![None; stripe.geometry.width()])
                .collect(),
            stripes,
        }
    }

    pub fn good(&self, row: usize, column: usize) -> Option<&Part> {
        self.cells[row][column].as_ref()?.as_ref().ok()
    }

    pub fn good_count(&self, row: usize) -> usize {
        self.cells[row]
            .iter()
            .filter(|cell| matches!(cell, Some(Ok(_))))
            .count()
    }

    /// The columns of a stripe that were asked for and are not good.
    pub fn flaws(&self, row: usize) -> impl Iterator<Item = (usize, Flaw)> {
        self.cells[row]
            .iter()
            .enumerate()
            .filter_map(|(column, cell)| Some((column, *cell.as_ref()?.as_ref().err()?)))
    }

    /// The columns of a stripe about which nothing is known, whether they were asked for or not.
    pub fn unanswered(&self, row: usize) -> impl Iterator<Item = usize> {
        let cells = self.cells[row].iter().enumerate();
        cells
            .filter(|(_, cell)| matches!(cell, None | Some(Err(Flaw::NoAnswer))))
            .map(|(column, _)| column)
    }

    pub fn outlook(&self, row: usize) -> Outlook {
        Outlook::of(
            self.good_count(row),
            self.unanswered(row).count(),
            self.stripes[row].geometry.k(),
        )
    }

    /// Reconstructs the absent data chunks of each stripe that has k good ones. A reconstruction is
    /// accepted only if it matches the stripe's digest, so a codec fault cannot pass as data.
    pub fn decode(&mut self) {
        let mut decoded = Vec::new();
        for (row, stripe) in self.stripes.iter().enumerate() {
            let chunks: Vec<_> = (0..stripe.geometry.width())
                .map(|column| self.good(row, column).map(|part| &part.body[..]))
                .collect();
            let k = stripe.geometry.k();
            if chunks[..k].contains(&None) && self.good_count(row) >= k {
                decoded.extend(
                    codec_of(stripe.geometry)
                        .ok()
                        .and_then(|codec| codec.decode(&chunks).ok())
                        .map(|chunks| (row, chunks)),
                );
            }
        }
        let pieces = decoded.iter().flat_map(|(row, chunks)| {
            chunks
                .iter()
                .flat_map(|chunk| chunk.chunks(self.stripes[*row].piece_len()))
        });
        let mut all_hashes = hash_each(pieces).into_iter();
        for (row, chunks) in decoded {
            let stripe = self.stripes[row];
            let Some(digests) = (0..stripe.geometry.width())
                .find_map(|column| self.good(row, column))
                .map(Part::digests)
            else {
                continue;
            };
            let mut rebuilt = chunks.into_iter().map(|chunk| {
                let hashes = all_hashes
                    .by_ref()
                    .take(chunk.len().div_ceil(stripe.piece_len()))
                    .collect();
                Part {
                    rows: 0..stripe.shape.pieces,
                    body: chunk.into(),
                    hashes,
                    digests,
                }
            });
            let parts: Vec<Part> = (0..stripe.geometry.k())
                .filter_map(|column| self.good(row, column).cloned().or_else(|| rebuilt.next()))
                .collect();
            rebuilt.for_each(drop);
            if digests.match_data(
                &parts
                    .iter()
                    .flat_map(|part| part.hashes.iter().copied())
                    .collect::<Vec<_>>(),
            ) {
                self.cells[row]
                    .iter_mut()
                    .zip(parts)
                    .for_each(|(cell, part)| *cell = Some(Ok(part)));
            } else {
                log::error!("a reconstruction did not match its stripe's digest, and was thrown away");
            }
        }
    }
}
