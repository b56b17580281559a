//! Walks a tree past the nodes that cannot be read, and cuts those out.
//! A node is cut out only if it is proven bad, or a person has given up on it.

use std::ops::RangeInclusive;

use super::node::{Branch, Child, Item, Key, Leaf, Node};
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

/// What is left of a subtree after a cut.
#[derive(PartialEq, Eq)]
enum Left {
    Nothing,
    Something,
}

impl Tree {
    /// Shows `visit` every item, and every node that cannot be read.
    pub fn salvage(&self, nodes: &Nodes, visit: &mut dyn FnMut(Met) -> Result<()>) -> Result<()> {
        self.salvage_within(nodes, &(Key::MIN..=Key::MAX), visit)
    }

    /// The same for the items within `wanted`, and the nodes that may hold some.
    pub fn salvage_within(
        &self,
        nodes: &Nodes,
        wanted: &RangeInclusive<Key>,
        visit: &mut dyn FnMut(Met) -> Result<()>,
    ) -> Result<()> {
        Salvage {
            nodes,
            wanted,
            visit,
            sound: None,
        }
        .subtree(&self.root, None, Key::MIN..=Key::MAX)
    }

    /// Fails if `salvage` would meet a gap, given that it meets none in `sound`. What the two share is not read.
    pub fn check_shape_beside(&self, sound: &Self, nodes: &Nodes) -> Result<()> {
        let visit = &mut |met: Met| match met {
            Met::Item(..) => Ok(()),
            Met::Gap(_, cause) => Err(cause),
        };
        let all = Key::MIN..=Key::MAX;
        Salvage {
            nodes,
            wanted: &all,
            visit,
            sound: Some(sound),
        }
        .subtree(&self.root, None, all.clone())
    }

    /// Whether a branch at the level `above` has this child, for no other keys than these.
    fn has_within(&self, nodes: &Nodes, block: BlockRef, above: u8, keys: &RangeInclusive<Key>) -> Result<bool> {
        let mut node = nodes.node(&self.root, None)?;
        let mut own_keys = Key::MIN..=Key::MAX;
        while let Node::Branch(branch) = &*node
            && branch.level >= above
        {
            let index = branch.route(*keys.start());
            let child = &branch.children[index].child;
            own_keys = branch.keys_of(index, &own_keys);
            if branch.level == above {
                return Ok(child.stored() == Some(block)
                    && own_keys.start() == keys.start()
                    && own_keys.end() <= keys.end());
            }
            node = nodes.node(child, Some(branch.level))?;
        }
        Ok(false)
    }

    /// Cuts out the nodes that cannot be read. What they referred to stays counted until a census.
    /// It fails at a node that gives no answer, unless that node `is_given_up`.
    pub fn prune(&mut self, nodes: &Nodes, is_given_up: GivenUp) -> Result<()> {
        let mut gaps = Vec::new();
        self.salvage(nodes, &mut |met| {
            if let Met::Gap(keys, _) = met {
                gaps.push(*keys.start());
            }
            Ok(())
        })?;
        for key in gaps.into_iter().rev() {
            if cut_out(nodes, &mut self.root, None, key, is_given_up)? == Left::Nothing {
                *self = Self::empty();
            }
            self.edits += 1;
        }
        self.shorten();
        Ok(())
    }
}

struct Salvage<'a> {
    nodes: &'a Nodes,
    wanted: &'a RangeInclusive<Key>,
    visit: &'a mut dyn FnMut(Met) -> Result<()>,
    /// A tree without gaps, whose subtrees are passed over.
    sound: Option<&'a Tree>,
}

impl Salvage<'_> {
    /// Walks a subtree that may hold `keys`.
    fn subtree(&mut self, child: &Child, above: Option<u8>, keys: RangeInclusive<Key>) -> Result<()> {
        let node = match self.nodes.node(child, above) {
            Ok(node) => node,
            Err(error) => return (self.visit)(Met::Gap(keys, error)),
        };
        match &*node {
            Node::Leaf(leaf) => self.leaf(leaf, keys),
            Node::Branch(branch) => self.branch(branch, keys),
        }
    }

    fn leaf(&mut self, leaf: &Leaf, keys: RangeInclusive<Key>) -> Result<()> {
        if leaf.items().any(|(key, _)| !keys.contains(&key)) {
            let error = Error::Corrupt("a leaf holds keys outside its range".into());
            return (self.visit)(Met::Gap(keys, error));
        }
        for (key, item) in leaf.items() {
            if self.wanted.contains(&key) {
                (self.visit)(Met::Item(key, item))?;
            }
        }
        Ok(())
    }

    fn branch(&mut self, branch: &Branch, keys: RangeInclusive<Key>) -> Result<()> {
        // Without this check one node could be reached in ever so many ways, and the walk would not end.
        let is_inside = |key: Key| *keys.start() < key && key < *keys.end();
        if !branch.children.iter().skip(1).all(|edge| is_inside(edge.least)) {
            let error = Error::Corrupt("a branch holds keys outside its range".into());
            return (self.visit)(Met::Gap(keys, error));
        }
        for index in branch.route(*self.wanted.start())..=branch.route(*self.wanted.end()) {
            let child = &branch.children[index].child;
            let own_keys = branch.keys_of(index, &keys);
            if let Some((sound, block)) = self.sound.zip(child.stored())
                && sound.has_within(self.nodes, block, branch.level, &own_keys)?
            {
                continue;
            }
            self.subtree(child, Some(branch.level), own_keys)?;
        }
        Ok(())
    }
}

/// Removes the unreadable node on the way to `key`.
fn cut_out(nodes: &Nodes, child: &mut Child, above: Option<u8>, key: Key, is_given_up: GivenUp) -> Result<Left> {
    let stored = child.stored();
    let node = match nodes.own(child, above) {
        Ok(node) => node,
        Err(error) => {
            let is_proven_bad = matches!(error, Error::Lost(_) | Error::Corrupt(_));
            if is_proven_bad || stored.is_some_and(is_given_up) {
                return Ok(Left::Nothing);
            }
            return Err(error);
        }
    };
    if let Node::Branch(branch) = node {
        let index = branch.route(key);
        let below = &mut branch.children[index].child;
        if cut_out(nodes, below, Some(branch.level), key, is_given_up)? == Left::Nothing {
            branch.children.remove(index);
        }
    }
    Ok(if node.is_empty() {
        Left::Nothing
    } else {
        Left::Something
    })
}
