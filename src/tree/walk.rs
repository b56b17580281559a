//! Walks over whole trees: comparing two, counting references, taking one apart, and cutting out
//! what cannot be read. Each skips the subtrees that it need not enter.

use std::ops::RangeInclusive;
use std::sync::Arc;

use super::node::{Child, Item, Key, Node};
use super::{Nodes, Tree};
use crate::block::address::BlockRef;
use crate::block::index::census::Census;
use crate::error::{Error, Result};

/// What a walk that carries on past damage meets.
pub enum Met<'a> {
    Item(Key, Item<'a>),
    /// A node that cannot be read, and the keys that it may have held.
    Gap(RangeInclusive<Key>, Error),
}

/// Says whether a person has given up on a block that cannot be read.
pub type GivenUp<'a> = &'a dyn Fn(BlockRef) -> bool;

/// Yields a tree's items in order, with the subtrees ahead still unopened.
struct Frontier {
    /// The next subtree is last.
    pending: Vec<(Child, Option<u8>)>,
    leaf: Option<(Arc<Node>, usize)>,
}

impl Frontier {
    fn item(&self) -> Option<(Key, Item<'_>)> {
        match self.leaf.as_ref().map(|(node, index)| (&**node, *index))? {
            (Node::Leaf(leaf), index) if index < leaf.len() => Some((leaf.key(index), leaf.item(index))),
            _ => None,
        }
    }

    fn step(&mut self) {
        self.leaf.iter_mut().for_each(|(_, index)| *index += 1);
    }

    fn open(&mut self, nodes: &Nodes) -> Result<()> {
        let Some((child, above)) = self.pending.pop() else {
            return Ok(());
        };
        let node = nodes.node(&child, above)?;
        match &*node {
            Node::Leaf(_) => self.leaf = Some((node, 0)),
            Node::Branch(branch) => self.pending.extend(
                branch
                    .children
                    .iter()
                    .rev()
                    .map(|(_, child)| (child.clone(), Some(branch.level))),
            ),
        }
        Ok(())
    }

    /// How high the next subtree is, if the items in hand have run out.
    fn height(&self) -> Option<u8> {
        self.pending
            .last()
            .filter(|_| self.item().is_none())
            .map(|(_, above)| above.unwrap_or(u8::MAX))
    }
}

impl Tree {
    /// Shows `visit` each key whose item differs between the trees, in order. Shared subtrees are skipped.
    pub fn diff(&self, other: &Self, nodes: &Nodes, mut visit: impl FnMut(Key)) -> Result<()> {
        let [mut a, mut b] = [self, other].map(|tree| Frontier {
            pending: vec![(tree.root.clone(), None)],
            leaf: None,
        });
        loop {
            let next = |side: &Frontier| side.pending.last().and_then(|(child, _)| child.stored());
            match (a.height(), b.height()) {
                (Some(_), Some(_)) if next(&a).is_some() && next(&a) == next(&b) => {
                    drop((a.pending.pop(), b.pending.pop()))
                }
                (Some(left), Some(right)) if left == right => a.open(nodes).and_then(|()| b.open(nodes))?,
                (left @ Some(_), right) if left > right => a.open(nodes)?,
                (_, Some(_)) => b.open(nodes)?,
                _ => {
                    let (left, right) = (a.item(), b.item());
                    let Some(key) = left.iter().chain(&right).map(|(key, _)| *key).min() else {
                        return Ok(());
                    };
                    let steps = [left, right].map(|side| side.is_some_and(|(own, _)| own == key));
                    if left != right {
                        visit(key);
                    }
                    [&mut a, &mut b]
                        .into_iter()
                        .zip(steps)
                        .filter(|(_, steps)| *steps)
                        .for_each(|(side, _)| side.step());
                }
            }
        }
    }

    /// Shows `visit` every item, and every node that cannot be read.
    pub fn salvage(&self, nodes: &Nodes, visit: &mut dyn FnMut(Met) -> Result<()>) -> Result<()> {
        salvage(nodes, &self.root, None, Key::MIN..=Key::MAX, visit)
    }

    /// Cuts out the nodes that cannot be read. What they referred to stays counted until a census.
    /// It fails at a node that gives no answer, unless that node `is_given_up`.
    pub fn prune(&mut self, nodes: &Nodes, is_given_up: GivenUp) -> Result<()> {
        let mut gaps = Vec::new();
        self.salvage(nodes, &mut |met| {
            gaps.extend(if let Met::Gap(keys, _) = met {
                Some(*keys.start())
            } else {
                None
            });
            Ok(())
        })?;
        for key in gaps.into_iter().rev() {
            if cut_out(nodes, &mut self.root, None, key, is_given_up)? {
                *self = Self::empty();
            }
            self.edits += 1;
        }
        self.shorten();
        Ok(())
    }
}

fn salvage(
    nodes: &Nodes,
    child: &Child,
    above: Option<u8>,
    keys: RangeInclusive<Key>,
    visit: &mut dyn FnMut(Met) -> Result<()>,
) -> Result<()> {
    match nodes.node(child, above).as_deref() {
        Err(error) => visit(Met::Gap(keys, error.clone())),
        Ok(Node::Leaf(leaf)) if leaf.items().any(|(key, _)| !keys.contains(&key)) => visit(Met::Gap(
            keys,
            Error::Corrupt("a leaf holds keys outside its range".into()),
        )),
        Ok(Node::Leaf(leaf)) => leaf.items().try_for_each(|(key, item)| visit(Met::Item(key, item))),
        // Otherwise one node could be reached in ever so many ways, and the walk would not end.
        Ok(Node::Branch(branch))
            if branch
                .children
                .iter()
                .skip(1)
                .any(|(least, _)| least <= keys.start() || least >= keys.end()) =>
        {
            visit(Met::Gap(
                keys,
                Error::Corrupt("a branch holds keys outside its range".into()),
            ))
        }
        Ok(Node::Branch(branch)) => branch
            .children
            .iter()
            .enumerate()
            .try_for_each(|(index, (least, child))| {
                let start = if index == 0 { *keys.start() } else { *least };
                let end = branch.children.get(index + 1).map_or(*keys.end(), |(next, _)| *next);
                salvage(nodes, child, Some(branch.level), start..=end, visit)
            }),
    }
}

/// Removes the unreadable node on the way to `key`. Returns whether that leaves nothing of the subtree.
fn cut_out(nodes: &Nodes, child: &mut Child, above: Option<u8>, key: Key, is_given_up: GivenUp) -> Result<bool> {
    let stored = child.stored();
    let node = match nodes.own(child, above) {
        Ok(node) => node,
        Err(Error::Lost(_) | Error::Corrupt(_)) => return Ok(true),
        Err(_) if stored.is_some_and(is_given_up) => return Ok(true),
        Err(error) => return Err(error),
    };
    if let Node::Branch(branch) = node {
        let index = branch.route(key);
        if cut_out(
            nodes,
            &mut branch.children[index].1,
            Some(branch.level),
            key,
            is_given_up,
        )? {
            branch.children.remove(index);
        }
    }
    Ok(node.is_empty())
}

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
