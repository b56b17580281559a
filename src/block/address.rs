//! Logical addresses. Every byte that is stored gets the next address, and keeps it wherever it moves.

use std::ops::{Add, Range};

use serde::{Deserialize, Serialize};

/// Addresses from a disk are held below this, so that sums of them cannot overflow.
pub const ADDR_LIMIT: u64 = 1 << 62;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Addr(pub u64);

/// A run of addresses. References are counted by the byte, so any part of a block is a block too.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct BlockRef {
    pub addr: Addr,
    pub len: u32,
}

impl Add<u64> for Addr {
    type Output = Self;

    fn add(self, bytes: u64) -> Self {
        Self(self.0 + bytes)
    }
}

impl BlockRef {
    pub fn end(self) -> Addr {
        self.addr + self.len.into()
    }

    pub fn range(self) -> Range<u64> {
        self.addr.0..self.end().0
    }

    pub fn slice(self, within: Range<u32>) -> Self {
        Self {
            addr: self.addr + within.start.into(),
            len: within.end - within.start,
        }
    }

    /// Whether a reference read from a disk is in range and no longer than `limit`.
    pub fn is_sound(self, limit: u32) -> bool {
        self.addr.0 < ADDR_LIMIT && (1..=limit).contains(&self.len)
    }
}
