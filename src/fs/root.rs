//! When an earlier commit is of more use than the newest. One stripe can hold the way to every file of the
//! main tree, and its loss should cost the last changes, not the tree.

use super::catalog::Catalog;
use super::items::{InodeNo, Kind};
use crate::block::{Blocks, Standard};
use crate::error::{Error, Result};
use crate::tree::{Nodes, Tree};

const CACHE_BYTES: usize = 1 << 20;

/// For a person who accepts a rollback: the main tree's root directory can be read.
pub struct RootDirectory;

/// For a person who gives up only what is lost: the main tree has a top node. Without one nothing of it can
/// be salvaged, so an earlier commit with the same snapshots and clones costs nothing that could be read.
pub struct TopNode;

fn explain(error: Error) -> Error {
    match error {
        Error::Lost(what) => Error::Lost(format!("the root directory cannot be read: {what}")),
        other => Error::Unanswered(format!("the root directory cannot be read: {other}")),
    }
}

impl Standard for RootDirectory {
    fn check(&self, commit: Blocks) -> Result<()> {
        let ((main, _), nodes) = (Catalog::tops(&commit.root())?, Nodes::new(commit, CACHE_BYTES));
        Tree::at(main).get(&nodes, InodeNo::ROOT.key(Kind::Inode, 0), |_| Ok(())).map(drop).map_err(explain)
    }

    fn may_replace(&self, _: &[u8], _: &[u8]) -> bool {
        true
    }
}

impl Standard for TopNode {
    fn check(&self, commit: Blocks) -> Result<()> {
        let ((main, _), nodes) = (Catalog::tops(&commit.root())?, Nodes::new(commit, CACHE_BYTES));
        nodes.load(main).map(drop).map_err(explain)
    }

    fn may_replace(&self, newest: &[u8], earlier: &[u8]) -> bool {
        matches!((Catalog::tops(newest), Catalog::tops(earlier)), (Ok((_, now)), Ok((_, then))) if now == then)
    }
}
