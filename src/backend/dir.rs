//! A shard in a local directory. Nothing is created or acknowledged once its label has gone,
//! because what is left at the path is then the bare mount point of a disk that dropped out.

use std::collections::{HashMap, HashSet, VecDeque};
use std::fs::{self, DirBuilder, File, OpenOptions};
use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;
use rustix::fs::{Advice, FallocateFlags, FlockOperation};

use super::handle::Handle;
use super::{Backend, Claim, LABEL_FILES, Space};

/// Files kept open per shard, whatever the size of the pool.
const OPEN_FILES: usize = 24;
/// Holds the reserve as blocks past its end, so its length is always 0.
const RESERVE_FILE: &str = "reserve";

type FileId = (u64, u64);

pub struct DirBackend {
    root: PathBuf,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    locks: Vec<File>,
    /// The label files that were here when the shard was claimed.
    labels: Vec<FileId>,
    /// Recently used files, newest last.
    open: VecDeque<(String, Arc<Handle>)>,
    /// Written files stay open until flushed, so that the kernel reports their write errors.
    unflushed: HashMap<String, Arc<Handle>>,
    /// Files whose directory entries may not be durable yet.
    unlinked: HashSet<String>,
    reserved_bytes: u64,
}

fn file_id(metadata: &fs::Metadata) -> FileId {
    (metadata.dev(), metadata.ino())
}

fn gone() -> io::Error {
    io::Error::new(ErrorKind::NotConnected, "its label has gone: is its disk mounted?")
}

impl DirBackend {
    pub fn new(root: PathBuf) -> Self {
        Self { root, state: Mutex::default() }
    }

    fn labels_present(&self) -> impl Iterator<Item = FileId> {
        LABEL_FILES.iter().filter_map(|name| fs::metadata(self.root.join(name)).ok()).map(|found| file_id(&found))
    }

    fn check_label(&self) -> io::Result<()> {
        let known = self.state.lock().labels.clone();
        if known.is_empty() || self.labels_present().any(|id| known.contains(&id)) { Ok(()) } else { Err(gone()) }
    }

    /// Keeps a vanished shard from passing as one absent file.
    fn explain(&self, error: io::Error) -> io::Error {
        if error.kind() == ErrorKind::NotFound { self.check_label().err().unwrap_or(error) } else { error }
    }

    fn open(&self, name: &str, write: bool) -> io::Result<Arc<Handle>> {
        let usable = |(open, handle): &&(String, Arc<Handle>)| open == name && (handle.writable || !write);
        if let Some((_, handle)) = self.state.lock().open.iter().rev().find(usable) {
            return Ok(handle.clone());
        }
        let path = self.root.join(name);
        let file = if write { self.create(&path)? } else { File::open(&path).map_err(|error| self.explain(error))? };
        let handle = Arc::new(Handle::new(file, write));
        let mut state = self.state.lock();
        if write {
            state.unlinked.insert(name.into());
        }
        state.open.push_back((name.into(), handle.clone()));
        let _closed_after_unlocking = (state.open.len() > OPEN_FILES).then(|| state.open.pop_front());
        drop(state);
        Ok(handle)
    }

    fn create(&self, path: &Path) -> io::Result<File> {
        self.check_label()?;
        DirBuilder::new().recursive(true).mode(0o700).create(path.parent().unwrap_or(&self.root))?;
        OpenOptions::new().read(true).write(true).create(true).truncate(false).mode(0o600).open(path)
    }

    fn close(&self, name: &str) {
        self.state.lock().open.retain(|(open, ..)| open != name);
    }

    /// Runs `attempt`, and again with the reserve given up if the device is full.
    fn with_reserve<T>(&self, attempt: impl Fn() -> io::Result<T>) -> io::Result<T> {
        match attempt() {
            Err(error) if matches!(error.kind(), ErrorKind::StorageFull | ErrorKind::QuotaExceeded) => {
                self.state.lock().reserved_bytes = 0;
                let _ = fs::remove_file(self.root.join(RESERVE_FILE));
                attempt()
            }
            outcome => outcome,
        }
    }

    fn sync(&self, name: &str, file: &File) -> io::Result<()> {
        file.sync_data()?;
        if self.state.lock().unlinked.contains(name) {
            for folder in Path::new(name).ancestors().skip(1) {
                File::open(self.root.join(folder))?.sync_all()?;
            }
            self.state.lock().unlinked.remove(name);
        }
        self.check_label()?;
        if file.metadata()?.nlink() == 0 {
            return Err(io::Error::other(format!("{name} was deleted while in use")));
        }
        Ok(())
    }

    fn walk(&self, folder: &Path, names: &mut Vec<String>) -> io::Result<()> {
        for entry in fs::read_dir(self.root.join(folder))? {
            let entry = entry?;
            let path = folder.join(entry.file_name());
            if path.starts_with(super::SEGMENT_DIR) && entry.file_type()?.is_dir() {
                self.walk(&path, names)?;
            } else if path != Path::new("lost+found") {
                names.push(path.to_string_lossy().into_owned());
            }
        }
        Ok(())
    }
}

impl Backend for DirBackend {
    fn claim(&self, claim: Claim) -> io::Result<()> {
        self.release();
        let mut locks = Vec::new();
        if claim != Claim::Peek {
            let write = claim == Claim::Write;
            locks.push(File::open(&self.root)?);
            // NFS locks a directory on this host only, but a file on all of them.
            locks.extend(OpenOptions::new().read(true).write(write).open(self.root.join(LABEL_FILES[0])));
            let how = [FlockOperation::NonBlockingLockShared, FlockOperation::NonBlockingLockExclusive];
            for file in &locks {
                rustix::fs::flock(file, how[usize::from(write)]).map_err(|errno| match errno {
                    rustix::io::Errno::WOULDBLOCK => {
                        io::Error::new(ErrorKind::ResourceBusy, "another process holds it")
                    }
                    other => other.into(),
                })?;
            }
        }
        let labels = self.labels_present().collect();
        *self.state.lock() = State { locks, labels, ..State::default() };
        Ok(())
    }

    fn release(&self) {
        // Every descriptor goes, so that the disk can be unmounted.
        let mut state = self.state.lock();
        let labels = state.labels.clone();
        let held = std::mem::replace(&mut *state, State { labels, ..State::default() });
        drop(state);
        // A child between fork and exec shares the descriptors, so closing alone might not unlock.
        for file in held.locks {
            let _ = rustix::fs::flock(&file, FlockOperation::Unlock);
        }
    }

    fn get(&self, name: &str, limit: usize) -> io::Result<Vec<u8>> {
        let file = File::open(self.root.join(name)).map_err(|error| match self.root.is_dir() {
            true => error,
            false => io::Error::new(ErrorKind::NotConnected, format!("cannot open the directory: {error}")),
        })?;
        let mut bytes = Vec::new();
        file.take(limit as u64).read_to_end(&mut bytes)?;
        Ok(bytes)
    }

    fn put(&self, name: &str, bytes: &[u8]) -> io::Result<()> {
        self.check_label()?;
        let draft = self.root.join(format!("{name}.new"));
        let outcome = self.with_reserve(|| {
            let mut file = OpenOptions::new().write(true).create(true).truncate(true).mode(0o600).open(&draft)?;
            file.write_all(bytes)?;
            file.sync_data()?;
            if name == LABEL_FILES[0] && !self.state.lock().locks.is_empty() {
                // The lock on the old label does not pass to the file that replaces it.
                rustix::fs::flock(&file, FlockOperation::NonBlockingLockExclusive)?;
                let locks = &mut self.state.lock().locks;
                locks.truncate(1);
                locks.push(file);
            }
            fs::rename(&draft, self.root.join(name))?;
            File::open(&self.root)?.sync_all()
        });
        if outcome.is_err() {
            let _ = fs::remove_file(&draft);
        }
        if LABEL_FILES.contains(&name) {
            let labels: Vec<_> = self.labels_present().collect();
            self.state.lock().labels.extend(labels);
        }
        outcome
    }

    fn read(&self, name: &str, offset: u64, buffer: &mut [u8]) -> io::Result<usize> {
        self.open(name, false)?.read(offset, buffer)
    }

    fn write(&self, name: &str, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let held = self.state.lock().unflushed.get(name).cloned();
        let file = held.map_or_else(|| self.with_reserve(|| self.open(name, true)), Ok)?;
        self.state.lock().unflushed.insert(name.into(), file.clone());
        self.with_reserve(|| file.write(offset, bytes))
    }

    fn flush(&self, name: &str) -> io::Result<()> {
        let held = self.state.lock().unflushed.remove(name);
        let file = match held {
            Some(file) => file,
            None => {
                // A process that was killed wrote this, and may have flushed nothing.
                let file = self.open(name, false)?;
                self.state.lock().unlinked.insert(name.into());
                file
            }
        };
        // After a failure the page cache may show bytes that the medium never got.
        self.sync(name, &file.file).inspect_err(|_| self.evict(name))
    }

    fn list(&self) -> io::Result<Vec<String>> {
        let mut names = Vec::new();
        self.walk(Path::new(""), &mut names)?;
        self.check_label().map(|()| names)
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.check_label()?;
        self.close(name);
        let _written = self.state.lock().unflushed.remove(name);
        match fs::remove_file(self.root.join(name)) {
            Err(error) if error.kind() != ErrorKind::NotFound => return Err(error),
            _ => {}
        }
        let folders = Path::new(name).ancestors().skip(1).take_while(|folder| !folder.as_os_str().is_empty());
        folders.for_each(|folder| drop(fs::remove_dir(self.root.join(folder))));
        Ok(())
    }

    fn space(&self) -> io::Result<Option<Space>> {
        self.check_label()?;
        let stats = rustix::fs::statvfs(&self.root)?;
        let space = Space {
            total_bytes: stats.f_blocks.saturating_mul(stats.f_frsize),
            free_bytes: stats.f_bavail.saturating_mul(stats.f_frsize),
            device: Some(fs::metadata(&self.root)?.dev()),
        };
        Ok((space.total_bytes > 0).then_some(space))
    }

    fn evict(&self, name: &str) {
        self.close(name);
        if let Ok(file) = File::open(self.root.join(name)) {
            let _ = rustix::fs::fadvise(&file, 0, None, Advice::DontNeed);
        }
    }

    fn reserve(&self, bytes: u64) {
        let held = self.state.lock().reserved_bytes;
        if (bytes..=bytes * 2).contains(&held) {
            return;
        }
        let Ok(file) = self.create(&self.root.join(RESERVE_FILE)) else { return };
        if file.metadata().is_ok_and(|found| found.blocks() * 512 > bytes * 2) {
            let _ = file.set_len(0);
        }
        if rustix::fs::fallocate(&file, FallocateFlags::KEEP_SIZE, 0, bytes).is_ok() {
            self.state.lock().reserved_bytes = bytes;
        }
    }
}
