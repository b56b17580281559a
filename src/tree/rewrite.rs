//! Looks at, or replaces, the same items in many stored trees, and treats each node that they share once.
//! A rewrite only adds nodes and references. The old trees stay whole until their roots are dropped.

use std::collections::{HashMap, HashSet};
use std::ops::RangeInclusive;

use super::Nodes;
use super::node::{Branch, Child, Edge, FANOUT, Item, Key, LEAF_BYTES, Leaf, Node};
use crate::block::address::{Addr, BlockRef};
use crate::error::{Dismiss, Result};

/// Ranges of keys, in order and apart.
pub struct KeySet(Vec<RangeInclusive<Key>>);

/// Gives the leaf that is to take the place of one, unless it stays as it is. A new item's key must lie above
/// every key before it in any tree with that leaf, and the last key must stay.
pub type LeafEdit<'a> = &'a mut dyn FnMut(&Leaf) -> Result<Option<Leaf>>;

/// The nodes that take the place of one. The first edge's key is the least in them, or `Key::MAX` if that is as it was.
type Replacement = Vec<Edge>;

/// A rewrite of several trees, which go on sharing what they shared.
pub struct Rewrite<'a> {
    nodes: &'a Nodes,
    wanted: &'a KeySet,
    edit: LeafEdit<'a>,
    done: HashMap<Addr, Option<Replacement>>,
    new_roots: HashMap<Addr, BlockRef>,
    made: Vec<BlockRef>,
    /// By how much the new nodes are longer than those that they replace.
    pub growth_bytes: i64,
}

impl KeySet {
    pub fn all() -> Self {
        Self(vec![Key::MIN..=Key::MAX])
    }

    pub fn new(mut ranges: Vec<RangeInclusive<Key>>) -> Self {
        ranges.sort_unstable_by_key(|range| *range.start());
        let mut merged: Vec<RangeInclusive<Key>> = Vec::new();
        for range in ranges {
            match merged.last_mut() {
                Some(last) if range.start() <= last.end() => *last = *last.start()..=*last.end().max(range.end()),
                _ => merged.push(range),
            }
        }
        Self(merged)
    }

    pub fn ranges(&self) -> &[RangeInclusive<Key>] {
        &self.0
    }

    fn first_reaching(&self, keys: &RangeInclusive<Key>) -> Option<&RangeInclusive<Key>> {
        self.0.get(self.0.partition_point(|range| range.end() < keys.start()))
    }

    pub(super) fn touches(&self, keys: &RangeInclusive<Key>) -> bool {
        self.first_reaching(keys)
            .is_some_and(|range| range.start() <= keys.end())
    }

    /// Whether one of the ranges has all of these keys.
    pub(super) fn covers(&self, keys: &RangeInclusive<Key>) -> bool {
        self.first_reaching(keys)
            .is_some_and(|range| range.start() <= keys.start() && keys.end() <= range.end())
    }

    pub fn contains(&self, key: Key) -> bool {
        self.touches(&(key..=key))
    }

    /// Whether a child of a branch may hold any of the keys. The answer does not depend on the branch's parent.
    fn leads_into(&self, branch: &Branch, index: usize) -> bool {
        self.touches(&branch.keys_of(index, &(Key::MIN..=Key::MAX)))
    }
}

impl Nodes {
    /// Stores a node, with references of its own to all that it refers to. The caller gets the one to the node.
    pub fn store_sharing(&self, node: Node) -> Result<BlockRef> {
        let references = node.references();
        let block = self.store(&node.into())?;
        for held in references {
            self.blocks.retain(held);
        }
        Ok(block)
    }

    /// Shows `visit` the wanted items in each distinct leaf of some trees, and passes over nodes that cannot be read.
    /// The trees may lose their references meanwhile. Returns the bytes of the nodes on the way.
    pub fn visit_shared(
        &self,
        roots: &[BlockRef],
        wanted: &KeySet,
        visit: &mut dyn FnMut(Key, Item) -> Result<()>,
    ) -> Result<u64> {
        let mut seen = HashSet::new();
        let mut node_bytes = 0;
        let mut pending: Vec<(Child, Option<u8>)> = roots.iter().map(|root| (Child::Stored(*root), None)).collect();
        while let Some((child, above)) = pending.pop() {
            let Some(block) = child.stored() else { continue };
            let _pin = self.blocks.pin();
            if self.blocks.may_be_punched_out(block) {
                continue;
            }
            // Only a node with several references can be met twice.
            if self.blocks.count(block) > 1 && !seen.insert(block.addr) {
                continue;
            }
            let Some(node) = self
                .node(&child, above)
                .ok_because("what it refers to is not accounted for")
            else {
                continue;
            };
            node_bytes += u64::from(block.len);
            match &*node {
                Node::Leaf(leaf) => {
                    for (key, item) in leaf.items().filter(|(key, _)| wanted.contains(*key)) {
                        visit(key, item)?;
                    }
                }
                Node::Branch(branch) => {
                    let indices = (0..branch.children.len())
                        .rev()
                        .filter(|index| wanted.leads_into(branch, *index));
                    pending.extend(indices.map(|index| (branch.children[index].child.clone(), Some(branch.level))));
                }
            }
        }
        Ok(node_bytes)
    }
}

impl<'a> Rewrite<'a> {
    /// `edit` is shown each leaf that may hold wanted keys, and must change no other item.
    pub fn new(nodes: &'a Nodes, wanted: &'a KeySet, edit: LeafEdit<'a>) -> Self {
        Self {
            nodes,
            wanted,
            edit,
            done: HashMap::new(),
            new_roots: HashMap::new(),
            made: Vec::new(),
            growth_bytes: 0,
        }
    }

    /// The root of the rewritten tree, unless nothing in it changes. Whoever keeps it must add a reference to it.
    pub fn tree(&mut self, root: BlockRef) -> Result<Option<BlockRef>> {
        if let Some(new_root) = self.new_roots.get(&root.addr) {
            return Ok(Some(*new_root));
        }
        let Some(mut edges) = self.subtree(root, None)? else {
            return Ok(None);
        };
        let mut level = self.nodes.load(root)?.level();
        while edges.len() > 1 {
            level += 1;
            edges = self.store_branches(level, edges)?;
        }
        let new_root = edges[0].child.stored();
        self.new_roots.extend(new_root.map(|new_root| (root.addr, new_root)));
        Ok(new_root)
    }

    /// Every node that was made. The caller must drop one reference to each, whether or not the rewrite has failed.
    pub fn into_made(self) -> Vec<BlockRef> {
        self.made
    }

    fn subtree(&mut self, block: BlockRef, above: Option<u8>) -> Result<Option<Replacement>> {
        if let Some(done) = self.done.get(&block.addr) {
            return Ok(done.clone());
        }
        let Some(node) = self
            .nodes
            .node(&Child::Stored(block), above)
            .ok_because("it stays as it is")
        else {
            self.done.insert(block.addr, None);
            return Ok(None);
        };
        let replacement = match &*node {
            Node::Leaf(leaf) => match (self.edit)(leaf)? {
                Some(edited) => Some(self.store_leaves(&edited)?),
                None => None,
            },
            Node::Branch(branch) => self.branch(branch)?,
        };
        if replacement.is_some() {
            self.growth_bytes -= i64::from(block.len);
        }
        self.done.insert(block.addr, replacement.clone());
        Ok(replacement)
    }

    fn branch(&mut self, branch: &Branch) -> Result<Option<Replacement>> {
        let mut children = Vec::with_capacity(branch.children.len());
        let mut has_changed = false;
        for (index, edge) in branch.children.iter().enumerate() {
            let first = children.len();
            if self.wanted.leads_into(branch, index)
                && let Some(block) = edge.child.stored()
                && let Some(replacement) = self.subtree(block, Some(branch.level))?
            {
                has_changed = true;
                children.extend(replacement);
            } else {
                children.push(Edge {
                    least: Key::MAX,
                    child: edge.child.clone(),
                });
            }
            // A new item may lie below the key that led to its leaf.
            if index > 0 {
                children[first].least = children[first].least.min(edge.least);
            }
        }
        if !has_changed {
            return Ok(None);
        }
        self.store_branches(branch.level, children).map(Some)
    }

    /// Stores a leaf that is not empty, in as many parts as it needs.
    fn store_leaves(&mut self, leaf: &Leaf) -> Result<Replacement> {
        let mut edges = Vec::new();
        for part in leaf.parts_within(LEAF_BYTES) {
            edges.push(self.store(leaf.key(part.start), Node::Leaf(leaf.copy(part)))?);
        }
        Ok(edges)
    }

    fn store_branches(&mut self, level: u8, children: Vec<Edge>) -> Result<Replacement> {
        let each = children.len().div_ceil(children.len().div_ceil(FANOUT));
        let mut edges = Vec::new();
        for part in children.chunks(each) {
            let children = part.to_vec();
            edges.push(self.store(part[0].least, Node::Branch(Branch { level, children }))?);
        }
        Ok(edges)
    }

    fn store(&mut self, least: Key, node: Node) -> Result<Edge> {
        let block = self.nodes.store_sharing(node)?;
        self.made.push(block);
        self.growth_bytes += i64::from(block.len);
        Ok(Edge {
            least,
            child: Child::Stored(block),
        })
    }
}
