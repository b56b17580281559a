//! Works out how many bytes would be alive if stored trees came or went, and changes nothing. A node is read only if it
//! would gain its first reference or lose its last, so putting one tree in the place of another costs what differs.

use std::collections::BTreeMap;
use std::collections::hash_map::Entry;
use std::mem;
use std::ops::Range;
use std::rc::Rc;

use rustc_hash::FxHashMap;

use super::Nodes;
use super::node::Node;
use crate::block::address::{Addr, BlockRef};
use crate::block::index::supposed::Supposed;
use crate::error::{Error, Result};

/// The most changes to the counts of files' blocks that wait to cancel out.
const WAITING_LIMIT: usize = 1 << 16;

/// The most memory for the outlines of nodes, and what one is taken to need beside its references.
const OUTLINES_LIMIT_BYTES: usize = 32 << 20;
const OUTLINE_BYTES: usize = 64;
/// What a node that lies apart is taken to cost in the cache of pieces.
const PIECE_BYTES: u64 = 64 << 10;

/// All that matters of a node here.
#[derive(Clone)]
struct Outline {
    level: u8,
    references: Rc<[BlockRef]>,
}

/// By how much the count of each block is to change.
type Shifts = FxHashMap<BlockRef, i32>;

/// Called often, to hear whether the work is to stop. It must not wait, since compaction may be waiting for its caller.
pub type Check<'a> = &'a dyn Fn() -> Result<()>;

pub struct Scales<'a> {
    nodes: &'a Nodes,
    /// Has the counts of files' blocks, and those that nodes began with.
    supposed: Supposed<'a>,
    node_counts: FxHashMap<Addr, i64>,
    /// Most nodes are needed several times. They are kept here, and do not push others out of the cache.
    outlines: FxHashMap<Addr, Outline>,
    outlines_bytes: usize,
    /// The bytes of the nodes that have come alive, less those that have died.
    node_bytes: i64,
    imagined_bytes: u64,
    check: Check<'a>,
    /// Why the first node that is lost was taken to refer to nothing.
    pub loss: Option<Error>,
}

fn in_order(shifts: impl IntoIterator<Item = (BlockRef, i32)>) -> Vec<(BlockRef, i32)> {
    let mut shifts: Vec<_> = shifts.into_iter().filter(|(_, by)| *by != 0).collect();
    shifts.sort_unstable_by_key(|(block, _)| block.addr);
    shifts
}

impl<'a> Scales<'a> {
    pub fn new(nodes: &'a Nodes, supposed: Supposed<'a>, check: Check<'a>) -> Self {
        Self {
            nodes,
            supposed,
            node_counts: FxHashMap::default(),
            outlines: FxHashMap::default(),
            outlines_bytes: 0,
            node_bytes: 0,
            imagined_bytes: 0,
            check,
            loss: None,
        }
    }

    pub fn live_bytes(&self) -> u64 {
        self.supposed.live_bytes().saturating_add_signed(self.node_bytes)
    }

    /// How many of the addresses of files' blocks in a range would be alive.
    pub fn live_bytes_in(&mut self, range: Range<u64>) -> Result<u64> {
        let mut bytes = 0;
        self.supposed.look(range, |part, count| {
            if count > 0 {
                bytes += part.end - part.start;
            }
        })?;
        Ok(bytes)
    }

    /// `None` for a node that is lost.
    fn outline(&mut self, block: BlockRef) -> Result<Option<Outline>> {
        if let Some(known) = self.outlines.get(&block.addr) {
            return Ok(Some(known.clone()));
        }
        (self.check)()?;
        let node = match self
            .nodes
            .cache
            .get(block.addr)
            .map_or_else(|| self.nodes.read(block), Ok)
        {
            Ok(node) => node,
            Err(cause @ (Error::Lost(_) | Error::Corrupt(_))) => {
                self.loss.get_or_insert(cause);
                return Ok(None);
            }
            Err(error) => return Err(error),
        };
        if self.outlines_bytes > OUTLINES_LIMIT_BYTES {
            self.outlines.clear();
            self.outlines_bytes = 0;
        }
        let outline = Outline {
            level: node.level(),
            references: node.references().into(),
        };
        self.outlines_bytes += OUTLINE_BYTES + size_of_val(&*outline.references);
        self.outlines.insert(block.addr, outline.clone());
        Ok(Some(outline))
    }

    /// Has the disks start on those of some nodes that are not at hand.
    fn fetch(&self, shifts: &[(BlockRef, i32)]) {
        let is_cold =
            |block: &BlockRef| !self.outlines.contains_key(&block.addr) && self.nodes.cache.get(block.addr).is_none();
        let cold = shifts.iter().map(|(block, _)| *block).filter(is_cold);
        self.nodes.blocks.prefetch(cold.map(BlockRef::range).collect());
    }

    /// Changes the counts of some nodes. Returns those that come alive or die, with 1 or -1.
    fn shift_nodes(&mut self, shifts: Shifts) -> Result<Vec<(BlockRef, i32)>> {
        let mut turned = Vec::new();
        for (block, by) in shifts {
            if by != 0 {
                turned.push((block, self.shift_node(block, by)?));
            }
        }
        Ok(in_order(turned))
    }

    /// Changes a node's count. Returns by how much that changes the counts of what it refers to.
    fn shift_node(&mut self, block: BlockRef, by: i32) -> Result<i32> {
        let count = match self.node_counts.entry(block.addr) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(unknown) => {
                let mut first = 0;
                self.supposed
                    .look(block.addr.0..block.addr.0 + 1, |_, count| first = count)?;
                unknown.insert(first)
            }
        };
        let was_alive = *count > 0;
        *count += i64::from(by);
        let onward = i32::from(*count > 0) - i32::from(was_alive);
        self.node_bytes += i64::from(onward) * i64::from(block.len);
        Ok(onward)
    }

    fn shift_data(&mut self, shifts: Shifts) -> Result<()> {
        for (block, by) in in_order(shifts) {
            self.supposed.shift(block.range(), by)?;
        }
        Ok(())
    }

    /// Drops one reference to each root in `gone`, and adds one to each in `come`.
    pub fn exchange(&mut self, gone: &[BlockRef], come: &[BlockRef]) -> Result<()> {
        (self.check)()?;
        // A whole level is settled before the next, so that what both sides refer to cancels out unread.
        let mut levels = BTreeMap::<u8, Shifts>::new();
        for (roots, by) in [(gone, -1), (come, 1)] {
            for root in roots {
                if let Some(outline) = self.outline(*root)? {
                    *levels.entry(outline.level).or_default().entry(*root).or_default() += by;
                }
            }
        }
        let mut data = Shifts::default();
        let batch_len = (self.nodes.blocks.readahead_bytes() / PIECE_BYTES / 2).max(1) as usize;
        while let Some((level, shifts)) = levels.pop_last() {
            let turned = self.shift_nodes(shifts)?;
            for (index, (block, onward)) in turned.iter().enumerate() {
                if index % batch_len == 0 {
                    self.fetch(&turned[index..turned.len().min(index + 2 * batch_len)]);
                }
                let Some(outline) = self.outline(*block)? else { continue };
                let below = match level.checked_sub(1) {
                    Some(lower) => levels.entry(lower).or_default(),
                    None => &mut data,
                };
                if index == 0 {
                    below.reserve((turned.len() * outline.references.len()).min(WAITING_LIMIT));
                }
                for held in outline.references.iter() {
                    *below.entry(*held).or_default() += onward;
                }
                if data.len() > WAITING_LIMIT {
                    self.shift_data(mem::take(&mut data))?;
                }
            }
        }
        self.shift_data(data)
    }

    /// Drops one reference to each root, and returns how many bytes die with that.
    pub fn take_off(&mut self, roots: &[BlockRef]) -> Result<u64> {
        let before = self.live_bytes();
        self.exchange(roots, &[])?;
        Ok(before.saturating_sub(self.live_bytes()))
    }

    /// The same, and the scales are left as they were.
    pub fn freed_by(&mut self, roots: &[BlockRef]) -> Result<u64> {
        let freed = self.take_off(roots)?;
        self.exchange(&[], roots)?;
        Ok(freed)
    }

    /// Supposes that a node were stored, and gives it an address that nothing has. It may refer only to what is alive.
    pub fn imagine(&mut self, node: &Node) -> Result<BlockRef> {
        (self.check)()?;
        for held in node.references() {
            if node.level() == 0 {
                self.supposed.shift(held.range(), 1)?;
            } else if held.addr.0 < self.supposed.horizon() {
                self.shift_node(held, 1)?;
            }
        }
        let block = BlockRef {
            addr: Addr(self.supposed.horizon() + self.imagined_bytes),
            len: node.encode().len() as u32,
        };
        self.imagined_bytes += u64::from(block.len);
        self.node_bytes += i64::from(block.len);
        Ok(block)
    }
}
