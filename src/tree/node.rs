//! Tree nodes in memory and as bytes. A decoded node has its keys in order and its references in range.

use std::ops::{Range, RangeInclusive};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::block::address::{Addr, BlockRef};
use crate::error::Result;
use crate::wire::{self, ensure};

/// A leaf splits beyond this many bytes, unless it holds a single item.
pub(super) const LEAF_BYTES: usize = 8 << 10;
/// A branch splits beyond this many children.
pub(super) const FANOUT: usize = 128;
/// No node is longer: the largest item is an extended attribute.
pub(super) const NODE_LIMIT: u32 = 256 << 10;
/// No item refers to a longer block.
pub const BLOCK_LIMIT: u32 = 8 << 20;
const LEVEL_LIMIT: u8 = 16;
/// Roughly what a key and a reference take on disk.
const ITEM_BYTES: usize = 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Key {
    pub object: u64,
    pub kind: u8,
    pub offset: u64,
}

/// A value, and the block that it holds one reference to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Item<'a> {
    pub block: Option<BlockRef>,
    pub value: &'a [u8],
}

/// An item without its value. The key and the block are spread out, so that their padding takes no memory.
#[derive(Clone, Copy)]
struct ItemHeader {
    object: u64,
    offset: u64,
    addr: Addr,
    /// 0 when the item has no block.
    block_len: u32,
    value_start: u32,
    value_len: u32,
    kind: u8,
}

#[derive(Clone, Default)]
pub struct Leaf {
    headers: Vec<ItemHeader>,
    /// Values, in any order and with gaps.
    values: Vec<u8>,
    /// How much of `values` is in use.
    value_bytes: usize,
}

/// A subtree: a block, or a node that has changed since the last flush and has no address yet.
#[derive(Clone)]
pub enum Child {
    Stored(BlockRef),
    Dirty(Arc<Node>),
}

/// A child of a branch, with the least key that it may hold.
#[derive(Clone)]
pub struct Edge {
    pub least: Key,
    pub child: Child,
}

#[derive(Clone)]
pub struct Branch {
    pub level: u8,
    /// The first child's key is not used.
    pub children: Vec<Edge>,
}

#[derive(Clone)]
pub enum Node {
    Leaf(Leaf),
    Branch(Branch),
}

impl Key {
    pub const MIN: Self = Self {
        object: 0,
        kind: 0,
        offset: 0,
    };
    pub const MAX: Self = Self {
        object: u64::MAX,
        kind: u8::MAX,
        offset: u64::MAX,
    };

    /// Writes the key as its distance from the one before, which is small.
    pub(super) fn put(self, previous: &mut Self, out: &mut Vec<u8>) {
        let base = if (self.object, self.kind) == (previous.object, previous.kind) {
            previous.offset
        } else {
            0
        };
        wire::put(out, &(self.object - previous.object, self.kind, self.offset - base));
        *previous = self;
    }

    /// Reads a key that `put` wrote, which must be greater than the one before.
    pub(super) fn take(previous: &mut Option<Self>, bytes: &mut &[u8]) -> Result<Self> {
        let (objects, kind, offset): (u64, u8, u64) = wire::take(bytes, "tree key")?;
        let before = previous.unwrap_or(Self::MIN);
        let base = if (objects, kind) == (0, before.kind) {
            before.offset
        } else {
            0
        };
        let key = Self {
            object: before.object.wrapping_add(objects),
            kind,
            offset: base.wrapping_add(offset),
        };
        ensure(
            previous.is_none_or(|before| before < key),
            "a tree node's keys are out of order",
        )?;
        *previous = Some(key);
        Ok(key)
    }
}

impl Item<'_> {
    pub(super) fn is_staged(&self) -> bool {
        self.block.is_some_and(BlockRef::is_staged)
    }
}

impl ItemHeader {
    fn new(key: Key, item: Item, value_start: usize) -> Self {
        let block = item.block.unwrap_or(BlockRef { addr: Addr(0), len: 0 });
        Self {
            object: key.object,
            kind: key.kind,
            offset: key.offset,
            addr: block.addr,
            block_len: block.len,
            value_start: value_start as u32,
            value_len: item.value.len() as u32,
        }
    }

    fn block(&self) -> Option<BlockRef> {
        (self.block_len > 0).then_some(BlockRef {
            addr: self.addr,
            len: self.block_len,
        })
    }

    /// Where its value is among the leaf's.
    fn value_range(&self) -> Range<usize> {
        let start = self.value_start as usize;
        start..start + self.value_len as usize
    }

    fn key(&self) -> Key {
        Key {
            object: self.object,
            kind: self.kind,
            offset: self.offset,
        }
    }
}

impl Leaf {
    pub fn len(&self) -> usize {
        self.headers.len()
    }

    /// Roughly its length on disk.
    pub(super) fn weight(&self) -> usize {
        self.headers.len() * ITEM_BYTES + self.value_bytes
    }

    /// The index of `key`, or else the index at which it would be inserted.
    pub fn find(&self, key: Key) -> Result<usize, usize> {
        self.headers.binary_search_by(|header| header.key().cmp(&key))
    }

    pub(super) fn key(&self, index: usize) -> Key {
        self.headers[index].key()
    }

    pub(super) fn item(&self, index: usize) -> Item<'_> {
        let header = &self.headers[index];
        Item {
            block: header.block(),
            value: &self.values[header.value_range()],
        }
    }

    pub fn items(&self) -> impl Iterator<Item = (Key, Item<'_>)> {
        (0..self.len()).map(|index| (self.key(index), self.item(index)))
    }

    pub fn last(&self) -> Option<(Key, Item<'_>)> {
        let index = self.len().checked_sub(1)?;
        Some((self.key(index), self.item(index)))
    }

    pub fn insert(&mut self, index: usize, key: Key, item: Item) {
        let is_mostly_gaps = self.values.len() > self.value_bytes * 2 + 1024;
        if is_mostly_gaps {
            *self = self.copy(0..self.len());
        }
        // Doubling would leave half of a full leaf's memory unused.
        if self.headers.len() == self.headers.capacity() {
            self.headers.reserve_exact(32);
        }
        self.headers
            .insert(index, ItemHeader::new(key, item, self.values.len()));
        self.values.extend_from_slice(item.value);
        self.value_bytes += item.value.len();
    }

    pub(super) fn replace(&mut self, index: usize, item: Item) {
        let old = self.headers[index];
        if old.value_len as usize == item.value.len() {
            self.values[old.value_range()].copy_from_slice(item.value);
            self.headers[index] = ItemHeader::new(old.key(), item, old.value_start as usize);
        } else {
            self.remove(index);
            self.insert(index, old.key(), item);
        }
    }

    pub fn remove(&mut self, index: usize) {
        let removed = self.headers.remove(index);
        self.value_bytes -= removed.value_len as usize;
    }

    /// Some of the items, tightly packed.
    pub(super) fn copy(&self, range: Range<usize>) -> Self {
        let bytes = self.headers[range.clone()]
            .iter()
            .map(|header| header.value_len as usize)
            .sum();
        let mut copy = Self {
            headers: Vec::with_capacity(range.len()),
            values: Vec::with_capacity(bytes),
            value_bytes: 0,
        };
        for index in range {
            copy.insert(copy.len(), self.key(index), self.item(index));
        }
        copy
    }

    /// Cuts the items into the fewest runs that each fit in `bytes`, or are a single item.
    pub(super) fn parts_within(&self, bytes: usize) -> Vec<Range<usize>> {
        let mut parts: Vec<Range<usize>> = Vec::new();
        let mut total = 0;
        for (index, header) in self.headers.iter().enumerate() {
            let weight = ITEM_BYTES + header.value_len as usize;
            total += weight;
            match parts.last_mut() {
                Some(part) if total <= bytes => part.end += 1,
                _ => {
                    parts.push(index..index + 1);
                    total = weight;
                }
            }
        }
        parts
    }

    /// How many leading items fit in `bytes`: at least one, and not all.
    pub(super) fn fitting(&self, bytes: usize) -> usize {
        let mut total = 0;
        let mut count = 0;
        for header in &self.headers {
            total += ITEM_BYTES + header.value_len as usize;
            if total > bytes {
                break;
            }
            count += 1;
        }
        count.clamp(1, self.len() - 1)
    }

    fn encode(&self, out: &mut Vec<u8>) {
        let mut previous = Key::MIN;
        wire::put(out, &(0u8, self.len() as u32));
        for (key, item) in self.items() {
            key.put(&mut previous, out);
            wire::put(out, &(item.block, item.value.len() as u32));
            out.extend_from_slice(item.value);
        }
    }

    /// Decodes the `count` items that follow a node's header.
    fn decode(count: usize, mut bytes: &[u8]) -> Result<Self> {
        let mut leaf = Self {
            headers: Vec::with_capacity(count),
            values: Vec::with_capacity(bytes.len()),
            value_bytes: 0,
        };
        let mut previous = None;
        for index in 0..count {
            let key = Key::take(&mut previous, &mut bytes)?;
            let (block, len): (Option<BlockRef>, u32) = wire::take(&mut bytes, "tree item")?;
            ensure(
                len as usize <= bytes.len() && block.is_none_or(|block| block.is_sound(BLOCK_LIMIT)),
                "an item is out of range",
            )?;
            let (value, rest) = bytes.split_at(len as usize);
            leaf.insert(index, key, Item { block, value });
            bytes = rest;
        }
        leaf.values.shrink_to_fit();
        Ok(leaf)
    }
}

impl Branch {
    /// The index of the child that may hold `key`.
    pub fn route(&self, key: Key) -> usize {
        self.children[1..].partition_point(|edge| edge.least <= key)
    }

    /// The keys that a child may hold, if the branch may hold `keys`. The last is also the next child's first.
    pub(super) fn keys_of(&self, index: usize, keys: &RangeInclusive<Key>) -> RangeInclusive<Key> {
        let start = if index == 0 {
            *keys.start()
        } else {
            self.children[index].least
        };
        start..=self.children.get(index + 1).map_or(*keys.end(), |next| next.least)
    }

    fn encode(&self, out: &mut Vec<u8>) {
        let mut previous = Key::MIN;
        wire::put(out, &(self.level, self.children.len() as u32));
        for (index, edge) in self.children.iter().enumerate() {
            if index > 0 {
                edge.least.put(&mut previous, out);
            }
            let block = edge.child.stored().expect("children are flushed before their parent");
            wire::put(out, &block);
        }
    }

    /// Decodes the `count` children that follow a node's header.
    fn decode(level: u8, count: usize, mut bytes: &[u8]) -> Result<Self> {
        ensure(count > 0, "a branch is empty")?;
        let mut children = Vec::with_capacity(count);
        let mut previous = None;
        for index in 0..count {
            let least = if index > 0 {
                Key::take(&mut previous, &mut bytes)?
            } else {
                Key::MIN
            };
            let block: BlockRef = wire::take(&mut bytes, "tree branch")?;
            ensure(block.is_sound(NODE_LIMIT), "a child is out of range")?;
            children.push(Edge {
                least,
                child: Child::Stored(block),
            });
        }
        Ok(Self { level, children })
    }
}

impl Node {
    pub fn level(&self) -> u8 {
        match self {
            Self::Leaf(_) => 0,
            Self::Branch(branch) => branch.level,
        }
    }

    pub fn is_empty(&self) -> bool {
        self.fill_percent() == 0
    }

    /// How full the node is. Only an empty one is at 0.
    pub fn fill_percent(&self) -> usize {
        match self {
            Self::Leaf(leaf) => (leaf.weight() * 100).div_ceil(LEAF_BYTES),
            Self::Branch(branch) => (branch.children.len() * 100).div_ceil(FANOUT),
        }
    }

    pub(super) fn memory_bytes(&self) -> usize {
        160 + match self {
            Self::Leaf(leaf) => leaf.headers.capacity() * size_of::<ItemHeader>() + leaf.values.capacity(),
            Self::Branch(branch) => branch.children.capacity() * size_of::<Edge>(),
        }
    }

    /// The blocks that the node holds a reference to: its stored children, or its items' blocks.
    pub fn references(&self) -> Vec<BlockRef> {
        match self {
            Self::Leaf(leaf) => leaf.items().filter_map(|(_, item)| item.block).collect(),
            Self::Branch(branch) => branch.children.iter().filter_map(|edge| edge.child.stored()).collect(),
        }
    }

    pub(super) fn refers_to_staged(&self) -> bool {
        match self {
            Self::Leaf(leaf) => leaf.items().any(|(_, item)| item.is_staged()),
            Self::Branch(_) => false,
        }
    }

    /// The node as bytes. A branch's children must all be stored.
    pub fn encode(&self) -> Vec<u8> {
        let mut out = Vec::with_capacity(LEAF_BYTES);
        match self {
            Self::Leaf(leaf) => leaf.encode(&mut out),
            Self::Branch(branch) => branch.encode(&mut out),
        }
        out
    }

    pub fn decode(mut bytes: &[u8]) -> Result<Self> {
        let (level, count): (u8, u32) = wire::take(&mut bytes, "tree node")?;
        ensure(
            level <= LEVEL_LIMIT && count as usize <= bytes.len() / 2,
            "a tree node's header is out of range",
        )?;
        if level == 0 {
            Ok(Self::Leaf(Leaf::decode(count as usize, bytes)?))
        } else {
            Ok(Self::Branch(Branch::decode(level, count as usize, bytes)?))
        }
    }
}

impl Child {
    pub(super) fn stored(&self) -> Option<BlockRef> {
        match self {
            Self::Stored(block) => Some(*block),
            Self::Dirty(_) => None,
        }
    }
}
