//! Sets, reads and lists extended attributes. Only names whose access the kernel checks are taken.
//! Removal is in `privileges`, since the kernel also uses it to strip a file's capabilities.

use fuser::INodeNo;

use super::caller::{Asker, Capability};
use super::namespace::Namespace;
use super::privileges;
use crate::error::{Error, Result};
use crate::fs::attrs::XattrMode;
use crate::fs::{Cost, acl};

/// The kernel checks who may write under these prefixes, and under no others.
const CHECKED_PREFIXES: [&[u8]; 3] = [b"user.", b"trusted.", b"security."];

fn check_name(name: &[u8]) -> Result<()> {
    if CHECKED_PREFIXES.contains(&name) {
        return Err(Error::Invalid("the attribute has no name".into()));
    }
    let is_acl = [acl::ACCESS, acl::DEFAULT].contains(&name);
    if is_acl || CHECKED_PREFIXES.iter().any(|prefix| name.starts_with(prefix)) {
        Ok(())
    } else {
        Err(Error::Unsupported)
    }
}

/// The kernel guards the values, so a caller that is unknown may see the names.
fn may_list_trusted(asker: Asker) -> bool {
    asker.identify().is_none_or(|caller| caller.has(Capability::Administer))
}

impl Namespace {
    pub fn set_xattr(&self, id: INodeNo, name: &[u8], value: &[u8], mode: XattrMode, asker: Asker) -> Result<()> {
        check_name(name)?;
        self.edit(id, Cost::Adds(value.len() as u64), |txn, number| {
            txn.set_xattr(number, name, value, mode, |inode| {
                privileges::keeps_setgid(inode, asker)
            })
        })
    }

    pub fn xattr(&self, id: INodeNo, name: &[u8]) -> Result<Vec<u8>> {
        let value = self.look(id, Ok(None), |view, inode| view.xattr(inode, name))?;
        value.ok_or(Error::NoXattr)
    }

    /// The names that the caller may see, each ended by a NUL.
    pub fn xattr_list(&self, id: INodeNo, asker: Asker) -> Result<Vec<u8>> {
        let names = self.look(id, Ok(Vec::new()), |view, inode| view.xattr_names(inode))?;
        let mut list = Vec::new();
        for name in names {
            if !name.starts_with(b"trusted.") || may_list_trusted(asker) {
                list.extend_from_slice(&name);
                list.push(0);
            }
        }
        Ok(list)
    }
}
