//! Random changes to the bytes and attributes of an inode, and reads of them.
//! The model notes each inode that is touched, since a diff may name only those.

use super::Run;
use super::edits::agree;
use crate::error::Error;
use crate::fs::Txn;
use crate::fs::attrs::{SetAttrs, XattrMode};
use crate::fs::data::{Contents, Length};
use crate::fs::items::InodeNo;
use crate::fs::records::VolumeId;
use crate::fs::view::Whence;
use crate::proofs::model::{Name, Node};
use crate::proofs::rig::{new_inode, noise};

impl Run {
    fn offset_in(&mut self, volume: VolumeId, file: InodeNo) -> usize {
        let size = self.model.volumes[&volume].nodes[&file]
            .bytes
            .len()
            .min(2 * self.write_limit);
        let offsets = [
            0,
            size,
            self.rng.usize(..=size),
            self.rng.usize(..=size) & !4095,
            size + self.amount(9000),
        ];
        offsets[self.rng.usize(..offsets.len())]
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
        let volume = self.pool().fs().main_volume();
        let name = format!("large{}", self.steps);
        let bytes = noise(self.rng.u64(..), self.write_limit);
        let number = self.pool().put(&name, &bytes).unwrap();
        let node = Node {
            mode: new_inode(libc::S_IFREG).mode,
            bytes,
            ..Node::default()
        };
        self.model
            .volume(volume)
            .add((InodeNo::ROOT, name.as_bytes()), number, node);
    }

    pub(super) fn write(&mut self, volume: VolumeId, file: InodeNo, len: usize) {
        let offset = self.offset_in(volume, file);
        let bytes = self.content(len);
        let closes = self.rng.bool();
        let part_len = if self.rng.u8(..4) == 0 {
            self.rng.usize(len.div_ceil(40)..=len)
        } else {
            len
        };
        let write = |txn: &mut Txn| {
            let parts = (offset as u64..).step_by(part_len).zip(bytes.chunks(part_len));
            for (offset, part) in parts {
                txn.write(file, offset, part)?;
            }
            if closes {
                txn.settle(file)?;
            }
            Ok(())
        };
        self.edit(volume, write).unwrap();
        self.touch(volume, file).write(offset, &bytes);
    }

    pub(super) fn read(&mut self, volume: VolumeId, file: InodeNo) {
        let offset = self.offset_in(volume, file);
        let mut bytes = vec![1; self.amount(self.write_limit)];
        let whole = &self.model.volumes[&volume].nodes[&file].bytes;
        let view = self.pool().fs().view(volume).unwrap();
        let rest = whole.get(offset..).unwrap_or_default();
        let count = view.read(file, offset as u64, &mut bytes).unwrap();
        assert!(
            bytes[..count] == rest[..rest.len().min(bytes.len())],
            "a read gave other bytes"
        );
        // A seek fails if no data follows, and then all the rest must be zeros.
        let data = view
            .seek(file, offset as u64, Whence::Data)
            .map_or(rest.len(), |data| data as usize - offset);
        assert!(rest[..data].iter().all(|byte| *byte == 0), "a seek skipped data");
    }

    pub(super) fn resize(&mut self, volume: VolumeId, file: InodeNo) {
        let size = self.offset_in(volume, file);
        let attrs = SetAttrs {
            size: Some(size as u64),
            ..SetAttrs::default()
        };
        self.edit(volume, |txn| txn.set_attrs(file, attrs)).unwrap();
        self.touch(volume, file).bytes.resize(size, 0);
    }

    pub(super) fn punch(&mut self, volume: VolumeId, file: InodeNo) {
        let start = self.offset_in(volume, file);
        let len = 1 + self.amount(self.write_limit);
        let length = if self.rng.bool() { Length::Grow } else { Length::Keep };
        let range = start as u64..(start + len) as u64;
        self.edit(volume, |txn| txn.allocate(file, range.clone(), Contents::Punch, length))
            .unwrap();
        let node = self.touch(volume, file);
        let size = node.bytes.len();
        node.write(start, &vec![0; len]);
        if let Length::Keep = length {
            node.bytes.truncate(size);
        }
    }

    pub(super) fn share(&mut self, volume: VolumeId, file: InodeNo) {
        let origin = self.pick_volume(|_| true).unwrap();
        let Some(source) = self.pick(origin, |node| node.is(libc::S_IFREG) && !node.bytes.is_empty()) else {
            return;
        };
        let from = self.offset_in(origin, source);
        let to = self.offset_in(volume, file);
        let len = if self.rng.bool() {
            self.write_limit
        } else {
            self.amount(self.write_limit)
        };
        let rest = self.model.volumes[&origin].nodes[&source]
            .bytes
            .get(from..)
            .unwrap_or_default();
        let bytes = rest[..len.min(rest.len())].to_vec();
        let overlaps = (origin, source) == (volume, file) && from.abs_diff(to) < bytes.len();
        let real = self
            .pool()
            .fs()
            .share((origin, source, from as u64), (volume, file, to as u64), len as u64);
        let expected = if overlaps {
            Err(Error::Invalid(String::new()))
        } else {
            Ok(())
        };
        if let Some((count, ())) = agree(real, expected) {
            assert_eq!(count == 0, bytes.is_empty());
            if count > 0 {
                self.touch(volume, file).write(to, &bytes[..count as usize]);
            }
        }
    }

    pub(super) fn set_attribute(&mut self, volume: VolumeId) {
        let number = self.pick(volume, |_| true).unwrap_or(InodeNo::ROOT);
        let name = format!("user.{}", self.rng.u8(..3)).into_bytes();
        match self.rng.u8(..4) {
            0 => self.set_mode(volume, number),
            1 => self.remove_xattr(volume, number, &name),
            _ => self.set_xattr(volume, number, name),
        }
    }

    fn set_mode(&mut self, volume: VolumeId, number: InodeNo) {
        let mode = self.rng.u32(..0o1000);
        let attrs = SetAttrs {
            mode: Some(mode),
            ..SetAttrs::default()
        };
        self.edit(volume, |txn| txn.set_attrs(number, attrs)).unwrap();
        let node = self.touch(volume, number);
        node.mode = node.mode & libc::S_IFMT | mode;
    }

    fn remove_xattr(&mut self, volume: VolumeId, number: InodeNo, name: &[u8]) {
        let known = self.model.volumes[&volume].nodes[&number].xattrs.contains_key(name);
        let expected = if known { Ok(()) } else { Err(Error::NoXattr) };
        let real = self.edit(volume, |txn| txn.remove_xattr(number, name));
        if agree(real, expected).is_some() {
            self.touch(volume, number).xattrs.remove(name);
        }
    }

    fn set_xattr(&mut self, volume: VolumeId, number: InodeNo, name: Name) {
        let value = noise(self.rng.u64(..), self.amount(self.write_limit.min(64 << 10)));
        self.edit(volume, |txn| {
            txn.set_xattr(number, &name, &value, XattrMode::Any, |_| true)
        })
        .unwrap();
        self.touch(volume, number).xattrs.insert(name, value);
    }
}
