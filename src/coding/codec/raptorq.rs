//! RaptorQ (RFC 6330), with a stripe as one source block. Exactly K symbols sometimes fail to decode,
//! so each data chunk ends in a repair symbol: any k chunks hold k symbols to spare.

use ::raptorq::{EncodingPacket, ObjectTransmissionInformation, PayloadId, SourceBlockDecoder, SourceBlockEncoder};

use super::{ChunkShape, Codec, CodecError, Geometry, PAYLOAD_LEN, present};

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
        if geometry.m() == 0 {
            return Err(geometry.error("this codec needs parity: use at least 1 parity shard, or the rs codec"));
        }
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

    /// The encoding symbol id of the symbol at position `slot` of chunk `index`.
    fn symbol_id(&self, index: usize, slot: usize) -> u32 {
        let k = self.geometry.k();
        let id = if index >= k {
            index * CHUNK_SYMBOLS + slot
        } else if slot < SOURCE_SYMBOLS {
            index * SOURCE_SYMBOLS + slot
        } else {
            k * SOURCE_SYMBOLS + index
        };
        id as u32
    }

    /// Writes the repair symbols of chunk `index`: the last of a data chunk, or all of a parity chunk.
    fn fill(&self, encoder: &SourceBlockEncoder, index: usize, chunk: &mut [u8]) {
        let k = self.geometry.k();
        let first_slot = if index < k { SOURCE_SYMBOLS } else { 0 };
        let first_repair = self.symbol_id(index, first_slot) - (k * SOURCE_SYMBOLS) as u32;
        let packets = encoder.repair_packets(first_repair, (CHUNK_SYMBOLS - first_slot) as u32);
        for (symbol, packet) in chunk.chunks_exact_mut(self.symbol_len).skip(first_slot).zip(packets) {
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
                .map(move |(slot, symbol)| {
                    EncodingPacket::new(PayloadId::new(0, self.symbol_id(index, slot)), symbol.to_vec())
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
    let (k, m) = (geometry.k(), geometry.m());
    if !can_vet(k, m) {
        let remedy = match (1..k).rev().find(|&k| can_vet(k, m)) {
            Some(most) => format!("at most {most} data shards with {m} parity"),
            None => "fewer parity shards".into(),
        };
        return Err(geometry.error(format!(
            "this codec must be checked against every loss of {m} shards, and there are too many patterns to \
             check in a few seconds: use {remedy}, or the rs codec"
        )));
    }
    let code = Raptorq {
        geometry,
        symbol_len: VET_SYMBOL_LEN,
    };
    let mut rng = fastrand::Rng::with_seed(0);
    let mut source = vec![0; k * code.payload_len()];
    rng.fill(&mut source);
    let mut stripe = vec![vec![0; code.chunk_len()]; k + m];
    for (chunk, payload) in stripe.iter_mut().zip(source.chunks_exact(code.payload_len())) {
        chunk[..payload.len()].copy_from_slice(payload);
    }
    code.encode(&mut stripe.iter_mut().map(Vec::as_mut_slice).collect::<Vec<_>>())?;

    for lost in loss_patterns(k + m, m) {
        let mut chunks: Vec<Option<&[u8]>> = stripe.iter().map(|chunk| Some(chunk.as_slice())).collect();
        lost.iter().for_each(|&index| chunks[index] = None);
        if !code.source_block(&chunks).is_ok_and(|decoded| decoded == source) {
            return Err(geometry.error(format!(
                "this codec cannot decode after the loss of chunks {lost:?}: use another number of data or \
                 parity shards, or the rs codec"
            )));
        }
    }
    Ok(())
}

fn can_vet(k: usize, m: usize) -> bool {
    // Step i holds the cost of all (k+i choose i) patterns, which only grows.
    (1..=m)
        .try_fold(k + 4, |cost, i| {
            Some(cost * (k + i) / i).filter(|&cost| cost <= VET_BUDGET)
        })
        .is_some()
}

/// Every ascending choice of `losses` indexes below `width`.
pub(super) fn loss_patterns(width: usize, losses: usize) -> impl Iterator<Item = Vec<usize>> {
    std::iter::successors(Some((0..losses).collect()), move |previous: &Vec<usize>| {
        let moved = (0..losses).rfind(|&place| previous[place] < width - losses + place)?;
        Some(
            previous[..moved]
                .iter()
                .copied()
                .chain(previous[moved] + 1..)
                .take(losses)
                .collect(),
        )
    })
}
