//! Reed-Solomon over GF(2^8), the default code and the one for every short stripe.
//! At each offset, the byte of chunk i is the value at i of one polynomial of degree below k.

use std::sync::Arc;

use tape_reed_solomon::gf::tables::RowTables;
use tape_reed_solomon::{ReedSolomon, galois};

use super::{ChunkShape, Codec, CodecError, Geometry, MAX_WIDTH, Memo, PAYLOAD_LEN, present};

/// One bit for each chunk of a stripe.
type ChunkSet = u128;
const _: () = assert!(MAX_WIDTH <= ChunkSet::BITS as usize);

pub(super) struct Rs {
    geometry: Geometry,
    /// `None` without parity.
    encoder: Option<ReedSolomon>,
    /// For a set of k chunks, the matrix that turns them into the data chunks outside the set.
    decoders: Memo<ChunkSet, RowTables>,
}

impl Rs {
    pub(super) fn new(geometry: Geometry) -> Result<Self, CodecError> {
        let encoder = match geometry.m() {
            0 => None,
            m => Some(ReedSolomon::new(geometry.k(), m).map_err(|error| geometry.error(error))?),
        };
        Ok(Self {
            geometry,
            encoder,
            decoders: Memo::new(),
        })
    }
}

impl Codec for Rs {
    fn shape(&self) -> ChunkShape {
        ChunkShape::all_payload(PAYLOAD_LEN)
    }

    fn encode(&self, chunks: &mut [&mut [u8]]) -> Result<(), CodecError> {
        let chunk_len = chunks.first().map_or(0, |chunk| chunk.len());
        self.geometry.check_stripe(chunks, chunk_len)?;
        match &self.encoder {
            Some(encoder) => encoder.encode(chunks).map_err(|error| self.geometry.error(error)),
            None => Ok(()),
        }
    }

    // The library's own decoder wants every chunk mutable, which would cost a copy of the stripe.
    // Its kernels do not, so they are given the matrix directly.
    fn decode(&self, chunks: &[Option<&[u8]>]) -> Result<Vec<Vec<u8>>, CodecError> {
        let chunk_len = present(chunks).next().map_or(0, |(_, chunk)| chunk.len());
        let absent = self.geometry.absent_data(chunks, chunk_len)?;
        if absent.is_empty() {
            return Ok(Vec::new());
        }
        let (known, inputs): (Vec<usize>, Vec<&[u8]>) = present(chunks).take(self.geometry.k()).unzip();
        let known_set = known.iter().fold(0, |set: ChunkSet, index| set | 1 << index);
        let decoder = self
            .decoders
            .get_or_build(known_set, || Ok(Arc::new(interpolation(&known, &absent))))?;
        let mut outputs: Vec<Vec<u8>> = absent.iter().map(|_| vec![0; chunk_len]).collect();
        decoder.apply(&inputs, &mut outputs);
        Ok(outputs)
    }
}

/// The Lagrange matrix that maps a polynomial's values at `known` to its values at `wanted`.
/// All the points are distinct, so no divisor is zero.
fn interpolation(known: &[usize], wanted: &[usize]) -> RowTables {
    // The product of (x - point) over the known points but `skipped`. Subtraction is XOR.
    let product = |x: usize, skipped: usize| {
        known
            .iter()
            .filter(|&&point| point != skipped)
            .fold(1, |acc, point| galois::mul(acc, (x ^ point) as u8))
    };
    let row = |&x: &usize| {
        known
            .iter()
            .map(|&point| galois::div(product(x, point), product(point, point)))
            .collect()
    };
    RowTables::new(wanted.iter().map(row).collect(), known.len())
}
