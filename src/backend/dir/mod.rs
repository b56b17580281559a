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
use rustix::fs::{FallocateFlags, FlockOperation, OFlags};

use super::reply::is_full;
use super::workers::note_progress;
use super::{Backend, Claim, LABEL_FILES, Space};
use device::Device;
use gauge::Gauge;
use handle::Handle;
use identity::{Identity, unlabelled};
use locks::{lock, take_locks};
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
    unlinked: HashSet<String>,
    /// Files that must be there when they are flushed.
    written: HashSet<String>,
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
        Some(self.state.lock())
            .filter(|state| !state.released)
            .ok_or_else(released)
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
                // If the reserve stays, the second attempt says that the device is full.
                let _ = self.place().and_then(|root| root.remove(RESERVE_FILE));
                attempt()
            }
            outcome => outcome,
        }
    }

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
        let locked = if needs_lock { Some(lock(file, true)?) } else { None };
        root.rename(draft, name)?;
        if let Some(identity) = &mut *self.identity.lock() {
            identity.blank = None;
        }
        if let Some(file) = locked {
            let locks = &mut self.held()?.locks;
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
            Claim::Read | Claim::Write => take_locks(&root, claim == Claim::Write).map_err(not_absence)?,
        };
        let labels = root.labels()?;
        let directory = root.id().map_err(not_absence)?;
        let (blank, device) = (
            labels.is_empty().then_some(directory),
            Device::of(root.mount_id(), directory.device),
        );
        *self.identity.lock() = Some(Identity { labels, blank, device });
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
        // A child between fork and exec shares the descriptors, so closing alone might not unlock.
        for file in &held.locks {
            // Closing is all that is left to try.
            let _ = rustix::fs::flock(file, FlockOperation::Unlock);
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
        drop(self.held()?);
        let root = if LABEL_FILES.contains(&name) {
            self.place()?
        } else {
            self.shard()?
        };
        let draft = format!("{name}.new");
        let outcome = self.with_reserve(|| self.replace(&root, name, &draft, bytes));
        if outcome.is_err() {
            // A draft that stays is overwritten by the next one.
            let _ = root.remove(&draft);
        }
        outcome.map_err(not_absence)
    }

    fn read(&self, name: &str, offset: u64, buffer: &mut [u8]) -> io::Result<usize> {
        note_progress();
        self.open(name, false)?.read(offset, buffer).map_err(not_absence)
    }

    fn write(&self, name: &str, offset: u64, bytes: &[u8]) -> io::Result<()> {
        note_progress();
        let held = self.held()?.unflushed.get(name).cloned();
        let handle = held.map_or_else(|| self.with_reserve(|| self.open(name, true)), Ok)?;
        self.held()?.unflushed.insert(name.into(), handle.clone());
        self.note_write(bytes.len() as u64);
        self.with_reserve(|| handle.write(offset, bytes))
            .map_err(|error| self.distrust(name, &handle, error))
    }

    fn flush(&self, name: &str) -> io::Result<()> {
        if self.held()?.failed.contains_key(name) {
            return Err(io::Error::other(format!(
                "earlier writes to {name} may not have reached the disk"
            )));
        }
        let held = self.state.lock().unflushed.remove(name);
        let handle = held.map_or_else(|| self.open_to_flush(name), Ok)?;
        self.sync(name, &handle.file)
            .map_err(|error| self.distrust(name, &handle, error))
    }

    fn list(&self) -> io::Result<Vec<String>> {
        let names = self.place()?.list().map_err(not_absence)?;
        // A directory that was deleted meanwhile has listed as empty.
        self.place()?;
        Ok(names)
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        let root = self.place()?;
        self.close(name);
        let mut state = self.held()?;
        let _closed_after_unlocking = (state.unflushed.remove(name), state.failed.remove(name));
        state.unlinked.remove(name);
        state.written.remove(name);
        drop(state);
        let _folders = self.folders.lock();
        root.remove(name)
    }

    fn space(&self) -> io::Result<Option<Space>> {
        let root = self.place()?;
        let stats = root.stats().map_err(not_absence)?;
        let claimed = self.identity.lock().as_ref().map(|identity| identity.device.clone());
        let (reported_bytes, device) = (stats.f_bavail.saturating_mul(stats.f_frsize), claimed.as_ref());
        let roots_blocks = |withheld: u64| stats.f_bfree.saturating_sub(stats.f_bavail).saturating_sub(withheld);
        let space = Space {
            total_bytes: stats.f_blocks.saturating_mul(stats.f_frsize),
            free_bytes: self
                .gauge()
                .map_or(reported_bytes, |gauge| gauge.correct(reported_bytes)),
            privileged_bytes: device
                .and_then(|device| device.withheld_blocks)
                .map_or(0, roots_blocks)
                .saturating_mul(stats.f_frsize),
            // A reserve that cannot be looked at is not counted on.
            reserved_bytes: root.stat(RESERVE_FILE).map_or(0, |found| {
                reserve::held_bytes(found.st_size as u64, found.st_blocks as u64)
            }),
            device: Some(device.map_or(root.id().map_err(not_absence)?.device, |device| device.space_id)),
        };
        Ok((space.total_bytes > 0).then_some(space))
    }

    fn check_presence(&self) -> io::Result<()> {
        let Some((labels, device)) = self
            .identity
            .lock()
            .as_ref()
            .map(|identity| (identity.labels.clone(), identity.device.clone()))
        else {
            return Ok(());
        };
        if device.has_gone() {
            return Err(io::Error::new(ErrorKind::NotConnected, "its device has gone"));
        }
        // The claim holds this file open, so it is found in memory. A filesystem that has shut down refuses it.
        match Root::at(&self.path)?
            .open(LABEL_FILES[0], OFlags::RDONLY)
            .and_then(|label| FileId::of(&label))
        {
            Ok(label) if labels.contains(&label) => Ok(()),
            Err(error) if error.raw_os_error() == Some(libc::EIO) => self
                .shard()?
                .open(LABEL_FILES[1], OFlags::RDONLY)
                .map(drop)
                .map_err(not_absence),
            Ok(_) | Err(_) => self.shard().map(drop),
        }
    }

    fn hasten_freeing(&self) {
        // XFS keeps blocks past the end of a file for as long as it is open.
        let open = std::mem::take(&mut self.state.lock().open);
        drop(open);
        let began = crate::clock::now();
        match (self.place().and_then(|root| root.hasten_freeing()), self.gauge()) {
            (Ok(()), Some(gauge)) => gauge.note_sync(began),
            (Ok(()), None) => {}
            (Err(error), _) => log::debug!("cannot sync {}: {error}", crate::text::show(&self.path)),
        }
        // This gives the gauge a true figure before the next write. A failure shows at the next request too.
        let _ = self.space();
    }

    fn hollow(&self, name: &str, range: Range<u64>) -> io::Result<()> {
        drop(self.held()?);
        let file = self.shard()?.open(name, OFlags::WRONLY)?;
        let punch = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
        rustix::fs::fallocate(&file, punch, range.start, range.end - range.start)?;
        Ok(())
    }

    fn evict(&self, name: &str) {
        self.close(name);
        // If it cannot be opened, the read that follows says why.
        if let Ok(file) = self.shard().and_then(|root| root.open(name, OFlags::RDONLY)) {
            Handle::new(file, false).evict();
        }
    }

    fn reserve(&self, bytes: u64) {
        let Ok(held) = self.held().map(|state| state.reserved_bytes) else {
            return;
        };
        if bytes > 0 && (bytes..=bytes * 2).contains(&held) {
            return;
        }
        let outcome = match bytes {
            0 => self.shard().and_then(|root| root.remove(RESERVE_FILE)).map(|()| 0),
            _ => self.create(RESERVE_FILE).and_then(|file| reserve::fill(&file, bytes)),
        };
        match outcome {
            Ok(now) => {
                self.note_write(now.saturating_sub(held));
                self.state.lock().reserved_bytes = now;
            }
            Err(error) => log::debug!("cannot keep a reserve in {}: {error}", crate::text::show(&self.path)),
        }
    }
}
