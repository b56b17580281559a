//! Spots a reader that goes through a directory's files in the order of its listing, and fetches the starts of the
//! next ones. In a tree that grew slowly they lie far apart, and the disks can then seek to them side by side.

use super::items::{EntryNo, InodeNo};
use super::records::VolumeId;
use super::view::View;
use crate::error::Result;
use crate::flow::Flow;

const WALKS: usize = 16;
/// A reader may pass over so many entries less one, and still be on its walk.
const STRIDE: usize = 4;
/// The most files that are fetched ahead, and how much of each.
const FILE_LIMIT: usize = 16;
const START_BYTES: u64 = 256 << 10;

/// One reader's way through a directory.
#[derive(Clone, Copy)]
struct Walk {
    dir: (VolumeId, InodeNo),
    last: EntryNo,
    /// How many files it has gone on to.
    steps: usize,
    /// How many entries after the last have been fetched.
    ahead: usize,
}

/// The most recently used is last.
#[derive(Default)]
pub(super) struct Walks(Vec<Walk>);

impl Walks {
    fn take(&mut self, dir: (VolumeId, InodeNo)) -> Option<Walk> {
        let index = self.0.iter().position(|walk| walk.dir == dir)?;
        Some(self.0.remove(index))
    }

    fn put(&mut self, walk: Walk) {
        if self.0.len() >= WALKS {
            self.0.remove(0);
        }
        self.0.push(walk);
    }
}

impl View<'_> {
    /// Notes that a file is being read from its start. It looks only at nodes that are in memory.
    pub(super) fn fetch_siblings(&self, inode: InodeNo) {
        if let Err(error) = self.impatient().walk_on_to(inode) {
            log::trace!("no sibling is fetched ahead: {error}");
        }
    }

    fn walk_on_to(&self, inode: InodeNo) -> Result<()> {
        let Some(&(dir, entry)) = self.links(inode)?.first() else {
            return Ok(());
        };
        let mut walk = Walk {
            dir: (self.volume, dir),
            last: entry,
            steps: 0,
            ahead: 0,
        };
        let before = self.fs.walks.lock().take(walk.dir);
        if let Some(before) = before
            && let Some(passed) = self
                .entries_after(dir, before.last, STRIDE)?
                .iter()
                .position(|next| *next == inode)
        {
            walk.steps = before.steps + 1;
            walk.ahead = before.ahead.saturating_sub(passed + 1);
        }
        let wanted = (walk.steps.saturating_sub(1) * 4).min(FILE_LIMIT);
        let fetched = walk.ahead;
        if fetched <= wanted / 2 {
            walk.ahead = wanted;
        }
        self.fs.walks.lock().put(walk);
        if walk.ahead > fetched {
            let mut addresses = Vec::new();
            for sibling in self.entries_after(dir, entry, wanted)?.into_iter().skip(fetched) {
                // A file whose node is not in memory is left to its own read.
                if let Ok(extents) = self.some_extents(sibling, 0..START_BYTES) {
                    let blocks = extents
                        .iter()
                        .take(STRIDE)
                        .filter_map(|extent| extent.clip(0..START_BYTES)?.block());
                    addresses.extend(blocks.map(|block| block.range()));
                }
            }
            self.fs.blocks.prefetch(addresses);
        }
        Ok(())
    }

    /// The inodes of up to `count` entries that follow one.
    fn entries_after(&self, dir: InodeNo, last: EntryNo, count: usize) -> Result<Vec<InodeNo>> {
        let mut inodes = Vec::new();
        self.entries(dir, EntryNo(last.0.saturating_add(1))..EntryNo(u64::MAX), |_, entry| {
            inodes.push(entry.inode);
            Ok(Flow::go_on_if(inodes.len() < count))
        })?;
        Ok(inodes)
    }
}
