//! Compares two trees. A subtree that both share is never read, so the time follows the size of the difference.

use std::sync::Arc;

use super::node::{Child, Item, Key, Node};
use super::{Nodes, Tree};
use crate::error::Result;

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
}
