//! Random changes to files and directories, each made to both the pool and the model.
//! Each is one atomic change, and is refused by the pool exactly when the model refuses it.

use std::mem::discriminant;
use std::sync::Arc;

use super::model::{Name, Node};
use super::rig::{new_inode, noise};
use super::run::Run;
use crate::error::{Error, Result};
use crate::fs::attrs::{SetAttrs, XattrMode};
use crate::fs::catalog::VolumeId;
use crate::fs::data::{Contents, Length};
use crate::fs::items::InodeNo;
use crate::fs::names::Removal;
use crate::fs::names::{NewInode, RenameMode};
use crate::fs::view::Whence;
use crate::fs::{Cost, Txn};

/// Enough files with inline contents for a tree of three levels.
const CROWD: usize = 1400;

#[track_caller]
fn agree<A, B>(real: Result<A>, expected: Result<B>) -> Option<(A, B)> {
    let (found, wanted) = (real.as_ref().err(), expected.as_ref().err());
    assert!(
        found.map(discriminant) == wanted.map(discriminant),
        "the pool gave {found:?}, the model {wanted:?}"
    );
    real.ok().zip(expected.ok())
}

impl Run {
    fn edit<T>(&self, volume: VolumeId, change: impl FnMut(&mut Txn) -> Result<T>) -> Result<T> {
        self.pool()
            .fs()
            .edit(volume, Cost::Adds(self.write_limit as u64), change)
    }

    fn pick(&mut self, volume: VolumeId, wanted: impl Fn(&Node) -> bool) -> Option<InodeNo> {
        // The crowd, which has the sticky bit, mostly stays out of the way.
        let crowd_too = self.rng.u8(..4) == 0;
        let nodes = self.model.0[&volume]
            .nodes
            .iter()
            .filter(|(_, node)| crowd_too || node.mode & libc::S_ISVTX == 0);
        self.rng.choice(
            nodes
                .filter(|(_, node)| wanted(node))
                .map(|(number, _)| *number)
                .collect::<Vec<_>>(),
        )
    }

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

    /// A number up to `limit`, with each order of magnitude as likely as the next, and often whole pages.
    fn amount(&mut self, limit: usize) -> usize {
        let bits = self.rng.u32(..=limit.max(1).ilog2() + 1);
        let amount = self.rng.usize(..=limit.min(1 << bits));
        if self.rng.u8(..3) == 0 { amount & !4095 } else { amount }
    }

    fn offset_in(&mut self, volume: VolumeId, file: InodeNo) -> usize {
        let size = self.model.0[&volume].nodes[&file].bytes.len().min(2 * self.write_limit);
        [
            0,
            size,
            self.rng.usize(..=size),
            self.rng.usize(..=size) & !4095,
            size + self.amount(9000),
        ][self.rng.usize(..5)]
    }

    /// Bytes that are unique, or compress, or have been written before.
    fn content(&mut self, len: usize) -> Vec<u8> {
        match self.rng.u8(..4) {
            0 => noise(self.rng.u64(..), 61).into_iter().cycle().take(len).collect(),
            1 => noise(self.rng.u64(..2), len),
            _ => noise(self.rng.u64(..), len),
        }
    }

    fn touch(&mut self, volume: VolumeId, number: InodeNo) -> &mut Node {
        let volume = self.model.volume(volume);
        volume.touched.insert(number, self.steps);
        volume.node(number)
    }

    /// Makes one random change to a live volume.
    pub fn change(&mut self) {
        let volume = self.pick_volume(|volume| volume.live).unwrap();
        let Some(file) = self.pick(volume, |node| node.is(libc::S_IFREG)) else {
            return self.make(volume);
        };
        match self.rng.u8(..24) {
            0..4 => self.make(volume),
            4..11 => {
                let len = self.amount(self.write_limit).max(1);
                self.write(volume, file, len)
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

    /// Makes a file of the largest size that the run writes.
    pub fn write_large(&mut self) {
        let (volume, name) = (self.pool().fs().main_volume(), format!("large{}", self.steps));
        let bytes = noise(self.rng.u64(..), self.write_limit);
        let number = self.pool().put(&name, &bytes).unwrap();
        let model = self.model.volume(volume);
        model.nodes.insert(
            number,
            Arc::new(Node {
                mode: new_inode(libc::S_IFREG).mode,
                bytes,
                ..Node::default()
            }),
        );
        model.attach((InodeNo::ROOT, name.as_bytes()), number);
    }

    fn make(&mut self, volume: VolumeId) {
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

    fn write(&mut self, volume: VolumeId, file: InodeNo, len: usize) {
        let (offset, bytes, closes) = (self.offset_in(volume, file), self.content(len), self.rng.bool());
        let part_len = if self.rng.u8(..4) == 0 {
            self.rng.usize(len.div_ceil(40)..=len)
        } else {
            len
        };
        let write = |txn: &mut Txn| {
            let mut parts = (offset as u64..).step_by(part_len).zip(bytes.chunks(part_len));
            parts.try_for_each(|(offset, part)| txn.write(file, offset, part))?;
            if closes { txn.settle(file) } else { Ok(()) }
        };
        self.edit(volume, write).unwrap();
        self.touch(volume, file).write(offset, &bytes);
    }

    fn read(&mut self, volume: VolumeId, file: InodeNo) {
        let (offset, mut bytes) = (self.offset_in(volume, file), vec![1; self.amount(self.write_limit)]);
        let whole = &self.model.0[&volume].nodes[&file].bytes;
        let (view, rest) = (
            self.pool().fs().view(volume).unwrap(),
            whole.get(offset..).unwrap_or_default(),
        );
        let count = view.read(file, offset as u64, &mut bytes).unwrap();
        assert!(
            bytes[..count] == rest[..rest.len().min(bytes.len())],
            "a read gave other bytes"
        );
        let data = view
            .seek(file, offset as u64, Whence::Data)
            .map_or(rest.len(), |data| data as usize - offset);
        assert!(rest[..data].iter().all(|byte| *byte == 0), "a seek skipped data");
    }

    fn resize(&mut self, volume: VolumeId, file: InodeNo) {
        let size = self.offset_in(volume, file);
        self.edit(volume, |txn| {
            txn.set_attrs(
                file,
                SetAttrs {
                    size: Some(size as u64),
                    ..SetAttrs::default()
                },
            )
        })
        .unwrap();
        self.touch(volume, file).bytes.resize(size, 0);
    }

    fn punch(&mut self, volume: VolumeId, file: InodeNo) {
        let (start, len, grow) = (
            self.offset_in(volume, file),
            1 + self.amount(self.write_limit),
            self.rng.bool(),
        );
        self.edit(volume, |txn| {
            txn.allocate(
                file,
                start as u64..(start + len) as u64,
                Contents::Punch,
                if grow { Length::Grow } else { Length::Keep },
            )
        })
        .unwrap();
        let node = self.touch(volume, file);
        let size = node.bytes.len();
        node.write(start, &vec![0; len]);
        node.bytes.truncate(if grow { usize::MAX } else { size });
    }

    fn share(&mut self, volume: VolumeId, file: InodeNo) {
        let origin = self.pick_volume(|_| true).unwrap();
        let Some(source) = self.pick(origin, |node| node.is(libc::S_IFREG) && !node.bytes.is_empty()) else {
            return;
        };
        let (from, to) = (self.offset_in(origin, source), self.offset_in(volume, file));
        let len = if self.rng.bool() {
            self.write_limit
        } else {
            self.amount(self.write_limit)
        };
        let rest = self.model.0[&origin].nodes[&source]
            .bytes
            .get(from..)
            .unwrap_or_default();
        let bytes = rest[..len.min(rest.len())].to_vec();
        let overlaps = (origin, source) == (volume, file) && from.abs_diff(to) < bytes.len();
        let real = self
            .pool()
            .fs()
            .share((origin, source, from as u64), (volume, file, to as u64), len as u64);
        if let Some((count, ())) = agree(
            real,
            if overlaps {
                Err(Error::Invalid(String::new()))
            } else {
                Ok(())
            },
        ) {
            assert_eq!(count == 0, bytes.is_empty());
            if count > 0 {
                self.touch(volume, file).write(to, &bytes[..count as usize]);
            }
        }
    }

    fn link(&mut self, volume: VolumeId, file: InodeNo) {
        let (dir, name) = self.place(volume, false);
        let real = self.edit(volume, |txn| txn.link(file, dir, &name));
        let model = self.model.volume(volume);
        if agree(real, model.find((dir, &name)).map_or(Ok(()), |_| Err(Error::Exists))).is_some() {
            model.attach((dir, &name), file);
        }
    }

    fn unlink(&mut self, volume: VolumeId) {
        let ((dir, name), expects_dir) = (self.place(volume, true), self.rng.u8(..4) == 0);
        let real = self.edit(volume, |txn| {
            txn.unlink(dir, &name, if expects_dir { Removal::Dir } else { Removal::File })
        });
        let expected = self.model.volume(volume).unlink((dir, &name), expects_dir);
        self.note_orphan(volume, real, expected);
    }

    fn rename(&mut self, volume: VolumeId) {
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
    fn use_orphan(&mut self) {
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

    fn set_attribute(&mut self, volume: VolumeId) {
        let number = self.pick(volume, |_| true).unwrap_or(InodeNo::ROOT);
        let name = format!("user.{}", self.rng.u8(..3)).into_bytes();
        let known = self.model.0[&volume].nodes[&number].xattrs.contains_key(&name);
        match self.rng.u8(..4) {
            0 => {
                let mode = self.rng.u32(..0o1000);
                self.edit(volume, |txn| {
                    txn.set_attrs(
                        number,
                        SetAttrs {
                            mode: Some(mode),
                            ..SetAttrs::default()
                        },
                    )
                })
                .unwrap();
                let node = self.touch(volume, number);
                node.mode = node.mode & libc::S_IFMT | mode;
            }
            1 => {
                let real = self.edit(volume, |txn| txn.remove_xattr(number, &name));
                if agree(real, if known { Ok(()) } else { Err(Error::NoXattr) }).is_some() {
                    self.touch(volume, number).xattrs.remove(&name);
                }
            }
            _ => {
                let value = noise(self.rng.u64(..), self.amount(self.write_limit.min(64 << 10)));
                self.edit(volume, |txn| {
                    txn.set_xattr(number, &name, &value, XattrMode::Any, |_| true)
                })
                .unwrap();
                self.touch(volume, number).xattrs.insert(name, value);
            }
        }
    }

    /// Fills a volume's root with small files, so that its tree splits branches.
    pub fn crowd(&mut self) {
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
    pub fn disperse(&mut self) {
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
