//! Compares two trees. A subtree that both share is never read, so the time follows the size of the difference.

use std::cmp::Ordering;
use std::sync::Arc;

use super::node::{Child, Item, Key, Node};
use super::{Nodes, Tree};
use crate::block::address::BlockRef;
use crate::error::Result;
use crate::flow::Flow;

/// A subtree that has not been opened.
struct Subtree {
    child: Child,
    /// Its parent's level, unless it is the root.
    above: Option<u8>,
}

/// Yields a tree's items in order, with the subtrees ahead still unopened.
struct Frontier {
    /// Items with lower keys are passed over.
    first: Key,
    /// The next subtree is last.
    pending: Vec<Subtree>,
    /// The leaf that was opened last.
    leaf: Option<Arc<Node>>,
    /// The index of the next item in it.
    index: usize,
    /// The stored nodes that have been opened.
    opened: Vec<BlockRef>,
}

impl Frontier {
    fn new(tree: &Tree, first: Key) -> Self {
        let root = Subtree {
            child: tree.root.clone(),
            above: None,
        };
        Self {
            first,
            pending: vec![root],
            leaf: None,
            index: 0,
            opened: Vec::new(),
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
        self.opened.extend(next.child.stored());
        match &*node {
            Node::Leaf(leaf) => {
                let (Ok(index) | Err(index)) = leaf.find(self.first);
                self.index = index;
                self.leaf = Some(node);
            }
            Node::Branch(branch) => {
                let subtrees = branch.children[branch.route(self.first)..].iter().map(|edge| Subtree {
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

/// A key whose item differs between two trees, and the first item from that key on in each.
#[derive(Clone, Copy)]
pub struct Mismatch<'a> {
    pub key: Key,
    pub old_next: Option<(Key, Item<'a>)>,
    pub new_next: Option<(Key, Item<'a>)>,
}

impl<'a> Mismatch<'a> {
    fn at_key(&self, next: Option<(Key, Item<'a>)>) -> Option<Item<'a>> {
        next.filter(|(key, _)| *key == self.key).map(|(_, item)| item)
    }

    pub fn old_item(&self) -> Option<Item<'a>> {
        self.at_key(self.old_next)
    }

    pub fn new_item(&self) -> Option<Item<'a>> {
        self.at_key(self.new_next)
    }
}

impl Tree {
    /// Shows `visit` each mismatch from `first` on, in order, until it says to stop. Shared subtrees are skipped.
    /// Returns the stored nodes of `new` that it has looked into.
    pub fn diff(
        &self,
        new: &Self,
        nodes: &Nodes,
        first: Key,
        mut visit: impl FnMut(Mismatch) -> Result<Flow>,
    ) -> Result<Vec<BlockRef>> {
        let mut a = Frontier::new(self, first);
        let mut b = Frontier::new(new, first);
        loop {
            reach_items(&mut a, &mut b, nodes)?;
            let old_next = a.item();
            let new_next = b.item();
            let key = match (old_next, new_next) {
                (None, None) => return Ok(b.opened),
                (Some((key, _)), None) | (None, Some((key, _))) => key,
                (Some((a_key, _)), Some((b_key, _))) => a_key.min(b_key),
            };
            if old_next != new_next
                && visit(Mismatch {
                    key,
                    old_next,
                    new_next,
                })? == Flow::Stop
            {
                return Ok(b.opened);
            }
            a.pass(key);
            b.pass(key);
        }
    }
}
