//! Changes to an inode's attributes and extended attributes.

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

impl SetAttrs {
    /// Whether it asks for no more than `touch` does.
    fn only_touches(&self) -> bool {
        let is_now = |time: Option<NewTime>| !matches!(time, Some(NewTime::At(_)));
        self.mode.or(self.uid).or(self.gid).is_none()
            && self.size.is_none()
            && is_now(self.accessed)
            && is_now(self.modified)
    }
}

impl Txn<'_> {
    pub fn set_attrs(&mut self, number: InodeNo, set: SetAttrs) -> Result<Inode> {
        let mut inode = self.inode(number)?;
        if set.only_touches() {
            inode.check_may_grow()?
        } else {
            inode.check_may_change()?
        }
        let loses_capabilities = set.privileges != Privileges::Keep && self.xattr(number, CAPABILITIES)?.is_some();
        let acl = if set.mode.is_some() {
            self.xattr(number, ACCESS)?
                .map(|bytes| Acl::parse(&bytes))
                .transpose()?
        } else {
            None
        };
        if let Some(size) = set.size {
            check_resizable(&inode, size)?;
            if size < inode.size {
                self.cut(number, &mut inode, size..FILE_SIZE_LIMIT)?;
            }
            (inode.size, inode.modified) = (size, self.now);
        }
        if loses_capabilities {
            self.remove(self.xattr_key(number, CAPABILITIES))?;
        }
        if let Privileges::Drop(bits) = set.privileges {
            inode.mode &= !bits;
        }
        inode.mode = set.mode.map_or(inode.mode, |mode| inode.format() | mode & 0o7777);
        if let Some(mut acl) = acl {
            acl.set_permissions(inode.mode);
            self.put_xattr(number, ACCESS, &acl.to_bytes())?;
        }
        (inode.uid, inode.gid) = (set.uid.unwrap_or(inode.uid), set.gid.unwrap_or(inode.gid));
        for (time, new) in [(&mut inode.accessed, set.accessed), (&mut inode.modified, set.modified)] {
            match new {
                Some(NewTime::Now) => *time = self.now,
                Some(NewTime::At(at)) => *time = at,
                None => {}
            }
        }
        inode.changed = self.now;
        self.put_inode(number, &inode).map(|()| inode)
    }

    /// Does what a write does to privileges. Returns whether there was anything to do.
    pub fn drop_privileges(&mut self, number: InodeNo, privileges: Privileges) -> Result<bool> {
        if privileges != Privileges::Keep {
            self.set_attrs(
                number,
                SetAttrs {
                    privileges,
                    ..SetAttrs::default()
                },
            )?;
        }
        Ok(privileges != Privileges::Keep)
    }

    pub(super) fn put_xattr(&mut self, number: InodeNo, name: &[u8], value: &[u8]) -> Result<()> {
        self.put(
            self.xattr_key(number, name),
            &[&[name.len() as u8], name, value].concat(),
        )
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
        match (self.xattr(number, name)?.is_some(), mode) {
            (true, XattrMode::Create) => return Err(Error::Exists),
            (false, XattrMode::Replace) => return Err(Error::NoXattr),
            (true, _) => {}
            (false, _) => {
                let list_len: usize = self.xattr_names(number)?.iter().map(|name| name.len() + 1).sum();
                // Two names with one 64-bit hash cannot both be stored.
                let taken = self.get(self.xattr_key(number, name), |_| Ok(()))?.is_some();
                if taken || list_len + name.len() + 1 > XATTR_LIMIT {
                    return Err(Error::NoSpace);
                }
            }
        }
        let acl = [ACCESS, DEFAULT]
            .contains(&name)
            .then(|| Acl::parse(value))
            .transpose()?
            .filter(|_| name == ACCESS);
        if let Some(acl) = &acl {
            inode.mode = inode.mode & !0o777 | acl.permissions();
            if inode.mode & libc::S_ISGID != 0 && !keeps_setgid(&inode) {
                inode.mode &= !libc::S_ISGID;
            }
        }
        if acl.is_some_and(|acl| acl.is_trivial()) {
            self.remove(self.xattr_key(number, name))?
        } else {
            self.put_xattr(number, name, value)?
        }
        self.put_inode(
            number,
            &Inode {
                changed: self.now,
                ..inode
            },
        )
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
        self.put_inode(
            number,
            &Inode {
                changed: self.now,
                ..inode
            },
        )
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
