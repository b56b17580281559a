//! Follows the references in stored trees: to count them, to drop them, or to see what dropping them would free.
//! A node's own references count once, however many trees share the node.

use super::Nodes;
use super::node::{Item, Key, Node};
use crate::block::address::BlockRef;
use crate::block::index::census::Census;
use crate::error::Result;

impl Nodes {
    /// Counts the reference to `root`, and those in every node below it that is met for the first time.
    pub fn count_references(
        &self,
        root: BlockRef,
        census: &mut Census,
        visit: &mut dyn FnMut(Key, Item),
    ) -> Result<()> {
        let mut pending = vec![root];
        while let Some(block) = pending.pop() {
            if !census.visit(block)? {
                continue;
            }
            match self.load(block).as_deref() {
                Err(_) => census.note_gap(),
                Ok(node @ Node::Branch(_)) => pending.extend(node.references().into_iter().rev()),
                Ok(Node::Leaf(leaf)) => {
                    for (key, item) in leaf.items() {
                        item.block.map(|block| census.visit(block)).transpose()?;
                        visit(key, item);
                    }
                }
            }
        }
        Ok(())
    }

    /// Drops one reference to a subtree. If it was the last, returns the children, whose references
    /// are now the caller's to drop. On failure nothing has changed.
    pub fn take_apart(&self, block: BlockRef) -> Result<Vec<BlockRef>> {
        let mut children = Vec::new();
        if self.blocks.count(block) <= 1 {
            let node = self.load(block)?;
            match *node {
                Node::Leaf(_) => node.references().into_iter().for_each(|held| self.blocks.release(held)),
                Node::Branch(_) => children = node.references(),
            }
            self.cache.remove(&block.addr);
        }
        self.blocks.release(block);
        Ok(children)
    }

    /// How many bytes dropping one reference to each of `roots` would free.
    pub fn exclusive_bytes(&self, roots: Vec<BlockRef>) -> Result<u64> {
        let (mut census, mut pending) = (self.blocks.census(), roots);
        while let Some(block) = pending.pop() {
            census.visit(block)?;
            if census.count(block)? == self.blocks.count(block) {
                match &*self.load(block)? {
                    node @ Node::Branch(_) => pending.extend(node.references()),
                    leaf => leaf
                        .references()
                        .into_iter()
                        .try_for_each(|held| census.visit(held).map(drop))?,
                }
            }
        }
        census.exclusive_bytes()
    }
}
