//! A copy-on-write B+tree whose nodes are blocks, with lazy refcounts: sharing a tree counts only its
//! root, and changing a shared node counts its children. A clone of a `Tree` is a view that owns nothing.

mod diff;
mod edit;
pub mod node;
mod references;
pub mod walk;

use std::ops::RangeInclusive;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use self::node::{Child, Item, Key, Leaf, NODE_LIMIT, Node};
use crate::block::Blocks;
use crate::block::address::{Addr, BlockRef};
use crate::error::Result;
use crate::flow::Flow;
use crate::wire::ensure;

#[derive(Clone)]
struct NodeWeight;

/// Where trees keep their nodes.
pub struct Nodes {
    blocks: Arc<Blocks>,
    cache: quick_cache::sync::Cache<Addr, Arc<Node>, NodeWeight>,
    /// Roughly the memory in nodes that have yet to be flushed.
    dirty_bytes: AtomicUsize,
}

#[derive(Clone)]
pub struct Tree {
    root: Child,
    /// Counts changes, so that a caller can tell whether a failed operation left any behind.
    edits: u64,
}

impl quick_cache::Weighter<Addr, Arc<Node>> for NodeWeight {
    fn weight(&self, _: &Addr, node: &Arc<Node>) -> u64 {
        node.memory_bytes() as u64
    }
}

impl Nodes {
    pub fn new(blocks: Arc<Blocks>, cache_bytes: usize) -> Self {
        let cache = quick_cache::sync::Cache::with_weighter(cache_bytes / 8192 + 1, cache_bytes as u64, NodeWeight);
        Self {
            blocks,
            cache,
            dirty_bytes: AtomicUsize::new(0),
        }
    }

    /// Adds a reference to a flushed tree, for a second volume that has the same root.
    pub fn share(&self, root: BlockRef) {
        self.blocks.retain(root);
    }

    pub fn dirty_bytes(&self) -> usize {
        self.dirty_bytes.load(Relaxed)
    }

    /// Notes that every tree has been flushed.
    pub fn all_flushed(&self) {
        self.dirty_bytes.store(0, Relaxed);
    }

    pub fn load(&self, block: BlockRef) -> Result<Arc<Node>> {
        if let Some(node) = self.cache.get(&block.addr) {
            return Ok(node);
        }
        ensure(block.is_sound(NODE_LIMIT), "a tree's root is out of range")?;
        let mut bytes = vec![0; block.len as usize];
        self.blocks.read(block.addr, &mut bytes)?;
        let node = Arc::new(Node::decode(&bytes)?);
        self.cache.insert(block.addr, node.clone());
        Ok(node)
    }

    /// The node of a subtree whose parent is at level `above`. Levels fall, so no descent can loop.
    fn node(&self, child: &Child, above: Option<u8>) -> Result<Arc<Node>> {
        let node = match child {
            Child::Dirty(node) => return Ok(node.clone()),
            Child::Stored(block) => self.load(*block)?,
        };
        ensure(
            above.is_none_or(|above| node.level() + 1 == above && !node.is_empty()),
            "a tree node does not fit its parent",
        )?;
        Ok(node)
    }

    /// Stores the changed nodes of a subtree, children first, since a parent holds their addresses.
    fn flush(&self, child: &mut Child) -> Result<BlockRef> {
        let node = match child {
            Child::Stored(block) => return Ok(*block),
            Child::Dirty(node) => node,
        };
        // `make_mut` may copy the node, which a leaf is spared.
        if node.level() > 0
            && let Node::Branch(branch) = Arc::make_mut(node)
        {
            for edge in &mut branch.children {
                self.flush(&mut edge.child)?;
            }
        }
        let block = self.blocks.append(&node.encode())?;
        self.cache.insert(block.addr, node.clone());
        *child = Child::Stored(block);
        Ok(block)
    }

    /// Stops once `visit` has, or the range has ended. `last` is the last key of the leaves met so far.
    fn scan(
        &self,
        node: &Node,
        range: &RangeInclusive<Key>,
        last: &mut Option<Key>,
        visit: &mut Visitor,
    ) -> Result<Flow> {
        let branch = match node {
            Node::Leaf(leaf) => return scan_leaf(leaf, range, last, visit),
            Node::Branch(branch) => branch,
        };
        for index in branch.route(*range.start())..=branch.route(*range.end()) {
            let below = self.node(&branch.children[index].child, Some(branch.level))?;
            if self.scan(&below, range, last, visit)? == Flow::Stop {
                return Ok(Flow::Stop);
            }
        }
        Ok(Flow::GoOn)
    }
}

/// One leaf's part in `Nodes::scan`.
fn scan_leaf(leaf: &Leaf, range: &RangeInclusive<Key>, last: &mut Option<Key>, visit: &mut Visitor) -> Result<Flow> {
    // Were a node reachable twice, a scan could take for ever.
    if leaf.len() > 0 {
        ensure(
            last.is_none_or(|last| last < leaf.key(0)),
            "a tree's leaves are out of order",
        )?;
        *last = Some(leaf.key(leaf.len() - 1));
    }
    let (Ok(first) | Err(first)) = leaf.find(*range.start());
    for index in first..leaf.len() {
        let key = leaf.key(index);
        if key > *range.end() {
            return Ok(Flow::Stop);
        }
        if visit(key, leaf.item(index))? == Flow::Stop {
            return Ok(Flow::Stop);
        }
    }
    Ok(Flow::GoOn)
}

type Visitor<'a> = dyn FnMut(Key, Item) -> Result<Flow> + 'a;

impl Tree {
    pub fn empty() -> Self {
        Self {
            root: Child::Dirty(Arc::new(Node::Leaf(Leaf::default()))),
            edits: 0,
        }
    }

    /// The tree at `root`, which takes over one reference to it.
    pub fn at(root: BlockRef) -> Self {
        Self {
            root: Child::Stored(root),
            edits: 0,
        }
    }

    pub fn edits(&self) -> u64 {
        self.edits
    }

    pub fn is_dirty(&self) -> bool {
        matches!(self.root, Child::Dirty(_))
    }

    /// Stores the changed nodes, and returns the root.
    pub fn flush(&mut self, nodes: &Nodes) -> Result<BlockRef> {
        nodes.flush(&mut self.root)
    }

    pub fn get<T>(&self, nodes: &Nodes, key: Key, read: impl FnOnce(Item) -> Result<T>) -> Result<Option<T>> {
        let mut node = nodes.node(&self.root, None)?;
        loop {
            node = match &*node {
                Node::Leaf(leaf) => {
                    let Ok(index) = leaf.find(key) else {
                        return Ok(None);
                    };
                    return read(leaf.item(index)).map(Some);
                }
                Node::Branch(branch) => nodes.node(&branch.children[branch.route(key)].child, Some(branch.level))?,
            };
        }
    }

    /// Shows `visit` the items in `range`, in order, until it says to stop.
    pub fn scan(
        &self,
        nodes: &Nodes,
        range: RangeInclusive<Key>,
        mut visit: impl FnMut(Key, Item) -> Result<Flow>,
    ) -> Result<()> {
        let root = nodes.node(&self.root, None)?;
        nodes.scan(&root, &range, &mut None, &mut visit)?;
        Ok(())
    }
}
