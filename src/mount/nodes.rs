//! The kernel's node ids. An id is a volume's number and an inode side by side, so it is also a stable `st_ino`.
//! A rollback gives a volume's files a new number, and leaves its directories theirs.

use std::hash::Hasher;

use fuser::{Generation, INodeNo};
use siphasher::sip::SipHasher13;

use crate::error::{Error, Result};
use crate::fs::Fs;
use crate::fs::items::{InodeNo, Timestamp};
use crate::fs::records::{Family, Identity, VolumeId};

/// The inode numbers of the directories that a mount makes up.
const SNAPSHOTS: u64 = 2;
const CLONES: u64 = 3;
const BY_TIME: u64 = 4;
/// Set in the number of a snapshot that was reached through `.by-time`. The kernel allows a directory one path.
const DATED: u32 = 1 << (VolumeId::BITS - 1);
/// `.by-time` is empty in a pool that has given out this many ids, long before one could be mistaken for dated.
pub const DATED_LIMIT: VolumeId = VolumeId(DATED / 2);

/// What a mount has as its root.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scope {
    Pool,
    Clone(Family),
    Snapshot(VolumeId),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Route {
    ByName,
    ByTime,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Node {
    File(File),
    /// The `.snapshots` of a live volume.
    Snapshots(Identity),
    /// The `.by-time` in that.
    ByTime(Identity),
    Clones,
}

/// An inode as a mount shows it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct File {
    pub volume: Identity,
    pub route: Route,
    pub inode: InodeNo,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Shape {
    Directory,
    Other,
}

impl Shape {
    pub fn of_mode(mode: u32) -> Self {
        if mode & libc::S_IFMT == libc::S_IFDIR {
            Self::Directory
        } else {
            Self::Other
        }
    }
}

impl File {
    pub fn root_of(volume: Identity, route: Route) -> Self {
        Self {
            volume,
            route,
            inode: InodeNo::ROOT,
        }
    }

    /// Another inode of the same volume.
    pub fn beside(self, inode: InodeNo) -> Self {
        Self { inode, ..self }
    }
}

impl Scope {
    pub fn root(self, fs: &Fs) -> Result<Identity> {
        match self {
            Self::Pool => fs.identify_live(Family::MAIN),
            Self::Clone(family) => fs.identify_live(family),
            Self::Snapshot(id) => fs.identify(id),
        }
    }

    pub fn has_as_root(self, volume: Identity) -> bool {
        match self {
            Self::Pool => volume.is_live && volume.family == Family::MAIN,
            Self::Clone(family) => volume.is_live && volume.family == family,
            Self::Snapshot(id) => volume.id == id,
        }
    }

    pub fn shows(self, volume: Identity) -> bool {
        match self {
            Self::Pool => true,
            Self::Clone(family) => volume.family == family,
            Self::Snapshot(id) => volume.id == id,
        }
    }

    pub fn id(self, node: Node, shape: Shape) -> INodeNo {
        let File { volume, route, inode } = match node {
            Node::File(file) => file,
            Node::Snapshots(owner) => File::root_of(owner, Route::ByName).beside(InodeNo(SNAPSHOTS)),
            Node::ByTime(owner) => File::root_of(owner, Route::ByName).beside(InodeNo(BY_TIME)),
            Node::Clones => return INodeNo(CLONES),
        };
        let number = if shape == Shape::Directory {
            volume.lasting_id
        } else {
            volume.id
        };
        // A snapshot or a clone that is mounted alone leaves its number out, so that a file has one in them all.
        let is_plain = if self == Self::Pool {
            inode < InodeNo::FIRST
        } else {
            number == volume.lasting_id
        };
        let high = match route {
            Route::ByTime => number.0 | DATED,
            Route::ByName if is_plain && self.has_as_root(volume) => 0,
            Route::ByName => number.0,
        };
        INodeNo(u64::from(high) << InodeNo::BITS | inode.0)
    }

    /// The node that has this id, if it is of the right shape. The id may come from a file handle, and so be anything.
    pub fn node(self, fs: &Fs, id: INodeNo) -> Result<Node> {
        let high = (id.0 >> InodeNo::BITS) as u32;
        let low = id.0 & ((1 << InodeNo::BITS) - 1);
        let (volume, route) = if high == 0 {
            (self.root(fs)?, Route::ByName)
        } else if high & DATED != 0 && high >= fs.counters().volume.0 {
            (fs.identify(VolumeId(high & !DATED))?, Route::ByTime)
        } else {
            (fs.identify(VolumeId(high))?, Route::ByName)
        };
        let is_reachable = match route {
            Route::ByName => self.shows(volume),
            Route::ByTime => self.shows(volume) && !volume.is_live && !self.has_as_root(volume),
        };
        if !is_reachable {
            return Err(Error::Stale);
        }
        match low {
            SNAPSHOTS if volume.is_live => Ok(Node::Snapshots(volume)),
            BY_TIME if volume.is_live => Ok(Node::ByTime(volume)),
            CLONES if self == Self::Pool => Ok(Node::Clones),
            inode => Ok(Node::File(File {
                volume,
                route,
                inode: InodeNo(inode),
            })),
        }
    }
}

/// Tells apart the files that have had one id: a crash takes back the numbers that it finds uncommitted.
pub fn generation(volume: Identity, born: Option<Timestamp>) -> Generation {
    let mut hasher = SipHasher13::new();
    for time in [volume.created, born.unwrap_or_default()] {
        hasher.write(&time.seconds.to_le_bytes());
        hasher.write(&time.nanos.to_le_bytes());
    }
    // A file handle has room for 32 bits.
    Generation(hasher.finish() >> 32)
}
