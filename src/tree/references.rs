//! Follows the references in stored trees: to count them, or to drop them.
//! A node's own references count once, however many trees share the node.

use super::node::{Child, Item, Key, Node};
use super::{Nodes, OnCold};
use crate::block::address::BlockRef;
use crate::block::index::census::{Census, Reference};
use crate::error::{Dismiss, Result};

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
            if census.visit(block)? == Reference::Repeated {
                continue;
            }
            let Some(node) = self.load(block).ok_because("a census with a gap frees nothing") else {
                census.note_gap();
                continue;
            };
            match &*node {
                Node::Branch(_) => pending.extend(node.references().into_iter().rev()),
                Node::Leaf(leaf) => {
                    for (key, item) in leaf.items() {
                        if let Some(held) = item.block {
                            census.visit(held)?;
                        }
                        visit(key, item);
                    }
                }
            }
        }
        Ok(())
    }

    /// Drops one reference to a subtree. If it was the last, returns the children, whose references
    /// are now the caller's to drop. On failure nothing has changed.
    pub fn take_apart(&self, block: BlockRef, on_cold: OnCold) -> Result<Vec<BlockRef>> {
        let mut children = Vec::new();
        let is_last_reference = self.blocks.count(block) <= 1;
        if is_last_reference {
            let node = self.reach(&Child::Stored(block), None, on_cold)?;
            match *node {
                Node::Leaf(_) => {
                    for held in node.references() {
                        self.blocks.release(held);
                    }
                }
                Node::Branch(_) => children = node.references(),
            }
            self.forget(block);
        }
        self.blocks.release(block);
        Ok(children)
    }
}
