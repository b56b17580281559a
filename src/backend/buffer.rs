//! Buffers for bulk transfers: page-aligned, so that they can bypass the host's page cache, and for
//! reads reused, because clearing a fresh one costs a sixth of what hashing it does.

use std::ops::{Range, RangeInclusive};

use bytes::Bytes;
use parking_lot::Mutex;

/// Transfers this long can bypass the host's page cache, if their buffer and offset are on page boundaries.
pub const BULK_BYTES: usize = 256 << 10;
pub const PAGE_BYTES: usize = 4096;
/// The lengths of one shard's run in sequential work. Buffers for these are all of the longest.
const RUN_BYTES: RangeInclusive<usize> = 896 << 10..=1088 << 10;
const SPARE_BYTES: usize = *RUN_BYTES.end() + PAGE_BYTES;
const SPARE_LIMIT: usize = 16;

static SPARES: Mutex<Vec<Vec<u8>>> = Mutex::new(Vec::new());

/// Room to read into. It may hold the bytes of an earlier read.
pub struct ReadBuffer {
    bytes: Vec<u8>,
    used: Range<usize>,
}

fn padding_of(bytes: &[u8]) -> usize {
    bytes.as_ptr().addr().wrapping_neg() % PAGE_BYTES
}

/// A vector of padding, after which `capacity` bytes fit and begin on a page boundary.
pub fn page_padding(capacity: usize) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(capacity + PAGE_BYTES);
    bytes.resize(padding_of(&bytes), 0);
    bytes
}

impl ReadBuffer {
    pub fn new(len: usize) -> Self {
        if len < BULK_BYTES {
            return Self {
                bytes: vec![0; len],
                used: 0..len,
            };
        }
        let bytes = if RUN_BYTES.contains(&len) {
            let spare = SPARES.lock().pop();
            spare.unwrap_or_else(|| vec![0; SPARE_BYTES])
        } else {
            vec![0; len + PAGE_BYTES]
        };
        let start = padding_of(&bytes);
        Self {
            bytes,
            used: start..start + len,
        }
    }

    pub fn room(&mut self) -> &mut [u8] {
        &mut self.bytes[self.used.clone()]
    }

    /// The first `filled` bytes, which is all that may be looked at.
    pub fn freeze(mut self, filled: usize) -> Bytes {
        self.used.end = self.used.end.min(self.used.start + filled);
        Bytes::from_owner(self)
    }
}

impl AsRef<[u8]> for ReadBuffer {
    fn as_ref(&self) -> &[u8] {
        &self.bytes[self.used.clone()]
    }
}

impl Drop for ReadBuffer {
    fn drop(&mut self) {
        if self.bytes.len() == SPARE_BYTES {
            let mut spares = SPARES.lock();
            if spares.len() < SPARE_LIMIT {
                spares.push(std::mem::take(&mut self.bytes));
            }
        }
    }
}
