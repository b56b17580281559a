//! Random changes to files and directories, each made to both the pool and the model.
//! Each is one atomic change, and is refused by the pool exactly when the model refuses it.

use std::mem::discriminant;

use super::Run;
use crate::error::Result;
use crate::fs::items::InodeNo;
use crate::fs::records::VolumeId;
use crate::fs::{Cost, Txn};
use crate::proofs::model::Node;

/// Checks that the pool and the model give the same kind of error, or none. If none, returns both values.
#[track_caller]
pub(super) fn agree<A, B>(real: Result<A>, expected: Result<B>) -> Option<(A, B)> {
    let found = real.as_ref().err();
    let wanted = expected.as_ref().err();
    assert!(
        found.map(discriminant) == wanted.map(discriminant),
        "the pool gave {found:?}, the model {wanted:?}"
    );
    real.ok().zip(expected.ok())
}

impl Run {
    pub(super) fn edit<T>(&self, volume: VolumeId, change: impl FnMut(&mut Txn) -> Result<T>) -> Result<T> {
        self.pool()
            .fs()
            .edit(volume, Cost::Adds(self.write_limit as u64), change)
    }

    pub(super) fn pick(&mut self, volume: VolumeId, wanted: impl Fn(&Node) -> bool) -> Option<InodeNo> {
        // The crowd, which has the sticky bit, mostly stays out of the way.
        let crowd_too = self.rng.u8(..4) == 0;
        let nodes = self.model.volumes[&volume]
            .nodes
            .iter()
            .filter(|(_, node)| crowd_too || node.mode & libc::S_ISVTX == 0);
        let numbers: Vec<_> = nodes
            .filter(|(_, node)| wanted(node))
            .map(|(number, _)| *number)
            .collect();
        self.rng.choice(numbers)
    }

    /// A number up to `limit`, with each order of magnitude as likely as the next, and often whole pages.
    pub(super) fn amount(&mut self, limit: usize) -> usize {
        let bits = self.rng.u32(..=limit.max(1).ilog2() + 1);
        let amount = self.rng.usize(..=limit.min(1 << bits));
        if self.rng.u8(..3) == 0 { amount & !4095 } else { amount }
    }

    pub(super) fn touch(&mut self, volume: VolumeId, number: InodeNo) -> &mut Node {
        let volume = self.model.volume(volume);
        volume.touched.insert(number, self.steps);
        volume.node(number)
    }

    /// Makes one random change to a live volume.
    pub(super) fn change(&mut self) {
        let volume = self.pick_volume(|volume| volume.live).unwrap();
        let Some(file) = self.pick(volume, |node| node.is(libc::S_IFREG)) else {
            self.make(volume);
            return;
        };
        match self.rng.u8(..24) {
            0..4 => self.make(volume),
            4..11 => {
                let len = self.amount(self.write_limit).max(1);
                self.write(volume, file, len);
            }
            11 => self.resize(volume, file),
            12 => self.punch(volume, file),
            13 | 14 => self.share(volume, file),
            15 => self.link(volume, file),
            16 | 17 => self.unlink(volume),
            18 | 19 => self.rename(volume),
            20 | 21 => self.set_attribute(volume),
            22 => self.use_orphan(),
            _ => self.read(volume, file),
        }
    }
}
