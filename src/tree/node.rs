//! Tree nodes in memory and as bytes. A decoded node has its keys in order and its references in range.

use std::sync::Arc;

use crate::block::address::{Addr, BlockRef};
use crate::error::Result;
use crate::wire::{self, ensure};

/// A leaf splits beyond this many bytes, unless it holds a single item.
pub const LEAF_BYTES: usize = 8 << 10;
pub const FANOUT: usize = 128;
/// No node is longer: the largest item is an extended attribute.
pub const NODE_LIMIT: u32 = 256 << 10;
/// No item refers to a longer block.
pub const BLOCK_LIMIT: u32 = 8 << 20;
const LEVEL_LIMIT: u8 = 16;
/// Roughly what a key and a reference take on disk.
const ITEM_BYTES: usize = 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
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

#[derive(Clone, Copy)]
struct Slot {
    object: u64,
    offset: u64,
    addr: Addr,
    /// 0 when the item has no block.
    block_len: u32,
    start: u32,
    len: u32,
    kind: u8,
}

#[derive(Clone, Default)]
pub struct Leaf {
    slots: Vec<Slot>,
    /// Values, in any order and with gaps.
    values: Vec<u8>,
    value_bytes: usize,
}

/// A subtree: a block, or a node that has changed since the last flush and has no address yet.
#[derive(Clone)]
pub enum Child {
    Stored(BlockRef),
    Dirty(Arc<Node>),
}

#[derive(Clone)]
pub struct Branch {
    pub level: u8,
    /// Each child with the least key that it may hold. The first child's key is not used.
    pub children: Vec<(Key, Child)>,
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
    fn put(self, previous: &mut Self, out: &mut Vec<u8>) {
        let base = if (self.object, self.kind) == (previous.object, previous.kind) {
            previous.offset
        } else {
            0
        };
        wire::put(out, &(self.object - previous.object, self.kind, self.offset - base));
        *previous = self;
    }

    fn take(previous: &mut Option<Self>, bytes: &mut &[u8]) -> Result<Self> {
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
            previous.replace(key).is_none_or(|before| before < key),
            "a tree node's keys are out of order",
        )?;
        Ok(key)
    }
}

impl Slot {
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
        self.slots.len()
    }

    pub fn weight(&self) -> usize {
        self.slots.len() * ITEM_BYTES + self.value_bytes
    }

    pub fn find(&self, key: Key) -> Result<usize, usize> {
        self.slots.binary_search_by(|slot| slot.key().cmp(&key))
    }

    pub fn key(&self, index: usize) -> Key {
        self.slots[index].key()
    }

    pub fn item(&self, index: usize) -> Item<'_> {
        let slot = &self.slots[index];
        let block = (slot.block_len > 0).then_some(BlockRef {
            addr: slot.addr,
            len: slot.block_len,
        });
        Item {
            block,
            value: &self.values[slot.start as usize..][..slot.len as usize],
        }
    }

    pub fn items(&self) -> impl Iterator<Item = (Key, Item<'_>)> {
        (0..self.len()).map(|index| (self.key(index), self.item(index)))
    }

    fn slot(key: Key, item: Item, start: usize) -> Slot {
        let (addr, block_len) = item.block.map_or((Addr(0), 0), |block| (block.addr, block.len));
        Slot {
            object: key.object,
            kind: key.kind,
            offset: key.offset,
            addr,
            block_len,
            start: start as u32,
            len: item.value.len() as u32,
        }
    }

    pub fn insert(&mut self, index: usize, key: Key, item: Item) {
        if self.values.len() > self.value_bytes * 2 + 1024 {
            *self = self.copy(0..self.len());
        }
        // Doubling would leave half of a full leaf's memory unused.
        if self.slots.len() == self.slots.capacity() {
            self.slots.reserve_exact(32);
        }
        self.slots.insert(index, Self::slot(key, item, self.values.len()));
        self.values.extend_from_slice(item.value);
        self.value_bytes += item.value.len();
    }

    pub fn replace(&mut self, index: usize, item: Item) {
        let old = self.slots[index];
        if old.len as usize == item.value.len() {
            self.values[old.start as usize..][..item.value.len()].copy_from_slice(item.value);
            self.slots[index] = Self::slot(old.key(), item, old.start as usize);
        } else {
            self.remove(index);
            self.insert(index, old.key(), item);
        }
    }

    pub fn remove(&mut self, index: usize) {
        self.value_bytes -= self.slots.remove(index).len as usize;
    }

    /// Some of the items, tightly packed.
    pub fn copy(&self, range: std::ops::Range<usize>) -> Self {
        let bytes = self.slots[range.clone()].iter().map(|slot| slot.len as usize).sum();
        let mut copy = Self {
            slots: Vec::with_capacity(range.len()),
            values: Vec::with_capacity(bytes),
            value_bytes: 0,
        };
        range.for_each(|index| copy.insert(copy.len(), self.key(index), self.item(index)));
        copy
    }

    /// How many leading items fit in `bytes`: at least one, and not all.
    pub fn fitting(&self, bytes: usize) -> usize {
        let mut total = 0;
        let fits = |slot: &&Slot| {
            total += ITEM_BYTES + slot.len as usize;
            total <= bytes
        };
        self.slots.iter().take_while(fits).count().clamp(1, self.len() - 1)
    }
}

impl Branch {
    /// The index of the child that may hold `key`.
    pub fn route(&self, key: Key) -> usize {
        self.children[1..].partition_point(|(least, _)| *least <= key)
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

    pub fn memory_bytes(&self) -> usize {
        160 + match self {
            Self::Leaf(leaf) => leaf.slots.capacity() * size_of::<Slot>() + leaf.values.capacity(),
            Self::Branch(branch) => branch.children.capacity() * size_of::<(Key, Child)>(),
        }
    }

    /// The blocks that the node holds a reference to: its stored children, or its items' blocks.
    pub fn references(&self) -> Vec<BlockRef> {
        match self {
            Self::Leaf(leaf) => leaf.items().filter_map(|(_, item)| item.block).collect(),
            Self::Branch(branch) => branch.children.iter().filter_map(|(_, child)| child.stored()).collect(),
        }
    }

    /// The node as bytes. A branch's children must all be stored.
    pub fn encode(&self) -> Vec<u8> {
        let (mut out, mut previous) = (Vec::with_capacity(LEAF_BYTES), Key::MIN);
        match self {
            Self::Leaf(leaf) => {
                wire::put(&mut out, &(0u8, leaf.len() as u32));
                for (key, item) in leaf.items() {
                    key.put(&mut previous, &mut out);
                    wire::put(&mut out, &(item.block, item.value.len() as u32));
                    out.extend_from_slice(item.value);
                }
            }
            Self::Branch(branch) => {
                wire::put(&mut out, &(branch.level, branch.children.len() as u32));
                for (index, (key, child)) in branch.children.iter().enumerate() {
                    if index > 0 {
                        key.put(&mut previous, &mut out);
                    }
                    wire::put(
                        &mut out,
                        &child.stored().expect("children are flushed before their parent"),
                    );
                }
            }
        }
        out
    }

    pub fn decode(mut bytes: &[u8]) -> Result<Self> {
        let (level, count): (u8, u32) = wire::take(&mut bytes, "tree node")?;
        ensure(
            level <= LEVEL_LIMIT && count as usize <= bytes.len() / 2,
            "a tree node's header is out of range",
        )?;
        let mut previous = None;
        if level > 0 {
            ensure(count > 0, "a branch is empty")?;
            let mut children = Vec::with_capacity(count as usize);
            for index in 0..count {
                let key = if index > 0 {
                    Key::take(&mut previous, &mut bytes)?
                } else {
                    Key::MIN
                };
                let child: BlockRef = wire::take(&mut bytes, "tree branch")?;
                ensure(child.is_sound(NODE_LIMIT), "a child is out of range")?;
                children.push((key, Child::Stored(child)));
            }
            return Ok(Self::Branch(Branch { level, children }));
        }
        let mut leaf = Leaf {
            slots: Vec::with_capacity(count as usize),
            values: Vec::with_capacity(bytes.len()),
            value_bytes: 0,
        };
        for index in 0..count as usize {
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
        Ok(Self::Leaf(leaf))
    }
}

impl Child {
    pub fn stored(&self) -> Option<BlockRef> {
        if let Self::Stored(block) = self {
            Some(*block)
        } else {
            None
        }
    }
}
