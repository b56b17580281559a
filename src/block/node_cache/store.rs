//! What the node cache holds. A node is kept under its address and the id of its segment. No address in a segment
//! ever has two contents, so an authentic copy is also a current one, and its name is a safe nonce.
//!
//! Compaction puts the same bytes in another segment. That segment's *lineage* says which earlier ones held its
//! addresses, so that their copies go on serving.

use std::cmp::Reverse;
use std::io;
use std::ops::Range;
use std::sync::Arc;

use super::table::{Name, PAGE_LEN, Table};
use crate::block::address::{ADDR_LIMIT, BlockRef};
use crate::error::Dismiss;
use crate::ids::SegmentId;
use crate::keys::{Keys, prefix};
use crate::wire;

/// As many forerunners as fit in a page.
const LINEAGE_LIMIT: usize = 112;

/// A segment, and the addresses that it held when it was compacted. It may have had more before a crash.
pub(super) type Forerunner = (SegmentId, Range<u64>);

pub(super) struct Store {
    pub table: Table,
    pub keys: Arc<Keys>,
}

/// The pages of a node, as ranges of its bytes.
fn pages_of(block: BlockRef) -> impl Iterator<Item = Range<u32>> {
    (0..block.len)
        .step_by(PAGE_LEN)
        .map(move |start| start..block.len.min(start + PAGE_LEN as u32))
}

/// What a lineage has for an address. No block has it, and it is another for each segment.
fn lineage_addr(segment: SegmentId) -> u64 {
    u64::from_le_bytes(prefix(&segment.0)) | 1 << 63
}

impl Store {
    /// Encrypts or decrypts a page. No stripe has an offset this high, so the shards never see the same key stream.
    fn apply_cipher(&self, name: Name, bytes: &mut [u8]) {
        self.keys.cipher(name.segment).apply(ADDR_LIMIT + name.addr, 0, bytes);
    }

    /// A node that lies in `segment` now, if all of it is here and authentic.
    pub fn get(&self, segment: SegmentId, block: BlockRef) -> Option<Vec<u8>> {
        let bucket = self
            .table
            .bucket(&block.addr.0.to_le_bytes())
            .ok_because("the shards are read instead")?;
        let mut node = Vec::with_capacity(block.len as usize);
        for page in pages_of(block).map(|within| block.slice(within)) {
            let (index, name) = bucket
                .claims()
                .find(|(_, name)| name.addr == page.addr.0 && name.len == page.len)?;
            let held_it = |(id, held): &Forerunner| *id == name.segment && held.contains(&block.addr.0);
            if name.segment != segment && !self.lineage(segment).iter().any(held_it) {
                return None;
            }
            let mut bytes = bucket.read(index)?;
            self.apply_cipher(name, &mut bytes);
            node.extend(bytes);
        }
        Some(node)
    }

    pub fn put(&self, segment: SegmentId, block: BlockRef, mut node: Vec<u8>) -> io::Result<()> {
        let mut bucket = self.table.bucket(&block.addr.0.to_le_bytes())?;
        for (within, bytes) in pages_of(block).zip(node.chunks_mut(PAGE_LEN)) {
            let page = block.slice(within);
            let name = Name {
                addr: page.addr.0,
                len: page.len,
                segment,
            };
            self.apply_cipher(name, bytes);
            bucket.write(name, bytes)?;
        }
        Ok(())
    }

    /// Makes room, by forgetting a node that nothing refers to.
    pub fn forget(&self, block: BlockRef) -> io::Result<()> {
        let mut bucket = self.table.bucket(&block.addr.0.to_le_bytes())?;
        let pages: Vec<_> = bucket
            .claims()
            .filter(|(_, name)| name.len > 0 && block.range().contains(&name.addr))
            .collect();
        for (index, _) in pages {
            bucket.free(index)?;
        }
        Ok(())
    }

    fn lineage(&self, segment: SegmentId) -> Vec<Forerunner> {
        let stored = || {
            let bucket = self
                .table
                .bucket(&segment.0)
                .ok_because("the shards are read instead")?;
            let (index, _) = bucket
                .claims()
                .find(|(_, name)| name.addr == lineage_addr(segment) && name.segment == segment)?;
            wire::decode(&bucket.read(index)?, "lineage").ok_because("the shards are read instead")
        };
        stored().unwrap_or_default()
    }

    /// Notes that `copy` has the bytes of some segments, and so of their own forerunners.
    pub fn note_copy(&self, copy: SegmentId, originals: Vec<Forerunner>) -> io::Result<()> {
        let mut lineage = originals.clone();
        for (id, _) in originals {
            lineage.extend(self.lineage(id));
        }
        // The longest are likely to hold the most nodes.
        lineage.sort_by_key(|(_, held)| Reverse(held.end - held.start));
        lineage.truncate(LINEAGE_LIMIT);
        let bytes = wire::encode(&lineage);
        let name = Name {
            addr: lineage_addr(copy),
            len: bytes.len() as u32,
            segment: copy,
        };
        self.table.bucket(&copy.0)?.write(name, &bytes)
    }
}
