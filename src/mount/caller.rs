//! Reads what a request says of its caller and its wishes, in the filesystem's own terms.

use fuser::{Owner, Request, TimeOrNow};

use crate::fs::items::Timestamp;
use crate::fs::names::NewInode;

pub fn new_inode(mode: u32, umask: u32, owner: Owner) -> NewInode<'static> {
    NewInode { mode, umask, uid: owner.uid, gid: owner.gid, ..NewInode::default() }
}

pub fn timestamp(time: TimeOrNow) -> Timestamp {
    if let TimeOrNow::SpecificTime(time) = time { time.into() } else { Timestamp::now() }
}

/// Whether the caller is root, or is in the group.
pub fn is_in_group(request: &Request, gid: u32) -> bool {
    let groups = || std::fs::read_to_string(format!("/proc/{}/status", request.pid())).unwrap_or_default();
    let lists = |line: &str| {
        line.strip_prefix("Groups:").is_some_and(|ids| ids.split_whitespace().any(|id| id.parse() == Ok(gid)))
    };
    request.uid() == Some(0) || request.gid() == Some(gid) || groups().lines().any(lists)
}
