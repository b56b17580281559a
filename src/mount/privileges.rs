//! When a file loses its setuid and setgid bits and its capabilities. The kernel leaves that to the daemon, which
//! saves it a request on each write. Nobody may keep them on a file that they change, or strip one that they cannot.
//!
//! The kernel announces a write to such a file just as it passes on `chown(-1, -1)`: it removes the capabilities,
//! and then asks to change nothing. Anyone can cause that, so neither request has an effect for a mere user.

use fuser::INodeNo;

use super::caller::{Asker, Caller, Capability};
use super::handles::Handle;
use super::namespace::{Found, Namespace};
use crate::error::{Error, Result};
use crate::fs::Cost;
use crate::fs::attrs::{CAPABILITIES, Privileges, SetAttrs};
use crate::fs::items::{Inode, InodeNo};
use crate::fs::view::View;

/// Who has written, in the kernel's judgement.
#[derive(Clone, Copy)]
pub enum Writer {
    /// Nobody: it is a mapped page.
    Kernel,
    Privileged,
    Ordinary(Asker),
}

/// The kernel's judgement of a truncation or of a change of owner.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Judgement {
    StripSetId,
    LeaveSetId,
}

fn has_set_id(inode: &Inode) -> bool {
    !inode.is_dir() && inode.mode & (libc::S_ISUID | libc::S_ISGID) != 0
}

/// The bits that go. Setgid without the group's execute bit grants nothing, and goes only for an outsider.
fn bits_to_drop(inode: &Inode, caller: Option<&Caller>) -> u32 {
    let is_outsider = caller.is_some_and(|caller| !caller.may_keep_setgid(inode.gid));
    let setgid = if inode.mode & libc::S_IXGRP != 0 || is_outsider {
        libc::S_ISGID
    } else {
        0
    };
    inode.mode & (libc::S_ISUID | setgid)
}

pub fn on_write(view: &View, number: InodeNo, writer: Writer, handle: Handle) -> Result<Privileges> {
    let inode = view.inode(number)?;
    // The kernel does not look for capabilities before a write that bypasses its cache.
    let may_have_any = has_set_id(&inode) || (handle.is_direct && view.xattr(number, CAPABILITIES)?.is_some());
    if !may_have_any {
        return Ok(Privileges::Keep);
    }
    Ok(match writer {
        Writer::Kernel => Privileges::Keep,
        Writer::Privileged => Privileges::Drop(0),
        Writer::Ordinary(asker) => Privileges::Drop(bits_to_drop(&inode, asker.identify().as_ref())),
    })
}

/// For `fallocate` and `copy_file_range`, with which the kernel sends no judgement.
pub fn on_change(inode: &Inode, asker: Asker) -> Privileges {
    if !has_set_id(inode) {
        return Privileges::Keep;
    }
    match asker.identify() {
        Some(caller) if caller.has(Capability::KeepSetId) => Privileges::Drop(0),
        caller => Privileges::Drop(bits_to_drop(inode, caller.as_ref())),
    }
}

/// Whether an inode keeps its setgid bit when this caller gives it an ACL.
pub fn keeps_setgid(inode: &Inode, asker: Asker) -> bool {
    match asker.identify() {
        Some(caller) if caller.may_keep_setgid(inode.gid) => true,
        Some(caller) if !caller.is_foreign() => false,
        // On a directory the bit grants nothing, so there it has the benefit of the doubt.
        _ => inode.is_dir(),
    }
}

/// What `chown(-1, -1)` does.
fn on_empty_chown(inode: &Inode, asker: Asker) -> Result<Privileges> {
    let Some(caller) = asker.identify().filter(|caller| !caller.is_foreign()) else {
        return Ok(Privileges::Keep);
    };
    let bits = bits_to_drop(inode, Some(&caller));
    if bits == 0 || caller.uid == inode.uid || caller.has(Capability::ActAsOwner) {
        Ok(Privileges::Drop(bits))
    } else {
        Err(Error::NotPermitted)
    }
}

/// Whether the caller is known to lack the right to remove capabilities. A request to do so is then the kernel's own.
fn cannot_set_capabilities(asker: Asker) -> bool {
    asker
        .identify()
        .is_some_and(|caller| !caller.is_foreign() && !caller.has(Capability::SetCapabilities))
}

impl Namespace {
    pub fn set_attrs(&self, id: INodeNo, set: SetAttrs, judgement: Judgement, asker: Asker) -> Result<Found> {
        let file = self.file(id)?;
        let is_empty = set == SetAttrs::default();
        // The write that follows sees to the privileges itself.
        if is_empty && self.handles.is_being_written(id) {
            return self.attr(id);
        }
        let inode = self.edit(id, Cost::Alters, |txn, number| {
            let inode = txn.inode(number)?;
            let privileges = if !has_set_id(&inode) {
                Privileges::Keep
            } else if is_empty {
                on_empty_chown(&inode, asker)?
            } else if judgement == Judgement::StripSetId {
                Privileges::Drop(bits_to_drop(&inode, asker.identify().as_ref()))
            } else if set.size.is_some() {
                Privileges::Drop(0)
            } else {
                Privileges::Keep
            };
            txn.set_attrs(number, SetAttrs { privileges, ..set })
        })?;
        Ok(self.describe(file, &inode))
    }

    pub fn remove_xattr(&self, id: INodeNo, name: &[u8], asker: Asker) -> Result<()> {
        if name == CAPABILITIES {
            let inode = self.look(id, Err(Error::NotPermitted), |view, inode| view.inode(inode))?;
            // The kernel is asking, before a request that takes them away itself if it is allowed.
            if has_set_id(&inode) && cannot_set_capabilities(asker) {
                return Ok(());
            }
            // This too is the kernel, and an append-only file must not refuse it.
            if self.handles.is_being_written(id) {
                return self.edit(id, Cost::Alters, |txn, inode| {
                    if txn.xattr(inode, name)?.is_none() {
                        return Err(Error::NoXattr);
                    }
                    txn.drop_privileges(inode, Privileges::Drop(0))?;
                    Ok(())
                });
            }
        }
        self.edit(id, Cost::Alters, |txn, inode| txn.remove_xattr(inode, name))
    }
}
