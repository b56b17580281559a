//! A shard in a local directory. A file is made, acknowledged or called absent only beside the shard's
//! label, because without it the path is the bare mount point of a disk that dropped out.

mod device;
mod files;
mod gauge;
mod handle;
mod identity;
mod locks;
mod reserve;
mod root;
#[cfg(test)]
mod tests;

use std::collections::{HashMap, HashSet, VecDeque};
use std::fs::File;
use std::io::{self, ErrorKind, Read, Write};
use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;

use parking_lot::{Mutex, MutexGuard};
use rustix::fs::{FallocateFlags, OFlags};

use super::reply::is_full;
use super::workers::note_progress;
use super::{Backend, Claim, LABEL_FILES, Space};
use crate::error::Dismiss;
use crate::{clock, text};
use gauge::Gauge;
use handle::{Access, Handle};
use identity::{Identity, unlabelled};
use locks::{Sharing, lock_file, take_locks, unlock_file};
use reserve::RESERVE_FILE;
use root::{FileId, Root};

pub struct DirBackend {
    path: PathBuf,
    /// What the last claim found. It outlasts the claim.
    identity: Mutex<Option<Identity>>,
    /// Held to make or remove a file, so that a folder cannot go just before its first file comes.
    folders: Mutex<()>,
    state: Mutex<State>,
}

/// What lasts from a claim to its release.
#[derive(Default)]
struct State {
    /// Nothing is changed or kept open, so that the disk can be unmounted.
    released: bool,
    locks: Vec<File>,
    /// Recently used files, newest last.
    open: VecDeque<(String, Arc<Handle>)>,
    /// Written files stay open until flushed, so that the kernel reports their write errors.
    unflushed: HashMap<String, Arc<Handle>>,
    /// Files that may have lost writes. The kernel says so once, and then lets flushes succeed.
    failed: HashMap<String, Arc<Handle>>,
    /// Files whose directory entries may not be durable yet.
    unflushed_entries: HashSet<String>,
    /// Files that must be there when they are flushed.
    written: HashSet<String>,
    /// Files that could not be opened for an eviction, which is made when they next are.
    unevicted: HashSet<String>,
    reserved_bytes: u64,
}

fn released() -> io::Error {
    io::Error::other("it has been let go of")
}

/// Only opening a file to read it can show that it is absent. Any other ENOENT is a failure.
fn not_absence(error: io::Error) -> io::Error {
    if error.kind() == ErrorKind::NotFound {
        io::Error::other(error)
    } else {
        error
    }
}

impl DirBackend {
    pub fn new(path: PathBuf) -> Self {
        Self {
            path,
            identity: Mutex::default(),
            folders: Mutex::default(),
            state: Mutex::default(),
        }
    }

    /// The state, as long as the shard may be changed.
    fn held(&self) -> io::Result<MutexGuard<'_, State>> {
        let state = self.state.lock();
        if state.released {
            return Err(released());
        }
        Ok(state)
    }

    fn check_held(&self) -> io::Result<()> {
        let _state = self.held()?;
        Ok(())
    }

    fn gauge(&self) -> Option<Gauge> {
        self.identity.lock().as_ref()?.device.gauge.clone()
    }

    fn note_write(&self, bytes: u64) {
        if let Some(gauge) = self.gauge() {
            gauge.note_write(bytes);
        }
    }

    /// Runs `attempt`, and again with the reserve given up if the device is full.
    fn with_reserve<T>(&self, attempt: impl Fn() -> io::Result<T>) -> io::Result<T> {
        match attempt() {
            Err(error) if is_full(&error) => {
                self.state.lock().reserved_bytes = 0;
                self.place()
                    .and_then(|root| root.remove(RESERVE_FILE))
                    .ignore_because("if the reserve stays, the second attempt says that the device is full");
                attempt()
            }
            outcome => outcome,
        }
    }

    /// Makes the reserve hold `bytes`, or a step towards that. Returns what it holds.
    fn resize_reserve(&self, bytes: u64) -> io::Result<u64> {
        if bytes == 0 {
            self.shard()?.remove(RESERVE_FILE)?;
            return Ok(0);
        }
        reserve::fill(&self.create(RESERVE_FILE)?, bytes)
    }

    /// Writes a draft and renames it. The draft is flushed first, so that the name never leads to a torn file.
    fn replace(&self, root: &Root, name: &str, draft: &str, bytes: &[u8]) -> io::Result<()> {
        let mut file = root.open(draft, OFlags::WRONLY | OFlags::CREATE | OFlags::TRUNC)?;
        file.write_all(bytes)?;
        file.sync_data()?;
        if LABEL_FILES.contains(&name) {
            self.install_label(root, name, draft, file)?;
        } else {
            root.rename(draft, name)?;
        }
        root.flush_path_to(name)
    }

    /// Renames a label into place. It is known and locked before it can be seen, so there is no gap in either.
    fn install_label(&self, root: &Root, name: &str, draft: &str, file: File) -> io::Result<()> {
        let id = FileId::of(&file)?;
        if let Some(identity) = &mut *self.identity.lock() {
            identity.labels.push(id);
        }
        let needs_lock = name == LABEL_FILES[0] && !self.state.lock().locks.is_empty();
        let locked = if needs_lock {
            Some(lock_file(file, Sharing::Exclusive)?)
        } else {
            None
        };
        root.rename(draft, name)?;
        if let Some(identity) = &mut *self.identity.lock() {
            identity.blank = None;
        }
        if let Some(file) = locked {
            let locks = &mut self.held()?.locks;
            // The directory's lock stays, and that of the replaced label goes.
            locks.truncate(1);
            locks.push(file);
        }
        Ok(())
    }
}

impl Backend for DirBackend {
    fn claim(&self, claim: Claim) -> io::Result<()> {
        self.release();
        let root = Root::at(&self.path)?;
        let locks = match claim {
            Claim::Peek => Vec::new(),
            Claim::Read => take_locks(&root, Sharing::Shared).map_err(not_absence)?,
            Claim::Write => take_locks(&root, Sharing::Exclusive).map_err(not_absence)?,
        };
        let identity = Identity::of(&root)?;
        *self.identity.lock() = Some(identity);
        *self.state.lock() = State {
            locks,
            ..State::default()
        };
        if claim == Claim::Write && self.gauge().is_some() {
            // The last writer's blocks may not have been counted yet.
            self.hasten_freeing();
        }
        Ok(())
    }

    fn release(&self) {
        let held = std::mem::replace(
            &mut *self.state.lock(),
            State {
                released: true,
                ..State::default()
            },
        );
        // The locks go first, since a disk that hangs may never let the rest finish.
        for file in &held.locks {
            unlock_file(file);
        }
        // Whoever comes next must judge these files by what the medium has.
        for handle in held.unflushed.values().chain(held.failed.values()) {
            handle.evict();
        }
    }

    /// Answers for whichever shard is at the path, since this is how one that comes back is recognised.
    fn get(&self, name: &str, limit: usize) -> io::Result<Vec<u8>> {
        note_progress();
        let root = Root::at(&self.path)?;
        let file = match root.open(name, OFlags::RDONLY) {
            Ok(file) => file,
            // A place without a label can say so, and nothing more.
            Err(error) if error.kind() == ErrorKind::NotFound && !LABEL_FILES.contains(&name) => {
                return Err(if root.labels()?.is_empty() { unlabelled() } else { error });
            }
            Err(error) => return Err(error),
        };
        let mut bytes = Vec::new();
        file.take(limit as u64).read_to_end(&mut bytes).map_err(not_absence)?;
        Ok(bytes)
    }

    fn put(&self, name: &str, bytes: &[u8]) -> io::Result<()> {
        self.check_held()?;
        let root = if LABEL_FILES.contains(&name) {
            self.place()?
        } else {
            self.shard()?
        };
        let draft = format!("{name}.new");
        if let Err(error) = self.with_reserve(|| self.replace(&root, name, &draft, bytes)) {
            root.remove(&draft)
                .ignore_because("a draft that stays is overwritten by the next one");
            return Err(not_absence(error));
        }
        Ok(())
    }

    fn read(&self, name: &str, offset: u64, buffer: &mut [u8]) -> io::Result<usize> {
        note_progress();
        self.open(name, Access::Read)?.read(offset, buffer).map_err(not_absence)
    }

    fn write(&self, name: &str, offset: u64, bytes: &[u8]) -> io::Result<()> {
        note_progress();
        let unflushed = self.held()?.unflushed.get(name).cloned();
        let handle = match unflushed {
            Some(handle) => handle,
            None => self.with_reserve(|| self.open(name, Access::ReadWrite))?,
        };
        self.held()?.unflushed.insert(name.into(), handle.clone());
        self.note_write(bytes.len() as u64);
        if let Err(error) = self.with_reserve(|| handle.write(offset, bytes)) {
            self.distrust(name, &handle);
            return Err(not_absence(error));
        }
        Ok(())
    }

    fn flush(&self, name: &str) -> io::Result<()> {
        if self.held()?.failed.contains_key(name) {
            return Err(io::Error::other(format!(
                "earlier writes to {name} may not have reached the disk"
            )));
        }
        let unflushed = self.state.lock().unflushed.remove(name);
        let handle = match unflushed {
            Some(handle) => handle,
            None => self.open_to_flush(name)?,
        };
        if let Err(error) = self.sync(name, &handle.file) {
            self.distrust(name, &handle);
            return Err(not_absence(error));
        }
        Ok(())
    }

    fn list(&self) -> io::Result<Vec<String>> {
        let names = self.place()?.list().map_err(not_absence)?;
        // A directory that was deleted meanwhile has listed as empty.
        self.place()?;
        Ok(names)
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        let root = self.place()?;
        self.forget(name)?;
        let _folders = self.folders.lock();
        root.remove(name)
    }

    fn space(&self) -> io::Result<Option<Space>> {
        let root = self.place()?;
        let stats = root.stats().map_err(not_absence)?;
        let claimed = self.identity.lock().as_ref().map(|identity| identity.device.clone());
        let mut free_bytes = stats.f_bavail.saturating_mul(stats.f_frsize);
        if let Some(gauge) = self.gauge() {
            free_bytes = gauge.correct(free_bytes);
        }
        let reserved_bytes = reserve::bytes_in(&root);
        let directory = root.id().map_err(not_absence)?;
        let space = Space {
            total_bytes: stats.f_blocks.saturating_mul(stats.f_frsize),
            free_bytes,
            reserved_bytes,
            privileged_bytes: claimed.as_ref().map_or(0, |device| device.privileged_bytes(&stats)),
            device: Some(claimed.map_or(directory.device, |device| device.space_id)),
        };
        Ok((space.total_bytes > 0).then_some(space))
    }

    fn check_presence(&self) -> io::Result<()> {
        let claimed = self.identity.lock().clone();
        let Some(claimed) = claimed else {
            return Ok(());
        };
        if claimed.device.has_gone() {
            return Err(io::Error::new(ErrorKind::NotConnected, "its device has gone"));
        }
        self.check_label(&claimed.labels)
    }

    fn hasten_freeing(&self) {
        // XFS keeps blocks past the end of a file for as long as it is open.
        self.close_recent();
        let began = clock::now();
        match self.place().and_then(|root| root.hasten_freeing()) {
            Ok(()) => {
                if let Some(gauge) = self.gauge() {
                    gauge.note_sync(began);
                }
            }
            Err(error) => log::debug!("cannot sync {}: {error}", text::show(&self.path)),
        }
        // This gives the gauge a true figure before the next write.
        self.space()
            .ignore_because("the gauge keeps its estimate, and the next request meets the failure too");
    }

    fn hollow(&self, name: &str, range: Range<u64>) -> io::Result<()> {
        self.check_held()?;
        let file = self.shard()?.open(name, OFlags::WRONLY)?;
        let punch = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
        rustix::fs::fallocate(&file, punch, range.start, range.end - range.start)?;
        Ok(())
    }

    fn evict(&self, name: &str) {
        self.close(name);
        match self.shard().and_then(|root| root.open(name, OFlags::RDONLY)) {
            Ok(file) => Handle::new(file, Access::Read).evict(),
            Err(error) if error.kind() == ErrorKind::NotFound => {}
            // The trouble may have passed by the next read, which must not be answered from the cache.
            Err(_) => {
                self.state.lock().unevicted.insert(name.into());
            }
        }
    }

    fn reserve(&self, bytes: u64) {
        let Ok(held) = self.held().map(|state| state.reserved_bytes) else {
            // A released shard is not changed.
            return;
        };
        if bytes > 0 && (bytes..=bytes * 2).contains(&held) {
            return;
        }
        match self.resize_reserve(bytes) {
            Ok(now) => {
                self.note_write(now.saturating_sub(held));
                self.state.lock().reserved_bytes = now;
            }
            Err(error) => log::debug!("cannot keep a reserve in {}: {error}", text::show(&self.path)),
        }
    }
}
