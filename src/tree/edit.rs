//! Changes a tree. An item's reference to its block passes to the tree with `put`, and back to the
//! caller when the item is replaced or removed. A node that cannot be read fails a change before it begins.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::node::{Branch, Child, FANOUT, Item, Key, LEAF_BYTES, Leaf, Node};
use super::{Nodes, Tree};
use crate::error::Result;

/// New right-hand siblings of a node that has split.
type Siblings = Vec<(Key, Child)>;

fn dirty(node: Node) -> Child {
    Child::Dirty(Arc::new(node))
}

impl Nodes {
    /// Makes a subtree's top node this tree's own to change.
    pub(super) fn own<'a>(&self, child: &'a mut Child, above: Option<u8>) -> Result<&'a mut Node> {
        if let Child::Stored(block) = *child {
            let node = self.node(child, above)?;
            if self.blocks.count(block) > 1 {
                node.references().into_iter().for_each(|held| self.blocks.retain(held));
            } else {
                self.cache.remove(&block.addr);
            }
            self.blocks.release(block);
            self.dirty_bytes.fetch_add(node.memory_bytes(), Relaxed);
            *child = Child::Dirty(node);
        }
        match child {
            Child::Dirty(node) => Ok(Arc::make_mut(node)),
            Child::Stored(_) => unreachable!("the child has just been made dirty"),
        }
    }

    fn put(&self, child: &mut Child, above: Option<u8>, key: Key, item: Item) -> Result<Siblings> {
        Ok(match self.own(child, above)? {
            Node::Leaf(leaf) => {
                let index = match leaf.find(key) {
                    Ok(index) => {
                        leaf.replace(index, item);
                        index
                    }
                    Err(index) => {
                        self.dirty_bytes.fetch_add(48 + item.value.len(), Relaxed);
                        leaf.insert(index, key, item);
                        index
                    }
                };
                split_leaf(leaf, index)
            }
            Node::Branch(branch) => {
                let index = branch.route(key);
                let siblings = self.put(&mut branch.children[index].1, Some(branch.level), key, item)?;
                branch.children.splice(index + 1..index + 1, siblings);
                if branch.children.len() <= FANOUT {
                    return Ok(Siblings::new());
                }
                let children = branch.children.split_off(branch.children.len() / 2);
                branch.children.shrink_to_fit();
                vec![(
                    children[0].0,
                    dirty(Node::Branch(Branch {
                        level: branch.level,
                        children,
                    })),
                )]
            }
        })
    }

    /// Returns how full the subtree's top node is left.
    fn remove(&self, child: &mut Child, above: Option<u8>, key: Key) -> Result<usize> {
        let node = self.own(child, above)?;
        match node {
            Node::Leaf(leaf) => leaf.find(key).into_iter().for_each(|index| leaf.remove(index)),
            Node::Branch(branch) => {
                let index = branch.route(key);
                match self.remove(&mut branch.children[index].1, Some(branch.level), key)? {
                    0 => drop(branch.children.remove(index)),
                    fill @ ..25 => self.merge(branch, index, fill),
                    _ => {}
                }
            }
        }
        Ok(node.fill_percent())
    }

    /// Merges a thin child with its left neighbour, or the first with its right, if that can be read and both fit.
    fn merge(&self, branch: &mut Branch, thin: usize, fill: usize) {
        let (level, other) = (Some(branch.level), if thin == 0 { 1 } else { thin - 1 });
        let Some((_, neighbour)) = branch.children.get_mut(other) else {
            return;
        };
        if !self
            .node(neighbour, level)
            .is_ok_and(|node| node.fill_percent() + fill <= 80)
            || self.own(neighbour, level).is_err()
        {
            return;
        }
        let (least, Child::Dirty(right)) = branch.children.remove(thin.max(other)) else {
            unreachable!("both are owned")
        };
        match (self.own(&mut branch.children[thin.min(other)].1, level), &*right) {
            (Ok(Node::Leaf(left)), Node::Leaf(right)) => {
                right.items().for_each(|(key, item)| left.insert(left.len(), key, item))
            }
            (Ok(Node::Branch(left)), Node::Branch(right)) => {
                left.children.push((least, right.children[0].1.clone()));
                left.children.extend_from_slice(&right.children[1..]);
            }
            _ => unreachable!("both are owned, and at one level"),
        }
    }
}

/// Splits a leaf that has outgrown its size by the item at `index`.
fn split_leaf(leaf: &mut Leaf, index: usize) -> Siblings {
    if leaf.weight() <= LEAF_BYTES || leaf.len() == 1 {
        return Siblings::new();
    }
    // Where a run of keys grows at its end, the left part will get no more, so it is left full.
    let run = |index: usize| (leaf.key(index).object, leaf.key(index).kind);
    let appending = index + 1 == leaf.len() || run(index) != run(index + 1);
    let half = leaf.fitting(leaf.weight() / 2);
    let cut = if appending {
        index.clamp(half, leaf.fitting(LEAF_BYTES).max(half))
    } else {
        half
    };
    let (mut left, mut right) = (leaf.copy(0..cut), leaf.copy(cut..leaf.len()));
    let mut siblings = split_leaf(&mut left, 0);
    let (least, later) = (right.key(0), split_leaf(&mut right, 0));
    siblings.push((least, dirty(Node::Leaf(right))));
    siblings.extend(later);
    *leaf = left;
    siblings
}

impl Tree {
    /// Adds or replaces an item.
    pub fn put(&mut self, nodes: &Nodes, key: Key, item: Item) -> Result<()> {
        let siblings = nodes.put(&mut self.root, None, key, item)?;
        self.edits += 1;
        if !siblings.is_empty() {
            let level = nodes.node(&self.root, None)?.level() + 1;
            let children = std::iter::once((Key::MIN, self.root.clone())).chain(siblings).collect();
            self.root = dirty(Node::Branch(Branch { level, children }));
        }
        Ok(())
    }

    /// Removes an item, if it is there.
    pub fn remove(&mut self, nodes: &Nodes, key: Key) -> Result<()> {
        nodes.remove(&mut self.root, None, key)?;
        self.edits += 1;
        self.shorten();
        Ok(())
    }

    /// Drops root branches that no longer choose between children.
    pub(super) fn shorten(&mut self) {
        while let Child::Dirty(root) = &self.root
            && let Node::Branch(branch) = &**root
            && branch.children.len() < 2
        {
            self.root = branch
                .children
                .first()
                .map_or_else(|| Self::empty().root, |(_, child)| child.clone());
        }
    }
}
