//! Random changes to directories: making, linking, renaming and removing.
//! An inode that loses its last name is reaped at once, or kept open and checked later.

use std::sync::Arc;

use super::Run;
use super::edits::agree;
use crate::error::Result;
use crate::fs::Txn;
use crate::fs::items::InodeNo;
use crate::fs::names::{NewInode, Removal, RenameMode};
use crate::fs::records::VolumeId;
use crate::proofs::model::{Name, Node, Orphan};
use crate::proofs::rig::{new_inode, noise};

/// Enough files with inline contents for a tree of three levels.
const CROWD: usize = 1400;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Naming {
    /// A name that the directory has, unless it is empty.
    Taken,
    /// One of a few names, which the directory may or may not have.
    Any,
}

impl Run {
    /// A directory, and a name for an entry in it.
    fn pick_entry(&mut self, volume: VolumeId, naming: Naming) -> (InodeNo, Name) {
        let dir = self
            .pick(volume, |node| node.is(libc::S_IFDIR))
            .unwrap_or(InodeNo::ROOT);
        let taken = self.rng.choice(self.model.volumes[&volume].nodes[&dir].entries.keys());
        let len = if self.rng.u8(..10) == 0 { 255 } else { 1 };
        match taken {
            Some(name) if naming == Naming::Taken => (dir, name.clone()),
            _ => (dir, vec![self.rng.u8(b'a'..=b'h'); len]),
        }
    }

    pub(super) fn make(&mut self, volume: VolumeId) {
        let (dir, name) = self.pick_entry(volume, Naming::Any);
        let formats = [
            libc::S_IFREG,
            libc::S_IFREG,
            libc::S_IFREG,
            libc::S_IFDIR,
            libc::S_IFLNK,
            libc::S_IFIFO,
        ];
        let format = self.rng.choice(formats).unwrap();
        let target_len = if format == libc::S_IFLNK {
            1 + self.amount(4094)
        } else {
            0
        };
        let bytes = vec![b't'; target_len];
        let new = NewInode {
            target: &bytes,
            ..new_inode(format)
        };
        let real = self.edit(volume, |txn| txn.make(dir, Some(&name), new));
        let mode = new.mode;
        let model = self.model.volume(volume);
        if let Some(((number, _), ())) = agree(real, model.check_unused((dir, &name))) {
            let node = Node {
                mode,
                bytes,
                ..Node::default()
            };
            model.add((dir, &name), number, node);
        }
    }

    pub(super) fn link(&mut self, volume: VolumeId, file: InodeNo) {
        let (dir, name) = self.pick_entry(volume, Naming::Any);
        let real = self.edit(volume, |txn| txn.link(file, dir, &name));
        let model = self.model.volume(volume);
        if agree(real, model.check_unused((dir, &name))).is_some() {
            model.attach((dir, &name), file);
        }
    }

    pub(super) fn unlink(&mut self, volume: VolumeId) {
        let (dir, name) = self.pick_entry(volume, Naming::Taken);
        let removal = if self.rng.u8(..4) == 0 {
            Removal::Dir
        } else {
            Removal::File
        };
        let real = self.edit(volume, |txn| txn.unlink(dir, &name, removal));
        let expected = self.model.volume(volume).unlink((dir, &name), removal);
        self.note_orphan(volume, real, expected);
    }

    pub(super) fn rename(&mut self, volume: VolumeId) {
        let naming = if self.rng.bool() { Naming::Taken } else { Naming::Any };
        let (from_dir, from_name) = self.pick_entry(volume, Naming::Taken);
        let (to_dir, to_name) = self.pick_entry(volume, naming);
        let from = (from_dir, from_name.as_slice());
        let to = (to_dir, to_name.as_slice());
        let modes = [
            RenameMode::Replace,
            RenameMode::Replace,
            RenameMode::NoReplace,
            RenameMode::Exchange,
        ];
        let mode = self.rng.choice(modes).unwrap();
        let leaves_whiteout = mode != RenameMode::Exchange && self.rng.u8(..4) == 0;
        let next_inode = self.pool().fs().counters().inode;
        let real = self.edit(volume, |txn| {
            if leaves_whiteout {
                txn.rename_leaving_whiteout(from, to, mode, (0, 0))
            } else {
                txn.rename(from, to, mode)
            }
        });
        let model = self.model.volume(volume);
        let expected = model.rename(from, to, mode);
        if leaves_whiteout && expected.is_ok() && model.find(from).is_none() {
            let whiteout = Node {
                mode: libc::S_IFCHR,
                ..Node::default()
            };
            model.add(from, next_inode, whiteout);
        }
        self.note_orphan(volume, real, expected);
    }

    fn note_orphan(&mut self, volume: VolumeId, real: Result<Option<InodeNo>>, expected: Result<Option<Orphan>>) {
        let Some((real, expected)) = agree(real, expected) else {
            return;
        };
        assert_eq!(real, expected.as_ref().map(|orphan| orphan.number));
        let Some(orphan) = expected else { return };
        let stays_open = orphan.node.is(libc::S_IFREG) && self.rng.bool();
        if stays_open {
            self.open.push((volume, orphan));
        } else {
            self.pool().fs().reap(volume, orphan.number);
        }
    }

    /// Checks a file that is open without a name, and then closes it, writes to it or names it again.
    pub(super) fn use_orphan(&mut self) {
        let Some((volume, Orphan { number, mut node })) = self.open.pop() else {
            return;
        };
        let found = Node::read(&self.pool().fs().view(volume).unwrap(), number).unwrap();
        assert!(found == *node, "an open file changed after it was unlinked");
        match self.rng.u8(..3) {
            0 => self.pool().fs().reap(volume, number),
            1 => {
                let bytes = self.content(5000);
                self.edit(volume, |txn| txn.write(number, 100, &bytes)).unwrap();
                Arc::make_mut(&mut node).write(100, &bytes);
                self.open.push((volume, Orphan { number, node }));
            }
            _ => {
                let name = format!("back{}", self.steps).into_bytes();
                self.edit(volume, |txn| txn.link(number, InodeNo::ROOT, &name)).unwrap();
                self.model.volume(volume).add((InodeNo::ROOT, &name), number, node);
                self.touch(volume, number);
            }
        }
    }

    /// Fills a volume's root with small files, so that its tree splits branches.
    pub(super) fn crowd(&mut self) {
        let volume = self.pick_volume(|volume| volume.live).unwrap();
        let new = NewInode {
            mode: libc::S_IFREG | libc::S_ISVTX,
            ..NewInode::default()
        };
        let files: Vec<(Name, Vec<u8>)> = (0..CROWD)
            .map(|index| {
                (
                    format!("crowd{}-{index}", self.steps).into_bytes(),
                    noise(index as u64, 1000),
                )
            })
            .collect();
        let make_all = |txn: &mut Txn| {
            let mut numbers = Vec::new();
            for (name, bytes) in &files {
                let (number, _) = txn.make(InodeNo::ROOT, Some(name), new)?;
                txn.write(number, 0, bytes)?;
                numbers.push(number);
            }
            Ok(numbers)
        };
        let numbers = self.edit(volume, make_all).unwrap();
        let model = self.model.volume(volume);
        for ((name, bytes), number) in files.into_iter().zip(numbers) {
            let node = Node {
                mode: new.mode,
                bytes,
                ..Node::default()
            };
            model.add((InodeNo::ROOT, &name), number, node);
        }
    }

    /// Removes most of a crowd, in random order, so that leaves and branches merge.
    pub(super) fn disperse(&mut self) {
        let volume = self.pick_volume(|volume| volume.live).unwrap();
        let model = self.model.volume(volume);
        let entries = model.nodes[&InodeNo::ROOT].entries.iter();
        let files = entries.filter(|(name, inode)| name.starts_with(b"crowd") && model.nodes[inode].is(libc::S_IFREG));
        let mut names: Vec<Name> = files.map(|(name, _)| name.clone()).collect();
        self.rng.shuffle(&mut names);
        names.truncate(names.len() * self.rng.usize(70..=100) / 100);
        let mut orphans = Vec::new();
        for name in &names {
            if let Some(orphan) = model.unlink((InodeNo::ROOT, name), Removal::File).unwrap() {
                orphans.push(orphan.number);
            }
        }
        let unlink_all = |txn: &mut Txn| {
            for name in &names {
                txn.unlink(InodeNo::ROOT, name, Removal::File)?;
            }
            Ok(())
        };
        self.edit(volume, unlink_all).unwrap();
        for number in orphans {
            self.pool().fs().reap(volume, number);
        }
    }
}
