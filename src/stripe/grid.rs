//! Verified pieces, and the stripes that they make up. A `Part` can only be made here, by verification or by
//! a reconstruction that matches its digest, so the layers above never see unchecked bytes.

use std::ops::Range;

use bytes::Bytes;

use super::piece::{Digests, Signer};
use crate::coding::layout::{HEADER_LEN, Stripe, codec_of};
use crate::error::Dismiss;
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
#[derive(Clone)]
pub struct Want {
    pub stripe: Stripe,
    pub rows: Range<usize>,
}

pub type Answer = Result<Part, Flaw>;

/// What a shard gave for one want.
struct Unverified<'a> {
    headers: &'a Bytes,
    body: &'a Bytes,
}

/// Whole chunks of some stripes. Its methods name a stripe by its index.
pub struct Grid {
    pub stripes: Vec<Stripe>,
    /// For each stripe a cell per column, `None` until it is asked for.
    pub cells: Vec<Vec<Option<Answer>>>,
}

/// The absent data chunks of a grid's stripe, in order, as the codec gave them. They are not verified yet.
struct Decoded {
    index: usize,
    chunks: Vec<Vec<u8>>,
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

impl Want {
    pub fn whole_chunk(stripe: Stripe) -> Self {
        Self {
            stripe,
            rows: 0..stripe.shape.pieces,
        }
    }

    pub fn body_len(&self) -> usize {
        self.stripe.piece_len() * self.rows.len()
    }

    /// Where its headers are in the file, and where its pieces are.
    pub fn file_ranges(&self) -> [Range<u64>; 2] {
        let Self { stripe, rows } = self;
        let within = |base: u64, unit: usize| base + (rows.start * unit) as u64..base + (rows.end * unit) as u64;
        [
            within(stripe.at, HEADER_LEN),
            within(stripe.body_at(), stripe.piece_len()),
        ]
    }
}

impl<'a> Unverified<'a> {
    /// From what was read of a want's two `file_ranges`. Unless both were answered for, nothing is proven.
    fn new(found: &'a [Result<Bytes, Flaw>]) -> Result<Self, Flaw> {
        if let [Ok(headers), Ok(body)] = found {
            Ok(Self { headers, body })
        } else if found.contains(&Err(Flaw::NoAnswer)) {
            Err(Flaw::NoAnswer)
        } else {
            Err(Flaw::MISSING)
        }
    }

    /// Checks each header against its place and the hash of its piece. One bad piece spoils the whole part.
    fn verify(self, signer: &Signer, column: usize, want: &Want, hashes: Vec<Hash>) -> Answer {
        let (headers, _) = self.headers.as_chunks();
        let mut digests = None;
        for ((row, header), hash) in want.rows.clone().zip(headers).zip(&hashes) {
            let stated = signer
                .check(&want.stripe, column, row, header, hash)
                .map_err(Flaw::Bad)?;
            digests = Some(stated);
        }
        Ok(Part {
            rows: want.rows.clone(),
            body: self.body.clone(),
            hashes,
            digests: digests.ok_or(Flaw::MISSING)?,
        })
    }
}

/// Checks what a shard gave for the `file_ranges` of each want.
pub(super) fn verify(signer: &Signer, column: usize, wants: &[Want], found: &[Result<Bytes, Flaw>]) -> Vec<Answer> {
    let given: Vec<Result<Unverified, Flaw>> = found.chunks(2).map(Unverified::new).collect();
    // The hash is fastest on several pieces at once, so those of all wants go together.
    let pieces = wants.iter().zip(&given).filter_map(|(want, given)| match given {
        Ok(given) => Some(given.body.chunks(want.stripe.piece_len())),
        // It has nothing to hash, and its flaw is its answer.
        Err(_) => None,
    });
    let mut all_hashes = hash_each(pieces.flatten()).into_iter();

    let mut answers = Vec::with_capacity(wants.len());
    for (want, given) in wants.iter().zip(given) {
        match given {
            Ok(given) => {
                let hashes = all_hashes.by_ref().take(want.rows.len()).collect();
                answers.push(given.verify(signer, column, want, hashes));
            }
            Err(flaw) => answers.push(Err(flaw)),
        }
    }
    answers
}

impl Grid {
    pub fn new(stripes: Vec<Stripe>) -> Self {
        let cells = stripes
            .iter()
            .map(|stripe| vec![None; stripe.geometry.width()])
            .collect();
        Self { stripes, cells }
    }

    pub fn indices(&self) -> Range<usize> {
        0..self.stripes.len()
    }

    pub fn is_asked(&self, index: usize, column: usize) -> bool {
        self.cells[index][column].is_some()
    }

    pub fn good(&self, index: usize, column: usize) -> Option<&Part> {
        match &self.cells[index][column] {
            Some(Ok(part)) => Some(part),
            Some(Err(_)) | None => None,
        }
    }

    pub fn good_count(&self, index: usize) -> usize {
        self.cells[index]
            .iter()
            .filter(|cell| matches!(cell, Some(Ok(_))))
            .count()
    }

    /// Whether a stripe has fewer than k good chunks.
    pub fn is_short(&self, index: usize) -> bool {
        self.outlook(index) != Outlook::Readable
    }

    /// The columns of a stripe that were asked for and are not good.
    pub fn flaws(&self, index: usize) -> impl Iterator<Item = (usize, Flaw)> {
        let cells = self.cells[index].iter().enumerate();
        cells.filter_map(|(column, cell)| match cell {
            Some(Err(flaw)) => Some((column, *flaw)),
            Some(Ok(_)) | None => None,
        })
    }

    /// The columns of a stripe about which nothing is known, whether they were asked for or not.
    pub fn unanswered(&self, index: usize) -> impl Iterator<Item = usize> {
        let cells = self.cells[index].iter().enumerate();
        cells
            .filter(|(_, cell)| matches!(cell, None | Some(Err(Flaw::NoAnswer))))
            .map(|(column, _)| column)
    }

    pub fn outlook(&self, index: usize) -> Outlook {
        Outlook::of(
            self.good_count(index),
            self.unanswered(index).count(),
            self.stripes[index].geometry.k(),
        )
    }

    /// Reconstructs the absent data chunks of each stripe that has k good ones. A reconstruction is
    /// accepted only if it matches the stripe's digest, so a codec fault cannot pass as data.
    /// The flaws of the chunks that it replaces are forgotten.
    pub fn decode(&mut self) {
        let all_decoded: Vec<Decoded> = self.indices().filter_map(|index| self.run_codec(index)).collect();
        // The hash is fastest on several pieces at once, so those of all stripes go together.
        let pieces = all_decoded.iter().flat_map(|decoded| self.pieces_of(decoded));
        let all_hashes = hash_each(pieces);
        let mut later_hashes = all_hashes.as_slice();
        for decoded in all_decoded {
            let (hashes, rest) = later_hashes.split_at(self.pieces_of(&decoded).count());
            later_hashes = rest;
            self.accept_if_sound(decoded, hashes);
        }
    }

    /// Decodes a stripe, if it lacks data chunks and has enough others.
    fn run_codec(&self, index: usize) -> Option<Decoded> {
        let geometry = self.stripes[index].geometry;
        let present: Vec<Option<&[u8]>> = self.stripes[index]
            .columns()
            .map(|column| self.good(index, column).map(|part| &part.body[..]))
            .collect();
        let lacks_data = present[..geometry.k()].contains(&None);
        if !lacks_data || self.is_short(index) {
            return None;
        }
        let reason = "the chunks stay absent, and whoever needs them reports the loss";
        let codec = codec_of(geometry).ok_because(reason)?;
        let chunks = codec.decode(&present).ok_because(reason)?;
        Some(Decoded { index, chunks })
    }

    fn pieces_of<'a>(&self, decoded: &'a Decoded) -> impl Iterator<Item = &'a [u8]> + use<'a> {
        let piece_len = self.stripes[decoded.index].piece_len();
        decoded.chunks.iter().flat_map(move |chunk| chunk.chunks(piece_len))
    }

    /// Puts decoded chunks in their cells, if with them the stripe's data matches the digest in its headers.
    fn accept_if_sound(&mut self, decoded: Decoded, hashes: &[Hash]) {
        let index = decoded.index;
        let Some(digests) = self.digests(index) else {
            return;
        };
        let data = self.data_with(decoded, hashes, digests);
        let data_hashes: Vec<Hash> = data.iter().flat_map(Part::hashes).copied().collect();
        if !digests.match_data(&data_hashes) {
            log::error!("a reconstruction did not match its stripe's digest, and was thrown away");
            return;
        }
        for (column, part) in self.stripes[index].data_columns().zip(data) {
            self.cells[index][column] = Some(Ok(part));
        }
    }

    /// A stripe's digests, which any good chunk has.
    fn digests(&self, index: usize) -> Option<Digests> {
        let width = self.stripes[index].geometry.width();
        (0..width)
            .find_map(|column| self.good(index, column))
            .map(Part::digests)
    }

    /// A stripe's data chunks in order: the good ones, and the decoded ones in the gaps.
    fn data_with(&self, decoded: Decoded, mut hashes: &[Hash], digests: Digests) -> Vec<Part> {
        let stripe = &self.stripes[decoded.index];
        let mut chunks = decoded.chunks.into_iter();
        let mut data = Vec::with_capacity(stripe.geometry.k());
        for column in stripe.data_columns() {
            if let Some(part) = self.good(decoded.index, column) {
                data.push(part.clone());
            } else if let Some(chunk) = chunks.next() {
                let (own, later) = hashes.split_at(chunk.len().div_ceil(stripe.piece_len()));
                hashes = later;
                data.push(Part {
                    rows: 0..stripe.shape.pieces,
                    body: chunk.into(),
                    hashes: own.to_vec(),
                    digests,
                });
            }
        }
        data
    }
}
