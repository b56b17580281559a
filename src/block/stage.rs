//! Blocks that wait in memory for their addresses, so that the layer above can choose their order.
//! Till then each has a stand-in address, above all real ones. It has no count, and must never be stored.

use std::mem;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::RwLock;

use super::Blocks;
use super::address::{ADDR_LIMIT, Addr, BlockRef};
use crate::error::{Error, Result};

/// The blocks that were staged between two placings. A reader keeps it for as long as its tree refers to them.
#[derive(Default)]
pub struct Stage {
    /// In the order of their stand-in addresses.
    blocks: RwLock<Vec<(Addr, Bytes)>>,
}

/// What the log knows of the current stage.
pub struct Staging {
    stage: Arc<Stage>,
    next_addr: Addr,
    /// The bytes that are staged, or are being placed.
    pub bytes: u64,
}

/// A staged block that is being placed.
enum Placed {
    NotYet(Bytes),
    At(BlockRef),
}

/// Gives addresses to the blocks of a stage, in the order in which it is asked for them.
/// A block that is never asked for is never written.
pub struct Placing<'a> {
    blocks: &'a Blocks,
    staged: Vec<(Addr, Placed)>,
    /// The blocks whose first reference no caller has taken over.
    surplus: Vec<BlockRef>,
}

impl BlockRef {
    pub fn is_staged(self) -> bool {
        self.addr.0 >= ADDR_LIMIT
    }
}

fn unknown() -> Error {
    Error::Corrupt("an extent refers to a block that was never staged".into())
}

/// The index of the staged block that `addr` would lie in, and how far into it.
fn find<T>(staged: &[(Addr, T)], addr: Addr) -> Result<(usize, usize)> {
    let index = staged
        .partition_point(|(start, _)| *start <= addr)
        .checked_sub(1)
        .ok_or_else(unknown)?;
    Ok((index, (addr.0 - staged[index].0.0) as usize))
}

impl Stage {
    /// Reads a staged block, or any part of one.
    pub fn read(&self, addr: Addr, out: &mut [u8]) -> Result<()> {
        let blocks = self.blocks.read();
        let (index, within) = find(&blocks, addr)?;
        out.copy_from_slice(blocks[index].1.get(within..within + out.len()).ok_or_else(unknown)?);
        Ok(())
    }
}

impl Default for Staging {
    fn default() -> Self {
        Self {
            stage: Arc::default(),
            next_addr: Addr(ADDR_LIMIT),
            bytes: 0,
        }
    }
}

impl Placing<'_> {
    /// The real address of a staged block or a part of one, with one reference to it.
    pub fn place(&mut self, block: BlockRef) -> Result<BlockRef> {
        let (index, within) = find(&self.staged, block.addr)?;
        let (_, placed) = &mut self.staged[index];
        let whole = match placed {
            Placed::At(whole) => *whole,
            Placed::NotYet(bytes) => {
                let whole = self.blocks.append_staged(bytes)?;
                *placed = Placed::At(whole);
                if within == 0 && block.len == whole.len {
                    return Ok(whole);
                }
                self.surplus.push(whole);
                whole
            }
        };
        if within + block.len as usize > whole.len as usize {
            return Err(unknown());
        }
        let part = whole.slice(within as u32..within as u32 + block.len);
        self.blocks.retain(part);
        Ok(part)
    }

    /// Call it once every reference to a staged block has been placed.
    pub fn finish(self) {
        for whole in self.surplus {
            self.blocks.release(whole);
        }
        self.blocks.log.lock().staging.bytes = 0;
    }
}

impl Blocks {
    /// Keeps a block in memory, and counts it against the room on the shards. It must be placed before the next commit.
    pub fn stage(&self, bytes: &[u8]) -> BlockRef {
        let copy = Bytes::copy_from_slice(bytes);
        let mut log = self.log.lock();
        let addr = log.staging.next_addr;
        // The gap keeps two blocks from ever being joined into one.
        log.staging.next_addr = addr + bytes.len() as u64 + 1;
        log.staging.stage.blocks.write().push((addr, copy));
        log.staging.bytes += bytes.len() as u64;
        log.spent_bytes += bytes.len() as u64;
        BlockRef {
            addr,
            len: bytes.len() as u32,
        }
    }

    pub fn current_stage(&self) -> Arc<Stage> {
        self.log.lock().staging.stage.clone()
    }

    pub fn staged_bytes(&self) -> u64 {
        self.log.lock().staging.bytes
    }

    /// Ends the current stage. Nothing may be staged until the placing has finished.
    pub fn begin_placing(&self) -> Placing<'_> {
        let stage = mem::take(&mut self.log.lock().staging.stage);
        // Unless a reader has the stage, each block's memory is then freed as soon as it is placed.
        let waiting = |(addr, bytes): &(Addr, Bytes)| (*addr, Placed::NotYet(bytes.clone()));
        let staged = stage.blocks.read().iter().map(waiting).collect();
        Placing {
            blocks: self,
            staged,
            surplus: Vec::new(),
        }
    }

    /// Moves a block from the stage to the log in one step, so that no reading of the room misses it.
    fn append_staged(&self, bytes: &[u8]) -> Result<BlockRef> {
        let mut log = self.log.lock();
        let block = self.append_to(&mut log, bytes)?;
        log.staging.bytes -= bytes.len() as u64;
        Ok(block)
    }
}
