//! Random changes to directories: making, linking, renaming and removing.
//! An inode that loses its last name is reaped at once, or kept open and checked later.

use std::sync::Arc;

use super::Run;
use super::edits::agree;
use crate::error::{Error, Result};
use crate::fs::Txn;
use crate::fs::catalog::VolumeId;
use crate::fs::items::InodeNo;
use crate::fs::names::{NewInode, Removal, RenameMode};
use crate::proofs::model::{Name, Node};
use crate::proofs::rig::{new_inode, noise};

/// Enough files with inline contents for a tree of three levels.
const CROWD: usize = 1400;

impl Run {
    /// A directory and a name, which is likely to be taken if `taken`.
    fn place(&mut self, volume: VolumeId, taken: bool) -> (InodeNo, Name) {
        let dir = self
            .pick(volume, |node| node.is(libc::S_IFDIR))
            .unwrap_or(InodeNo::ROOT);
        let known = self
            .rng
            .choice(self.model.0[&volume].nodes[&dir].entries.keys())
            .filter(|_| taken)
            .cloned();
        let len = if self.rng.u8(..10) == 0 { 255 } else { 1 };
        (dir, known.unwrap_or_else(|| vec![self.rng.u8(b'a'..=b'h'); len]))
    }

    pub(super) fn make(&mut self, volume: VolumeId) {
        let (dir, name) = self.place(volume, false);
        let formats = [
            libc::S_IFREG,
            libc::S_IFREG,
            libc::S_IFREG,
            libc::S_IFDIR,
            libc::S_IFLNK,
            libc::S_IFIFO,
        ];
        let format = self.rng.choice(formats).unwrap();
        let bytes = vec![
            b't';
            if format == libc::S_IFLNK {
                1 + self.amount(4094)
            } else {
                0
            }
        ];
        let new = NewInode {
            target: &bytes,
            ..new_inode(format)
        };
        let (real, mode) = (self.edit(volume, |txn| txn.make(dir, Some(&name), new)), new.mode);
        let model = self.model.volume(volume);
        if let Some(((number, _), ())) = agree(real, model.find((dir, &name)).map_or(Ok(()), |_| Err(Error::Exists))) {
            model.nodes.insert(
                number,
                Arc::new(Node {
                    mode,
                    bytes,
                    ..Node::default()
                }),
            );
            model.attach((dir, &name), number);
        }
    }

    pub(super) fn link(&mut self, volume: VolumeId, file: InodeNo) {
        let (dir, name) = self.place(volume, false);
        let real = self.edit(volume, |txn| txn.link(file, dir, &name));
        let model = self.model.volume(volume);
        if agree(real, model.find((dir, &name)).map_or(Ok(()), |_| Err(Error::Exists))).is_some() {
            model.attach((dir, &name), file);
        }
    }

    pub(super) fn unlink(&mut self, volume: VolumeId) {
        let ((dir, name), expects_dir) = (self.place(volume, true), self.rng.u8(..4) == 0);
        let real = self.edit(volume, |txn| {
            txn.unlink(dir, &name, if expects_dir { Removal::Dir } else { Removal::File })
        });
        let expected = self.model.volume(volume).unlink((dir, &name), expects_dir);
        self.note_orphan(volume, real, expected);
    }

    pub(super) fn rename(&mut self, volume: VolumeId) {
        let taken = self.rng.bool();
        let (from, to) = (self.place(volume, true), self.place(volume, taken));
        let (from, to) = ((from.0, from.1.as_slice()), (to.0, to.1.as_slice()));
        let modes = [
            RenameMode::Replace,
            RenameMode::Replace,
            RenameMode::NoReplace,
            RenameMode::Exchange,
        ];
        let mode = self.rng.choice(modes).unwrap();
        let (leaves_whiteout, next) = (
            mode != RenameMode::Exchange && self.rng.u8(..4) == 0,
            self.pool().fs().counters().inode,
        );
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
            model.nodes.insert(
                next,
                Arc::new(Node {
                    mode: libc::S_IFCHR,
                    ..Node::default()
                }),
            );
            model.attach(from, next);
        }
        self.note_orphan(volume, real, expected);
    }

    fn note_orphan(
        &mut self,
        volume: VolumeId,
        real: Result<Option<InodeNo>>,
        expected: Result<Option<(InodeNo, Arc<Node>)>>,
    ) {
        let Some((real, expected)) = agree(real, expected) else {
            return;
        };
        assert_eq!(real, expected.as_ref().map(|(number, _)| *number));
        match expected {
            Some((number, node)) if node.is(libc::S_IFREG) && self.rng.bool() => self.open.push((volume, number, node)),
            Some((number, _)) => self.pool().fs().reap(volume, number),
            None => {}
        }
    }

    /// Checks a file that is open without a name, and then closes it, writes to it or names it again.
    pub(super) fn use_orphan(&mut self) {
        let Some((volume, number, mut node)) = self.open.pop() else {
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
                self.open.push((volume, number, node));
            }
            _ => {
                let name = format!("back{}", self.steps).into_bytes();
                self.edit(volume, |txn| txn.link(number, InodeNo::ROOT, &name)).unwrap();
                self.model.volume(volume).nodes.insert(number, node);
                self.model.volume(volume).attach((InodeNo::ROOT, &name), number);
                self.touch(volume, number);
            }
        }
    }

    /// Fills a volume's root with small files, so that its tree splits branches.
    pub(super) fn crowd(&mut self) {
        let (volume, steps) = (self.pick_volume(|volume| volume.live).unwrap(), self.steps);
        let new = NewInode {
            mode: libc::S_IFREG | libc::S_ISVTX,
            ..NewInode::default()
        };
        let make = |txn: &mut Txn, index: usize| {
            let (name, bytes) = (format!("crowd{steps}-{index}").into_bytes(), noise(index as u64, 1000));
            let number = txn.make(InodeNo::ROOT, Some(&name), new)?.0;
            txn.write(number, 0, &bytes).map(|()| (name, number, bytes))
        };
        let made: Vec<_> = self
            .edit(volume, |txn| (0..CROWD).map(|index| make(txn, index)).collect())
            .unwrap();
        let model = self.model.volume(volume);
        for (name, number, bytes) in made {
            model.nodes.insert(
                number,
                Arc::new(Node {
                    mode: new.mode,
                    bytes,
                    ..Node::default()
                }),
            );
            model.attach((InodeNo::ROOT, &name), number);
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
        let orphans: Vec<_> = names
            .iter()
            .flat_map(|name| model.unlink((InodeNo::ROOT, name), false).unwrap())
            .collect();
        self.edit(volume, |txn| {
            names
                .iter()
                .try_for_each(|name| txn.unlink(InodeNo::ROOT, name, Removal::File).map(drop))
        })
        .unwrap();
        orphans
            .into_iter()
            .for_each(|(number, _)| self.pool().fs().reap(volume, number));
    }
}
