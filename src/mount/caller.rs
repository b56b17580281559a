//! Who is behind a request. The kernel checks permissions itself, and on a mount that can be id-mapped it names
//! only the thread. The few decisions that it leaves to the daemon look that thread up in /proc.

use std::fs;

use fuser::{Owner, Request, TimeOrNow};
use rustix::process::geteuid;

use crate::error::{Dismiss, Error, Result};
use crate::fs::attrs::NewTime;
use crate::fs::names::NewInode;
use crate::text;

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

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum UserNamespace {
    /// The daemon's own.
    Same,
    Foreign,
}

#[derive(Debug, PartialEq, Eq)]
pub struct Caller {
    pub uid: u32,
    groups: Vec<u32>,
    capabilities: u64,
    namespace: UserNamespace,
}

fn read_proc(path: &str) -> Option<Vec<u8>> {
    fs::read(path).ok_because("a caller that cannot be looked up counts as unknown, or as foreign")
}

impl Caller {
    /// Whether it is in another user namespace, so that its ids may be mapped, and its capabilities hold only there.
    pub fn is_foreign(&self) -> bool {
        self.namespace == UserNamespace::Foreign
    }

    pub fn has(&self, capability: Capability) -> bool {
        !self.is_foreign() && self.capabilities & (1 << capability as u32) != 0
    }

    pub fn may_keep_setgid(&self, gid: u32) -> bool {
        self.groups.contains(&gid) || self.has(Capability::KeepSetId)
    }

    /// Reads /proc/PID/status. A kernel thread, such as the NFS server's, acts for someone whom that does not show.
    fn parse(status: &str, namespace: UserNamespace) -> Option<Self> {
        let field = |name: &str| {
            let value = status.lines().find_map(|line| line.strip_prefix(name))?;
            Some(value.split_whitespace())
        };
        let filesystem_id = |name| text::decimal(field(name)?.nth(3)?);
        // A kernel thread has no memory of its own.
        field("VmSize:")?.next()?;
        let mut groups: Vec<_> = field("Groups:")?.filter_map(text::decimal).collect();
        groups.push(filesystem_id("Gid:")?);
        let Ok(capabilities) = u64::from_str_radix(field("CapEff:")?.next()?, 16) else {
            return None;
        };
        Some(Self {
            uid: filesystem_id("Uid:")?,
            groups,
            capabilities,
            namespace,
        })
    }

    fn of_thread(pid: u32) -> Option<Self> {
        let namespace = if read_proc(&format!("/proc/{pid}/uid_map")) == read_proc("/proc/self/uid_map") {
            UserNamespace::Same
        } else {
            UserNamespace::Foreign
        };
        let status = read_proc(&format!("/proc/{pid}/status"))?;
        Self::parse(&String::from_utf8_lossy(&status), namespace)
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
        let of_thread = Caller::of_thread(self.pid);
        let Some((uid, gid)) = self.ids else {
            return of_thread;
        };
        if let Some(caller) = of_thread
            && caller.uid == uid
        {
            return Some(caller);
        }
        // The thread is unknown or acts for someone else, so the request's own ids are all that there is.
        Some(Caller {
            uid,
            groups: vec![gid],
            capabilities: if uid == 0 { u64::MAX } else { 0 },
            namespace: UserNamespace::Same,
        })
    }

    /// Refuses all but root and the daemon's user. For a caller that is unknown, the mode of `.snapshots` has done that.
    pub fn check_owns_pool(self) -> Result<()> {
        if let Some(caller) = self.identify()
            && caller.uid != 0
            && caller.uid != geteuid().as_raw()
        {
            return Err(Error::NotPermitted);
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_status_gives_the_ids_for_files_and_a_kernel_thread_gives_none() {
        let status =
            "Name:\tUid: 0 0 0 0\nUid:\t1\t2\t3\t4\nGid:\t5\t6\t7\t8\nGroups:\t9 10 \nCapEff:\t0000000000000010\n";
        assert_eq!(Caller::parse(status, UserNamespace::Same), None);
        let caller = Caller::parse(&format!("{status}VmSize:\t1 kB\n"), UserNamespace::Same).unwrap();
        assert_eq!(
            caller,
            Caller {
                uid: 4,
                groups: vec![9, 10, 8],
                capabilities: 16,
                namespace: UserNamespace::Same
            }
        );
        assert!(caller.has(Capability::KeepSetId) && !caller.has(Capability::ActAsOwner));
        assert!(
            !Caller {
                namespace: UserNamespace::Foreign,
                ..caller
            }
            .has(Capability::KeepSetId)
        );
    }
}
