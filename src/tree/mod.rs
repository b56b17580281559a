//! A copy-on-write B+tree whose nodes are blocks, with lazy refcounts: sharing a tree counts only its
//! root, and changing a shared node counts its children. A clone of a `Tree` is a view that owns nothing.

pub mod cache;
pub mod diff;
mod edit;
pub mod excerpt;
pub mod excise;
pub mod node;
mod references;
pub mod rewrite;
pub mod scales;
pub mod walk;

use std::ops::RangeInclusive;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use self::cache::NodeMemory;
use self::excerpt::Found;
use self::node::{Child, Item, Key, Leaf, NODE_LIMIT, Node};
use crate::block::Blocks;
use crate::block::address::BlockRef;
use crate::error::{Error, Result};
use crate::flow::Flow;
use crate::wire::ensure;

/// Where trees keep their nodes.
pub struct Nodes {
    blocks: Arc<Blocks>,
    cache: NodeMemory,
    /// Roughly the memory in nodes that have yet to be flushed.
    dirty_bytes: AtomicUsize,
}

/// What a read does about a node that is not in memory.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum OnCold {
    Load,
    /// A lookup makes do with an excerpt. That does not show that a change could read the leaf.
    LoadUnlessExcerpted,
    /// It fails with `Error::Cold`.
    Fail,
}

#[derive(Clone)]
pub struct Tree {
    root: Child,
    /// Counts changes, so that a caller can tell whether a failed operation left any behind.
    edits: u64,
}

impl Nodes {
    pub fn new(blocks: Arc<Blocks>, cache: NodeMemory) -> Self {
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

    /// A node, if it is in memory.
    fn at_hand(&self, block: BlockRef) -> Result<Arc<Node>> {
        match self.cache.get(block.addr) {
            Some(node) => Ok(node),
            None => Err(Error::Cold {
                addr: block.addr.0,
                len: block.len,
            }),
        }
    }

    pub fn load(&self, block: BlockRef) -> Result<Arc<Node>> {
        if let Some(node) = self.cache.get(block.addr) {
            return Ok(node);
        }
        let node = self.read(block)?;
        self.cache.insert(block.addr, node.clone());
        Ok(node)
    }

    fn read(&self, block: BlockRef) -> Result<Arc<Node>> {
        ensure(block.is_sound(NODE_LIMIT), "a tree's root is out of range")?;
        Ok(Arc::new(Node::decode(&self.blocks.read_node(block)?)?))
    }

    /// The node of a subtree whose parent is at level `above`. Levels fall, so no descent can loop.
    fn node(&self, child: &Child, above: Option<u8>) -> Result<Arc<Node>> {
        self.reach(child, above, OnCold::Load)
    }

    fn reach(&self, child: &Child, above: Option<u8>, on_cold: OnCold) -> Result<Arc<Node>> {
        let node = match (child, on_cold) {
            (Child::Dirty(node), _) => return Ok(node.clone()),
            (Child::Stored(block), OnCold::Load | OnCold::LoadUnlessExcerpted) => self.load(*block)?,
            (Child::Stored(block), OnCold::Fail) => self.at_hand(*block)?,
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
        let block = self.store(node)?;
        *child = Child::Stored(block);
        Ok(block)
    }

    /// Stores a node whose children are all stored.
    fn store(&self, node: &Arc<Node>) -> Result<BlockRef> {
        ensure(!node.refers_to_staged(), "a node refers to a block that has no address")?;
        let block = self.blocks.append_node(node.encode())?;
        self.cache.insert(block.addr, node.clone());
        Ok(block)
    }

    /// Stops caching a node that is losing its last reference.
    fn forget(&self, block: BlockRef) {
        self.cache.remove(block.addr);
        self.blocks.forget_node(block);
    }

    /// Stops once `visit` has, or the range has ended. `last` is the last key of the leaves met so far.
    fn scan(
        &self,
        node: &Node,
        range: &RangeInclusive<Key>,
        on_cold: OnCold,
        last: &mut Option<Key>,
        visit: &mut Visitor,
    ) -> Result<Flow> {
        let branch = match node {
            Node::Leaf(leaf) => return scan_leaf(leaf, range, last, visit),
            Node::Branch(branch) => branch,
        };
        for index in branch.route(*range.start())..=branch.route(*range.end()) {
            let below = self.reach(&branch.children[index].child, Some(branch.level), on_cold)?;
            if self.scan(&below, range, on_cold, last, visit)? == Flow::Stop {
                return Ok(Flow::Stop);
            }
        }
        Ok(Flow::GoOn)
    }
}

/// Adds the keys of a subtree's items whose blocks are staged. Only changed nodes can hold any.
fn find_staged(child: &Child, keys: &mut Vec<Key>) {
    let Child::Dirty(node) = child else { return };
    match &**node {
        Node::Leaf(leaf) => keys.extend(leaf.items().filter(|(_, item)| item.is_staged()).map(|(key, _)| key)),
        Node::Branch(branch) => {
            for edge in &branch.children {
                find_staged(&edge.child, keys);
            }
        }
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

    /// `None` if it has changed since it was flushed.
    pub fn stored_root(&self) -> Option<BlockRef> {
        self.root.stored()
    }

    pub fn is_dirty(&self) -> bool {
        matches!(self.root, Child::Dirty(_))
    }

    /// The keys of the items whose blocks are staged, in order. Reading or replacing these needs no I/O.
    pub fn staged_keys(&self) -> Vec<Key> {
        let mut keys = Vec::new();
        find_staged(&self.root, &mut keys);
        keys
    }

    /// Stores the changed nodes, and returns the root.
    pub fn flush(&mut self, nodes: &Nodes) -> Result<BlockRef> {
        nodes.flush(&mut self.root)
    }

    pub fn get<T>(&self, nodes: &Nodes, key: Key, read: impl FnOnce(Item) -> Result<T>) -> Result<Option<T>> {
        self.get_or(OnCold::Load, nodes, key, read)
    }

    pub fn get_or<T>(
        &self,
        on_cold: OnCold,
        nodes: &Nodes,
        key: Key,
        read: impl FnOnce(Item) -> Result<T>,
    ) -> Result<Option<T>> {
        let mut node = nodes.reach(&self.root, None, on_cold)?;
        loop {
            node = match &*node {
                Node::Leaf(leaf) => {
                    let Ok(index) = leaf.find(key) else {
                        return Ok(None);
                    };
                    return read(leaf.item(index)).map(Some);
                }
                Node::Branch(branch) => {
                    let child = &branch.children[branch.route(key)].child;
                    if on_cold == OnCold::LoadUnlessExcerpted
                        && branch.level == 1
                        && let Some(excerpt) = child.stored().and_then(|block| nodes.cache.excerpt(block.addr))
                    {
                        match excerpt.find(key)? {
                            Found::Item(item) => return read(item).map(Some),
                            Found::Absent => return Ok(None),
                            Found::Unknown => {}
                        }
                    }
                    nodes.reach(child, Some(branch.level), on_cold)?
                }
            };
        }
    }

    /// Shows `visit` the items in `range`, in order, until it says to stop.
    pub fn scan(
        &self,
        nodes: &Nodes,
        range: RangeInclusive<Key>,
        visit: impl FnMut(Key, Item) -> Result<Flow>,
    ) -> Result<()> {
        self.scan_or(OnCold::Load, nodes, range, visit)
    }

    pub fn scan_or(
        &self,
        on_cold: OnCold,
        nodes: &Nodes,
        range: RangeInclusive<Key>,
        mut visit: impl FnMut(Key, Item) -> Result<Flow>,
    ) -> Result<()> {
        let root = nodes.reach(&self.root, None, on_cold)?;
        nodes.scan(&root, &range, on_cold, &mut None, &mut visit)?;
        Ok(())
    }
}
