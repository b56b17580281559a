//! Who is behind a request. The kernel checks permissions itself, and on a mount that can be id-mapped it names
//! only the thread. The few decisions that it leaves to the daemon look that thread up in /proc.

use fuser::{Owner, Request, TimeOrNow};

use crate::error::{Error, Result};
use crate::fs::attrs::NewTime;
use crate::fs::names::NewInode;

pub fn new_inode(mode: u32, umask: u32, owner: Owner) -> NewInode<'static> {
    NewInode {
        mode,
        umask,
        uid: owner.uid,
        gid: owner.gid,
        ..NewInode::default()
    }
}

pub fn new_time(time: TimeOrNow) -> NewTime {
    if let TimeOrNow::SpecificTime(time) = time {
        NewTime::At(time.into())
    } else {
        NewTime::Now
    }
}

/// What a request says of its caller.
#[derive(Clone, Copy)]
pub struct Asker {
    pub pid: u32,
    ids: Option<(u32, u32)>,
}

/// Numbered as in capabilities(7).
#[derive(Clone, Copy)]
pub enum Capability {
    ActAsOwner = 3,
    KeepSetId = 4,
    Administer = 21,
    SetCapabilities = 31,
}

#[derive(Debug, PartialEq, Eq)]
pub struct Caller {
    pub uid: u32,
    groups: Vec<u32>,
    capabilities: u64,
    /// It is in another user namespace, so its ids may be mapped, and its capabilities hold only there.
    pub is_foreign: bool,
}

impl Caller {
    pub fn has(&self, capability: Capability) -> bool {
        !self.is_foreign && self.capabilities >> capability as u32 & 1 != 0
    }

    pub fn may_keep_setgid(&self, gid: u32) -> bool {
        self.groups.contains(&gid) || self.has(Capability::KeepSetId)
    }

    /// Reads /proc/PID/status. A kernel thread, such as the NFS server's, acts for someone whom that does not show.
    fn parse(status: &str, is_foreign: bool) -> Option<Self> {
        let field = |name: &str| {
            status
                .lines()
                .find_map(|line| line.strip_prefix(name))
                .map(str::split_whitespace)
        };
        let filesystem_id = |name| field(name)?.nth(3)?.parse::<u32>().ok();
        field("VmSize:")?.next()?;
        let groups = field("Groups:")?
            .filter_map(|gid| gid.parse().ok())
            .chain([filesystem_id("Gid:")?])
            .collect();
        let capabilities = u64::from_str_radix(field("CapEff:")?.next()?, 16).ok()?;
        Some(Self {
            uid: filesystem_id("Uid:")?,
            groups,
            capabilities,
            is_foreign,
        })
    }

    fn of_thread(pid: u32) -> Option<Self> {
        let read = |path: String| std::fs::read(path).ok();
        let is_foreign = read(format!("/proc/{pid}/uid_map")) != read("/proc/self/uid_map".into());
        Self::parse(
            &String::from_utf8_lossy(&read(format!("/proc/{pid}/status"))?),
            is_foreign,
        )
    }
}

impl From<&Request> for Asker {
    fn from(request: &Request) -> Self {
        Self {
            pid: request.pid(),
            ids: request.uid().zip(request.gid()),
        }
    }
}

impl Asker {
    /// `None` for a kernel thread, and for a process that the daemon cannot see.
    pub fn identify(self) -> Option<Caller> {
        match (Caller::of_thread(self.pid), self.ids) {
            (Some(caller), Some((uid, _))) if caller.uid == uid => Some(caller),
            (_, Some((uid, gid))) => Some(Caller {
                uid,
                groups: vec![gid],
                capabilities: if uid == 0 { u64::MAX } else { 0 },
                is_foreign: false,
            }),
            (caller, None) => caller,
        }
    }

    /// Refuses all but root and the daemon's user. For a caller that is unknown, the mode of `.snapshots` has done that.
    pub fn check_owns_pool(self) -> Result<()> {
        match self.identify() {
            Some(caller) if caller.uid != 0 && caller.uid != rustix::process::geteuid().as_raw() => {
                Err(Error::NotPermitted)
            }
            _ => Ok(()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_status_gives_the_ids_for_files_and_a_kernel_thread_gives_none() {
        let status =
            "Name:\tUid: 0 0 0 0\nUid:\t1\t2\t3\t4\nGid:\t5\t6\t7\t8\nGroups:\t9 10 \nCapEff:\t0000000000000010\n";
        assert_eq!(Caller::parse(status, false), None);
        let caller = Caller::parse(&format!("{status}VmSize:\t1 kB\n"), false).unwrap();
        assert_eq!(
            caller,
            Caller {
                uid: 4,
                groups: vec![9, 10, 8],
                capabilities: 16,
                is_foreign: false
            }
        );
        assert!(caller.has(Capability::KeepSetId) && !caller.has(Capability::ActAsOwner));
        assert!(
            !Caller {
                is_foreign: true,
                ..caller
            }
            .has(Capability::KeepSetId)
        );
    }
}
