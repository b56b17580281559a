//! POSIX ACLs, in the kernel's extended attribute format. The kernel enforces them; this keeps them
//! in step with the mode bits, and hands a directory's default ACL down.

use super::Txn;
use super::items::{Inode, InodeNo};
use crate::error::{Error, Result};

pub const ACCESS: &[u8] = b"system.posix_acl_access";
pub const DEFAULT: &[u8] = b"system.posix_acl_default";

const VERSION: [u8; 4] = 2u32.to_le_bytes();
const OWNER: u8 = 0x01;
const GROUP: u8 = 0x04;
const MASK: u8 = 0x10;
const OTHER: u8 = 0x20;
/// Where an entry has its tag, and its permissions.
const TAG_AT: usize = 0;
const PERMISSIONS_AT: usize = 2;

/// Entries of tag, permissions and id, and which three of them the mode bits mirror.
pub struct Acl {
    entries: Vec<[u8; 8]>,
    mirrored: [usize; 3],
}

impl Acl {
    pub fn parse(bytes: &[u8]) -> Result<Self> {
        Self::parse_if_well_formed(bytes).ok_or_else(|| Error::Invalid("the ACL is malformed".into()))
    }

    fn parse_if_well_formed(bytes: &[u8]) -> Option<Self> {
        let (entries, rest) = bytes.strip_prefix(&VERSION)?.as_chunks::<8>();
        if !rest.is_empty() {
            return None;
        }
        let find = |tag| entries.iter().position(|entry| entry[TAG_AT] == tag);
        let mirrored = [find(OWNER)?, find(MASK).or(find(GROUP))?, find(OTHER)?];
        Some(Self {
            entries: entries.to_vec(),
            mirrored,
        })
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        [&VERSION, self.entries.as_flattened()].concat()
    }

    /// Whether the mode bits say all that the ACL does.
    pub(super) fn is_trivial(&self) -> bool {
        self.entries.len() == 3
    }

    pub fn permissions(&self) -> u32 {
        self.mirrored.iter().fold(0, |bits, index| {
            bits << 3 | u32::from(self.entries[*index][PERMISSIONS_AT] & 7)
        })
    }

    pub fn set_permissions(&mut self, mode: u32) {
        for (index, shift) in self.mirrored.into_iter().zip([6, 3, 0]) {
            self.entries[index][PERMISSIONS_AT] = (mode >> shift & 7) as u8;
        }
    }
}

impl Txn<'_> {
    /// Narrows a new inode's mode by its directory's default ACL, or else by the umask.
    pub(super) fn inherit_acl(&mut self, dir: InodeNo, number: InodeNo, inode: &mut Inode, umask: u32) -> Result<()> {
        let Some(default) = self.xattr(dir, DEFAULT)? else {
            inode.mode &= !(umask & 0o777);
            return Ok(());
        };
        let mut acl = Acl::parse(&default)?;
        inode.mode &= acl.permissions() | !0o777;
        acl.set_permissions(inode.mode);
        if inode.is_dir() {
            self.put_xattr(number, DEFAULT, &default)?;
        }
        if !acl.is_trivial() {
            self.put_xattr(number, ACCESS, &acl.to_bytes())?;
        }
        Ok(())
    }
}
