//! Erasure codes behind one trait. Every code is systematic: a data chunk begins with its payload.
//! A codec trusts its input; callers verify chunks before and after.

mod clay;
mod novelpoly;
mod raptorq;
mod rs;
#[cfg(test)]
mod tests;

use std::fmt::{self, Display, Formatter};
use std::hash::Hash;
use std::ops::Range;
use std::sync::{Arc, LazyLock};

use parking_lot::RwLock;
use rustc_hash::FxHashMap;
use serde::{Deserialize, Serialize};

use crate::text::count;

/// The most shards that one stripe may span.
pub const MAX_WIDTH: usize = 128;

/// The payload of a full data chunk, in every code but `clay`.
const PAYLOAD_LEN: usize = 32 * 1024;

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
    /// `helpers` has k+m entries, and only the one at `lost` is `None`.
    fn repair(&self, _lost: usize, _helpers: &[Option<&[u8]>]) -> Result<Vec<u8>, CodecError> {
        Err(CodecError("this codec has no partial repair".into()))
    }
}

impl ChunkShape {
    /// A chunk that is one piece, with no bytes of the code's own.
    pub(super) fn all_payload(chunk_len: usize) -> Self {
        Self {
            chunk_len,
            payload_len: chunk_len,
            pieces: 1,
        }
    }
}

impl CodecKind {
    pub fn from_number(number: u8) -> Option<Self> {
        [Self::Rs, Self::Novelpoly, Self::Clay, Self::Raptorq]
            .into_iter()
            .find(|kind| *kind as u8 == number)
    }
}

impl Display for CodecKind {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Rs => "rs",
            Self::Novelpoly => "novelpoly",
            Self::Clay => "clay",
            Self::Raptorq => "raptorq",
        })
    }
}

impl Display for Geometry {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        write!(f, "{}+{} {}", self.data, self.parity, self.codec)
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
        static CODECS: LazyLock<Memo<Geometry, dyn Codec>> = LazyLock::new(Memo::new);
        CODECS.get_or_build(self, || self.build())
    }

    /// Checks, before a pool adopts the geometry, that every loss of m shards decodes.
    pub fn vet(self) -> Result<(), CodecError> {
        self.codec()?;
        match self.codec {
            CodecKind::Raptorq => raptorq::vet(self),
            // Any k chunks of these codes decode by construction.
            CodecKind::Rs | CodecKind::Novelpoly | CodecKind::Clay => Ok(()),
        }
    }

    fn build(self) -> Result<Arc<dyn Codec>, CodecError> {
        if self.data == 0 {
            return Err(self.error("a stripe needs data: use at least 1 data shard"));
        }
        if self.width() > MAX_WIDTH {
            return Err(self.error(format!(
                "a stripe spans at most {MAX_WIDTH} shards: use fewer data or parity"
            )));
        }
        Ok(match self.codec {
            CodecKind::Rs => Arc::new(rs::Rs::new(self)?),
            CodecKind::Novelpoly => Arc::new(novelpoly::Novelpoly::new(self)?),
            CodecKind::Clay => Arc::new(clay::Clay::new(self)?),
            CodecKind::Raptorq => Arc::new(raptorq::Raptorq::new(self)?),
        })
    }

    fn error(self, why: impl Display) -> CodecError {
        CodecError(format!("{self}: {why}"))
    }

    fn require_parity(self) -> Result<(), CodecError> {
        if self.m() == 0 {
            return Err(self.error("this codec needs parity: use at least 1 parity shard, or the rs codec"));
        }
        Ok(())
    }

    /// Checks that there are k+m chunks, and that each one present has `chunk_len` bytes.
    fn check_lengths(
        self,
        lengths: impl ExactSizeIterator<Item = Option<usize>>,
        chunk_len: usize,
    ) -> Result<(), CodecError> {
        if lengths.len() != self.width() {
            let got = count(lengths.len(), "chunk");
            return Err(self.error(format!("got {got}, expected {}", self.width())));
        }
        for (index, len) in lengths.enumerate() {
            let Some(len) = len else { continue };
            if len == 0 {
                return Err(self.error(format!("chunk {index} is empty")));
            }
            if len != chunk_len {
                let has = count(len, "byte");
                return Err(self.error(format!("chunk {index} has {has}, expected {chunk_len}")));
            }
        }
        Ok(())
    }

    /// Checks the input of `Codec::encode`.
    fn check_stripe(self, chunks: &[&mut [u8]], chunk_len: usize) -> Result<(), CodecError> {
        self.check_lengths(chunks.iter().map(|chunk| Some(chunk.len())), chunk_len)
    }

    /// Checks the input of `Codec::decode`, and lists the data chunks that it lacks.
    fn absent_data(self, chunks: &[Option<&[u8]>], chunk_len: usize) -> Result<Vec<usize>, CodecError> {
        self.check_lengths(chunks.iter().map(|chunk| chunk.map(<[u8]>::len)), chunk_len)?;
        let has = present(chunks).count();
        if has < self.k() {
            let needs = count(self.k(), "chunk");
            return Err(self.error(format!("decoding needs {needs}, and has {has}")));
        }
        Ok((0..self.k()).filter(|&index| chunks[index].is_none()).collect())
    }
}

/// The chunks that are present, each with its index.
fn present<'a>(chunks: &[Option<&'a [u8]>]) -> impl Iterator<Item = (usize, &'a [u8])> {
    chunks
        .iter()
        .enumerate()
        .filter_map(|(index, chunk)| Some((index, (*chunk)?)))
}

/// Values that are costly to build and few in practice. Its lock is a leaf, never held while building.
struct Memo<K, V: ?Sized>(RwLock<FxHashMap<K, Arc<V>>>);

impl<K: Eq + Hash, V: ?Sized> Memo<K, V> {
    /// Keys come from disks, so a full memo starts over instead of growing.
    const CAPACITY: usize = 256;

    fn new() -> Self {
        Self(RwLock::default())
    }

    fn get_or_build(&self, key: K, build: impl FnOnce() -> Result<Arc<V>, CodecError>) -> Result<Arc<V>, CodecError> {
        if let Some(value) = self.0.read().get(&key) {
            return Ok(Arc::clone(value));
        }
        let value = build()?;
        let mut values = self.0.write();
        if values.len() >= Self::CAPACITY {
            values.clear();
        }
        Ok(Arc::clone(values.entry(key).or_insert(value)))
    }
}
