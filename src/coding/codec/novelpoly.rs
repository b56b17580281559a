//! Reed-Solomon over GF(2^16) in the novel polynomial basis. The library deals its input out two
//! bytes to a chunk, so input and output are transposed here: data chunk i is plain payload.

use reed_solomon_novelpoly::{CodeParams, ReedSolomon, WrappedShard};

use super::{ChunkShape, Codec, CodecError, Geometry, MAX_WIDTH, PAYLOAD_LEN};

/// Bytes in one element of the field.
const WORD_LEN: usize = 2;

pub(super) struct Novelpoly {
    geometry: Geometry,
    code: ReedSolomon,
}

impl Novelpoly {
    pub(super) fn new(geometry: Geometry) -> Result<Self, CodecError> {
        geometry.require_parity()?;
        let k = geometry.k();
        if !k.is_power_of_two() {
            let below = 1 << k.ilog2();
            let above = k.next_power_of_two();
            let choices = if above + geometry.m() <= MAX_WIDTH {
                format!("{below} or {above}")
            } else {
                format!("{below}")
            };
            return Err(geometry.error(format!(
                "this codec works on a power of two of data shards, so it would round {k} down to {below} and \
                 waste space: use {choices} data shards, or the rs codec"
            )));
        }
        // The library builds the code whose length is the next power of two, and keeps its first k+m
        // chunks. As k is a power of two and m is at least 1, that length reaches the 2k it insists on.
        let parameters = CodeParams::derive_parameters(geometry.width(), k).map_err(|error| geometry.error(error))?;
        Ok(Self {
            geometry,
            code: parameters.make_encoder(),
        })
    }
}

impl Codec for Novelpoly {
    fn shape(&self) -> ChunkShape {
        ChunkShape::all_payload(PAYLOAD_LEN)
    }

    fn encode(&self, chunks: &mut [&mut [u8]]) -> Result<(), CodecError> {
        self.geometry.check_stripe(chunks, PAYLOAD_LEN)?;
        let k = self.geometry.k();
        let (data, parity) = chunks.split_at_mut(k);
        let mut interleaved = vec![[0; WORD_LEN]; k * PAYLOAD_LEN / WORD_LEN];
        for (index, chunk) in data.iter().enumerate() {
            let (words, _) = chunk.as_chunks::<WORD_LEN>();
            for (target, word) in interleaved[index..].iter_mut().step_by(k).zip(words) {
                *target = *word;
            }
        }
        let coded: Vec<WrappedShard> = self
            .code
            .encode(interleaved.as_flattened())
            .map_err(|error| self.geometry.error(error))?;
        for (chunk, coded) in parity.iter_mut().zip(&coded[k..]) {
            chunk.copy_from_slice(coded.as_ref());
        }
        Ok(())
    }

    fn decode(&self, chunks: &[Option<&[u8]>]) -> Result<Vec<Vec<u8>>, CodecError> {
        let absent = self.geometry.absent_data(chunks, PAYLOAD_LEN)?;
        if absent.is_empty() {
            return Ok(Vec::new());
        }
        let received = chunks
            .iter()
            .map(|chunk| chunk.map(|bytes| WrappedShard::new(bytes.to_vec())))
            .collect();
        let interleaved = self
            .code
            .reconstruct(received)
            .map_err(|error| self.geometry.error(error))?;
        let (words, _) = interleaved.as_chunks::<WORD_LEN>();
        let data_chunk = |index| {
            words
                .iter()
                .skip(index)
                .step_by(self.geometry.k())
                .flatten()
                .copied()
                .collect()
        };
        Ok(absent.into_iter().map(data_chunk).collect())
    }
}
