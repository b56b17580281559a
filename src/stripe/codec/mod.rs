//! Erasure codes behind one trait. Every code is systematic: a data chunk begins with its payload.
//! A codec trusts its input; callers verify chunks before and after.

use std::ops::Range;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

/// The most shards that one stripe may span.
pub const MAX_WIDTH: usize = 128;

/// A code's number on disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum CodecKind {
    Rs = 0,
    Novelpoly = 1,
    Clay = 2,
    Raptorq = 3,
}

/// A code with its k and m.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Geometry {
    pub codec: CodecKind,
    pub data: u8,
    pub parity: u8,
}

/// Why a geometry cannot be used, or a stripe cannot be coded.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct CodecError(pub String);

/// The size of each shard's part of a stripe.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ChunkShape {
    /// Bytes in every chunk, data or parity.
    pub chunk_len: usize,
    /// Leading bytes of a data chunk that are payload. The rest is the code's own.
    pub payload_len: usize,
    /// How many equal pieces a chunk is verified in.
    pub pieces: usize,
}

/// One code at one k and m. Chunks `0..k` are data and `k..k+m` parity.
pub trait Codec: Send + Sync {
    /// The shape of a full stripe. `rs` also takes chunks of any shorter, equal length.
    fn shape(&self) -> ChunkShape;

    /// Given the payload of the data chunks, fills in every other byte of all k+m chunks.
    fn encode(&self, chunks: &mut [&mut [u8]]) -> Result<(), CodecError>;

    /// Returns each absent data chunk, whole and in order, from any k or more of the k+m chunks.
    fn decode(&self, chunks: &[Option<&[u8]>]) -> Result<Vec<Vec<u8>>, CodecError>;

    /// The ranges of every other chunk that rebuild chunk `lost`, ascending and coalesced, if the
    /// code can do with less than k whole chunks.
    fn repair_ranges(&self, _lost: usize) -> Option<Vec<Range<usize>>> {
        None
    }

    /// Rebuilds chunk `lost` from the concatenated `repair_ranges` of each of the others.
    fn repair(&self, _lost: usize, _helpers: &[Option<&[u8]>]) -> Result<Vec<u8>, CodecError> {
        Err(CodecError("this codec has no partial repair".into()))
    }
}

impl CodecKind {
    pub fn from_number(number: u8) -> Option<Self> {
        [Self::Rs, Self::Novelpoly, Self::Clay, Self::Raptorq].into_iter().find(|kind| *kind as u8 == number)
    }
}

impl std::fmt::Display for CodecKind {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(match self {
            Self::Rs => "rs",
            Self::Novelpoly => "novelpoly",
            Self::Clay => "clay",
            Self::Raptorq => "raptorq",
        })
    }
}

impl Geometry {
    pub fn k(self) -> usize {
        self.data.into()
    }

    pub fn m(self) -> usize {
        self.parity.into()
    }

    pub fn width(self) -> usize {
        self.k() + self.m()
    }

    /// The codec, built once per geometry. Cheap, and safe on numbers read from a disk.
    pub fn codec(self) -> Result<Arc<dyn Codec>, CodecError> {
        todo!()
    }

    /// Checks, before a pool adopts the geometry, that every loss of m shards decodes.
    pub fn vet(self) -> Result<(), CodecError> {
        todo!()
    }
}
