//! Keeps the kernel's caches true when something changes behind its back: in a rollback, a receive or a purge,
//! or through another mount.
//! The kernel may need answers before it takes a notice, so none is sent with a lock held.
//!
//! A clone with a mount of its own also shows in the pool's `.clones`. Its own mount is the host, and caches. The
//! other is a guest: it caches nothing, and changes nothing. No notice corrects the size by which the kernel places an
//! append, or keeps it from writing a mapped page over another's bytes, so a volume takes changes through one mount only.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::fmt::Display;
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::thread;
use std::time::{Duration, Instant};

use fuser::{INodeNo, Notifier};
use rustix::event::{PollFd, PollFlags, Timespec, poll};

use super::namespace::Namespace;
use super::nodes::{File, Route, Scope, Shape};
use crate::admin::open::mounts::Mount;
use crate::backend::workers::stall;
use crate::error::{Error, Result};
use crate::fs::differences::{ChangedFile, Difference};
use crate::fs::items::{DirEntry, InodeNo};
use crate::fs::records::{Family, Identity, VolumeId};
use crate::fs::shown::{Replacement, Update, Vanished};
use crate::tree::node::Key;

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

/// A node that the kernel holds.
struct Held {
    id: INodeNo,
    shape: Shape,
    inode: InodeNo,
}

/// A directory that a rollback has moved or removed, under the name that it had.
struct FormerDir {
    parent: INodeNo,
    entry: DirEntry,
}

fn dirs_among(held: &[Held]) -> impl Iterator<Item = &Held> {
    held.iter().filter(|node| node.shape == Shape::Directory)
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
        if poll(&mut polled, Some(&Timespec::default())).is_err() {
            // That proves nothing, and the mount's own threads will see its end.
            return true;
        }
        !polled[0].revents().contains(PollFlags::ERR)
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
        // The kernel's offsets are signed, so it has no page beyond them.
        if let (Ok(start), Ok(len)) = (i64::try_from(start), i64::try_from(len)) {
            self.notify(|kernel| kernel.inval_inode(id, start, len));
        }
    }

    /// Whatever is mounted on the name, or below it, is unmounted.
    pub fn forget_name(&self, dir: INodeNo, name: &[u8]) {
        self.notify(|kernel| kernel.inval_entry(dir, OsStr::from_bytes(name)));
    }

    /// Has the kernel ask again before it uses a name. Before Linux 6.2 it can only forget it.
    fn expire_name(&self, dir: INodeNo, name: &[u8]) {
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
        if self.host_of(volume).is_some() {
            return Err(Error::ReadOnly(
                "the clone takes changes only through its own mount".into(),
            ));
        }
        Ok(())
    }

    /// Has the mount that may hold changed pages of a file write them.
    pub fn write_back(&self, file: File, span: Span) -> Result<()> {
        let host = self.host_of(file.volume);
        let caching = host.as_deref().unwrap_or(self);
        let id = caching.id(file, Shape::Other);
        if caching.handles.could_be_mapped(id) {
            self.fs().await_shards_for_pages()?;
            caching.forget_pages(id, span);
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
    fn held_in(&self, volumes: &[Identity]) -> Vec<Held> {
        let mut referenced = self.references.all();
        referenced.push((INodeNo::ROOT, Shape::Directory));
        let mut held = Vec::new();
        for (id, shape) in referenced {
            let inode = InodeNo(id.0 & ((1 << InodeNo::BITS) - 1));
            let is_real = inode == InodeNo::ROOT || inode >= InodeNo::FIRST;
            let is_in = |volume: &Identity| self.id(File::root_of(*volume, Route::ByName).beside(inode), shape) == id;
            if is_real && volumes.iter().any(is_in) {
                held.push(Held { id, shape, inode });
            }
        }
        held
    }

    /// As many of a directory's entries as can be read.
    fn entries(&self, volume: VolumeId, dir: InodeNo) -> Vec<DirEntry> {
        let (entries, outcome) = match self.fs().view(volume) {
            Ok(view) => view.list(dir),
            Err(error) => (Vec::new(), Err(error)),
        };
        if let Err(error) = outcome {
            log::warn!(
                "the kernel may go on showing names that have changed in the directory {}: {error}",
                dir.0
            );
        }
        entries
    }

    /// Makes the kernel ask again for all that it knows of a clone, which has gained or lost a mount of its own.
    pub fn expire_volume(&self, volume: Identity) {
        self.epoch.fetch_add(1, SeqCst);
        let held = self.held_in(&[volume]);
        for dir in dirs_among(&held) {
            for entry in self.entries(volume.id, dir.inode) {
                self.expire_name(dir.id, &entry.name);
            }
        }
        for node in held {
            self.forget_pages(node.id, Span::ALL);
        }
    }

    /// Makes the kernel drop what it knows of a volume that was replaced. A directory that is in both trees
    /// stays the same to it, and so keeps its mounts.
    pub fn follow_replacement(&self, done: Replacement) {
        self.epoch.fetch_add(1, SeqCst);
        let held = self.held_in(&[done.old, done.new]);
        for dir in dirs_among(&held) {
            self.references.revive(dir.id);
        }
        let mut former_dirs = Vec::new();
        for dir in dirs_among(&held) {
            former_dirs.extend(self.forget_changed_names(dir, done));
        }
        // Each notice about a name has waited for the lookups in its directory, so none still carries old attributes.
        for node in &held {
            self.forget_pages(node.id, Span::ALL);
        }
        self.forget_former_dirs(done.new, former_dirs);
    }

    fn forget_former_dirs(&self, volume: Identity, dirs: Vec<FormerDir>) {
        // The visit comes first, because forgetting a name unmounts whatever is still below it.
        self.visit_moved(volume, &dirs);
        for former in dirs {
            self.forget_name(former.parent, &former.entry.name);
        }
    }

    /// Makes the kernel drop the names and the files that a purge has taken away, by whichever route it has them.
    pub fn follow_vanished(&self, vanished: &[Vanished]) {
        self.epoch.fetch_add(1, SeqCst);
        let by_volume: HashMap<_, _> = vanished.iter().map(|vanished| (vanished.volume, vanished)).collect();
        let referenced = self.references.all().into_iter().map(|(id, _)| id);
        for id in referenced.chain([INodeNo::ROOT]) {
            // An id that stands for no file any more belongs to a volume that has gone.
            if let Ok(file) = self.file(id)
                && let Some(vanished) = by_volume.get(&file.volume.id)
                && vanished.inodes.contains(file.inode)
            {
                for (_, name) in vanished.names.iter().filter(|(dir, _)| *dir == file.inode) {
                    self.forget_name(id, name);
                }
                self.forget_pages(id, Span::ALL);
            }
        }
    }

    /// Makes the kernel drop what it knows of just the files and names that a receive has changed.
    pub fn follow_update(&self, update: Update) {
        self.epoch.fetch_add(1, SeqCst);
        if let Err(error) = self.forget_differences(update) {
            log::warn!("cannot tell what the receive has changed, so the kernel forgets all of the volume: {error}");
            let Update { volume, before, .. } = update;
            self.follow_replacement(Replacement {
                old: volume,
                new: volume,
                before: Some(before),
            });
        }
    }

    fn forget_differences(&self, update: Update) -> Result<()> {
        let mut former_dirs = Vec::new();
        let mut differences = self.fs().differences(Some(update.before), update.after, Key::MIN);
        while let Some(files) = differences.next_files()? {
            for file in files {
                if let Some(id) = self.held(update.volume, file.number) {
                    former_dirs.extend(self.forget_updated_names(id, &file, update)?);
                    self.forget_pages(id, Span::ALL);
                }
            }
        }
        self.forget_former_dirs(update.volume, former_dirs);
        Ok(())
    }

    /// Has the kernel forget the names that an update has changed in one directory. The names of subdirectories
    /// that are no longer there are returned instead.
    fn forget_updated_names(&self, id: INodeNo, dir: &ChangedFile, update: Update) -> Result<Vec<FormerDir>> {
        let mut former_dirs = Vec::new();
        for (difference, _) in &dir.differences {
            let Difference::Entry { old, new, .. } = difference else {
                continue;
            };
            for DirEntry { name, .. } in old.iter().chain(new) {
                let look_up = |volume| {
                    self.fs().look(volume, |view| {
                        Ok(view.lookup(dir.number, name)?.map(|(_, entry)| entry))
                    })
                };
                match (look_up(update.before)?, look_up(update.after)?) {
                    (before, after) if before == after => {}
                    (Some(entry), None) if entry.is_dir() => former_dirs.push(FormerDir { parent: id, entry }),
                    _ => self.forget_name(id, name),
                }
            }
        }
        Ok(former_dirs)
    }

    /// Has the kernel forget the names that a rollback has changed in one directory. The names of subdirectories
    /// that are no longer there are returned instead.
    fn forget_changed_names(&self, dir: &Held, done: Replacement) -> Vec<FormerDir> {
        let mut before: HashMap<_, _> = done
            .before
            .into_iter()
            .flat_map(|before| self.entries(before, dir.inode))
            .map(|entry| (entry.name.clone(), entry))
            .collect();
        // A new name may be cached as absent.
        for entry in self.entries(done.new.id, dir.inode) {
            let old = before.remove(&entry.name);
            let is_same_dir = entry.is_dir() && old.as_ref() == Some(&entry);
            if !is_same_dir {
                self.forget_name(dir.id, &entry.name);
            }
        }
        let mut former_dirs = Vec::new();
        for entry in before.into_values() {
            if entry.is_dir() {
                former_dirs.push(FormerDir { parent: dir.id, entry });
            } else {
                self.forget_name(dir.id, &entry.name);
            }
        }
        former_dirs
    }

    /// Looks directories up under their new names. The kernel then moves them, with what is mounted in them.
    fn visit_moved(&self, volume: Identity, dirs: &[FormerDir]) {
        let Some(mount) = self.kernel.get().and_then(|kernel| kernel.mount.as_ref()) else {
            return;
        };
        let paths = match self.new_paths(mount, volume, dirs) {
            Ok(paths) => paths,
            Err(error) => return warn_of_lost_mounts(error),
        };
        for batch in paths.chunks(VISIT_BATCH) {
            if let Err(error) = visit(batch) {
                warn_of_lost_mounts(error);
            }
        }
    }

    /// Where those of the directories are now that the kernel holds, and that still exist.
    fn new_paths(&self, mount: &Mount, volume: Identity, dirs: &[FormerDir]) -> Result<Vec<PathBuf>> {
        let view = self.fs().view(volume.id)?;
        let record = self.fs().volume(volume.id)?;
        let mut root = mount.mountpoint.as_os_str().as_bytes().to_vec();
        if self.scope == Scope::Pool {
            root.extend(self.fs().mount_path(&record));
        }
        let mut paths = Vec::new();
        for dir in dirs {
            if self.held(volume, dir.entry.inode).is_none() {
                continue;
            }
            match view.first_path(dir.entry.inode) {
                Ok(Some(path)) => paths.push(OsStr::from_bytes(&[&root[..], &path].concat()).into()),
                Ok(None) => {}
                Err(error) => warn_of_lost_mounts(error),
            }
        }
        Ok(paths)
    }
}

fn warn_of_lost_mounts(cause: impl Display) {
    log::warn!("mounts in the directories that the rollback has moved may be gone: {cause}");
}

/// Has another process do the looking: a daemon that is killed while it waits for itself can never end.
/// Its exit code says nothing of use, since a program may have renamed a directory meanwhile.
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
        thread::sleep(Duration::from_millis(2));
    }
    Ok(())
}
