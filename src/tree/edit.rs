//! Changes a tree. An item's reference to its block passes to the tree with `put`, and back to the
//! caller when the item is replaced or removed. A node that cannot be read fails a change before it begins.

use std::iter;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::node::{Branch, Child, Edge, FANOUT, Item, Key, LEAF_BYTES, Leaf, Node};
use super::{Nodes, OnCold, Tree};
use crate::error::{Dismiss, Result};

/// A node that is less full than this is merged with a neighbour, if both fit.
const THIN_PERCENT: usize = 25;
/// How full a merge may leave a node.
const MERGED_PERCENT: usize = 80;
/// Roughly the memory that an item takes besides its value.
const ITEM_MEMORY_BYTES: usize = 48;

/// New right-hand siblings of a node that has split.
type Siblings = Vec<Edge>;

fn dirty(node: Node) -> Child {
    Child::Dirty(Arc::new(node))
}

impl Nodes {
    /// Makes a subtree's top node this tree's own to change.
    pub(super) fn own<'a>(&self, child: &'a mut Child, above: Option<u8>) -> Result<&'a mut Node> {
        if let Child::Stored(block) = *child {
            let node = self.node(child, above)?;
            if self.blocks.count(block) > 1 {
                // The stored node lives on in another tree, so the copy needs references of its own.
                for held in node.references() {
                    self.blocks.retain(held);
                }
            } else {
                self.forget(block);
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
        match self.own(child, above)? {
            Node::Leaf(leaf) => Ok(self.put_in_leaf(leaf, key, item)),
            Node::Branch(branch) => {
                let index = branch.route(key);
                let siblings = self.put(&mut branch.children[index].child, Some(branch.level), key, item)?;
                branch.children.splice(index + 1..index + 1, siblings);
                Ok(split_branch(branch))
            }
        }
    }

    fn put_in_leaf(&self, leaf: &mut Leaf, key: Key, item: Item) -> Siblings {
        match leaf.find(key) {
            Ok(index) => {
                leaf.replace(index, item);
                split_leaf(leaf, index)
            }
            Err(index) => {
                self.dirty_bytes
                    .fetch_add(ITEM_MEMORY_BYTES + item.value.len(), Relaxed);
                leaf.insert(index, key, item);
                split_leaf(leaf, index)
            }
        }
    }

    /// Returns how full the subtree's top node is left, in percent.
    fn remove(&self, child: &mut Child, above: Option<u8>, key: Key) -> Result<usize> {
        let node = self.own(child, above)?;
        match node {
            Node::Leaf(leaf) => {
                // A key that is not there needs no removing.
                if let Ok(index) = leaf.find(key) {
                    leaf.remove(index);
                }
            }
            Node::Branch(branch) => {
                let index = branch.route(key);
                let fill_percent = self.remove(&mut branch.children[index].child, Some(branch.level), key)?;
                if fill_percent == 0 {
                    branch.children.remove(index);
                } else if fill_percent < THIN_PERCENT {
                    self.merge(branch, index, fill_percent)
                        .ignore_because("a thin node that stays unmerged only wastes room");
                }
            }
        }
        Ok(node.fill_percent())
    }

    /// Merges a thin child with its left neighbour, or the first with its right, if both fit in one node.
    /// If the neighbour is not in memory, it fails and has changed nothing.
    fn merge(&self, branch: &mut Branch, thin: usize, thin_percent: usize) -> Result<()> {
        let level = Some(branch.level);
        let other = if thin == 0 { 1 } else { thin - 1 };
        let Some(neighbour) = branch.children.get_mut(other) else {
            return Ok(());
        };
        // The node is let go of at once, or owning it would copy it.
        let neighbour_percent = self.reach(&neighbour.child, level, OnCold::Fail)?.fill_percent();
        if neighbour_percent + thin_percent > MERGED_PERCENT {
            return Ok(());
        }
        self.own(&mut neighbour.child, level)?;

        let right = branch.children.remove(thin.max(other));
        let left = &mut branch.children[thin.min(other)];
        let (Child::Dirty(left_node), Child::Dirty(right_node)) = (&mut left.child, &right.child) else {
            unreachable!("both are owned")
        };
        append_node(Arc::make_mut(left_node), right.least, right_node);
        Ok(())
    }
}

/// Adds to a node all that its right-hand sibling holds. `least` is the key that parted the two.
fn append_node(left: &mut Node, least: Key, right: &Node) {
    match (left, right) {
        (Node::Leaf(left), Node::Leaf(right)) => {
            for (key, item) in right.items() {
                left.insert(left.len(), key, item);
            }
        }
        (Node::Branch(left), Node::Branch(right)) => {
            // A first child has no key of its own.
            let child = right.children[0].child.clone();
            left.children.push(Edge { least, child });
            left.children.extend_from_slice(&right.children[1..]);
        }
        _ => unreachable!("siblings are at one level"),
    }
}

/// Halves a branch, if it has too many children.
fn split_branch(branch: &mut Branch) -> Siblings {
    if branch.children.len() <= FANOUT {
        return Siblings::new();
    }
    let children = branch.children.split_off(branch.children.len() / 2);
    branch.children.shrink_to_fit();
    let least = children[0].least;
    let child = dirty(Node::Branch(Branch {
        level: branch.level,
        children,
    }));
    vec![Edge { least, child }]
}

/// Splits a leaf, if it has outgrown its size by the item at `index`.
fn split_leaf(leaf: &mut Leaf, index: usize) -> Siblings {
    if leaf.weight() <= LEAF_BYTES || leaf.len() == 1 {
        return Siblings::new();
    }
    let cut = where_to_cut(leaf, index);
    let mut left = leaf.copy(0..cut);
    let mut right = leaf.copy(cut..leaf.len());
    // With large items, either part may still be too long.
    let mut siblings = split_leaf(&mut left, 0);
    let later = split_leaf(&mut right, 0);
    siblings.push(Edge {
        least: right.key(0),
        child: dirty(Node::Leaf(right)),
    });
    siblings.extend(later);
    *leaf = left;
    siblings
}

/// How many items stay in a leaf that splits because of the item at `index`.
fn where_to_cut(leaf: &Leaf, index: usize) -> usize {
    let run = |index: usize| (leaf.key(index).object, leaf.key(index).kind);
    let ends_its_run = index + 1 == leaf.len() || run(index) != run(index + 1);
    let half = leaf.fitting(leaf.weight() / 2);
    if ends_its_run {
        // Where a run of keys grows at its end, the left part will get no more, so it is left full.
        index.clamp(half, leaf.fitting(LEAF_BYTES).max(half))
    } else {
        half
    }
}

impl Tree {
    /// Adds or replaces an item.
    pub fn put(&mut self, nodes: &Nodes, key: Key, item: Item) -> Result<()> {
        let siblings = nodes.put(&mut self.root, None, key, item)?;
        self.edits += 1;
        if !siblings.is_empty() {
            let level = nodes.node(&self.root, None)?.level() + 1;
            let old_root = Edge {
                least: Key::MIN,
                child: self.root.clone(),
            };
            let children = iter::once(old_root).chain(siblings).collect();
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
            self.root = match branch.children.first() {
                Some(only) => only.child.clone(),
                None => Self::empty().root,
            };
        }
    }
}
