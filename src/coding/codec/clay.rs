//! Clay codes with d = k+m-1: one lost chunk is rebuilt from 1/m of each of the others.
//! Sub-chunks are whole disk pages, so the ranges that a repair reads are too.

use std::ops::Range;

use clay_codes::ClayCode;

use super::{ChunkShape, Codec, CodecError, Geometry};
use crate::error::Dismiss;
use crate::text::count;

const PAGE_LEN: usize = 4096;
/// Sub-chunks grow, a page at a time, while a chunk stays within this many pages.
const TARGET_PAGES: usize = 256;
/// At one page each, this many sub-chunks make a chunk of 4 MiB.
const MAX_SUB_CHUNKS: usize = 1024;
/// Pieces come in groups of this many, because their headers fill one page.
const PIECES_PER_GROUP: usize = 32;
const MAX_PIECE_LEN: usize = 64 * 1024;

pub(super) struct Clay {
    geometry: Geometry,
    code: ClayCode,
    sub_chunk_len: usize,
}

/// How many sub-chunks a chunk has (alpha in the Clay paper), if that is within the limit.
fn sub_chunks(k: usize, m: usize) -> Option<usize> {
    m.checked_pow((k + m).div_ceil(m) as u32)
        .filter(|&alpha| alpha <= MAX_SUB_CHUNKS)
}

/// Refuses a geometry that is past `MAX_SUB_CHUNKS`, and names the nearest that is not.
fn too_many_sub_chunks(geometry: Geometry) -> CodecError {
    let k = geometry.k();
    let m = geometry.m();
    let remedy = match (1..k).rev().find(|&k| sub_chunks(k, m).is_some()) {
        Some(most) => format!("at most {} with {m} parity", count(most, "data shard")),
        None => format!("at most {} parity shards", MAX_SUB_CHUNKS.isqrt()),
    };
    geometry.error(format!(
        "each chunk would need {m}^{} sub-chunks of a page each, and more than {MAX_SUB_CHUNKS} make \
         stripes too large: use {remedy}, or the rs codec",
        (k + m).div_ceil(m)
    ))
}

impl Clay {
    pub(super) fn new(geometry: Geometry) -> Result<Self, CodecError> {
        let k = geometry.k();
        let m = geometry.m();
        if m < 2 {
            return Err(geometry
                .error("this codec saves no reads with less than 2 parity shards: use 2 or more, or the rs codec"));
        }
        let Some(alpha) = sub_chunks(k, m) else {
            return Err(too_many_sub_chunks(geometry));
        };
        let code = ClayCode::new(k, m, k + m - 1).map_err(|error| geometry.error(error))?;
        Ok(Self {
            geometry,
            code,
            sub_chunk_len: PAGE_LEN * (TARGET_PAGES / alpha).max(1),
        })
    }

    fn chunk_len(&self) -> usize {
        self.code.sub_chunk_no * self.sub_chunk_len
    }
}

impl Codec for Clay {
    fn shape(&self) -> ChunkShape {
        let chunk_len = self.chunk_len();
        let pieces = PIECES_PER_GROUP * chunk_len.div_ceil(PIECES_PER_GROUP * MAX_PIECE_LEN);
        ChunkShape {
            chunk_len,
            payload_len: chunk_len,
            pieces,
        }
    }

    fn encode(&self, chunks: &mut [&mut [u8]]) -> Result<(), CodecError> {
        self.geometry.check_stripe(chunks, self.chunk_len())?;
        let payload = chunks[..self.geometry.k()].concat();
        self.code
            .encode_into(&payload, chunks)
            .map_err(|error| self.geometry.error(error))
    }

    fn decode(&self, chunks: &[Option<&[u8]>]) -> Result<Vec<Vec<u8>>, CodecError> {
        let chunk_len = self.chunk_len();
        let absent = self.geometry.absent_data(chunks, chunk_len)?;
        if absent.is_empty() {
            return Ok(Vec::new());
        }
        let payload = self
            .code
            .decode_rows(chunks)
            .map_err(|error| self.geometry.error(error))?;
        Ok(absent
            .into_iter()
            .map(|index| payload[index * chunk_len..][..chunk_len].to_vec())
            .collect())
    }

    fn repair_ranges(&self, lost: usize) -> Option<Vec<Range<usize>>> {
        // With one data chunk, the shares of the m helpers add up to a whole chunk anyway.
        if self.geometry.k() == 1 {
            return None;
        }
        let others: Vec<usize> = (0..self.geometry.width()).filter(|&index| index != lost).collect();
        let plan = self.code.minimum_to_repair(lost, &others);
        let mut helpers = plan.ok_because("without a partial repair, the chunk is rebuilt from k whole ones")?;
        // Every helper gives the same sub-chunks, listed in ascending order.
        let (_, sub_chunks) = helpers.pop()?;
        let runs = sub_chunks.chunk_by(|left, right| left + 1 == *right);
        Some(
            runs.map(|run| run[0] * self.sub_chunk_len..(run[0] + run.len()) * self.sub_chunk_len)
                .collect(),
        )
    }

    fn repair(&self, lost: usize, helpers: &[Option<&[u8]>]) -> Result<Vec<u8>, CodecError> {
        let lengths = helpers.iter().map(|helper| helper.map(<[u8]>::len));
        self.geometry
            .check_lengths(lengths, self.code.beta * self.sub_chunk_len)?;
        let absent = (0..helpers.len()).filter(|&index| helpers[index].is_none());
        if !absent.eq([lost]) {
            return Err(self
                .geometry
                .error(format!("repairing chunk {lost} needs a part of every other chunk")));
        }
        self.code
            .repair_rows(lost, helpers, self.chunk_len())
            .map_err(|error| self.geometry.error(error))
    }
}
