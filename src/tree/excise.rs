//! Takes items out of many stored trees, each with cuts of its own. Nodes that come out alike are stored once, so the
//! trees go on sharing what they shared. This only adds nodes: the old trees stay whole until their roots are dropped.

use std::collections::{BTreeMap, HashMap};
use std::ops::{AddAssign, RangeInclusive};
use std::sync::Arc;

use super::Nodes;
use super::node::{Branch, Child, Edge, Item, Key, Leaf, Node};
use super::rewrite::KeySet;
use crate::block::address::{Addr, BlockRef};
use crate::error::{Error, Result};
use crate::keys::{Hash, hash};

/// What is done to one tree.
pub struct Cuts {
    pub removed: KeySet,
    /// New values for items that have no block.
    pub replaced: BTreeMap<Key, Vec<u8>>,
}

/// What an excision needs of the layer above.
pub trait Workshop {
    /// Something to add up over the items that go.
    type Weight: Copy + Default + AddAssign;

    /// It is shown each distinct item at least once.
    fn weigh(&mut self, key: Key, item: Item) -> Result<Self::Weight>;

    /// Stores a node, which must stay alive until the excision has ended. No pin is held meanwhile.
    fn store(&mut self, node: Node) -> Result<BlockRef>;
}

pub struct Excision<'a, W: Workshop> {
    nodes: &'a Nodes,
    workshop: &'a mut W,
    /// By the hash of their bytes.
    made: HashMap<Hash, BlockRef>,
    /// Of the subtrees that have gone whole, so that a large file is read once for all the trees.
    weights: HashMap<Addr, W::Weight>,
    removed: W::Weight,
}

impl Cuts {
    fn touch(&self, keys: &RangeInclusive<Key>) -> bool {
        self.removed.touches(keys) || (!keys.is_empty() && self.replaced.range(keys.clone()).next().is_some())
    }
}

fn stored(edge: &Edge) -> Result<BlockRef> {
    edge.child
        .stored()
        .ok_or_else(|| Error::Corrupt("a stored branch has a child that is not".into()))
}

impl<'a, W: Workshop> Excision<'a, W> {
    pub fn new(nodes: &'a Nodes, workshop: &'a mut W) -> Self {
        Self {
            nodes,
            workshop,
            made: HashMap::new(),
            weights: HashMap::new(),
            removed: W::Weight::default(),
        }
    }

    /// The new root, and the weight of what has gone. The caller keeps the old tree alive meanwhile.
    pub fn tree(&mut self, root: BlockRef, cuts: &Cuts) -> Result<(BlockRef, W::Weight)> {
        self.removed = W::Weight::default();
        let new_root = self.subtree(root, None, &(Key::MIN..=Key::MAX), cuts)?;
        let new_root = new_root.ok_or_else(|| Error::Corrupt("nothing would be left of a tree".into()))?;
        Ok((new_root, self.removed))
    }

    fn load(&self, block: BlockRef, above: Option<u8>) -> Result<Arc<Node>> {
        let _pin = self.nodes.blocks.pin();
        self.nodes.node(&Child::Stored(block), above)
    }

    fn weigh_whole(&mut self, block: BlockRef, above: Option<u8>) -> Result<W::Weight> {
        if let Some(known) = self.weights.get(&block.addr) {
            return Ok(*known);
        }
        let mut weight = W::Weight::default();
        match &*self.load(block, above)? {
            Node::Leaf(leaf) => {
                for (key, item) in leaf.items() {
                    weight += self.workshop.weigh(key, item)?;
                }
            }
            Node::Branch(branch) => {
                for edge in &branch.children {
                    weight += self.weigh_whole(stored(edge)?, Some(branch.level))?;
                }
            }
        }
        self.weights.insert(block.addr, weight);
        Ok(weight)
    }

    /// What takes the place of a subtree that may hold `keys`. `None` if nothing is left of it.
    fn subtree(
        &mut self,
        block: BlockRef,
        above: Option<u8>,
        keys: &RangeInclusive<Key>,
        cuts: &Cuts,
    ) -> Result<Option<BlockRef>> {
        if !cuts.touch(keys) {
            return Ok(Some(block));
        }
        if cuts.removed.covers(keys) {
            let weight = self.weigh_whole(block, above)?;
            self.removed += weight;
            return Ok(None);
        }
        let old = self.load(block, above)?;
        let new = match &*old {
            Node::Leaf(leaf) => Node::Leaf(self.leaf(leaf, cuts)?),
            Node::Branch(branch) => Node::Branch(self.branch(branch, keys, cuts)?),
        };
        if new.is_empty() {
            return Ok(None);
        }
        let bytes = new.encode();
        if bytes == old.encode() {
            return Ok(Some(block));
        }
        let digest = hash(&bytes);
        if let Some(alike) = self.made.get(&digest) {
            return Ok(Some(*alike));
        }
        let made = self.workshop.store(new)?;
        self.made.insert(digest, made);
        Ok(Some(made))
    }

    fn leaf(&mut self, old: &Leaf, cuts: &Cuts) -> Result<Leaf> {
        let mut new = Leaf::default();
        for (key, item) in old.items() {
            if cuts.removed.contains(key) {
                self.removed += self.workshop.weigh(key, item)?;
            } else {
                let value = cuts.replaced.get(&key).map_or(item.value, Vec::as_slice);
                new.insert(new.len(), key, Item { value, ..item });
            }
        }
        Ok(new)
    }

    fn branch(&mut self, old: &Branch, keys: &RangeInclusive<Key>, cuts: &Cuts) -> Result<Branch> {
        let mut children = Vec::with_capacity(old.children.len());
        for (index, edge) in old.children.iter().enumerate() {
            if let Some(block) = self.subtree(stored(edge)?, Some(old.level), &old.keys_of(index, keys), cuts)? {
                children.push(Edge {
                    least: edge.least,
                    child: Child::Stored(block),
                });
            }
        }
        Ok(Branch {
            level: old.level,
            children,
        })
    }
}
