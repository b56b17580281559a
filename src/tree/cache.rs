//! The stored nodes that are in memory: whole ones, and excerpts of the leaves that those have pushed out.
//! An address never has two contents, so neither can be out of date.

use std::sync::Arc;

use quick_cache::sync::Cache;
use quick_cache::{DefaultHashBuilder, Lifecycle, Weighter};

use super::excerpt::{Excerpt, Kinds};
use super::node::Node;
use crate::block::address::Addr;

/// Roughly the memory of one entry, by which the tables are sized.
const NODE_BYTES: usize = 8 << 10;

#[derive(Clone)]
struct Memory;

/// Hands the nodes that leave to whoever has pushed them out.
#[derive(Clone)]
struct Leaving;

pub struct NodeMemory {
    whole: Cache<Addr, Arc<Node>, Memory, DefaultHashBuilder, Leaving>,
    excerpts: Cache<Addr, Arc<Excerpt>, Memory>,
    kept: Kinds,
}

impl Weighter<Addr, Arc<Node>> for Memory {
    fn weight(&self, _: &Addr, node: &Arc<Node>) -> u64 {
        node.memory_bytes() as u64
    }
}

impl Weighter<Addr, Arc<Excerpt>> for Memory {
    fn weight(&self, _: &Addr, excerpt: &Arc<Excerpt>) -> u64 {
        excerpt.memory_bytes() as u64
    }
}

impl Lifecycle<Addr, Arc<Node>> for Leaving {
    type RequestState = Vec<(Addr, Arc<Node>)>;

    fn on_evict(&self, left: &mut Self::RequestState, addr: Addr, node: Arc<Node>) {
        left.push((addr, node));
    }
}

impl NodeMemory {
    /// Excerpts hold the items of the `kept` kinds.
    pub fn new(whole_bytes: usize, excerpt_bytes: usize, kept: Kinds) -> Self {
        let hasher = DefaultHashBuilder::default();
        Self {
            whole: Cache::with(
                whole_bytes / NODE_BYTES + 1,
                whole_bytes as u64,
                Memory,
                hasher,
                Leaving,
            ),
            excerpts: Cache::with_weighter(excerpt_bytes / NODE_BYTES + 1, excerpt_bytes as u64, Memory),
            kept,
        }
    }

    pub(super) fn get(&self, addr: Addr) -> Option<Arc<Node>> {
        self.whole.get(&addr)
    }

    /// The excerpt of a leaf, if the leaf itself is not here.
    pub(super) fn excerpt(&self, addr: Addr) -> Option<Arc<Excerpt>> {
        if self.whole.contains_key(&addr) {
            return None;
        }
        self.excerpts.get(&addr)
    }

    pub(super) fn insert(&self, addr: Addr, node: Arc<Node>) {
        let mut left = Vec::new();
        self.whole.insert_with_lifecycle(addr, node, &mut left);
        for (addr, node) in left {
            if let Node::Leaf(leaf) = &*node
                && !self.excerpts.contains_key(&addr)
                && let Some(excerpt) = Excerpt::of(leaf, self.kept)
            {
                self.excerpts.insert(addr, Arc::new(excerpt));
            }
        }
    }

    pub(super) fn remove(&self, addr: Addr) {
        self.whole.remove(&addr);
        self.excerpts.remove(&addr);
    }
}
