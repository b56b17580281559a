//! Walks a tree past the nodes that cannot be read, and cuts those out.
//! A node is cut out only if it is proven bad, or a person has given up on it.

use std::ops::RangeInclusive;

use super::node::{Child, Item, Key, Node};
use super::{Nodes, Tree};
use crate::block::address::BlockRef;
use crate::error::{Error, Result};

/// What a walk that carries on past damage meets.
pub enum Met<'a> {
    Item(Key, Item<'a>),
    /// A node that cannot be read, and the keys that it may have held.
    Gap(RangeInclusive<Key>, Error),
}

/// Says whether a person has given up on a block that cannot be read.
pub type GivenUp<'a> = &'a dyn Fn(BlockRef) -> bool;

impl Tree {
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
