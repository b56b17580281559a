//! The header of a piece, and the coding of a stripe into pieces.
//! Data is hashed once; the HMAC covers the header and its place, so a piece is valid nowhere else.

use std::mem;
use std::sync::Arc;

use bytes::Bytes;

use crate::backend::buffer::page_padding;
use crate::coding::codec::{CodecError, CodecKind, Geometry};
use crate::coding::layout::{Arrangement, HEADER_LEN, Segment, SpanKind, Stripe, codec_of};
use crate::error::{Error, Result};
use crate::ids::PoolId;
use crate::keys::{Cipher, Hash, Keys, hash, hash_each, prefix};
use crate::shards::evidence::Fault;

// A header has its fields, the hash of its piece, its stripe's digests, and an HMAC of those three.
const FIELDS_LEN: usize = 16;
const DIGESTS_AT: usize = 48;
const SIGNED_LEN: usize = 96;

/// Digests of a stripe's data hashes (32 bytes) and parity hashes (16), the same in all its pieces.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Digests([u8; 48]);

impl Digests {
    fn new(data: &[Hash], parity: &[Hash]) -> Self {
        let both = [hash(data.as_flattened()), hash(parity.as_flattened())];
        Self(prefix(both.as_flattened()))
    }

    pub fn match_data(&self, hashes: &[Hash]) -> bool {
        hash(hashes.as_flattened()) == self.0[..32]
    }

    pub(super) fn match_parity(&self, hashes: &[Hash]) -> bool {
        hash(hashes.as_flattened())[..16] == self.0[32..]
    }
}

/// What an authentic header says of its stripe, for reading a log whose layout is not yet known.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Outline {
    pub kind: SpanKind,
    pub codec: CodecKind,
    pub arrangement: Arrangement,
    pub len: usize,
    /// The length of the whole span, unless it is data.
    pub span_len: u64,
}

/// Signs and checks the pieces of one segment.
#[derive(Clone)]
pub struct Signer {
    keys: Arc<Keys>,
    /// The pool and the segment, which every HMAC covers.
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
    let code = stripe.arrangement.code(codec);
    fields[..6].copy_from_slice(&[b'P', stripe.span.kind as u8, code, data, parity, column as u8]);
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
    pub(super) fn sign(&self, stripe: &Stripe, column: usize, hashes: &[Hash], digests: Digests, headers: &mut [u8]) {
        for (row, (header, hash)) in headers.chunks_exact_mut(HEADER_LEN).zip(hashes).enumerate() {
            let (signed, tag) = header.split_at_mut(SIGNED_LEN);
            signed[..FIELDS_LEN].copy_from_slice(&fields(stripe, column, row));
            signed[FIELDS_LEN..DIGESTS_AT].copy_from_slice(hash);
            signed[DIGESTS_AT..].copy_from_slice(&digests.0);
            tag.copy_from_slice(&self.keys.sign(&[&self.place, &stripe.at.to_le_bytes(), signed]));
        }
    }

    /// Checks a header against its place, and against `hash`, the hash of the piece's bytes.
    pub fn check(
        &self,
        stripe: &Stripe,
        column: usize,
        row: usize,
        header: &[u8; HEADER_LEN],
        hash: &Hash,
    ) -> Result<Digests, Fault> {
        if stated_hash(header) != *hash {
            let is_blank = header.iter().all(|byte| *byte == 0);
            return Err(if is_blank { Fault::Missing } else { Fault::Bitrot });
        }
        if header[..FIELDS_LEN] != fields(stripe, column, row) {
            return Err(Fault::Inconsistent);
        }
        if !self.is_authentic(stripe.at, header) {
            return Err(Fault::Forged);
        }
        Ok(Digests(prefix(&header[DIGESTS_AT..])))
    }

    /// The k, the m and the column that a header claims. Only `outline` can tell whether it is authentic.
    pub fn claimed_place(header: &[u8; HEADER_LEN]) -> (u8, u8, usize) {
        (header[3], header[4], header[5].into())
    }

    /// Reads the first header of a stripe at `at`, if it is an authentic one.
    pub fn outline(&self, at: u64, header: &[u8; HEADER_LEN]) -> Option<Outline> {
        let is_ours = header[0] == b'P' && header[3..5] == [self.geometry.data, self.geometry.parity];
        let (codec, arrangement) = Arrangement::from_code(header[2])?;
        let outline = Outline {
            kind: *[SpanKind::Data, SpanKind::Record, SpanKind::Map].get(usize::from(header[1]))?,
            codec,
            arrangement,
            len: u32::from_le_bytes(prefix(&header[8..])) as usize,
            span_len: u32::from_le_bytes(prefix(&header[12..])).into(),
        };
        (is_ours && self.is_authentic(at, header)).then_some(outline)
    }

    /// Given each column's bytes of one stripe with the payload in place, fills in parity and headers.
    pub(super) fn complete(&self, stripe: &Stripe, columns: &mut [&mut [u8]]) -> Result<Digests> {
        let pieces = stripe.shape.pieces;
        let (mut headers, mut chunks): (Vec<_>, Vec<_>) = columns
            .iter_mut()
            .map(|column| column.split_at_mut(HEADER_LEN * pieces))
            .unzip();
        stripe.order_by_role(&mut chunks);
        stripe.order_by_role(&mut headers);
        add_parity(stripe, &mut chunks)?;
        let hashes = hash_each(chunks.iter().flat_map(|chunk| chunk.chunks(stripe.piece_len())));
        Ok(self.sign_stripe(stripe, &hashes, &mut headers))
    }

    /// The hashes and the headers are in the order of the roles.
    fn sign_stripe(&self, stripe: &Stripe, hashes: &[Hash], headers: &mut [&mut [u8]]) -> Digests {
        let (data, parity) = hashes.split_at(stripe.geometry.k() * stripe.shape.pieces);
        let digests = Digests::new(data, parity);
        for ((column, headers), hashes) in stripe.columns().zip(headers).zip(hashes.chunks(stripe.shape.pieces)) {
            self.sign(stripe, column, hashes, digests, headers);
        }
        digests
    }

    /// Codes consecutive stripes into the bytes that each column's file gets. Each comes with the payload
    /// of its span from its own start on.
    pub fn encode(&self, stripes: &[(Stripe, &[u8])], cipher: Option<&Cipher>) -> Result<Vec<Bytes>> {
        let total = disk_len(stripes);
        let mut columns: Vec<Vec<u8>> = (0..self.geometry.width()).map(|_| page_padding(total)).collect();
        // Two stripes at a time stay in the CPU's cache, and give the four-way hash full sets of pieces.
        for pair in stripes.chunks(2) {
            for (stripe, payload) in pair {
                append_stripe(&mut columns, stripe, payload, cipher)?;
            }
            self.sign_appended(&mut columns, pair);
        }
        let without_padding = |column: Vec<u8>| {
            let padding = column.len() - total;
            Bytes::from(column).slice(padding..)
        };
        Ok(columns.into_iter().map(without_padding).collect())
    }

    /// Fills in the blank headers of the stripes that the columns end with.
    fn sign_appended(&self, columns: &mut [Vec<u8>], stripes: &[(Stripe, &[u8])]) {
        let len = disk_len(stripes);
        let mut tails: Vec<&mut [u8]> = Vec::with_capacity(columns.len());
        for column in columns {
            let start = column.len() - len;
            tails.push(&mut column[start..]);
        }

        let mut headers = Vec::new();
        let mut pieces = Vec::new();
        for (stripe, _) in stripes {
            for column in stripe.columns() {
                let tail = &mut tails[column];
                let (chunk, after) = mem::take(tail).split_at_mut(stripe.disk_len());
                *tail = after;
                let (chunk_headers, body) = chunk.split_at_mut(HEADER_LEN * stripe.shape.pieces);
                headers.push(chunk_headers);
                pieces.extend(body.chunks(stripe.piece_len()));
            }
        }

        let all_hashes = hash_each(pieces.into_iter());
        let mut hashes = all_hashes.as_slice();
        for ((stripe, _), headers) in stripes.iter().zip(headers.chunks_mut(self.geometry.width())) {
            let (own, later) = hashes.split_at(headers.len() * stripe.shape.pieces);
            hashes = later;
            self.sign_stripe(stripe, own, headers);
        }
    }
}

/// The bytes that the stripes take in each column.
fn disk_len(stripes: &[(Stripe, &[u8])]) -> usize {
    stripes.iter().map(|(stripe, _)| stripe.disk_len()).sum()
}

/// Appends one stripe to the columns: blank headers, payload and parity.
fn append_stripe(columns: &mut [Vec<u8>], stripe: &Stripe, payload: &[u8], cipher: Option<&Cipher>) -> Result<()> {
    let mut chunks = Vec::with_capacity(columns.len());
    for (index, column) in columns.iter_mut().enumerate() {
        let body_at = column.len() + HEADER_LEN * stripe.shape.pieces;
        let chunk = stripe.chunk(index);
        column.resize(body_at, 0);
        column.extend_from_slice(&payload[(chunk.start - stripe.start) as usize..(chunk.end - stripe.start) as usize]);
        if let Some(cipher) = cipher
            && !chunk.is_empty()
        {
            cipher.apply(stripe.at, stripe.offset_within(chunk.start), &mut column[body_at..]);
        }
        column.resize(body_at + stripe.shape.chunk_len, 0);
        chunks.push(&mut column[body_at..]);
    }
    stripe.order_by_role(&mut chunks);
    add_parity(stripe, &mut chunks)
}

/// Given a stripe's chunks by role, with the payload in place, fills in the rest of them.
fn add_parity(stripe: &Stripe, chunks: &mut [&mut [u8]]) -> Result<()> {
    let codec = codec_of(stripe.geometry)?;
    codec.encode(chunks).map_err(|CodecError(why)| Error::Corrupt(why))
}
