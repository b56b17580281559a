//! Where the space went and getting it back, on simulated disks. The figures are compared with a count that walks every
//! tree whole, and knows nothing of refcounts.

mod checks;
mod purges;
mod rebalance;
mod rules;
mod settings;
mod weights;

use std::collections::HashSet;

use crate::admin::pool::Pool;
use crate::block::address::BlockRef;
use crate::block::ranges::{merged, total_len};
use crate::error::Result;
use crate::flow::Flow;
use crate::fs::extent::{Extent, Savings};
use crate::fs::items::{Inode, InodeNo, Kind};
use crate::fs::names::RenameMode;
use crate::fs::records::{Family, Usage, VolumeRecord};
use crate::fs::space::Holding;
use crate::fs::{Cost, Txn};
use crate::proofs::rig::{new_inode, noise};
use crate::tree::Tree;
use crate::tree::node::Key;

impl Pool {
    /// The bytes that some trees refer to, with their nodes.
    fn bytes_under(&self, mut pending: Vec<BlockRef>) -> u64 {
        let mut seen = HashSet::new();
        let mut ranges = Vec::new();
        while let Some(block) = pending.pop() {
            if seen.insert(block) {
                ranges.push(block.range());
                let node = self.fs().nodes().load(block).unwrap();
                match node.level() {
                    0 => ranges.extend(node.references().into_iter().map(BlockRef::range)),
                    _ => pending.extend(node.references()),
                }
            }
        }
        total_len(&merged(ranges))
    }

    fn bytes_of(&self, wanted: impl Fn(&VolumeRecord) -> bool) -> u64 {
        self.bytes_under(
            self.fs()
                .volumes()
                .into_iter()
                .filter(wanted)
                .map(|record| record.root)
                .collect(),
        )
    }

    /// What is alive and belongs to no volume.
    pub(super) fn catalog_bytes(&self) -> u64 {
        self.settled_bytes() - self.bytes_of(|_| true)
    }

    /// Makes a change to the main volume.
    #[track_caller]
    pub(super) fn edit<T>(&self, change: impl FnMut(&mut Txn) -> Result<T>) -> T {
        self.fs().edit(self.fs().main_volume(), Cost::Adds(0), change).unwrap()
    }

    #[track_caller]
    pub(super) fn put_in(&self, dir: InodeNo, name: &str, bytes: &[u8]) -> InodeNo {
        self.edit(|txn| {
            let (file, _) = txn.make(dir, Some(name.as_bytes()), new_inode(libc::S_IFREG))?;
            txn.write(file, 0, bytes)?;
            txn.settle(file)?;
            Ok(file)
        })
    }

    #[track_caller]
    pub(super) fn rename(&self, (from_dir, from): (InodeNo, &str), (to_dir, to): (InodeNo, &str)) {
        self.edit(|txn| {
            txn.rename(
                (from_dir, from.as_bytes()),
                (to_dir, to.as_bytes()),
                RenameMode::NoReplace,
            )
        });
    }

    /// Makes files that lie in the tree, in the main volume's root.
    fn crowd(&self, count: usize) -> Vec<InodeNo> {
        (0..count)
            .map(|index| self.put_in(InodeNo::ROOT, &format!("file{index}"), &noise(index as u64, 300)))
            .collect()
    }
}

fn usage_of(pool: &Pool, root: BlockRef) -> Usage {
    let mut savings = Savings::default();
    let mut data_bytes = 0;
    let mut is_regular = false;
    let count = Tree::at(root).scan(pool.fs().nodes(), Key::MIN..=Key::MAX, |key, item| {
        if Kind::of(key) == Some(Kind::Inode) {
            is_regular = Inode::decode(item.value)?.is_regular();
        } else if Kind::of(key) == Some(Kind::Extent) {
            let extent = Extent::decode(key, item)?;
            savings += extent.savings();
            data_bytes += if is_regular { extent.len() } else { 0 };
        }
        Ok(Flow::GoOn)
    });
    count.unwrap();
    Usage {
        savings,
        data_bytes: Some(data_bytes),
    }
}

/// Requires every figure of every volume to be exact. Deleted trees need not have been taken apart.
#[track_caller]
pub fn assert_weights(pool: &Pool) {
    let fs = pool.fs();
    let families: HashSet<u32> = fs.volumes().iter().map(|record| record.family.0).collect();
    for family in families.into_iter().map(|family| Some(Family(family))).chain([None]) {
        let weighed = fs.weigh(family, &|| Ok(())).unwrap();
        let all_bytes = pool.bytes_of(|_| true);
        let is_in = |listed: &VolumeRecord, record: &VolumeRecord| match family {
            Some(_) => record.id == listed.id,
            None => record.family == listed.family,
        };
        for (listed, holding) in &weighed {
            let expected = Holding {
                total_bytes: pool.bytes_of(|record| is_in(listed, record)),
                unique_bytes: all_bytes - pool.bytes_of(|record| !is_in(listed, record)),
            };
            assert_eq!(*holding, expected, "{listed:?}");
        }
        if family.is_some() {
            let ids: Vec<_> = weighed.iter().map(|(record, _)| record.id).collect();
            let rest_bytes = pool.bytes_of(|record| !ids.contains(&record.id));
            assert_eq!(fs.freed_by(&ids, &|| Ok(())), Ok(all_bytes - rest_bytes));
        }
    }
    for record in fs.volumes() {
        assert_eq!(record.usage, usage_of(pool, record.root), "{record:?}");
    }
}
