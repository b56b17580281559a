//! Takes the main tree back to an earlier commit when its top cannot be read, and a person allows it.
//! One stripe can hold the way to every file, and its loss should cost the last changes, not the tree.

use super::items::{InodeNo, Kind};
use super::records::Root;
use crate::block::Blocks;
use crate::error::{Error, Result};
use crate::ids::Generation;
use crate::tree::{Nodes, Tree};

/// When the main tree is taken from an earlier commit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum GoBack {
    Never,
    /// If the shards prove its top node lost, which leaves nothing to salvage.
    IfTopIsLost,
    /// If its top node cannot be read now.
    IfTopIsUnreadable,
    /// If its root directory cannot be read now.
    IfRootIsUnreadable,
}

impl GoBack {
    /// Reads the part of the main tree that decides whether to go back.
    fn check(self, nodes: &Nodes, root: &Root) -> Result<()> {
        match self {
            Self::Never => {}
            Self::IfTopIsLost | Self::IfTopIsUnreadable => {
                nodes.load(root.main.root)?;
            }
            Self::IfRootIsUnreadable => {
                Tree::at(root.main.root).get(nodes, InodeNo::ROOT.key(Kind::Inode, 0), |_| Ok(()))?;
            }
        }
        Ok(())
    }

    /// Whether something that cannot be read for this reason may be left behind.
    fn may_leave_behind(self, cause: &Error) -> bool {
        self != Self::IfTopIsLost || matches!(cause, Error::Lost(_) | Error::Corrupt(_))
    }

    /// Gives the blocks another root, if that is called for and there is one.
    pub(super) fn apply(self, blocks: &Blocks, nodes: &Nodes) -> Result<()> {
        if self == Self::Never {
            return Ok(());
        }
        let mut newest = Root::decode(&blocks.root())?;
        let cause = match self.check(nodes, &newest) {
            Err(cause) if self.may_leave_behind(&cause) => cause,
            // The newest root stays, and whatever reads it meets the error again.
            Ok(()) | Err(_) => return Ok(()),
        };
        let Some((generation, earlier)) = self.latest_usable_root(blocks, nodes)? else {
            return Ok(());
        };
        log::warn!(
            "the root directory cannot be read: {cause}. The main tree goes back to generation {}",
            generation.0
        );
        newest.main.root = earlier.main.root;
        newest.main.usage = earlier.main.usage;
        // Snapshots and clones stay as they are, unless the list of them is as unreadable.
        if nodes
            .load(newest.catalog)
            .is_err_and(|cause| self.may_leave_behind(&cause))
        {
            newest.catalog = earlier.catalog;
        }
        blocks.replace_root(newest.encode());
        Ok(())
    }

    /// The latest of the earlier roots that passes the check. This fails at one that may not be left behind.
    fn latest_usable_root(self, blocks: &Blocks, nodes: &Nodes) -> Result<Option<(Generation, Root)>> {
        for found in blocks.earlier_roots() {
            let usable = found.and_then(|(generation, bytes)| {
                let earlier = Root::decode(&bytes)?;
                self.check(nodes, &earlier)?;
                Ok((generation, earlier))
            });
            match usable {
                Ok(usable) => return Ok(Some(usable)),
                Err(cause) if self.may_leave_behind(&cause) => continue,
                Err(cause) => return Err(cause),
            }
        }
        Ok(None)
    }
}
