//! Random changes to the bytes and attributes of an inode, and reads of them.
//! The model notes each inode that is touched, since a diff may name only those.

use std::sync::Arc;

use super::Run;
use super::edits::agree;
use crate::error::Error;
use crate::fs::Txn;
use crate::fs::attrs::{SetAttrs, XattrMode};
use crate::fs::catalog::VolumeId;
use crate::fs::data::{Contents, Length};
use crate::fs::items::InodeNo;
use crate::fs::view::Whence;
use crate::proofs::model::Node;
use crate::proofs::rig::{new_inode, noise};

impl Run {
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
    pub(super) fn content(&mut self, len: usize) -> Vec<u8> {
        match self.rng.u8(..4) {
            0 => noise(self.rng.u64(..), 61).into_iter().cycle().take(len).collect(),
            1 => noise(self.rng.u64(..2), len),
            _ => noise(self.rng.u64(..), len),
        }
    }

    /// Makes a file of the largest size that the run writes.
    pub(super) fn write_large(&mut self) {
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

    pub(super) fn write(&mut self, volume: VolumeId, file: InodeNo, len: usize) {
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

    pub(super) fn read(&mut self, volume: VolumeId, file: InodeNo) {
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

    pub(super) fn resize(&mut self, volume: VolumeId, file: InodeNo) {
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

    pub(super) fn punch(&mut self, volume: VolumeId, file: InodeNo) {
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

    pub(super) fn share(&mut self, volume: VolumeId, file: InodeNo) {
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

    pub(super) fn set_attribute(&mut self, volume: VolumeId) {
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
}
