//! RaptorQ (RFC 6330), with a stripe as one source block. Exactly K symbols sometimes fail to decode,
//! so each data chunk ends in a repair symbol: any k chunks hold k symbols to spare.

use std::iter;

use ::raptorq::{EncodingPacket, ObjectTransmissionInformation, PayloadId, SourceBlockDecoder, SourceBlockEncoder};

use super::{ChunkShape, Codec, CodecError, Geometry, PAYLOAD_LEN, present};
use crate::text::count;

/// Source symbols in a data chunk.
const SOURCE_SYMBOLS: usize = 32;
/// Symbols in every chunk.
const CHUNK_SYMBOLS: usize = SOURCE_SYMBOLS + 1;
/// Whether a loss decodes depends only on which symbols remain, so vetting uses tiny ones.
const VET_SYMBOL_LEN: usize = 8;
/// The most work that vetting takes on, about five seconds. One loss pattern costs k+4 units.
const VET_BUDGET: usize = 100_000;

pub(super) struct Raptorq {
    geometry: Geometry,
    symbol_len: usize,
}

impl Raptorq {
    pub(super) fn new(geometry: Geometry) -> Result<Self, CodecError> {
        geometry.require_parity()?;
        Ok(Self {
            geometry,
            symbol_len: PAYLOAD_LEN / SOURCE_SYMBOLS,
        })
    }

    fn payload_len(&self) -> usize {
        SOURCE_SYMBOLS * self.symbol_len
    }

    fn chunk_len(&self) -> usize {
        CHUNK_SYMBOLS * self.symbol_len
    }

    /// One source block with no sub-blocks.
    fn config(&self) -> ObjectTransmissionInformation {
        let source_len = self.geometry.k() * self.payload_len();
        ObjectTransmissionInformation::new(source_len as u64, self.symbol_len as u16, 1, 1, 1)
    }

    /// The encoding symbol id of the symbol at `position` in chunk `index`.
    fn symbol_id(&self, index: usize, position: usize) -> u32 {
        let k = self.geometry.k();
        let id = if index >= k {
            index * CHUNK_SYMBOLS + position
        } else if position < SOURCE_SYMBOLS {
            index * SOURCE_SYMBOLS + position
        } else {
            k * SOURCE_SYMBOLS + index
        };
        id as u32
    }

    /// Writes the repair symbols of chunk `index`: the last of a data chunk, or all of a parity chunk.
    fn fill(&self, encoder: &SourceBlockEncoder, index: usize, chunk: &mut [u8]) {
        let k = self.geometry.k();
        let first_position = if index < k { SOURCE_SYMBOLS } else { 0 };
        let first_repair = self.symbol_id(index, first_position) - (k * SOURCE_SYMBOLS) as u32;
        let packets = encoder.repair_packets(first_repair, (CHUNK_SYMBOLS - first_position) as u32);
        for (symbol, packet) in chunk
            .chunks_exact_mut(self.symbol_len)
            .skip(first_position)
            .zip(packets)
        {
            symbol.copy_from_slice(packet.data());
        }
    }

    /// The payload of all k data chunks. Only the first k chunks present are used, which is a
    /// pattern that vetting has tried.
    fn source_block(&self, chunks: &[Option<&[u8]>]) -> Result<Vec<u8>, CodecError> {
        let packets = present(chunks).take(self.geometry.k()).flat_map(|(index, chunk)| {
            chunk
                .chunks_exact(self.symbol_len)
                .enumerate()
                .map(move |(position, symbol)| {
                    EncodingPacket::new(PayloadId::new(0, self.symbol_id(index, position)), symbol.to_vec())
                })
        });
        let config = self.config();
        SourceBlockDecoder::new(0, &config, config.transfer_length())
            .decode(packets)
            .ok_or_else(|| {
                self.geometry
                    .error("the symbols of the remaining chunks do not determine the stripe")
            })
    }
}

impl Codec for Raptorq {
    fn shape(&self) -> ChunkShape {
        ChunkShape {
            chunk_len: self.chunk_len(),
            payload_len: self.payload_len(),
            pieces: 1,
        }
    }

    fn encode(&self, chunks: &mut [&mut [u8]]) -> Result<(), CodecError> {
        self.geometry.check_stripe(chunks, self.chunk_len())?;
        let payloads: Vec<&[u8]> = chunks[..self.geometry.k()]
            .iter()
            .map(|chunk| &chunk[..self.payload_len()])
            .collect();
        let encoder = SourceBlockEncoder::new(0, &self.config(), &payloads.concat());
        for (index, chunk) in chunks.iter_mut().enumerate() {
            self.fill(&encoder, index, chunk);
        }
        Ok(())
    }

    fn decode(&self, chunks: &[Option<&[u8]>]) -> Result<Vec<Vec<u8>>, CodecError> {
        let absent = self.geometry.absent_data(chunks, self.chunk_len())?;
        if absent.is_empty() {
            return Ok(Vec::new());
        }
        let source = self.source_block(chunks)?;
        // The decoder gives only source symbols, so each chunk's last symbol is encoded afresh.
        let encoder = SourceBlockEncoder::new(0, &self.config(), &source);
        let payload_len = self.payload_len();
        let rebuild = |index: usize| {
            let mut chunk = vec![0; self.chunk_len()];
            chunk[..payload_len].copy_from_slice(&source[index * payload_len..][..payload_len]);
            self.fill(&encoder, index, &mut chunk);
            chunk
        };
        Ok(absent.into_iter().map(rebuild).collect())
    }
}

/// Decodes a small stripe after every loss of m chunks.
pub(super) fn vet(geometry: Geometry) -> Result<(), CodecError> {
    if !can_vet(geometry.k(), geometry.m()) {
        return Err(too_many_patterns(geometry));
    }
    let code = Raptorq {
        geometry,
        symbol_len: VET_SYMBOL_LEN,
    };
    let mut source = vec![0; geometry.k() * code.payload_len()];
    fastrand::Rng::with_seed(0).fill(&mut source);
    let stripe = encode_stripe(&code, &source)?;

    for lost in loss_patterns(geometry.width(), geometry.m()) {
        let mut chunks: Vec<Option<&[u8]>> = stripe.iter().map(|chunk| Some(chunk.as_slice())).collect();
        for &index in &lost {
            chunks[index] = None;
        }
        // No answer and a wrong answer both rule the geometry out.
        let survives = code.source_block(&chunks).is_ok_and(|decoded| decoded == source);
        if !survives {
            return Err(geometry.error(format!(
                "this codec cannot decode after the loss of chunks {lost:?}: use another number of data or \
                 parity shards, or the rs codec"
            )));
        }
    }
    Ok(())
}

/// The k+m chunks of the stripe whose payload is `source`.
fn encode_stripe(code: &Raptorq, source: &[u8]) -> Result<Vec<Vec<u8>>, CodecError> {
    let mut stripe = vec![vec![0; code.chunk_len()]; code.geometry.width()];
    for (chunk, payload) in stripe.iter_mut().zip(source.chunks_exact(code.payload_len())) {
        chunk[..payload.len()].copy_from_slice(payload);
    }
    let mut chunks: Vec<&mut [u8]> = stripe.iter_mut().map(Vec::as_mut_slice).collect();
    code.encode(&mut chunks)?;
    Ok(stripe)
}

fn can_vet(k: usize, m: usize) -> bool {
    // Step i holds the cost of all (k+i choose i) patterns, which only grows.
    let mut cost = k + 4;
    for i in 1..=m {
        cost = cost * (k + i) / i;
        if cost > VET_BUDGET {
            return false;
        }
    }
    true
}

/// Refuses a geometry that is past `VET_BUDGET`, and names the nearest that is not.
fn too_many_patterns(geometry: Geometry) -> CodecError {
    let m = geometry.m();
    let remedy = match (1..geometry.k()).rev().find(|&k| can_vet(k, m)) {
        Some(most) => format!("at most {} with {m} parity", count(most, "data shard")),
        None => "fewer parity shards".into(),
    };
    geometry.error(format!(
        "this codec must be checked against every loss of {}, and there are too many patterns to \
         check in a few seconds: use {remedy}, or the rs codec",
        count(m, "shard")
    ))
}

/// Every ascending choice of `losses` indexes below `width`.
pub(super) fn loss_patterns(width: usize, losses: usize) -> impl Iterator<Item = Vec<usize>> {
    iter::successors(Some((0..losses).collect()), move |previous: &Vec<usize>| {
        // The last index that has room goes up by one, and those after it follow on directly.
        let moved = (0..losses).rfind(|&position| previous[position] < width - losses + position)?;
        let kept = previous[..moved].iter().copied();
        Some(kept.chain(previous[moved] + 1..).take(losses).collect())
    })
}
