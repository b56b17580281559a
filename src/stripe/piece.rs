//! The header of a piece, and the coding of a stripe into pieces.
//! Data is hashed once; the HMAC covers the header and its place, so a piece is valid nowhere else.

use std::sync::Arc;

use bytes::Bytes;

use crate::backend::buffer::page_padding;
use crate::coding::codec::{CodecKind, Geometry};
use crate::coding::layout::{HEADER_LEN, Segment, SpanKind, Stripe, codec_of};
use crate::error::{Error, Result};
use crate::ids::PoolId;
use crate::keys::{Cipher, Hash, Keys, hash, hash_each, prefix};
use crate::shards::evidence::Fault;

const FIELDS_LEN: usize = 16;
const SIGNED_LEN: usize = 96;

/// Digests of a stripe's data hashes (32 bytes) and parity hashes (16), the same in all its pieces.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Digests([u8; 48]);

impl Digests {
    fn new(data: &[Hash], parity: &[Hash]) -> Self {
        Self(prefix(
            [hash(data.as_flattened()), hash(parity.as_flattened())].as_flattened(),
        ))
    }

    pub fn match_data(&self, hashes: &[Hash]) -> bool {
        hash(hashes.as_flattened()) == self.0[..32]
    }

    pub fn match_parity(&self, hashes: &[Hash]) -> bool {
        hash(hashes.as_flattened())[..16] == self.0[32..]
    }
}

/// What an authentic header says of its stripe, for reading a log whose layout is not yet known.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Outline {
    pub kind: SpanKind,
    pub codec: CodecKind,
    pub len: usize,
    /// The length of the whole span, unless it is data.
    pub span_len: u64,
}

/// Signs and checks the pieces of one segment.
#[derive(Clone)]
pub struct Signer {
    keys: Arc<Keys>,
    place: [u8; 40],
    geometry: Geometry,
}

fn fields(stripe: &Stripe, column: usize, row: usize) -> [u8; FIELDS_LEN] {
    let Geometry { codec, data, parity } = stripe.geometry;
    let span_len = if stripe.span.kind == SpanKind::Data {
        0
    } else {
        stripe.span.len as u32
    };
    let mut fields = [0; FIELDS_LEN];
    fields[..6].copy_from_slice(&[b'P', stripe.span.kind as u8, codec as u8, data, parity, column as u8]);
    fields[6..8].copy_from_slice(&(row as u16).to_le_bytes());
    fields[8..12].copy_from_slice(&(stripe.len as u32).to_le_bytes());
    fields[12..].copy_from_slice(&span_len.to_le_bytes());
    fields
}

pub fn stated_hash(header: &[u8; HEADER_LEN]) -> Hash {
    prefix(&header[FIELDS_LEN..])
}

impl Signer {
    pub fn new(keys: Arc<Keys>, pool: PoolId, segment: &Segment) -> Self {
        let place = prefix(&[pool.0.as_slice(), &segment.id.0, &segment.number.0.to_le_bytes()].concat());
        Self {
            keys,
            place,
            geometry: segment.geometry,
        }
    }

    fn is_authentic(&self, stripe_at: u64, header: &[u8; HEADER_LEN]) -> bool {
        self.keys.verify(
            &[&self.place, &stripe_at.to_le_bytes(), &header[..SIGNED_LEN]],
            &header[SIGNED_LEN..],
        )
    }

    /// Writes the headers of one chunk, given the hashes of its pieces.
    pub fn sign(&self, stripe: &Stripe, column: usize, hashes: &[Hash], digests: Digests, headers: &mut [u8]) {
        for (row, (header, hash)) in headers.chunks_exact_mut(HEADER_LEN).zip(hashes).enumerate() {
            let (signed, tag) = header.split_at_mut(SIGNED_LEN);
            signed[..FIELDS_LEN].copy_from_slice(&fields(stripe, column, row));
            signed[FIELDS_LEN..48].copy_from_slice(hash);
            signed[48..].copy_from_slice(&digests.0);
            tag.copy_from_slice(&self.keys.sign(&[&self.place, &stripe.at.to_le_bytes(), signed]));
        }
    }

    /// Checks a header against its place, and against `hash`, the hash of the piece's bytes.
    pub fn check(
        &self,
        stripe: &Stripe,
        (column, row): (usize, usize),
        header: &[u8; HEADER_LEN],
        hash: &Hash,
    ) -> Result<Digests, Fault> {
        if stated_hash(header) != *hash {
            Err(if header.iter().all(|byte| *byte == 0) {
                Fault::Missing
            } else {
                Fault::Bitrot
            })
        } else if header[..FIELDS_LEN] != fields(stripe, column, row) {
            Err(Fault::Inconsistent)
        } else if !self.is_authentic(stripe.at, header) {
            Err(Fault::Forged)
        } else {
            Ok(Digests(prefix(&header[48..])))
        }
    }

    /// The geometry and the column that a header claims. Only `outline` can tell whether it is authentic.
    pub fn claimed_place(header: &[u8; HEADER_LEN]) -> (u8, u8, usize) {
        (header[3], header[4], header[5].into())
    }

    /// Reads the first header of a stripe at `at`, if it is an authentic one.
    pub fn outline(&self, at: u64, header: &[u8; HEADER_LEN]) -> Option<Outline> {
        let ours = header[0] == b'P' && header[3..5] == [self.geometry.data, self.geometry.parity];
        let outline = Outline {
            kind: *[SpanKind::Data, SpanKind::Record, SpanKind::Map].get(usize::from(header[1]))?,
            codec: CodecKind::from_number(header[2])?,
            len: u32::from_le_bytes(prefix(&header[8..])) as usize,
            span_len: u32::from_le_bytes(prefix(&header[12..])).into(),
        };
        (ours && self.is_authentic(at, header)).then_some(outline)
    }

    /// Given each column's bytes of one stripe with the payload in place, fills in parity and headers.
    pub fn complete(&self, stripe: &Stripe, columns: &mut [&mut [u8]]) -> Result<Digests> {
        let pieces = stripe.shape.pieces;
        let (mut headers, mut chunks): (Vec<_>, Vec<_>) = columns
            .iter_mut()
            .map(|column| column.split_at_mut(HEADER_LEN * pieces))
            .unzip();
        codec_of(stripe.geometry)?
            .encode(&mut chunks)
            .map_err(|error| Error::Corrupt(error.0))?;
        let hashes = hash_each(chunks.iter().flat_map(|chunk| chunk.chunks(stripe.piece_len())));
        Ok(self.sign_stripe(stripe, &hashes, &mut headers))
    }

    fn sign_stripe(&self, stripe: &Stripe, hashes: &[Hash], headers: &mut [&mut [u8]]) -> Digests {
        let (data, parity) = hashes.split_at(stripe.geometry.k() * stripe.shape.pieces);
        let digests = Digests::new(data, parity);
        for (column, (headers, hashes)) in headers.iter_mut().zip(hashes.chunks(stripe.shape.pieces)).enumerate() {
            self.sign(stripe, column, hashes, digests, headers);
        }
        digests
    }

    /// Codes consecutive stripes into the bytes that each column's file gets.
    pub fn encode(&self, stripes: &[(Stripe, &[u8])], cipher: Option<&Cipher>) -> Result<Vec<Bytes>> {
        let total: usize = stripes.iter().map(|(stripe, _)| stripe.disk_len()).sum();
        let mut columns: Vec<Vec<u8>> = (0..self.geometry.width()).map(|_| page_padding(total)).collect();
        // Two stripes at a time stay in the CPU's cache, and give the four-way hash full sets of pieces.
        for pair in stripes.chunks(2) {
            let len: usize = pair.iter().map(|(stripe, _)| stripe.disk_len()).sum();
            for (stripe, payload) in pair {
                fill(&mut columns, stripe, payload, cipher)?;
            }
            let mut rests: Vec<&mut [u8]> = columns
                .iter_mut()
                .map(|column| column.rchunks_mut(len).next().unwrap_or_default())
                .collect();
            let (mut headers, mut pieces) = (Vec::new(), Vec::new());
            for (stripe, _) in pair {
                for rest in &mut rests {
                    let (chunk, after) = std::mem::take(rest).split_at_mut(stripe.disk_len());
                    let (header, body) = chunk.split_at_mut(HEADER_LEN * stripe.shape.pieces);
                    headers.push(header);
                    pieces.extend(body.chunks(stripe.piece_len()));
                    *rest = after;
                }
            }
            let hashes = hash_each(pieces.into_iter());
            let mut hashes = hashes.as_slice();
            for ((stripe, _), headers) in pair.iter().zip(headers.chunks_mut(self.geometry.width())) {
                let (own, later) = hashes.split_at(headers.len() * stripe.shape.pieces);
                self.sign_stripe(stripe, own, headers);
                hashes = later;
            }
        }
        Ok(columns
            .into_iter()
            .map(|column| (column.len() - total, column))
            .map(|(padding, column)| Bytes::from(column).slice(padding..))
            .collect())
    }
}

/// Appends one stripe to the columns: blank headers, payload and parity.
fn fill(columns: &mut [Vec<u8>], stripe: &Stripe, payload: &[u8], cipher: Option<&Cipher>) -> Result<()> {
    let mut chunks = Vec::with_capacity(columns.len());
    for (index, column) in columns.iter_mut().enumerate() {
        let body = column.len() + HEADER_LEN * stripe.shape.pieces;
        let part = stripe.column(index);
        column.resize(body, 0);
        column.extend_from_slice(&payload[part.clone()]);
        if let Some(cipher) = cipher.filter(|_| !part.is_empty()) {
            cipher.apply(stripe.at, part.start, &mut column[body..]);
        }
        column.resize(body + stripe.shape.chunk_len, 0);
        chunks.push(&mut column[body..]);
    }
    codec_of(stripe.geometry)?
        .encode(&mut chunks)
        .map_err(|error| Error::Corrupt(error.0))
}
