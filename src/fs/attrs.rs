//! Changes to an inode's attributes and extended attributes. The mode bits and the access ACL always
//! change together.

use super::Txn;
use super::acl::{ACCESS, Acl, DEFAULT};
use super::items::{FILE_SIZE_LIMIT, Inode, InodeNo, NAME_LIMIT, Timestamp, XATTR_LIMIT};
use crate::error::{Error, Result};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum NewTime {
    Now,
    At(Timestamp),
}

/// The attributes to change; the rest stay.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct SetAttrs {
    pub mode: Option<u32>,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub size: Option<u64>,
    pub accessed: Option<NewTime>,
    pub modified: Option<NewTime>,
    pub privileges: Privileges,
}

/// What becomes of a file's setuid and setgid bits and its capabilities.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Privileges {
    #[default]
    Keep,
    /// The capabilities go, and so do these bits of the mode.
    Drop(u32),
}

pub const CAPABILITIES: &[u8] = b"security.capability";

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum XattrMode {
    Any,
    Create,
    Replace,
}

impl NewTime {
    fn resolve(self, now: Timestamp) -> Timestamp {
        match self {
            Self::Now => now,
            Self::At(time) => time,
        }
    }
}

impl SetAttrs {
    /// Whether it asks for no more than `touch` does.
    fn only_touches(&self) -> bool {
        let is_now = |time: Option<NewTime>| !matches!(time, Some(NewTime::At(_)));
        self.mode.is_none()
            && self.uid.is_none()
            && self.gid.is_none()
            && self.size.is_none()
            && is_now(self.accessed)
            && is_now(self.modified)
    }

    /// Changes the mode, the owner and the times.
    fn apply(&self, inode: &mut Inode, now: Timestamp) {
        if let Privileges::Drop(bits) = self.privileges {
            inode.mode &= !bits;
        }
        if let Some(mode) = self.mode {
            inode.mode = inode.format() | mode & 0o7777;
        }
        if let Some(uid) = self.uid {
            inode.uid = uid;
        }
        if let Some(gid) = self.gid {
            inode.gid = gid;
        }
        if let Some(time) = self.accessed {
            inode.accessed = time.resolve(now);
        }
        if let Some(time) = self.modified {
            inode.modified = time.resolve(now);
        }
    }
}

impl Txn<'_> {
    pub fn set_attrs(&mut self, number: InodeNo, set: SetAttrs) -> Result<Inode> {
        let mut inode = self.inode(number)?;
        if set.only_touches() {
            inode.check_may_grow()?;
        } else {
            inode.check_may_change()?;
        }
        // Both are read before anything is changed, so that a lost node fails this change alone.
        let loses_capabilities = set.privileges != Privileges::Keep && self.xattr(number, CAPABILITIES)?.is_some();
        let acl = match set.mode {
            Some(_) => self.access_acl(number)?,
            None => None,
        };
        if let Some(size) = set.size {
            self.resize(number, &mut inode, size)?;
        }
        if loses_capabilities {
            self.remove(self.xattr_key(number, CAPABILITIES))?;
        }
        set.apply(&mut inode, self.now);
        if let Some(mut acl) = acl {
            acl.set_permissions(inode.mode);
            self.put_xattr(number, ACCESS, &acl.to_bytes())?;
        }
        self.put_changed_inode(number, inode)
    }

    fn access_acl(&self, number: InodeNo) -> Result<Option<Acl>> {
        match self.xattr(number, ACCESS)? {
            Some(bytes) => Ok(Some(Acl::parse(&bytes)?)),
            None => Ok(None),
        }
    }

    fn resize(&mut self, number: InodeNo, inode: &mut Inode, size: u64) -> Result<()> {
        check_resizable(inode, size)?;
        if size < inode.size {
            self.cut(number, inode, size..FILE_SIZE_LIMIT)?;
        }
        inode.size = size;
        inode.modified = self.now;
        Ok(())
    }

    /// Does what a write does to privileges.
    pub fn drop_privileges(&mut self, number: InodeNo, privileges: Privileges) -> Result<()> {
        if privileges == Privileges::Keep {
            return Ok(());
        }
        let set = SetAttrs {
            privileges,
            ..SetAttrs::default()
        };
        self.set_attrs(number, set)?;
        Ok(())
    }

    pub(super) fn put_xattr(&mut self, number: InodeNo, name: &[u8], value: &[u8]) -> Result<()> {
        let item = [&[name.len() as u8], name, value].concat();
        self.put(self.xattr_key(number, name), &item)
    }

    /// Sets an extended attribute. `keeps_setgid` says whether the caller may give the inode an ACL and leave that bit.
    pub fn set_xattr(
        &mut self,
        number: InodeNo,
        name: &[u8],
        value: &[u8],
        mode: XattrMode,
        keeps_setgid: impl FnOnce(&Inode) -> bool,
    ) -> Result<()> {
        let mut inode = self.inode(number)?;
        inode.check_may_change()?;
        if name.is_empty() || name.len() > NAME_LIMIT || value.len() > XATTR_LIMIT {
            return Err(Error::XattrTooLarge);
        }
        match (self.xattr(number, name)?, mode) {
            (Some(_), XattrMode::Create) => return Err(Error::Exists),
            (Some(_), XattrMode::Any | XattrMode::Replace) => {}
            (None, XattrMode::Replace) => return Err(Error::NoXattr),
            (None, XattrMode::Any | XattrMode::Create) => self.check_room_for_xattr(number, name)?,
        }
        match name {
            ACCESS => {
                let acl = Acl::parse(value)?;
                inode.mode = inode.mode & !0o777 | acl.permissions();
                if inode.mode & libc::S_ISGID != 0 && !keeps_setgid(&inode) {
                    inode.mode &= !libc::S_ISGID;
                }
                if acl.is_trivial() {
                    self.remove(self.xattr_key(number, name))?;
                } else {
                    self.put_xattr(number, name, value)?;
                }
            }
            DEFAULT => {
                // A malformed one would fail the making of every file in the directory.
                Acl::parse(value)?;
                self.put_xattr(number, name, value)?;
            }
            _ => self.put_xattr(number, name, value)?,
        }
        self.put_changed_inode(number, inode)?;
        Ok(())
    }

    /// Fails unless the inode can take an extended attribute with a name that it does not have yet.
    fn check_room_for_xattr(&self, number: InodeNo, name: &[u8]) -> Result<()> {
        let list_len: usize = self.xattr_names(number)?.iter().map(|name| name.len() + 1).sum();
        // Two names with one 64-bit hash cannot both be stored.
        let hash_is_taken = self.get(self.xattr_key(number, name), |_| Ok(()))?.is_some();
        if hash_is_taken || list_len + name.len() + 1 > XATTR_LIMIT {
            return Err(Error::NoSpace);
        }
        Ok(())
    }

    pub fn remove_xattr(&mut self, number: InodeNo, name: &[u8]) -> Result<()> {
        let inode = self.inode(number)?;
        inode.check_may_change()?;
        if self.xattr(number, name)?.is_none() {
            return if [ACCESS, DEFAULT].contains(&name) {
                Ok(())
            } else {
                Err(Error::NoXattr)
            };
        }
        self.remove(self.xattr_key(number, name))?;
        self.put_changed_inode(number, inode)?;
        Ok(())
    }
}

/// Fails unless the inode holds bytes, and may be `size` long.
pub(super) fn check_resizable(inode: &Inode, size: u64) -> Result<()> {
    match inode.format() {
        libc::S_IFDIR => Err(Error::IsDirectory),
        libc::S_IFREG | libc::S_IFLNK if size > FILE_SIZE_LIMIT => Err(Error::FileTooLarge),
        libc::S_IFREG | libc::S_IFLNK => Ok(()),
        _ => Err(Error::Invalid("a special file holds no bytes".into())),
    }
}
