//! Compares two trees. A subtree that both share is never read, so the time follows the size of the difference.

use std::cmp::Ordering;
use std::sync::Arc;

use super::node::{Child, Item, Key, Node};
use super::{Nodes, Tree};
use crate::block::address::BlockRef;
use crate::error::Result;

/// A subtree that has not been opened.
struct Subtree {
    child: Child,
    /// Its parent's level, unless it is the root.
    above: Option<u8>,
}

/// Yields a tree's items in order, with the subtrees ahead still unopened.
struct Frontier {
    /// The next subtree is last.
    pending: Vec<Subtree>,
    /// The leaf that was opened last.
    leaf: Option<Arc<Node>>,
    /// The index of the next item in it.
    index: usize,
}

impl Frontier {
    fn new(tree: &Tree) -> Self {
        let root = Subtree {
            child: tree.root.clone(),
            above: None,
        };
        Self {
            pending: vec![root],
            leaf: None,
            index: 0,
        }
    }

    /// The next item, unless the open leaf has run out.
    fn item(&self) -> Option<(Key, Item<'_>)> {
        match self.leaf.as_deref()? {
            Node::Leaf(leaf) if self.index < leaf.len() => Some((leaf.key(self.index), leaf.item(self.index))),
            _ => None,
        }
    }

    /// Moves past the next item, if it has this key.
    fn pass(&mut self, key: Key) {
        if self.item().is_some_and(|(own, _)| own == key) {
            self.index += 1;
        }
    }

    /// How high the next subtree is, if the items in hand have run out.
    fn height(&self) -> Option<u8> {
        if self.item().is_some() {
            return None;
        }
        let next = self.pending.last()?;
        Some(next.above.unwrap_or(u8::MAX))
    }

    /// The block of the next subtree, if it is stored.
    fn next_block(&self) -> Option<BlockRef> {
        self.pending.last()?.child.stored()
    }

    fn skip_subtree(&mut self) {
        self.pending.pop();
    }

    fn open_subtree(&mut self, nodes: &Nodes) -> Result<()> {
        let Some(next) = self.pending.pop() else {
            return Ok(());
        };
        let node = nodes.node(&next.child, next.above)?;
        match &*node {
            Node::Leaf(_) => {
                self.leaf = Some(node);
                self.index = 0;
            }
            Node::Branch(branch) => {
                let subtrees = branch.children.iter().map(|edge| Subtree {
                    child: edge.child.clone(),
                    above: Some(branch.level),
                });
                self.pending.extend(subtrees.rev());
            }
        }
        Ok(())
    }
}

/// Opens subtrees, and skips those that both sides share, until each side has an item in hand or has ended.
fn reach_items(a: &mut Frontier, b: &mut Frontier, nodes: &Nodes) -> Result<()> {
    loop {
        match (a.height(), b.height()) {
            (None, None) => return Ok(()),
            (Some(_), None) => a.open_subtree(nodes)?,
            (None, Some(_)) => b.open_subtree(nodes)?,
            (Some(a_height), Some(b_height)) => {
                let is_shared = a.next_block().is_some() && a.next_block() == b.next_block();
                if is_shared {
                    a.skip_subtree();
                    b.skip_subtree();
                    continue;
                }
                // The higher one goes first, since the lower may be shared with one of its descendants.
                match a_height.cmp(&b_height) {
                    Ordering::Greater => a.open_subtree(nodes)?,
                    Ordering::Less => b.open_subtree(nodes)?,
                    Ordering::Equal => {
                        a.open_subtree(nodes)?;
                        b.open_subtree(nodes)?;
                    }
                }
            }
        }
    }
}

impl Tree {
    /// Shows `visit` each key whose item differs between the trees, in order. Shared subtrees are skipped.
    pub fn diff(&self, other: &Self, nodes: &Nodes, mut visit: impl FnMut(Key)) -> Result<()> {
        let mut a = Frontier::new(self);
        let mut b = Frontier::new(other);
        loop {
            reach_items(&mut a, &mut b, nodes)?;
            let a_item = a.item();
            let b_item = b.item();
            let least = match (a_item, b_item) {
                (None, None) => return Ok(()),
                (Some((key, _)), None) | (None, Some((key, _))) => key,
                (Some((a_key, _)), Some((b_key, _))) => a_key.min(b_key),
            };
            if a_item != b_item {
                visit(least);
            }
            a.pass(least);
            b.pass(least);
        }
    }
}
