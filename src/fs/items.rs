//! What a volume's tree holds: inodes, links, extended attributes, directory entries and orphans.
//! All of an inode's items share its number as their object, so they lie together.

#[cfg(test)]
use std::cell::Cell;
use std::ops::RangeInclusive;
use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};

use crate::error::{Dismiss, Error, Result};
use crate::tree::node::Key;
use crate::wire::{self, ensure};

pub const NAME_LIMIT: usize = 255;
pub(super) const FILE_SIZE_LIMIT: u64 = 1 << 60;
pub(super) const LINK_LIMIT: u32 = 65_000;
pub(super) const SYMLINK_LIMIT: usize = 4095;
/// Bounds one extended attribute's value, and also the list of an inode's names.
pub(super) const XATTR_LIMIT: usize = 64 << 10;

/// Never reused in a pool, so the same number in two volumes is the same file, unless one was received from another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct InodeNo(pub u64);

/// Orders a directory's entries by when they were made. It is their `readdir` offset.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct EntryNo(pub u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Inode = 0,
    /// Offset: an entry that names the inode. Value: that entry's directory.
    Link = 1,
    /// Offset: the name's hash. Value: the name's length, the name, the attribute.
    Xattr = 2,
    /// Offset: where the extent ends in the file.
    Extent = 3,
    /// Offset: the entry's number. Value: a `DirEntry`.
    Entry = 4,
    /// Offset: a name's hash. Value: the numbers of the entries with that hash.
    Name = 5,
    /// Under object 0. Offset: an inode with no links, to be removed once nothing has it open.
    Orphan = 6,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Timestamp {
    pub seconds: i64,
    pub nanos: u32,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Inode {
    /// Type and permission bits, as in `st_mode`.
    pub mode: u32,
    pub uid: u32,
    pub gid: u32,
    pub links: u32,
    /// Bytes, or a directory's number of entries.
    pub size: u64,
    /// Bytes that are not holes.
    pub allocated: u64,
    pub device: u32,
    pub accessed: Timestamp,
    pub modified: Timestamp,
    pub changed: Timestamp,
    /// This and the flags follow the rest, and only if there is either. Release 1.0 knows neither.
    #[serde(skip)]
    pub born: Option<Timestamp>,
    #[serde(skip)]
    pub flags: FileFlags,
    /// The file, in any volume, that bytes were last shared from. It is only a hint, and follows the flags if it is set.
    #[serde(skip)]
    pub copied_from: Option<InodeNo>,
}

/// The flags of `chattr` that are kept, numbered as Linux numbers them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct FileFlags(pub u32);

impl FileFlags {
    pub const NONE: Self = Self(0);
    pub const IMMUTABLE: Self = Self(0x10);
    pub const APPEND_ONLY: Self = Self(0x20);
    pub const NO_DUMP: Self = Self(0x40);
    pub const ALL: Self = Self(Self::IMMUTABLE.0 | Self::APPEND_ONLY.0 | Self::NO_DUMP.0);

    pub fn has(self, flags: Self) -> bool {
        self.0 & flags.0 == flags.0
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct DirEntry {
    pub inode: InodeNo,
    /// The top four bits of the inode's mode.
    pub file_type: u8,
    pub name: Vec<u8>,
}

impl InodeNo {
    /// No inode has this number. The orphans are listed under it.
    pub(super) const ORPHANS: Self = Self(0);
    pub const ROOT: Self = Self(1);
    /// Lower numbers are kept for directories that the mount makes up.
    pub const FIRST: Self = Self(16);
    pub const BITS: u32 = 40;

    pub fn key(self, kind: Kind, offset: u64) -> Key {
        Key {
            object: self.0,
            kind: kind as u8,
            offset,
        }
    }

    pub fn keys(self, kind: Kind) -> RangeInclusive<Key> {
        self.key(kind, 0)..=self.key(kind, u64::MAX)
    }

    pub(super) fn all_keys(self) -> RangeInclusive<Key> {
        self.key(Kind::Inode, 0)..=Key {
            object: self.0,
            ..Key::MAX
        }
    }

    pub(super) fn orphan_key(self) -> Key {
        Self::ORPHANS.key(Kind::Orphan, self.0)
    }
}

impl EntryNo {
    /// Offsets 1 and 2 belong to `.` and `..`, and the next few to directories that the mount makes up.
    pub const FIRST: Self = Self(16);
}

impl Kind {
    pub fn of(key: Key) -> Option<Self> {
        [
            Self::Inode,
            Self::Link,
            Self::Xattr,
            Self::Extent,
            Self::Entry,
            Self::Name,
            Self::Orphan,
        ]
        .get(usize::from(key.kind))
        .copied()
    }
}

#[cfg(test)]
thread_local! {
    /// A clock that ticks once per reading. A time's length on disk varies, so a replay needs the same times.
    pub static FAKE_SECONDS: Cell<Option<i64>> = const { Cell::new(None) };
}

impl Timestamp {
    pub fn is_valid(self) -> bool {
        self.nanos < 1_000_000_000
    }

    pub fn now() -> Self {
        #[cfg(test)]
        if let Some(seconds) = FAKE_SECONDS.get() {
            FAKE_SECONDS.set(Some(seconds + 1));
            return Self { seconds, nanos: 0 };
        }
        SystemTime::now().into()
    }

    pub fn to_system(self) -> SystemTime {
        let epoch = SystemTime::UNIX_EPOCH;
        let whole = Duration::from_secs(self.seconds.unsigned_abs());
        let second = if self.seconds < 0 {
            epoch.checked_sub(whole)
        } else {
            epoch.checked_add(whole)
        };
        second
            .and_then(|second| second.checked_add(Duration::from_nanos(self.nanos.into())))
            .unwrap_or(epoch)
    }

    pub(super) fn to_moment(self) -> jiff::Timestamp {
        jiff::Timestamp::try_from(self.to_system())
            .ok_because("a time beyond the calendar is only shown as 1970, and stays as it is stored")
            .unwrap_or_default()
    }

    pub fn to_rfc3339(self) -> String {
        self.to_moment().strftime("%Y-%m-%dT%H:%M:%S%.6fZ").to_string()
    }
}

impl From<SystemTime> for Timestamp {
    fn from(time: SystemTime) -> Self {
        let nanos = match time.duration_since(SystemTime::UNIX_EPOCH) {
            Ok(after) => after.as_nanos() as i128,
            Err(before) => -(before.duration().as_nanos() as i128),
        };
        Self {
            seconds: nanos.div_euclid(1_000_000_000) as i64,
            nanos: nanos.rem_euclid(1_000_000_000) as u32,
        }
    }
}

impl Inode {
    pub fn encode(&self) -> Vec<u8> {
        let mut bytes = wire::encode(self);
        if self.born.is_some() || self.flags != FileFlags::NONE || self.copied_from.is_some() {
            wire::put(&mut bytes, &(self.born, self.flags));
        }
        if let Some(origin) = self.copied_from {
            wire::put(&mut bytes, &origin);
        }
        bytes
    }

    pub fn decode(mut bytes: &[u8]) -> Result<Self> {
        let mut inode: Self = wire::take(&mut bytes, "inode")?;
        if !bytes.is_empty() {
            (inode.born, inode.flags) = wire::take(&mut bytes, "inode")?;
        }
        if !bytes.is_empty() {
            inode.copied_from = Some(wire::decode(bytes, "inode")?);
        }
        ensure(
            inode.size <= FILE_SIZE_LIMIT && inode.allocated <= FILE_SIZE_LIMIT,
            "an inode's size is out of range",
        )?;
        Ok(inode)
    }

    pub fn format(&self) -> u32 {
        self.mode & libc::S_IFMT
    }

    pub fn file_type(&self) -> u8 {
        (self.format() >> 12) as u8
    }

    pub fn is_dir(&self) -> bool {
        self.format() == libc::S_IFDIR
    }

    pub fn is_regular(&self) -> bool {
        self.format() == libc::S_IFREG
    }

    /// What a quota counts.
    pub(super) fn data_bytes(&self) -> u64 {
        if self.is_regular() { self.allocated } else { 0 }
    }

    /// Has a directory count an entry that has come (`by` is 1) or gone (-1).
    pub(super) fn count_entry(&mut self, entry: &DirEntry, by: i32) {
        self.size = self.size.saturating_add_signed(by.into());
        if entry.is_dir() {
            self.links = self.links.saturating_add_signed(by);
        }
    }

    /// Whether it is of a type that has bytes.
    pub fn has_contents(&self) -> bool {
        matches!(self.format(), libc::S_IFREG | libc::S_IFLNK)
    }

    /// Whether this and an inode with its number in another volume are states of one file.
    pub fn is_same_file(&self, other: &Self) -> bool {
        let is_born_apart = self.born.zip(other.born).is_some_and(|(own, other)| own != other);
        self.format() == other.format() && !is_born_apart
    }

    /// The inode without what depends on how its pool stores it.
    pub fn portable(self) -> Self {
        Self {
            allocated: 0,
            copied_from: None,
            ..self
        }
    }

    pub fn touch(&mut self, now: Timestamp) {
        self.modified = now;
        self.changed = now;
    }
}

impl DirEntry {
    pub(super) fn new(name: Vec<u8>, number: InodeNo, inode: &Inode) -> Self {
        Self {
            inode: number,
            file_type: inode.file_type(),
            name,
        }
    }

    pub fn decode(bytes: &[u8]) -> Result<Self> {
        let entry: Self = wire::decode(bytes, "directory entry")?;
        ensure(is_valid_name(&entry.name), "a directory entry has an impossible name")?;
        Ok(entry)
    }

    pub fn is_dir(&self) -> bool {
        u32::from(self.file_type) << 12 == libc::S_IFDIR
    }
}

pub(super) fn is_valid_name(name: &[u8]) -> bool {
    (1..=NAME_LIMIT).contains(&name.len())
        && name != b"."
        && name != b".."
        && !name.contains(&b'/')
        && !name.contains(&0)
}

/// Splits an extended attribute's item into its name and value.
pub fn split_xattr(value: &[u8]) -> Result<(&[u8], &[u8])> {
    let parts = value
        .split_first()
        .and_then(|(len, rest)| rest.split_at_checked(usize::from(*len)));
    parts.ok_or_else(|| Error::Corrupt("an extended attribute is cut short".into()))
}
