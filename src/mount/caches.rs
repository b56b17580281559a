//! Keeps the kernel's caches true when something changes behind its back: in a rollback, or through another mount.
//! The kernel may need answers before it takes a notice, so none is sent with a lock held.
//!
//! A clone with a mount of its own also shows in the pool's `.clones`. Its own mount is the host, and caches. The
//! other is a guest: it caches nothing, and changes nothing. No notice corrects the size by which the kernel places an
//! append, or keeps it from writing a mapped page over another's bytes, so a volume takes changes through one mount only.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use fuser::{INodeNo, Notifier};
use rustix::event::{PollFd, PollFlags, Timespec};

use super::namespace::Namespace;
use super::nodes::{File, Route, Scope, Shape};
use crate::admin::open::mounts::Mount;
use crate::backend::workers::stall;
use crate::error::{Error, Result};
use crate::fs::catalog::{Family, Identity, VolumeId};
use crate::fs::items::{DirEntry, InodeNo};
use crate::fs::snapshots::RolledBack;

/// How long a rollback waits for the kernel to find the directories that it has moved.
const VISIT_TIME: Duration = Duration::from_secs(10);
const VISIT_BATCH: usize = 128;

/// The kernel's end of one mount.
pub struct Kernel {
    pub notifier: Notifier,
    pub device: OwnedFd,
    /// Its entry in the mount table, unless it was made in another mount namespace.
    pub mount: Option<Mount>,
}

/// A part of a file.
#[derive(Clone, Copy)]
pub enum Span {
    From(u64),
    Between(u64, u64),
}

impl Span {
    pub const ALL: Self = Self::From(0);
}

impl Namespace {
    fn notify(&self, send: impl FnOnce(&Notifier) -> io::Result<()>) {
        // A notice fails only where nothing is cached, or the mount has gone.
        if let Some(kernel) = self.kernel.get()
            && let Err(error) = send(&kernel.notifier)
        {
            log::trace!("the kernel did not take a notice: {error}");
        }
    }

    /// Whether the kernel still has the mount, in any namespace.
    pub fn is_connected(&self) -> bool {
        let Some(kernel) = self.kernel.get() else { return false };
        let mut polled = [PollFd::new(&kernel.device, PollFlags::empty())];
        !(rustix::event::poll(&mut polled, Some(&Timespec::default())).is_ok()
            && polled[0].revents().contains(PollFlags::ERR))
    }

    /// This never waits for a request.
    pub fn forget_attributes(&self, id: INodeNo) {
        self.notify(|kernel| kernel.inval_inode(id, -1, 0));
    }

    /// Also drops the pages, and returns once those that had changed have been written. It takes a free thread
    /// of this mount to serve those writes, so no request of this mount may wait for it.
    pub fn forget_pages(&self, id: INodeNo, span: Span) {
        let (start, len) = match span {
            Span::From(start) => (start, 0),
            Span::Between(start, end) if start < end => (start, end - start),
            Span::Between(..) => return,
        };
        if let (Ok(start), Ok(len)) = (i64::try_from(start), i64::try_from(len)) {
            self.notify(|kernel| kernel.inval_inode(id, start, len));
        }
    }

    /// Whatever is mounted on the name, or below it, is unmounted.
    pub fn forget_name(&self, dir: INodeNo, name: &[u8]) {
        self.notify(|kernel| kernel.inval_entry(dir, OsStr::from_bytes(name)));
    }

    /// Has the kernel ask again before it uses a name. Before Linux 6.2 it can only forget it.
    fn doubt_name(&self, dir: INodeNo, name: &[u8]) {
        let name = OsStr::from_bytes(name);
        self.notify(|kernel| match kernel.expire_entry(dir, name) {
            Err(error) if error.raw_os_error() == Some(libc::ENOTSUP) => kernel.inval_entry(dir, name),
            outcome => outcome,
        });
    }

    /// The mount of which this one is a guest in a volume, if it is.
    pub fn host_of(&self, volume: Identity) -> Option<Arc<Namespace>> {
        let could_be_guest = self.scope == Scope::Pool && volume.is_live && volume.family != Family::MAIN;
        if could_be_guest {
            self.sessions.with_scope(Scope::Clone(volume.family))
        } else {
            None
        }
    }

    /// Fails if this mount is a guest in a volume.
    pub fn check_not_guest(&self, volume: Identity) -> Result<()> {
        match self.host_of(volume) {
            Some(_) => Err(Error::ReadOnly(
                "the clone takes changes only through its own mount".into(),
            )),
            None => Ok(()),
        }
    }

    /// Has the mount that may hold changed pages of a file write them.
    pub fn write_back(&self, file: File, span: Span) -> Result<()> {
        let host = self.host_of(file.volume);
        let holder = host.as_deref().unwrap_or(self);
        let id = holder.id(file, Shape::Other);
        if holder.handles.could_be_mapped(id) {
            self.fs().await_shards_for_pages()?;
            holder.forget_pages(id, span);
        }
        Ok(())
    }

    /// Before a guest reads a file's bytes, takes in what the host holds of them.
    pub fn catch_up_with_host(&self, file: File, span: Span) -> Result<()> {
        if self.host_of(file.volume).is_some_and(|host| host.could_be_mapped(file)) {
            stall();
            self.write_back(file, span)?;
        }
        Ok(())
    }

    /// What the kernel holds of a family's live volume, or held of it before a rollback.
    fn holdings(&self, volumes: &[Identity]) -> Vec<(INodeNo, Shape, InodeNo)> {
        let mut held = self.references.all();
        held.push((INodeNo::ROOT, Shape::Directory));
        let mut own = Vec::new();
        for (id, shape) in held {
            let inode = InodeNo(id.0 & ((1 << InodeNo::BITS) - 1));
            let is_real = inode == InodeNo::ROOT || inode >= InodeNo::FIRST;
            let is_in = |volume: &Identity| self.id(File::root_of(*volume, Route::ByName).beside(inode), shape) == id;
            if is_real && volumes.iter().any(is_in) {
                own.push((id, shape, inode));
            }
        }
        own
    }

    fn entries(&self, volume: VolumeId, dir: InodeNo) -> Vec<DirEntry> {
        let (entries, outcome) = self
            .fs()
            .view(volume)
            .map_or_else(|error| (Vec::new(), Err(error)), |view| view.list(dir));
        if let Err(error) = outcome {
            log::warn!(
                "the kernel may go on showing names that have changed in the directory {}: {error}",
                dir.0
            );
        }
        entries
    }

    /// Makes the kernel ask again for all that it knows of a clone, which has gained or lost a mount of its own.
    pub fn doubt_volume(&self, volume: Identity) {
        self.epoch.fetch_add(1, SeqCst);
        let held = self.holdings(&[volume]);
        for (id, _, dir) in held.iter().filter(|(_, shape, _)| *shape == Shape::Directory) {
            for entry in self.entries(volume.id, *dir) {
                self.doubt_name(*id, &entry.name);
            }
        }
        for (id, ..) in held {
            self.forget_pages(id, Span::ALL);
        }
    }

    /// Makes the kernel drop what it knows of a volume that was rolled back. A directory that is in both trees
    /// stays the same to it, and so keeps its mounts.
    pub fn follow_rollback(&self, done: &RolledBack) {
        self.epoch.fetch_add(1, SeqCst);
        let held = self.holdings(&[done.old, done.new]);
        let dirs = || held.iter().filter(|(_, shape, _)| *shape == Shape::Directory);
        for (id, ..) in dirs() {
            self.references.revive(*id);
        }
        let mut left = Vec::new();
        for (id, _, dir) in dirs() {
            let mut before: HashMap<_, _> = self
                .entries(done.saved.id, *dir)
                .into_iter()
                .map(|entry| (entry.name.clone(), entry))
                .collect();
            // A new name may be cached as absent.
            for entry in self.entries(done.new.id, *dir) {
                if before
                    .remove(&entry.name)
                    .is_none_or(|old| old != entry || !entry.is_dir())
                {
                    self.forget_name(*id, &entry.name);
                }
            }
            for entry in before.into_values() {
                if entry.is_dir() {
                    left.push((*id, entry))
                } else {
                    self.forget_name(*id, &entry.name)
                }
            }
        }
        // Each notice about a name has waited for the lookups in its directory, so none still carries old attributes.
        for (id, ..) in &held {
            self.forget_pages(*id, Span::ALL);
        }
        self.visit_moved(done.new, left.iter().map(|(_, entry)| entry.inode));
        for (dir, entry) in left {
            self.forget_name(dir, &entry.name);
        }
    }

    /// Looks directories up under their new names. The kernel then moves them, with what is mounted in them.
    fn visit_moved(&self, volume: Identity, dirs: impl Iterator<Item = InodeNo>) {
        let Some(mount) = self.kernel.get().and_then(|kernel| kernel.mount.as_ref()) else {
            return;
        };
        let (Ok(view), Ok(record)) = (self.fs().view(volume.id), self.fs().volume(volume.id)) else {
            return;
        };
        let prefix = if self.scope == Scope::Pool {
            self.fs().mount_path(&record)
        } else {
            Vec::new()
        };
        let path_of = |dir| {
            self.held(volume, dir)?;
            let path = view.path_of(*view.links(dir).ok()?.first()?).ok()?;
            let whole = [mount.mountpoint.as_os_str().as_bytes(), &prefix, &path].concat();
            Some(PathBuf::from(OsStr::from_bytes(&whole)))
        };
        let paths: Vec<_> = dirs.filter_map(path_of).collect();
        drop(view);
        for batch in paths.chunks(VISIT_BATCH) {
            if let Err(error) = visit(batch) {
                log::warn!("mounts in the directories that the rollback has moved may be gone: {error}");
            }
        }
    }
}

/// Has another process do the looking: a daemon that is killed while it waits for itself can never end.
fn visit(paths: &[PathBuf]) -> io::Result<()> {
    let mut child = Command::new("stat")
        .arg("--")
        .args(paths)
        .stdin(Stdio::null())
        .stdout(Stdio::null())
        .stderr(Stdio::null())
        .spawn()?;
    let began = Instant::now();
    while child.try_wait()?.is_none() {
        if began.elapsed() > VISIT_TIME {
            child.kill()?;
            return Err(io::ErrorKind::TimedOut.into());
        }
        std::thread::sleep(Duration::from_millis(2));
    }
    Ok(())
}
