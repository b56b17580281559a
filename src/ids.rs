//! The identifiers of pools, shards, segments, commits and snapshots.
//! Each is its own type, so that none can be passed for another.

use std::fmt::{self, Display, Formatter};

use hex::FromHex;
use serde::{Deserialize, Serialize};

use crate::error::{Context, Result};

/// Bytes from the system's generator, for ids, keys and salts.
pub fn random<const N: usize>() -> Result<[u8; N]> {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes).context("cannot get random bytes")?;
    Ok(bytes)
}

macro_rules! random_id {
    ($(#[$doc:meta] $name:ident),*) => {$(
        #[$doc]
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
        pub struct $name(pub [u8; 16]);

        impl $name {
            pub fn fresh() -> Result<Self> {
                random().map(Self)
            }
        }

        impl Display for $name {
            fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
                f.write_str(&hex::encode(self.0))
            }
        }
    )*};
}

random_id! {
    /// Tells one pool from another.
    PoolId,
    /// Tells one shard from another, wherever it is mounted.
    ShardId,
    /// Makes a segment's places unique, even when its number is used again after a crash.
    SegmentId,
    /// One opening of a pool for writing.
    WriterId,
    /// Tells one snapshot's contents from another's, in whichever pool and under whichever name.
    SnapshotId,
    /// Tells one purge from another.
    PurgeId
}

/// The main tree or one clone of one pool, as another knows it that replicates to it or from it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PeerId(pub [u8; 16]);

impl PoolId {
    pub fn parse(text: &str) -> Option<Self> {
        parse_hex(text).map(Self)
    }
}

impl SegmentId {
    pub fn parse(text: &str) -> Option<Self> {
        parse_hex(text).map(Self)
    }
}

/// The bytes of an id, if `text` is exactly 32 hex digits.
fn parse_hex(text: &str) -> Option<[u8; 16]> {
    let Ok(bytes) = <[u8; 16]>::from_hex(text) else {
        return None;
    };
    Some(bytes)
}

/// A member's number, by which segments refer to it. It is never reused.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Slot(pub u32);

/// Orders segments by when they were begun.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct SegmentNo(pub u64);

impl SegmentNo {
    pub fn next(self) -> Self {
        Self(self.0.saturating_add(1))
    }
}

/// Counts commits.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Generation(pub u64);

impl Generation {
    pub fn next(self) -> Self {
        Self(self.0.saturating_add(1))
    }
}
