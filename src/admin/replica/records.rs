//! What a stream says of one snapshot: a header, and then records of what differs from its base, file by file.
//! Every later release must read these, so they have types of their own, and no field may be added or moved.

use serde::{Deserialize, Serialize};

use crate::error::{Error, Result};
use crate::fs::arrival::Announced;
use crate::fs::arrival::gaps::Gaps;
use crate::fs::items::{EntryNo, FileFlags, Inode, InodeNo, Timestamp};
use crate::fs::records::Maker;
use crate::ids::{PeerId, SnapshotId};
use crate::tree::node::Key;
use crate::wire;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Header {
    pub id: SnapshotId,
    pub name: Vec<u8>,
    pub created: Timestamp,
    pub maker: Maker,
    pub gave_way_to: Option<SnapshotId>,
    pub source: PeerId,
    pub base: Option<SnapshotId>,
    pub resumes_at: Option<Key>,
    /// How many bytes of files follow, shared ones included. It only serves to show progress.
    pub total_bytes: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Attributes {
    pub mode: u32,
    pub uid: u32,
    pub gid: u32,
    pub links: u32,
    pub size: u64,
    pub device: u32,
    pub accessed: Timestamp,
    pub modified: Timestamp,
    pub changed: Timestamp,
    pub born: Option<Timestamp>,
    pub flags: FileFlags,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Named<'a> {
    pub inode: InodeNo,
    pub file_type: u8,
    pub name: &'a [u8],
}

/// The records from `Link` on are about the file that the last `File` in their frame has described.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Record<'a> {
    /// Ends the snapshot.
    End,
    /// Ends a frame, and says where the sender would go on if the rest were lost.
    Reached(Key),
    Gone(InodeNo),
    File(InodeNo, Attributes),
    Link {
        entry: EntryNo,
        dir: Option<InodeNo>,
    },
    Xattr {
        name: &'a [u8],
        value: Option<&'a [u8]>,
    },
    /// So many bytes follow the record.
    Data {
        offset: u64,
        len: u32,
    },
    Hole {
        offset: u64,
        len: u64,
    },
    /// The range holds the same as one in another snapshot, or else earlier in this one.
    Share {
        offset: u64,
        len: u64,
        snapshot: Option<SnapshotId>,
        inode: InodeNo,
        from: u64,
    },
    Entry {
        number: EntryNo,
        named: Option<Named<'a>>,
    },
}

impl Header {
    pub fn into_announced(self, gaps: Gaps) -> Announced {
        let Header {
            id,
            name,
            created,
            maker,
            gave_way_to,
            source,
            base,
            resumes_at,
            ..
        } = self;
        Announced {
            gaps,
            id,
            name,
            created,
            maker,
            gave_way_to,
            source,
            base,
            resumes_at,
        }
    }
}

impl From<Inode> for Attributes {
    fn from(inode: Inode) -> Self {
        let Inode {
            mode,
            uid,
            gid,
            links,
            size,
            device,
            accessed,
            modified,
            changed,
            born,
            flags,
            ..
        } = inode;
        Self {
            mode,
            uid,
            gid,
            links,
            size,
            device,
            accessed,
            modified,
            changed,
            born,
            flags,
        }
    }
}

impl From<Attributes> for Inode {
    fn from(attributes: Attributes) -> Self {
        let Attributes {
            mode,
            uid,
            gid,
            links,
            size,
            device,
            accessed,
            modified,
            changed,
            born,
            flags,
        } = attributes;
        Self {
            mode,
            uid,
            gid,
            links,
            size,
            device,
            accessed,
            modified,
            changed,
            born,
            flags,
            ..Self::default()
        }
    }
}

impl<'a> Record<'a> {
    /// Takes a record off the front of a frame, with the bytes that follow it if it is `Data`.
    pub fn take(frame: &mut &'a [u8]) -> Result<(Self, &'a [u8])> {
        let malformed = |why: &str| Error::Invalid(format!("a record is malformed ({why})"));
        let record = wire::take(frame, "record").map_err(|error| malformed(&error.to_string()))?;
        let len = match record {
            Self::Data { len, .. } => len as usize,
            _ => 0,
        };
        let (bytes, rest) = frame
            .split_at_checked(len)
            .ok_or_else(|| malformed("its bytes pass the end of its frame"))?;
        *frame = rest;
        Ok((record, bytes))
    }
}
